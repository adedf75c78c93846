"""What can be asked for. Each statistic reads its columns and hands them to an estimator."""
