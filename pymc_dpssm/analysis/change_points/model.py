"""The model behind `change_points`.

A trend has rare breaks. Everything that must not pass for one has a part of its own: smooth
growth is the slope's drift, autocorrelated noise and random walks are an autoregression, seasons
are a known input, and outliers are wide observation errors. Every scale comes from the data.

Where the noise's sd jumps, the autoregression's noise is a mixture whose labels persist. For small
counts and binary data, the same parts add up to the log rate or the logit.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
from scipy import ndimage, special, stats

from pymc_dpssm._types import Array
from pymc_dpssm.analysis.change_points.seasonality import periodic_part
from pymc_dpssm.analysis.change_points.volatility import MOST_LEVELS, Volatility, find_volatility
from pymc_dpssm.distributions.linear.state_space import StateSpace
from pymc_dpssm.specs.data.observed import read_observed
from pymc_dpssm.specs.data.time_index import storable
from pymc_dpssm.specs.linear.count_scales import small_count_law
from pymc_dpssm.specs.linear.counts import Binomial, Counts
from pymc_dpssm.specs.linear.defaults import step_scales
from pymc_dpssm.specs.linear.noises import Gaussian, GaussianMixture
from pymc_dpssm.specs.linear.systems import LinearSystem, System

SERIES, BREAKS, ERRORS, VOLATILITY = "y", "breaks", "errors", "volatility"
# The components of BREAKS: none, a shift, a gentle turn, a sharp turn, a shift with a turn, and a
# shift that dominates the series. A lone step is four spreads high.
SHIFTS, TURNS = (1, 4, 5), (2, 3, 4)
_BREAK_SHARES = np.array([0, 0.4, 0.25, 0.1, 0.15, 0.1])
_EXPECTED_BREAKS = 1.5
# The components of ERRORS: ordinary, large, and two widths of outlier.
OUTLIERS = (2, 3)
_ERROR_WEIGHTS = (0.94, 0.045, 0.012, 0.003)
_ERROR_FACTORS = np.array([1.0, 6, 40, 40])
# The least noise, as a share of the spread: what a plot of the series would hide is no break.
_RESOLUTION = 0.04
_SMALL_COUNT = 3  # up to which Gaussian errors would invent changes
_COUNT_MEMORY = 0.9


class _Scales(NamedTuple):
    """Robust sizes of a series, in its units, which set the priors."""

    start: Array  # the level and the slope of a straight line through the series
    spread: float  # around that line, without outliers
    noise: float
    extreme: float  # the largest outlier


def _scales(y: Array) -> _Scales:
    """Estimate the sizes of y (T,) from running medians, which breaks and outliers hardly move."""
    times = np.flatnonzero(~np.isnan(y))
    values = y[times]
    window = int(np.clip(len(values) // 8, 5, 15)) | 1
    slope = np.polyfit(times, ndimage.median_filter(values, window, mode="mirror"), 1)[0]
    rest = values - slope * times
    steady = ndimage.median_filter(rest, window, mode="mirror")
    noise = stats.median_abs_deviation(np.diff(values), scale="normal") / np.sqrt(2)
    spread = max(float(np.hypot(steady.std(), 0.7 * noise)), 0.05 * abs(slope) * len(y))
    if spread <= 1e-12 * np.abs(values).max():  # constant, but for outliers
        spread = float(step_scales(values[:, None])[0])
    start = np.array([steady.mean(), slope])
    return _Scales(start, spread, max(noise, _RESOLUTION * spread), np.abs(rest - steady).max())


def _trend_constants(start: Array, spread: float, n_times: int, slope: float) -> dict[str, Any]:
    """The priors' parameters for a trend of this spread, whose steep slopes are about `slope`."""
    shift, turn = 1.5 * spread, 6 * spread / n_times
    sharp_turn = max(slope, 3 * turn)
    sizes = [[0, 0], [shift, 0], [0, turn], [0, sharp_turn], [shift, turn], [5 * spread, 0]]
    return {
        "spread": spread,
        "break_variances": np.array(sizes) ** 2,
        "initial_mean": start,
        # The line's slope may be all due to a step, so the prior must allow for none.
        "initial_variances": np.array([5 * spread, max(0.9 * slope, abs(start[1]))]) ** 2,
    }


def _prior_centres(sigma: float, wander: float, spread: float, n_times: int) -> Array:
    return np.log([sigma, wander, 0.3 * spread / n_times**1.5, _EXPECTED_BREAKS / n_times])


def _constants(y: Array) -> tuple[dict[str, Any], Volatility | None]:
    """The season of y (T,) and the priors' parameters by name, and the levels of its noise."""
    season, n_times = periodic_part(y), len(y)
    start, spread, noise, extreme = _scales(y - season)
    # What is left of a strong season must not pass for breaks either.
    floor = _RESOLUTION * np.hypot(spread, season.std())
    widths = np.array([0, 0, 2 * spread, max(10 * spread, extreme)])
    constants = _trend_constants(start, spread, n_times, spread / 3) | {
        "season": season,
        "prior_centres": _prior_centres(0.7 * noise, 0.3 * noise, spread, n_times),
        "least_error_variances": floor**2 * _ERROR_FACTORS + widths**2,
    }
    if (volatility := find_volatility(y - season, floor)) is not None:
        quiet, unused = volatility.sds[0], (0, MOST_LEVELS - len(volatility.sds))
        constants |= {
            "prior_centres": _prior_centres(0.3 * quiet, 0.7 * quiet, spread, n_times),
            "log_sd_ratios": np.pad(np.log(volatility.sds / quiet), unused),
            "volatility_weights": np.pad(
                np.ones_like(volatility.sds) / len(volatility.sds), unused
            ),
            "volatility_persistence": 1 - _EXPECTED_BREAKS / n_times,
        }
    return constants, volatility


def _count_constants(y: Array, law: Counts) -> dict[str, Any]:
    """The same for counts, whose signal has no units. A change of one in it is the spread."""
    mean, n_times = np.nanmean(y), len(y)
    if isinstance(law, Binomial):
        centre, season = special.logit(mean), periodic_part(y) / (mean * (1 - mean))
    else:
        centre, logs = np.log(mean), np.log(y + 0.5)
        season = periodic_part(logs) * (1 + 0.5 / mean)
    return _trend_constants(np.array([centre, 0]), 1.0, n_times, 3 / n_times) | {
        "season": season,
        "prior_centres": _prior_centres(0.2, 0.01, 1.0, n_times),
        "least_error_variances": np.array([0, 0, 2, 5.0]) ** 2,
    }


def _wobble(given: dict[str, Any], memory: Any, has_volatility: bool = False) -> LinearSystem:
    """The autoregression."""
    wander = pm.LogNormal("wander", given["prior_centres"][1], 1.5)
    noise: Gaussian | GaussianMixture = Gaussian(wander)
    if has_volatility:
        ratios = pm.math.exp(pm.LogNormal("contrast", 0, 0.3) * given["log_sd_ratios"])
        sds = pm.Deterministic("volatility_sds", wander * ratios)
        weights, persistence = given["volatility_weights"], given["volatility_persistence"]
        noise = GaussianMixture(VOLATILITY, weights, 0, sds**2, persistence)
    stationary_variance = wander**2 / (1.001 - memory**2)
    return LinearSystem(memory, 1, noise, None, None, None, 0, stationary_variance, "wobble")


def _errors(given: dict[str, Any], factors: Array) -> GaussianMixture:
    sigma = pm.LogNormal("sigma", given["prior_centres"][0], 1.0)
    variances = given["least_error_variances"] + sigma**2 * factors
    return GaussianMixture(ERRORS, _ERROR_WEIGHTS, 0, variances)


def _trend(given: dict[str, Any], bend: Any, initial_variances: Any) -> LinearSystem:
    odds = pm.LogNormal("break_odds", given["prior_centres"][3], 0.7)
    variances = given["break_variances"] + bend**2 * np.array([0, 1])
    weights = (np.eye(len(_BREAK_SHARES))[0] + odds * _BREAK_SHARES) / (1 + odds)
    breaks = GaussianMixture(BREAKS, weights, 0, variances)
    start = {"initial_mean": given["initial_mean"], "initial_cov": initial_variances}
    return LinearSystem([[1, 1], [0, 1]], [1, 0], breaks, feedthrough=1, name="trend", **start)


def _parts(given: dict[str, Any], has_volatility: bool) -> tuple[Any, GaussianMixture]:
    """The system and the errors of a series of measurements."""
    bend = pm.LogNormal("bend", given["prior_centres"][2], 1.25)
    system: System = _trend(given, bend, given["initial_variances"])
    system = system + _wobble(given, pm.Beta("memory", 1.5, 0.7), has_volatility)
    return system, _errors(given, _ERROR_FACTORS)


def _count_parts(given: dict[str, Any], law: Counts) -> tuple[Any, Counts]:
    """The same for counts, which say too little to learn as many parameters.

    One scale serves the first slope and its drift. It is often near zero, since a slope that is
    always free would hide all but the largest shifts.
    """
    slope = pm.LogNormal("slope_scale", -2, 1.5)
    bend = slope * pm.math.exp(given["prior_centres"][2])
    system: System = _trend(given, bend, given["initial_variances"] * slope ** np.array([0, 2]))
    system = system + _wobble(given, _COUNT_MEMORY)
    if not isinstance(law, Binomial):
        errors = _errors(given, np.array([1.0, 4, 4, 4]))
        system = system + LinearSystem(0, 1, errors, None, None, None, 0, 0, "overdispersion")
    return system, law


class BreakModel(NamedTuple):
    """The PyMC model of one series, its chains' starting values, and its law if it is of counts."""

    model: pm.Model
    initvals: dict[str, Any]
    law: Counts | None


def break_model(series: pd.Series) -> BreakModel:
    """Build the model of one series: a trend with breaks, an autoregression and outliers.

    Whatever depends on the series is `pm.Data`, so series of one kind share compiled code.
    """
    law = small_count_law(y := series.to_numpy(), _SMALL_COUNT)
    constants, volatility = _constants(y) if law is None else (_count_constants(y, law), None)
    with pm.Model(coords={"time": storable(series.index)}, model=None) as model:
        given = {name: pm.Data(name, value) for name, value in constants.items()}
        observed = pm.Data("series", np.zeros(len(y)), dims="time")
        observed.set_value(y)  # pm.Data itself refuses NaN
        observed = replace(read_observed(observed), index=series.index)
        parts = _parts(given, volatility is not None) if law is None else _count_parts(given, law)
        StateSpace(SERIES, parts[0], parts[1], inputs=given["season"], observed=observed)
    # With a weak autoregression, breaks are tried first. They give way to it, but not it to them.
    sigma, wander, bend, _ = np.exp(constants["prior_centres"])
    starts = {"sigma": 1.4 * sigma, "wander": 0.2 * wander, "bend": bend, "memory": 0.3}
    if volatility is not None:
        starts |= {"wander": 1.4 * wander, f"{VOLATILITY}_labels": volatility.labels}
    return BreakModel(model, {k: v for k, v in starts.items() if k in model.named_vars}, law)


def wandering_limit(posterior: Any) -> Array:
    """The size up to which a change can be put down to the autoregression, as (1,) or (T,).

    It is three times what ten steps add to the sd of the autoregression's change over one.
    """
    wander = posterior["wander"].values[..., None]
    memory = np.asarray(posterior.get("memory", _COUNT_MEMORY))[..., None]
    one, ten = (
        np.sqrt(2 * (memory ** np.arange(k)).sum(-1, keepdims=True) / (1 + memory)) for k in (1, 10)
    )
    sds = wander if (levels := _innovation_sds(posterior)) is None else levels
    return 3 * np.median(sds * (ten - one), axis=(0, 1))


def _innovation_sds(posterior: Any) -> Array | None:
    """The sd (chain, draw, T) of the autoregression's noise, if that can change."""
    if "volatility_sds" not in posterior:
        return None
    labels = posterior[f"{VOLATILITY}_labels"].values
    return np.take_along_axis(posterior["volatility_sds"].values, labels, axis=2)


def total_sds(posterior: Any) -> Array | None:
    """The sd (T,) of the autoregression's noise and the errors together, if it can change."""
    if (sds := _innovation_sds(posterior)) is None:
        return None
    return np.median(np.hypot(sds, posterior["sigma"].values[..., None]), axis=(0, 1))
