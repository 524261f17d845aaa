"""The random variables of a series of counts: the series itself, and its pseudo-observations.

Given `{name}_auxiliary`, the series' logp is the Kalman likelihood of the pseudo-observations. That
is the joint logp as a function of everything that the system depends on. It lacks a term in the
counts, the auxiliary variable and the law's own parameters, so `CountStep` alone may move those.
"""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from scipy import special

from pymc_dpssm._compat import register_logp, register_support_point
from pymc_dpssm._types import Array, Tensor
from pymc_dpssm.distributions.base.kernel_rv import KernelRV
from pymc_dpssm.distributions.linear.rv import StateSpaceRV
from pymc_dpssm.kernels.counts.likelihood import BINOMIAL, NEGATIVE_BINOMIAL, CountData
from pymc_dpssm.kernels.kalman.smoothing import StatePath

_LARGEST_MEAN = 1e18  # of a Poisson law that NumPy draws from; its sd is then below rounding


class AuxiliaryRV(KernelRV):
    """The means and variances (2, N, p) of the noise that stands for N packed times of counts.

    Its parameter has the means with which sampling starts. A forward draw is that start, since
    the counts' own draw does not use it.
    """

    name, title, dtype = "pseudo_observations", "PseudoObservations", "float64"
    signature = "(t,p)->(k,t,p)"

    def support_shape(self, *params: Any) -> tuple[Any, ...]:
        return 2, params[0].shape[-2], params[0].shape[-1]

    def draw(self, rng: np.random.Generator, *params: Any) -> Array:
        return np.stack([params[0], np.ones_like(params[0])])


@register_support_point(AuxiliaryRV)
def _start(op: AuxiliaryRV, rv: Tensor, rng: Any, size: Any, means: Tensor) -> Tensor:
    return pt.stack([means, pt.ones_like(means)])


@register_logp(AuxiliaryRV)
def _logp(op: AuxiliaryRV, values: Any, *inputs: Any, **_: Any) -> Tensor:
    return pt.switch(pt.all(values[0][1] > 0), np.float64(0), -np.inf)


class CountSeriesRV(StateSpaceRV):
    """The variable of a `StateSpace` of counts. Its last inputs are the exposures and alphas."""

    name, further_axes = "count_state_space", ("(t,p)", "(t,p)")

    def observe(self, path: StatePath, rng: np.random.Generator, *further: Array) -> Array:
        assert self.meta.counts is not None
        return draw_counts(self.meta.counts.family, path.signal, further[0], further[1], rng)


def law_tensors(variable: Tensor, value: Tensor) -> dict[str, Tensor]:
    """The arrays of a series' `CountData`, as tensors, given its value."""
    exposures, alphas = variable.owner.op.dist_params(variable.owner)[-2:]
    counts = variable.owner.op.meta.packed_values(value).astype("float64")
    return {"counts": counts, "exposures": exposures, "alphas": alphas}


def count_data(family: int, counts: Array, exposures: Array, alphas: Array) -> CountData:
    """Copies of a law's arrays, as kernels take them."""
    if counts.shape != exposures.shape:
        raise ValueError(
            f"`observed` has {len(counts)} times, but `exposure` or `n` has {len(exposures)}. "
            "After pm.set_data, whatever varies in time must have the new length too."
        )
    arrays = (np.array(array, np.float64, order="C") for array in (counts, exposures, alphas))
    return CountData(family, *arrays)


def expected_counts(family: int, signal: Array, exposures: Array) -> Array:
    """The counts' means, given the signal."""
    with np.errstate(over="ignore", invalid="ignore"):
        return exposures * (special.expit(signal) if family == BINOMIAL else np.exp(signal))


def draw_counts(
    family: int, signal: Array, exposures: Array, alphas: Array, rng: np.random.Generator
) -> Array:
    """Draw counts given the signal, as floats. They are NaN where the exposure is."""
    is_known, exposures = ~np.isnan(exposures), np.nan_to_num(exposures)
    if family == BINOMIAL:
        counts = rng.binomial(exposures.astype(np.int64), special.expit(signal))
    else:
        means = np.nan_to_num(expected_counts(family, signal, exposures), posinf=1e300)
        if family == NEGATIVE_BINOMIAL:
            means = means * (rng.standard_gamma(alphas) / alphas)
        drawn = rng.poisson(np.minimum(means, _LARGEST_MEAN))
        counts = np.where(means < _LARGEST_MEAN, drawn, means)
    return np.where(is_known, counts, np.nan)
