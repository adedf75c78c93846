"""The published studies, written against the public interface."""
