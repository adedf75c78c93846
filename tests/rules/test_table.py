"""What follows from the table of rules, over a grid of designs, adjustments and statistics."""

import re
from functools import cache

import pytest

import fastboot as fb
from fastboot.designs.design import batch_of
from fastboot.methods.base import Method
from fastboot.methods.replication import SuppliedWeights
from fastboot.rules import choice
from fastboot.rules.table import COLUMNS, OPTIONS, SYMBOLS, Fact, Verdict
from fastboot.statistics.base import leaves
from tests.helpers import quietly
from tests.rules import manual
from tests.rules.grid import ADJUSTMENTS, DESIGNS, METHODS, STATISTICS

NAMES = vars(fb) | {"SuppliedWeights": SuppliedWeights}
every_design = pytest.mark.parametrize("name", DESIGNS)


@cache
def adjusted(name):
    """The design under each adjustment that it takes."""
    plain, found = quietly(DESIGNS[name]), {}
    for step, adjust in ADJUSTMENTS.items():
        if "first phase" not in step or isinstance(plain, fb.TwoPhase):
            found[step] = quietly(adjust, plain)
    return found


def listed(statistics):
    return leaves(statistics if isinstance(statistics, list) else [statistics])


def told(design, statistics, method):
    """The result, if there is one, and all that the user is told."""
    try:
        result = quietly(fb.estimate, design, statistics, method, rng=1, threads=1)
    except fb.InputError as error:
        return None, [str(error)]
    return result, result.warnings


def test_every_cell_is_filled():
    for fact in Fact:
        cells = fact.value.cells.split()
        assert len(cells) == len(COLUMNS) and set(cells) <= set(SYMBOLS), fact
        changed = [s for option in OPTIONS for s, facts in option.cells.items() if fact in facts]
        assert fact.value.why or not set("+!?") & {*cells, *changed}, f"{fact} has no sentence"


def test_every_method_has_one_column():
    public = [name for name, x in NAMES.items() if isinstance(x, type) and issubclass(x, Method)]
    assert sorted(sum(COLUMNS.values(), ["Woodruff"])) == sorted(public)
    assert {column for option in OPTIONS for column in option.columns.split()} <= set(COLUMNS)


@every_design
def test_the_default_is_sound_wherever_some_method_is(name):
    for step, design in adjusted(name).items():
        batch = batch_of(design)
        for label, statistics in STATISTICS.items():
            plain = listed(statistics)
            default = choice._best(batch, plain)[1]
            if choice.worst(default, batch, plain) <= Verdict.SLOW:
                continue
            for method in (*METHODS, *map(fb.Woodruff, METHODS[:-3])):
                method = choice.chosen(method, batch, plain)
                if choice.worst(method, batch, plain) <= Verdict.SLOW:
                    assert told(design, statistics, method)[0] is None, (step, label, method)


@every_design
def test_the_default_warns_of_nothing_that_another_method_escapes(name):
    """By what the user sees, and not by the table."""
    design = adjusted(name)["none"]
    for label, statistics in STATISTICS.items():
        result, messages = told(design, statistics, None)
        if result is not None and any(repr(result.method._core) in text for text in messages):
            assert all(told(design, statistics, method)[1] for method in METHODS), label


def advised(text):
    """The calls that a message names after "Use"."""
    for sentence in re.findall(r"\bUse (.*?)(?:\.\s|\.$)", text):
        depth = start = 0
        for token in re.finditer(r"[A-Z]\w+\(|[()]", sentence):
            start = token.start() if depth == 0 else start
            depth += -1 if token[0] == ")" else 1
            if depth == 0:
                yield eval(sentence[start : token.end()], NAMES | FUNCTIONS)


FUNCTIONS = {m.function.__name__: m.function for m in METHODS if hasattr(m, "function")}


@every_design
def test_every_method_that_a_message_advises_is_accepted(name):
    n_tried = 0
    for step in ("none", "raked, then trimmed", "estimated totals", "imputed"):
        design = adjusted(name)[step]
        for label in ("imputed mean", "median", "poverty rate", "custom")[
            : 4 - 3 * (step != "none")
        ]:
            statistics = STATISTICS[label]
            messages = {text for each in METHODS for text in told(design, statistics, each)[1]}
            for method in {method for text in messages for method in advised(text)}:
                result, said = told(design, statistics, method)
                assert result is not None, (step, label, method, said)
                n_tried += 1
    assert n_tried or name.startswith("supplied")


def test_a_poverty_rate_in_two_phases_is_not_left_to_the_jackknife():
    result = fb.estimate(DESIGNS["two phases, poisson second"](), fb.LowIncomeProportion("y"))
    assert result.method == fb.TwoPhaseBootstrap(2000)


@pytest.mark.parametrize("kind", [fb.Jackknife, fb.RaoWuBootstrap, fb.BernoulliBootstrap])
def test_a_named_method_covers_the_designs_stages(kind):
    design, size = DESIGNS["two stages"](), [20] * (kind is not fb.Jackknife)
    usual, every = (
        fb.estimate(design, fb.Total("y"), kind(*size, stages=each), rng=1)
        for each in (None, "all")
    )
    assert usual.se == every.se
    with pytest.warns(fb.ResamplingWarning, match="only the first stage"):
        fb.estimate(design, fb.Total("y"), kind(*size, stages="first"))


def test_the_manuals_tables_follow_from_the_rules():
    for path in manual.PAGES:
        assert path.read_text(encoding="utf-8") == manual.page(path)
