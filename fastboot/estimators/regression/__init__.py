"""Generalised linear fits."""
