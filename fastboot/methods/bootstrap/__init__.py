"""Methods that draw units at random."""
