"""The scheme of a prepared design, and its adjustments solved once under that."""

from dataclasses import replace
from functools import partial
from itertools import takewhile
from typing import Any

from fastboot.arrays import Words
from fastboot.engine import Batch, Scheme
from fastboot.engine.held import Solved
from fastboot.methods.base import Method
from fastboot.methods.replication import blocks
from fastboot.rules.table import Fact
from fastboot.seeds import as_keys

FEW_WEIGHTS = 1_000_000  # which are read in less time than any adjustment takes to set up
PASSES = 20  # over its cells, that an iterated calibration costs in a replicate


def scheme_of(core: Method, batch: Batch, seeds: Words) -> Any:
    """Bound anew, unless the design was prepared for this method and seed."""
    held = batch.held
    if not (held and held.core == core and (held.seed == seeds[0] or not core._is_random)):
        return core._bind_rows(batch, seeds)
    bind = partial(held.core._bind_rows, batch, as_keys(held.seed))
    # Supplied weights gather each request's totals into one pass, so requests cannot share them.
    scheme = bind() if batch.layout.supplied else held.once("scheme", bind)
    if not (batch.adjustments and isinstance(scheme, Scheme)):
        return scheme
    solved = held.once("solved", lambda: _solved(batch, scheme, held.memory))
    return replace(scheme, solved=solved, textbook=None) if solved else scheme


def _solved(batch: Batch, scheme: Scheme, memory: int) -> Solved | None:
    """None unless the weights fit, and reading them is quicker than adjusting totals by cell."""
    steps = list(takewhile(lambda step: not step._imputes, batch.adjustments))
    if not steps or any(step._adds_replicates(scheme) for step in batch.adjustments[len(steps) :]):
        return None
    sample = batch.before(len(steps)).sample(scheme)
    n_rows = sample.weights.n_rows
    n_weights = n_rows * (sample.scheme.n_replicates + 1)
    n_cells = sum(each.variables.index.size for each in sample.layers if hasattr(each, "variables"))
    is_slow = PASSES * n_cells > n_rows or any(Fact.VISITS_ROWS in step._facts for step in steps)
    if 8 * n_weights > memory or not (is_slow or n_weights <= FEW_WEIGHTS):
        return None
    return Solved(sample, len(steps), blocks(sample.scheme, 8 * n_rows + sample.full.n_bytes, 0.0))
