"""Distribution functions, quantiles, and the measures of poverty and inequality."""
