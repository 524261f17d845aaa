"""The checked entry point to the log-likelihood and its gradient."""

from typing import NamedTuple

import numpy as np

from pymc_dpssm.kernels.filtering import kalman_filter
from pymc_dpssm.kernels.gradient import Gradient, add_gradient, zero_gradient
from pymc_dpssm.kernels.jit import Array, kernel
from pymc_dpssm.kernels.model import KalmanModel, check_model


class Wanted(NamedTuple):
    """Which gradients to compute. Those of the three matrices cost more than all the rest."""

    gradient: bool
    transition: bool
    design: bool
    selection: bool


@kernel
def evaluate(model: KalmanModel, y: Array, wanted: Wanted) -> tuple[float, Gradient]:
    """The log-likelihood of y (T, p), and its gradient: zero if not wanted or if that is -inf."""
    gradient = zero_gradient(model, y)
    if not check_model(model, y):
        return -np.inf, gradient
    value, record = kalman_filter(model, y, wanted.gradient, wanted.design, wanted.transition)
    if wanted.gradient and value > -np.inf:
        add_gradient(model, y, record, wanted.selection, gradient)
    return value, gradient
