"""Measures, tables and plots of a finished study."""
