"""Nothing in a design is ignored in silence: a method heeds each feature, warns or is refused."""

ANY_PROBABILITIES = frozenset({"pps", "poisson"})
