"""The manual's first table, on NHANES itself, against R survey 4.1.1 (see first_table.R)."""

import numpy as np

import fastboot as fb
from tests.helpers import ROOT, code_blocks

CELLS = [  # n, prevalence, SE, design effect, lower and upper limit
    (1129, 0.00885465065693, 0.00291838544095, 1.09472624714, 0.00378499186986, 0.0175034984671),
    (885, 0.0927116147792, 0.0122227223812, 1.57006947729, 0.0683642205624, 0.122181690744),
    (948, 0.166668829683, 0.0173923429851, 2.06255038458, 0.131201538194, 0.207240696474),
    (927, 0.0989045640399, 0.0135277867082, 1.90149330102, 0.071999315988, 0.131652675388),
    (1021, 0.00845657847679, 0.00438643999383, 2.34065283231, 0.00184556112814, 0.0239243065681),
    (1020, 0.065356672434, 0.00949772153064, 1.50483445758, 0.0466439396997, 0.0886339819679),
    (963, 0.190072147749, 0.0115122238981, 0.82820733475, 0.1657499502, 0.216305628109),
    (953, 0.20154930486, 0.0188358259613, 2.09889921409, 0.16278732464, 0.24492499486),
]
STANDARDIZED = [[0.0965984607472, 0.113335637664], [0.00671845983223, 0.00596487043885]]
T_OF_THE_GAP = 2.37104836414


def test_the_lines_of_the_manual_equal_r(reference_data):
    blocks = [code for _, code in code_blocks(ROOT / "docs" / "tables.md")]
    scope = {"fb": fb, "data": reference_data("nhanes.csv")}
    exec(next(code for code in blocks if "fb.Survey(data" in code), scope)
    columns = scope["table"].select("n", "estimate", "se", "deff", "ci_lower", "ci_upper")
    found = columns.to_numpy().copy()
    found[:, 3] = scope["result"].deff(replace=False)
    np.testing.assert_allclose(found, CELLS, rtol=1e-8)
    by_sex = scope["by_sex"]
    np.testing.assert_allclose([by_sex.estimate, by_sex.se], STANDARDIZED, rtol=1e-8)
    np.testing.assert_allclose(scope["gap"].test().statistic, T_OF_THE_GAP, rtol=1e-8)
