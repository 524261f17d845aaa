"""`DPMixtureDensity`: a mixture of points that are observed directly."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm

from pymc_dpssm._types import Like, Tensor
from pymc_dpssm.distributions.base.registration import SeriesRegistrar
from pymc_dpssm.distributions.linear.builder import StateSpaceBuilder
from pymc_dpssm.distributions.linear.rv import DensityRV
from pymc_dpssm.specs.data.observed import read_observed
from pymc_dpssm.specs.data.parameters import checked_name
from pymc_dpssm.specs.linear import defaults
from pymc_dpssm.specs.linear.default_scales import cluster_scales
from pymc_dpssm.specs.linear.noises import DPMixture, NormalInverseWishart
from pymc_dpssm.specs.linear.systems import LinearSystem


class DPMixtureDensity:
    """Points from an unknown density: a Dirichlet-process mixture of Gaussians.

    `pm.sample()` gives it to `DPMClusterStep`, which uses collapsed Gibbs sampling with splits and
    merges. The trace gets the variables of a `DPMixture` of this name, and `noise_density`,
    `coclustering`, `diagnostics`, `log_likelihood` and their plots take that name. `forecast` draws
    new points.

    Parameters
    ----------
    name : str
    alpha, discount, max_clusters
        As in `DPMixture`.
    base : NormalInverseWishart, optional
        The law of a cluster in d dimensions. The default is centred on the data, with kappa = 0.05,
        nu = d + 2, and a scale of 0.3 times each coordinate's sd, squared. What a given one leaves
        out is filled in likewise, except `mu`.
    observed : array_like, pandas, xarray or pm.Data, optional
        (T,) or (T, d), in any order. NaN is a missing coordinate.
    steps : int, optional
        T, if neither `observed` nor `dims` gives it.
    dims : str or tuple of str, optional
        The names of the points' and the coordinates' dimensions. The defaults are `{name}_point`
        and `{name}_series`.

    Returns
    -------
    TensorVariable
        (T,) or (T, d).

    See Also
    --------
    DPMixture : The same mixture as the noise of a series.
    SequentialMixture : The same model, learned one point at a time.
    noise_density, coclustering : The density and the partition, after sampling.

    References
    ----------
    Ferguson, T. (1973). A Bayesian analysis of some nonparametric problems. The Annals of
    Statistics 1(2), 209-230.

    Neal, R. M. (2000). Markov chain sampling methods for Dirichlet process mixture models. Journal
    of Computational and Graphical Statistics 9(2), 249-265.

    Examples
    --------
    >>> with pm.Model():
    ...     points = np.random.default_rng(0).normal(np.tile([-4, 4], 50))
    ...     sample = dp.DPMixtureDensity("points", observed=points)
    """

    def __new__(
        cls,
        name: str,
        alpha: Like = None,
        base: NormalInverseWishart | None = None,
        observed: Any = None,
        *,
        discount: Like = 0.0,
        max_clusters: int | None = None,
        steps: int | None = None,
        dims: str | Sequence[str] | None = None,
    ) -> Tensor:
        model, noise = (
            pm.modelcontext(None),
            DPMixture(name, alpha, base, 1, discount, max_clusters),
        )
        data = None if observed is None else read_observed(observed, ordered=False)
        if dims is None and (data is None or data.tensor is None):
            dims = model.name_for(f"{checked_name(name)}_point")
        registrar = SeriesRegistrar(name, data, steps, dims, ordered=False)
        d = (noise.size or 1) if data is None else data.values.shape[1]
        if noise.size not in (None, d):
            raise ValueError(f"`base` has size {noise.size}, but `observed` has {d} coordinate(s).")
        points = np.full((1, d), np.nan) if data is None else data.values
        noise.base = defaults.density_base(base, points)
        empty_system = LinearSystem(0, np.zeros((d, 1)), None, initial_mean=0, initial_cov=0)
        builder = StateSpaceBuilder([empty_system], [noise], None, registrar.n_times, registrar)
        variable = builder.add_to_model(DensityRV)
        if not (base and base.scale):
            words = "base measure", "`base` with a `mu` and a `scale`"
            variable.owner.op.default_scales = cluster_scales(*words, points, base)
        return variable
