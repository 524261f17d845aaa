"""A log-likelihood that is computed once while none of its inputs change.

NUTS evaluates the whole logp at every leapfrog step. If it samples only the mixtures' priors, the
likelihood is the same each time, and with many fixed states it would be most of a draw's cost.
"""

from collections import deque
from collections.abc import Iterator
from typing import Any

import numpy as np

from pymc_dpssm._types import Array
from pymc_dpssm.kernels.augmented.likelihood import log_likelihood
from pymc_dpssm.kernels.kalman.model import KalmanModel, check_model

_latest: deque[tuple[tuple[Any, ...], float]] = deque(maxlen=4)  # for as many series in one model


def _contents(value: Any) -> Iterator[Any]:
    if isinstance(value, np.ndarray):
        yield value.shape, value.tobytes()
    elif isinstance(value, tuple):
        for field in value:
            yield from _contents(field)
    else:
        yield value


def remember_log_likelihood(model: KalmanModel, y: Array, value: float) -> None:
    """Keep a log-likelihood that was computed elsewhere, for `remembered_log_likelihood`."""
    _latest.appendleft((tuple(_contents((y, model))), value))


def remembered_log_likelihood(model: KalmanModel, y: Array) -> float:
    """Return `log_likelihood`, without filtering if the arrays equal those of a recent call."""
    key = tuple(_contents((y, model)))
    for known, value in tuple(_latest):
        if known == key:
            return value
    value = log_likelihood(model, y) if check_model(model, y) else -np.inf
    _latest.appendleft((key, value))
    return value
