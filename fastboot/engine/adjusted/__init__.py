"""The numerics of adjustments, redone in every replicate."""
