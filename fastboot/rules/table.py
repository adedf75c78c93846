"""The table of rules: what each method does about each fact of a request.

Every default, refusal, warning of bias and piece of advice follows from it, as do the manual's
tables of methods. CONTRIBUTING.md says how to add a fact or a method.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import Enum, IntEnum
from typing import Any, NamedTuple

from fastboot.rules import conditions as when
from fastboot.rules.conditions import Case

PPS_KINDS = ("deville", "hajek", "brewer")
ONE_PHASE_KINDS = ("robust", "customary", *PPS_KINDS, "horvitz-thompson")
TWO_PHASE_KINDS = ("v0", "v1", "v2", "bootstrap", "proportionate", "jackknife")


class Verdict(IntEnum):
    """From the best to the worst."""

    SOUND = 0
    SLOW = 1  # sound, but at this size its time grows faster than the sample
    CONSERVATIVE = 2
    BIASED = 3
    INCONSISTENT = 4
    REFUSED = 5


SYMBOLS = dict(zip(".$+!?x", Verdict, strict=True))
# The heading of each column, and the methods that it speaks for.
COLUMNS = {
    "Su": ["SuppliedWeights"],
    "MA": ["MeanAdjustedBootstrap"],
    "Fa": ["FayReplication"],
    "SD": ["SuccessiveDifference"],
    "Jk": ["Jackknife"],
    "RW": ["RaoWuBootstrap"],
    "TP": ["TwoPhaseBootstrap"],
    "Li": ["Linearization"],
    "Be": ["BernoulliBootstrap"],
    "BR": ["BRR"],
    "St": ["StudentizedBootstrap"],
    "LK": ["LeeKimJackknife"],
    "Pr": ["ProportionateBootstrap", "PostStratifiedBootstrap"],
    "CB": ["CustomBootstrap"],
    "CV": ["CustomVariance"],
    "Ow": ["CustomReplicates", "CustomMethod"],  # which see all, and answer for themselves
}
SURVEY, PHASES, SUPPLIED_KIND = ("Survey",), ("TwoPhase",), ("ReplicateWeights",)


@dataclass(frozen=True, eq=False)
class Line:
    cells: str  # a symbol for each of COLUMNS
    what: str  # completes "X does not suit ..."
    holds: Callable[[Case], Any] = lambda case: True  # see `conditions`
    why: str = ""  # completes "X ...", for a method that it biases; {} is the figure that holds
    remedy: str = ""  # other than another method
    on: Sequence[str] = (*SURVEY, *PHASES)  # the kinds of design on which it can hold
    given: "Line | bool" = False  # it holds only if this, or True for itself, is declared
    by_sample: bool = False  # it refuses only the samples in which it holds, and not a whole study


ANY = *SURVEY, *PHASES, *SUPPLIED_KIND
_FRACTION = "ignores the sampling fraction (up to {}), so the SE is conservative"
_AT_ZERO = "centres each lonely PSU at zero under lonely_psu='adjust': the SE is conservative"
_FIRST_ONLY = (
    "sees only the first stage, whose sampling fraction reaches {}, so the SE may be too low"
)
_MOVES_LITTLE = "is not consistent for {}: its replicates move too little, so the SE is erratic"
_TOO_SMOOTH = "often underestimates the variance of {} where much of a population is sampled"
_IF_SMOOTH = "A Custom that is smooth in the weights should say smooth=True."


# fmt: off
class Fact(Enum):
    """What sets a request apart from a mean of a stratified sample, drawn with replacement.

    Facts of a design are read from its layout. Adjustments and statistics declare theirs.
    """

    # Kinds of design           Su MA Fa SD Jk RW TP Li Be BR St LK Pr CB CV Ow
    SUPPLIED =            Line(".  x  x  x  x  x  x  x  x  x  x  x  x  x  x  x",
        "supplied replicate weights", on=SUPPLIED_KIND)
    ONE_PHASE =           Line("x  x  .  .  .  .  x  .  .  .  .  x  x  .  .  .",
        "one phase with nothing imputed", lambda case: case.layout.response is None, on=SURVEY)
    IMPUTED =             Line("x  .  .  .  .  .  x  .  .  .  x  x  x  .  .  .",
        "one phase with an imputed column", lambda case: bool(case.layout.response), on=SURVEY)
    TWO_PHASES =          Line("x  .  x  x  .  x  .  .  x  x  x  .  .  x  x  .",
        "two phases", on=PHASES)

    # The first stage           Su MA Fa SD Jk RW TP Li Be BR St LK Pr CB CV Ow
    NO_ORDER =            Line("x  .  .  x  .  .  .  .  .  .  .  .  .  .  .  .",
        "a sample with no declared order", lambda case: case.layout.order is None,
        remedy="Declare the order of a systematic sample, with order.")
    ORDER =               Line("x  +  x  .  +  +  x  .  +  +  +  x  x  +  +  .",
        "a systematic sample", lambda case: case.layout.order is not None,
        "ignores the order of a systematic sample, so the SE is usually conservative", on=SURVEY)
    NO_JOINT =            Line("x  .  x  .  .  .  .  .  .  .  .  .  .  .  .  .",
        "a sample with no joint probabilities", lambda case: case.layout.joint is None,
        remedy="Declare the joint probabilities, with joint.")
    JOINT =               Line("x  x  .  x  x  x  x  .  x  x  x  x  x  x  x  .",
        "joint probabilities", lambda case: case.layout.joint is not None, on=SURVEY)
    PPS =                 Line("x  x  x  .  .  .  .  .  x  .  x  x  x  .  .  .",
        "unequal probabilities without replacement (PPS), with no joint ones",
        lambda case: case.first.sampling == "pps" and case.layout.joint is None)
    CERTAIN_AMONG_PPS =   Line("x  x  .  .  .  .  .  .  x  x  x  x  x  .  .  .",
        "certainty PSUs among others in a stratum",
        lambda case: case.first.sampling == "pps"
        and (case.first.n_uncertain % case.first.size.clip(1)).any(axis=1))
    POISSON =             Line("x  x  .  .  .  .  .  .  x  x  x  x  x  .  .  .",
        "a Poisson sample", lambda case: case.first.sampling == "poisson")
    LARGE_FRACTION =      Line("x  .  .  .  .  .  .  .  .  +  .  .  +  .  .  .",
        "a first-stage fraction above 0.05",
        lambda case: when.if_large(case.first.fraction * case.first.is_varied), _FRACTION)
    WHOLE_STRATA =        Line("x  .  .  .  .  .  .  .  .  .  .  .  +  .  .  .",
        "strata that are taken whole", when.whole_strata, _FRACTION)
    OVER_TWO_PSUS =       Line("x  .  .  .  .  .  .  .  .  .  .  .  .  .  .  .",
        "more than two PSUs in {}", lambda case: when.strata_over(case, 2),
        remedy="For fewer replicates, give Jackknife its groups.", by_sample=True)
    OVER_128_PSUS =       Line("x  .  .  .  .  .  .  .  .  x  .  .  .  .  .  .",
        "over 128 PSUs in {}", lambda case: when.strata_over(case, 128))

    # Later stages              Su MA Fa SD Jk RW TP Li Be BR St LK Pr CB CV Ow
    LATER_PPS =           Line("x  .  x  .  .  .  .  .  x  .  .  .  .  .  .  .",
        "PPS at a later stage", lambda case: "pps" in case.later_sampling)
    LATER_POISSON =       Line("x  .  x  .  .  .  .  .  x  .  .  .  .  .  .  .",
        "Poisson sampling at a later stage", lambda case: "poisson" in case.later_sampling)
    LATER_STAGES =        Line("x  x  x  .  .  .  .  .  .  .  x  x  .  x  .  .",
        "later stages, below a first-stage fraction above 0.05", when.later_stages, _FIRST_ONLY)
    STAGES_IF_CERTAIN =   Line("x  x  x  .  .  .  .  .  .  x  x  x  x  x  .  .",
        "later stages inside certainty PSUs", when.stages_in_certain_psus, _FIRST_ONLY)

    # lonely_psu="adjust"       Su MA Fa SD Jk RW TP Li Be BR St LK Pr CB CV Ow
    LONELY =              Line("x  x  +  +  .  +  x  .  +  +  x  x  x  x  x  .",
        "a lonely PSU to 'adjust'", when.lonely, _AT_ZERO, "Or choose lonely_psu='average'.",
        on=SURVEY, by_sample=True)
    LONELY_IN_PPS =       Line("x  x  +  +  +  +  x  .  x  +  x  x  x  x  x  .",
        "a lonely PSU to 'adjust' under PPS",
        lambda case: case.first.unequal is not None and when.lonely(case), _AT_ZERO, on=SURVEY)
    LONELY_IN_FORM =      Line("x  x  +  +  +  +  x  +  +  +  x  x  x  x  x  .",
        "a lonely PSU to 'adjust' with order or joint",
        lambda case: (case.layout.order is not None or case.layout.joint is not None)
        and when.lonely(case), _AT_ZERO, on=SURVEY)
    LONELY_IN_STAGES =    Line("x  x  x  +  +  +  x  .  x  .  .  x  x  .  .  .",
        "a lonely unit to 'adjust' among several stages", when.lonely_in_stages, _AT_ZERO,
        on=SURVEY, by_sample=True)

    # A second phase            Su MA Fa SD Jk RW TP Li Be BR St LK Pr CB CV Ow
    CLUSTERED_PHASES =    Line("x  x  x  x  .  x  .  .  x  x  x  .  x  x  x  .",
        "two phases in clusters", lambda case: case.layout.is_clustered, on=PHASES)
    PART_OF_CLUSTERS =    Line("x  x  x  x  .  x  .  .  x  x  x  !  x  x  x  .",
        "a subsample of clusters' rows",
        lambda case: case.layout.is_clustered & (case.phase.counts[1] > 0),
        "is biased upward when y is clustered or clusters hold uneven shares of a cell, most at a "
        "large first-phase fraction", on=PHASES)
    UNEQUAL_WEIGHTS =     Line("x  x  x  x  .  x  .  .  x  x  x  x  x  x  x  .",
        "two phases, unless with equal weights in each stratum",
        lambda case: ~case.layout.has_equal_weights, on=PHASES)
    CROSSING_CELLS =      Line("x  x  x  x  .  x  .  .  x  x  x  x  x  x  x  .",
        "cells that cross strata", lambda case: ~case.layout.has_nested_cells, on=PHASES)
    UNEQUAL_PHASE =       Line("x  x  x  x  .  x  .  .  x  x  x  x  x  x  x  .",
        "a second phase, unless with equal probabilities in a cell",
        lambda case: case.phase.sampling != "srs", on=PHASES)
    POISSON_PHASE =       Line("x  x  x  x  .  x  .  .  x  x  x  x  x  x  x  .",
        "a Poisson second phase", lambda case: case.phase.sampling == "poisson", on=PHASES)
    ORDERED_PHASE =       Line("x  x  x  x  !  x  !  !  x  x  x  x  x  x  x  .",
        "a systematic second phase across clusters or strata", when.ordered_phase,
        "takes the second phase as well mixed, but it follows the clusters or strata, so the SE "
        "may be far too high", "phase2_draw='sampford' is well mixed.", on=PHASES)
    COMPLEX_PHASES =      Line("x  .  x  x  .  x  .  .  x  x  x  .  .  x  x  .",
        "a simple random second phase with cells, or after a complex first phase",
        lambda case: case.phase.sampling == "srs" and not case.layout.is_srs, on=PHASES)
    ADJUSTED_PHASES =     Line("x  .  x  x  .  x  .  x  x  x  x  .  .  x  x  .",
        "an adjustment in two phases", lambda case: case.layout.has_adjustments, on=PHASES)
    PHASES_AT_FRACTION =  Line("x  .  x  x  .  x  .  .  x  x  x  .  .  x  x  .",
        "a second phase below a first-phase fraction above 0.05",
        lambda case: when.if_large(case.first.fraction * (case.phase.counts[1] > 0)[:, None]),
        "shrinks the second phase's variance by the first phase's fraction (up to {}), so the SE "
        "is too low", on=PHASES)
    SMALL_CELL =          Line("x  .  x  x  .  x  .  .  x  x  x  .  !  x  x  .",
        "a cell of under 10 second-phase rows", when.small_cell,
        "underestimates by a factor (n - 1) / n in a cell of n second-phase rows, and the smallest "
        "has {}", on=PHASES)
    FEW_DRAWN =           Line("x  .  x  x  .  x  !  .  x  x  x  .  .  x  x  .",
        "under 10 rows drawn by chance from a cell", when.few_drawn,
        "has under 10 rows drawn by chance in {}, so the SE may be too low", on=PHASES)
    SMALL_UNEQUAL_PHASE = Line("x  x  x  x  .  x  !  .  x  x  x  x  x  x  x  .",
        "under 100 second-phase rows of unequal probabilities",
        lambda case: case.phase.sampling != "srs" and case.phase.counts[0] < when.SMALL_PHASE,
        "gives a somewhat low SE, except for a total, with unequal probabilities and under 100 "
        "rows in the second phase", on=PHASES)
    CELL_IN_ONE_CLUSTER = Line("x  x  x  x  .  x  .  .  x  x  x  !  x  x  x  .",
        "a cell whose second phase lies in one cluster", when.cell_in_one_cluster,
        "sees no second-phase variance in {}, as one cluster holds its whole second phase, so the "
        "SE may be too low", "Merge cells.", on=PHASES)

    # Or respondents as one     Su MA Fa SD Jk RW TP Li Be BR St LK Pr CB CV Ow
    COMPLEX_IMPUTED =     Line("x  x  .  .  .  .  x  .  .  .  x  x  x  .  .  .",
        "imputation with clusters, unequal weights in a stratum or another adjustment",
        when.complex_imputation, on=SURVEY)
    SINGLE_RESPONDENT =   Line("x  x  .  .  .  .  x  .  .  .  x  x  x  .  .  .",
        "an imputation class with a single respondent in some stratum", when.single_respondent,
        remedy="Merge classes.", on=SURVEY, by_sample=True)
    RANDOM_CELLS =        Line("x  .  .  .  .  .  .  .  .  .  .  .  .  .  .  .",
        "cells or classes whose sizes vary from sample to sample",
        lambda case: case.layout.subsample.n_cells > (len(case.first.size.T) if case.phase else 1),
        "holds the sizes of the cells fixed, although they vary from sample to sample, so the SE "
        "is too low as an unconditional one")
    ONE_OTHER_ROW =       Line("x  !  .  .  .  .  .  .  .  .  .  .  .  .  .  .",
        "many cells in which only one row lacks y", when.one_other_row,
        "cannot resample the {} cell(s) in which only one row lacks y, so an SE that uses the "
        "auxiliaries may be too low")

    # Adjustments               Su MA Fa SD Jk RW TP Li Be BR St LK Pr CB CV Ow
    ADJUSTED =            Line(".  .  .  .  .  .  .  .  .  .  x  .  .  .  .  .",
        "an adjustment", lambda case: case.layout.has_adjustments, on=ANY)
    ESTIMATED_TOTALS =    Line(".  .  .  .  .  .  .  x  .  .  x  .  .  .  x  .",
        "calibration with cov, which has no linearisation", on=ANY, given=True)
    LATE_TRIMMING =       Line(".  .  .  .  .  .  .  x  .  .  x  .  .  .  x  .",
        "trim after another adjustment, which has no linearisation",
        lambda case: any(Fact.LATE_TRIMMING in step._facts for step in case.reweightings[1:]),
        on=ANY, given=True)
    REWEIGHTED =          Line(".  .  .  .  .  .  .  .  .  .  x  .  .  .  .  .",
        "reweighting for nonresponse", on=ANY, given=True)

    # Statistics                Su MA Fa SD Jk RW TP Li Be BR St LK Pr CB CV Ow
    NOT_IN_TOTALS =       Line(".  .  .  .  .  .  .  .  .  .  x  .  .  .  .  .",
        "{}, which is no formula in totals", on=ANY, given=True)
    NO_DERIVATIVE =       Line(".  .  .  .  .  .  .  x  .  .  x  .  .  .  x  .",
        "{}, which has no linearisation", on=ANY, given=True)
    QUANTILE =            Line(".  .  .  .  .  .  .  x  .  .  x  .  .  .  x  .",
        "{}, which has no linearisation but Woodruff's", on=ANY, given=True)
    RANKS =               Line(".  .  .  .  ?  .  .  .  .  .  x  ?  .  .  .  .",
        "{}, which rests on ranks", why=_MOVES_LITTLE, on=ANY, given=True)
    STEPS =               Line(".  .  !  !  .  .  .  .  .  .  x  .  .  .  .  .",
        "{}, which may move in steps and has no influence values", why=_MOVES_LITTLE,
        remedy=_IF_SMOOTH, on=ANY, given=True)
    STEPS_IF_SUPPLIED =   Line("?  x  x  x  x  x  x  x  x  x  x  x  x  x  x  x",
        "{}, which may move in steps, under supplied replicates that move little",
        lambda case: case.layout.supplied.moves_little, _MOVES_LITTLE, _IF_SMOOTH,
        on=SUPPLIED_KIND, given=STEPS)
    RANKS_IF_REWEIGHTED = Line("x  x  !  !  ?  .  x  .  .  ?  x  x  x  .  .  .",
        "{}, which rests on ranks, with nonresponse in strata that are taken whole",
        lambda case: Fact.REWEIGHTED in case.declared and case.first.is_whole.any(axis=1),
        _MOVES_LITTLE, on=SURVEY, given=RANKS)
    IMPUTED_QUANTILE =    Line("x  x  x  x  x  x  x  x  x  x  x  x  x  x  x  x",
        "{}, of an imputed column, unless by Woodruff's method", when.imputed_quantile, on=ANY,
        given=QUANTILE)
    OWN_RESPONSE =        Line("x  !  !  !  !  !  !  x  !  .  x  !  .  !  x  .",
        "{}, which sees nonrespondents, at a fraction above 0.2", when.many_are_sampled,
        "takes the variance of response for that of sampling, so the SE of {} is too low",
        given=True)
    POVERTY =             Line("x  .  .  .  .  .  .  !  .  .  x  .  .  .  !  .",
        "{}, a poverty measure or share ratio, at a fraction above 0.2", when.many_are_sampled,
        _TOO_SMOOTH, given=True)
    POVERTY_IF_FEW =      Line("x  .  .  .  .  .  .  .  .  .  x  .  .  .  .  .",
        "{}, a poverty measure or share ratio, on under 1,000 rows a domain",
        lambda case: when.few_rows(case, case.declared[Fact.POVERTY]),
        "adds the replicates' bias to the variance of {}, which is then up to 25% too high",
        given=POVERTY)
    GAP =                 Line("x  +  .  .  .  +  +  .  +  .  x  .  +  +  .  .",
        "{}, a poverty gap on under 1,000 rows a domain",
        lambda case: when.rough_gap(case, case.declared[Fact.GAP]),
        "overstates the variance of {} by 10 to 25%, as few rows lie near its median", given=True)
    GAP_BY_DENSITY =      Line("x  .  .  .  !  .  .  .  .  .  x  .  .  .  .  .",
        "{}, a poverty gap under Woodruff, at a fraction above 0.2", when.many_are_sampled,
        _TOO_SMOOTH, given=True)
    ADJUSTED_PAIRS =      Line("x  x  .  .  .  .  .  x  .  .  x  .  x  .  x  .",
        "{}, a sum over pairs, in adjusted clusters, which has no linearisation",
        lambda case: bool(case.reweightings) and case.layout.is_clustered, given=True)
    MODEL =               Line("x  .  x  x  .  x  .  x  x  x  x  .  .  x  x  .",
        "{}, with a working model, unless in the whole of two simple random samples",
        lambda case: case.layout.inside is not None or not case.layout.is_srs,
        on=PHASES, given=True)
    MODEL_BY_DOMAIN =     Line("x  .  x  x  .  x  .  x  x  x  x  .  .  x  x  .",
        "{}, with a working model, in domains", on=PHASES, given=True)
    FITTED_CHANCES =      Line("x  .  x  x  .  x  .  .  x  x  x  .  .  x  x  .",
        "{}, calibrated on fitted probabilities", remedy="It has the linearisations v0, v1 and v2.",
        on=PHASES, given=True)
    EXPORTED =            Line(".  .  .  .  .  .  .  x  .  .  x  .  .  .  x  .",
        "an export, which needs replicate weights", on=ANY, given=True)

    # Cost                      Su MA Fa SD Jk RW TP Li Be BR St LK Pr CB CV Ow
    VISITS_ROWS =         Line("x  .  .  .  $  .  .  .  .  .  .  $  .  .  .  .",
        "over 5,000 units, with a refit on the rows in each replicate", when.many_units, given=True)
    VISITS_IN_STAGES =    Line("x  .  .  $  $  .  .  .  .  .  .  $  .  .  .  .",
        "over 5,000 units at a later stage, with such a refit",
        lambda case: bool(case.later_sampling) and when.many_units(case), given=VISITS_ROWS)
    REFITS =              Line("x  .  .  $  $  $  $  .  $  .  .  $  .  .  .  .",
        "over 20 million clusters x rows, with a refit that has a linearisation", when.many_visits,
        given=True)
    MANY_GROUPS =         Line("x  .  .  .  $  .  .  .  .  .  .  $  .  .  .  .",
        "over 5,000 units, with over 100 domains, classes or complex cells", when.many_groups)


class Option(NamedTuple):
    """The cells of a method's column that one of its options changes. A later option prevails."""

    columns: str
    what: str
    is_chosen: Callable[[Any], bool]
    cells: dict[str, Sequence[Fact]]


F = Fact
OPTIONS = [
    Option("Jk", "center='mean'", lambda method: method.center == "mean",
        {"x": [F.POISSON, F.LATER_POISSON, F.POISSON_PHASE]}),  # their replicates are lopsided
    Option("Jk", "groups", lambda method: method.groups is not None,
        {"x": [F.TWO_PHASES, F.PPS, F.POISSON, F.LONELY, F.LATER_STAGES, F.STAGES_IF_CERTAIN]}),
    Option("Jk", "paired=True", lambda method: method.paired,
        {"x": [F.TWO_PHASES, F.POISSON, F.OVER_TWO_PSUS, F.LATER_STAGES, F.STAGES_IF_CERTAIN],
         "+": [F.LONELY]}),
    Option("SD Jk RW TP Be", "stages='first'", lambda method: method.stages == "first",
        {"!": [F.LATER_STAGES, F.STAGES_IF_CERTAIN],
         ".": [F.LATER_PPS, F.LATER_POISSON, F.LONELY_IN_STAGES]}),
    Option("St CB", "stages='first'", lambda method: getattr(method, "stages", None) == "first",
        {"!": [F.LATER_STAGES, F.STAGES_IF_CERTAIN]}),
    Option("Jk RW", "fpc='none'", lambda method: method.fpc == "none",
        {"+": [F.LARGE_FRACTION, F.WHOLE_STRATA],
         ".": [F.LATER_STAGES, F.LONELY_IN_STAGES, F.OWN_RESPONSE]}),
    Option("RW", "no correction", lambda method: method.fpc == "none", {"x": [F.POISSON]}),
    Option("Jk", "fpc='naive'", lambda method: method.fpc == "naive",
        {"!": [F.PHASES_AT_FRACTION]}),
    Option("MA RW TP Be Pr CB", "center='estimate'", lambda method: method.center == "estimate",
        {"+": [F.POVERTY_IF_FEW]}),
    Option("BR", "fay above 0.5", lambda method: method.fay > 0.5, {"!": [F.STEPS]}),
    Option("MA", "conditional=True", lambda method: method.conditional, {"!": [F.RANDOM_CELLS]}),
    Option("MA", "shift_x=True", lambda method: method.shift_x, {"x": [F.IMPUTED]}),
    Option("Li", "a kind for one phase", lambda method: method.kind in ONE_PHASE_KINDS,
        {"x": [F.TWO_PHASES]}),
    Option("Li", "a kind for PPS", lambda method: method.kind in PPS_KINDS,
        {"+": [F.ORDER], "x": [F.JOINT], ".": [F.LONELY_IN_FORM]}),
    Option("Li", "kind='horvitz-thompson'", lambda method: method.kind == "horvitz-thompson",
        {"x": [F.PPS, F.LATER_PPS, F.ORDER]}),
    Option("Li", "a kind for two phases", lambda method: method.kind in TWO_PHASE_KINDS,
        {"x": [F.ONE_PHASE, F.IMPUTED, F.UNEQUAL_PHASE, F.COMPLEX_PHASES]}),
    Option("Li", "a linearised replication", lambda method: method.kind in TWO_PHASE_KINDS[3:],
        {"x": [F.FITTED_CHANCES]}),
]
# fmt: on
