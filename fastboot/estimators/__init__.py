"""The numerics of statistics. An estimator consumes weights and knows no scheme."""
