"""Joint inclusion probabilities of the PSUs of a batch."""

from dataclasses import dataclass

from fastboot.arrays import Floats, Ints, cut


@dataclass(frozen=True, eq=False)
class Joint:
    """Only pairs within a stratum count: strata are independent."""

    matrix: Floats  # (M, M) shared by all samples; its diagonal holds the units' own
    index: Ints  # (S, U) each unit's row and column in it

    def cut(self, samples: Ints, n_units: int) -> "Joint":
        return Joint(self.matrix, cut(self.index, samples, n_units))

    def among(self, units: slice = slice(None)) -> Floats:
        """Each sample's matrix (S, m, m) for a range of its units."""
        index = self.index[:, units]
        return self.matrix[index[:, :, None], index[:, None, :]]
