import json
import shlex

import numpy as np
import polars as pl
import pytest

import fastboot as fb
from fastboot.cli.main import COMMANDS
from tests.helpers import assert_exact, margins, quietly, survey, survey_data

DATA = survey_data(np.random.default_rng(1))
DATA |= {
    "in2": np.arange(len(DATA["y"])) % 2,
    "gaps": np.where(np.arange(len(DATA["y"])) % 5, DATA["y"], np.nan),
}
DATA |= {f"r{k}": DATA["w"] * (1 + 0.3 * np.cos(k * DATA["x"])) for k in (1, 2, 3)}
TOTALS, SURVEY = margins(DATA, "a", "b"), "--weights w --strata h --psu psu "
PHASED = fb.TwoPhase(DATA, phase2="in2", population_size=900)


@pytest.fixture
def file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pl.DataFrame(DATA).write_csv("data.csv")
    (tmp_path / "totals.json").write_text(json.dumps(TOTALS))
    (tmp_path / "totals.toml").write_text("x = 500\n")
    return "data.csv"


REQUESTS = {
    SURVEY + "--mean y --total x --by a --by d": (
        survey(DATA),
        [fb.Mean("y", by=["a", "d"]), fb.Total("x", by=["a", "d"])],
        None,
    ),
    SURVEY + "--population-size N --ratio y x --variance y --method linearization": (
        survey(DATA, population_size="N"),
        [fb.Ratio("y", "x"), fb.Variance("y")],
        fb.Linearization(),
    ),
    SURVEY + "--median y --low-income-proportion y --share 0.6 --n-replicates 50": (
        survey(DATA),
        [fb.Quantile("y", 0.5), fb.LowIncomeProportion("y", share=0.6)],
        fb.Woodruff(fb.RaoWuBootstrap(50), form="bounded", replicates=fb.RaoWuBootstrap(50)),
    ),
    SURVEY + "--quantile y --p 0.3 --p 0.6 --woodruff --method brr --fay 0.5": (
        survey(DATA),
        fb.Quantile("y", [0.3, 0.6]),
        fb.Woodruff(fb.BRR(fay=0.5)),
    ),
    SURVEY
    + "--regression y x b a --categorical b=1 --categorical a --interaction b x "
    + "--family poisson --exposure w --offset d": (
        survey(DATA),
        fb.Regression(
            "y",
            ["x", "b", "a", ("b", "x")],
            family="poisson",
            categorical={"b": 1, "a": None},
            exposure="w",
            offset="d",
        ),
        None,
    ),
    SURVEY
    + "--gini y --quintile-share-ratio y --poverty-gap y --low-income-proportion y --strict "
    + "--median y --rule hf7 --method rao-wu-bootstrap --n-replicates 50": (
        survey(DATA),
        [
            fb.Gini("y"),
            fb.QuintileShareRatio("y", rule="hf7"),
            fb.PovertyGap("y", rule="hf7"),
            fb.LowIncomeProportion("y", strict=True, rule="hf7"),
            fb.Quantile("y", 0.5, rule="hf7"),
        ],
        fb.RaoWuBootstrap(50),
    ),
    SURVEY + "--regression binary --x x --family logistic --correlation y x --rake totals.json": (
        survey(DATA).rake(TOTALS),
        [fb.Regression("binary", "x", family="logistic"), fb.Correlation("y", "x")],
        None,
    ),
    SURVEY
    + "--calibrate totals.toml --count 450 --distance logit --bounds 0.1 5 "
    + "--cdf gaps --at 1 --dropna": (
        survey(DATA).calibrate({"x": 500}, count=450, distance="logit", bounds=(0.1, 5)),
        fb.CDF("gaps", 1, dropna=True),
        None,
    ),
    SURVEY
    + "--impute gaps --how ratio --aux x --classes a "
    + """--poststratify '{"a": {"0": 9, "1": 9}}' --mean gaps""": (
        survey(DATA)
        .impute("gaps", how="ratio", aux="x", classes="a")
        .poststratify({"a": {0: 9, 1: 9}}),
        fb.Mean("gaps"),
        None,
    ),
    "--weights w --replicates 'R[0-9]' --preset fay --fay 0.3 --df 7 --mean y": (
        fb.ReplicateWeights(DATA, weights="w", replicates=r"r\d", fay=0.3, df=7),
        fb.Mean("y"),
        None,
    ),
    "--phase2 in2 --population-size 900 --median y --model logistic --aux x --shift-x": (
        PHASED,
        fb.Quantile("y", 0.5, model=fb.LogisticModel("x")),
        fb.MeanAdjustedBootstrap(2000, shift_x=True),
    ),
    "--phase2 in2 --population-size 900 --calibrate-to-phase1 x --calibrate-to-phase1 a "
    + "--mean y --method LeeKim": (
        PHASED.calibrate_to_phase1(["x", "a"]),
        fb.Mean("y"),
        fb.LeeKimJackknife(),
    ),
}


@pytest.mark.parametrize("flags", REQUESTS)
def test_flags_mirror_python(command, file, flags):
    status, output, errors = command(
        "estimate", file, *shlex.split(flags), "--seed", 1, "--format", "json"
    )
    assert status == 0, errors
    assert json.loads(output) == quietly(fb.estimate, *REQUESTS[flags], rng=1).to_frame().to_dicts()


def test_a_real_two_phase_file(command, reference_file):
    shared = [
        "estimate",
        reference_file("api_2ph_srs.csv"),
        "--phase2",
        "phase2",
        "--population-size",
        6194,
        "--aux",
        "api99",
        "--seed",
        1,
        "--format",
        "json",
    ]
    (mean,), (median,) = (
        json.loads(command(*shared, *flags.split())[1])
        for flags in ("--mean api00 --model linear", "--median api00 --model logistic")
    )
    assert round(mean["estimate"], 5) == 665.29089
    assert mean["se"] == pytest.approx(2.306, rel=0.05)
    assert median["ci_lower"] < 667 < median["ci_upper"]  # the population's median


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("estimate absent.csv --mean y", "Cannot read absent.csv"),
        ("estimate . --mean y", "Cannot read"),
        ("estimate data.csv", "Name a statistic"),
        ("estimate data.csv --mean gap", "Did you mean 'gaps'"),
        ("estimate data.csv --mean gaps", "missing or infinite in line 2 "),
        ("estimate data.csv --mean y --fay 0.5 --aux x", "--aux, --fay would have no effect"),
        ("estimate data.csv --mean y --model linear", "needs --aux"),
        ("estimate data.csv --mean y --method magic", "no method 'magic'"),
        ("estimate data.csv --mean y --rake '{'", "takes JSON"),
        ("estimate data.csv --mean y --rake totls.json", "totls.json"),
        ("estimate data.csv --mean y --seed x", "invalid int"),
        ("estimate data.csv --mean y --out ./data.csv", "is an input"),
        ("estimate data.csv --mean y --out nowhere/out.csv", "Cannot write"),
        (
            "estimate data.csv --mean y --method rao-wu --n-replicates 1000000000000",
            "limit of 10,000,000",
        ),
        ("weights data.csv --out data.csv", "is an input"),
        ("weights data.csv --out w.txt", ".csv or .parquet"),
        ("reproduce rao --y income", "--y would have no effect"),
    ],
)
def test_bad_input_exits_2_with_one_message(command, file, flags, message, tmp_path):
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    status, output, errors = command(*shlex.split(flags))
    assert (status, output) == (2, "")
    assert message in errors.splitlines()[-1]
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_text_stays_text(command, tmp_path):
    labels = ["[bold]a[/x]", "=1+1", ":smile:", "\x1b[2J"]
    pl.DataFrame({"g": labels * 2, "y": range(8)}).write_csv(tmp_path / "data.csv")
    table, csv, as_json = (
        command("estimate", tmp_path / "data.csv", "--total", "y", "--by", "g", "--format", form)[1]
        for form in ("table", "csv", "json")
    )
    assert all(label in table for label in [*labels[:3], r"\x1b[2J"])
    assert "'=1+1" in pl.read_csv(csv.encode())["g"]
    assert [record["g"] for record in json.loads(as_json)] == sorted(labels)


def test_warnings_go_to_standard_error_and_nan_is_null(command, file):
    status, output, errors = command(
        "estimate", file, "--psu", "h", "--mean", "y", "--by", "h", "--format", "json"
    )
    assert (status, {record["se"] for record in json.loads(output)}) == (0, {None})
    assert "warning: The SE of" in errors


def test_output_repeats_with_no_seed_unless_it_is_random(command, tmp_path):
    (tmp_path / "data.csv").write_text("y,x\n1,1\n4,2\n,3\n9,4\n2,5\n,6\n")
    request = "estimate", tmp_path / "data.csv", "--format", "json", "--mean"
    assert command(*request, "x")[1] == command(*request, "x")[1]
    hotdeck = *request, "y", "--impute", "y", "--how", "hotdeck"
    output = command(*hotdeck)[1]
    assert command(*hotdeck, "--seed", json.loads(output)[0]["seed"])[1] == output


def test_exported_weights_are_recognised(command, file):
    design = [
        *SURVEY.split(),
        "--rake",
        "totals.json",
        "--method",
        "rao-wu",
        "--n-replicates",
        30,
        "--seed",
        1,
    ]
    assert command("weights", file, *design, "--out", "w.parquet")[0] == 0
    direct, back = (
        json.loads(command("estimate", *flags, "--mean", "y", "--format", "json")[1])[0]
        for flags in ([file, *design], ["w.parquet"])
    )
    assert_exact(back["se"], direct["se"])


@pytest.mark.parametrize("name", COMMANDS)
def test_help_has_an_example(command, name, capsys):
    with pytest.raises(SystemExit):
        command(name, "--help")
    assert f"fastboot {name}" in capsys.readouterr().out.split("\nexample")[-1]


def test_info(command):
    facts = {line[:16].strip(): line[16:] for line in command("info")[1].splitlines()}
    assert facts["fastboot"] == fb.__version__
    assert all(facts[name] for name in ("numba", "cpu", "threading layer", "cache"))
