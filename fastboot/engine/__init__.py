"""Replicate weights that are never formed: they answer for totals, or for a few rows."""
