"""Slips in declaring an agency's weights that would change the SE."""

import numpy as np
import pandas as pd
import pytest

import fastboot as fb

ZONED = {"y": [1, 3, 10, 16], "w": [10] * 4, "zone": [1, 1, 2, 2], "half": [1, 0, 1, 0]}


@pytest.mark.parametrize(
    ("preset", "wrong", "right"), [(None, 1, 0.5), ("timss", 1, 0.5), ("timss-before-2015", 0.5, 1)]
)
def test_a_scale_that_does_not_fit_the_zones(preset, wrong, right):
    def se(scale):
        design = fb.ReplicateWeights(
            ZONED, weights="w", zones="zone", halves="half", preset=preset, scale=scale
        )
        return fb.estimate(design, fb.Total("y")).se[0]

    assert se(right) == pytest.approx(4000**0.5)
    with pytest.raises(fb.InputError, match=f"likely scale is {right}"):
        se(wrong)


@pytest.mark.parametrize("preset", ["acs", "jackknife"])
def test_replicates_of_other_rows(preset):
    rng = np.random.default_rng(1)
    data = {"y": rng.normal(size=400), "w": rng.uniform(20, 60, 400)}
    factors = rng.choice([0.293, 1, 1, 1.707], (400, 80))
    if preset == "jackknife":
        factors = (np.arange(400)[:, None] % 80 != np.arange(80)) * 80 / 79
    replicates = data["w"][:, None] * factors

    def estimate(matrix):
        design = fb.ReplicateWeights(data, weights="w", replicates=matrix, preset=preset)
        return fb.estimate(design, fb.Mean("y"))

    estimate(replicates)
    with pytest.raises(fb.InputError, match="joined to the wrong rows"):
        estimate(replicates[::-1])


def test_blanks_in_a_nullable_frame_of_replicates():
    halves = pd.DataFrame([[20, 0, 20, 0], [0, 20, 0, 20], [20, 20, 0, 0], [0, 0, 20, 20]])
    blanked = halves.astype("Int64").mask(halves == 0)
    design = fb.ReplicateWeights(
        ZONED, weights="w", replicates=blanked, preset="brr", blank_as_zero=True
    )
    assert fb.estimate(design, fb.Total("y")).se[0] == pytest.approx(4000**0.5)
