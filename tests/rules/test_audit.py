"""Seeded combinations of design, adjustment, statistic and method.

The table of rules says which requests are sound. Those must obey exact identities and agree with
each other; in the slow part they must also match a simulated truth.
"""

import random

import numpy as np
import pytest

import fastboot as fb
from benchmarks import accuracy
from fastboot.designs.design import batch_of
from fastboot.results.result import FEW_PSUS
from fastboot.rules import choice
from fastboot.rules.table import Fact, Verdict
from fastboot.statistics.base import leaves
from tests.helpers import assert_exact, quietly
from tests.rules.grid import ADJUSTMENTS, DESIGNS, METHODS, STATISTICS

SINGLE = {name: each for name, each in STATISTICS.items() if not isinstance(each, list)}


def is_sound(method, batch, statistic):
    plain = leaves([statistic])
    return choice.worst(choice.chosen(method, batch, plain), batch, plain) <= Verdict.SLOW


def drawn(seed):
    """The first request of this seed that is answered with no warning, and no mark of few PSUs."""
    pick = random.Random(seed)
    while True:
        names = [pick.choice(list(each)) for each in (DESIGNS, ADJUSTMENTS, SINGLE)]
        try:
            design = quietly(lambda x=names: ADJUSTMENTS[x[1]](DESIGNS[x[0]]()))
            result = quietly(fb.estimate, design, SINGLE[names[2]])
        except (fb.InputError, AttributeError):  # the latter: no first phase to calibrate to
            continue
        if not (result.warnings or (result.effective_psus < FEW_PSUS).any()):
            return design, SINGLE[names[2]], result


@pytest.mark.parametrize("seed", range(40))
def test_identities_hold_in_any_combination(seed):
    design, statistic, result = drawn(seed)
    beside = quietly(fb.estimate, design, [fb.Total("y", by="b"), statistic, fb.Total("y")])
    assert_exact(beside.se[3:-1], result.se, 1e-8)
    totals = quietly(fb.estimate, design, [fb.Total("y", by="b"), fb.Total("y")])
    assert_exact(
        totals.contrast([1, 1, 1, 0]).se, totals.se[3], 0.02 if "average" in repr(design) else 1e-8
    )
    one = quietly(fb.estimate, design.where({"b": 1}), fb.Total("y"))
    assert_exact([one.se[0], one.dfs[0]], [totals.se[1], totals.dfs[1]], 1e-8)


@pytest.mark.parametrize("seed", range(40))
def test_sound_methods_agree(seed):
    design, statistic, result = drawn(seed)
    if Fact.RANKS in leaves([statistic])[0]._facts:
        statistic, result = fb.Mean("y"), quietly(fb.estimate, design, fb.Mean("y"))
    for method in METHODS:
        core = method._core
        is_noisy = getattr(core, "groups", None) or isinstance(core, fb.SuccessiveDifference)
        is_ours = not isinstance(method, fb.CustomBootstrap | fb.CustomVariance | fb.Woodruff)
        if is_noisy or not is_ours or method == fb.Linearization("horvitz-thompson"):
            continue
        method = method._changed(n_replicates=1000) if hasattr(method, "n_replicates") else method
        if is_sound(method, batch_of(design), statistic):
            other = quietly(fb.estimate, design, statistic, method, rng=1)
            # Four errors of two bootstraps, and terms of order 1 / (32 PSUs) for either method.
            allowed = 4 * np.sqrt(1 / 2000 + 1 / 4000) + 2 / 32
            assert other.warnings or other.se == pytest.approx(result.se, rel=allowed), method


STEPS = [
    fb.Rake(["stratum", "kind"]),
    fb.Poststratify("kind"),
    fb.Calibrate("size"),
    fb.Calibrate("size", margins="kind", distance="raking"),
]
ASKED = [
    *accuracy.SMOOTH,
    fb.Total("y", by="stratum"),
    fb.Mean("y", by="kind").contrast([-1, 1]),
    fb.CDF("y", 7),
    fb.Correlation("y", "x"),
    fb.Gini("y"),
    fb.QuintileShareRatio("y"),
]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(30))
def test_the_default_matches_a_simulated_truth(seed):
    pick = random.Random(seed)
    fraction = pick.choice(accuracy.FRACTIONS)
    plain = [x for x in accuracy.designs(fraction).values() if not (x.plan.adjust or x.is_redrawn)]
    design, steps, asked = (
        pick.choice(plain),
        pick.sample(STEPS, pick.randrange(2)),
        pick.sample(ASKED, 3),
    )
    lost = pick.choice([None, fb.Nonresponse(classes="kind"), fb.Impute("y", classes="kind")])
    if isinstance(lost, fb.Impute):
        asked = [fb.Mean("y", by="stratum"), fb.Ratio("y", "x")]
    plan = design.plan._changed(adjust=(*[lost] * bool(lost), *steps), response=lost and "responds")
    frame = accuracy.population(
        round(design.n_psus / fraction / 3) * 3, np.random.default_rng(seed)
    )
    study = quietly(fb.simulate, frame, plan, asked, runs=600, truth_runs=4000, rng=seed)
    for row in study.summary().rows(named=True):
        assert abs(row["relative_bias"]) < 10 + 3.5 * row["relative_bias_se"], (plan, row)
        assert row["coverage"] > 92.5 - 3.5 * row["coverage_se"], (plan, row)
