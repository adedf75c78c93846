"""Stratified multistage samples."""

from dataclasses import KW_ONLY

from fastboot.checks import Name
from fastboot.data.table import Table
from fastboot.designs.design import Design
from fastboot.designs.split import samples_in
from fastboot.designs.stages import Declaration
from fastboot.errors import InputError

TELLTALE_REPLICATES = (1, 2, 20)


class Survey(Design, Declaration):
    """A stratified multistage sample.

    Parameters
    ----------
    data
        A pandas, Polars or Arrow table, or a dict of columns. It is never modified.
    weights
        The column of design weights. Without it they follow from `population_size` and
        `probability`, or are 1.
    strata, psu
        Columns of labels. PSU labels are nested in strata; a list of `psu` gives several stages.
    population_size
        A number, or the column of each stratum's count of units (a list for several stages).
        None means no finite population correction.
    probability
        The column of each unit's inclusion probability, given the stages before (a list for several
        stages). A stage has this or a `population_size`, and None in the other's list. A unit with
        probability 1 adds no variance at its own stage.
    sampling
        How each stage was drawn, which `probability` needs: "srs" (simple random, without
        replacement), "replacement", "pps" (unequal probabilities, of fixed size and without
        replacement) or "poisson" (each unit on its own).
    order
        For a systematic sample, the numeric column by which the frame of PSUs was sorted.
    joint
        For one stage, the matrix of joint inclusion probabilities: a row and a column for each row
        of `data`, or for each PSU in order of appearance.
    lonely_psu
        What to do with a sampled stratum of one PSU: "fail", "certainty" or "remove" (it adds no
        variance), "average" (it adds as much as the others) or "adjust" (conservative).
    blank_as_zero
        Whether a missing weight means 0, as that of a subsample does outside it.
    each
        A column that splits the table into independent samples. Each gets its own outputs, random
        stream and degrees of freedom, and one that cannot be estimated is NaN with the reason.
    trust
        Go on even if columns beside the weights look like replicate weights, which are not used.

    Examples
    --------
    >>> fb.Survey({"y": [1, 3, 10, 16], "h": [1, 1, 2, 2]}, strata="h")
    Survey(<4 rows>, strata='h')

    PSUs with unequal probabilities, then a simple random sample of each one's rows:

    >>> data = {"y": [1, 3, 10, 16], "c": [1, 1, 2, 2], "p": [0.2, 0.2, 0.5, 0.5], "M": [4] * 4}
    >>> pps = fb.Survey(data, psu="c", probability="p", sampling="pps", population_size=[None, "M"])
    >>> print(fb.estimate(pps, fb.Total("y")).estimate)
    [144.]
    """

    _: KW_ONLY
    each: Name | None = None
    trust: bool = False

    def _settle(self) -> None:
        super()._settle()
        columns = self._open()
        if self.weights and not (self.strata or self.psu or self.trust):
            _refuse_replicates(self.weights, columns.table)
        self._set(_batch=samples_in(columns, self._layout, self.each))


def _refuse_replicates(weights: str, table: Table) -> None:
    """An agency's file withholds its strata and PSUs, and gives numbered weights instead."""
    names = {str(name).casefold() for name in table.names}
    if {f"{weights.casefold()}{k}" for k in TELLTALE_REPLICATES} <= names:
        raise InputError(
            f"Columns like {weights}1 look like replicate weights, without which the SE would "
            "ignore the design. Declare them with ReplicateWeights or --replicates. If they are "
            "none, give trust=True (--trust)."
        )
