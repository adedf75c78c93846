"""Everything that defines a study, and the samples of any range of its runs."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np

from fastboot import checks
from fastboot.adjustments.calibration import ToTotals
from fastboot.adjustments.imputation import Impute
from fastboot.adjustments.nonresponse import Nonresponse
from fastboot.arrays import Floats, Ints, Words
from fastboot.checks import Numbers
from fastboot.data.columns import Columns
from fastboot.data.table import Table
from fastboot.designs.design import Design
from fastboot.driver.request import Assembly, Bound, Request, check_statistics
from fastboot.engine.batch import Batch
from fastboot.errors import InputError, SampleError
from fastboot.frozen import Frozen, arguments, lazy, parts
from fastboot.kernels import _custom
from fastboot.methods.base import Method
from fastboot.methods.freedom import check_df
from fastboot.rules.choice import chosen
from fastboot.seeds import METHODS, as_keys, derive
from fastboot.simulation.execution import populations
from fastboot.simulation.execution.records import RUNS, Records, Span
from fastboot.simulation.plans.base import Plan, Sampler
from fastboot.statistics.base import Statistic, leaves

ROWS_AT_A_TIME = 120_000  # sampled rows that are drawn together
PILOT_RUNS = 25


@dataclass(frozen=True)
class Drawn:
    """Samples of one shape."""

    positions: Ints  # in their span
    keys: Words
    batch: Batch
    sampler: Sampler
    truth: Floats  # (S, outputs), or (1, outputs)


class Experiment(Frozen):
    """No result depends on how runs are grouped, so any range can be computed anywhere."""

    population: Any  # a table, or a function that makes one
    plan: Plan
    statistics: Annotated[Any, check_statistics]
    asked: tuple[Method | None, ...]
    ancillaries: tuple[Any, ...]
    truth: Numbers | None
    confidence_level: Annotated[float, checks.probability]
    df: Annotated[Any, check_df]
    seed: int
    # Known once a pilot run has succeeded:
    methods: tuple[Method, ...] = ()  # with what was left open filled in
    labels: Sequence[str] = ()
    sample_rows: int = ROWS_AT_A_TIME

    def _settle(self) -> None:
        checks.instance(
            "plan", self.plan, Plan, "SurveyPlan(50), or a TwoPhasePlan or GivenSamples"
        )
        for each in self.ancillaries:
            checks.instance(
                "ancillary", each, (str, Statistic, Callable), "a column, statistic or function"
            )
        if not callable(self.population):
            self._set(population=Table.of(self.population))

    def __getstate__(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in arguments(Experiment)}

    @lazy
    def requests(self) -> list[Request]:
        return [Request(self.statistics, method, self.df, 1, True) for method in self.methods]

    @lazy
    def bound(self) -> dict[int, Bound]:
        """Each request as it was last bound, which serves while samples share a layout."""
        return {}

    @lazy
    def passes(self) -> dict[str, Any]:
        """What a fast path has prepared for each series of runs."""
        return {}

    def keys(self, span: Span) -> Words:
        series = derive(as_keys(self.seed), int(span.series != RUNS))
        return derive(series, np.arange(span.start, span.stop))

    def method_keys(self, keys: Words, position: int) -> Words:
        return derive(derive(keys, METHODS), position)

    def first_runs(self, count: int) -> Span:
        return Span(RUNS, 0, min(count, self.plan._most_runs or count))

    @lazy
    def column_names(self) -> list[str] | None:
        """The population's columns that it reads; None if a function may read any."""
        if any(map(callable, self.ancillaries)):
            return None
        named = [each for each in self.ancillaries if isinstance(each, str)]
        return list(dict.fromkeys(self._column_names + named))

    def trimmed(self) -> "Experiment":
        """Without the columns that nothing reads."""
        if not isinstance(self.population, Table) or self.column_names is None:
            return self
        return self._changed(population=self.population.select(self.column_names))

    def table(self, key: Any) -> Table:
        if isinstance(self.population, Table):
            return self.population
        return populations.generate(self.population, key)

    def _sampler(self, batch: Batch) -> tuple[Sampler, Floats]:
        """With the populations' true values."""
        # A truth given for generated populations is the model's, and a model is never exhausted.
        is_finite = isinstance(self.population, Table) or self.truth is None
        outcomes = list(dict.fromkeys(name for each in self.statistics for name in each.y))
        sampler = self.plan._sampler()(self.plan, batch, outcomes, is_finite)
        if self.truth is not None:
            return sampler, np.array([self.truth])
        targets = [each._target() for each in self.statistics]
        truths = np.empty((0, 0))
        for samples, part in batch.by_shape(batch.layout.weighted is not None):
            found = Assembly(part, targets).point_estimates().estimate
            truths = truths if truths.size else np.empty((batch.n_samples, found.shape[1]))
            truths[samples] = found
        return sampler, truths

    @lazy
    def _first_size(self) -> int:
        return self.table(self.keys(Span(RUNS, 0, 1))[0]).n_rows

    @lazy
    def fixed(self) -> tuple[Sampler, Floats]:
        return self._sampler(populations.as_batch(self.population))

    def _samplers(
        self, keys: Words, names: Sequence[str] | None
    ) -> Iterator[tuple[Ints, Sampler, Floats]]:
        if isinstance(self.population, Table):
            yield np.arange(len(keys)), *self.fixed
            return
        about = names, self._label_names, self.plan._frame.psu, self._first_size
        for positions, batch in populations.generated(self.population, keys, *about):
            yield positions, *self._sampler(batch)

    def draw(
        self, span: Span, only: Ints | None = None, all_columns: bool = False
    ) -> Iterator[Drawn]:
        """The span's samples, or `only` those at some positions in it."""
        keys, wanted = self.keys(span), np.arange(span.size) if only is None else only
        # A draw by size passes over the whole frame, which many samples should share.
        n_rows = max(ROWS_AT_A_TIME, getattr(self.population, "n_rows", 0) // 10)
        step = max(n_rows // self.sample_rows, 1)
        for chunk in (wanted[start : start + step] for start in range(0, len(wanted), step)):
            for members, sampler, truth in self._samplers(
                keys[chunk], None if all_columns else self.column_names
            ):
                positions = chunk[members]
                for samples, batch in sampler.draw(keys[positions], span.start + positions):
                    own = truth if len(truth) == 1 else truth[samples]
                    yield Drawn(positions[samples], keys[positions[samples]], batch, sampler, own)

    def design(self, run: int) -> Design:
        with np.errstate(all="ignore"):
            (drawn,) = self.draw(Span(RUNS, run, run + 1), all_columns=True)
        return drawn.sampler.design(drawn.batch)

    def blank(self, series: str, n_runs: int) -> Records:
        return Records.blank(
            series, n_runs, *map(len, (self.labels, self.methods, self.ancillaries))
        )

    def piloted(self) -> "Experiment":
        """With its labels and default methods, from the first run whose sample is usable."""
        span, problems = self.first_runs(PILOT_RUNS), []
        for drawn in self.draw(span):  # one at a time, while their size is unknown
            try:
                drawn.batch.check()
                labels = Assembly(drawn.batch, self.statistics).point_estimates().labels
            except SampleError as error:
                problems.append(error)
                continue
            if drawn.truth.shape[1] != len(labels):
                raise InputError(
                    f"truth has {drawn.truth.shape[1]} value(s), "
                    f"but there are {len(labels)} outputs."
                )
            methods = tuple(
                chosen(each, drawn.batch, leaves(self.statistics)) for each in self.asked
            )
            self._set(labels=tuple(labels), methods=methods, sample_rows=drawn.batch.layout.width)
            return self
        raise InputError(f"None of the first {span.size} samples is usable. {problems[0]}")

    def slow_parts(self) -> list[str]:
        """What must be called from Python for each run or replicate, and so cannot be batched."""
        requests = {
            "the population is generated by a function": self.population,
            "the plan draws by a function": self.plan,
            "an ancillary is a function": self.ancillaries,
            "a statistic's function is not compiled with @njit": leaves(self.statistics),
            "a method's function is not compiled with @njit": self.methods,
        }
        return [reason for reason, request in requests.items() if _needs_python(request)]

    def remarks(self) -> list[str]:
        """What a study's notes say once, of the request as a whole."""
        remarks = []
        if slow := self.slow_parts():
            remarks.append(f"each run needs Python, which is slow, because {' and '.join(slow)}")
        is_handled = any(isinstance(each, Impute | Nonresponse) for each in self.plan.adjust)
        if self.plan.response not in (None, 1) and not is_handled:
            remarks.append(
                "nothing reweights or imputes for the nonrespondents, so the estimates describe "
                "the respondents alone and may be biased"
            )
        return remarks

    def useful_threads(self) -> int:
        """A Python function in the inner loops would only fight for the GIL."""
        return 1 if _needs_python([leaves(self.statistics), self.methods]) else 1 << 30

    def uses_varying_totals(self) -> bool:
        """Whether samples take as known what varies between populations, about a fixed truth."""
        if isinstance(self.population, Table) or self.truth is None:
            return False
        if any(isinstance(each, ToTotals) for each in self.plan.adjust):
            return True
        declared, shares = self.plan._frame, set()
        for key in self.keys(self.first_runs(4)):
            size = declared._layout(Columns(self.table(key))).first_stage.size[0]
            shares.add(tuple(size / size.sum()))
        return len(shares) > 1


def _needs_python(request: Any) -> bool:
    return any(callable(part) and not _custom.is_compiled(part) for part in parts(request))
