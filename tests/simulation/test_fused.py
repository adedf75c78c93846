"""The fused pass against the general path, on populations in which some samples are unusual."""

import numpy as np
import pytest

import fastboot as fb
from fastboot.simulation.execution import fused
from fastboot.simulation.execution.records import RUNS
from tests.helpers import assert_exact, quietly


def population():
    rng = np.random.default_rng(5)
    psu = np.repeat(np.arange(90), rng.integers(1, 12, 90))
    n = len(psu)
    x = rng.gamma(4, size=n)
    y = np.round(x + rng.normal(size=90)[psu] + rng.normal(size=n), 1)
    columns = {"x": x, "y": y, "psu": psu, "h": psu % 3, "b": 1 * (y > 4)}
    return columns | {"g": rng.choice(3, n, p=[0.45, 0.35, 0.2])}


PLANS = {
    "rows": fb.SurveyPlan(24, strata="h"),
    "clusters": fb.SurveyPlan(4, strata="h", psu="psu"),
    "stages": fb.SurveyPlan(6, strata="h", psu="psu", n_within=3),
    "with replacement": fb.SurveyPlan(6, strata="h", psu="psu", size="x"),
    "sampford": fb.SurveyPlan(6, strata="h", psu="psu", n_within=3, size="x", draw="sampford"),
    "calibrated": fb.SurveyPlan(14, strata="h", adjust=fb.Calibrate("x", margins="b")),
}
BOTH = [fb.Jackknife(), fb.RaoWuBootstrap(30)]
REQUESTS = {
    "totals": ([fb.Mean("y"), fb.Total("y"), fb.Ratio("y", "x")], BOTH),
    "moments": ([fb.Variance("y"), fb.Correlation("y", "x")], BOTH),
    "domains": ([fb.Mean("y", by="g"), fb.Share("b", by="g")], BOTH),
    "quantiles": (fb.Quantile("y", [0.25, 0.5]), None),
    "domains' medians": (fb.Quantile("y", 0.5, by="g"), None),
}
ONLY_OF_THE_WHOLE = "sampford", "calibrated"


@pytest.mark.parametrize("df", [{}, {"df": "domain"}], ids=["", "domain"])
@pytest.mark.parametrize("asked", REQUESTS)
@pytest.mark.parametrize("plan", PLANS)
def test_it_gives_what_the_general_path_gives(plan, asked, df, fast_paths):
    statistics, methods = REQUESTS[asked]
    request = population(), PLANS[plan], statistics, methods and methods[: 2 - (plan == "sampford")]
    quick = quietly(fb.simulate, *request, runs=30, rng=1, threads=1, **df)
    is_served = plan not in ONLY_OF_THE_WHOLE or asked in ("totals", "moments")
    assert not is_served or fused._Study.of(quick._experiment, RUNS) is not None
    fast_paths("never")
    general = quietly(fb.simulate, *request, runs=30, rng=1, threads=1, **df)
    for name in ("estimates", "variances", "lower", "upper"):
        assert_exact(getattr(quick, name), getattr(general, name), 1e-9)
    assert (quick.n_failed == general.n_failed).all()
    assert quick.notes().equals(general.notes())
