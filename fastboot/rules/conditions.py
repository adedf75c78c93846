"""When the facts of the table hold, where that takes more than a line.

A condition gives a truth value, flags for the samples (S,), or `Notes` of the figure to quote.
"""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np

from fastboot.arrays import Flags, Floats, group_support, pick
from fastboot.engine.batch import Batch
from fastboot.engine.log import Notes, note_each

LARGE_FRACTION = 0.05  # above it, ignoring the sampling fraction is worth a warning
SMALL_CELL = 10  # below this, n draws from n lose over a tenth of the variance
SMALL_PHASE = 100  # at 60 rows of unequal weight, a bootstrap's variances fall up to 17% short
LOST_SHARE = 0.05  # of the first phase's variance, above which leaving it out is worth a warning
HEAPED = 0.03  # of a column's values, on the commonest
MANY_UNITS = 5000
MANY_VISITS = 20_000_000
MANY_GROUPS = 100  # domains, or cells that cross strata: every replicate visits them all


class Case:
    """Plain statistics of a batch, as the table sees them. `declared` gives each fact's owners."""

    def __init__(self, batch: Batch, statistics: Sequence[Any], declared: dict[Any, list[Any]]):
        self.batch, self.statistics, self.declared = batch, statistics, declared
        self.layout = layout = batch.layout
        self.first: Any = layout.stages[0] if layout.stages else None
        self.phase: Any = layout.phase2
        self.later_sampling = [stage.sampling for stage in layout.stages[1:]]
        self.reweightings = [step for step in batch.adjustments if not step._imputes]


def if_large(fractions: Floats) -> Notes:
    largest = fractions.max(axis=1)
    return note_each(largest > LARGE_FRACTION, largest, "{:.2f}".format)


def whole_strata(case: Case) -> Notes:
    """Where no other stratum's fraction is large enough to be quoted."""
    is_quoted = (case.first.fraction * case.first.is_varied > LARGE_FRACTION).any(axis=1)
    return if_large(case.first.fraction * ~is_quoted[:, None])


def many_are_sampled(case: Case) -> Flags:
    """Up to here, a correction takes under a tenth of a variance that is half due to response,
    and a sample's smoothed density is near enough that of the population's own few values.
    """
    sampled = case.layout.row_probability * (1 if case.phase is None else case.phase.by_row)
    return np.asarray(((sampled > 0.2001) & (sampled < 1)).any(axis=1))


def few_rows(case: Case, statistics: Sequence[Any]) -> Flags:
    table, n_rows = case.batch.columns.table, case.layout.n_rows
    n_domains = max(len(table.labels(each.by).levels) if each.by else 1 for each in statistics)
    return np.asarray((n_rows if case.phase is None else case.phase.counts[0]) < 1000 * n_domains)


def is_heaped(batch: Batch, statistics: Sequence[Any]) -> bool:
    table = batch.columns.table
    names = {y for each in statistics for y in each.y}
    for values in (table.numeric(name) for name in names.intersection(table.names)):
        some = values[:: len(values) // 1000 + 1]
        counts = np.unique(some[np.isfinite(some)], return_counts=True)[1]
        if counts.max(initial=0) > max(4, HEAPED * counts.sum()):
            return True
    return False


def rough_gap(case: Case, gaps: Sequence[Any]) -> Any:
    """Few rows lie near its quantiles, and a density will serve in their place."""
    has_density = ~many_are_sampled(case) & ~many_units(case) & (not is_heaped(case.batch, gaps))
    return has_density & few_rows(case, gaps)


def imputed_quantile(case: Case) -> bool:
    imputed = {step._imputes for step in case.batch.adjustments if getattr(step, "rao_shao", False)}
    return any(hasattr(each, "p") and imputed.intersection(each.y) for each in case.statistics)


def strata_over(case: Case, n_psus: int) -> Notes:
    return case.layout.strata.notes(case.first.n_uncertain > n_psus, str)


def _chance_if_subsampled(case: Case) -> Floats:
    """The probability (S, n) of the PSU of each row that a later stage might have missed."""
    is_missable = (pick(~stage.is_certain, stage.unit) for stage in case.layout.stages[1:])
    return pick(case.first.probability, case.first.unit) * reduce(np.logical_or, is_missable)


def later_stages(case: Case) -> Notes:
    if not case.later_sampling:
        return {}
    chance = _chance_if_subsampled(case)
    return if_large(chance * (chance < 1).all(axis=1, keepdims=True))


def stages_in_certain_psus(case: Case) -> Notes:
    return if_large(_chance_if_subsampled(case) == 1) if case.later_sampling else {}


def lonely(case: Case) -> Any:
    return case.layout.lonely_psu == "adjust" and case.first.is_lonely.any(axis=1)


def lonely_in_stages(case: Case) -> Any:
    layout = case.layout
    if layout.lonely_psu != "adjust" or len(layout.parent_probabilities) == 1:
        return False
    stages = zip(layout.stages, layout.parent_probabilities, strict=False)
    return reduce(np.logical_or, ((stage.is_lonely & (p > 0)).any(axis=1) for stage, p in stages))


def ordered_phase(case: Case) -> Any:
    layout = case.layout
    return case.phase.is_ordered and layout.is_clustered | ~layout.has_nested_cells


def small_cell(case: Case) -> Notes:
    smallest = case.phase.second_sizes.min(axis=1)
    return note_each(smallest < SMALL_CELL, smallest, str)


def few_drawn(case: Case) -> Any:
    drawn = case.phase.n_uncertain
    return case.phase.names.notes((drawn > 0) & (drawn < SMALL_CELL), str)


def cell_in_one_cluster(case: Case) -> Any:
    layout, phase = case.layout, case.phase
    is_live = phase.is_live[:, : phase.widths[0]] * 1.0
    psu = group_support(phase.row_cells, phase.n_cells, layout.psu, is_live)[1]
    return phase.names.notes((psu >= 0) & (phase.fraction < 1) & layout.is_clustered[:, None], str)


def complex_imputation(case: Case) -> Any:
    layout = case.layout
    return layout.response is not None and (
        len(case.batch.adjustments) > 1 or layout.is_clustered | ~layout.has_equal_weights
    )


def single_respondent(case: Case) -> Any:
    if case.layout.response is None:
        return False
    classes = case.layout.subsample
    return ((classes.second_sizes == 1) & (classes.first_sizes > 1)).any(axis=1)


def one_other_row(case: Case) -> Notes:
    layout, cells = case.layout, case.layout.subsample
    if case.layout.response is not None and not case.layout.response.uses_auxiliary:
        return {}
    is_lone = cells.first_sizes - cells.second_sizes == 1
    lost = ((1 - layout.part_fractions[1]) * is_lone).sum(axis=1) / layout.n_rows
    return note_each(lost > LOST_SHARE, is_lone.sum(axis=1), "{:,}".format)


def many_units(case: Case) -> Flags:
    """At the last stage that adds to the variance."""
    return case.layout.stages[len(case.layout.parent_probabilities) - 1].n_units > MANY_UNITS


def many_visits(case: Case) -> Flags:
    """In clusters, where even a bootstrap would visit the rows as often as the jackknife."""
    n_rows, n_psus = case.layout.n_rows, case.first.n_units
    return np.asarray((n_psus * n_rows > MANY_VISITS) & (n_psus < n_rows))


def many_groups(case: Case) -> bool:
    layout, phase = case.layout, case.phase
    if not many_units(case).any():
        return False
    if phase is not None and phase.n_cells > MANY_GROUPS:
        is_simple = phase.probability is None and case.first.unequal is None
        has_one_stage = len(layout.parent_probabilities) == 1
        if not (is_simple and has_one_stage and layout.has_nested_cells.all()):
            return True
    groups = [each.by for each in case.statistics]
    groups += [getattr(step, "classes", ()) for step in case.batch.adjustments]
    found = (case.batch.columns.table.labels(names) for names in groups if names)
    return any(len(labels.levels) > MANY_GROUPS for labels in found)
