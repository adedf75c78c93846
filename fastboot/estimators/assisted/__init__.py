"""Estimators that a working model of the first phase assists."""
