"""Counts as Gaussian pseudo-observations of the signal, and the moves that draw them."""
