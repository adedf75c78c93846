import io

import polars as pl
import pytest

import fastboot as fb
from fastboot.cli.study_file import StudyFile
from tests.helpers import assert_exact, survey, survey_data

DESIGN = ["--weights", "w", "--strata", "h", "--psu", "psu"]


@pytest.fixture
def data(rng):
    data = survey_data(rng, n_strata=8)
    return data | {"size": [("low", "mid", "high")[b] for b in data["b"]]}


@pytest.fixture
def path(data, tmp_path):
    pl.DataFrame(data).write_csv(tmp_path / "survey.csv")
    return tmp_path / "survey.csv"


@pytest.mark.parametrize(
    ("flags", "same"),
    [
        ("--shares size", lambda d: fb.estimate(d, fb.Share("size")).to_frame()),
        (
            "--shares a --levels 1 --by d --interval logit --domain-df --extra n --extra deff",
            lambda d: fb.estimate(d, fb.Share("a", levels=1, by="d"), df="domain").to_frame(
                method="logit", extra=["n", "deff"]
            ),
        ),
        (
            "--counts --counts size --where d",
            lambda d: fb.estimate(d.where("d"), [fb.Count(), fb.Count("size")]).to_frame(),
        ),
        (
            "--table a d --values row --where size=low --where size=mid --extra n_level",
            lambda d: fb.estimate(
                d.where({"b": [0, 1]}), fb.Table("a", "d", values="row")
            ).to_frame(extra="n_level"),
        ),
        (
            "--regression binary x --family logistic --exp --extra p",
            lambda d: (
                fb.estimate(d, fb.Regression("binary", "x", family="logistic"))
                .exp()
                .to_frame(extra="p")
            ),
        ),
    ],
)
def test_flags_give_what_python_gives(flags, same, command, data, path):
    status, out, _ = command("estimate", path, *DESIGN, *flags.split(), "--format", "csv")
    found, wanted = pl.read_csv(io.StringIO(out)), same(survey(data))
    assert (status, found.columns) == (0, wanted.columns)
    assert found["label"].to_list() == wanted["label"].to_list()
    numbers = wanted.columns[1 : wanted.columns.index("df") + 1]
    assert_exact(found.select(numbers).to_numpy(), wanted.select(numbers).to_numpy())


def test_a_test_of_independence_stays_out_of_the_csv(command, data, path):
    wanted = repr(fb.estimate(survey(data), fb.Table("a", "size")).independence())
    asked = "estimate", path, *DESIGN, "--table", "a", "size", "--independence"
    out = command(*asked, "--extra", "moe")[1]
    assert wanted in out and "Korn-Graubard" in out and "moe" in out
    _, out, err = command(*asked, "--format", "csv")
    assert wanted in err and len(pl.read_csv(io.StringIO(out))) == 6


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--mean y --levels 1", "--levels would have no effect"),
        ("--shares a --share 0.5", "--share would have no effect"),
        ("--shares a --independence", "needs one --table"),
        ("--mean y --interval beta", "for proportions"),
        ("--mean y --where size=huge", "no level 'huge'"),
    ],
)
def test_refusals(flags, message, command, path):
    status, out, err = command("estimate", path, *DESIGN, *flags.split())
    assert (status, out) == (2, "") and message in err


def test_a_study_file_takes_intervals_and_derived_statistics(path):
    (path.parent / "study.toml").write_text(
        """
        runs = 5
        df = "domain"
        population = {file = "survey.csv"}
        plan = {type = "SurveyPlan", n = 100}
        methods = [{type = "RaoWuBootstrap", n_replicates = 20, interval = "percentile"}]

        [[statistics]]
        type = "Mean"
        y = "y"
        by = ["a", "d"]
        standardize = {over = "d", shares = {0 = 1, 1 = 3}}
        contrast = [-1, 1]
        exp = true

        [[statistics]]
        type = "Plausible"
        statistic = {type = "Share", y = "s", levels = 1}
        columns = {s = ["a", "binary"]}
        """
    )
    arguments = StudyFile(path.parent / "study.toml").conditions[None]
    standard = fb.Mean("y", by=["a", "d"]).standardize("d", {"0": 1, "1": 3})
    assert arguments["statistics"][0] == standard.contrast([-1, 1]).exp()
    with pytest.warns(fb.ResamplingWarning, match="lack"):  # pooled values have no percentiles
        study = fb.simulate(**arguments, rng=1)
    assert study.method_names == ["RaoWuBootstrap(20, interval='percentile')"]
    assert study.labels == ["exp(contrast)", "share(s=1)"]
    assert (study.lower[0, :, 0] < study.upper[0, :, 0]).all()
