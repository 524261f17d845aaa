"""What functions on results do differently for a series of counts."""

from functools import partial

import numpy as np
import pandas as pd
from scipy import special

from pymc_dpssm._types import Array
from pymc_dpssm.distributions.binding.model_evaluator import ModelAtPoint
from pymc_dpssm.distributions.linear.count_law import place_of
from pymc_dpssm.kernels.counts.likelihood import BINOMIAL, CountData
from pymc_dpssm.kernels.counts.predictive import log_predictive
from pymc_dpssm.specs.data.panel_index import PanelIndex
from pymc_dpssm.specs.linear.counts import check_exposures

_NODES = np.arange(-6, 6.01, 0.125)  # in sds; for an sd of 10 the error is below 1e-6
_WEIGHTS = special.softmax(-(_NODES**2) / 2)
_WIDEST_CAVITY = 1e6  # a variance, for a signal of which only its own count says anything


def expected_moments(data: CountData, means: Array, variances: Array) -> tuple[Array, Array]:
    """The mean and variance (T, p) of the expected counts, given those of a Gaussian signal."""
    if data.family == BINOMIAL:
        sds = np.sqrt(np.maximum(variances, 0))
        expected = data.exposures[..., None] * special.expit(
            means[..., None] + sds[..., None] * _NODES
        )
        mean = expected @ _WEIGHTS
        return mean, (expected - mean[..., None]) ** 2 @ _WEIGHTS
    with np.errstate(over="ignore", invalid="ignore"):
        mean = data.exposures * np.exp(means + variances / 2)
        return mean, mean**2 * np.expm1(variances)


def left_out_probabilities(at_point: ModelAtPoint, means: Array, variances: Array) -> Array:
    """Each count's log probability (T, p) given the draw and all other pseudo-observations.

    The signal's smoothed moments, less the count's own pseudo-observation, give its law without it.
    """
    noise = at_point.model.obs_noise
    own_variances = noise.covs.diagonal(axis1=1, axis2=2)
    share = np.maximum(1 - variances / own_variances, variances / _WIDEST_CAVITY)
    residuals = np.nan_to_num(at_point.y - noise.means - means)
    cavity = means - residuals * variances / own_variances / share, variances / share
    return log_predictive(at_point.counts, *map(np.ascontiguousarray, cavity))


def future_exposures(
    family: int, values: Array | None, time: pd.Index, panel_index: PanelIndex
) -> Array | None:
    """The exposures at the new packed times, checked, if any were given."""
    if values is not None:
        check_exposures(family, values, partial(place_of, time, panel_index, None))
    return values
