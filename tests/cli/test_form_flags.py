"""The flags of the methods for ordered samples, joint probabilities and few replicates."""

import json

import numpy as np
import polars as pl
import pytest

import fastboot as fb

DATA = {"y": np.arange(12.0) ** 1.5, "k": np.arange(12) * 5 % 12, "h": np.arange(12) // 2}
DATA["p"], JOINT = np.full(12, 0.5), 0.22 + 0.28 * np.eye(12)
PPS = {"probability": "p", "sampling": "pps", "joint": JOINT}
REQUESTS = {
    "--order k": ({"order": "k"}, None),
    "--order k --circular --n-replicates 8": (
        {"order": "k"},
        fb.SuccessiveDifference(8, circular=True),
    ),
    "--probability p --sampling pps --joint joint.csv": (PPS, fb.FayReplication()),
    "--probability p --sampling pps --joint joint.csv --method fay-replication --repair": (
        PPS,
        fb.FayReplication(repair=True),
    ),
    "--strata h --paired": ({"strata": "h"}, fb.Jackknife(paired=True)),
    "--groups 4": ({}, fb.Jackknife(groups=4)),
}


@pytest.mark.parametrize("flags", REQUESTS)
def test_flags_mirror_python(command, tmp_path, monkeypatch, flags):
    monkeypatch.chdir(tmp_path)
    pl.DataFrame(DATA).write_csv("data.csv")
    np.savetxt("joint.csv", JOINT, delimiter=",")
    status, output, errors = command(
        "estimate", "data.csv", "--total", "y", *flags.split(), "--seed", 1, "--format", "json"
    )
    assert status == 0, errors
    design, method = REQUESTS[flags]
    result = fb.estimate(fb.Survey(DATA, **design), fb.Total("y"), method, rng=1)
    assert json.loads(output) == result.to_frame().to_dicts()
