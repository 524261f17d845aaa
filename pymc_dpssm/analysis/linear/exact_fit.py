"""Draws from a model that fits its data exactly, as a level fits a stuck sensor.

The likelihood then grows without bound as the noise falls, so a sampler takes the variances down
to the smallest floats. Their inverses, which smoothing sums, would overflow.
"""

import numpy as np
import pymc as pm

from pymc_dpssm._types import Array, Tensor
from pymc_dpssm.distributions.binding.data_warnings import constant_series, learns_noise
from pymc_dpssm.distributions.binding.model_evaluator import ModelAtPoint
from pymc_dpssm.specs.data.user_warnings import warn_user

# Two sds, as shares of the data's size: the least that is computed with, and that of rounding.
_LEAST_SD, _ROUNDING_SD = 1e-75, 1e-13


def _size(y: Array) -> float:
    return float(np.fmax.reduce(np.abs(y), axis=None, initial=0.0)) or 1.0


def _variances(covs: Array) -> Array:
    """The diagonals of covariances that are stacked, or laid end to end."""
    return covs.reshape(-1, covs.shape[-1], covs.shape[-1]).diagonal(axis1=1, axis2=2)


def with_variance_floor(at_point: ModelAtPoint) -> ModelAtPoint:
    """The draw, with each positive variance raised to one whose inverse is safe.

    The floor is far below the data's last digit, and the draws of an ordinary fit are above it.
    """
    model, floor, raised = at_point.model, (_LEAST_SD * _size(at_point.y)) ** 2, {}
    for name, covs in (
        ("state_covs", model.state_noise.covs),
        ("obs_covs", model.obs_noise.covs),
        ("initial_cov", model.initial_cov),
    ):
        variances = _variances(covs)
        if (is_tiny := (variances > 0) & (variances < floor)).any():
            # In place, since the mixtures are views of these arrays.
            covs += (floor * is_tiny[:, :, None] * np.eye(covs.shape[-1])).reshape(covs.shape)
            raised[name] = covs.copy()
    return at_point._replace(parameters=at_point.parameters._replace(**raised))


def warn_of_exact_fit(at_point: ModelAtPoint, model: pm.Model, variable: Tensor) -> None:
    """Warn if all of a draw's noise has fallen to rounding. Constant data have their own words."""
    banks, y = (at_point.model.state_noise, at_point.model.obs_noise), at_point.y
    largest = max(_variances(bank.covs).max() for bank in banks)
    is_exact = 0 < largest < (_ROUNDING_SD * _size(y)) ** 2
    if is_exact and not constant_series(y).any() and learns_noise(model, variable):
        warn_user(
            f"The model fits the data of {variable.name!r} exactly, so their noise cannot be "
            "learned. Its sds have fallen to zero, and the bands of states and forecasts with "
            "them. Fix an sd, or keep its prior away from zero."
        )
