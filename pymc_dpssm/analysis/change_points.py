"""A series' few real breaks, in one call."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_dpssm.analysis.break_model import (
    BREAKS,
    ERRORS,
    OUTLIERS,
    SHIFTS,
    TURNS,
    break_model,
    calm_start,
)
from pymc_dpssm.specs.data import read_observed
from pymc_dpssm.specs.parameters import Array, scalar
from pymc_dpssm.steps.dpm_cluster import DPMClusterStep

_FEWEST_POINTS = 8
_SAME_BREAK = 3  # breaks this few points apart are one quick transition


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
        "slope"; and `level_probability` and `slope_probability`, which may both be high.
    probability : DataArray
        (time,), of a break at exactly that time. An uncertain date spreads it thin.
    level_probability, slope_probability, outlier_probability : DataArray
        (time,), likewise.
    outliers : ndarray
        The positions that are outliers with more than the threshold's probability.
    idata, model
        The fit. Its `StateSpace` is called "y", and its components "trend" and "wobble".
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


class _Events(NamedTuple):
    """Every break of every draw."""

    draws: Array
    positions: Array


def _best_window(events: _Events, radius: int, steps: int) -> tuple[int, int]:
    """The centre of the window that holds a break in the most draws, and their number."""
    first = np.maximum(events.positions - radius, 0)
    # A draw counts once, so each of its windows starts where its previous one ended.
    same = np.flatnonzero(np.diff(events.draws) == 0) + 1
    first[same] = np.maximum(first[same], events.positions[same - 1] + radius + 1)
    ends = np.bincount(np.minimum(events.positions + radius + 1, steps), minlength=steps + 1)
    hits = np.cumsum(np.bincount(np.minimum(first, steps), minlength=steps + 1) - ends)[:steps]
    return int(np.argmax(hits)), int(hits.max())


def _group(events: _Events, needed: float, steps: int) -> list[Array]:
    """Gather the draws' breaks into changes, the most sharply dated first, as event indices."""
    reach = max(_SAME_BREAK, steps // 20)
    left, groups = np.arange(len(events.draws)), []
    for radius in np.unique(np.geomspace(1, reach + 1, 12).round().astype(int) - 1):
        while left.size:
            own = _Events(events.draws[left], events.positions[left])
            centre, hits = _best_window(own, radius, steps)
            if hits <= needed:
                break
            distances = np.abs(own.positions - centre)
            taken = distances <= min(2 * radius + 2, max(reach, radius))
            groups.append(left[taken])
            left = left[~taken]
    return groups


def _date(positions: Array) -> int:
    """The commonest position if it stands out, and else the middle one."""
    counts = np.bincount(positions)
    sharp = counts.max() > 0.3 * len(positions)
    return int(np.argmax(counts) if sharp else np.quantile(positions, 0.5, method="lower"))


def _table(labels: Array, time: pd.Index, threshold: float) -> pd.DataFrame:
    events, count = _Events(*np.nonzero(labels)), len(labels)
    merged: list[Array] = []
    groups = _group(events, threshold * count, len(time))
    for group in sorted(groups, key=lambda group: _date(events.positions[group])):
        gap = _date(events.positions[group]) - (
            _date(events.positions[merged[-1]]) if merged else -np.inf
        )
        merged.append(np.append(merged.pop(), group) if gap <= _SAME_BREAK else group)
    rows = []
    for group in merged:
        draws, positions = events.draws[group], events.positions[group]
        shift, turn = (
            len(set(draws[np.isin(labels[draws, positions], kind)])) / count
            for kind in (SHIFTS, TURNS)
        )
        low, high = np.quantile(positions, [0.05, 0.95], method="nearest")
        kind = "level" if shift >= min(turn, 0.5) else "slope"
        rows.append((_date(positions), len(set(draws)) / count, low, high, kind, shift, turn))
    columns = {"position": int, "probability": float, "earliest": int, "latest": int, "kind": str}
    columns |= {"level_probability": float, "slope_probability": float}
    table = pd.DataFrame(rows, columns=list(columns)).astype(columns)
    table.insert(1, "time", time[table["position"].to_numpy()])
    return table


def _break_labels(labels: Array, seen: Array) -> Array:
    """Labels (draws, T) with each break moved to the next observed time.

    A break needs two observations on either side: a single one is no segment.
    """
    draws, times = np.nonzero(labels)
    present = np.flatnonzero(seen)
    before = np.searchsorted(present, times)
    inside = (before >= 2) & (before <= len(present) - 2)
    moved = np.zeros_like(labels)
    moved[draws[inside], present[before[inside]]] = labels[draws, times][inside]
    return moved


def change_points(
    y: Any, *, threshold: float = 0.5, random_seed: Any = None, **sample_kwargs: Any
) -> ChangePoints:
    """Find the level shifts, slope changes and outliers of a series, without tuning.

    Smooth growth, seasons, autocorrelated noise and random walks are modelled as such and are not
    reported. Nor is a change of variance alone, or a shift below about 4% of the series' spread.
    Seasons and scales are estimated first and then taken as known.

    Parameters
    ----------
    y : array_like, pandas or xarray
        (T,), in any units, with at least 8 values. NaN is a missing value.
    threshold : float, default 0.5
        The probability above which a change or an outlier is listed.
    random_seed : int or Generator, optional
    **sample_kwargs
        For `pm.sample`, such as `draws` or `cores`.

    Returns
    -------
    ChangePoints

    Examples
    --------
    >>> y = np.repeat([0.0, 5.0], 30) + np.random.default_rng(0).normal(size=60)
    >>> dp.change_points(y, random_seed=1).positions
    array([30])
    """
    limit = scalar(threshold, "threshold").require(lambda p: (p > 0) & (p < 1), "between 0 and 1")
    data = read_observed(y, "y")
    if data.values.shape[1] != 1:
        raise ValueError(f"`y` has shape {data.values.shape}, but must be one series, (T,).")
    series = pd.Series(data.values[:, 0], data.index)
    if series.count() < _FEWEST_POINTS:
        raise ValueError(f"`y` needs at least {_FEWEST_POINTS} values, but has {series.count()}.")
    model, draws = break_model(series), int(np.clip(4000 / len(series) ** 0.5, 100, 300))
    defaults = {
        "draws": draws,
        "tune": max(2 * draws // 3, 100),
        "chains": 2,
        "cores": 1,
        "nuts": {"max_treedepth": 3, "early_max_treedepth": 3},
        "step": DPMClusterStep(sweeps=1, model=model),  # given here, it runs before NUTS
        "initvals": calm_start(model),
        "compute_convergence_checks": False,
        "quiet": not sample_kwargs.get("progressbar"),
    }
    idata = pm.sample(model=model, random_seed=random_seed, **(defaults | sample_kwargs))

    time, seen = series.index.to_flat_index().rename("time"), series.notna().to_numpy()
    breaks, errors = (
        idata.posterior[f"{name}_labels"].values.reshape(-1, len(time)) for name in (BREAKS, ERRORS)
    )
    breaks = _break_labels(breaks, seen)
    events = (
        breaks > 0,
        np.isin(breaks, SHIFTS),
        np.isin(breaks, TURNS),
        np.isin(errors, OUTLIERS) & seen,
    )
    either, level, slope, outlier = (
        xr.DataArray(event.mean(axis=0), {"time": time}, name="probability") for event in events
    )
    table, outliers = (
        _table(breaks, time, float(limit.typical)),
        np.flatnonzero(outlier > limit.typical),
    )
    positions = table["position"].to_numpy(copy=True)
    return ChangePoints(positions, table, outliers, either, level, slope, outlier, idata, model)
