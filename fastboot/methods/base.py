"""What a method is asked, and what it answers, for a batch of S samples with O outputs."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Hashable, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Annotated, Any, ClassVar, NamedTuple

from fastboot import checks
from fastboot.arrays import Floats, Words
from fastboot.engine import Adjustment, Batch, Block, Layout
from fastboot.frozen import Value, lazy
from fastboot.intervals import INTERVALS
from fastboot.methods.fit import Fit, Variances
from fastboot.methods.freedom import Df
from fastboot.progress import Report, silent
from fastboot.rules.table import Fact
from fastboot.statistics.base import Statistic


@dataclass(eq=False)
class Task:
    """Plain statistics of a batch, and what the methods that are applied to them can share."""

    batch: Batch
    statistics: Sequence[Statistic]
    held: dict[Hashable, list[tuple[Block, Floats]]] = field(default_factory=dict)  # replicates

    @lazy
    def fit(self) -> Fit:
        """With no replicates."""
        return Fit(self.batch, self.statistics)


class Job(NamedTuple):
    """How a method is to go about a task."""

    bound: Any  # what its `_bind` gave
    df: Df = None
    keep: int = 0  # the most deviations worth keeping, for each sample
    must_keep: bool = False  # whether they will be needed
    holds: bool = False  # whether a later method may want the same replicates
    progress: Report = silent


class Method(Value, ABC):
    """A way to estimate variances. Of a design, it sees only the `Layout`.

    Every method also takes `interval`, the kind of confidence limits that its results and studies
    give: "t", "percentile", "logit", "beta" or "korn-graubard". None leaves each output its own.
    """

    _: KW_ONLY
    interval: Annotated[str, checks.one_of(INTERVALS)] | None = None
    _is_random = True  # one that says otherwise is given no seed
    # The kinds of design on which it takes every count from the layout. Others are not padded.
    _pads: ClassVar[Sequence[str]] = ()

    _takes_any_statistic = True  # or it knows the user's own, and cannot be probed with another

    def _bind_rows(self, batch: Batch, seeds: Words) -> Any:
        """Only a user's own method needs more than the layout."""
        return self._bind(batch.layout, seeds)

    def _bind(self, layout: Layout, seeds: Words) -> Any:
        """All that follows from the structure alone, which the table of rules has accepted."""
        raise NotImplementedError("only a method's `_core` is bound")

    @abstractmethod
    def _variances(self, task: Task, job: Job) -> Variances: ...

    @property
    def _core(self) -> "Method":
        """The method that does the work, if this one wraps another."""
        return self

    def _facts_of(self, owner: Adjustment | Statistic) -> Collection[Fact]:
        """Those that reach the `_core`."""
        return owner._facts
