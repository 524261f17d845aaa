"""Pictures of a series: its states, components, forecast and change points."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from scipy import stats

from pymc_dpssm.analysis.any_model.states import smooth_fit
from pymc_dpssm.analysis.change_points.detect import ChangePoints
from pymc_dpssm.analysis.change_points.model import SERIES
from pymc_dpssm.analysis.linear.fit import LinearFit
from pymc_dpssm.analysis.nonlinear.fit import open_fit
from pymc_dpssm.distributions.linear.count_rvs import expected_counts
from pymc_dpssm.plots.canvas import (
    Axes,
    by_series,
    chosen_members,
    data_as_signal,
    data_of,
    draw_band,
    draw_curve,
    draw_data,
    draw_fan,
    draw_series,
    one_or_all,
    stacked_axes,
    time_axis,
    title_of,
)
from pymc_dpssm.specs.data.time_index import is_even


def _draw_share(ax: Axes, smoothed: xr.Dataset, share: str, prob: float) -> None:
    """Draw the band of the signal, or of one component's share of it, for each series."""
    means, sds = (by_series(smoothed[f"{share}_{moment}"]) for moment in ("mean", "sd"))
    for mean, sd in zip(means, sds, strict=True):
        draw_band(ax, mean, sd, prob, title_of(mean, share) if len(means) > 1 else share)
    ax.set_ylabel(share)


def plot_states(
    idata: Any,
    name: str,
    states: str | Sequence[str] | None = None,
    *,
    members: Any = None,
    prob: float = 0.9,
    thin: int = 1,
    ax: Axes = None,
    model: pm.Model | None = None,
) -> Axes:
    """Plot states with their bands, one panel each. The data join a state that is their level.

    Parameters
    ----------
    idata, name, thin, model
        As in `smooth`.
    states : str or list of str, optional
        Labels of `state_dim`. By default all but lagged copies, and at most six.
    members : label or list of labels, optional
        Which members of a `Panel` to draw; by default the first four.
    prob : float, default 0.9
        A band is the mean plus and minus as many sds as would hold this much of a normal law.
    ax : Axes or array of Axes, optional
        One per panel.

    Returns
    -------
    Axes, or an array of them if there are several panels

    See Also
    --------
    smooth : The means and sds that are drawn.
    plot_components : Each component's share of the signal.

    References
    ----------
    Durbin, J. and Koopman, S. J. (2012). Time Series Analysis by State Space Methods, second
    edition. Oxford University Press.

    Examples
    --------
    >>> ax = dp.plot_states(idata, "flow", model=model)
    """
    fit = open_fit(idata, name, model, thin)
    known = fit.meta.state_names
    if states is None:
        states = [state for state in known if "_lag" not in state][:6]
    states = [states] if isinstance(states, str) else list(states)
    if not states or set(states) - set(known):
        raise ValueError(f"`states` must be among {list(known)}, got {states}.")
    chosen = chosen_members(fit, members)
    smoothed, axes = smooth_fit(fit).isel(chosen), stacked_axes(ax, len(states))
    for panel, state in zip(axes, states, strict=True):
        moments = smoothed.isel(state_dim=known.index(state))
        means = by_series(moments.state_mean)
        for mean, sd in zip(means, by_series(moments.state_sd), strict=True):
            draw_band(panel, mean, sd, prob, title_of(mean, state))
        panel.set_ylabel(state)
        if chosen and panel is axes[0]:
            panel.legend()
        if "signal_mean" not in smoothed:
            continue
        is_level = state.endswith("level") and fit.n_series == 1
        for signal, data in zip(
            by_series(smoothed.signal_mean), data_as_signal(fit, members), strict=True
        ):
            if is_level or any(signal.variable.equals(mean.variable) for mean in means):
                draw_data(panel, data)
    return one_or_all(axes)


def plot_components(
    idata: Any,
    name: str,
    *,
    members: Any = None,
    prob: float = 0.9,
    thin: int = 1,
    ax: Axes = None,
    model: pm.Model | None = None,
) -> Axes:
    """Plot the signal over the data, and below it each component's share.

    Counts have their expected value in the first panel, and log rates or logits below it.

    Parameters
    ----------
    idata, name, members, prob, thin, ax, model
        As in `plot_states`.

    Returns
    -------
    array of Axes
        (1 + components,).

    See Also
    --------
    smooth : The means and sds that are drawn.
    plot_states : The states themselves.

    References
    ----------
    Harvey, A. C. (1989). Forecasting, Structural Time Series Models and the Kalman Filter.
    Cambridge University Press.

    Examples
    --------
    >>> axes = dp.plot_components(idata, "flow", model=model)
    """
    chosen = chosen_members(fit := LinearFit.of_series(idata, name, model, thin), members)
    smoothed = smooth_fit(fit).isel(chosen)
    first = "signal" if fit.meta.counts is None else "expected"
    shares = [first, *(component.name for component in fit.meta.components)]
    axes = stacked_axes(ax, len(shares))
    for panel, share in zip(axes, shares, strict=True):
        _draw_share(panel, smoothed, share, prob)
    if fit.n_series > 1 or chosen:
        axes[0].legend()
    for data in data_of(fit, members):
        draw_data(axes[0], data)
    return one_or_all(axes)


def plot_forecast(
    idata: Any,
    name: str,
    forecast: xr.Dataset,
    *,
    members: Any = None,
    probs: Sequence[float] = (0.5, 0.9),
    history: int | None = None,
    ax: Axes = None,
    model: pm.Model | None = None,
) -> Axes:
    """Plot the data and a fan of forecast intervals, one panel per series and member.

    Parameters
    ----------
    idata, name, members, ax, model
        As in `plot_states`.
    forecast : Dataset
        The result of `forecast`.
    probs : sequence of float, default (0.5, 0.9)
        The central intervals to shade.
    history : int, optional
        Show only this many of the last observations.

    Returns
    -------
    Axes, or an array of them if there are several series

    See Also
    --------
    forecast : The draws that are summarised.

    References
    ----------
    Durbin, J. and Koopman, S. J. (2012). Time Series Analysis by State Space Methods, second
    edition. Oxford University Press.

    Examples
    --------
    >>> future = dp.forecast(idata, "flow", steps=12, model=model, random_seed=1)
    >>> ax = dp.plot_forecast(idata, "flow", future, model=model)
    """
    if not isinstance(forecast, xr.Dataset) or "observed" not in forecast:
        raise TypeError(f"`forecast` must come from dp.forecast, got {type(forecast).__name__}.")
    fit = open_fit(idata, name, model)
    past, future = data_of(fit, members), forecast.observed.isel(chosen_members(fit, members))
    # On uneven times without a unit, a forecast past the end counts positions.
    if not (is_even(fit.time) or getattr(fit.meta, "continuous", None)):
        past = [data.assign_coords(time=range(len(fit.time))) for data in past]
        if fit.time.is_unique and future.indexes["time"].isin(fit.time).all():
            future = future.assign_coords(time=fit.time.get_indexer(future.indexes["time"]))
    axes = stacked_axes(ax, len(past))
    for panel, data, draws in zip(axes, past, by_series(future), strict=True):
        if fit.panel_index.is_panel:
            data, draws = data.dropna("time"), draws.dropna("time", how="all")
        draw_series(panel, data if history is None else data.tail(time=history))
        draw_fan(panel, draws, probs)
        panel.set_ylabel(title_of(data, fit.name) if len(past) > 1 else fit.name)
    axes[0].legend()
    return one_or_all(axes)


def plot_change_points(result: ChangePoints, *, ax: Axes = None) -> Axes:
    """Plot a series with its trend, changes and outliers, above the probabilities of a break.

    Parameters
    ----------
    result : ChangePoints
    ax : array of two Axes, optional

    Returns
    -------
    array of Axes
        (2,).

    See Also
    --------
    change_points : Find the changes.
    plot_jump_probability : When a mixture noise of your own model is on.

    References
    ----------
    Caron, F., Davy, M., Doucet, A., Duflos, E. and Vanheeghe, P. (2008). Bayesian inference for
    linear dynamic models with Dirichlet process mixtures. IEEE Transactions on Signal Processing
    56(1), 71-84.

    Examples
    --------
    >>> axes = dp.plot_change_points(dp.change_points(y))  # doctest: +SKIP
    """
    if not isinstance(result, ChangePoints):
        raise TypeError(f"`result` must come from dp.change_points, got {type(result).__name__}.")
    (data,) = data_of(fit := LinearFit.of_series(result.idata, SERIES, result.model, thin=4))
    top, bottom = stacked_axes(ax, 2)
    time, colours = time_axis(data), {"level": "C3", "slope": "C2", "variance": "C4"}
    draw_data(top, data)
    smoothed = smooth_fit(fit)
    band = [smoothed.trend_mean + z * smoothed.trend_sd for z in stats.norm.ppf([0.5, 0.05, 0.95])]
    if (site := fit.meta.counts) is not None:
        band = [expected_counts(site.family, curve.values, np.ones(1)) for curve in band]
    draw_curve(top, time, *band, label="trend")
    top.plot(time[result.outliers], data[result.outliers], "x", color="C1", label="outlier")
    for change in result.changes.itertuples():
        top.axvline(time[change.position], color=colours[change.kind], linestyle="--", lw=1)
    for kind, colour in colours.items():
        if np.any(probability := getattr(result, f"{kind}_probability")) or kind != "variance":
            bottom.plot(time, probability, color=colour, label=kind)
    top.set_ylabel("")
    bottom.set(ylabel="probability of a change", ylim=(0, 1.02))
    top.legend()
    bottom.legend()
    return one_or_all([top, bottom])
