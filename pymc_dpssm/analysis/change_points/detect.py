"""`change_points`, which fits a trend with rare breaks to a series and lists them."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_dpssm._types import Array
from pymc_dpssm.analysis.change_points.model import (
    BREAKS,
    ERRORS,
    OUTLIERS,
    SERIES,
    SHIFTS,
    TURNS,
    break_model,
    initial_values,
    wandering_limit,
)
from pymc_dpssm.analysis.change_points.table import (
    measure_and_prune,
    observed_breaks,
    observed_noise,
    tabulate,
)
from pymc_dpssm.analysis.linear.fit import LinearFit
from pymc_dpssm.kernels.augmented.paths import mean_path
from pymc_dpssm.sampling.functions import NotCompilable
from pymc_dpssm.sampling.sample import sample_compiled
from pymc_dpssm.specs.data.observed import read_observed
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
        there; the `earliest` and `latest` position of a 90% interval; its `kind`, "level" or
        "slope"; `level_probability` and `slope_probability`, which may both be high; and the
        sizes `level_change` and `slope_change`, in the units of y.
    probability : DataArray
        (time,), of a break at exactly that time. An uncertain date spreads it thin.
    level_probability, slope_probability, outlier_probability : DataArray
        (time,), likewise.
    outliers : ndarray
        The positions that are outliers with more than the threshold's probability.
    idata, model
        The fit. Its `StateSpace` is called "y", and its components "trend" and "wobble".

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


def _mean_state_noise(idata: Any, model: pm.Model) -> Array:
    """The posterior mean of the state noise, (T, r)."""
    fit = LinearFit.of_series(idata, SERIES, model)
    fit.keep_about(_SIZING_DRAWS)
    points = map(fit.at, np.ndindex(fit.shape))
    return np.mean([mean_path(point.model, point.y).state_noise for point in points], axis=0)


def change_points(
    y: Any, *, threshold: float = 0.5, random_seed: Any = None, **sample_kwargs: Any
) -> ChangePoints:
    """Find the level shifts, slope changes and outliers of a series, without tuning.

    Smooth growth, seasons, autocorrelated noise and random walks are modelled as such and are not
    reported. Nor is a change of variance alone, or a shift below about 4% of the series' spread.
    Beyond the four largest, changes are listed only if they are about as large as that spread; the
    probabilities over time still show the rest. Seasons and scales are estimated first and then
    taken as known.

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
    data = read_observed(y, "y")
    if data.values.shape[1] != 1:
        raise ValueError(f"`y` has shape {data.values.shape}, but must be one series, (T,).")
    series = pd.Series(data.values[:, 0], data.index)
    if series.count() < _FEWEST_POINTS:
        raise ValueError(f"`y` needs at least {_FEWEST_POINTS} values, but has {series.count()}.")
    model, draws = break_model(series), int(np.clip(4000 / len(series) ** 0.5, 100, 300))
    defaults: dict[str, Any] = {
        "draws": draws,
        "tune": max(2 * draws // 3, 100),
        "chains": 2,
        "nuts": {"max_treedepth": 3, "early_max_treedepth": 3},
        "initvals": initial_values(model),
        "compute_convergence_checks": False,
        "quiet": not sample_kwargs.get("progressbar"),
    }
    given = {name: value for name, value in sample_kwargs.items() if value is not None}
    options = defaults | {"random_seed": random_seed} | given
    try:
        idata = sample_compiled(model, **{"dpm_cluster": {"sweeps": 1}, **options})
    except NotCompilable:  # an option that only `pm.sample` has
        step = DPMClusterStep(sweeps=1, model=model)  # given here, it runs before NUTS
        idata = pm.sample(model=model, **{"cores": 1, "step": step} | options)

    time, seen = series.index.to_flat_index().rename("time"), series.notna().to_numpy()
    breaks, errors = (
        idata.posterior[f"{name}_labels"].values.reshape(-1, len(time)) for name in (BREAKS, ERRORS)
    )
    breaks = observed_breaks(breaks, seen)
    events = (
        breaks > 0,
        np.isin(breaks, SHIFTS),
        np.isin(breaks, TURNS),
        np.isin(errors, OUTLIERS) & seen,
    )
    either, level, slope, outlier = (
        savable(xr.DataArray(event.mean(axis=0), {"time": time}, name="probability"))
        for event in events
    )
    state_noise = _mean_state_noise(idata, model)[:, :2]
    table = tabulate(breaks, limit)
    sizes = float(model["spread"].get_value()), wandering_limit(idata.posterior)
    table = measure_and_prune(table, observed_noise(state_noise, seen), *sizes)
    table.insert(1, "time", time[table["position"].to_numpy()])
    outliers = np.flatnonzero(outlier > limit)
    positions = table["position"].to_numpy(copy=True)
    return ChangePoints(positions, table, outliers, either, level, slope, outlier, idata, model)
