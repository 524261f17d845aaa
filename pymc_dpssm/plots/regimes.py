"""Pictures of a switching system: its regimes over time, and their responses."""

from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_dpssm.analysis.fit import Fit
from pymc_dpssm.analysis.regimes import regime_shares
from pymc_dpssm.analysis.responses import frequency_response, step_response
from pymc_dpssm.plots.canvas import Axes, data_of, one_or_all, stacked_axes, time_axis

_RARE = 0.5  # a regime that is expected at fewer times than this is not drawn


def plot_regimes(idata: Any, name: str, *, ax: Axes = None, model: pm.Model | None = None) -> Axes:
    """Plot the data, coloured by the likeliest regime, above the regimes' probabilities.

    Parameters
    ----------
    idata, name, model
        As in `regime_probability`.
    ax : array of Axes, optional
        One per observed series, and one more.

    Returns
    -------
    array of Axes

    Examples
    --------
    >>> axes = dp.plot_regimes(identified, "plant", model=plant)
    """
    shares = regime_shares(fit := Fit.of_series(idata, name, model))
    *panels, bottom = axes = stacked_axes(ax, fit.series + 1)
    time, likeliest = time_axis(shares), shares.argmax("regime").values
    shown = np.flatnonzero(shares.sum("time") >= _RARE)
    for panel, data in zip(panels, data_of(fit), strict=True):
        panel.plot(time, data, color="0.8", lw=0.6)
        size = np.clip(60 / data.size**0.5, 2, 5)
        for k in shown:
            panel.plot(time[likeliest == k], data[likeliest == k], ".", color=f"C{k}", ms=size)
        panel.set_ylabel(str(data["series"].item()) if fit.series > 1 else fit.name)
    style = {"colors": [f"C{k}" for k in shown], "labels": [f"regime {k}" for k in shown]}
    bottom.stackplot(time, shares[:, shown].T, step="mid", alpha=0.8, lw=0, **style)
    bottom.set(ylabel="probability", ylim=(0, 1))
    bottom.legend(loc="upper left", bbox_to_anchor=(1, 1))
    return one_or_all(axes)


def _channel(responses: xr.Dataset, series: Any, input: Any) -> xr.Dataset:
    for dim, label in {"series": series, "input": input}.items():
        labels = list(responses.indexes.get(dim, [0]))
        if label is not None and label not in labels:
            raise ValueError(f"`{dim}` must be one of {labels}, got {label!r}.")
        position = 0 if label is None else labels.index(label)
        responses = responses.isel({dim: position}, missing_dims="ignore")
    return responses


def _regimes_in_use(idata: Any, name: str, model: pm.Model | None) -> Any:
    """Of a black box, those that most draws use: the others are draws from the prior."""
    fit = Fit.of_series(idata, name, model)
    regimes = range(fit.layout.structure.regimes)
    if (paths := fit.values.get(f"{fit.name}_regime")) is None or not fit.layout.black_box:
        return regimes
    return [k for k in regimes if (paths == k).any(axis=2).mean() > 0.5]


def _draw_bands(ax: Axes, bands: xr.DataArray, regimes: Any, label: str) -> None:
    for k in regimes:
        lower, median, upper = bands.sel(regime=k)
        along = median[median.dims[0]]
        ax.plot(along, median, color=f"C{k}", label=f"regime {k}")
        ax.fill_between(along, lower, upper, color=f"C{k}", alpha=0.3, lw=0)
    ax.set_ylabel(label)


def plot_bode(
    idata: Any,
    name: str,
    frequencies: Any = None,
    *,
    series: Any = None,
    input: Any = None,
    prob: float = 0.9,
    thin: int = 1,
    ax: Axes = None,
    model: pm.Model | None = None,
) -> Axes:
    """Plot each regime's magnitude and phase with their bands, from one input to one output.

    Parameters
    ----------
    idata, name, frequencies, prob, thin, model
        As in `frequency_response`.
    series, input : label, optional
        The output and the input; by default the first of each.
    ax : array of two Axes, optional

    Returns
    -------
    array of Axes
        (2,).

    Examples
    --------
    >>> axes = dp.plot_bode(identified, "plant", model=plant)
    """
    responses = frequency_response(idata, name, frequencies, prob=prob, thin=thin, model=model)
    own, regimes = _channel(responses, series, input), _regimes_in_use(idata, name, model)
    top, bottom = axes = stacked_axes(ax, 2)
    _draw_bands(top, 20 * np.log10(own.magnitude_band), regimes, "magnitude (dB)")
    _draw_bands(bottom, np.degrees(own.phase_band), regimes, "phase (degrees)")
    top.set_xscale("log")
    bottom.set(xscale="log", xlabel="frequency (radians per step)")
    top.legend()
    return one_or_all(axes)


def plot_step_response(
    idata: Any,
    name: str,
    steps: int = 50,
    *,
    series: Any = None,
    input: Any = None,
    prob: float = 0.9,
    thin: int = 1,
    ax: Axes = None,
    model: pm.Model | None = None,
) -> Axes:
    """Plot each regime's step response with its band, from one input to one output.

    Parameters
    ----------
    idata, name, steps, prob, thin, model
        As in `step_response`.
    series, input
        As in `plot_bode`.
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> ax = dp.plot_step_response(identified, "plant", 20, model=plant)
    """
    responses = step_response(idata, name, steps, prob=prob, thin=thin, model=model)
    bands, (ax,) = _channel(responses, series, input).response_band, stacked_axes(ax)
    _draw_bands(ax, bands, _regimes_in_use(idata, name, model), "step response")
    ax.set_xlabel("lag")
    ax.legend()
    return ax
