"""Functions on results."""
