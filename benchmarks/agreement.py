"""Whether an engine's answer is fastboot's, as far as Monte Carlo error lets anyone tell."""

import numpy as np
from scipy.stats import norm

from benchmarks.engines import Answer
from benchmarks.workloads import Workload

FALSE_ALARMS = 1e-3  # the chance that a right answer fails, over all its outputs
# The replicates' kurtosis sets the error of their SD. That of a median's is raised by its steps.
KURTOSIS, MEDIAN_KURTOSIS = 3.5, 5.0


def with_error(work: Workload, answer: Answer) -> Answer:
    """With the relative Monte Carlo error of its SEs filled in."""
    if answer.se_error is not None:
        return answer
    kurtosis = MEDIAN_KURTOSIS if "median" in work.statistics else KURTOSIS
    error = np.sqrt((kurtosis - 1) / (4 * work.replicates)) if work.replicates else 0.0
    return answer._replace(se_error=float(error))


def _of_runs(reference: Answer, answer: Answer) -> str | None:
    """Two studies with draws of their own must agree in their mean estimates and variances."""
    for what, *pair in zip(("estimates", "variances"), reference, answer, strict=False):
        ours, theirs = (np.reshape(each, (len(each), -1)) for each in pair)
        error = np.sqrt(sum(each.var(axis=0, ddof=1) / len(each) for each in (ours, theirs)))
        reach = norm.isf(FALSE_ALARMS / 4 / len(error)) * error
        if not (abs(ours.mean(axis=0) - theirs.mean(axis=0)) <= reach).all():
            return f"the mean {what} differ"
    return None


def disagreement(
    work: Workload, reference: Answer, answer: Answer, is_released: bool
) -> str | None:
    """`reference` has its `se_error`. A released engine may define a median in another way."""
    if work.is_of_runs:
        return _of_runs(reference, answer)
    wanted, wanted_se, found, found_se = (
        np.asarray(values, float) for each in (reference, answer) for values in each[:2]
    )
    if not all(np.isfinite(each).all() for each in (wanted, wanted_se, found, found_se)):
        return "an estimate or SE is not finite"
    if work.each:  # a loop over samples may have stopped early
        n_done = round(len(wanted) * answer.share_done)
        wanted, wanted_se = wanted[:n_done], wanted_se[:n_done]
    if not len(found) or not wanted.shape == found.shape == found_se.shape:
        return "the outputs differ"
    if min(wanted_se.min(), found_se.min()) <= 0:
        return "an SE is not positive"

    is_median = [name == "median" for name in work.statistics or [""]]
    by_convention = np.repeat(is_median, len(found) // len(is_median)) & is_released
    if (abs(found - wanted) > np.where(by_convention, 0.5, 0.01) * wanted_se).any():
        return "the estimates differ"
    gaps = np.log(found_se / wanted_se)
    error = np.hypot(reference.se_error, with_error(work, answer).se_error)
    reach = norm.isf(FALSE_ALARMS / 2 / len(gaps)) * error
    is_off = (abs(gaps) > np.maximum(reach, np.where(by_convention, 0.15, 1e-6))).any()
    if work.each:  # samples are independent, so together they show a far smaller bias
        is_off |= abs(gaps.mean()) > norm.isf(FALSE_ALARMS / 2) * error / np.sqrt(len(gaps)) + 1e-6
    if is_off:
        return f"the SEs differ, by up to {np.expm1(abs(gaps).max()):.2%}"
    return None
