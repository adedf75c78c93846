from typing import Any

import fastboot as fb
from benchmarks.engines import Answer, Job, pooled
from benchmarks.workloads import Data, Workload, multistage, two_phase


def version() -> str:
    return fb.__version__


def prepare(work: Workload, data: Data) -> Job:
    rows = len(data["y"])
    options = {"rng": 1, "progress": False}
    split = {"each": work.each} if work.each else {}
    if work.method == "mean-adjusted":
        asked: Any = fb.Mean("y", model=fb.RatioModel("x"))
        if work.statistics == ("cdf",):
            asked = fb.CDF("y", two_phase.thresholds(data), model=fb.LogisticModel(work.aux))
    else:
        known = {
            "mean": fb.Mean("y", by=work.by),
            "median": fb.Quantile("y", 0.5, by=work.by),
            "ratio": fb.Ratio("y", "x"),
            "logistic": fb.Regression("event", work.aux, family="logistic"),
        }
        asked = [known[name] for name in work.statistics]

    def request() -> tuple[Any, Any]:
        if work.method == "mean-adjusted":
            phases = fb.TwoPhase(data, phase2="in2", population_size=2.5 * rows)
            return phases, fb.MeanAdjustedBootstrap(work.replicates)
        if work.method == "supplied":
            return fb.ReplicateWeights(data, weights="w", replicates=r"rep\d+", preset="acs"), None
        if work.method == "independent":
            return fb.Survey(data), fb.RaoWuBootstrap(work.replicates)
        design = fb.Survey(data, weights="w", strata="stratum", psu=work.psu, **split)
        if work.adjust == "rake":
            design = design.rake(multistage.margins(rows))
        elif work.adjust == "greg":
            design = design.calibrate(multistage.totals(rows))
        if work.method == "jackknife":
            return design, fb.Jackknife()
        return design, fb.RaoWuBootstrap(work.replicates)

    def run() -> Answer:
        design, method = request()
        result = fb.estimate(design, asked, method, **options)
        return Answer(result.estimate, result.se)

    def simulate() -> Answer:
        plan = fb.SurveyPlan(20, strata="stratum")
        method = fb.RaoWuBootstrap(work.replicates)
        study = fb.simulate(data, plan, asked, method, runs=work.runs, **options)
        return pooled(study.truth, study.variances[0])

    if work.is_prepared:
        design, method = request()
        ready = design.prepare(method, rng=1)
        return lambda: Answer((result := fb.estimate(ready, asked[0])).estimate, result.se)
    return simulate if work.method == "simulation" else run
