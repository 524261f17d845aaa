"""A birth-death mixture's population at each time: how many clusters, and their density."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from scipy import stats

from pymc_dpssm._types import Array
from pymc_dpssm.analysis.birth_death.fit import BirthDeathFit
from pymc_dpssm.distributions.birth_death.evaluator import BirthDeathAtPoint
from pymc_dpssm.distributions.birth_death.meta import BirthDeathMeta
from pymc_dpssm.kernels.augmented.paths import smooth_path
from pymc_dpssm.kernels.birth_death.model import NONE
from pymc_dpssm.online.base.density_output import read_points, with_points
from pymc_dpssm.specs.birth_death.motion import MATRIX, is_whole
from pymc_dpssm.specs.birth_death.point_clouds import PointClouds
from pymc_dpssm.specs.data.results import savable

_DENSITY_DRAWS, _NEXT_POINTS = 200, 200


def lineage_counts(
    idata: Any, name: str, *, thin: int = 1, model: pm.Model | None = None, random_seed: Any = None
) -> xr.Dataset:
    """Count the clusters of a `BirthDeathMixture` that are alive, born and gone at each time.

    Parameters
    ----------
    idata, name, thin, model, random_seed
        As in `smooth`.

    Returns
    -------
    Dataset
        - `alive`, `births`, `deaths` (chain, draw, time). A death is counted at the first time with
          points that the cluster misses. All clusters of the first time are births. At a time with
          no points, those that are seen before and after it are alive.
        - `birth_probability`, `death_probability` (time): of at least one.

    See Also
    --------
    lineages : Which lineages those are.
    mixture_density : The density of the points at one time.

    References
    ----------
    Xing, E. P. (2005). Dynamic nonparametric Bayesian models and the birth-death process.
    Technical Report CMU-CALD-05-114, Carnegie Mellon University.

    Examples
    --------
    >>> counts = dp.lineage_counts(tracked, "cloud", model=cloud_model)
    >>> alive = counts.alive.mean(("chain", "draw"))
    """
    fit = BirthDeathFit.of(idata, name, model, thin)
    meta, times = fit.meta, fit.meta.time_scale.times
    counts = np.zeros((3, *fit.shape, len(times)), np.int64)
    latest = np.searchsorted(meta.nonempty, np.arange(len(times)), "right") - 1
    for position, mixture in fit.draws():
        associations = meta.associations(mixture.labels, mixture.clouds.starts)
        alive, births, deaths = np.moveaxis(counts, 0, 2)[position]
        present = np.count_nonzero(associations.count, axis=1)
        going_on = (associations.after != NONE).sum(axis=1)
        alive[:] = going_on[latest]  # before the first time this is the last's, which is zero
        alive[meta.nonempty], births[meta.nonempty] = present, present - np.roll(going_on, 1)
        deaths[meta.nonempty[1:]] = (present - going_on)[:-1]
    named = zip(("alive", "births", "deaths"), counts, strict=True)
    result = xr.Dataset(
        {key: fit.labelled(values, "chain", "draw", "time", time=times) for key, values in named}
    )
    shares = {
        f"{key}_probability": (result[f"{key}s"] > 0).mean(("chain", "draw"))
        for key in ("birth", "death")
    }
    return savable(result.assign(shares))


def _with_unseen_time(
    meta: BirthDeathMeta, mixture: BirthDeathAtPoint, t: int, position: float
) -> tuple[BirthDeathAtPoint, Array]:
    """The mixture with a time inserted before t, and the sizes of the lineages that span it.

    Each of those gets one unseen point there. Sizes and covariances are those of the time before.
    """
    clouds, associations = mixture.clouds, meta.associations(mixture.labels, mixture.clouds.starts)
    alive = np.unique(mixture.labels[clouds.starts[t - 1] : clouds.starts[t]])
    edge = clouds.starts[t]
    continuing = np.flatnonzero(associations.after[t - 1] != NONE)
    continuing = continuing if len(continuing) else np.arange(len(alive))
    longer = PointClouds(
        np.insert(clouds.y, [edge] * len(continuing), np.nan, axis=0),
        np.append(clouds.starts[: t + 1], clouds.starts[t:] + len(continuing)),
        np.insert(clouds.positions, t, position),
    )
    covs = np.insert(
        mixture.covs, t, mixture.covs[t - 1, np.resize(continuing, meta.max_clusters)], axis=0
    )
    labels = np.insert(mixture.labels, edge, alive[continuing])
    sizes = associations.count[t - 1, continuing]
    return BirthDeathAtPoint(longer, labels, covs, mixture.parameters), sizes


def mixture_density(
    idata: Any,
    name: str,
    x: Any,
    time: Any,
    *,
    model: pm.Model | None = None,
    random_seed: Any = None,
) -> xr.DataArray:
    """The density of a `BirthDeathMixture`'s points at one time, averaged over about 200 draws.

    At an observed time each cluster weighs as much as its points. Between two, the clusters that
    span the gap have drifted. After the last it is a forecast, with simulated deaths and births.

    Parameters
    ----------
    idata, name, model
        As in `smooth`.
    x : array_like
        (count,) in one dimension, or (count, d).
    time : number or date
        Any time from the first on; in whole steps if `dynamics` is a matrix.
    random_seed : int or Generator, optional
        Matters only for a forecast.

    Returns
    -------
    DataArray
        (count,).

    See Also
    --------
    forecast : Draws of the next times' points.
    lineage_counts : The number of clusters at each time.

    References
    ----------
    Xing, E. P. (2005). Dynamic nonparametric Bayesian models and the birth-death process.
    Technical Report CMU-CALD-05-114, Carnegie Mellon University.

    Examples
    --------
    >>> x = [[0, 0], [1, -1]]
    >>> density = dp.mixture_density(tracked, "cloud", x, time=2.5, model=cloud_model)
    """
    fit, rng = BirthDeathFit.of(idata, name, model), np.random.default_rng(random_seed)
    if isinstance(x, pd.DataFrame) and fit.meta.columns is not None:
        if not set(fit.meta.columns) <= set(x):
            raise ValueError(f"`x` needs the columns {list(fit.meta.columns)}, but has {list(x)}.")
        x = x[fit.meta.columns]
    meta, points = fit.meta, read_points(x, fit.n_series)
    (position,) = meta.time_scale.positions(meta.time_scale.read(time, "time"))
    known = meta.clouds.positions
    if position < known[0]:
        raise ValueError(f"`time` must not be before the first points, got {time!r}.")
    if meta.dynamics == MATRIX and not is_whole(np.abs(known - position).min(keepdims=True)).all():
        raise ValueError(f"`time` must be a whole number of steps of `dynamics`, got {time!r}.")
    t, total = int(np.searchsorted(known, position)), np.zeros(len(points))
    fit.keep_about(_DENSITY_DRAWS)
    for _, mixture in fit.draws():
        sizes = None
        if t == len(known):
            mixture = fit.extended(mixture, np.array([position]), _NEXT_POINTS, rng)
        elif known[t] > position:
            mixture, sizes = _with_unseen_time(meta, mixture, t, position)
        if sizes is None:
            sizes = meta.associations(mixture.labels, mixture.clouds.starts).count[t]
        summary, kalman, _ = meta.stack_lineages(*mixture)
        (path, state_covs), d = smooth_path(kalman, summary.estimates), meta.size
        for row in np.flatnonzero(summary.nodes[:, 1] == t):
            sds = np.sqrt((cov := summary.covs[row] + state_covs[row, :d, :d]).diagonal())
            normal = stats.multivariate_normal(cov=cov / np.outer(sds, sds))
            share = sizes[summary.nodes[row, 2]] / sizes.sum()
            total += share * normal.pdf((points - path.signal[row]) / sds) / sds.prod()
    return with_points(xr.DataArray(total / np.prod(fit.shape), dims="x", name="density"), points)
