"""Tables of every kind, and errors that name their cause."""

import copy
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import fastboot as fb
from tests.helpers import assert_exact, quietly, survey_data

DATA = {
    "y": [1, 3, 10, 16, 4, 8],
    "w": [2, 2, 3, 3, 1, 1],
    "h": list("bbaacc"),
    "flag": [True, False] * 3,
}


def strided(values):
    array = np.repeat(values, 2)[::2]
    array.setflags(write=False)
    return array


TABLES = {
    "pandas": lambda: pd.DataFrame(DATA, index=list("uvwxyz")),
    "pandas nullable": lambda: pd.DataFrame(DATA).convert_dtypes(),
    "pandas categorical": lambda: pd.DataFrame(DATA).astype(
        {"h": pd.CategoricalDtype(list("zabc")), "y": "category"}
    ),
    "pandas on arrow": lambda: pd.DataFrame(DATA).convert_dtypes(dtype_backend="pyarrow"),
    "polars": lambda: pl.DataFrame(DATA),
    "polars lazy, narrow types": lambda: pl.LazyFrame(DATA).cast(
        {"h": pl.Categorical, "y": pl.Int8, "w": pl.Float32}
    ),
    "polars decimal": lambda: pl.DataFrame(DATA).cast({"y": pl.Decimal(9, 2)}),
    "arrow": lambda: pa.concat_tables([pa.table(DATA)[:2], pa.table(DATA)[2:]]),
    "arrow dictionary": lambda: pa.table(
        DATA | {"h": pa.DictionaryArray.from_arrays([1, 1, 0, 0, 2, 2], list("abc"))}
    ),
    "read-only and strided": lambda: {name: strided(values) for name, values in DATA.items()},
    "big-endian": lambda: DATA | {"y": np.array(DATA["y"], ">f8")},
    "records": lambda: pd.DataFrame(DATA).to_records(),
}


def result_of(data):
    return fb.estimate(
        fb.Survey(data, weights="w", strata="h"),
        [fb.Mean(["y", "flag"]), fb.Total("y", by=["h", "flag"])],
        df="design",
    )


@pytest.mark.parametrize("kind", TABLES)
def test_every_kind_of_table(kind):
    assert result_of(TABLES[kind]()).to_dict() | {"seed": 0} == result_of(DATA).to_dict() | {
        "seed": 0
    }


@pytest.mark.parametrize(
    "make", [pd.DataFrame, lambda d: pd.DataFrame(d).convert_dtypes(), pl.DataFrame, pa.table, dict]
)
@pytest.mark.parametrize("column", DATA)
def test_nulls_are_found_in_every_kind(make, column):
    with pytest.raises(fb.InputError, match=f"'{column}' is missing.* in row 2 "):
        result_of(make(DATA | {column: [*DATA[column][:2], None, *DATA[column][3:]]}))


def test_masked_values_are_missing():
    with pytest.raises(fb.InputError, match="row 1"):
        result_of(DATA | {"y": np.ma.masked_equal(DATA["y"], 3)})


def test_domains_come_sorted_and_text_stays_text():
    result = fb.estimate(
        fb.Survey(DATA | {"g": ["1", "01", "1", "01", "=x", "=x"], "n": [10, 2] * 3}),
        [fb.Total("y", by="g"), fb.Total("y", by="n")],
    )
    assert [domain.get("g", domain.get("n")) for domain in result.domains] == [
        "01",
        "1",
        "=x",
        2,
        10,
    ]


def survey(**options):
    return fb.Survey(DATA, **options)


COUNTS = {"a": 5, "b": 5, "c": 5}
MISTAKES = [
    (lambda: fb.Survey([1, 2]), "must be a pandas"),
    (lambda: fb.Survey({"y": []}), "no rows"),
    (lambda: fb.Survey({"y": [1], "x": [1, 2]}), "differ in length"),
    (lambda: survey(weights="W"), "Did you mean 'w'"),
    (lambda: survey(weights="h"), "must be numeric, but row 0"),
    (lambda: survey(weights=np.ones(6)), "one column name"),
    (lambda: fb.Survey({"w": [1, -1]}, weights="w"), "is negative in row 1"),
    (lambda: fb.Survey({"w": [0, 0]}, weights="w"), "is zero"),
    (lambda: survey(strata="h", population_size=100), "must be a column"),
    (lambda: survey(strata="h", population_size="y"), "changes within its stratum"),
    (lambda: survey(strata="h", population_size="w"), "below the number of units"),
    (lambda: survey(lonely_psu="drop"), "must be one of"),
    (lambda: fb.TwoPhase(DATA, phase2="w"), "must be 0 or 1"),
    (lambda: fb.TwoPhase(DATA, phase2="flag", phase2_strata="y"), "No row of cells 3, 8, 16"),
    (lambda: survey().poststratify({"h": {"a": 5, "b": 5}}), "no positive count for 'c'"),
    (
        lambda: survey().poststratify({"h": COUNTS | {"z": 1}}),
        "'z' of 'h' has a total but no sampled row",
    ),
    (lambda: survey().poststratify({"y": 4}), "use calibrate"),
    (
        lambda: survey().rake({"h": COUNTS, "flag": {True: 1, False: 1}}),
        "different population sizes",
    ),
    (lambda: survey().calibrate({"y": 4}, distance="logit"), "needs bounds"),
    (lambda: survey().calibrate({"y": 4}, bounds=(1.5, 2)), "either side of 1"),
    (
        lambda: fb.estimate(
            survey().calibrate({"h": COUNTS}, distance="logit", bounds=(0.9, 1.1)), fb.Mean("y")
        ),
        "infeasible",
    ),
    (lambda: survey().impute("y", how="ratio"), "needs aux"),
    (lambda: fb.ReplicateWeights(DATA, weights="w", replicates=["y", "flag"]), "scale is unknown"),
    (lambda: fb.ReplicateWeights(DATA, weights="w", replicates="(", scale=1), "regular expression"),
    (
        lambda: fb.ReplicateWeights(DATA, weights="w", replicates=["y", "flag"], rscales=[1, 1, 1]),
        "rscales",
    ),
    (lambda: fb.estimate(survey(), fb.Mean("y", model=fb.RatioModel("w"))), "needs a TwoPhase"),
    (lambda: fb.estimate(survey(), fb.Mean("y"), fb.MeanAdjustedBootstrap(9)), "Use Jackknife"),
    (lambda: fb.estimate(survey(), "y"), "statistics must be like"),
    (lambda: fb.estimate(survey(), fb.Mean("y"), fb.Jackknife), "method must be like"),
    (lambda: fb.estimate(survey(), fb.Mean("y"), rng=-1), "seed"),
    (lambda: fb.estimate(survey(), fb.Mean("y"), threads=0), "threads"),
    (lambda: fb.Quantile("y", 50), "between 0 and 1"),
    (lambda: fb.RaoWuBootstrap(1), "2 or more"),
    (lambda: fb.BRR(fay=1), "below 1"),
]


@pytest.mark.parametrize(("mistake", "message"), MISTAKES, ids=[message for _, message in MISTAKES])
def test_mistakes_are_named(mistake, message):
    with pytest.raises(fb.InputError, match=message):
        mistake()


@pytest.mark.parametrize(
    ("options", "scale"),
    [
        *(({"preset": name}, 1) for name in ("acs", "cps", "pisa")),
        ({"preset": "brr"}, 1 / 4),
        ({"preset": "fay", "fay": 0.3}, 1 / (4 * 0.49)),
        ({"preset": "jackknife"}, 3 / 4),
        ({"preset": "jackknife", "rscales": 0.5}, 1 / 2),
        ({"preset": "bootstrap", "center": "estimate"}, 1 / 3),
    ],
)
def test_presets(options, scale, rng):
    columns = rng.uniform(1, 3, (6, 4))  # its columns are strided
    data = DATA | {f"r{k}": columns[:, k] for k in range(4)}
    design = fb.ReplicateWeights(data, weights="w", replicates="r.", trust=True, **options)
    result = quietly(fb.estimate, design, fb.Total("y"))
    assert_exact(result.se**2, scale * np.sum((DATA["y"] @ columns - result.estimate) ** 2))


@pytest.mark.parametrize(
    "request_",
    [
        fb.Quantile("y", [0.1, 0.5], model=fb.LinearModel(["a", "b"], variance="v"), by="d"),
        fb.Woodruff(fb.BRR(fay=0.3)),
        fb.TwoPhasePlan(0.5, {"a": 3}, adjust=fb.Rake("a")),
    ],
    ids=repr,
)
def test_requests_are_immutable_picklable_and_print_as_built(request_):
    assert eval(repr(request_), vars(fb)) == request_ == pickle.loads(pickle.dumps(request_))
    with pytest.raises(AttributeError, match="cannot assign"):
        request_.anything = 1


def test_designs_pickle_and_leave_the_data_alone(rng):
    data = survey_data(rng)
    before, plain = copy.deepcopy(data), fb.Survey(data, weights="w", strata="h")
    design = plain.calibrate({"x": 400}, count=380).impute("y")
    assert repr(plain) == f"Survey(<{len(data['y'])} rows>, weights='w', strata='h')"
    assert (
        fb.estimate(pickle.loads(pickle.dumps(design)), fb.Mean("y")).se
        == fb.estimate(design, fb.Mean("y")).se
    )
    assert all((data[name] == before[name]).all() and data[name].flags.writeable for name in data)


@pytest.mark.parametrize("convert", [lambda frame: frame, pl.DataFrame.to_arrow])
def test_large_integer_labels_with_gaps_stay_distinct(convert):
    data = pl.DataFrame({"y": range(5), "id": [2**60, 2**60, 2**60 + 1, 2**60 + 1, None]})
    result = fb.estimate(fb.Survey(convert(data)), fb.Total("y", by="id", dropna=True))
    assert result.estimate.tolist() == [1, 5]
