import os

# With fastmath, PyTensor's own sums round differently when fresh and when loaded from its cache.
os.environ["PYTENSOR_FLAGS"] = "numba__fastmath=False," + os.environ.get("PYTENSOR_FLAGS", "")
