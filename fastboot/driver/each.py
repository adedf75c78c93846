"""`estimate` for a design with `each=`: its samples go through the engine many at a time."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from fastboot import limits
from fastboot.arrays import Flags, Ints, Words, group_counts
from fastboot.designs.split import Split
from fastboot.driver.assembly import Assembly, estimates_of, refuse_to_keep
from fastboot.driver.blind_spots import guarded_variances
from fastboot.engine.batch import Batch
from fastboot.engine.log import refuse
from fastboot.errors import SampleError
from fastboot.estimators.outputs import Output
from fastboot.methods.base import Job, Method, Variances
from fastboot.methods.deviations import Deviations
from fastboot.methods.support import Df
from fastboot.progress import Report
from fastboot.results.estimates import Estimates
from fastboot.results.findings import SCALE_IS_KEPT
from fastboot.results.independent import Independent, Part, Unknown
from fastboot.results.result import Result
from fastboot.seeds import as_keys, derive
from fastboot.statistics.base import Composite, Statistic
from fastboot.statistics.tables import Table
from fastboot.threads import threads_for


class _Doubts:
    """What arose in any batch, with the positions of the samples in which it did."""

    def __init__(self) -> None:
        self.notes: dict[str, list[Ints]] = defaultdict(list)
        self.fallbacks: Counter[str] = Counter()
        self.df, self.n_replicates = np.inf, 0

    def add(self, text: str, positions: Ints, where: Any = True) -> None:
        if np.any(where):
            self.notes[text].append(positions[np.broadcast_to(where, len(positions))])

    def read(self, found: Variances, positions: Ints, batch: Batch) -> None:
        log, scheme = found.log, found.sample.scheme
        self.df = min(self.df, float(found.df.min()))
        if found.n_replicates:
            counts = np.count_nonzero(scheme.coefficients, axis=1)
            self.n_replicates = max(self.n_replicates, int(counts.max()))
        for text, where in log.cautions.items():
            self.add(text, positions, where)
        for reason, counts in log.fallbacks.items():
            self.fallbacks[reason] += int(counts.sum())
            self.add(f"In some fits, {reason}.", positions, counts > 0)
        if found.n_failed is not None and found.n_failed.any():
            failed = ((found.n_failed > 0) & np.isfinite(found.estimate)).any(axis=1)
            reasons = "; ".join(log.failures) or "a domain is empty or a denominator is zero"
            remark = "" if scheme.is_bootstrap else SCALE_IS_KEPT
            text = f"Some replicates are undefined and left out (see n_failed): {reasons}.{remark}"
            self.add(text, positions, failed)
        if log.no_variance:
            has = _has_domains(batch, [one for each in found.estimators for one in each.describe()])
            for reason, where in log.no_variance.items():
                self.add(f"An SE is NaN: {reason}.", positions, (where & has).any(axis=1))

    def in_words(self, split: Split) -> Iterator[str]:
        for text, parts in self.notes.items():
            positions = np.unique(np.concatenate(parts))
            names = ", ".join(repr(split.levels[s]) for s in positions[:3].tolist())
            yield (
                f"In {len(positions):,} of {len(split.levels):,} samples ({split.column} = {names}"
                f"{', ...' * (len(positions) > 3)}): {text}"
            )


@dataclass(frozen=True)
class Each:
    split: Split
    method: Method
    seed: int | None
    df: Df
    threads: int | None

    def result(self, statistics: Sequence[Statistic], report: Report) -> Result:
        doubts, interval = _Doubts(), self.method._interval
        estimates = self._estimates(statistics, doubts, report)
        if interval is not None:
            estimates.limits(0.95, interval)  # refuses one that does not suit
        tables = [each._changed(values="count") for each in statistics if isinstance(each, Table)]
        return Result(
            estimates,
            doubts.df if isinstance(self.df, str) else self.df,
            self.method,
            self.seed,
            doubts.n_replicates,
            dict(doubts.fallbacks),
            tuple(doubts.in_words(self.split)),
            interval,
            partial(self._estimates, tables, _Doubts()) if len(tables) == 1 else None,
        )

    def _estimates(
        self,
        statistics: Sequence[Statistic],
        doubts: _Doubts,
        report: Report = lambda done, total: None,
    ) -> Estimates:
        parts: list[Part] = []
        lost: list[tuple[Ints, Batch]] = []
        n_done = n_kept = 0
        for positions, batch in self._batches():

            def give_up(
                samples: Ints, reason: str, at: Ints = positions, of: Batch = batch
            ) -> None:
                if len(samples):
                    doubts.add(f"Every output is NaN. {reason}", at[samples])
                    lost.append((at[samples], of.select(samples)))

            compute = partial(self._of_batch, statistics, doubts, positions)
            for samples, own, estimates in batch.attempt(compute, give_up):
                parts.append(
                    Part(positions[samples], estimates, _has_domains(own, estimates.outputs))
                )
                if self._keeps(statistics):
                    n_kept += estimates.estimate.size * doubts.n_replicates
                    limits.STORED.check(n_kept)
            n_done += len(positions)
            report(n_done, len(self.split.levels))
        if not parts:
            raise SampleError(f"No sample can be estimated. {next(doubts.in_words(self.split))}")
        outputs = max((part.estimates.outputs for part in parts), key=len)
        parts += [
            Part(positions, Unknown(outputs, len(positions)), _has_domains(batch, outputs))
            for positions, batch in lost
        ]
        return Independent(self.split.column, self.split.levels, parts)

    def _keeps(self, statistics: Sequence[Statistic]) -> bool:
        is_derived = any(isinstance(each, Composite) for each in statistics)
        return is_derived or self.method._interval == "percentile"

    def _batches(self) -> Iterator[tuple[Ints, Batch]]:
        for positions, batch in self.split.parts:
            layout = batch.layout
            is_even = len(next(layout.shapes(False))[0]) == layout.n_samples
            for samples, shaped in batch.by_shape(not is_even and self.method._core._pads(layout)):
                yield positions[samples], shaped

    def _of_batch(
        self,
        statistics: Sequence[Statistic],
        doubts: _Doubts,
        positions: Ints,
        samples: Ints,
        batch: Batch,
    ) -> Estimates:
        positions, interval = positions[samples], self.method._interval
        keys, passes = derive(as_keys(self.seed or 0), positions), []

        def answer(part: Batch, plain: Sequence[Statistic], is_input: bool) -> Estimates:
            found = self._run(part, plain, keys, is_input or interval == "percentile")
            fatal = found.log.fatal
            refuse({f"In the full sample, {reason}.": fatal[reason] for reason in fatal})
            passes.append(found)
            again = partial(self._deviations, part, plain, keys)
            return estimates_of(found, self.df, recompute=again)

        batch.check()
        assembly = Assembly(answer)
        estimates = assembly(batch, statistics)
        for found in passes:
            doubts.read(found, positions, batch)
        flagged = [(each, each.notes) for each in assembly.derived]
        for each, reasons in (*flagged, (estimates, estimates.doubts(interval))):
            for reason, where in reasons.items():
                if where.any():
                    has = _has_domains(batch, each.outputs)
                    doubts.add(f"For some outputs, {reason}.", positions, (where & has).any(axis=1))
        return estimates

    def _run(
        self, batch: Batch, statistics: Sequence[Statistic], keys: Words, keeps: bool
    ) -> Variances:
        job = Job(keys, keeps * limits.STORED.most // len(keys), df=self.df)
        work = len(keys) * batch.layout.width * getattr(self.method._core, "n_replicates", 1)
        with threads_for(self.threads, work), np.errstate(all="ignore"):
            return guarded_variances(self.method, batch, statistics, job)

    def _deviations(self, batch: Batch, statistics: Sequence[Statistic], keys: Words) -> Deviations:
        return self._run(batch, statistics, keys, True).deviations or refuse_to_keep()


def _has_domains(batch: Batch, outputs: Sequence[Output]) -> Flags:
    """Whether each sample has a row in each output's domain: (S, O)."""
    found, layout = np.ones((batch.n_samples, len(outputs)), bool), batch.layout
    rows = layout.is_live if layout.inside is None else layout.is_live & layout.inside
    for by in {tuple(output.domain) for output in outputs} - {()}:
        if not set(by) <= set(batch.columns.table.names):
            continue
        labels = batch.columns.labels(by, None)
        has_rows = group_counts(labels.codes, len(labels.levels), rows) > 0
        code_of = {level: code for code, level in enumerate(labels.levels)}
        for k, output in enumerate(outputs):
            if tuple(output.domain) == by:
                level = tuple(output.domain.values())
                code = code_of.get(level if len(by) > 1 else level[0])
                # A table also has outputs for unused categories, and for pairs that no row has.
                found[:, k] = code is not None and has_rows[:, code]
    return found
