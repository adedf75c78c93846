"""Closed forms, with no replicates."""
