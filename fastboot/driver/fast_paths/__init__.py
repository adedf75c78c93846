"""Quicker ways to the same result, each for one pair of a scheme and a statistic."""
