"""The random variable behind `StateSpace` and the switching models."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_dpssm._compat import register_logp, register_support_point
from pymc_dpssm._types import Array, Tensor
from pymc_dpssm.distributions.base.kernel_rv import KernelRV
from pymc_dpssm.distributions.base.path_rv import path_axes
from pymc_dpssm.distributions.linear.diffuse import refuse_diffuse
from pymc_dpssm.distributions.linear.meta import StateSpaceMeta, StateSpaceParameters
from pymc_dpssm.kernels.augmented.likelihood import log_likelihood
from pymc_dpssm.kernels.augmented.paths import draw_path
from pymc_dpssm.kernels.kalman.model import check_model
from pymc_dpssm.kernels.kalman.smoothing import StatePath
from pymc_dpssm.ops.kalman import kalman_logp
from pymc_dpssm.specs.data.user_warnings import warn_user

_EXPLOSION = 1e12  # the growth of a simulation that counts as one
_PARAMETER_AXES = StateSpaceParameters(
    transition="(a,n,n)",
    design="(b,p,n)",
    selection="(c,n,r)",
    control="(d,n,k)",
    feedthrough="(e,p,k)",
    inputs="(f,k)",
    initial_mean="(l)",
    initial_cov="(o,n)",
    state_means="(g,r)",
    state_covs="(g,r,r)",
    obs_means="(h,p)",
    obs_covs="(h,p,p)",
    state_labels="(i,t)",
    obs_labels="(j,t)",
    regime="(z)",
)


def _common(params: Sequence[Any]) -> StateSpaceParameters:
    """The parameters that every state-space variable has, which come first."""
    return StateSpaceParameters._make(params[: len(_PARAMETER_AXES)])


class StateSpaceRV(KernelRV):
    """The random variable of a linear state-space model's observations, (T,) or (T, p).

    Its inputs are the `StateSpaceParameters`, and its logp is the Kalman log-likelihood given the
    labels and the regimes.
    """

    name, title, dtype = "state_space", "StateSpace", "float64"
    __props__ = (*KernelRV.__props__, "meta")
    meta: StateSpaceMeta
    auxiliary = False
    further_axes: tuple[str, ...] = ()  # of the inputs that a subclass adds
    unstable_remedy = "To rule that out, give the transition a narrower prior."

    @classmethod
    def of(cls, meta: StateSpaceMeta) -> "StateSpaceRV":
        """The Op for a series with this metadata."""
        axes = path_axes(meta.panel_index) + ("" if meta.is_vector else ",p")
        return cls(meta=meta, signature=f"{','.join(_PARAMETER_AXES + cls.further_axes)}->({axes})")

    def support_shape(self, *params: Any) -> tuple[Any, ...]:
        times = self.meta.panel_index.padded_shape(_common(params).obs_labels.shape[-1])
        return times if self.meta.is_vector else (*times, self.meta.dimensions.obs_edges[-1])

    def draw(self, rng: np.random.Generator, *params: Any) -> Array:
        refuse_diffuse(self.meta, "A prior or posterior predictive draw starts afresh, and so")
        model = self.meta.model(_common(params))
        all_missing = np.full((model.obs_noise.labels.shape[1], model.design.shape[1]), np.nan)
        # Without its transition, a valid but unstable system cannot overflow the filter.
        noises = model._replace(transition=0 * model.transition)
        if not check_model(model, all_missing) or log_likelihood(noises, all_missing) == -np.inf:
            raise ValueError(
                "Cannot draw from a StateSpace whose parameters are invalid: a `sigma` is "
                "negative, a covariance is not positive semi-definite, or a stationary start "
                "has an unstable `transition`. Give them priors that rule this out."
            )
        path = draw_path(model, all_missing, rng)
        if self.has_exploded(path.signal):
            warn_user(
                f"A simulation of a {self.title} exploded, since its parameters make the system "
                f"unstable. {self.unstable_remedy}"
            )
        with np.errstate(over="ignore", invalid="ignore"):
            y = self.observe(path, rng, *params[len(_PARAMETER_AXES) :])
        return self.meta.panel_index.padded(y[:, 0] if self.meta.is_vector else y)

    def has_exploded(self, signal: Array) -> bool:
        """Whether a simulated signal (T, p) has left all reasonable bounds."""
        return not np.isfinite(signal).all()

    def observe(self, path: StatePath, rng: np.random.Generator, *further: Array) -> Array:
        """The observations (T, p) of a simulated path, given the inputs that a subclass adds."""
        return path.signal + path.obs_noise


class SwitchingRV(StateSpaceRV):
    """The variable of a `SwitchingStateSpace`."""

    name, title = "switching_state_space", "SwitchingStateSpace"


class JumpMarkovRV(StateSpaceRV):
    """The variable of a `JumpMarkovSystem`. Its state is [y_t, x_{t+1}]."""

    name, title = "jump_markov_system", "JumpMarkovSystem"
    unstable_remedy = (
        "The default JumpMarkovPrior allows that, and it does not harm a fit. The docstring of "
        "JumpMarkovPrior has a narrower prior for prior predictive checks."
    )

    def has_exploded(self, signal: Array) -> bool:
        # Every time has noise, so the first shows the series' size.
        return not (np.abs(signal) <= _EXPLOSION * np.abs(signal[0])).all()


class DensityRV(StateSpaceRV):
    """The variable of a `DPMixtureDensity`: nothing but one mixture of observation noise."""

    name, title = "dp_mixture_density", "DPMixtureDensity"


def parameters_of(variable: Tensor) -> StateSpaceParameters:
    """The parameter tensors of a state-space variable."""
    return _common(variable.owner.op.dist_params(variable.owner))


@register_support_point(StateSpaceRV)
def _start(op: StateSpaceRV, rv: Tensor, rng: Any, size: Any, *params: Any) -> Tensor:
    parameters = _common(params)
    first = parameters.design[0] @ parameters.initial_mean[: op.meta.dimensions.states]
    return pt.broadcast_to(first, op.support_shape(*params))


@register_logp(StateSpaceRV)
def _logp(op: StateSpaceRV, values: Any, rng: Any, size: Any, *params: Any, **_: Any) -> Tensor:
    (y,), parameters = values, _common(params)
    if y.ndim != op.ndim_supp or parameters.transition.ndim != 3:
        raise NotImplementedError("StateSpace has a logp for one series, not for a batch of them.")
    meta = op.meta
    if meta.panel_index.is_panel:  # packing would silently crop data of another shape
        y = pt.specify_shape(y, op.support_shape(*params))
    return kalman_logp(meta.packed(y), meta.arrays(parameters), meta.dimensions)
