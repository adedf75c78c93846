"""How each run's sample is drawn."""
