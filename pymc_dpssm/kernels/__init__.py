"""Numba kernels on plain arrays. Nothing here knows of PyMC, PyTensor or xarray."""
