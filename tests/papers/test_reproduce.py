"""The published studies. Full sizes are slow; their targets come from independent simulations."""

import io

import numpy as np
import polars as pl
import pytest

from fastboot.cli.reproduce import STUDIES
from fastboot.papers import saigo, two_phase_ratio, wu_luan
from fastboot.papers.report import Settings


def column(table, name, **where):
    return table.filter(**where)[name].to_numpy()


def assert_within(found, wanted, tolerance):
    assert (np.abs(found - np.array(wanted)) <= tolerance).all(), (found, wanted, tolerance)


@pytest.mark.parametrize("name", STUDIES)
def test_quick_version_saves_what_it_prints(command, name, tmp_path):
    status, output, errors = command(
        "reproduce", name, "--quick", "--out", tmp_path, "--format", "csv"
    )
    assert status == 0, errors
    printed = pl.read_csv(io.StringIO(output), infer_schema_length=None)
    assert {path.stem: len(pl.read_csv(path)) for path in tmp_path.glob("*.csv")} == dict(
        printed["table"].value_counts().rows()
    )
    assert len(list(tmp_path.glob("*.png"))) == {
        "saigo": 2,
        "two-phase-ratio": 1,
        "wu-luan": 1,
    }.get(name, 0)
    assert name == "rao" or any(
        words in errors for words in ("depends strongly on the population", "reproduced")
    )
    if name == "saigo":
        table = printed.filter(table="table1")
        assert_within(
            table["relative_bias"].to_numpy(),
            table["printed_bias"],
            5 + 3 * table["relative_bias_se"].to_numpy(),
        )
    if name == "rao":
        robust, customary = (
            column(printed, "gap", against=kind) for kind in ("robust", "customary")
        )
        assert robust[2] < robust[1] / 4 < robust[0] / 16 < customary[2]


@pytest.mark.slow
def test_saigo():
    first, second = (section.table for section in saigo.reproduce(Settings()).sections)
    assert_within(first["relative_bias"].to_numpy(), first["printed_bias"], 5)
    assert_within(first["cv"].to_numpy(), first["printed_cv"], 0.06)
    # Means and standard deviations over 30 populations.
    bootstrap, woodruff = (
        column(second, "relative_bias", method=name) for name in ("bootstrap", "Woodruff")
    )
    assert_within(bootstrap, [19.5, 10.3, 8.9, 14.4, 21.8], 3 * np.array([7.5, 6.0, 5.9, 5.8, 8.3]))
    assert_within(woodruff, [18.7, 2.5, 1.0, 4.4, 5.7], 3 * np.array([9.7, 7.3, 7.3, 6.7, 9.5]))
    assert bootstrap.mean() > woodruff.mean()


@pytest.mark.slow
def test_two_phase_ratio():
    table, tails = (section.table for section in two_phase_ratio.reproduce(Settings()).sections)
    wanted = {
        "v1": (
            [0.52, 0.57, 0.66, 0.73, 0.79, 0.88, 0.85, 0.89, 0.95],
            [-2.4, -0.4, 0.2, -3.2, -0.7, 0.2, -3.1, -1.0, -0.6],
        ),
        "vB1": (
            [0.63, 0.82, 1.17, 0.87, 1.07, 1.36, 1.01, 1.14, 1.40],
            [-0.3, 0.1, 0.0, -0.3, 0.0, 0.0, 0.4, -0.3, -0.7],
        ),
        "vB2a": (
            [0.63, 0.82, 1.16, 0.87, 1.06, 1.33, 1.01, 1.14, 1.36],
            [-0.3, 0.0, -0.1, -0.5, -0.3, -0.2, 0.0, -0.6, -1.1],
        ),
        "vJ": (
            [0.59, 0.60, 0.68, 0.87, 0.85, 0.90, 1.04, 0.96, 0.97],
            [1.4, 1.1, 0.9, 2.0, 1.3, 1.1, 2.8, 1.3, 0.5],
        ),
        "vJL": (
            [0.53, 0.57, 0.66, 0.75, 0.80, 0.87, 0.88, 0.90, 0.95],
            [-1.3, -0.1, 0.2, -1.7, -0.3, 0.2, -1.4, -0.5, -0.5],
        ),
    }
    for name, (ratios, biases) in wanted.items():
        assert_within(
            column(table, "mse_ratio", method=name), ratios, 0.04 if name == "v1" else 0.15
        )
        assert_within(column(table, "relative_bias", method=name), biases, 7)
    mse = np.array([107.8, 32.2, 5.90, 190.2, 56.7, 10.36, 308.5, 92.5, 16.97])
    assert_within(column(table, "mse", method="v0"), mse, 0.07 * mse)
    for name, biases in {
        "v0": [53, -43],
        "v1": [37, -34],
        "vJ": [2, 2],
        "vJL": [-1, -2],
        "vBL": [-3, -3],
    }.items():
        assert_within(
            column(tails, "relative_bias", method=name),
            biases,
            3 * column(tails, "relative_bias_se", method=name),
        )


@pytest.mark.slow
def test_wu_luan_on_the_california_schools(reference_file):
    gains, variances, _, unequal_gains, unequal = (
        each.table for each in wu_luan.reproduce(Settings(), reference_file("apipop.csv")).sections
    )

    def assert_efficiency(found, wanted):
        assert_within(found, wanted, 0.1 * np.array(wanted))

    assert_efficiency(
        gains["relative_efficiency"].to_numpy().reshape(3, 7),
        [
            [2.81, 1.40, 1.24, 1.73, 1.90, 1.91, 1.58],
            [2.43, 1.45, 1.26, 1.66, 1.76, 1.81, 1.64],
            [1.80, 1.33, 1.20, 1.43, 1.48, 1.50, 1.45],
        ],
    )
    biases = {
        "v0": [
            [-5.6, -15.0, -6.4, -3.7, -6.7, -21.0],
            [-1.4, -5.8, -2.3, -2.4, -2.1, -6.0],
            [-0.4, -2.7, -0.2, -1.0, -2.3, -2.2],
        ],
        "v1": [
            [-5.3, -15.5, -6.3, -3.5, -6.9, -22.6],
            [-1.2, -6.0, -2.3, -2.3, -2.1, -6.5],
            [-0.3, -2.7, -0.3, -1.0, -2.3, -2.3],
        ],
        "v2": [
            [-5.3, -15.8, -6.6, -3.7, -7.2, -22.7],
            [-1.2, -6.2, -2.5, -2.6, -2.3, -6.7],
            [-0.3, -3.0, -0.5, -1.2, -2.6, -2.5],
        ],
    }
    for name, wanted in biases.items():
        assert_within(column(variances, "relative_bias", method=name).reshape(3, 6), wanted, 6)
    assert_within(
        column(variances, "relative_bias", method="vJ", n=160),
        [-1.2, -2.9, -1.8, -3.0, -3.9, -2.9],
        6,
    )
    assert_within(
        column(variances, "relative_bias", method="vJc", n=160),
        [0.7, 0.4, 1.1, -0.2, -1.3, -0.1],
        6,
    )
    for name in ("v1", "v2"):
        assert_efficiency(
            column(variances, "relative_efficiency", method=name).reshape(3, 6),
            [
                [0.99, 1.22, 1.24, 1.16, 1.29, 1.16],
                [1.02, 1.29, 1.28, 1.15, 1.34, 1.32],
                [1.12, 1.23, 1.29, 1.11, 1.30, 1.31],
            ],
        )
    assert_efficiency(
        unequal_gains["relative_efficiency"].to_numpy(), [6.88, 5.81, 4.27, 3.84, 2.41, 2.31]
    )
    assert_within(column(unequal, "relative_bias", method="v1"), [-5.1, -1.1, 0.6], 6)
    assert_efficiency(column(unequal, "relative_efficiency", method="v1"), [4.13, 4.24, 2.43])
