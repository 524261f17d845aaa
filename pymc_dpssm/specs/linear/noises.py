"""The laws that a state noise or an observation noise can have."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from pymc_dpssm._compat import is_random
from pymc_dpssm._types import Array, Like, Tensor
from pymc_dpssm.specs.data.parameters import (
    Parameter,
    as_cov,
    as_diagonal,
    as_vector,
    checked_name,
    common_size,
    flag,
    positive,
    scalar,
    whole_number,
)

_CENTRING_KAPPA = 1e8  # holds a cluster's mean within 1e-4 of its own sd of zero


class Noise:
    """The base class of the laws of a noise vector.

    Its `size` is None if its parameters fit any size.
    """

    size: int | None
    serves_state = True  # unless it is a law of counts, which covers all observed series

    def time_varying(self) -> list[Parameter]:
        """The parameters that have a leading time axis."""
        return []

    def may_be_nonzero(self, size: int) -> Array:
        """Mark the coordinates (size,) that are not zero for certain."""
        return np.ones(size, bool)

    def is_always_on(self, size: int) -> Array:
        """Mark coordinates (size,) whose covariance is definite at all times, under any label."""
        raise NotImplementedError


def _definite_coordinates(covs: Array, is_matrix: bool, size: int) -> Array:
    """Mark coordinates (size,) on which all `covs` are definite: matrices, or else variances."""
    variances = covs.diagonal(0, -2, -1) if is_matrix else np.atleast_1d(covs)
    is_on = np.broadcast_to((variances > 0).reshape(-1, variances.shape[-1]).all(axis=0), size)
    if is_matrix and is_on.any():
        sds = np.sqrt(variances[..., is_on])
        correlations = covs[..., is_on, :][..., is_on] / sds[..., :, None] / sds[..., None, :]
        return is_on & (np.linalg.eigvalsh(correlations).min() > 1e-10)
    return is_on


class Gaussian(Noise):
    """Gaussian noise of size d.

    With neither `sigma` nor `cov`, the sd is learned under a prior that is scaled to the data. The
    trace has it as `{series}_sigma` for the observation noise, or `{series}_{component}_sigma`.

    Parameters
    ----------
    sigma : tensor_like, optional
        Standard deviations of independent coordinates: a scalar for all, (d,), or (T, d) to vary
        in time. Zero is allowed.
    cov : tensor_like, optional
        The covariance, in place of `sigma`: (d, d), or (T, d, d) to vary in time. It may be
        singular. A scalar or a (d,) vector gives the diagonal.
    mean : tensor_like, default 0
        A scalar, (d,) or (T, d).

    See Also
    --------
    GaussianMixture : Noise from a known number of Gaussians.
    DPMixture : Noise of unknown shape.

    References
    ----------
    Durbin, J. and Koopman, S. J. (2012). Time Series Analysis by State Space Methods, second
    edition. Oxford University Press.

    Examples
    --------
    >>> learned = dp.Gaussian()
    >>> noise = dp.Gaussian(sigma=[0.5, 0.01])
    >>> correlated = dp.Gaussian(cov=[[1.0, 0.3], [0.3, 2.0]])
    """

    has_default_prior = False  # set on an instance only if true, as `Mixture.centred` is

    def __init__(self, sigma: Like = None, cov: Like = None, mean: Like = 0.0) -> None:
        if sigma is not None and cov is not None:
            raise ValueError("Gaussian needs one of `sigma` and `cov`, got both.")
        if sigma is None and cov is None:
            self.has_default_prior, sigma = True, 1.0  # until a series declares it
        self._from_sigma = cov is None
        if self._from_sigma:
            self._spread = Parameter(sigma, "sigma").require_ndim(2, "a scalar, (d,) or (T, d)")
            self._spread.require(lambda value: value >= 0, "0 or more")
        else:
            self._spread = Parameter(cov, "cov").require_ndim(3, "(d, d) or (T, d, d)")
            self._spread.require_cov(2)
        self.mean = Parameter(mean, "mean").require_ndim(2, "a scalar, (d,) or (T, d)")
        self.size = common_size({p: p.shape[-1] for p in (self._spread, self.mean) if p.ndim})

    def with_sigma(self, sigma: Tensor) -> "Gaussian":
        """A copy with these sds in the place of its default prior."""
        completed = copy.copy(self)
        completed.has_default_prior, completed._spread = False, Parameter(sigma, "sigma")
        return completed

    def time_varying(self) -> list[Parameter]:
        axes = {self.mean: 2, self._spread: 2 if self._from_sigma else 3}
        return [parameter for parameter, ndim in axes.items() if parameter.ndim == ndim]

    @property
    def is_isotropic(self) -> bool:
        """Whether its coordinates are independent and have one variance, for certain."""
        spread = self._spread
        is_even = spread.ndim == 1 and spread.is_constant and not np.ptp(spread.typical)
        return spread.ndim == 0 or is_even

    @property
    def may_correlate(self) -> bool:
        """Whether its coordinates may be correlated."""
        if self._from_sigma or self._spread.ndim < 2:
            return False
        is_off_diagonal = ~np.eye(self._spread.shape[-1], dtype=bool)
        return bool(
            not self._spread.is_constant or self._spread.typical[..., is_off_diagonal].any()
        )

    def may_be_nonzero(self, size: int) -> Array:
        if not (self._spread.is_constant and self.mean.is_constant):
            return super().may_be_nonzero(size)
        values = np.atleast_1d(self._spread.typical), np.atleast_1d(self.mean.typical)
        spread, mean = (array.reshape(-1, array.shape[-1]).any(axis=0) for array in values)
        return np.broadcast_to(spread | mean, size)

    def is_always_on(self, size: int) -> Array:
        spread = self._spread.typical if self._spread.known is None else self._spread.known
        is_matrix = not self._from_sigma and self._spread.ndim >= 2
        return _definite_coordinates(
            spread if self._spread.ndim else spread[..., None], is_matrix, size
        )

    def bank(self, size: int) -> tuple[Tensor, Tensor]:
        """The means (1 or T, size) and covariances (1 or T, size, size), as tensors."""
        spread = self._spread.tensor
        # Keeping the sign makes a negative sigma an invalid covariance, and the logp -inf.
        covs = as_diagonal(spread * abs(spread), size) if self._from_sigma else as_cov(spread, size)
        means = pt.atleast_2d(as_vector(self.mean.tensor, size))
        covs = covs[None] if covs.ndim == 2 else covs
        if varying := self.time_varying():
            n_times = varying[0].tensor.shape[0]
            means = pt.broadcast_to(means, (n_times, size))
            covs = pt.broadcast_to(covs, (n_times, size, size))
        return means, covs


class Mixture(Noise):
    """The base class of the noises that pick one Gaussian at each time.

    The labels of those picks are sampled under its `name`. Its `persistence` is None if that is
    zero for good, so that the labels are exchangeable.
    """

    name: str
    persistence: Parameter | None = None
    centred = False  # set on an instance only if true, which leaves stored fits their stamps

    def _set_persistence(self, persistence: Like) -> None:
        given = scalar(persistence, "persistence")
        given.require(lambda p: (p >= 0) & (p < 1), "0 or more and below 1")
        if not given.is_constant or given.typical > 0:
            self.persistence = given


class GaussianMixture(Mixture):
    """Noise of size d from a mixture of K Gaussians.

    The trace gets `{name}_labels`, the component at each time, and `{name}_n_clusters`, the
    number of components in use.

    Parameters
    ----------
    name : str
    weights : tensor_like
        (K,), summing to one.
    means : tensor_like
        (K, d), or (K,) if d = 1. A scalar serves all.
    covs : tensor_like
        (K, d, d), or variances: (K,) or (K, d). A zero covariance is a point mass.
    persistence : tensor_like, default 0
        In [0, 1): the probability that a label repeats the one before. Otherwise it is drawn from
        `weights`, which stay the components' shares in the long run. See `DPMixture`.
    centred : bool, default False
        Shift all `means` by one amount, so that the mixture has mean zero. A point mass at zero
        stays there.

    See Also
    --------
    DPMixture : A mixture that learns its number of components.
    jump_probability : The probability that the noise is not zero, per time.

    References
    ----------
    Carter, C. K. and Kohn, R. (1996). Markov chain Monte Carlo in conditionally Gaussian state
    space models. Biometrika 83(3), 589-601.

    Examples
    --------
    >>> outliers = dp.GaussianMixture("outliers", [0.98, 0.02], [0, 0], [0.1**2, 5.0**2])
    """

    def __init__(
        self,
        name: str,
        weights: Like,
        means: Like,
        covs: Like,
        persistence: Like = 0.0,
        *,
        centred: bool = False,
    ) -> None:
        self.name = checked_name(name)
        self._set_persistence(persistence)
        self.weights = Parameter(weights, "weights").require(lambda w: w >= 0, "0 or more")
        if self.weights.ndim != 1:
            raise self.weights.shape_error("(K,), one weight per component")
        if self.weights.fixed and abs((total := self.weights.typical.sum()) - 1) > 1e-6:
            raise ValueError(f"`weights` must sum to 1, but sum to {total:g}.")
        self.count = self.weights.shape[0]
        self._means = Parameter(means, "means").require_ndim(2, "(K,) or (K, d)")
        self._covs = Parameter(covs, "covs").require_ndim(3, "(K,), (K, d) or (K, d, d)")
        if self._means.ndim and self._means.shape[0] != self.count:
            raise self._means.shape_error(f"of length {self.count}, as `weights` is")
        if self._covs.shape[:1] != (self.count,):
            raise self._covs.shape_error(f"of length {self.count}, as `weights` is")
        self._covs.require_cov(3)
        sizes = {p: p.shape[-1] for p in (self._means, self._covs) if p.ndim > 1}
        if self._means.ndim == 1 and not (self._means.fixed and not self._means.typical.any()):
            sizes[self._means] = 1
        self.size = common_size(sizes)
        if flag(centred, "centred"):
            self.centred, self._means = True, self._centred_means()

    def _centred_means(self) -> Parameter:
        is_shifted = ~np.isin(np.arange(self.count), self.zero_components())
        if not self._means.ndim or not self.weights.typical @ is_shifted:
            is_shifted[:] = True
        weights, means = self.weights.tensor, as_vector(self._means.tensor, self.count)
        shifts = 1.0 * is_shifted / (weights * is_shifted).sum()
        shifts = shifts[:, None] if means.ndim == 2 else shifts
        return Parameter(means - shifts * (weights @ means), "means")

    @property
    def all_means_free(self) -> bool:
        """Whether `means` is one random variable, or a list of as many as there are components."""
        randoms = [
            v for v in ancestors([self._means.tensor]) if is_random(v) and hasattr(v, "ndim")
        ]
        return is_random(self._means.tensor) or len(randoms) >= self.count

    @property
    def widest(self) -> int:
        """The component of most variance, under which any data are likeliest to have a density."""
        spreads = np.abs(self._covs.typical).reshape(self.count, -1).sum(axis=1)
        return int(np.argmax(np.where(self.weights.typical > 0, spreads, -1)))

    def zero_components(self) -> list[int]:
        """The components that are a point mass at zero."""
        means = np.broadcast_to(self._means.typical, self._means.shape or self.count)
        moments = np.hstack([m.reshape(self.count, -1) for m in (means, self._covs.typical)])
        return np.flatnonzero(~moments.any(axis=1)).tolist()

    def is_always_on(self, size: int) -> Array:
        covs = self._covs.typical
        return _definite_coordinates(
            covs[:, None] if covs.ndim == 1 else covs, covs.ndim == 3, size
        )

    def bank(self, size: int) -> tuple[Tensor, Tensor]:
        """The components' means (K, size) and covariances (K, size, size), as tensors."""
        means, covs = self._means.tensor, self._covs.tensor
        if means.ndim < 2:
            means = (means[:, None] if means.ndim else means) * np.ones((self.count, size))
        if covs.ndim < 3:
            covs = as_diagonal(covs[:, None] if covs.ndim == 1 else covs, size)
        return means, covs


class NormalInverseWishart:
    """The law of a new cluster: cov ~ InverseWishart(nu, scale), mean ~ N(mu, cov / kappa).

    Parameters
    ----------
    mu : tensor_like, default 0
        A scalar or (d,).
    kappa : tensor_like, optional
        Positive. A small one lets clusters lie far apart; a large one holds every mean at `mu`.
    nu : tensor_like, optional
        Above d - 1.
    scale : tensor_like, optional
        (d, d) and positive definite. A scalar or a (d,) vector gives the diagonal.

    See Also
    --------
    DPMixture : The noise that takes this law as its `base`.
    DPMixtureDensity, SequentialMixture, BirthDeathMixture : Mixtures of points that take it too.

    Notes
    -----
    What is left out takes the default of `DPMixture`, with `scale` in the units of the data.

    References
    ----------
    Caron, F., Davy, M., Doucet, A., Duflos, E. and Vanheeghe, P. (2008). Bayesian inference for
    linear dynamic models with Dirichlet process mixtures. IEEE Transactions on Signal Processing
    56(1), 71-84.

    Examples
    --------
    >>> base = dp.NormalInverseWishart(mu=0, kappa=0.1, nu=4, scale=1.0)
    """

    def __init__(
        self, mu: Like = 0.0, kappa: Like = None, nu: Like = None, scale: Like = None
    ) -> None:
        self.mu = Parameter(mu, "mu").require_ndim(1, "a scalar or (d,)")
        self.kappa = None if kappa is None else positive(kappa, "kappa")
        self.nu = None if nu is None else scalar(nu, "nu")
        self.scale = None
        if scale is not None:
            self.scale = Parameter(scale, "scale").require_ndim(2, "a scalar, (d,) or (d, d)")
            self.scale.require_cov(2, definite=True)
        self.size = common_size({p: p.shape[-1] for p in (self.mu, self.scale) if p and p.ndim})
        self.check_size(self.size or 1)

    def check_size(self, size: int) -> None:
        """Raise unless `nu` gives a proper law for a noise of this size."""
        if self.nu is not None:
            self.nu.require(lambda nu: nu > size - 1, f"above {size - 1} for size {size}")


def _centred_base(base: NormalInverseWishart) -> NormalInverseWishart:
    """A copy of a base measure, whose clusters all have mean zero."""
    if base.kappa or not base.mu.is_constant or base.mu.typical.any():
        raise ValueError(
            "`centred=True` holds the clusters' means at zero, but `base` has a "
            f"`{'kappa' if base.kappa else 'mu'}`. Give it only `nu` and `scale`."
        )
    centred = copy.copy(base)
    centred.kappa = positive(_CENTRING_KAPPA, "kappa")
    return centred


class DPMixture(Mixture):
    """Noise of unknown shape: a Dirichlet-process mixture of Gaussians (Caron et al. 2008).

    The trace gets `{name}_labels` (T,), which are -1 where the noise is off, `{name}_n_clusters`,
    `{name}_means` (max_clusters, d) and `{name}_covs` (max_clusters, d, d). In each draw the
    clusters come first, from the largest down; the other slots hold unused draws from `base`.
    With `persistence` it also gets `{name}_log_weights` (max_clusters + 1,): the log weight of each
    slot in a fresh draw, and last that of all further clusters.

    Parameters
    ----------
    name : str
    alpha : tensor_like, optional
        The concentration, positive. By default `{name}_alpha` ~ Gamma(2, 2) joins the model.
    base : NormalInverseWishart, optional
        The law of a new cluster. The default is scaled to the data.
    p_active : tensor_like, default 1
        The noise is exactly zero with probability 1 - `p_active`.
    discount : tensor_like, default 0
        In [0, 1). Above zero it gives a Pitman-Yor process, which has more small clusters.
    max_clusters : int, optional
        The posterior is restricted to this many clusters, and reaching it gives a warning. The
        default is well above what the prior expects.
    persistence : tensor_like, default 0
        In [0, 1): the probability that a label repeats the one before, which gives bursts of
        outliers and spells of volatility. Otherwise the label is drawn afresh, and may come out the
        same. Being off repeats too, so `p_active` stays the share of times that are on. Under a
        `time_unit` it is per unit, and only the observation noise may have it.
    centred : bool, default False
        Hold every cluster's mean at zero, to within 1e-4 of its sd. The noise is then symmetric
        with mean zero, and only its tails are learned. `base` may give `nu` and `scale`.

    See Also
    --------
    NormalInverseWishart : The law of a new cluster.
    GaussianMixture : A mixture with a known number of components.
    jump_probability, noise_density : What a fit says about the noise.

    References
    ----------
    Caron, F., Davy, M., Doucet, A., Duflos, E. and Vanheeghe, P. (2008). Bayesian inference for
    linear dynamic models with Dirichlet process mixtures. IEEE Transactions on Signal Processing
    56(1), 71-84.

    Pitman, J. and Yor, M. (1997). The two-parameter Poisson-Dirichlet distribution derived from a
    stable subordinator. The Annals of Probability 25(2), 855-900.

    Examples
    --------
    >>> jumps = dp.DPMixture("jumps", p_active=0.05)
    >>> heavy_tails = dp.DPMixture("errors", centred=True)
    >>> bursts = dp.DPMixture("errors", persistence=0.9)
    """

    def __init__(
        self,
        name: str,
        alpha: Like = None,
        base: NormalInverseWishart | None = None,
        p_active: Like = 1.0,
        discount: Like = 0.0,
        max_clusters: int | None = None,
        persistence: Like = 0.0,
        *,
        centred: bool = False,
    ) -> None:
        self.name = checked_name(name)
        self._set_persistence(persistence)
        self.alpha = None if alpha is None else positive(alpha, "alpha")
        if not isinstance(base, NormalInverseWishart | None):
            raise TypeError(f"`base` must be a NormalInverseWishart or None, got {base!r}.")
        self.base = base or NormalInverseWishart()
        if flag(centred, "centred"):
            self.centred, self.base = True, _centred_base(self.base)
        self.p_active = scalar(p_active, "p_active")
        self.p_active.require(lambda p: (p > 0) & (p <= 1), "above 0 and at most 1")
        self.discount = scalar(discount, "discount")
        self.discount.require(lambda d: (d >= 0) & (d < 1), "0 or more and below 1")
        self.max_clusters = (
            None if max_clusters is None else whole_number(max_clusters, "max_clusters")
        )
        self.size = self.base.size

    @property
    def always_on(self) -> bool:
        """Whether `p_active` is fixed at one, so that the noise has no point mass at zero."""
        return bool(self.p_active.fixed and self.p_active.typical == 1)

    def is_always_on(self, size: int) -> Array:
        return np.full(size, self.always_on)


NoiseLike = Noise | Sequence[Noise | None] | None


def sized_sources(noise: Any, size: int, argument: str, reason: str) -> list[tuple[Noise, int]]:
    """Split a noise of a given size into its independent sources, each with its size.

    A sequence gives consecutive coordinates their own laws; None there is a coordinate of zero.
    `argument` and `reason` word the error for a wrong size.
    """
    several = isinstance(noise, list | tuple)
    sources = []
    for law in noise if several else [noise]:
        if not isinstance(law, Noise | None):
            raise TypeError(
                f"`{argument}` must be a Gaussian, a GaussianMixture, a DPMixture or a list of "
                f"them, got {law!r}. For Gaussian noise write dp.Gaussian(sigma=...)."
            )
        source = law or Gaussian(sigma=0.0)
        if not source.serves_state and (argument != "obs_noise" or (several and len(noise) > 1)):
            raise TypeError(
                f"`{argument}` has a {type(law).__name__}, but a law of counts can only be the "
                "whole `obs_noise`. Give series with different laws a StateSpace each."
            )
        sources.append((source, source.size or (1 if several and len(noise) > 1 else size)))
    if (given := sum(source_size for _, source_size in sources)) != size:
        raise ValueError(
            f"`{argument}` has size {given}, but must have size {size}, {reason}. "
            f"A parameter that varies in time needs an extra leading axis, as in (T, {size})."
        )
    for source, source_size in sources:
        if isinstance(source, DPMixture):
            source.base.check_size(source_size)
    return sources
