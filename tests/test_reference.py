"""Agreement with R survey 4.5 on public data. Skipped where the reference folder is absent."""

import json
import warnings

import numpy as np
import polars as pl
import pytest

import fastboot as fb
from tests.conftest import REFERENCE

FILE = REFERENCE / "public.json"
CASES = json.loads(FILE.read_text()) if FILE.exists() else []
pytestmark = pytest.mark.skipif(
    not CASES, reason="the reference results are not beside the checkout"
)


def cases(*methods):
    chosen = [case for case in CASES if case["method"] in methods]
    return pytest.mark.parametrize("case", chosen, ids=[case["id"] for case in chosen])


def sampling(spec):
    return {
        "weights": spec.get("weights"),
        "strata": spec.get("strata"),
        "psu": spec.get("psu"),
        "population_size": spec.get("fpc"),
    }


def design_of(case):
    data, spec = pl.read_csv(REFERENCE / case["data"], infer_schema_length=None), case["design"]
    for dropped in spec.get("drop_rows") or []:
        data = data.filter(~pl.all_horizontal(pl.col(k) == v for k, v in dropped.items()))
    if case["method"] == "twophase-exact":
        second = spec["phase2"]
        design = fb.TwoPhase(
            data,
            phase2=second["indicator"],
            phase2_strata=second.get("strata"),
            **sampling(spec["phase1"]),
        )
    elif case["method"] == "supplied":
        design = fb.ReplicateWeights(
            data,
            weights=spec["weights"],
            replicates=spec["replicate_weights"],
            scale=spec["scale"],
            rscales=spec["rscales"],
            center=case["center"],
            df=79 if case["id"] == "supplied-acs-domain-mean" else None,  # R's, on 80 merged rows
        )
    else:
        design = fb.Survey(data, lonely_psu=spec.get("lonely_psu", "fail"), **sampling(spec))
    adjust = case.get("adjust") or {"type": None}
    if adjust["type"] == "phase2-linear":
        return design.calibrate_to_phase1(adjust["columns"])
    if adjust["type"] == "poststratify":
        return design.poststratify(adjust["totals"])
    if adjust["type"]:
        return design.calibrate(
            adjust["totals"],
            distance=adjust["type"],
            bounds=adjust.get("bounds"),
            count=adjust.get("count"),
        )
    return design


def statistic_of(case):
    spec = case["statistic"]
    columns, options = (
        spec["columns"],
        {"by": spec.get("by"), "dropna": spec["na_rm"] and "listwise"},
    )
    return {
        "mean": lambda: fb.Mean(columns, **options),
        "total": lambda: fb.Total(columns, **options),
        "variance": lambda: fb.Variance(columns, **options),
        "ratio": lambda: fb.Ratio(*columns, **options),
        "cdf": lambda: fb.CDF(columns, spec["at"], **options),
        "quantile": lambda: fb.Quantile(columns, spec["p"], **options),
        "linear regression": lambda: fb.Regression(columns[0], columns[1:], **options),
        "logistic regression": lambda: fb.Regression(
            columns[0], columns[1:], family="logistic", **options
        ),
    }[spec["name"]]()


def method_of(case):
    method = None
    if case["method"] in ("jk1", "jkn"):
        method = fb.Jackknife(center=case["center"], stages="first")
    elif case["method"] in ("brr", "fay"):
        method = fb.BRR(fay=case["design"].get("fay", 0.0), center=case["center"])
    elif case["method"] == "linearization":
        method = fb.Linearization()
    return (
        fb.Woodruff(method, form="survey")
        if case["statistic"].get("interval") == "woodruff"
        else method
    )


def run(*arguments):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fb.ResamplingWarning)
        return fb.estimate(*arguments, rng=1)


@cases("jk1", "jkn", "brr", "fay", "supplied", "linearization")
def test_single_phase(case):
    if case.get("error"):
        with pytest.raises(fb.InputError, match="only one PSU in strata 1, 7"):
            fb.estimate(design_of(case), statistic_of(case), method_of(case))
        return
    result = run(design_of(case), statistic_of(case), method_of(case))
    estimate, se = np.array(case["estimate"]), np.array(case["se"])
    if case["id"] == "jk1-domain-vanishes":  # where R prints 0 for a domain inside one PSU
        se[se < 1e-9] = np.nan
        assert any("one PSU" in message for message in result.warnings)
    np.testing.assert_allclose(result.estimate, estimate, rtol=case["rtol"])
    np.testing.assert_allclose(result.se, se, rtol=case["rtol"])
    assert result.df == case["df"]
    if case.get("ci_lower"):
        np.testing.assert_allclose(
            result.confidence_interval(), [case["ci_lower"], case["ci_upper"]], rtol=case["rtol"]
        )
    if case.get("n_replicates"):
        assert result.n_replicates == case["n_replicates"]


@cases("linearization")
@pytest.mark.parametrize(
    "method", [fb.Jackknife(), fb.RaoWuBootstrap(20_000), fb.BernoulliBootstrap(20_000)], ids=repr
)
def test_replication_is_near_linearization(case, method):
    result = run(design_of(case), statistic_of(case), method)
    np.testing.assert_allclose(result.se, case["resampling"]["se"], rtol=case["resampling"]["rtol"])


@cases("twophase-exact")
@pytest.mark.parametrize("method", [None, fb.Jackknife()], ids=repr)
def test_two_phase(case, method):
    result = fb.estimate(design_of(case), statistic_of(case), method, rng=1)
    np.testing.assert_allclose(result.estimate, case["estimate"], rtol=case["rtol"])
    np.testing.assert_allclose(result.se, case["resampling"]["se"], rtol=case["resampling"]["rtol"])


@cases("twophase-exact")
def test_working_model_gives_the_calibrated_estimate(case):
    design = design_of({**case, "adjust": None})
    model = fb.LinearModel(case["adjust"]["columns"]) if case.get("adjust") else None
    statistic = type(statistic_of(case))(case["statistic"]["columns"], model=model)
    result = fb.estimate(design, statistic, rng=1)
    np.testing.assert_allclose(result.estimate, case["estimate"], rtol=case["rtol"])
    np.testing.assert_allclose(result.se, case["resampling"]["se"], rtol=case["resampling"]["rtol"])
