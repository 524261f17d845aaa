"""Projecting the kernels' augmented states onto the states that the user declared.

The two differ where the kernels carry observation noise as extra states: a mixture that only some
regimes have, and the correlated noise of a `JumpMarkovSystem`.
"""

from collections.abc import Sequence

import numpy as np

from pymc_dpssm._types import Array
from pymc_dpssm.analysis.linear.fit import LinearFit
from pymc_dpssm.distributions.binding.model_evaluator import ModelAtPoint
from pymc_dpssm.distributions.linear.meta import ComponentSlice
from pymc_dpssm.kernels.augmented.likelihood import has_coefficients
from pymc_dpssm.kernels.augmented.paths import draw_path, smooth_path, smooth_variances
from pymc_dpssm.kernels.kalman.model import KalmanModel
from pymc_dpssm.kernels.kalman.smoothing import StatePath
from pymc_dpssm.specs.data.memory import require_state_memory


def _design_over_time(model: KalmanModel) -> Array:
    """Return the design matrix of each time (T, p, n), or (1, p, n) if there is only one."""
    if len(model.design) == 1:
        return model.design
    n_times, entries = model.obs_noise.labels.shape[1], len(model.design) // model.regimes
    rows = model.member if 1 < entries < n_times else np.arange(n_times) % entries
    return model.design[rows * model.regimes + (model.regime if model.regimes > 1 else 0)]


def _signal(design: Array, states: Array) -> Array:
    """Return Z x (T, p), for the design Z (T, p, n) and the states x (T, n)."""
    return np.einsum("...pi,...i->...p", design, states)


def _variances(design: Array, covs: Array) -> Array:
    """Return the diagonal (T, p) of Z P Z', for the design Z and the covariances P (T, n, n)."""
    return np.einsum("...pi,...pi->...p", design @ covs, design)


class StateProjection:
    """Smooths or draws the kernels' states for a fit, and returns those that the user sees."""

    def __init__(self, fit: LinearFit) -> None:
        n = fit.meta.dimensions.states
        require_state_memory(n, fit.n_times, 2 * (fit.meta.dimensions.moving_states + 2))
        self._fit, self._n = fit, len(fit.meta.state_names)

    def _visible(self, model: KalmanModel, path: StatePath, basis: Array | None) -> StatePath:
        """Move the extra states into the observation noise, and turn the others to `basis`."""
        n, continuous = self._n, self._fit.meta.continuous
        if continuous is not None:
            noise = continuous.increments(model.selection, model.state_offset, path.state_noise)
            return path._replace(state_noise=noise)
        if path.state.shape[1] == n:
            return path
        carried = _signal(_design_over_time(model)[:, :, n:], path.state[:, n:])
        state, noise = path.state[:, :n], path.state_noise[:, self._fit.visible_noises]
        if basis is not None:
            state, noise = state @ basis.T, noise @ basis.T
        return StatePath(state, noise, path.signal - carried, path.obs_noise + carried)

    def draw(
        self, at_point: ModelAtPoint, model: KalmanModel, y: Array, rng: np.random.Generator
    ) -> StatePath:
        """Draw one path given y (T, p), under the draw's model or an extension of it."""
        model = self._fit.unfolded(model)
        return self._visible(model, draw_path(model, y, rng), self._fit.basis_change(at_point))

    def moments(
        self, at_point: ModelAtPoint, components: Sequence[ComponentSlice]
    ) -> tuple[StatePath, Array, list[tuple[Array, Array]]]:
        """Smooth the states under one draw.

        Returns the means, the states' variances (T, n), and a mean and a variance (T, p) for the
        signal and then for each component.
        """
        model, n = self._fit.unfolded(at_point.model), self._n
        design, basis = _design_over_time(model), self._fit.basis_change(at_point)
        blocks = [slice(0, n), *(slice(start, stop) for _, start, stop in components)]
        if has_coefficients(model):
            bounds = np.array([(block.start, block.stop) for block in blocks])
            whole, variances, of_signals = smooth_variances(model, at_point.y, bounds)
            variances = variances[:, :n]
        else:
            whole, covs = smooth_path(model, at_point.y)
            covs = covs[:, :n, :n]
            variances = covs.diagonal(0, 1, 2) if basis is None else _variances(basis, covs)
            of_signals = np.array([_variances(design[:, :, b], covs[:, b, b]) for b in blocks])
        path = self._visible(model, whole, basis)
        means = [path.signal, *(_signal(design[:, :, b], whole.state[:, b]) for b in blocks[1:])]
        return path, variances, list(zip(means, of_signals, strict=True))
