"""The R package, installed by the line that `fastboot info` prints, and the manual's R code."""

import json
import shutil
import subprocess
import sys
import sysconfig

import numpy as np
import polars as pl
import pytest

import fastboot as fb
from tests.helpers import ROOT, assert_exact, code_blocks, environment

EXAMPLES = [code for kind, code in code_blocks(ROOT / "docs" / "r.md") if kind == "r"]
DATA = {
    "h": ["z", "z", "z", "a", "a", "a", "é", "é"],
    "g": ["u", None, "NA", "u", "NA", "u", "NA", "u"],
    "k": [1, None, 3, 4, 9, 6, 2, 8],
    "y": [0.1, 2.5, 3.0, None, 1 / 3, 7.0, 2.0, 4.0],
    "b": [True, False, None, True, False, True, True, False],
}


def run_r(code, folder, *packages):
    """The last line that the code prints, as JSON."""
    loads = "".join(f"library({name});" for name in ("survey", "jsonlite", *packages))
    if (
        not shutil.which("Rscript")
        or subprocess.run(["Rscript", "-e", loads], capture_output=True).returncode
    ):
        pytest.skip(f"R cannot run {loads}")
    (folder / "script.R").write_text(code)
    variables = environment(FASTBOOT_PYTHON=sys.executable)
    done = subprocess.run(
        ["Rscript", "script.R"], cwd=folder, capture_output=True, text=True, env=variables
    )
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout.splitlines()[-1])


@pytest.fixture(scope="module")
def in_r(tmp_path_factory):
    if not sysconfig.get_config_var("Py_ENABLE_SHARED"):
        pytest.skip("reticulate needs a shared libpython")
    folder, info = tmp_path_factory.mktemp("r"), [sys.executable, "-m", "fastboot", "info"]
    line = subprocess.check_output(info, text=True).partition("R package")[2].strip()
    run_r(f'.libPaths("."); {line}; cat("\\n0")', folder, "reticulate", "MASS")
    start = 'Sys.unsetenv("FASTBOOT_PYTHON"); .libPaths("."); library(fastboot); found <- NULL\n'
    end = '\ncat("\\n", jsonlite::toJSON(found, digits = I(17), auto_unbox = TRUE), "\\n")'
    return lambda code: run_r(start + code + end, folder)


def test_the_manual_and_the_survey_packages_own_figures(in_r):
    found = in_r("".join(EXAMPLES) + (ROOT / "tests" / "from_survey.R").read_text())
    assert len(found["pairs"]) >= 20
    for name, (ours, theirs) in found["pairs"].items():
        np.testing.assert_allclose(ours, theirs, rtol=1e-8, err_msg=name)
    for wanted, message in found["messages"].items():
        assert wanted in message
    assert set(found["sent"]) == {"pw", "stype", "api00"}


def test_values_cross_whole(in_r):
    found = in_r("""
    data <- data.frame(
      h = factor(rep(c("z", "a", "\\u00e9"), c(3, 3, 2)), c("z", "\\u00e9", "unused", "a")),
      g = c("u", NA, "NA", "u", "NA", "u", "NA", "u"),
      k = c(1L, NA, 3L, 4L, 9L, 6L, 2L, 8L),
      y = c(0.1, 2.5, 3, NA, 1 / 3, 7, 2, 4),
      b = c(TRUE, FALSE, NA, TRUE, FALSE, TRUE, TRUE, FALSE),
      unusable = I(as.list(1:8))
    )
    bits <- writeBin(as.vector(rbind(c(1:7, 0L), c(rep(1L, 7), NA))), raw()) # 2^32 + 1:7, then NA
    data$long <- structure(readBin(bits, "double", 8), class = "integer64")
    design <- fb$Survey(data, strata = "h")
    asked <- list(fb$Total("k", by = "g", dropna = TRUE), fb$Mean("y", dropna = TRUE),
                  fb$Mean("b", dropna = TRUE))
    own <- fb_estimate(design, asked, fb$RaoWuBootstrap(20), rng = 1)
    unseeded <- fb_estimate(design, asked, fb$RaoWuBootstrap(20))
    again <- fb_estimate(design, asked, fb$RaoWuBootstrap(20), rng = unseeded$seed)
    found <- list(
      estimate = coef(own), se = SE(own), cov = vcov(own), replicates = own$replicates,
      limits = confint(own, level = 0.9), is_repeated = identical(SE(again), SE(unseeded)),
      long = coef(fb_estimate(design, fb$Mean("long", dropna = TRUE))),
      frame = as.data.frame(fb_estimate(design, fb$Count(by = "h"))),
      plans = sapply(list(fb$SurveyPlan(1), fb$SurveyPlan(0.5)), function(x) capture.output(x))
    )""")
    asked = [fb.Total("k", by="g", dropna=True), *(fb.Mean(y, dropna=True) for y in "yb")]
    data = DATA | {"h": pl.Series(DATA["h"], dtype=pl.Enum(["z", "é", "unused", "a"]))}
    wanted = fb.estimate(fb.Survey(data, strata="h"), asked, fb.RaoWuBootstrap(20), rng=1)
    for name in ("estimate", "se", "cov", "replicates"):
        assert_exact(found[name], getattr(wanted, name))
    assert_exact(np.transpose(found["limits"]), wanted.confidence_interval(0.9))
    assert found["is_repeated"] and found["long"] == pytest.approx(2**32 + 4, abs=1e-4)
    assert [row["h"] for row in found["frame"] if row["estimate"]] == ["z", "é", "a"]
    assert found["plans"] == ["SurveyPlan(1)", "SurveyPlan(0.5)"]


def test_its_version_is_the_librarys():
    assert f"Version: {fb.__version__}\n" in (ROOT / "fastboot" / "r" / "DESCRIPTION").read_text()


def test_through_the_command_line(tmp_path):
    code = """
    data(api, package = "survey")
    write.csv(apistrat, "schools.csv", row.names = FALSE)
    flags <- "-m fastboot estimate - --format csv --strata stype --weights pw --mean api00"
    lines <- system2(Sys.getenv("FASTBOOT_PYTHON"), flags, stdin = "schools.csv", stdout = TRUE)
    result <- read.csv(text = lines)
    theirs <- survey::svymean(~api00, survey::as.svrepdesign(
      survey::svydesign(~1, strata = ~stype, weights = ~pw, data = apistrat), mse = TRUE))
    cat(jsonlite::toJSON(c(result$se[1], survey::SE(theirs)), digits = NA))
    """
    ours, theirs = run_r(code, tmp_path)
    assert ours == pytest.approx(theirs, rel=1e-9)
