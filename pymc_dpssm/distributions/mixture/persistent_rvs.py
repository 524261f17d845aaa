"""The labels of a mixture with `persistence`, and the weights of its clusters.

A label repeats the one before with the probability `persistence`, to the power of the gap between
their times. Otherwise, and at a series' first time, it is drawn afresh. Given the weights of such a
draw the labels are a Markov chain, so a Dirichlet process keeps its weights as a variable.
"""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_dpssm._compat import register_logp, register_support_point
from pymc_dpssm._types import Array, Tensor
from pymc_dpssm.distributions.base.evaluator import named_parameters
from pymc_dpssm.distributions.base.kernel_rv import KernelRV
from pymc_dpssm.distributions.base.logp_helpers import (
    checked,
    or_impossible,
    slot_counts,
    times_log,
)
from pymc_dpssm.distributions.mixture.rvs import (
    ClusterLimitWarning,
    ClusterRV,
    FiniteLabelsRV,
    UrnLabelsRV,
    dp_urn,
    finite_urn,
    limit_message,
)
from pymc_dpssm.kernels.dirichlet.sticks import draw_runs, fill_unused
from pymc_dpssm.kernels.dirichlet.urn import Urn
from pymc_dpssm.kernels.mixture.model import MixtureState
from pymc_dpssm.specs.data.panel_index import PanelIndex

EVEN_GAPS = np.ones(1)


def repeat_chances(persistence: Any, gaps: Any, is_first: Any) -> Any:
    """The chance (N,) that each label repeats, from arrays or tensors. `gaps` is (N,) or (1,)."""
    return (pt if isinstance(persistence, pt.Variable) else np).where(
        is_first, 0.0, persistence**gaps
    )


def _is_first(panel_index: PanelIndex, n_times: Any) -> Tensor:
    """Mark each member's first time among the packed ones."""
    return pt.eq(panel_index.packed(panel_index.padded_path(lambda times: times, n_times)), 0)


def with_repeat_chances(prior: Mapping[str, Tensor], labels: Tensor) -> dict[str, Tensor]:
    """A mixture's hyperparameters with `repeat_chances` in place of the `gaps`."""
    rest = dict(prior)
    is_first = _is_first(labels.owner.op.panel_index, named_parameters(labels)["n_times"])
    chances = repeat_chances(rest["persistence"], rest.pop("gaps"), is_first)
    return rest | {"persistence": rest["persistence"][None], "repeat_chances": chances}


def continue_runs(
    mixture: MixtureState, urn: Urn, earlier: Array, is_new: Array, rng: np.random.Generator
) -> Array:
    """Draw persistent labels where `is_new` (N,). The `earlier` labels' clusters keep their weight.

    Unless all times are new, `earlier` has the labels of the others.
    """
    labels, log_weights = np.zeros(len(is_new), np.int32), np.full(urn.capacity + 1, -np.inf)
    if not is_new.all():
        labels[~is_new] = earlier
    counts = np.bincount(earlier + 1, minlength=urn.capacity + 1)[1:]
    if not len(urn.weights):
        log_weights[np.r_[: mixture.urn.capacity, -1]] = mixture.log_weights
        fill_unused(urn, log_weights, counts, rng)
    draw_runs(urn, log_weights, counts, mixture.repeat_chances, is_new, labels, rng)
    return labels[is_new]


def _draw_labels(
    op: Any, urn: Urn, n_times: int, rng: Any, persistence: Any, gaps: Array, log_weights: Any = ()
) -> Array:
    """Draw a packed path from the start. Its clusters are numbered in their order of appearance."""
    is_first = op.panel_index.with_length(n_times).positions == 0
    chances = repeat_chances(float(persistence), gaps, is_first)
    labels, counts = np.zeros(n_times, np.int32), np.zeros(urn.capacity, np.int64)
    draw_runs(urn, np.array(log_weights, float), counts, chances, labels == 0, labels, rng)
    return labels


def _chain_logp(op: Any, labels: Tensor, fresh: Tensor, persistence: Any, gaps: Any) -> Tensor:
    """The logp of packed labels, given the chances (capacity + 1,) of a fresh "off" and slot."""
    options = labels.astype("int64") + 1
    chances = repeat_chances(persistence, gaps, _is_first(op.panel_index, labels.shape[0]))
    is_same = pt.eq(labels, pt.concatenate([labels[:1], labels[:-1]]))
    steps = chances * is_same + (1 - chances) * fresh[pt.clip(options, 0, op.capacity)]
    logp = or_impossible(pt.log(steps).sum(), pt.all((options >= 0) & (options <= op.capacity)))
    return checked(logp, (persistence >= 0) & (persistence <= 1), "0 <= persistence <= 1")


class PersistentFiniteLabelsRV(FiniteLabelsRV):
    """The persistent labels (T,) of a finite mixture."""

    name, signature = "persistent_mixture_labels", "(),(k),(),(g)->(t)"
    parameter_names = (*FiniteLabelsRV.parameter_names, "persistence", "gaps")  # type: ignore[assignment]

    def draw_path(self, rng: np.random.Generator, n_times: int, *params: Any) -> Array:
        return _draw_labels(self, finite_urn(params[0]), n_times, rng, *params[1:])


@register_logp(PersistentFiniteLabelsRV)
def _finite_logp(op: PersistentFiniteLabelsRV, values: Any, *inputs: Any, **_: Any) -> Tensor:
    labels, weights = op.panel_index.packed(values[0]), inputs[-3]
    logp = _chain_logp(op, labels, pt.concatenate([pt.zeros(1), weights]), *inputs[-2:])
    valid = pt.all(weights >= 0) & (abs(weights.sum() - 1) < 1e-6)
    return checked(logp, valid, "weights >= 0, sum(weights) = 1")


class LogWeightsRV(ClusterRV):
    """The log weights (capacity + 1,) of a Dirichlet process's slots, and last of all the rest.

    Only those of the clusters in use may enter the logp, and the labels say which these are. So
    their density is a part of the labels' logp, and their own is zero.
    """

    name, title, signature = "cluster_log_weights", "StickBreaking", "(),()->(w)"
    parameter_names = ("alpha", "discount")
    __props__ = (*KernelRV.__props__, "capacity")
    dtype = "float64"
    capacity: int

    def support_shape(self, *params: Any) -> tuple[Any, ...]:
        return (self.capacity + 1,)

    def draw(self, rng: np.random.Generator, *params: Any) -> Array:
        log_weights, counts = np.zeros(self.capacity + 1), np.zeros(self.capacity, np.int64)
        alpha, discount = params
        fill_unused(dp_urn(self.capacity, alpha, discount, 1), log_weights, counts, rng)
        return log_weights


@register_support_point(LogWeightsRV)
def _even_weights(op: LogWeightsRV, rv: Tensor, *inputs: Any) -> Tensor:
    return pt.constant(np.full(op.capacity + 1, -np.log(op.capacity + 1)))


@register_logp(LogWeightsRV)
def _weights_logp(op: LogWeightsRV, values: Any, *inputs: Any, **_: Any) -> Tensor:
    return or_impossible(pt.zeros((), "float64"), pt.all(values[0] < np.inf))


class PersistentUrnLabelsRV(UrnLabelsRV):
    """The persistent labels (T,) of a Dirichlet-process mixture.

    Their logp is that of their partition and its clusters' weights together (Pitman 1996), as a
    density of the weights' log odds against the rest.
    """

    name, signature = "persistent_urn_labels", "(),(),(),(),(),(g),(w)->(t)"
    parameter_names = (*UrnLabelsRV.parameter_names, "persistence", "gaps", "log_weights")  # type: ignore[assignment]

    def draw_path(self, rng: np.random.Generator, n_times: int, *params: Any) -> Array:
        labels = _draw_labels(self, dp_urn(self.capacity, *params[:3]), n_times, rng, *params[3:])
        if labels.max() + 1 == self.capacity < n_times:
            message = limit_message(self.mixture, self.capacity)
            warnings.warn(message, ClusterLimitWarning, stacklevel=2)
        return labels


@register_logp(PersistentUrnLabelsRV)
def _urn_logp(op: PersistentUrnLabelsRV, values: Any, *inputs: Any, **_: Any) -> Tensor:
    alpha, discount, p_active, persistence, gaps, given = inputs[-6:]
    labels, log_weights = op.panel_index.packed(values[0]), given - _log_sum(given)
    is_used, order = slot_counts(labels, op.capacity) > 0, np.arange(op.capacity)
    n_clusters = is_used.sum().astype("float64")
    log_rest = _log_sum(pt.switch(pt.concatenate([is_used, [False]]), -np.inf, log_weights))
    fresh = pt.concatenate([[1 - p_active], p_active * pt.exp(log_weights[:-1])])
    logp = (
        _chain_logp(op, labels, fresh, persistence, gaps)
        + times_log(order < n_clusters, alpha + discount * order).sum()
        + pt.gammaln(alpha)
        - pt.gammaln(alpha + discount * n_clusters)
        - n_clusters * pt.gammaln(1 - discount)
        - discount * pt.switch(is_used, log_weights[:-1], 0.0).sum()
        + (alpha + discount * n_clusters) * log_rest
    )
    valid = (alpha > 0) & (discount >= 0) & (discount < 1) & (p_active >= 0) & (p_active <= 1)
    return checked(logp, valid, "alpha > 0, 0 <= discount < 1, 0 <= p_active <= 1")


def _log_sum(logs: Tensor) -> Tensor:
    return (most := logs.max()) + pt.log(pt.exp(logs - most).sum())
