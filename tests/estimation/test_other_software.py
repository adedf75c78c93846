"""What other software needs of a design: influence values, and weights a block at a time."""

import numpy as np
import pytest

import fastboot as fb
from fastboot import limits
from tests.helpers import assert_exact, margins, quietly, survey, survey_data, two_phase_data
from tests.rules import grid

LINEARISED = fb.Linearization()


@pytest.mark.parametrize("adjustment", grid.ADJUSTMENTS)
@pytest.mark.parametrize("fpc", [None, "few_psus"])
def test_their_total_has_the_linearised_variance_or_they_are_refused(adjustment, fpc):
    units = {"strata": "h", "psu": "psu", "population_size": fpc}
    plain = fb.Survey(grid.DATA, weights="w", **units)
    design = grid.ADJUSTMENTS[adjustment](plain) if "first" not in adjustment else plain
    served = set()
    for name, statistic in grid.STATISTICS.items():
        try:
            values = quietly(fb.influence, design, statistic)
        except fb.InputError:
            continue
        wanted = quietly(fb.estimate, design, statistic, LINEARISED)
        z = {f"z{k}": column / grid.DATA["w"] for k, column in enumerate(values.T)}
        found = fb.estimate(plain.with_columns(**z), fb.Total(list(z)), LINEARISED)
        assert_exact(found.cov, wanted.cov, 1e-8)
        served.add(name)
    has_two_parts = fpc and adjustment.startswith(("nonresponse", "imputed"))
    is_refused = has_two_parts or "estimated" in adjustment or "trimmed" in adjustment
    assert is_refused or {"mean", "domain totals", "logistic fit"} <= served


def test_they_are_derivatives_in_the_order_of_the_table(rng):
    data = survey_data(rng)
    totals, statistics = margins(data, "a", "b"), [fb.Ratio("y", "x"), fb.Regression("y", "x")]
    found = fb.influence(survey(data).rake(totals), statistics)
    for row in range(0, len(found), 23):
        step = 1e-4 * data["w"] * (np.arange(len(found)) == row)
        moved = (survey(data | {"w": data["w"] + sign * step}).rake(totals) for sign in (1, -1))
        up, down = (fb.estimate(each, statistics).estimate for each in moved)
        assert_exact(found[row], (up - down) / 2e-4, 1e-5)


def test_in_two_phases_they_are_the_second_phase_rows(rng):
    order = rng.permutation(200)
    data = {name: values[order] for name, values in two_phase_data(rng).items()}
    found = fb.influence(fb.TwoPhase(data, phase2="in2"), fb.Mean("y"))
    assert_exact(found[:, 0], np.nan_to_num(data["y"] - np.nanmean(data["y"])) / 60)
    with pytest.raises(fb.InputError, match="no influence values"):
        fb.influence(fb.TwoPhase(data, phase2="in2"), fb.Mean("y", model=fb.RatioModel("x")))


@pytest.mark.parametrize("method", [None, fb.RaoWuBootstrap(23), fb.BRR(fay=0.5)], ids=str)
def test_blocks_side_by_side_are_the_replicate_weights(rng, method):
    data = survey_data(rng)
    design = survey(data).rake(margins(data, "a", "b"))
    whole = quietly(fb.replicate_weights, design, method, rng=2)
    blocks = quietly(fb.weight_blocks, design, method, size=5, rng=2)
    for _ in range(2):
        assert_exact(np.hstack(list(blocks)), whole.weights)
    assert {block.shape[1] for block in list(blocks)[:-1]} == {5}
    assert_exact(blocks.weights, whole.full_weights)
    assert_exact(blocks.scale * blocks.rscales, whole.scale * whole.rscales)
    assert (blocks.center, blocks.df, len(blocks)) == (whole.center, whole.df, len(list(blocks)))


def test_blocks_have_no_limit_on_their_product():
    n = int(limits.STORED.most // 20_000) + 1
    design, method = fb.Survey({"psu": np.arange(n) % 9}, psu="psu"), fb.RaoWuBootstrap(20_000)
    with pytest.raises(fb.InputError):
        fb.replicate_weights(design, method)
    assert next(iter(fb.weight_blocks(design, method, size=3))).shape == (n, 3)
