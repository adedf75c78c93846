"""The structure of samples: strata, stages and phases."""
