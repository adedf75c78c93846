"""The variance of unit response that a linearisation's finite population correction takes."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from fastboot.arrays import Floats
from fastboot.engine.nonresponse import Reweighting
from fastboot.engine.sample import Sample
from fastboot.statistics.base import Estimator


def omitted_shares(sample: Sample) -> list[Floats]:
    """Each row's chance (S, n) of having weight before each adjustment, and after the last."""
    shares = [sample.layout.row_probability]
    for layer in sample.layers:
        shares.append(shares[-1] * layer.chance if isinstance(layer, Reweighting) else shares[-1])
    return shares


def nonresponse_terms(
    estimators: Sequence[Estimator], sample: Sample, is_robust: bool
) -> Iterator[tuple[int, Floats]]:
    """Outputs, each with terms (S, n) whose squares add to its variance."""
    if sample.responded is None or not sample.layout.row_probability.any():
        return
    steps = list(zip(sample.layers, omitted_shares(sample), strict=False))
    influences = (
        influence.of_domain(estimator.domains.codes, g)
        for estimator in estimators
        for influence in estimator.influence()
        for g in range(estimator.domains.count)
    )
    for output, z in enumerate(influences):
        for layer, omitted in reversed(steps):
            if isinstance(layer, Reweighting):
                yield output, layer.response_deviations(z.values, omitted)
            z = replace(z, values=layer.pull_back(z, sample, is_robust))
