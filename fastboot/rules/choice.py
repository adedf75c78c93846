"""What follows from the table of rules: the default method, refusals, warnings and advice."""

from collections.abc import Iterator, Sequence
from dataclasses import MISSING, fields
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from fastboot import checks
from fastboot.engine import Adjustment, Batch, Notes
from fastboot.errors import InputError, SampleError, UnsuitedError
from fastboot.methods.balanced.quadratic import FayReplication, SuccessiveDifference
from fastboot.methods.base import Method
from fastboot.methods.bootstrap.one_phase import RaoWuBootstrap
from fastboot.methods.bootstrap.two_phase import MeanAdjustedBootstrap, TwoPhaseBootstrap
from fastboot.methods.jackknife.delete_one import Jackknife
from fastboot.methods.linearization.taylor import Linearization
from fastboot.methods.replication import SuppliedWeights
from fastboot.methods.woodruff import Woodruff
from fastboot.rules.conditions import LARGE_FRACTION, Case, is_heaped
from fastboot.rules.table import COLUMNS, OPTIONS, SYMBOLS, Fact, Option, Verdict
from fastboot.statistics.base import Statistic

DEFAULT_REPLICATES = 2000


class Objection(NamedTuple):
    """A fact that holds, and against which a method is not sound."""

    verdict: Verdict
    fact: Fact
    figure: str  # or the name of a stratum, or the statistic that declared it
    where: Any  # flags (S,), or True
    is_of_statistic: bool


def column_of(method: Method) -> str:
    for kind in type(method).__mro__:
        for column, names in COLUMNS.items():
            if kind.__name__ in names:
                return column
    raise InputError(f"{method!r} has no column in the table of rules.")


@cache
def _options(column: str) -> list[Option]:
    return [option for option in OPTIONS if column in option.columns.split()]


@cache
def _unsound(column: str, chosen: tuple[str, ...], kind: str) -> list[tuple[Verdict, Fact, Any]]:
    """Refusals first, as later conditions may assume that none holds. With the fact it is given."""
    position = list(COLUMNS).index(column)
    symbols = {fact: fact.value.cells.split()[position] for fact in Fact}
    for option in _options(column):
        if option.what in chosen:
            symbols |= {fact: symbol for symbol, facts in option.cells.items() for fact in facts}
    lines = [(SYMBOLS[symbol], fact) for fact, symbol in symbols.items() if kind in fact.value.on]
    return [
        (verdict, fact, fact if (given := fact.value.given) is True else given and Fact(given))
        for verdict, fact in sorted(lines, key=lambda line: line[0] < Verdict.REFUSED)
        if verdict
    ]


def objections(
    method: Method, batch: Batch, statistics: Sequence[Statistic], least: Verdict = Verdict.SLOW
) -> Iterator[Objection]:
    """Those that are at `least` so grave. Only the facts that could be such are looked into."""
    declared: dict[Fact, list[Any]] = {}
    owners: list[Adjustment | Statistic] = [*batch.adjustments, *statistics]
    for owner in owners:
        for fact in method._facts_of(owner):
            declared.setdefault(fact, []).append(owner)
    case, core = Case(batch, statistics, declared), method._core
    column = column_of(core)
    chosen = tuple([option.what for option in _options(column) if option.is_chosen(core)])
    for verdict, fact, given in _unsound(column, chosen, batch.layout.kind):
        if verdict < least or (given and given not in declared):
            continue
        holds = fact.value.holds(case)
        if holds is False or not (isinstance(holds, dict) or np.any(holds)):
            continue
        if given:
            for owner in declared[given]:
                yield Objection(verdict, fact, repr(owner), holds, isinstance(owner, Statistic))
        else:
            for figure, where in holds.items() if isinstance(holds, dict) else [("", holds)]:
                yield Objection(verdict, fact, figure, where, False)


def worst(method: Method, batch: Batch, statistics: Sequence[Statistic]) -> Verdict:
    found = Verdict.SOUND
    for objection in objections(method, batch, statistics):
        if (found := max(found, objection.verdict)) == Verdict.REFUSED:
            break
    return found


def _with_options(method: Method, **options: Any) -> Method:
    core = method._core._changed(**options)
    return core if method._core is method else method._changed(method=core)


def _with_stages(method: Method, batch: Batch) -> Method:
    """It covers every stage that adds to the variance, unless one that adds little is refused."""
    layout, core = batch.layout, method._core
    if len(layout.stages) < 2 or getattr(core, "stages", "none to choose") is not None:
        return method
    later = list(zip(layout.stages, layout.parent_probabilities, strict=False))[1:]
    if not later or later[0][1].max() > LARGE_FRACTION:
        return method
    is_lonely = any((stage.is_lonely & (reached > 0)).any() for stage, reached in later)
    if (is_lonely and layout.lonely_psu == "fail") or worst(core, batch, ()) == Verdict.REFUSED:
        return _with_options(method, stages="first")
    return method


def _candidates(batch: Batch, statistics: Sequence[Statistic]) -> Iterator[Method]:
    """In order of preference."""
    quantiles = [each for each in statistics if Fact.QUANTILE in each._facts]
    layout, has_quantile = batch.layout, bool(quantiles)
    if layout.supplied is not None or layout.phase2 is not None:
        own: Method = MeanAdjustedBootstrap(DEFAULT_REPLICATES)
        own = SuppliedWeights(center=layout.supplied.center) if layout.supplied else own
        # Only Woodruff's limits cover a quantile that is tied.
        yield Woodruff(own) if is_heaped(batch, quantiles) else own
        if layout.supplied is not None:
            yield from [Woodruff(own)] * has_quantile
            return
        bootstrap: Any = TwoPhaseBootstrap(DEFAULT_REPLICATES)
        methods: list[Method] = [Jackknife(), bootstrap]
        inverted = partial(Woodruff)
    else:
        bootstrap = RaoWuBootstrap(DEFAULT_REPLICATES)
        # Rao and Wu's rescaling breaks ties in the cumulated weights towards the estimate, so even
        # under a bootstrap a quantile's interval covers better by Woodruff's method.
        inverted = partial(Woodruff, replicates=None if layout.joint else bootstrap)
        methods = [FayReplication()] if layout.joint else []
        methods += [] if layout.order is None else [Linearization(), SuccessiveDifference()]
        methods += [Jackknife(), bootstrap]
        if any(Fact.OWN_RESPONSE in each._facts for each in statistics):
            methods.append(bootstrap._changed(fpc="none"))
    yield from map(inverted, methods) if has_quantile else methods
    if any(Fact.GAP in each._facts for each in statistics):
        yield from (Woodruff(x, replicates=bootstrap) for x in (Jackknife(), Linearization()))
    yield inverted(Linearization()) if has_quantile else Linearization()


def _best(batch: Batch, statistics: Sequence[Statistic]) -> tuple[Verdict, Method]:
    judged = []
    for candidate in _candidates(batch, statistics):
        verdict = worst(method := _with_stages(candidate, batch), batch, statistics)
        if verdict == Verdict.SOUND:
            return verdict, method
        n_costs = len([*objections(method, batch, statistics)]) if verdict == Verdict.SLOW else 0
        judged.append((verdict, n_costs, method))
    verdict, _, method = min(judged, key=lambda each: each[:2])
    return verdict, method


def chosen(method: Method | None, batch: Batch, statistics: Sequence[Statistic]) -> Method:
    """`method`, with what it leaves open filled in. The default has the least against it."""
    if method is None:
        verdict, method = _best(batch, statistics)
        if Verdict.BIASED <= verdict < Verdict.REFUSED:
            against = next(objections(method, batch, statistics, Verdict.BIASED))
            line, named = against.fact.value, "To run it even so, name it as the method."
            said = f"No method is sound here. The nearest, {method!r}, {line.why}."
            rest = line.remedy, named * (batch.layout.supplied is None)
            raise InputError(" ".join(filter(None, [said.replace("{}", against.figure), *rest])))
        return method
    checks.instance("method", method, Method, "Jackknife() or RaoWuBootstrap(500)")
    if not isinstance(method, Woodruff) or method.method is not None:
        return _with_stages(method, batch)
    analytical = method._changed(method=Linearization())  # as Saigo (2007) has it
    is_whole = batch.layout.inside is None and not any(s.by or s.dropna for s in statistics)
    is_plain = batch.layout.is_srs and is_whole
    if method.form == "saigo" and is_plain and not worst(analytical, batch, statistics):
        return analytical
    return method._changed(method=_best(batch, statistics)[1]._core)


def _repairs(method: Method) -> Iterator[Method]:
    """The same method, with one thing changed."""
    for each in fields(method._core):
        if each.init and each.default is not MISSING:
            yield _with_options(method, **{each.name: each.default})
    if method._core is method:
        yield Woodruff(method)


def advice(method: Method, batch: Batch, statistics: Sequence[Statistic], against: Verdict) -> str:
    """It names only methods that the table accepts, and that have less `against` them."""
    verdict, default = _best(batch, statistics)
    repairs = (_with_stages(each, batch) for each in _repairs(method))
    sound = (each for each in repairs if each != default and not worst(each, batch, statistics))
    repair = next(sound, None)
    if verdict >= against or default == method:
        return f"Use {repair!r}." if repair else ""
    if batch.layout.supplied is not None:
        return "Leave the method out: supplied weights use themselves."
    return f"Use {f'{repair!r}, or ' if repair else ''}{default!r}, which is the default here."


def check(method: Method, batch: Batch, statistics: Sequence[Statistic], advises: bool) -> Notes:
    """Raise the table's refusals, and return its warnings.

    Advice depends on all the samples of a batch, so a study's notes go without.
    """
    cautions = Notes()
    against = objections(method, batch, statistics, Verdict.CONSERVATIVE)
    for verdict, fact, figure, where, is_of_statistic in against:
        line, is_refusal = fact.value, verdict == Verdict.REFUSED
        problem = f"does not suit {line.what}" if is_refusal else line.why
        is_advised = advises or (is_refusal and not line.by_sample and not is_of_statistic)
        instead = advice(method, batch, statistics, verdict) if is_advised else ""
        said = f"{method._core!r} {problem.format(figure)}."
        text = " ".join(filter(None, [said, instead, line.remedy]))
        if is_refusal and line.by_sample:
            raise SampleError(text, {text: where})
        if is_refusal:
            raise (UnsuitedError if is_of_statistic else InputError)(text)
        cautions[text] = cautions.get(text, False) | where
    return cautions
