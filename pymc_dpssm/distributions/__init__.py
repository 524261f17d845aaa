"""PyMC random variables."""
