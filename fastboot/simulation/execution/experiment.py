"""Everything that defines a study, and the samples of any range of its runs."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Annotated, Any, NamedTuple

import numpy as np

from fastboot import checks, limits
from fastboot.adjustments.calibration import ToTotals
from fastboot.adjustments.imputation import Impute
from fastboot.adjustments.nonresponse import Nonresponse
from fastboot.arrays import Floats, Ints, Words, for_each_sample
from fastboot.data.columns import Columns
from fastboot.data.table import Table
from fastboot.designs.design import Design
from fastboot.driver.request import Assembly, Bound, Request, check_statistics
from fastboot.engine import Batch
from fastboot.errors import InputError, SampleError
from fastboot.estimators.base import Output
from fastboot.frozen import Frozen, arguments, lazy, parts
from fastboot.kernels import _custom
from fastboot.methods.base import Method
from fastboot.methods.freedom import check_df
from fastboot.methods.stage_variance import design_df
from fastboot.rules.choice import chosen
from fastboot.seeds import METHODS, as_keys, derive
from fastboot.simulation.execution import populations
from fastboot.simulation.execution.records import RUNS, Records, Span
from fastboot.simulation.plans.base import Plan, Sampler
from fastboot.statistics.base import Statistic, leaves

ROWS_AT_A_TIME = 120_000  # sampled rows that are drawn together
PILOT_RUNS = 25
OWN_TRUTH = "each statistic's own value in the population"
RUN, ROW = "run", "_row"  # columns of a table of samples


class Drawn(NamedTuple):
    """Samples of one shape."""

    positions: Ints  # in their span
    keys: Words
    batch: Batch
    sampler: Sampler
    truth: Floats  # (S, outputs), or (1, outputs)
    chain: int


class Role(NamedTuple):
    estimator: str  # the names of its chain and its statistic, if they have any
    label: str  # without the chain's name
    target: str  # the label of what it estimates


class Experiment(Frozen):
    """No result depends on how runs are grouped, so any range can be computed anywhere."""

    population: Any  # a table, or a function that makes one
    plan: Plan
    statistics: Annotated[Any, check_statistics]
    asked: tuple[Method | None, ...]
    ancillaries: tuple[Any, ...]
    truth: checks.Numbers | None
    confidence_level: Annotated[float, checks.probability]
    df: Annotated[Any, check_df]
    seed: int
    targets: tuple[Statistic, ...] = ()  # whose true values the statistics aim at, if not their own
    # Known once a pilot run has succeeded:
    methods: tuple[Method, ...] = ()  # with what was left open filled in
    labels: Sequence[str] = ()
    sample_rows: int = ROWS_AT_A_TIME
    roles: Sequence[Role] = ()  # of the outputs
    chains: tuple["Experiment", ...] = ()  # of each that the plan names, as a study of it alone

    def _settle(self) -> None:
        plans = "SurveyPlan(50), or a TwoPhasePlan or GivenSamples"
        checks.instance("plan", self.plan, Plan, plans)
        kinds = str, Statistic, Callable
        for each in self.ancillaries:
            checks.instance("ancillary", each, kinds, "a column, statistic or function")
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
        table = self.population.select(self.column_names)
        chains = tuple(each._changed(population=table) for each in self.chains)
        return self._changed(population=table, chains=chains)

    def table(self, run: int) -> Table:
        if isinstance(self.population, Table):
            return self.population
        keys = self.keys(Span(RUNS, run, run + 1))
        return next(populations.generate(self.population, keys, None))

    @property
    def _targets(self) -> list[Statistic]:
        return [each._target()._changed(_name="") for each in self.targets or self.statistics]

    @property
    def truth_in_words(self) -> str:
        if not self.targets:
            return "as given" if self.truth else OWN_TRUTH
        return f"{' and '.join(dict.fromkeys(map(repr, self._targets)))} in the population"

    def _sampler(self, batch: Batch) -> tuple[Sampler, Floats]:
        """With the populations' true values."""
        # A truth given for generated populations is the model's, and a model is never exhausted.
        is_finite = isinstance(self.population, Table) or self.truth is None
        outcomes = list(dict.fromkeys(name for each in self.statistics for name in each._outcomes))
        sampler = self.plan._sampler()(self.plan, batch, outcomes, is_finite)
        if self.truth is not None:
            return sampler, np.array([self.truth])
        truths = np.empty((0, 0))
        for samples, part in batch.by_shape(batch.layout.weighted is not None):
            found = Assembly(part, self._targets).point_estimates().estimate
            truths = truths if truths.size else np.empty((batch.n_samples, found.shape[1]))
            truths[samples] = found
        return sampler, truths

    @lazy
    def _first_size(self) -> int:
        return self.table(0).n_rows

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
        self, span: Span, at: Ints | None = None, whole: bool = False, chains: Sequence[int] = (0,)
    ) -> Iterator[Drawn]:
        """The span's samples, or those `at` some positions in it. `whole` ones have all columns."""
        keys, wanted = self.keys(span), np.arange(span.size) if at is None else at
        # A draw by size passes over the whole frame, which many samples should share.
        n_rows = max(ROWS_AT_A_TIME, getattr(self.population, "n_rows", 0) // 10)
        step = max(n_rows // self.sample_rows, 1)
        names = None if whole else self.column_names
        for chunk in (wanted[start : start + step] for start in range(0, len(wanted), step)):
            for members, sampler, truth in self._samplers(keys[chunk], names):
                positions = chunk[members]
                batches = sampler.draw(keys[positions], span.start + positions, chains)
                for k, samples, batch in batches:
                    own, places = truth if len(truth) == 1 else truth[samples], positions[samples]
                    yield Drawn(places, keys[places], batch, sampler, own, k)

    def design(self, run: int, chain: int) -> Design:
        with np.errstate(all="ignore"):
            (drawn,) = self.draw(Span(RUNS, run, run + 1), None, True, [chain])
        return drawn.sampler.design(drawn.batch)

    def samples(self, runs: Ints) -> Iterator[dict[str, np.ndarray]]:
        """Those runs' rows as plain columns, a batch at a time."""
        limits.STORED.check(len(runs) * self.sample_rows)
        for drawn in self.draw(Span(RUNS, 0, runs.max() + 1), runs, whole=True):
            layout, columns = drawn.batch.layout, drawn.sampler.named(drawn.batch)
            has_weight = layout.weights.any(1, keepdims=True)
            is_live = for_each_sample(layout.is_live & has_weight, layout.n_samples)
            if RUN in columns.table.names:
                raise InputError(f"The column name {RUN!r} is kept for the samples; rename it.")
            numbers = drawn.positions.repeat(is_live.sum(axis=1))
            of_runs = {RUN: numbers, ROW: columns.numbers[is_live]}
            yield of_runs | columns.end_to_end(is_live).to_dict(0, is_live.sum())

    def design_df(self) -> float:
        """The first sample's, unless a number was given."""
        if not isinstance(self.df, str | None):
            return float(self.df)
        return float(design_df(next(self.draw(self.first_runs(1))).batch.layout)[0]) or np.inf

    def blank(self, series: str, n_runs: int) -> Records:
        return Records.blank(series, n_runs, self.labels, self.methods, self.ancillaries)

    def piloted(self) -> "Experiment":
        """With its labels and default methods, from the first run whose sample is usable."""
        if (chains := self.plan._chains)[0].name:
            plans = (self.plan._changed(adjust=chain.steps) for chain in chains)
            alone = tuple(replace(self, plan=plan).piloted() for plan in plans)
            labels, roles = [], []
            for chain, one in zip(chains, alone, strict=True):
                for role in one.roles:
                    labels.append(f"{chain.name}: {role.label}")
                    estimator = f"{chain.name}, {role.estimator}" if role.estimator else chain.name
                    roles.append(role._replace(estimator=estimator))
            shared = {"methods": alone[0].methods, "sample_rows": alone[0].sample_rows}
            return self._changed(labels=tuple(labels), roles=roles, chains=alone, **shared)
        span, problems = self.first_runs(PILOT_RUNS), []
        for drawn in self.draw(span):  # one at a time, while their size is unknown
            try:
                drawn.batch.check()
                found = Assembly(drawn.batch, self.statistics).point_estimates()
            except SampleError as error:
                problems.append(error)
                continue
            if (n := drawn.truth.shape[1]) != len(labels := found.labels):
                raise InputError(f"truth has {n} value(s), but there are {len(labels)} outputs.")
            methods = tuple(chosen(x, drawn.batch, leaves(self.statistics)) for x in self.asked)
            self._set(labels=tuple(labels), methods=methods, sample_rows=drawn.batch.layout.width)
            self._set(roles=self._roles(found.outputs, drawn.batch))
            return self
        raise InputError(f"None of the first {span.size} samples is usable. {problems[0]}")

    def _roles(self, outputs: Sequence[Output], batch: Batch) -> list[Role]:
        targets = outputs
        if self.targets:  # only for their labels, so any weights will do
            plain = Batch(replace(batch.columns, gaps={}), replace(batch.layout, response=None))
            targets = Assembly(plain, self._targets).point_estimates().outputs
        elif any(each._name for each in self.statistics):
            unnamed = [each._changed(_name="") for each in self.statistics]
            targets = Assembly(batch, unnamed).point_estimates().outputs
        if [each.domain for each in outputs] != [each.domain for each in targets]:
            raise InputError("truth must have the domains of the statistics that aim at it.")
        # Rivals for one truth that have no names go by their own.
        are_rivals = bool(self.targets) and len(self.statistics) > 1
        return [
            Role(own.estimator or own.name * are_rivals, own.label, target.label)
            for own, target in zip(outputs, targets, strict=True)
        ]

    def slow_parts(self) -> list[str]:
        """What must be called from Python for each run or replicate, and so cannot be batched."""
        requests = {
            "the population is generated by a function": self.population,
            "the plan draws by a function": self.plan,
            "an ancillary is a function": self.ancillaries,
            "a statistic's function is not compiled with @njit": leaves(self.statistics),
            "a method's function is not compiled with @njit": self.methods,
        }
        return [reason for reason, request in requests.items() if needs_python(request)]

    def remarks(self) -> list[str]:
        """What a study's notes say once, of the request as a whole."""
        slow = " and ".join(self.slow_parts())
        remarks = [f"each run needs Python, which is slow, because {slow}"] if slow else []
        is_own = any(getattr(each, "missing", None) for each in leaves(self.statistics))
        has_gaps = self.plan.response not in (None, 1) and not is_own
        for chain in self.plan._chains:
            if has_gaps and not any(isinstance(each, Impute | Nonresponse) for each in chain.steps):
                remarks.append(
                    f"{chain.name}: " * bool(chain.name) + "nothing reweights or imputes for the "
                    "nonrespondents, so the estimates describe the respondents alone and may be "
                    "biased"
                )
        return remarks

    def uses_varying_totals(self) -> bool:
        """Whether samples take as known what varies between populations, about a fixed truth."""
        if isinstance(self.population, Table) or self.truth is None:
            return False
        if any(isinstance(each, ToTotals) for chain in self.plan._chains for each in chain.steps):
            return True
        declared, shares = self.plan._frame, set()
        for run in range(self.first_runs(4).size):
            size = declared._layout(Columns(self.table(run))).first_stage.size[0]
            shares.add(tuple(size / size.sum()))
        return len(shares) > 1


def needs_python(request: Any) -> bool:
    return any(callable(part) and not _custom.is_compiled(part) for part in parts(request))
