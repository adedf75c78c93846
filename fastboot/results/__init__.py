"""Estimates with their uncertainty, and all that is derived from them."""
