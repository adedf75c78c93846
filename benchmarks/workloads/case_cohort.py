"""A cohort the size of the Wilms' tumour study's: all cases, and a sixth of the others."""

import numpy as np

import fastboot as fb
from benchmarks.engines import Answer, Job, with_r_survey
from benchmarks.workloads import Data, Workload

COHORT = 4.03  # rows for each of the workload's, which are about those of the second phase


def cohort(rows: int) -> Data:
    rng, n = np.random.default_rng(1), int(COHORT * rows)
    stage, unfavourable, age = rng.integers(4, size=n), rng.random(n) < 0.11, rng.gamma(2, 20, n)
    risk = np.exp(0.35 * stage + 1.5 * unfavourable + 0.004 * age)
    relapse, end = rng.exponential(50_000 / risk), rng.uniform(200, 6000, n)
    is_case = relapse < end
    days, chosen = np.ceil(np.minimum(relapse, end)), is_case | (rng.random(n) < 1 / 6)
    columns = {"y": days, "case": is_case * 1, "in2": chosen * 1}
    return columns | {"stage": stage, "unfavourable": unfavourable * 1, "age": age}


def with_fastboot(work: Workload, data: Data) -> Job:
    def run() -> Answer:
        model = fb.Cox("y", "case", ["stage", "unfavourable", "age"], categorical="stage")
        design = fb.TwoPhase(data, phase2="in2", phase2_strata="case")
        result = fb.estimate(design, model, fb.Jackknife())
        return Answer(result.estimate, result.se)

    return run


def with_r(work: Workload, data: Data) -> Job:
    """survey has no jackknife of two phases, so R is given ours: in C1d, without repeats."""
    made = fb.replicate_weights(
        fb.TwoPhase(data, phase2="in2", phase2_strata="case"), fb.Jackknife()
    )
    weights, scales = made.weights, made.scale * made.rscales
    if work.name == "C1d":
        weights, column = np.unique(weights.round(12), axis=1, return_inverse=True)
        scales = np.bincount(column.ravel(), scales)
    table = {name: values[made.rows] for name, values in data.items()} | {"w": made.full_weights}
    table |= {f"rep{k}": each for k, each in enumerate(weights.T)}
    listed = ",\n".join(map(repr, scales.tolist()))
    # Declaring thousands of columns takes R minutes, to find their rank. So it declares two.
    untimed = (
        'ready <- svrepdesign(data = d, weights = ~w, repweights = "^rep[01]$", type = "other", '
        "mse = TRUE, scale = 1, rscales = c(1, 1))\n"
        'ready$repweights <- as.matrix(d[grep("^rep[0-9]", names(d))])\n'
        f"ready$rscales <- c({listed})"
    )
    fit = "svycoxph(Surv(y, case) ~ factor(stage) + unfavourable + age, design)"
    script = with_r_survey.SCRIPT.format(
        untimed=untimed, design="ready", adjust="0", statistics=fit
    )
    return lambda: with_r_survey.timed(script, table)


jobs = {"fastboot": with_fastboot, "r_survey": with_r}
WORKLOADS = [
    Workload("C1", "Jackknife of a case-cohort Cox model", cohort, 1000, 0, jobs=jobs),
    Workload("C1d", "C1, giving R only distinct replicates", cohort, 1000, 0, jobs=jobs),
]
