"""`change_points`, which fits a trend with rare breaks to a series and lists them."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_dpssm._compat import trace_group
from pymc_dpssm._types import Array
from pymc_dpssm.analysis.change_points.counts import in_counts
from pymc_dpssm.analysis.change_points.model import (
    BREAKS,
    ERRORS,
    OUTLIERS,
    SERIES,
    SHIFTS,
    TURNS,
    VOLATILITY,
    break_model,
    total_sds,
    wandering_limit,
)
from pymc_dpssm.analysis.change_points.sizes import with_measured_shifts
from pymc_dpssm.analysis.change_points.table import (
    measure_and_prune,
    observed_breaks,
    observed_noise,
    tabulate,
    with_variance_changes,
)
from pymc_dpssm.analysis.linear.fit import LinearFit
from pymc_dpssm.analysis.mixture.noise import pooled_labels
from pymc_dpssm.kernels.augmented.paths import mean_path
from pymc_dpssm.sampling.functions import NotCompilable
from pymc_dpssm.sampling.sample import sample_compiled
from pymc_dpssm.specs.data.observed import read_one_series
from pymc_dpssm.specs.data.parameters import fraction
from pymc_dpssm.specs.data.results import savable
from pymc_dpssm.steps.dpm_cluster import DPMClusterStep

_FEWEST_POINTS = 8
_SIZING_DRAWS = 100  # each gives the breaks' exact means given its labels, so few are enough


@dataclass(frozen=True)
class ChangePoints:
    """The result of `change_points` for a series of length T.

    Attributes
    ----------
    positions : ndarray
        Sorted and 0-based: the first point of each new segment.
    changes : DataFrame
        A row for each: its `position` and `time`; the `probability` that there is a break around
        there; the `earliest` and `latest` position of a 90% interval; its `kind`, "level",
        "slope" or "variance"; `level_probability`, `slope_probability` and `variance_probability`,
        of which several may be high; the sizes `level_change` and `slope_change`, in the units of
        y; and `sd_ratio`, the noise's sd after the change over that before.
    probability : DataArray
        (time,), of a break at exactly that time. An uncertain date spreads it thin.
    level_probability, slope_probability, variance_probability, outlier_probability : DataArray
        (time,), likewise.
    outliers : ndarray
        The positions that are outliers with more than the threshold's probability.
    idata, model
        The fit. Its `StateSpace` is called "y", and its components "trend" and "wobble". Counts
        also have "overdispersion".

    See Also
    --------
    change_points : The function that returns this.
    plot_change_points : A picture of it.

    References
    ----------
    Caron, F., Davy, M., Doucet, A., Duflos, E. and Vanheeghe, P. (2008). Bayesian inference for
    linear dynamic models with Dirichlet process mixtures. IEEE Transactions on Signal Processing
    56(1), 71-84. Section VI-B.

    Examples
    --------
    >>> y = np.repeat([0.0, 5.0], 30) + np.random.default_rng(0).normal(size=60)
    >>> found = dp.change_points(y, random_seed=1)
    >>> table = found.changes[["time", "kind", "probability", "level_change"]]
    """

    positions: Array
    changes: pd.DataFrame = field(repr=False)
    outliers: Array
    probability: xr.DataArray = field(repr=False)
    level_probability: xr.DataArray = field(repr=False)
    slope_probability: xr.DataArray = field(repr=False)
    outlier_probability: xr.DataArray = field(repr=False)
    idata: Any = field(repr=False)
    model: pm.Model = field(repr=False)
    variance_probability: xr.DataArray | None = field(default=None, repr=False)


def _mean_trend(idata: Any, model: pm.Model) -> tuple[Array, Array]:
    """The posterior means (T, 2) of the level and the slope, and of their noise."""
    fit = LinearFit.of_series(idata, SERIES, model)
    fit.keep_about(_SIZING_DRAWS)
    paths = [mean_path(point.model, point.y) for point in fit.points()]
    means = np.mean([(path.state[:, :2], path.state_noise[:, :2]) for path in paths], axis=0)
    return means[0], means[1]


def _sample(model: pm.Model, initvals: dict[str, Any], n_times: int, given: dict[str, Any]) -> Any:
    """Run short chains, with the `given` options of `pm.sample` in place of the defaults."""
    draws = int(np.clip(4000 / n_times**0.5, 100, 300))
    options: dict[str, Any] = {
        "draws": draws,
        "tune": max(2 * draws // 3, 100),
        "chains": 2,
        "nuts": {"max_treedepth": 3, "early_max_treedepth": 3},
        "initvals": initvals,
        "compute_convergence_checks": False,
        "quiet": not given.get("progressbar"),
    }
    options |= {name: value for name, value in given.items() if value is not None}
    try:
        return sample_compiled(model, **{"dpm_cluster": {"sweeps": 1}, **options})
    except NotCompilable:  # an option that only `pm.sample` has
        step = DPMClusterStep(sweeps=1, model=model)  # given here, it runs before NUTS
        return pm.sample(model=model, **{"cores": 1, "step": step} | options)


def change_points(
    y: Any, *, threshold: float = 0.5, random_seed: Any = None, **sample_kwargs: Any
) -> ChangePoints:
    """Find a series' changes of level, slope and variance, and its outliers, without tuning.

    Smooth growth, seasons, autocorrelated noise and random walks are modelled as such and are not
    reported. Nor is a drifting variance, or a shift below about 4% of the spread. Beyond the
    four largest, changes of the trend are listed only if they are about as large as that spread;
    the probabilities over time still show the rest. Small counts and binary data are recognised,
    and get a Poisson or a Bernoulli likelihood. Seasons and scales, and whether the variance can
    change, are estimated first and then taken as known.

    Parameters
    ----------
    y : array_like, pandas or xarray
        (T,), in any units, with at least 8 values. NaN is a missing value.
    threshold : float, default 0.5
        The probability above which a change or an outlier is listed.
    random_seed : int or Generator, optional
    **sample_kwargs
        As for `pm.sample`, such as `draws` or `cores`. The chains run in compiled code, as those
        of `sample` do, unless an option needs `pm.sample` itself.

    Returns
    -------
    ChangePoints
        The listed changes and outliers, their probabilities (T,) over time, and the fit.

    See Also
    --------
    plot_change_points : A picture of the result.
    Trend, DPMixture, jump_probability : The parts for a model of breaks that you declare.

    References
    ----------
    Caron, F., Davy, M., Doucet, A., Duflos, E. and Vanheeghe, P. (2008). Bayesian inference for
    linear dynamic models with Dirichlet process mixtures. IEEE Transactions on Signal Processing
    56(1), 71-84. Section VI-B has the trend with jumps and outliers that this model extends.

    Examples
    --------
    >>> y = np.repeat([0.0, 5.0], 30) + np.random.default_rng(0).normal(size=60)
    >>> dp.change_points(y, random_seed=1).positions
    array([30])
    """
    limit = fraction(threshold, "threshold")
    data = read_one_series(y)
    series = pd.Series(data.values[:, 0], data.index)
    if series.count() < _FEWEST_POINTS:
        raise ValueError(f"`y` needs at least {_FEWEST_POINTS} values, but has {series.count()}.")
    model, initvals, law = break_model(series)
    idata = _sample(model, initvals, len(series), {"random_seed": random_seed} | sample_kwargs)

    time, seen = series.index.to_flat_index().rename("time"), series.notna().to_numpy()
    posterior = trace_group(idata, "posterior")
    labels = partial(pooled_labels, idata, like=BREAKS)
    breaks, levels = (
        observed_breaks(labels(BREAKS), seen),
        labels(VOLATILITY),
    )
    switches = observed_breaks(np.diff(levels, prepend=levels[:, :1]) != 0, seen)
    events = (
        (breaks > 0) | switches,
        np.isin(breaks, SHIFTS),
        np.isin(breaks, TURNS),
        np.isin(labels(ERRORS), OUTLIERS) & seen,
        switches,
    )
    either, level, slope, outlier, variance = (
        savable(xr.DataArray(event.mean(axis=0), {"time": time}, name="probability"))
        for event in events
    )
    trend, trend_noise = _mean_trend(idata, model)
    sizes = float(model["spread"].get_value()), wandering_limit(posterior)
    table = measure_and_prune(tabulate(breaks, limit), observed_noise(trend_noise, seen), *sizes)
    if law is not None:
        table = in_counts(table, trend, law)
    table = with_variance_changes(table, switches, total_sds(posterior), limit)
    season = model["season"].get_value() if law is None else 0
    table = with_measured_shifts(table, np.where(outlier > 0.5, np.nan, series - season))
    positions, outliers = table["position"].to_numpy(copy=True), np.flatnonzero(outlier > limit)
    table.insert(1, "time", time[positions])
    probabilities = either, level, slope, outlier
    return ChangePoints(positions, table, outliers, *probabilities, idata, model, variance)
