"""Whole analyses in one call, as thin layers over the public models."""
