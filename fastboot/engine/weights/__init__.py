"""Kinds of replicate weights, none of which is ever formed whole."""
