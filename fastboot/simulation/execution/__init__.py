"""How runs are computed, shared out and stored."""
