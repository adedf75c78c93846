"""Agencies' conventions, and the checks of a declaration against the weights themselves."""

import re

import numpy as np
import polars as pl
import pytest

import fastboot as fb
from fastboot.designs import presets, weight_checks
from fastboot.designs.design import batch_of
from fastboot.engine.weights import explicit
from tests.helpers import ROOT, assert_exact, quietly, survey, survey_data, two_phase_data

TOTAL = fb.Total("y")


def paired(rng, n_zones=79, rows=4):
    """Two PSUs in each zone."""
    row = np.arange(2 * n_zones * rows)
    data = {"h": row // (2 * rows), "psu": row // rows % 2, "w": rng.uniform(20, 200, len(row))}
    return data | {"y": rng.normal(5, 1, len(row)), "d": rng.integers(3, size=len(row))}


def zone_factors(data, both_ways):
    change = (data["h"][:, None] == np.unique(data["h"])) * (2 * data["psu"][:, None] - 1)
    return 1 + (np.hstack([change, -change]) if both_ways else change)


def factors_of(kind, data, rng):
    if kind in ("one a zone", "two a zone"):
        return zone_factors(data, kind == "two a zone")
    if kind == "successive differences":
        return rng.choice([1 - 0.5**0.5, 1, 1, 1 + 0.5**0.5], (len(data["w"]), 80))
    if kind in ("bootstrap", "mean bootstrap"):
        draws = 25 if kind == "mean bootstrap" else 1
        return rng.poisson(draws, (len(data["w"]), 200)) / draws
    if kind == "delete-one":
        design, method = fb.Survey(data, weights="w", psu="h"), fb.Jackknife()
    else:
        design, method = survey(data), fb.BRR(fay={"brr": 0, "fay 0.3": 0.3, "fay 0.5": 0.5}[kind])
    return fb.replicate_weights(design, method).weights / data["w"][:, None]


def with_columns(data, weights, stem="r"):
    return data | {f"{stem}{k}": column for k, column in enumerate(weights.T, start=1)}


def declared(data, **options):
    return fb.ReplicateWeights(data, **{"weights": "w", "replicates": r"r\d+"} | options)


def sample_of(kind, rng, n_zones=79):
    data = paired(rng, n_zones)
    return with_columns(data, data["w"][:, None] * factors_of(kind, data, rng))


def faults_of(data, **options):
    """The refusal, which `trust` overrules, or else the warnings."""
    try:
        return " ".join(quietly(fb.estimate, declared(data, **options), TOTAL).warnings)
    except fb.InputError as error:
        assert "trust=True" in str(error)
        assert fb.estimate(declared(data, **options, trust=True), TOTAL).se >= 0
        return str(error)


@pytest.mark.parametrize(
    ("kind", "wrong", "advice", "right"),
    [
        ("mean bootstrap", {"preset": "bootstrap"}, "0.125, .*draws=25", {"draws": 25}),
        ("fay 0.5", {"preset": "brr"}, "0.05, .*fay=0.5", {"preset": "pisa"}),
        ("fay 0.3", {"preset": "brr"}, "0.0255, .*fay=0.3", {"fay": 0.3}),
        ("fay 0.3", {"preset": "pisa"}, "0.0255, .*fay=0.3", {"fay": 0.3}),
        ("brr", {"preset": "acs"}, "0.0125, .*'brr'", {"preset": "brr"}),
        ("brr", {"preset": "jackknife"}, "0.0125, .*'brr'", {"preset": "brr"}),
        ("successive differences", {"preset": "brr"}, "0.05, .*ACS", {"preset": "acs"}),
        ("bootstrap", {"fay": 0.5}, "0.005, .*'bootstrap'", {"preset": "bootstrap"}),
        ("one a zone", {"preset": "pisa"}, "1, .*paired-jackknife", {"preset": "paired-jackknife"}),
        ("one a zone", {"preset": "timss"}, "1, .*paired-jackknife", {"scale": 1}),
        ("two a zone", {"preset": "jackknife"}, "0.5, .*TIMSS", {"preset": "timss"}),
        ("two a zone", {"scale": 1}, "0.5, .*TIMSS", {"scale": 0.5}),
        ("delete-one", {"preset": "bootstrap"}, "0.987, .*'jackknife'", {"preset": "jackknife"}),
    ],
)
def test_a_wrong_scale_is_told_from_the_weights(kind, wrong, advice, right, rng):
    data = sample_of(kind, rng)
    assert re.search("likely scale is " + advice, faults_of(data, **wrong))
    assert not faults_of(data, **right)


@pytest.mark.parametrize("unit", [1e-100, 1 / 110, 1e100])
def test_the_scale_is_judged_whatever_the_unit_of_the_weights(unit, rng):
    data = sample_of("mean bootstrap", rng)
    data |= {name: unit * data[name] for name in data if name[0] in "rw"}
    assert "draws=25" in faults_of(data, preset="bootstrap")
    assert not faults_of(data, draws=25)


@pytest.mark.parametrize(
    ("name", "weights", "replicates", "right", "wrong"),
    [
        ("lou_pums", "PWGTP", r"PWGTP\d+", {"preset": "acs"}, "brr"),
        ("nhanes2brr_subset", "finalwgt", r"brr_\d+", {"preset": "brr"}, "ahs"),
        ("nhanes2jk_subset", "finalwgt", r"jkw_\d+", {"scale": 0.5}, "jackknife"),
        ("nmihs_subset", "finalwgt", r"bsrw\d+", {"preset": "bootstrap"}, "jackknife"),
        ("recs2015_midwest", "NWEIGHT", r"BRRWT\d+", {"fay": 0.5}, "brr"),
        ("scd", "w", r"fay\.\d", {"fay": 0.3}, None),
    ],
)
def test_real_files_raise_no_false_alarm(name, weights, replicates, right, wrong, reference_data):
    data = reference_data(f"{name}.csv").with_row_index("y")
    columns = {"weights": weights, "replicates": replicates}
    assert not faults_of(data, **columns, **right)
    assert not wrong or "likely scale" in faults_of(data, **columns, preset=wrong)


def own_designs(rng):
    data = survey_data(rng, 6)
    data["w"] = data["w"] * 4
    giant = {"w": np.full(400, 30.0), "psu": np.maximum(np.arange(400) - 279, 0) // 4}
    near_census = fb.Survey(
        {"w": np.full(60, 1.25), "x": data["x"][:60]}, weights="w", population_size=75
    )
    phased = fb.TwoPhase(two_phase_data(rng), phase2="in2", population_size=220)
    for design in (
        survey(data, population_size="N"),
        survey(data).calibrate({"x": 1.05 * data["w"] @ data["x"]}, count=data["w"].sum()),
        fb.Survey(giant, weights="w", psu="psu"),
        near_census,
        near_census.calibrate({"x": 1.3 * data["x"][:60].sum()}, count=75),
    ):
        for method in (fb.Jackknife(), fb.RaoWuBootstrap(30), fb.BernoulliBootstrap(300)):
            yield design, method
    for design in (phased, phased.calibrate_to_phase1(["x", "z"])):
        for method in (fb.Jackknife(), fb.LeeKimJackknife(), fb.MeanAdjustedBootstrap(50)):
            yield design, method


def test_our_own_weights_raise_no_false_alarm(rng):
    for design, method in own_designs(rng):
        found = quietly(fb.replicate_weights, design, method, rng=rng)
        data = {"w": found.full_weights, "y": rng.normal(size=len(found.rows))}
        supplied = faults_of(
            data, replicates=found.weights, scale=found.scale, rscales=found.rscales
        )
        assert not re.search("scale|replicates", supplied), (design, method)


def test_a_preset_counts_its_columns(rng):
    data = sample_of("successive differences", rng)
    nine = [f"r{k}" for k in range(1, 10)]
    assert "for 80 replicates, but 9" in faults_of(data, replicates=nine, preset="acs")
    assert not faults_of(data, replicates=nine, preset="acs", scale=4 / 9)


@pytest.mark.parametrize("is_large", [False, True])
@pytest.mark.parametrize("stray", ["ones", "indicator", "digit", "year", "cents", "copy"])
@pytest.mark.parametrize(("kind", "scale"), [("successive differences", 0.05), ("one a zone", 1)])
def test_each_column_is_checked_by_itself(kind, scale, stray, is_large, rng, monkeypatch):
    if is_large:
        monkeypatch.setattr(weight_checks, "SMALL_TABLE", 0)
    data = sample_of(kind, rng)
    ones = np.ones(len(data["w"]))
    data["r"] = {
        "ones": ones,
        "indicator": data["psu"],
        "digit": data["d"] + 1,
        "year": 2019 * ones,
        "cents": 100 * data["r1"],
        "copy": data["w"],
    }[stray]
    found = faults_of(data, replicates=r"r\d*", scale=scale)
    assert re.search(r"\br (does not follow|repeats) the full weights", found)


def test_a_flag_is_found_among_weights_of_mean_one(rng):
    data = sample_of("successive differences", rng)
    data |= {name: data[name] / 110 for name in data if name[0] in "rw"}
    found = faults_of(data | {"r81": np.ones(len(data["w"]))}, fay=0.5)
    assert "r81 does not follow" in found


def test_a_negative_full_weight_among_factors_needs_trust():
    data = {"y": [1, 3, 10, 16], "w": [10, -2, 10, 12]}
    options = {"replicates": [[2, 0], [0, 2], [2, 0], [0, 2]], "factors": True, "scale": 1}
    assert "holds -2, like a code" in faults_of(data, **options)
    result = fb.estimate(declared(data, **options, trust=True), fb.Mean("y"))
    assert result.estimate.round(4) == 9.8667
    assert_exact(result.replicates.ravel(), [5.5, 18.6])


def test_blank_weights_are_zero_on_request(rng):
    data = sample_of("brr", rng)
    data["late"] = data["h"] > 40
    data |= {name: data[name] * (data["d"] > 0) for name in data if name[0] in "rw"}
    blanked = {name: np.where(x == 0, np.nan, x) for name, x in data.items() if name[0] in "rw"}
    for blanks in (blanked, blanked | {"w": data["w"]}):
        with pytest.raises(fb.InputError, match="set blank_as_zero"):
            declared(data | blanks, preset="brr")
    asked = [fb.Mean("y", by="late"), fb.Quantile("y", 0.5), TOTAL]
    wanted = fb.estimate(declared(data, preset="brr"), asked)
    for options in ({"preset": "brr", "blank_as_zero": True}, {"preset": "ce"}):
        found = fb.estimate(declared(data | blanked, **options), asked)
        assert_exact([found.estimate, found.se], [wanted.estimate, wanted.se])
        assert found.df == wanted.df
    with pytest.raises(fb.InputError, match="'r2' is missing or infinite"):
        declared(data | blanked | {"r2": np.full(len(data["w"]), np.inf)}, preset="ce")


@pytest.fixture
def large(rng, monkeypatch):
    """Weights that count as too many to be read twice, and a row that the constructor skips."""
    monkeypatch.setattr(weight_checks, "SMALL_TABLE", 0)
    data = sample_of("successive differences", rng, 600)
    row = np.setdiff1d(np.arange(1, 4800, 30), weight_checks._spread(4800, 250))[0]
    return data, row


@pytest.mark.parametrize("df", [None, 10])
@pytest.mark.parametrize(
    "use",
    [
        lambda design: fb.estimate(design, fb.Mean("y")),
        lambda design: fb.estimate(design, fb.Mean("gaps", by="d", dropna=True)),
        lambda design: fb.estimate(design, fb.Quantile("y", 0.5)),
        lambda design: fb.estimate(design, fb.Custom(lambda y, w: y[0] * w[0], "y")),
        lambda design: fb.estimate(design.poststratify({"psu": {0: 9, 1: 9}}), TOTAL),
        fb.replicate_weights,
    ],
)
def test_a_blank_in_large_weights_is_refused_by_whatever_reads_them(use, df, large):
    data, row = large
    data["r77"][row] = np.nan
    data["gaps"] = data["y"] + 0 * data["r77"]
    design = declared(data, preset="acs", df=df)
    with pytest.raises(fb.InputError, match=f"'r77' is missing or infinite in row {row} "):
        use(design)


def test_large_weights_are_read_once(large, monkeypatch):
    counted, kernel = [], explicit._supplied.column_totals

    def counting(columns, *others):
        counted.extend(columns[0, :, 0])
        kernel(columns, *others)

    data = {name: np.array(values) for name, values in large[0].items()}
    monkeypatch.setattr(explicit._supplied, "column_totals", counting)
    fb.estimate(declared(data, preset="acs"), [fb.Mean("y"), fb.Total("d"), fb.Variance("y")])
    assert [counted.count(data[f"r{k}"].ctypes.data) for k in range(1, 81)] == [1] * 80


@pytest.mark.parametrize("use", [lambda design: fb.estimate(design, TOTAL), fb.replicate_weights])
def test_a_doubt_that_only_the_whole_pass_shows_is_reported(use, large):
    data, row = large
    data["r77"][row] = 99_999_999
    with pytest.raises(fb.InputError, match="r77 does not follow"):
        use(declared(data, preset="acs"))


def test_a_subsample_weight_may_be_blank_outside_it(command, tmp_path):
    path = tmp_path / "data.csv"
    path.write_text("y,w,psu\n1,10,1\n3,10,2\n9,,3\n")
    flags = ["estimate", path, "--weights", "w", "--psu", "psu", "--total", "y"]
    assert "--blank-as-zero" in command(*flags)[2]
    result = pl.read_csv(command(*flags, "--blank-as-zero", "--format", "csv")[1].encode())
    assert_exact(
        [result["estimate"][0], result["se"][0] ** 2], [40, 3 * np.var([10, 30, 0], ddof=1)]
    )


def test_a_code_in_one_row_of_large_weights_is_found(large):
    data, row = large
    for k in range(1, 81):
        data[f"r{k}"][row] = 99_999_999
    with pytest.raises(fb.InputError, match="times the full weights"):
        fb.estimate(declared(data, preset="acs"), TOTAL)


@pytest.mark.parametrize(
    ("preset", "n_replicates", "scale"),
    [
        ("ahs", 160, 0.025),
        ("atus", 160, 0.025),
        ("ce", 44, 1 / 44),
        ("chis", 80, 1),
        ("iccs", 75, 1),
        ("icils", 75, 1),
        ("naep", 62, 1),
        ("pirls", 150, 0.5),
        ("pirls-before-2015", 75, 1),
        ("recs-2020", 60, 59 / 60),
        ("sipp", 240, 4 / 240),
        ("talis", 100, 0.04),
        ("timss", 150, 0.5),
        ("timss-before-2015", 75, 1),
    ],
)
def test_each_survey_has_its_scale(preset, n_replicates, scale, rng):
    data = paired(rng, 3)
    signs = rng.choice([-1, 1], (24, n_replicates))
    weights = data["w"][:, None] * (1 + signs / np.sqrt(scale * n_replicates))
    result = fb.estimate(declared(data, replicates=weights, preset=preset), TOTAL)
    assert_exact(result.se**2, scale * np.sum((data["y"] @ weights - result.estimate) ** 2))


def test_the_manual_and_the_docstring_list_every_preset():
    for text in ((ROOT / "docs" / "weights.md").read_text(), fb.ReplicateWeights.__doc__):
        assert [name for name in presets.PRESETS if f'"{name}"' not in text] == []


def scf(rng):
    data = paired(rng, 5)
    counts = rng.poisson(1, (40, 999)).astype(float)
    weights = data["w"][:, None] * rng.uniform(0.95, 1.05, counts.shape)
    blank = np.where(counts == 0, np.nan, 1)
    columns = with_columns(with_columns({}, weights * blank, "WT1B"), counts * blank, "MM")
    names = rng.permutation(list(columns)).tolist()
    return data | {name: columns[name] for name in names}, weights * counts


def test_scf_multiplies_each_weight_by_its_multiplicity(rng):
    data, weights = scf(rng)
    design = declared(data, replicates=r"WT1B\d+", multiplicities=r"MM\d+", preset="scf")
    assert_exact(fb.estimate(design, TOTAL).se ** 2, np.var(data["y"] @ weights, ddof=1))
    assert "times the full" in faults_of(data, replicates=r"WT1B\d+", preset="scf")


def piaac(rng, method, used, fay):
    data = sample_of("fay 0.3", rng)
    ones = np.ones(len(data["w"]))
    return data | {"VEMETHODN": method * ones, "VENREPS": used * ones, "VEFAYFAC": fay * ones}


@pytest.mark.parametrize(
    ("method", "used", "fay", "scale"),
    [
        (1, 80, np.nan, 79 / 80),
        (1, 40, 0, 39 / 40),
        (2, 80, 0, 1),
        (3, 80, 0.3, 1 / 80),
        (4, 80, 0.3, 1 / 39.2),
    ],
)
def test_piaac_takes_its_scale_from_the_country(method, used, fay, scale, rng):
    data = piaac(rng, method, used, fay)
    found, wanted = (
        quietly(fb.estimate, declared(data, **options), TOTAL).se
        for options in ({"preset": "piaac"}, {"scale": scale, "trust": True})
    )
    assert_exact(found, wanted)


ZONES = {"replicates": None, "zones": "h", "halves": "psu"}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"replicates": None, "scale": 1}, "Give replicates, or the zones"),
        ({"preset": "mean-bootstrap"}, "as in draws=25"),
        ({"preset": "acs", "draws": 25}, "draws goes only with"),
        ({"draws": 25, "scale": 1}, "another scale"),
        ({"fay": 0.3, "factors": True}, "must be multipliers near 1"),
        ({"fay": 0.3, "multiplicities": ["d", "h"]}, "Each of the 80 replicates"),
        ({"fay": 0.3, "replicates": np.ones((80, 632))}, "Transpose it"),
        ({"fay": 0.3, "replicates": np.full((632, 3), "a")}, "numbers only"),
        ({"fay": 0.3, "replicates": np.ma.masked_all((632, 3))}, r"replicates\[:, 0\]' is missing"),
        (ZONES | {"halves": None}, "go together"),
        (ZONES | {"halves": "d"}, "must be 0 or 1"),
        (ZONES | {"preset": "pisa"}, "has no zones"),
        (ZONES | {"replicates": r"r\d+"}, "exclude replicates"),
        (ZONES | {"factors": True}, "exclude replicates"),
    ],
)
def test_declarations_that_cannot_be_meant(options, message, rng):
    data = piaac(rng, 4, 80, 0.3)
    data["VEMETHODN"][:100] = 2
    with pytest.raises(fb.InputError, match=message):
        declared(data, **options)


def test_two_replicates_a_zone_give_the_closed_form(rng):
    data = paired(rng)
    wanted = fb.estimate(survey(data), TOTAL)
    for preset, n_replicates in ((None, 158), ("timss", 158), ("timss-before-2015", 79)):
        found = fb.estimate(declared(data, **ZONES, preset=preset), TOTAL)
        assert_exact(found.se, wanted.se)
        assert (found.n_replicates, found.df) == (n_replicates, 79)
    assert "both halves" in faults_of(data | {"psu": 0 * data["psu"]}, **ZONES)


ADJUSTMENTS = {
    "none": lambda design: design,
    "rake": lambda design: design.rake({"d": {0: 9e3, 1: 9e3, 2: 8e3}, "psu": {0: 13e3, 1: 13e3}}),
    "logit": lambda design: design.calibrate(
        {"x": 4e4}, count=26e3, distance="logit", bounds=(0.3, 3)
    ),
    "impute": lambda design: design.impute("gaps", classes="d"),
}


@pytest.mark.parametrize("adjustment", ADJUSTMENTS)
def test_every_form_of_the_same_weights_gives_the_same_results(adjustment, rng):
    data, adjust = paired(rng, 10, 12), ADJUSTMENTS[adjustment]
    data["x"] = rng.uniform(1, 2, 240)
    data["gaps"] = np.where(rng.random(240) < 0.2, np.nan, data["y"])
    factors = zone_factors(data, True)
    weights = data["w"][:, None] * factors
    asked = [
        fb.Mean("gaps", by="d", dropna=adjustment != "impute"),
        fb.Total("y", by="h"),
        fb.Quantile("y", 0.4, by="d"),
        fb.Regression("y", "x"),
    ]
    named = adjust(declared(with_columns(data, weights), scale=0.5))
    wanted = quietly(fb.estimate, named, asked)
    for table, options in (
        (data, {"replicates": np.ascontiguousarray(weights)}),
        (data, {"replicates": np.asfortranarray(weights)}),
        (data, {"replicates": weights[::-1].copy()[::-1]}),
        (data, {"replicates": pl.DataFrame(weights, orient="row")}),
        (data, {"replicates": factors.astype(np.int8), "factors": True}),
        (with_columns(data, factors), {"factors": True}),
        (data, ZONES),
    ):
        design = adjust(declared(table, **options, scale=0.5))
        found = quietly(fb.estimate, design, asked)
        assert_exact([found.estimate, found.se], [wanted.estimate, wanted.se], 1e-8)
        assert found.df == wanted.df
        if adjustment != "impute":
            assert_exact(*(fb.replicate_weights(each).weights for each in (design, named)), 1e-8)


@pytest.mark.parametrize("order", "CF")
def test_a_matrix_is_not_copied_and_its_bits_do_not_depend_on_place(order, rng):
    data = paired(rng, 1100)
    weights = np.array(data["w"][:, None] * rng.poisson(1, (8800, 10)), order=order)
    asked = [fb.Mean("y"), fb.Total("y", by="d"), fb.Variance("y")]
    design = declared(data, replicates=weights, preset="bootstrap")
    assert batch_of(design).layout.supplied.source.matrix is weights
    found = fb.estimate(design, asked, threads=1).replicates
    for first in (1, 2):
        later = declared(data, replicates=weights[:, first:], preset="bootstrap")
        assert (fb.estimate(later, asked, threads=1).replicates == found[first:]).all()
    assert_exact(found[:, 0], data["y"] @ weights / weights.sum(axis=0))


@pytest.mark.parametrize("name", ["zones", "scf", "piaac", "factors"])
def test_the_command_line_reaches_each_form(name, command, rng, tmp_path):
    data = paired(rng, 9)
    if name == "zones":
        flags, options = "--zones h --halves psu --preset timss", ZONES
    elif name == "scf":
        data = scf(rng)[0]
        flags = "--replicates wt1b[0-9]+ --multiplicities mm[0-9]+ --preset scf"
        options = {"replicates": r"WT1B\d+", "multiplicities": r"MM\d+", "preset": "scf"}
    elif name == "piaac":
        data = {name.lower(): values for name, values in piaac(rng, 4, 80, 0.3).items()}
        flags, options = "--replicates r[0-9]+ --preset piaac", {"fay": 0.3}
    else:
        factors = rng.poisson(2, (72, 50)) / 2
        data = with_columns(data, np.where(factors, factors, np.nan))
        flags = "--replicates r[0-9]+ --factors --blank-as-zero --preset mean-bootstrap --draws 2"
        options = {"replicates": factors, "factors": True, "scale": 2 / 50}
    pl.DataFrame(data, nan_to_null=True).write_csv(path := tmp_path / "data.csv")
    flags += " --weights w --total y --format csv"
    status, output, errors = command("estimate", path, *flags.split())
    assert (status, errors) == (0, "")
    wanted = fb.estimate(declared(data, **options), TOTAL).se
    assert_exact(pl.read_csv(output.encode())["se"].to_numpy(), wanted)


@pytest.mark.parametrize(
    ("name", "weights", "replicates", "right"),
    [
        ("nhanes2brr_subset", "finalwgt", r"brr_\d+", {"preset": "brr"}),
        ("nhanes2jk_subset", "finalwgt", r"jkw_\d+", {"scale": 0.5}),
        ("nmihs_subset", "finalwgt", r"bsrw\d+", {"preset": "bootstrap"}),
        ("recs2015_midwest", "NWEIGHT", r"BRRWT\d+", {"fay": 0.5}),
    ],
)
def test_nor_do_subsets_of_real_files(name, weights, replicates, right, reference_data, rng):
    data = reference_data(f"{name}.csv").with_row_index("y")
    subsets = [data[rng.permutation(len(data))[:size]] for size in (200, 300) for _ in range(15)]
    subsets += [data[start : start + 200] for start in range(0, len(data) - 200, 50)]
    subsets += [data.sort(weights)[:200], data.sort(weights)[-200:]]
    for rows in subsets:
        assert not faults_of(rows, weights=weights, replicates=replicates, **right)


@pytest.mark.parametrize("code", [-9999, -1])
@pytest.mark.parametrize("fills_the_row", [False, True])
def test_a_missing_code_is_no_weight(code, fills_the_row, rng):
    data = sample_of("successive differences", rng)
    for name in (name for name in data if name == "w" or (fills_the_row and name[0] == "r")):
        data[name][:2] = code
    assert "like a code for a missing value" in faults_of(data, preset="acs")


@pytest.mark.parametrize("options", [{}, {"blank_as_zero": True}])
def test_rows_with_no_replicates_spoil_only_their_own_outputs(options):
    data = {"year": [2004, 2004, 2006, 2006], "y": [5, 7, 4, 8], "w": [1.0] * 4}
    data |= {"r1": [None, None, 2, 0], "r2": [None, None, 0, 2]}
    design = declared(data, preset="brr", **options)
    with pytest.warns(fb.ResamplingWarning, match="no replicates"):
        result = fb.estimate(design, [fb.Mean("y", by="year"), TOTAL])
    np.testing.assert_allclose(result.se, [np.nan, 2, np.nan])
    assert_exact(quietly(fb.estimate, design.where({"year": 2006}), TOTAL).se, 4)
    with pytest.raises(fb.InputError, match="no replicates"):
        fb.replicate_weights(design)


@pytest.mark.parametrize("methods", [(1, 2), ("JK1 - Jackknife 1", "JK2 - Jackknife 2")])
def test_piaac_countries_keep_their_own_scales(methods):
    data = {"c": list("AAAABBBB"), "y": [1, 3, 10, 16, 2, 4, 9, 5], "w": np.ones(8)}
    data |= {"VEMETHODN": np.repeat(methods, 4), "VENREPS": np.repeat([4, 2], 4)}
    pairs = [[2, 1, 1, 1], [0, 1, 1, 1], [1, 2, 1, 1], [1, 0, 1, 1]]
    design = declared(data, replicates=np.vstack([(1 - np.eye(4)) * 4 / 3, pairs]), preset="piaac")
    result = quietly(fb.estimate, design, fb.Mean("y", by="c"))
    assert result.se.round(3).tolist() == [3.428, 1.118]
    assert_exact(result.contrast([1, -1]).se ** 2, [1, -1] @ result.cov @ [1, -1])
    assert quietly(fb.estimate, design.where({"c": "A"}), fb.Mean("y")).se.round(3) == 3.428
    with pytest.warns(fb.ResamplingWarning, match="one country at a time"):
        assert np.isnan(fb.estimate(design, fb.Mean("y")).se)


def test_the_scf_keeps_its_convention(rng):
    data = {"y": rng.normal(size=300), "w": rng.uniform(50, 90, 300)}
    factors = rng.poisson(2, (300, 999)) / 2
    assert not faults_of(data, replicates=factors, factors=True, preset="scf")
