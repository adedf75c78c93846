"""Quicker ways to the same result, each for one pair of a scheme and a statistic.

Each begins with its condition, and gives None where that fails. Importing it puts it in use.
"""

from fastboot.driver.fast_paths import domains, fused, jackknife, refits, walk

__all__ = ["domains", "fused", "jackknife", "refits", "walk"]
