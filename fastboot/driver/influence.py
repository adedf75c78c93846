"""Each row's part in a statistic's linearisation, for other software and for planning."""

from typing import Any

import numpy as np

from fastboot import limits
from fastboot.arrays import Floats
from fastboot.designs.design import Design, batch_of
from fastboot.driver.request import Assembly, check_statistics, without_method
from fastboot.engine import refuse
from fastboot.errors import InputError, warn
from fastboot.methods.base import Task
from fastboot.methods.linearization.taylor import Linearization, linearised_values
from fastboot.results.estimates import Estimates
from fastboot.results.findings import in_words, of_log
from fastboot.rules.choice import objections
from fastboot.rules.table import Fact, Verdict
from fastboot.statistics.base import is_pooled, leaves


def influence(design: Design, statistics: Any) -> Floats:
    """Weighted linearised values (rows, outputs), after all adjustments, in the table's order.

    In one phase, their unweighted totals on the same strata, PSUs and corrections have the SEs of
    `Linearization`. In two they are 0 outside the second. An undefined output has NaN.

    Parameters
    ----------
    design, statistics
        As in `estimate`. They are refused where the variance is no such total.

    Examples
    --------
    >>> fb.influence(fb.Survey({"y": [1, 4, 10]}), fb.Mean("y")).round(3).tolist()
    [[-1.333], [-0.333], [1.667]]
    """
    batch, statistics = batch_of(design), check_statistics("statistics", statistics)
    layout, plain = batch.layout, leaves(statistics)
    for against in objections(Linearization(), batch, plain, Verdict.REFUSED):
        _refuse(against.fact.value.what.format(against.figure))
    if any(map(is_pooled, statistics)) or any(Fact.MODEL in each._facts for each in plain):
        _refuse("plausible values or a working model, whose variance has a second part")
    responses = (step._imputes or Fact.REWEIGHTED in step._facts for step in batch.adjustments)
    if any(responses) and layout.row_probability.any():
        _refuse("response under a finite population correction, whose variance has a second part")

    def answer(task: Task, is_input: bool) -> Estimates:
        fit, log = task.fit, task.fit.log()
        refuse({f"There is no estimate: {reason}.": where for reason, where in log.fatal.items()})
        for message in in_words(of_log(log)):
            warn(message)
        limits.STORED.check(fit.estimate.size * layout.width)
        values = (z for each in fit.estimators for z in linearised_values(each, is_robust=True))
        terms = np.stack([z * layout.base for z in values], axis=1)
        variance = np.where(np.isfinite(fit.estimate), np.square(terms).sum(axis=2), np.nan)
        return without_method(fit, fit.estimate, variance, terms)

    with np.errstate(all="ignore"):
        estimates = Assembly(batch, statistics)(answer)[0]
        found = np.zeros((layout.width, len(estimates.outputs)))
        found[layout.observed(np.arange(layout.width)[None])[0]] = estimates.deviations.values[0].T
    return np.where(np.isnan(estimates.variance), np.nan, found)


def _refuse(what: str) -> None:
    raise InputError(f"There are no influence values for {what}. Refit under weight_blocks.")
