"""The random variables of a mixture noise: its labels, and its clusters' parameters.

A Dirichlet-process mixture has a fixed number of slots for its clusters, and is drawn as

    labels   ~ PolyaUrn(alpha, discount), each of them off (-1) with probability 1 - p_active
    covs[k]  ~ InverseWishart(nu, scale)
    means[k] ~ N(mu, covs[k] / kappa)

A finite mixture has labels alone. Each variable has a logp, so NUTS can sample the hyperparameters
under any prior.
"""

import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_dpssm._compat import register_logp, register_support_point
from pymc_dpssm._types import Array, Tensor
from pymc_dpssm.distributions.base.evaluator import named_parameters
from pymc_dpssm.distributions.base.kernel_rv import KernelRV
from pymc_dpssm.distributions.base.logp_helpers import (
    checked,
    log_inverse_wishart,
    or_impossible,
    slot_counts,
    times_log,
)
from pymc_dpssm.distributions.base.path_rv import PathRV
from pymc_dpssm.kernels.dirichlet.niw import NIWPrior, draw_clusters
from pymc_dpssm.kernels.dirichlet.urn import Urn, draw_labels, number_by_size
from pymc_dpssm.kernels.kalman.model import OFF
from pymc_dpssm.ops.inverse import inverse_and_log_det


class ClusterLimitWarning(UserWarning):
    """A mixture or a `StickyDP` has used all of its slots, so its law is cut off there.

    Raise `max_clusters` or `max_regimes`, and fit again.

    See Also
    --------
    DPMixture, DPMixtureDensity : The mixtures that take `max_clusters`.
    StickyDP : The prior that takes `max_regimes`.

    Examples
    --------
    To stop at the first such warning:

    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", dp.ClusterLimitWarning)
    """


def limit_message(name: str, capacity: int) -> str:
    """The text of the `ClusterLimitWarning` for the named mixture."""
    return (
        f"The mixture {name!r} reached max_clusters={capacity}, so its law is cut off there. "
        "Raise `max_clusters`."
    )


def dp_urn(capacity: int, alpha: Any, discount: Any, p_active: Any) -> Urn:
    """The urn of a Dirichlet or Pitman-Yor process with at most `capacity` clusters."""
    return Urn(capacity, float(p_active), float(alpha), float(discount), np.zeros(0))


def finite_urn(weights: Any) -> Urn:
    """The urn of a finite mixture, whose labels are independent with these weights (K,)."""
    return Urn(len(weights), 1.0, 1.0, 0.0, np.array(weights, np.float64))


def as_niw_prior(mu: Any, kappa: Any, nu: Any, scale: Any) -> NIWPrior:
    """A base measure in the types that kernels take, from `mu` (d,) and `scale` (d, d)."""
    return NIWPrior(
        np.array(mu, np.float64), float(kappa), float(nu), np.array(scale, float, order="C")
    )


def mixture_prior(variables: Iterable[Tensor]) -> dict[str, Tensor]:
    """The hyperparameters of a mixture by name, from its labels and any covariances and means.

    A finite mixture has `weights`. A Dirichlet process has `alpha`, `discount` and `p_active`, and
    its base measure's `mu`, `kappa`, `nu` and `scale`.
    """
    return {
        name: tensor
        for variable in variables
        for name, tensor in named_parameters(variable).items()
        if name not in ("n_times", "labels", "covs")
    }


class ClusterRV(KernelRV):
    """A variable that `DPMClusterStep` samples."""


class FiniteLabelsRV(PathRV, ClusterRV):
    """The independent labels (T,) of a finite mixture. Sampling starts with all at `start`."""

    name, title, signature = "mixture_labels", "MixtureLabels", "(),(k)->(t)"
    parameter_names = ("n_times", "weights")
    __props__ = (*PathRV.__props__, "capacity", "start")
    capacity: int
    start: int

    def draw_path(self, rng: np.random.Generator, n_times: int, *params: Any) -> Array:
        return draw_labels(finite_urn(params[0]), np.zeros(0, np.int32), n_times, rng)

    def first_path(self, times: Tensor) -> Tensor:
        return pt.full_like(times, self.start)


@register_logp(FiniteLabelsRV)
def finite_logp(op: FiniteLabelsRV, values: Any, *inputs: Any, **_: Any) -> Tensor:
    """The logp of a finite mixture's labels. The last of the `inputs` is the weights."""
    labels, weights = op.panel_index.packed(values[0]), inputs[-1]
    logp = times_log(slot_counts(labels, op.capacity), weights).sum()
    logp = or_impossible(logp, pt.all((labels >= 0) & (labels <= op.capacity - 1)))
    valid = pt.all(weights >= 0) & (abs(weights.sum() - 1) < 1e-6)
    return checked(logp, valid, "weights >= 0, sum(weights) = 1")


class UrnLabelsRV(PathRV, ClusterRV):
    """The labels (T,) of a Dirichlet-process mixture, drawn from its Pólya urn.

    Their logp is the probability of their partition, however it is numbered.
    """

    name, title, signature = "urn_labels", "PolyaUrn", "(),(),(),()->(t)"
    parameter_names = ("n_times", "alpha", "discount", "p_active")
    __props__ = (*PathRV.__props__, "capacity", "mixture")
    capacity: int
    mixture: str

    def first_path(self, times: Tensor) -> Tensor:
        return pt.zeros_like(times)

    def draw_unchecked(self, rng: np.random.Generator, n_times: int, *params: Any) -> Array:
        """Draw labels in their order of appearance, without a look at the limit on clusters."""
        return draw_labels(dp_urn(self.capacity, *params), np.zeros(0, np.int32), n_times, rng)

    def draw_path(self, rng: np.random.Generator, n_times: int, *params: Any) -> Array:
        labels = self.draw_unchecked(rng, n_times, *params)
        if len(number_by_size(labels, self.capacity)) == self.capacity < n_times:
            message = limit_message(self.mixture, self.capacity)
            warnings.warn(message, ClusterLimitWarning, stacklevel=2)
        return labels


@register_logp(UrnLabelsRV)
def urn_logp(op: UrnLabelsRV, values: Any, *inputs: Any, **_: Any) -> Tensor:
    """The logp of an urn's labels. The last three `inputs` are the urn's parameters."""
    labels, (alpha, discount, p_active) = op.panel_index.packed(values[0]), inputs[-3:]
    counts = slot_counts(labels, op.capacity)
    active, order = counts.sum(), np.arange(op.capacity)
    logp = (
        times_log(active, p_active)
        + times_log(labels.shape[0] - active, 1 - p_active)
        + times_log(order < (counts > 0).sum(), alpha + discount * order).sum()
        + (pt.gammaln(pt.maximum(counts, 1) - discount) - pt.gammaln(1 - discount)).sum()
        + pt.gammaln(alpha)
        - pt.gammaln(alpha + active)
    )
    logp = or_impossible(logp, pt.all((labels >= OFF) & (labels <= op.capacity - 1)))
    valid = (alpha > 0) & (discount >= 0) & (discount < 1) & (p_active >= 0) & (p_active <= 1)
    return checked(logp, valid, "alpha > 0, 0 <= discount < 1, 0 <= p_active <= 1")


class SlotsRV(ClusterRV):
    """A parameter of a mixture's clusters, with one value per slot.

    Empty slots stay out of the logp, or they would pin the base measure.
    """

    __props__ = (*KernelRV.__props__, "capacity", "size")
    capacity: int
    size: int

    def occupied(self, labels: Tensor) -> Tensor:
        return slot_counts(labels, self.capacity) > 0

    def invert(self, covs: Tensor, occupied: Tensor) -> tuple[Tensor, Tensor]:
        """The covariances' inverses and log-determinants, with the identity in empty slots."""
        harmless = pt.switch(occupied[:, None, None], covs, np.eye(self.size))
        return inverse_and_log_det(harmless, self.size)


class ClusterCovsRV(SlotsRV):
    """The clusters' inverse-Wishart covariances, (capacity, d, d)."""

    name, title, signature = "cluster_covs", "ClusterCovariances", "(t),(),(d,d)->(k,d,d)"
    parameter_names = ("labels", "nu", "scale")
    dtype = "float64"

    def support_shape(self, *params: Any) -> tuple[Any, ...]:
        return self.capacity, self.size, self.size

    def draw(self, rng: np.random.Generator, *params: Any) -> Array:
        base = as_niw_prior(np.zeros(self.size), 1.0, *params[1:])
        return draw_clusters(base, self.capacity, rng)[1]


@register_support_point(ClusterCovsRV)
def _covs_start(op: ClusterCovsRV, rv: Tensor, *inputs: Any) -> Tensor:
    nu, scale = inputs[-2:]
    return pt.broadcast_to(scale / nu, op.support_shape())


@register_logp(ClusterCovsRV)
def _covs_logp(op: ClusterCovsRV, values: Any, *inputs: Any, **_: Any) -> Tensor:
    occupied = op.occupied(inputs[-3])
    inverses, log_dets = op.invert(values[0], occupied)
    return log_inverse_wishart(inverses, log_dets, occupied, inputs[-2], inputs[-1], op.size)


class ClusterMeansRV(SlotsRV):
    """The clusters' means, (capacity, d), which are Gaussian given their covariances."""

    name, title, signature = "cluster_means", "ClusterMeans", "(t),(k,d,d),(d),()->(k,d)"
    parameter_names = ("labels", "covs", "mu", "kappa")
    dtype = "float64"

    def support_shape(self, *params: Any) -> tuple[Any, ...]:
        return self.capacity, self.size

    def draw(self, rng: np.random.Generator, *params: Any) -> Array:
        _, covs, mu, kappa = params
        variances, axes = np.linalg.eigh(covs / kappa)
        normals = np.sqrt(np.maximum(variances, 0)) * rng.standard_normal(variances.shape)
        return mu + np.einsum("kij,kj->ki", axes, normals)


@register_support_point(ClusterMeansRV)
def _means_start(op: ClusterMeansRV, rv: Tensor, *inputs: Any) -> Tensor:
    return pt.broadcast_to(inputs[-2], op.support_shape())


@register_logp(ClusterMeansRV)
def _means_logp(op: ClusterMeansRV, values: Any, *inputs: Any, **_: Any) -> Tensor:
    (means,), (labels, covs, mu, kappa) = values, inputs[-4:]
    occupied = op.occupied(labels)
    inverses, log_dets = op.invert(covs, occupied)
    offsets = pt.switch(occupied[:, None], means - mu, 0.0)
    distances = (offsets[:, :, None] * inverses * offsets[:, None, :]).sum(axis=(1, 2))
    log_densities = op.size * pt.log(kappa / (2 * np.pi)) - log_dets - kappa * distances
    logp = or_impossible((occupied * log_densities).sum() / 2, pt.all(log_dets > -np.inf))
    return checked(logp, kappa > 0, "kappa > 0")
