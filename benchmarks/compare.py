"""One workload on several engines, in this process: check the answers, then take turns."""

import subprocess
from dataclasses import replace
from typing import Any

from benchmarks import engines, workloads
from benchmarks.agreement import disagreement, with_error
from benchmarks.engines import Answer, Job
from benchmarks.measure import OutOfPatience, best_times, one_call, patience, problem
from benchmarks.workloads import Data, Workload

EXPERTS = ("numpy", "numba")
OURS = ("fastboot", *EXPERTS)
SECONDS_EACH = 1.0  # of calls to one engine
SLOW = 0.5  # a released engine that takes longer than this is timed on one call
PATIENCE = 90


def reference_answer(work: Workload, data: Data) -> Answer:
    """fastboot's answer, with ten times the replicates if that sharpens the check."""
    if work.runs == 1 and not work.each:
        work = replace(work, replicates=10 * work.replicates)
    return with_error(work, engines.job("fastboot", work, data)())


def _first_call(name: str, job: Job, work: Workload, reference: Answer) -> dict[str, Any]:
    with patience(PATIENCE):
        answer, seconds, peak = one_call(job)
    if wrong := disagreement(work, reference, answer, name not in OURS):
        return {"problem": wrong}
    return {
        "seconds": (answer.seconds or seconds) / answer.share_done,
        "share_done": answer.share_done,
        "peak_mb": answer.peak_mb or peak,
        "takes_turns": answer.seconds is None and (name in OURS or seconds < SLOW),
    }


def compare(work: Workload, names: list[str], tiny: bool) -> dict[str, Any]:
    small = work.shrunk()
    work = small if tiny else work
    data, small_data = work.make(work.rows), small.make(small.rows)
    reference, found, jobs = reference_answer(work, data), {}, {}
    for name in names:
        try:
            if (job := engines.job(name, work, data)) is None:
                continue
            if not tiny and name != "r_survey":  # which starts afresh for each call
                engines.job(name, small, small_data)()
            found[name] = _first_call(name, job, work, reference)
        except subprocess.TimeoutExpired as error:
            found[name] = {"problem": f"over {error.timeout:.0f} s"}
        except (Exception, OutOfPatience) as error:
            found[name] = {"problem": problem(error)}
        if found[name].get("takes_turns") and not tiny:
            jobs[name] = job
    if jobs:
        times = best_times(list(jobs.values()), SECONDS_EACH * len(jobs))
        for name, seconds in zip(jobs, times, strict=True):
            found[name]["seconds"] = seconds / found[name]["share_done"]

    seconds = {name: each["seconds"] for name, each in found.items() if "seconds" in each}
    released = min(seconds.keys() - set(OURS), key=seconds.get, default=None)

    def ratio(peer: str | None) -> float | None:
        return seconds[peer] / seconds["fastboot"] if {peer, "fastboot"} <= seconds.keys() else None

    return {
        "title": work.title,
        "target": work.target,
        "to_expert": ratio(min(seconds.keys() & EXPERTS, key=seconds.get, default=None)),
        "to_released": ratio(released),
        "fastest_released": released,
        "engines": found,
    }


def compare_named(name: str, names: list[str], tiny: bool) -> dict[str, Any]:
    """For another process, to which a workload's own functions could not always be sent."""
    return compare(workloads.load()[name], names, tiny)
