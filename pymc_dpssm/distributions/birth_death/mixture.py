"""`BirthDeathMixture`: clouds of points from clusters that are born, drift and die."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm

from pymc_dpssm._types import Like, Tensor
from pymc_dpssm.distributions.base.logp_helpers import label_dtype
from pymc_dpssm.distributions.base.registration import SeriesRegistrar
from pymc_dpssm.distributions.birth_death.meta import BirthDeathMeta
from pymc_dpssm.distributions.birth_death.rvs import LineageCovsRV, LineageLabelsRV, PointsRV
from pymc_dpssm.specs.birth_death.motion import WALK, distinct_gaps
from pymc_dpssm.specs.birth_death.parameters import BirthDeathSpec
from pymc_dpssm.specs.birth_death.point_clouds import PointData
from pymc_dpssm.specs.data.parameters import checked_name, one_of, whole_number
from pymc_dpssm.specs.linear.default_scales import cluster_scales
from pymc_dpssm.specs.linear.noises import NormalInverseWishart

_MAX_CLUSTERS = 20
_PARTS = "labels", "covs", "n_lineages", "time", "slot", "dim", "dim2"


class BirthDeathMixture:
    """A mixture model of point clouds over time, whose Gaussian clusters are born, drift and die.

    Between times, a cluster with the share s among K survives with probability
    logistic(bias + slope (s - 1 / K)) (Xing 2005). Survivors draw the next points in proportion to
    their size, and new clusters in proportion to `alpha`. A cluster that gets no point is gone.

    `pm.sample()` gives `{name}_labels`, each point's lineage, and `{name}_covs` to
    `BirthDeathStep`. The means are integrated out. Each parameter left as None gets a prior that is
    scaled to the data, under the name in brackets.

    Parameters
    ----------
    name : str
    time : array_like or str
        (N,) numbers or dates, in any order and with any gaps, or a column of `observed`.
    observed : array_like, pandas or xarray, optional
        (N,) or (N, d). NaN is a missing coordinate. A row that is all NaN only names a time with no
        points, and gets the label -1.
    alpha : tensor_like, optional
        The concentration [`{name}_alpha`].
    base : NormalInverseWishart, optional
        A newborn's mean and covariance. By default the clusters' typical sds are learned
        [`{name}_width`]. A given one is completed as in `DPMixtureDensity`.
    bias : tensor_like, optional
        [`{name}_bias`]. The paper has 0, under which a lone cluster dies half the time.
    slope : tensor_like or "three_point", optional
        [`{name}_slope`]. "three_point" is the paper's rule, which fits it at each time so that the
        smallest cluster survives with probability 0.01 and the largest with 0.99.
    dynamics : {"random_walk", "constant_velocity"} or tensor_like, default "random_walk"
        Or the transition (n, n) per unit of time of a state that starts with the mean.
    drift_cov : tensor_like, optional
        Per unit of time: of the mean's steps, of the velocity's, or (n, n) of the state's. A scalar
        or a vector gives the diagonal. By default its sds are learned [`{name}_drift`].
    velocity_cov : tensor_like, optional
        At birth, of the states after the mean, which are centred on zero.
    covariance : {"time", "lineage"}, default "time"
        Whether a cluster's covariance is drawn afresh at each time, or kept for life.
    time_unit : float or duration, optional
        By default 1 for numbers and periods, and the median gap for dates.
    max_clusters : int, optional
        Per time, by default 20. The posterior is restricted to it, and reaching it gives a warning.
    dims : str or tuple of str, optional
        As in `DPMixtureDensity`.

    Returns
    -------
    TensorVariable
        (N,) or (N, d).

    See Also
    --------
    BirthDeathStep : Its sampler.
    lineages : The lineages of a fit, with their life spans and paths.
    lineage_counts : Births and deaths at each time.
    DPMixtureDensity : A mixture of points that have no times.

    References
    ----------
    Xing, E. P. (2005). Dynamic nonparametric Bayesian models and the birth-death process.
    Technical Report CMU-CALD-05-114, Carnegie Mellon University.

    Examples
    --------
    >>> time = np.repeat(np.arange(5), 20)
    >>> points = np.random.default_rng(0).normal(np.outer(time, [1, -1]))
    >>> with pm.Model():
    ...     cloud = dp.BirthDeathMixture("cloud", time, points)
    """

    def __new__(
        cls,
        name: str,
        time: Any,
        observed: Any = None,
        *,
        alpha: Like = None,
        base: NormalInverseWishart | None = None,
        bias: Like = None,
        slope: Like = None,
        dynamics: Any = WALK,
        drift_cov: Like = None,
        velocity_cov: Like = None,
        covariance: str = "time",
        time_unit: Any = None,
        max_clusters: int | None = None,
        dims: str | Sequence[str] | None = None,
    ) -> Tensor:
        model, name = pm.modelcontext(None), checked_name(name)
        one_of(covariance, "covariance", ("time", "lineage"))
        points = PointData(time, observed, time_unit, getattr(base, "size", None))
        clouds = points.clouds
        spec = BirthDeathSpec(clouds, alpha, base, bias, slope, dynamics, drift_cov, velocity_cov)
        distinct_gaps(clouds.positions, spec.kind)
        n_columns = (
            _MAX_CLUSTERS if max_clusters is None else whole_number(max_clusters, "max_clusters")
        )
        dims = model.name_for(f"{name}_point") if dims is None else dims
        registrar = SeriesRegistrar(name, points.data, points.n_rows, dims, ordered=False)
        registrar.check(spec.d, [f"{name}_{kind}" for kind in (*_PARTS, *spec.learned)])
        meta = BirthDeathMeta(
            clouds,
            points.rows,
            points.n_rows,
            points.time_scale,
            points.nonempty,
            spec.kind,
            spec.n,
            n_columns,
            covariance == "lineage",
            spec.three_point,
            registrar.is_vector,
            registrar.index,
            registrar.columns,
        )
        registrar.open()
        parameters = spec.parameters(name, registrar.dims[1:] or None)
        dtype = label_dtype(min(points.n_rows, n_columns * len(points.nonempty)) + 1)
        labels = LineageLabelsRV(meta=meta, dtype=dtype).variable(*parameters[:3])
        labels = registrar.register(labels, f"{name}_labels", registrar.dims[:1], True)
        covs = LineageCovsRV(meta=meta).variable(labels, *parameters[3:5])
        covs = registrar.register(
            covs, f"{name}_covs", tuple(f"{name}_{k}" for k in _PARTS[3:]), True
        )
        registrar.register(labels.max().astype(np.int64) + 1, f"{name}_n_lineages", (), False)
        op, lacks_velocity = PointsRV.of(meta), velocity_cov is None and spec.n > spec.d
        if not (base and base.scale) or drift_cov is None or lacks_velocity:
            arguments = "`base` with a `mu` and a `scale`, `drift_cov` and any `velocity_cov`"
            op.default_scales = cluster_scales("priors of its clusters", arguments, clouds.y, base)
        return registrar.close(op.variable(labels, covs, *parameters[5:]))
