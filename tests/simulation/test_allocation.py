"""Planning a second phase."""

from itertools import product

import numpy as np
import pytest

import fastboot as fb
from tests.helpers import quietly


@pytest.mark.parametrize("seed", range(20))
def test_no_other_whole_numbers_do_better(seed):
    rng = np.random.default_rng(seed)
    sizes, sds = rng.integers(1, 12, 3), rng.lognormal(0, 1, 3)
    n = rng.integers(sizes.clip(0, 2).sum(), sizes.sum() + 1)
    possible = [x for x in product(*(range(min(N, 2), N + 1) for N in sizes)) if sum(x) == n]
    best = min(possible, key=lambda x: ((sizes * sds) ** 2 / x).sum())
    found = fb.allocate(n, dict(zip("abc", sizes, strict=True)), dict(zip("abc", sds, strict=True)))
    assert found == dict(zip("abc", best, strict=True))


@pytest.mark.parametrize(
    ("n", "sds", "cause"),
    [
        (3, {"a": 1, "b": 1}, "from 4 to 15"),
        (16, {"a": 1, "b": 1}, "from 4 to 15"),
        (8, {"a": 1}, "same labels"),
        (8, {"a": 1, "b": np.nan}, "SD of 'b'"),
        (8, {"a": 1, "b": -1}, "negative"),
    ],
)
def test_refusals(n, sds, cause):
    with pytest.raises(fb.InputError, match=cause):
        fb.allocate(n, {"a": 5, "b": 10}, sds)


@pytest.mark.parametrize(
    ("n2", "wanted"), [({0: 0.25, 1: 1.0}, [20, 20]), ({0: 9, 1: 50}, [9, 20])]
)
def test_a_plan_takes_fractions_by_cell_and_says_when_a_cell_is_taken_whole(n2, wanted):
    cohort = {"y": np.arange(100.0), "case": (np.arange(100) < 20) * 1}
    plan = fb.TwoPhasePlan(100, n2, phase2_strata="case")
    study = quietly(fb.simulate, cohort, plan, fb.Mean("y"), [], runs=3, rng=1)
    drawn = fb.estimate(study.design(0), fb.Mean("y", by="case"), fb.Jackknife())
    assert drawn.n.tolist() == wanted
    assert ("taken whole" in " ".join(study.notes()["note"])) == (n2[1] == 50)
