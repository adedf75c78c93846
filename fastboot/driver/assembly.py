"""From the plain statistics that a method is asked for to the outputs that the user asked for."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import groupby
from typing import Any

import numpy as np

from fastboot.data.columns import aliased
from fastboot.engine.batch import Batch
from fastboot.methods.base import Task
from fastboot.methods.fit import Deviations, Fit
from fastboot.methods.support import Support
from fastboot.results.compound import Joined, derive, pooled
from fastboot.results.estimates import Estimates
from fastboot.statistics.base import Composite, Derived, Statistic

# Estimates a task. The flag says that something will be derived from it at once.
Answer = Callable[[Task, bool], Estimates]


class Assembly:
    """Statistics of a batch. Its tasks are kept, so that one method's fits serve the next."""

    def __init__(self, batch: Batch, statistics: Sequence[Statistic]) -> None:
        self.batch, self.statistics, self.tasks = batch, statistics, list[Task]()

    def __call__(self, answer: Answer) -> tuple[Estimates, list[Estimates]]:
        """With every step by which they were derived or pooled, for its `notes`."""
        steps, positions = list[Estimates](), itertools.count()

        def plain(batch: Batch, statistics: list[Statistic], is_input: bool) -> Estimates:
            if (position := next(positions)) == len(self.tasks):
                self.tasks.append(Task(batch, statistics))
            return answer(self.tasks[position], is_input)

        def composite(batch: Batch, statistic: Any, is_input: bool) -> Estimates:
            if isinstance(statistic, Derived):
                inputs = joined(batch, [statistic.statistic], True)
                steps.append(derive(inputs, statistic.derivation))
                return steps[-1]
            draws = [replace(batch, columns=aliased(batch.columns, j)) for j in statistic._draws]
            imputations = [joined(draw, [statistic.statistic], is_input) for draw in draws]
            steps.append(pooled(imputations, first_only=statistic.variance_from == "first"))
            return steps[-1]

        def joined(batch: Batch, statistics: Sequence[Statistic], is_input: bool) -> Estimates:
            parts = []
            for is_composite, run in groupby(statistics, lambda each: isinstance(each, Composite)):
                if is_composite:
                    parts += [composite(batch, statistic, is_input) for statistic in run]
                else:
                    parts.append(plain(batch, list(run), is_input))
            return parts[0] if len(parts) == 1 else Joined(parts)

        return joined(self.batch, self.statistics, False), steps

    def point_estimates(self) -> Estimates:
        """With no variance, but derived and pooled in the same way."""

        def answer(task: Task, is_input: bool) -> Estimates:
            values = np.where(np.isfinite(task.fit.estimate), task.fit.estimate, np.nan)
            zeros, terms = np.zeros(values.shape), Deviations(np.empty((*values.shape, 0)))
            rest = zeros, zeros + np.inf, zeros.astype(int), Support.blank(values.shape), terms
            return in_order(Estimates(task.fit.outputs, values, *rest), task.fit)

        return self(answer)[0]


def in_order(estimates: Estimates, fit: Fit) -> Estimates:
    """That in which the outputs are reported."""
    order = None
    for estimator, outputs in fit.parts:
        if estimator.order is not None:
            order = np.arange(len(estimates.outputs)) if order is None else order
            order[outputs] = outputs.start + estimator.order
    return estimates if order is None else estimates.take(order)
