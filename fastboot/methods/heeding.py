"""Nothing in a design is ignored in silence: a method heeds each feature, warns or is refused."""

from fastboot.engine.layout.layout import Layout

ANY_PROBABILITIES = frozenset({"pps", "poisson"})

REFUSED = {
    "pps": "It cannot take unequal probabilities drawn without replacement.",
    "poisson": "It cannot take a Poisson sample.",
    "joint": "It cannot use joint probabilities.",
}


def features(layout: Layout, n_stages: int) -> set[str]:
    """What sets the first `n_stages` stages apart from simple random samples."""
    found = {stage.sampling for stage in layout.stages[:n_stages]} & ANY_PROBABILITIES
    return found | {name for name in ("order", "joint") if getattr(layout, name) is not None}
