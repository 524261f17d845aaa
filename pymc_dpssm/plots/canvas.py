"""What the plots share: making axes, selecting series, and drawing lines, bands and data."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from pymc_dpssm.analysis.base.draws import Draws
from pymc_dpssm.analysis.linear.fit import LinearFit
from pymc_dpssm.specs.data.parameters import tails
from pymc_dpssm.specs.linear.count_scales import rough_signal

Axes = Any
_MEMBERS_SHOWN = 4
_NO_MEMBERS = ("state_dim", "series")


def stacked_axes(ax: Axes, count: int = 1, sharex: bool = True) -> list[Axes]:
    """The caller's axes, or new ones above each other."""
    if ax is None:
        import matplotlib.pyplot as plt  # slow to import, and it picks a backend

        size = 9, 1.6 + 1.7 * count
        ax = plt.subplots(count, sharex=sharex, figsize=size, layout="constrained")[1]
    if len(axes := list(np.ravel(ax))) != count:
        raise ValueError(f"`ax` must hold {count} axes, one per panel, got {len(axes)}.")
    return axes


def one_or_all(axes: list[Axes]) -> Axes:
    """What a plot returns: its only axes, or an array of them."""
    return axes[0] if len(axes) == 1 else np.array(axes)


def time_axis(array: xr.DataArray) -> pd.Index:
    """An array's times, in a form that Matplotlib can draw."""
    return drawable(array.indexes["time"])


def drawable(index: pd.Index) -> pd.Index:
    """An index as dates or numbers that Matplotlib can draw, or else as positions."""
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    if isinstance(index, pd.TimedeltaIndex):
        return index.total_seconds()
    return index if index.dtype.kind in "iufM" else pd.RangeIndex(len(index))


def by_series(array: xr.DataArray) -> list[xr.DataArray]:
    """One array for each observed series of each member."""
    for dim in array.dims:
        if dim not in ("chain", "draw", "time", "quantile"):
            return [part for subarray in array.transpose(dim, ...) for part in by_series(subarray)]
    return [array]


def title_of(part: xr.DataArray, default: str) -> str:
    """The member and the series that a part from `by_series` is of."""
    labels = [
        coord.item() for key, coord in part.coords.items() if not coord.ndim and key != "state_dim"
    ]
    return ", ".join(map(str, labels)) or default


def chosen_members(fit: Draws, members: Any) -> dict[str, Any]:
    """What to pass to `isel` for the members of a panel that are to be drawn."""
    if not fit.panel_index.is_panel:
        if members is not None:
            raise ValueError(f"`members` was given as {members!r}, but {fit.name!r} is no panel.")
        return {}
    known = fit.panel_index.members
    if members is None:
        return {fit.panel_index.dim: slice(_MEMBERS_SHOWN)}
    labels = (
        list(members) if isinstance(members, list | pd.Index | np.ndarray | range) else [members]
    )
    positions = known.get_indexer(pd.Index(labels, tupleize_cols=False))
    if not labels or (positions < 0).any():
        raise ValueError(
            f"`members` must be among the panel's, such as {known[:3].tolist()}, got {members!r}."
        )
    return {fit.panel_index.dim: positions}


def data_of(fit: Draws, members: Any = None) -> list[xr.DataArray]:
    """The observed data, as one array for each series of each chosen member."""
    return by_series(fit.labelled(fit.y, "time", "series").isel(chosen_members(fit, members)))


def data_as_signal(fit: Draws, members: Any = None) -> list[xr.DataArray]:
    """The same as `data_of`, but with counts as rough log rates or logits."""
    if not isinstance(fit, LinearFit) or (law := fit.first.counts) is None:
        return data_of(fit, members)
    signal = fit.labelled(rough_signal(law.family, law.counts, law.exposures), "time", "series")
    return by_series(signal.isel(chosen_members(fit, members)))


def draw_curve(ax: Axes, x: Any, middle: Any, low: Any, high: Any, **style: Any) -> Any:
    """A line in a band of its colour. Returns the band."""
    (line,) = ax.plot(x, middle, **style)
    return ax.fill_between(x, low, high, color=line.get_color(), alpha=0.25, lw=0)


def draw_band(ax: Axes, mean: xr.DataArray, sd: xr.DataArray, prob: float, label: str) -> None:
    """A line in a band that would hold `prob` if the law were normal."""
    if any(not coord.ndim for key, coord in mean.coords.items() if key not in _NO_MEMBERS):
        # A member at irregular times has NaN at the others' times, which would leave no line.
        mean, sd = mean.dropna("time"), sd.dropna("time")
    half_width = stats.norm.ppf(tails(prob)[1]) * sd
    draw_curve(ax, time_axis(mean), mean, mean - half_width, mean + half_width, label=label)


def draw_contours(ax: Axes, density: xr.DataArray) -> None:
    """Draw a density at scattered points (`x0`, `x1`) as filled contours, with a colour bar."""
    contours = ax.tricontourf(density["x0"], density["x1"], density, cmap="Blues")
    ax.figure.colorbar(contours, label="density")


def draw_data(ax: Axes, data: xr.DataArray) -> None:
    """Draw observations as grey dots, which are smaller the more there are."""
    size = np.clip(60 / data.size**0.5, 1.5, 5)
    ax.plot(time_axis(data), data, ".", color="0.35", markersize=size, zorder=0, label="data")


def draw_series(ax: Axes, data: xr.DataArray) -> None:
    """Draw observations joined by a line, with dots so that one between two gaps shows."""
    size = np.clip(30 / data.size**0.5, 1, 4)
    ax.plot(time_axis(data), data, ".-", color="0.35", lw=1, markersize=size, label="data")


def draw_fan(
    ax: Axes, draws: xr.DataArray, probs: Sequence[float], label: str = "median forecast"
) -> None:
    """Draw the median and central intervals of draws (chain, draw, time)."""
    time = time_axis(draws)
    (line,) = ax.plot(time, draws.median(("chain", "draw")), label=label)
    for rank, prob in enumerate(sorted(probs, reverse=True), 1):
        low, high = draws.quantile(tails(prob), ("chain", "draw"))
        style = {"color": line.get_color(), "alpha": 0.4 * rank / len(probs), "lw": 0}
        ax.fill_between(time, low, high, label=f"{prob:.0%}", **style)
