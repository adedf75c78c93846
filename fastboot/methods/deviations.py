"""What a variance is made of. Covariances, percentiles and derived quantities come from it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from fastboot.arrays import Flags, Floats, Ints


@dataclass(frozen=True, eq=False)
class Deviations:
    """For S samples and O outputs: K replicates less the estimate, then any further terms.

    The variance is sum(coefficients * (replicate - centre)**2) + sum(term**2). A method without
    replicates may give terms that only have the right correlations.
    """

    values: Floats  # (S, O, K + terms)
    coefficients: Floats = field(default_factory=lambda: np.empty((1, 0)))  # (S or 1, K)
    about_mean: bool = False  # the centre is the replicates' mean, and not the estimate
    is_bootstrap: bool = False  # the replicates that survive make up for those that fail
    by_unit: bool = False  # each value is due to one sampling unit

    @property
    def n_replicates(self) -> int:
        return self.coefficients.shape[1]

    @property
    def replicates(self) -> Floats:
        return self.values[..., : self.n_replicates]

    @property
    def others(self) -> Floats:
        return self.values[..., self.n_replicates :]

    def _counted(self) -> Flags:
        return np.isfinite(self.replicates) & (self.coefficients[:, None] > 0)

    def counts(self) -> tuple[Ints, Ints]:
        """How many replicates (S, O) are defined, and how many failed."""
        defined = self._counted().sum(axis=2)
        return defined, np.count_nonzero(self.coefficients, axis=1)[:, None] - defined

    def terms(self) -> Floats:
        """(S, O, R), whose squares add to the variance. A replicate that failed gives 0."""
        others = np.nan_to_num(self.others, nan=0.0, posinf=0.0, neginf=0.0)
        if not self.n_replicates:
            return others
        counted, (defined, failed) = self._counted(), self.counts()
        values = np.where(counted, self.replicates, 0.0)
        if self.about_mean:
            values -= counted * (values.sum(axis=2) / defined.clip(1))[..., None]
        values *= np.sqrt(self.coefficients)[:, None]
        if self.is_bootstrap:
            values *= np.sqrt(1 + failed / (defined - 1).clip(1))[..., None]
        return np.concatenate([values, others], axis=2)

    def scaled_to(self, variance: Floats) -> "Deviations":
        """Plain terms with the same correlations, whose squares add to `variance` (S, O)."""
        terms = self.terms()
        length = np.square(terms).sum(axis=2)
        scale = np.sqrt(np.nan_to_num(variance) / np.where(length > 0, length, np.inf))
        return Deviations(terms * scale[..., None], by_unit=self.by_unit)

    def take(self, outputs: Ints) -> "Deviations":
        return replace(self, values=self.values.take(outputs, axis=1))


def padded(arrays: Sequence[Floats]) -> list[Floats]:
    """With zeros up to one width: only some outputs have the terms that come last."""
    width = max(each.shape[2] for each in arrays)
    return [np.pad(each, [(0, 0), (0, 0), (0, width - each.shape[2])]) for each in arrays]
