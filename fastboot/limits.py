"""The largest requests that are accepted. Each is checked before anything is allocated.

`python -m tests.rules.manual` writes them into docs/hosting.md.
"""

from typing import NamedTuple

from fastboot.errors import InputError


class Limit(NamedTuple):
    what: str
    most: int
    remedy: str = ""

    def check(self, size: int) -> None:
        if size > self.most:
            message = f"{size:,} {self.what} is beyond the limit of {self.most:,}. {self.remedy}"
            raise InputError(message.strip())


ROWS = Limit("rows", 2_000_000_000)
SAMPLE_ROWS = Limit("units drawn in one run", 20_000_000)
REPLICATES = Limit("replicates", 10_000_000)
RUNS = Limit("runs", 100_000_000)
THREADS = Limit("threads", 4096)
OUTPUTS = Limit("outputs", 1_000_000, "Ask for fewer domains.")
WORK = Limit("outputs x replicates", 10_000_000_000, "Use fewer of either, or Linearization().")
STORED = Limit("stored values (outputs, or rows, x replicates or runs)", 250_000_000)
EXPORTED = Limit("weights in a file", 2 * 10**9, "Take fewer replicates, as a bootstrap does.")
COVARIANCE = Limit("outputs in a covariance matrix", 10_000)
CALIBRATION_COLUMNS = Limit("calibration columns", 2_000, "Merge levels.")
POST_STRATA = Limit("post-strata", 100_000, "Merge levels.")
MODEL_COLUMNS = Limit("model columns", 200, "A text column makes one for each of its levels.")
CROSS_PRODUCTS = Limit("cross-products of model columns", 10**8, "Use fewer columns or domains.")
HADAMARD_COLUMNS = Limit("half-sample columns", 8_000, "Use Jackknife() or a bootstrap.")
JOINT_STRATUM = Limit(
    "PSUs in a stratum with joint probabilities", 2_000, "Leave joint out: Deville's form is close."
)
PAIR_ROWS = Limit("rows in a sum over pairs", 200_000)
UNPACKED = Limit("bytes unpacked from a file", 2_000_000_000, "Unpack it first, or use Parquet.")
SHEET_CELLS = Limit(
    "cells that a sheet spans",
    50_000_000,
    "Delete stray cells far from the table, choose another sheet, or save the table as CSV.",
)
NESTING = Limit("levels of nesting in TOML or JSON", 100)

# Of a column's largest value, and of the least SE. Beyond them, squares leave floating point.
MAGNITUDES = 1e-120, 1e120
LEAST_SE = 1e-140
