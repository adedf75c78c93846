"""The manual's recipes, run by R."""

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

RECIPE, EXAMPLE, COMMAND = (code for _, code in code_blocks(ROOT / "docs" / "r.md"))
DATA = {
    "h": ["z", "z", "z", "a", "a", "a", "é", "é"],
    "g": ["u", None, "NA", "u", "NA", "u", "NA", "u"],
    "k": [1, None, 3, 4, 9, 6, 2, 8],
    "y": [0.1, 2.5, 3.0, None, 1 / 3, 7.0, 2.0, 4.0],
    "b": [True, False, None, True, False, True, True, False],
}
IN_R = """
data <- data.frame(
  h = factor(rep(c("z", "a", "\\u00e9"), c(3, 3, 2)), c("z", "\\u00e9", "unused", "a")),
  g = c("u", NA, "NA", "u", "NA", "u", "NA", "u"),
  k = c(1L, NA, 3L, 4L, 9L, 6L, 2L, 8L),
  y = c(0.1, 2.5, 3, NA, 1 / 3, 7, 2, 4),
  b = c(TRUE, FALSE, NA, TRUE, FALSE, TRUE, TRUE, FALSE),
  blank = NA_character_,
  day = as.Date("2024-01-01")
)
design <- fb$Survey(as_columns(data), strata = "h")
asked <- list(fb$Total("k", by = "g", dropna = TRUE), fb$Mean("y", dropna = TRUE),
              fb$Mean("b", dropna = TRUE))
own <- from_result(fb$estimate(design, asked, fb$RaoWuBootstrap(20L), rng = 1L, threads = 1L))
one <- from_result(fb$estimate(design, asked[[2]], fb$Linearization(), threads = 1L))
refusal <- tryCatch(fb$estimate(design, fb$Mean("k")), error = conditionMessage)
found <- list(api = result, own = own, shape = dim(one$replicates), refusal = refusal)
cat("\\n", jsonlite::toJSON(found, digits = I(17)), "\\n")
"""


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


@pytest.mark.skipif(
    not sysconfig.get_config_var("Py_ENABLE_SHARED"), reason="reticulate needs a shared libpython"
)
def test_in_process(tmp_path):
    found = run_r(RECIPE + EXAMPLE + IN_R, tmp_path, "reticulate")
    assert found["api"]["estimate"][0] == pytest.approx(662.2874, abs=1e-4)
    assert np.shape(found["api"]["replicates"]) == (500, 2)
    asked = [fb.Total("k", by="g", dropna=True), *(fb.Mean(y, dropna=True) for y in "yb")]
    data = DATA | {"h": pl.Series(DATA["h"], dtype=pl.Enum(["z", "é", "unused", "a"]))}
    wanted = fb.estimate(fb.Survey(data, strata="h"), asked, fb.RaoWuBootstrap(20), rng=1)
    for name in ("estimate", "se", "cov", "replicates", "df"):
        assert_exact(found["own"][name], getattr(wanted, name))
    assert found["shape"] == [0, 1]
    assert "'k' is missing" in found["refusal"][0]


def test_through_the_command_line(tmp_path):
    check = """
    theirs <- survey::svymean(~api00, survey::as.svrepdesign(
      survey::svydesign(~1, strata = ~stype, weights = ~pw, data = apistrat), mse = TRUE))
    cat(jsonlite::toJSON(c(result$se[1], survey::SE(theirs)), digits = NA))
    """
    ours, theirs = run_r(COMMAND + check, tmp_path)
    assert ours == pytest.approx(theirs, rel=1e-9)
