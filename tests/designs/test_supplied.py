"""Supplied weights that are not what they were declared to be."""

import numpy as np
import pytest

import fastboot as fb
from tests.helpers import assert_exact, survey, survey_data


@pytest.fixture
def data(rng):
    data = survey_data(rng, 11, (2, 3))
    data["w"] = (100 * data["w"]).round()
    weights = fb.replicate_weights(survey(data), fb.BRR(fay=0.5)).weights
    return data | {f"r{k}": column.round() for k, column in enumerate(weights.T, start=1)}


def declared(data, **options):
    return fb.ReplicateWeights(data, weights="w", replicates=r"r\d+", **options or {"fay": 0.5})


def test_multipliers_are_refused(data):
    multipliers = {name: data[name] / data["w"] for name in data if name.startswith("r")}
    with pytest.raises(fb.InputError, match="not multipliers"):
        declared(data | multipliers)


def test_doubtful_columns_are_refused(data):
    for changes, words in (
        ({"w": 1.5 * data["w"]}, "times the full weights"),
        ({"r3": 0 * data["w"]}, "No row has weight in r3"),
    ):
        with pytest.raises(fb.InputError, match=words):
            declared(data | changes)
    with pytest.raises(fb.InputError, match="leaves out r3"):
        fb.ReplicateWeights(data, weights="w", replicates="r[1-12]", fay=0.5)


def test_rounding_does_not_hide_a_domain_in_one_psu(data):
    data["d"] = np.where(data["h"] == 0, data["psu"], np.minimum(data["h"], 2) + 1)
    with pytest.warns(fb.ResamplingWarning, match="one PSU"):
        result = fb.estimate(declared(data), [fb.Mean("y", by="d"), fb.Total("y", by="d")])
    assert np.isnan(result.se).tolist() == [True] * 2 + [False] * 6


def test_rscales_need_a_clear_order(data):
    with pytest.raises(fb.InputError, match="out of numeric order"):
        declared(dict(sorted(data.items())), rscales=np.linspace(0.5, 1, 12))


def test_scale_and_fay_must_agree(data):
    with pytest.raises(fb.InputError, match="another scale"):
        declared(data, scale=1, fay=0.5)


def exported(design, method):
    found = fb.replicate_weights(design, method)
    columns = {"w": found.full_weights} | {f"r{k}": w for k, w in enumerate(found.weights.T)}
    return declared(design.data | columns, scale=found.scale, rscales=found.rscales)


def test_adjustments_do_not_hide_a_domain_in_one_psu(rng):
    row = np.arange(400)
    data = {"y": rng.normal(size=400), "w": np.full(400, 10.0), "h": row // 20, "psu": row // 10}
    data |= {"alone": row < 10, "pair": row < 20, "a": rng.integers(4, size=400)}
    design = survey(data).poststratify({"a": dict.fromkeys(range(4), 1000)})
    statistics = [fb.Mean("y", by="alone"), fb.Mean("y", by="pair")]
    with pytest.warns(fb.ResamplingWarning, match="one PSU"):
        result = fb.estimate(exported(design, fb.BRR(fay=0.5)), statistics)
    assert np.isnan(result.se).tolist() == [False, True, False, False]


def test_a_small_jackknife_is_known_by_its_coefficients(data):
    plain = {name: data[name] for name in ("y", "w", "h", "psu")}
    supplied = exported(survey(plain), fb.Jackknife())
    assert isinstance(fb.estimate(supplied, fb.Quantile("y", 0.5)).method, fb.Woodruff)
    asked = fb.LowIncomeProportion("y")
    wanted = fb.estimate(survey(plain), asked, fb.Linearization())
    assert_exact(fb.estimate(supplied, asked).se, wanted.se)


@pytest.mark.parametrize("kind", ["int64", "int32", "int16", "float32", "uint16"])
def test_weights_of_any_type_give_one_result_and_the_usual_ones_are_not_copied(data, kind):
    names = [name for name in data if name.startswith("r")]
    typed = data | {name: data[name].astype(kind) for name in names}
    matrix = np.column_stack([typed[name] for name in names])
    asked = [fb.Mean("y"), fb.Ratio("y", "x", by="b"), fb.Quantile("y", 0.5), fb.Gini("y")]
    wanted = fb.estimate(declared(data), asked)
    for design in (
        declared(typed),
        fb.ReplicateWeights(data, weights="w", replicates=matrix, fay=0.5),
    ):
        assert_exact(fb.estimate(design, asked).se, wanted.se)
        before = fb.estimate(design, fb.Total("y")).replicates
        for each in (matrix, *map(typed.get, names)):
            each[0] += 1
        is_in_place = (fb.estimate(design, fb.Total("y")).replicates != before).all()
        assert is_in_place == (kind != "uint16")
        for each in (matrix, *map(typed.get, names)):
            each[0] -= 1
