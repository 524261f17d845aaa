"""What a fitted mixture says: when its noise was on, and what its law looks like."""

from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_dpssm._compat import trace_group
from pymc_dpssm._types import Array
from pymc_dpssm.analysis.linear.fit import LinearFit
from pymc_dpssm.kernels.density.posterior_density import gaussian_densities, random_density
from pymc_dpssm.kernels.mixture.model import MixtureState, coordinates_of
from pymc_dpssm.kernels.mixture.persistence import draw_run_bounds
from pymc_dpssm.online.base.density_output import read_points, with_points
from pymc_dpssm.specs.data.results import savable


def cluster_moments(mixture: MixtureState) -> tuple[Array, Array]:
    """Return the mean (slots, d) and the covariance (slots, d, d) in each slot of a mixture."""
    coordinates, slots = coordinates_of(mixture), mixture.urn.capacity
    return mixture.means[:slots, coordinates], mixture.covs[:slots, coordinates, coordinates]


def _is_on(mixture: MixtureState) -> Array:
    """Per slot, whether it is anything but a point mass at zero."""
    means, covs = cluster_moments(mixture)
    return means.any(axis=1) | covs.any(axis=(1, 2))


def active_draws(fit: LinearFit, which: int) -> Array:
    """Whether the noise of the mixture at position `which` is on, as (chain, draw, packed time)."""
    site = fit.meta.mixtures[which]
    labels = fit.labels(site.variables[0])
    if site.regimes is not None:
        paths = [fit.at(draw).model.regime for draw in np.ndindex(fit.shape)]
        labels = np.where(np.isin(paths, site.regimes).reshape(labels.shape), labels, -1)
    if not site.finite:
        return labels >= 0
    on = [_is_on(fit.at(draw).mixtures[which])[labels[draw]] for draw in np.ndindex(fit.shape)]
    return np.reshape(on, labels.shape) & (labels >= 0)


def pooled_labels(idata: Any, mixture: str, like: str) -> Array:
    """A mixture's labels (draws, T) from all chains, or if it is absent zeros `like` another's."""
    posterior = trace_group(idata, "posterior")
    assert posterior is not None
    present = posterior[f"{like}_labels"]
    labels = posterior.get(f"{mixture}_labels", xr.zeros_like(present))
    return labels.values.reshape(-1, present.shape[-1])


def jump_probability(
    idata: Any, noise: str, *, thin: int = 1, model: pm.Model | None = None, random_seed: Any = None
) -> xr.DataArray:
    """The posterior probability, at each time, that a mixture noise is on.

    A `DPMixture` is off where its label is -1, and a `GaussianMixture` where its component is a
    point mass at zero. A noise that cannot be off has probability one throughout. A jump at time
    t lies between the observations t - 1 and t.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of `pm.sample()`.
    noise : str
        The mixture's name.
    thin : int, default 1
        Use every `thin`-th draw.
    model : Model, optional
        By default the model in context.
    random_seed : optional
        Has no effect: the result is not random.

    Returns
    -------
    DataArray
        (time,), after the members of a panel.

    See Also
    --------
    plot_jump_probability : Plot the result.
    noise_density : The law of the noise when it is on.
    change_points : Find a series' breaks without writing a model.

    References
    ----------
    Caron, F., Davy, M., Doucet, A., Duflos, E. and Vanheeghe, P. (2008). Bayesian inference for
    linear dynamic models with Dirichlet process mixtures. IEEE Transactions on Signal Processing
    56(1), 71-84.

    Examples
    --------
    >>> when = dp.jump_probability(idata, "shocks", model=model).idxmax()
    """
    fit, which = LinearFit.of_noise(idata, noise, model, thin)
    probability = active_draws(fit, which).mean(axis=(0, 1))
    return savable(fit.labelled(probability, "time").rename("jump_probability"))


def _finite_density(mixture: MixtureState, points: Array) -> Array:
    """Evaluate a finite mixture's density at points (m, d), given that it is on."""
    (means, covs), weights = cluster_moments(mixture), mixture.urn.weights * _is_on(mixture)
    sds = np.sqrt(np.diagonal(covs, axis1=1, axis2=2))
    scales = np.where(sds > 0, sds, 1)
    has_density = np.linalg.eigvalsh(covs / scales[:, :, None] / scales[:, None, :])[:, 0] > 1e-14
    if not weights[has_density].any():
        raise ValueError(
            "`noise` has no density: each of its components has a singular covariance."
        )
    return (
        weights[has_density]
        @ gaussian_densities(points, means[has_density], covs[has_density])
        / weights.sum()
    )


def _dp_density(mixture: MixtureState, points: Array, rng: np.random.Generator) -> Array:
    """Draw a Dirichlet process mixture's density at points (m, d), given its clusters."""
    urn, (means, covs) = mixture.urn, cluster_moments(mixture)
    labels = mixture.labels
    if len(mixture.repeat_chances):  # the urn has seen the first label of each run
        labels = labels[draw_run_bounds(mixture, rng)[:-1]]
    counts = np.bincount(labels + 1, minlength=urn.capacity + 1)[1:]
    counts, means, covs = counts[counts > 0], means[counts > 0], covs[counts > 0]
    return random_density(points, counts, means, covs, urn.alpha, urn.discount, mixture.base, rng)


def noise_density(
    idata: Any,
    noise: str,
    x: Any,
    *,
    thin: int = 1,
    model: pm.Model | None = None,
    random_seed: Any = None,
) -> xr.DataArray:
    """Posterior draws of the density of a mixture noise of size d, given that it is on.

    A `DPMixture` includes clusters not seen so far. The first 12 of them are drawn and the rest
    enter by their average, so the mean over draws is exact and bands are too narrow by no more
    than that rest, whose expected weight is alpha / (alpha + n) * (alpha / (alpha + 1))**12 after
    n active times (below 0.0003 at alpha = 1). A point mass away from zero adds no density.
    With `persistence` this is the density in the long run, and n counts the fresh draws.

    Parameters
    ----------
    idata, noise, model
        As in `jump_probability`.
    x : array_like
        Where to evaluate it: (m,) if d = 1, or (m, d).
    thin : int, default 1
        Use every `thin`-th draw.
    random_seed : int or Generator, optional

    Returns
    -------
    DataArray
        (chain, draw, x).

    See Also
    --------
    plot_noise_density : Plot its mean and band.
    jump_probability : When the noise is on.
    mixture_density : The density of a `BirthDeathMixture`'s points.

    References
    ----------
    Caron, F., Davy, M., Doucet, A., Duflos, E. and Vanheeghe, P. (2008). Bayesian inference for
    linear dynamic models with Dirichlet process mixtures. IEEE Transactions on Signal Processing
    56(1), 71-84.

    Pitman, J. (1996). Some developments of the Blackwell-MacQueen urn scheme. In Statistics,
    Probability and Game Theory, IMS Lecture Notes-Monograph Series 30, 245-267.

    Examples
    --------
    >>> density = dp.noise_density(idata, "shocks", np.linspace(-9, 9, 50), model=model)
    >>> band = density.quantile([0.05, 0.95], ("chain", "draw"))
    """
    fit, which = LinearFit.of_noise(idata, noise, model, thin)
    return noise_density_of(fit, which, x, random_seed)


def noise_density_of(fit: LinearFit, which: int, x: Any, random_seed: Any) -> xr.DataArray:
    """The `noise_density` of the mixture at position `which`, in a fit that is open already."""
    site, rng = fit.meta.mixtures[which], np.random.default_rng(random_seed)
    points = read_points(x, site.size)
    fit.require_room("the density", len(points))
    densities = np.empty((*fit.shape, len(points)))
    for draw in np.ndindex(fit.shape):
        mixture = fit.at(draw).mixtures[which]
        densities[draw] = (
            _finite_density(mixture, points) if site.finite else _dp_density(mixture, points, rng)
        )
    return with_points(
        fit.labelled(densities, "chain", "draw", "x").rename("noise_density"), points
    )
