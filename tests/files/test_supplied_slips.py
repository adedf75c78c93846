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
    with pytest.warns(fb.ResamplingWarning, match=f"likely scale is {right}"):
        se(wrong)
