"""Declaring how each stage was drawn."""

import numpy as np
import pytest

import fastboot as fb
from fastboot.designs.design import batch_of

DATA = {
    "y": [1.0, 3, 10, 16, 4, 9, 2, 7],
    "c": [3, 3, 1, 1, 2, 2, 4, 4],
    "p": [0.2, 0.2, 0.5, 0.5, 1, 1, 0.4, 0.4],
    "q": [0.5, 0.25, 0.1, 1, 0.5, 0.5, 0.2, 0.8],
    "f": [0.25] * 8,
    "N": [16] * 8,
    "M": [4] * 8,
    "zero": [0.5] * 7 + [0],
    "big": [0.5] * 7 + [1.5],
}
PPS = {"psu": "c", "probability": "p", "sampling": "pps"}
P = np.array([0.2, 0.5, 1, 0.4])  # in order of appearance
JOINT = np.where(np.eye(4), P, np.outer(P, P))


def changed(value, *places):
    matrix = JOINT.copy()
    for place in places:
        matrix[place] = value
    return matrix


def test_probabilities_give_the_weights():
    design = fb.Survey(DATA, psu="c", probability=["p", "q"], sampling=["pps", "poisson"])
    layout, product = batch_of(design).layout, np.multiply(DATA["p"], DATA["q"])
    np.testing.assert_allclose(layout.weights[0], 1 / product)
    np.testing.assert_allclose(layout.row_probability[0], product)
    assert layout.certain.tolist() == [[False, True, False, False]]
    assert layout.df == 2


def test_equal_probabilities_are_a_population_size():
    by_count = fb.Survey(DATA, psu="c", population_size="N")
    by_chance = fb.Survey(DATA, psu="c", probability="f", sampling="srs")
    found, wanted = (fb.estimate(each, fb.Total("y")) for each in (by_chance, by_count))
    np.testing.assert_allclose([found.estimate, found.se], [wanted.estimate, wanted.se])


def test_replacement_keeps_the_weights_and_drops_the_correction():
    design = fb.Survey(DATA, psu="c", probability="p", sampling="replacement")
    plain = fb.Survey(DATA | {"w": 1 / np.array(DATA["p"])}, psu="c", weights="w")
    found, wanted = (fb.estimate(each, fb.Total("y")) for each in (design, plain))
    np.testing.assert_allclose([found.estimate, found.se], [wanted.estimate, wanted.se])


def test_order_and_joint_follow_the_units():
    assert batch_of(fb.Survey(DATA, psu="c", order="p")).layout.order.tolist() == [[2, 3, 0, 1]]
    assert batch_of(fb.Survey(DATA, psu="c", order="f")).layout.order.tolist() == [[2, 0, 1, 3]]
    joint = batch_of(fb.Survey(DATA, **PPS, joint=JOINT)).layout.joint
    assert joint.among()[0].diagonal().tolist() == [0.5, 1, 0.2, 0.4]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"probability": "zero", "sampling": "pps"}, r"'zero' is not a probability in \(0, 1\]"),
        ({"probability": "big", "sampling": "poisson"}, "'big' is not a probability"),
        (PPS | {"probability": "q"}, "'q' changes within its unit"),
        (PPS | {"sampling": "srs"}, "need sampling='pps'"),
        (PPS | {"sampling": None}, "sampling must say how"),
        (PPS | {"probability": ["p", "q"]}, "Stage 2 has a probability"),
        (PPS | {"probability": None}, "needs a probability"),
        (PPS | {"population_size": "N"}, "both a population_size and a probability"),
        (PPS | {"sampling": "sampford"}, "sampling must be one of"),
        (PPS | {"sampling": ["pps"] * 3}, "sampling lists 3 stages"),
        ({"psu": "c", "population_size": [None, "M"]}, "weights cannot be worked out"),
        (PPS | {"order": "y"}, "'y' changes within its unit"),
        (PPS | {"order": "p", "sampling": "poisson"}, "systematic"),
        (PPS | {"joint": JOINT[:3, :3]}, "has 3 rows, but the data have 8 in 4 PSUs"),
        (PPS | {"joint": JOINT[:3]}, "square"),
        (PPS | {"joint": "joint.csv"}, "matrix of numbers"),
        (PPS | {"joint": JOINT[::-1, ::-1]}, "diagonal must hold"),
        (PPS | {"joint": changed(0.09, (0, 1))}, "mirror image"),
        (PPS | {"joint": changed(np.nan, (0, 1))}, "not a probability"),
        (PPS | {"joint": changed(0, (0, 1), (1, 0))}, "both units are in the sample"),
        (PPS | {"joint": changed(0.3, (0, 1), (1, 0))}, "exceeds"),
        (PPS | {"joint": changed(0.1, (0, 2), (2, 0))}, "below the least"),
        (PPS | {"joint": JOINT, "population_size": [None, "M"]}, "one stage"),
    ],
)
def test_a_declaration_that_does_not_fit_is_refused(arguments, message):
    with pytest.raises(fb.InputError, match=message):
        fb.Survey(DATA, **arguments)


def test_pairs_refuse_unequal_probabilities():
    with pytest.raises(fb.InputError, match="simple random"):
        fb.estimate(fb.Survey(DATA, **PPS), fb.PairTotal("y", np.multiply))


@pytest.mark.parametrize("sure", [1 - 1e-16, 1 + 3e-16])
def test_a_probability_that_rounding_moved_off_one_is_certain(sure):
    rounded = DATA | {"p": np.where(np.equal(DATA["p"], 1), sure, DATA["p"])}
    assert batch_of(fb.Survey(rounded, **PPS)).layout.certain.sum() == 1


def test_a_psu_beside_certain_ones_is_lonely():
    design = fb.Survey({"y": [1, 2, 3], "p": [1, 0.5, 1]}, probability="p", sampling="pps")
    with pytest.raises(fb.InputError, match="only one PSU in the sample that was not sure"):
        fb.estimate(design, fb.Total("y"))


def test_the_pairs_of_every_sample_are_checked():
    data = {"p": [0.5, 0.5, 0.5, 0.8, 0.6], "sample": [1, 1, 2, 2, 2]}
    joint = np.outer(data["p"], data["p"])
    np.fill_diagonal(joint, data["p"])
    options = {"probability": "p", "sampling": "pps", "joint": joint, "each": "sample"}
    fb.Survey(data, **options)
    joint[2, 3] = joint[3, 2] = 0.05  # two units of 0.5 and 0.8 meet at least 30% of the time
    with pytest.raises(fb.InputError, match=r"joint\[2, 3\] is below the least"):
        fb.Survey(data, **options)
