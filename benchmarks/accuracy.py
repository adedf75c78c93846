"""The default method's relative bias and coverage, for each kind of design.

python -m benchmarks.accuracy --page docs/methods.md
"""

import argparse
import re
import warnings
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import fastboot as fb
from benchmarks import awkward
from benchmarks.report import END, START

FRACTIONS = (0.05, 0.5)
ROWS, PSUS, STRATA = 300, 60, 3  # in a sample
PSU_ROWS = 12  # on average
ALLOWED = 5  # percent, and beyond that two Monte Carlo errors
SMOOTH = [fb.Mean("y"), fb.Ratio("y", "x"), fb.Regression("y", "x")]
HEADINGS = ["Design", "f", "Mean", "Ratio", "Slope", "Median"]


def population(n_psus: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """Rows are in the order of `size`, which is known in the frame and tells of x."""
    rows = rng.permutation(np.resize(np.arange(PSU_ROWS - 4, PSU_ROWS + 5), n_psus))
    psu = np.repeat(np.arange(n_psus), rows)
    size = (rng.lognormal(0, 0.25, n_psus)[psu] * rng.lognormal(0, 0.25, len(psu))).clip(0.5, 2.5)
    order = size.argsort()
    psu, size, n = psu[order], size[order], len(psu)
    x = size * rng.gamma(8, 0.5, n)
    y = 2 + x + psu % STRATA + rng.normal(0, 0.5, n_psus)[psu] + rng.normal(0, 0.5 * np.sqrt(x))
    kind = (x > 4) * 1
    return {
        "stratum": psu % STRATA,
        "psu": psu,
        "size": size,
        "x": x,
        "y": y,
        "kind": kind,
        "responds": 0.6 + 0.25 * kind,
    }


class Design(NamedTuple):
    plan: Any
    n_psus: float  # that hold as many units as it draws at the first stage
    is_redrawn: bool = False  # a frame has few systematic samples, so each run gets a new one


def of_rows(is_redrawn: bool = False, **options: Any) -> Design:
    n = ROWS // STRATA if "strata" in options else ROWS
    return Design(fb.SurveyPlan(n, **options), ROWS / PSU_ROWS, is_redrawn)


def of_psus(**options: Any) -> Design:
    return Design(fb.SurveyPlan(PSUS // STRATA, strata="stratum", psu="psu", **options), PSUS)


def of_two_phases(**options: Any) -> Design:
    return Design(fb.TwoPhasePlan(2 * ROWS, ROWS // 2, **options), 2 * ROWS / PSU_ROWS)


def designs(fraction: float) -> dict[str, Design]:
    sampford = {"size": "size", "draw": "sampford"}
    return {
        "Stratified": of_rows(strata="stratum"),
        "Clustered": of_psus(),
        "Two stages": of_psus(n_within=4),
        "PPS (Sampford)": of_rows(**sampford),
        "PPS, two stages": of_psus(n_within=4, **sampford),
        "Poisson": of_rows(size="size", draw="poisson"),
        "PPS, random systematic": of_rows(size="size", draw="random_systematic"),
        "PPS, systematic in order": of_rows(True, size="size", draw="systematic"),
        "Two phases": of_two_phases(),
        "Two phases, PPS second": of_two_phases(phase2_size="size"),
        "Two phases, Poisson second": of_two_phases(phase2_size="size", phase2_draw="poisson"),
        "Raked": of_rows(adjust=fb.Rake(["stratum", "kind"])),
        "Nonresponse": of_rows(response="responds", adjust=fb.Nonresponse(classes="kind")),
        # The cap lies at about the 90th percentile of the weights.
        "PPS, trimmed": of_rows(adjust=fb.Trim(1.55 / fraction), **sampford),
    }


def cells(summary: Any, is_judged: bool) -> list[str]:
    found = []
    for row in summary.rows(named=True):
        if "intercept" in row["label"].lower():
            continue
        bias, error = row["relative_bias"], row["relative_bias_se"]
        text = f"{round(bias):+d} ± {error:.0f}, {row['coverage']:.1f}"
        found.append(f"**{text}**" if is_judged and abs(bias) > ALLOWED + 2 * error else text)
    return found


def measure(name: str, design: Design, fraction: float, runs: int) -> list[str]:
    make = partial(population, round(design.n_psus / fraction / STRATA) * STRATA)
    frame = make if design.is_redrawn else make(np.random.default_rng(1))
    found = []
    for statistics in (SMOOTH, fb.Quantile("y", 0.5)):
        study = fb.simulate(
            frame,
            design.plan,
            statistics,
            runs=runs,
            truth_runs=runs * (2 if design.is_redrawn else 10),
            rng=1,
            threads=1,
            progress=False,
        )
        found += cells(study.summary(), statistics is SMOOTH)
    return [name, f"{fraction:g}", *found]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--only", default="", help="a pattern that the designs' names match")
    parser.add_argument("--page", type=Path, help="a page whose table to replace")
    options = parser.parse_args()
    warnings.simplefilter("ignore", fb.ResamplingWarning)
    lines = []

    def show(row: list[str]) -> None:
        lines.append(f"| {' | '.join(row)} |")
        print(lines[-1], flush=True)

    show(HEADINGS)
    show(["---"] * len(HEADINGS))
    for name in filter(re.compile(options.only).search, designs(FRACTIONS[0])):
        for fraction in FRACTIONS:
            show(measure(name, designs(fraction)[name], fraction, options.runs))
    lines.append("")
    for row in (awkward.HEADINGS, ["---"] * 3, *awkward.rows(4 * options.runs)):
        show(row)
    if options.page:
        before, rest = options.page.read_text(encoding="utf-8").split(START)
        text = "\n".join([before + START, *lines, END + rest.split(END)[1]])
        options.page.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    main()
