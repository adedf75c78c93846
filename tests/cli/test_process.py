import subprocess
import sys

import numpy as np
import polars as pl
import pytest

from tests.helpers import environment

DATA = {"y": [1.0, 3, 10, 16], "g": ["a", "b", "b", "b"]}


@pytest.mark.parametrize("suffix", ["csv", "json"])
def test_replicates_are_written(suffix, tmp_path, command):
    path, out = tmp_path / "data.csv", tmp_path / f"replicates.{suffix}"
    pl.DataFrame(DATA).write_csv(path)
    flags = ["estimate", path, "--mean=y", "--by=g", "--threads=1", "--replicates-out", out]
    assert command(*flags, "--method=jackknife")[0] == 0
    found = getattr(pl, f"read_{suffix}")(out)
    assert found.columns == ["mean(y) | g=a", "mean(y) | g=b"]
    np.testing.assert_allclose(found.to_numpy(), [[np.nan, 29 / 3], [1, 13], [1, 9.5], [1, 6.5]])
    for more, message in (
        (["--method=linearization"], "no replicates"),
        (["--out", out], "different files"),
    ):
        status, _, err = command(*flags, *more, "--overwrite")
        assert status == 2 and message in err
    assert "is an input" in command(*flags[:-1], path)[2]
    assert len(getattr(pl, f"read_{suffix}")(out)) == 4


@pytest.mark.parametrize("program", [["-m", "fastboot", "info"], ["-c", "import fastboot"]])
def test_ctrl_c_during_imports_is_quiet_in_the_command_alone(program, tmp_path):
    (tmp_path / "numpy.py").write_text("import signal\nsignal.raise_signal(signal.SIGINT)\n")
    variables = environment()
    done = subprocess.run(
        [sys.executable, *program], cwd=tmp_path, env=variables, capture_output=True, text=True
    )
    if "-m" in program:
        assert (done.returncode, done.stderr) == (130, "fastboot: interrupted\n")
    else:
        assert done.stderr.endswith("KeyboardInterrupt\n")
