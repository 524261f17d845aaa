"""A start in which short excursions of the data belong to the observation noise.

A burst can be a run of outliers or a few jumps. From outliers a chain can walk over to jumps, one
point at a time. The way back is barred, since it needs a wide cluster that no point yet pays for.
So chains start on the side that they can leave.
"""

import numpy as np
import pandas as pd
from scipy import stats

from pymc_dpssm._types import Array
from pymc_dpssm.distributions.binding.model_evaluator import ModelAtPoint
from pymc_dpssm.kernels.augmented.likelihood import log_likelihood
from pymc_dpssm.kernels.dirichlet.sticks import draw_weights
from pymc_dpssm.kernels.mixture.model import MixtureState, coordinates_of
from pymc_dpssm.kernels.mixture.schedule import every_move, update_mixtures

_THRESHOLD = 3.5  # robust sds from the running median
_SETTLING_SWEEPS = 30


def _label_excursions(mixture: MixtureState, y: Array, member: Array, window: int) -> None:
    """Give the points of y (T, p) that are far from the running median a wide cluster."""
    coordinates = coordinates_of(mixture)
    series = pd.DataFrame(y[:, coordinates])
    members = series.groupby(member) if len(member) else series
    residuals = series - members.rolling(window, center=True, min_periods=1).median().to_numpy()
    if residuals.count().min() < window:
        return
    sds = stats.median_abs_deviation(residuals, scale="normal", nan_policy="omit")
    far = (residuals.abs() > _THRESHOLD * sds).any(axis=1).to_numpy()
    if not (far.any() and np.all(sds > 0)):
        return
    if len(weights := mixture.urn.weights):
        spreads = np.einsum("kii->k", mixture.covs[: len(weights), coordinates, coordinates])
        mixture.labels[:] = np.where(far, np.argmax(spreads * (weights > 0)), np.argmax(weights))
        return
    if mixture.urn.capacity < 2 or mixture.urn.p_active < 1:
        return
    mixture.labels[:] = far
    mixture.means[:2, coordinates] = mixture.base.mu
    mixture.covs[0, coordinates, coordinates] = np.diag(sds**2)
    mixture.covs[1, coordinates, coordinates] = np.diag(
        sds**2 + (residuals[far].fillna(0) ** 2).mean()
    )


def fit_runs(mixture: MixtureState, rng: np.random.Generator) -> None:
    """Make newly placed labels possible if they persist, and fit their clusters' weights."""
    if not len(chances := mixture.repeat_chances):
        return
    labels = mixture.labels
    labels[:] = labels[np.maximum.accumulate(np.arange(len(labels)) * (chances < 1))]
    if len(mixture.log_weights):
        is_fresh = (labels != np.roll(labels, 1)) | (rng.random(len(labels)) >= chances)
        counts = np.bincount(labels[is_fresh] + 1, minlength=mixture.urn.capacity + 1)[1:]
        draw_weights(mixture.urn, mixture.log_weights, counts, rng)


def start_from_outliers(
    at_point: ModelAtPoint, unplaced: list[MixtureState], rng: np.random.Generator
) -> None:
    """Label the excursions, and let the state's mixtures take up the lasting shifts."""
    member = at_point.model.member
    n_times = len(at_point.y) / (member.max(initial=0) + 1)
    window = int(np.clip(n_times / rng.uniform(20, 40), 5, rng.uniform(50, 70))) | 1
    obs_mixtures = [mixture for mixture in unplaced if not mixture.in_state]
    for mixture in obs_mixtures:
        _label_excursions(mixture, at_point.y, member, window)
        fit_runs(mixture, rng)
    jumps = [mixture for mixture in unplaced if mixture.in_state]
    if obs_mixtures and jumps and log_likelihood(at_point.model, at_point.y) > -np.inf:
        # The others get no move, but passing them spares compiling for another number of mixtures.
        schedule = every_move(len(at_point.mixtures), _SETTLING_SWEEPS)
        schedule.chances[[all(m is not j for j in jumps) for m in at_point.mixtures]] = 0
        update_mixtures(at_point.model, at_point.y, at_point.mixtures, schedule, rng)
