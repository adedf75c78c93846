import numpy as np
import pytest

import fastboot as fb
from tests.helpers import assert_exact, quietly, survey, survey_data

TABLES = [
    *(fb.Table("b", "a", values=each, by="d") for each in ("cell", "row", "column", "count")),
    fb.Share("b", levels=[2, 7]),
    fb.Share("rare", by="area"),
    fb.Count(),
]


@pytest.mark.parametrize("lonely_psu", ["adjust", "average", "certainty"])
@pytest.mark.parametrize("fpc", ["auto", "none"])
def test_a_table_alone_has_the_errors_that_it_has_among_others(lonely_psu, fpc, rng, fast_paths):
    """Beside a mean, every replicate is formed. One area lies in a single PSU."""
    fast_paths("always")
    data = survey_data(rng, n_strata=6)
    data["psu"] = data["psu"] * (data["h"] > 0)
    data["area"] = np.where((data["h"] == 1) & (data["psu"] == 0), 9, data["h"] % 3)
    data["rare"] = data["a"] * (data["area"] != 2)
    design = survey(data, population_size="N", lonely_psu=lonely_psu)
    alone, among = (
        quietly(fb.estimate, design, statistics, fb.Jackknife(fpc=fpc))
        for statistics in (TABLES, [*TABLES, fb.Mean("y")])
    )
    assert np.isnan(alone.se).sum() == 2 and (alone.se == 0).sum() == 3
    for name in ("estimate", "se", "n_failed", "dfs"):
        np.testing.assert_allclose(getattr(alone, name), getattr(among, name)[:-1], rtol=1e-10)
    assert alone.warnings == among.warnings
    assert_exact(alone.cov, among.cov[:-1, :-1])


def test_a_small_table_still_marks_cells_with_few_effective_psus(rng):
    design = survey(survey_data(rng, n_strata=2, psus=(2, 3)))
    assert "effective PSUs" in str(fb.estimate(design, fb.Share("b"), fb.Jackknife()))


@pytest.mark.parametrize("weight", [0.1, 1.1, 37.3])
@pytest.mark.parametrize("n_rows", [100_000, 300_000])
def test_deleting_a_huge_psu_empties_its_domain(n_rows, weight, rng, fast_paths):
    """Equal weights round the same way in every row, so the errors of their sum add up."""
    fast_paths("always")
    psu = np.r_[np.zeros(n_rows, int), np.arange(1, 10).repeat(4)]
    data = {"psu": psu, "area": psu > 0, "a": rng.random(len(psu)) < 0.1}
    design = fb.Survey(data | {"w": np.full(len(psu), weight)}, psu="psu", weights="w")
    result = quietly(fb.estimate, design, fb.Share("a", by="area"), fb.Jackknife())
    assert sorted(result.n_failed) == [0, 0, 1, 1]
