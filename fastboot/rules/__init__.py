"""Which method suits which design, adjustment and statistic."""
