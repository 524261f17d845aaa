"""The Gaussians that each mixture can pick from at one time, a new cluster included.

Predictive densities sum over the next label. Under a Dirichlet process that label may open a new
cluster, whose noise is Student-t under the base measure. A Student-t is a scale mixture of
Gaussians, so a quadrature over the scale turns it into further Gaussian options.
"""

from functools import lru_cache

import numpy as np
from scipy import special, stats

from pymc_dpssm._types import Array
from pymc_dpssm.distributions.binding.model_evaluator import ModelAtPoint
from pymc_dpssm.kernels.dirichlet.niw import NIWPrior, draw_clusters
from pymc_dpssm.kernels.kalman.model import KalmanModel, NoiseBank
from pymc_dpssm.kernels.mixture.model import MixtureState, coordinates_of
from pymc_dpssm.kernels.scoring.label_combinations import LabelOptions

_TAIL = 1e-9  # the prior mass beyond each end of the quadrature
_SHAPES_PER_NODE = 16  # drawn per node, in more than one dimension


@lru_cache(16)
def _chi_square_nodes(dof: float, coarseness: float, reach: float) -> tuple[Array, Array]:
    """Quadrature nodes and weights for a chi-square law with `dof` degrees of freedom.

    It is the trapezoid rule in the logarithm, which reaches far into the tail with few nodes.
    """
    low, high = np.log(np.maximum(stats.chi2.ppf([_TAIL, 1 - _TAIL], dof), 1e-17))
    low = min(low, reach)
    step = coarseness * min(0.9, np.sqrt(2 / dof))
    logs = np.log(dof) + step * np.arange(
        np.floor((low - np.log(dof)) / step), (high - np.log(dof)) / step
    )
    densities = dof / 2 * logs - np.exp(logs) / 2
    weights = np.exp(densities - densities.max())
    return np.exp(logs[weights > 0]), weights[weights > 0] / weights.sum()


def _new_cluster(
    base: NIWPrior, fine: bool, farthest: float, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Covariances and weights of Gaussians around `mu` that stand for a new cluster.

    The mean is integrated exactly, and the covariance's size, tr(scale cov^-1), by quadrature. Its
    shape is independent of the size and is drawn; in one dimension there is none to draw.

    If `fine`, the nodes reach a noise as large as `farthest`. Otherwise they are few.
    """
    reach = np.inf
    if fine and farthest > 0:
        reach = np.floor(np.log(base.scale.diagonal().min()) - 2 * np.log(farthest)) - 3
    sizes, weights = _chi_square_nodes(base.nu * len(base.mu), 0.8 if fine else 3, reach)
    shapes = _SHAPES_PER_NODE if len(base.mu) > 1 and fine else 1
    sizes, weights = np.repeat(sizes, shapes), np.repeat(weights / shapes, shapes)
    covs = draw_clusters(base, len(sizes), rng)[1]
    drawn = np.trace(np.linalg.solve(covs, base.scale[None]), axis1=1, axis2=2)
    return covs * ((1 + 1 / base.kappa) * drawn / sizes)[:, None, None], weights


def _urn_weights(mixture: MixtureState, new: Array, leave_out: bool) -> Array:
    """The weights (1 or T, options) of off, of the slots up to the last used, and of `new`."""
    urn, counts = mixture.urn, np.bincount(mixture.labels + 1)[None, 1:]
    if leave_out:
        counts = counts - (mixture.labels[:, None] == np.arange(counts.size))
    clusters = np.count_nonzero(counts, axis=1, keepdims=True)
    new_weight = (urn.alpha + urn.discount * clusters) * (clusters < urn.capacity)
    cluster_weights = np.hstack([np.maximum(counts - urn.discount, 0), new_weight * new])
    cluster_weights *= urn.p_active / (urn.alpha + counts.sum(axis=1, keepdims=True))
    weights = np.hstack([np.full(clusters.shape, 1 - urn.p_active), cluster_weights])
    return weights / weights.sum(axis=1, keepdims=True)


def _stick_weights(mixture: MixtureState, new: Array, leave_out: bool) -> Array:
    """Do as `_urn_weights` does for a fresh draw, in a mixture that keeps its clusters' weights."""
    urn, counts = mixture.urn, np.bincount(mixture.labels + 1)[None, 1:]
    if leave_out:
        counts = counts - (mixture.labels[:, None] == np.arange(counts.size))
    shares, unused = np.split(special.softmax(mixture.log_weights), [counts.shape[1]])
    rest = unused.sum() + (shares * (counts == 0)).sum(axis=1, keepdims=True)
    rest *= np.count_nonzero(counts, axis=1, keepdims=True) < urn.capacity
    on = urn.p_active * np.hstack([shares * (counts > 0), rest * new])
    weights = np.hstack([np.full(rest.shape, 1 - urn.p_active), on])
    return weights / weights.sum(axis=1, keepdims=True)


def _between_neighbours(mixture: MixtureState, fresh: Array) -> Array:
    """The law (T, options) of each label given the others, from that of a `fresh` draw."""
    if not len(mixture.repeat_chances):
        return fresh
    fresh = np.broadcast_to(fresh, (len(mixture.labels), fresh.shape[1]))
    chances = mixture.repeat_chances[:, None]
    is_label = mixture.labels[:, None] + 1 == np.arange(fresh.shape[1])
    weights = chances * np.roll(is_label, 1, axis=0) + (1 - chances) * fresh
    arriving = (fresh[:-1] * is_label[1:]).sum(axis=1, keepdims=True)
    weights[:-1] *= chances[1:] * is_label[1:] + (1 - chances[1:]) * arriving
    return weights / weights.sum(axis=1, keepdims=True)


def _over_gaps(mixture: MixtureState, weights: Array) -> Array:
    """A mixture's weights (1 or T, options), with the chance of no jump that each gap gives."""
    if not len(mixture.quiet_odds):
        return weights
    is_quiet = np.arange(weights.shape[1]) == mixture.quiet + 1
    weights = weights * np.where(is_quiet, mixture.quiet_odds[:, None], 1)
    return weights / weights.sum(axis=1, keepdims=True)


def with_extra_slots(bank: NoiseBank, slots: int) -> NoiseBank:
    """A copy of a bank with more slots."""
    means, covs = (
        np.concatenate([a, np.zeros((slots, *a.shape[1:]))]) for a in (bank.means, bank.covs)
    )
    return NoiseBank(means, covs, bank.labels.copy(), bank.edges)


def _noise_options(
    bank: NoiseBank,
    mixtures: list[MixtureState],
    leave_out: bool,
    farthest: float,
    rng: np.random.Generator,
) -> tuple[NoiseBank, LabelOptions]:
    """One noise's bank with slots for new clusters, and its mixtures' weights on the slots."""
    tables = []
    for mixture in mixtures:
        if len(mixture.urn.weights):
            tables.append(np.append(0, mixture.urn.weights)[None])
            continue
        # When no point is left out, the clusters in use cover the data and new ones hardly count.
        covs, weights = _new_cluster(mixture.base, leave_out, farthest, rng)
        bank, coordinates = with_extra_slots(bank, len(covs)), coordinates_of(mixture)
        slots = slice(first := int(mixture.labels.max()) + 1, first + len(covs))
        bank.means[slots, coordinates], bank.covs[slots, coordinates, coordinates] = (
            mixture.base.mu,
            covs,
        )
        weigh = _stick_weights if len(mixture.log_weights) else _urn_weights
        tables.append(weigh(mixture, weights, leave_out))
    tables = list(map(_over_gaps, mixtures, tables))
    if leave_out:
        tables = list(map(_between_neighbours, mixtures, tables))
    weights = np.zeros((len(tables), *np.max([(1, 1), *(t.shape for t in tables)], axis=0)))
    for row, table in zip(weights, tables, strict=True):
        row[:, : table.shape[1]] = table
    sources = np.array([mixture.source for mixture in mixtures], np.int64)
    options = LabelOptions(sources, np.array([t.shape[1] for t in tables], np.int64), weights)
    if leave_out or not any(len(mixture.repeat_chances) for mixture in mixtures):
        return bank, options
    n_times = max(len(mixture.repeat_chances) for mixture in mixtures)
    chances = [np.resize(mixture.repeat_chances, n_times) for mixture in mixtures]  # or zeros
    return bank, options._replace(repeat_chances=np.array(chances))


def label_options(
    at_point: ModelAtPoint, leave_out: bool, rng: np.random.Generator
) -> tuple[KalmanModel, tuple[LabelOptions, LabelOptions]]:
    """The model with every option in its banks, and the choices of its two noises.

    The weights are the urn's, given all labels, or given those of the other times if `leave_out`.
    """
    model, farthest = at_point.model, float(np.nanmax(at_point.y) - np.nanmin(at_point.y))
    (state, state_options), (obs, obs_options) = (
        _noise_options(
            bank,
            [m for m in at_point.mixtures if m.in_state == in_state],
            leave_out,
            farthest,
            rng,
        )
        for bank, in_state in ((model.state_noise, True), (model.obs_noise, False))
    )
    return model._replace(state_noise=state, obs_noise=obs), (state_options, obs_options)
