"""Compiling once for all PyTensor graphs that differ only in their values."""
