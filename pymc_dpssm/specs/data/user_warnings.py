"""Warnings that point at the user's own line, however deep in PyMC they arise."""

import inspect
import warnings

_LIBRARIES = ("pymc", "pymc_dpssm")


def warn_user(message: str) -> None:
    """Give a UserWarning from the nearest caller outside PyMC and this package."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UserWarning, stacklevel=level)
