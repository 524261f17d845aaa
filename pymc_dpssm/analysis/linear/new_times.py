"""The times of forecasts and of new records, for a model with a `time_unit`."""

import numbers
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_dpssm._types import Array
from pymc_dpssm.analysis.linear.extend_model import ExtendedTimes, extended_times
from pymc_dpssm.analysis.linear.fit import LinearFit
from pymc_dpssm.specs.data.gaps import TimeUnit, require_times
from pymc_dpssm.specs.data.panel_index import IrregularPanelIndex, PanelIndex
from pymc_dpssm.specs.data.stamps import as_index
from pymc_dpssm.specs.data.tables import as_pandas, time_first
from pymc_dpssm.specs.data.time_index import RowLayout, lay_out


class FutureTimes(NamedTuple):
    """Where a forecast's times lie: on their own axis, and in the extended series."""

    layout: RowLayout
    panel_index: PanelIndex
    times: ExtendedTimes
    gaps: Array  # before each of the extended series' times
    past_end: bool  # whether some are no fitted times, so that their regressors are unknown


def are_times(steps: Any) -> bool:
    """Whether `steps` lists times, and is no count."""
    return not isinstance(steps, numbers.Number | None) or isinstance(steps, np.timedelta64)


def read_times(steps: Any, unit: TimeUnit, like: pd.Index) -> RowLayout:
    """Read one time or several as `steps`. Dates without a zone take that of the fitted times."""
    if isinstance(steps := as_pandas(steps), pd.DataFrame):
        steps = time_first(steps, "steps").index
    listed = steps if pd.api.types.is_list_like(steps) else [steps]
    index = as_index(listed if isinstance(listed, pd.Index) else list(np.asarray(listed, object)))
    if hasattr(listed, "dtype") and listed.dtype.kind in "mM":
        index = as_index(pd.Index(listed))
    if index.empty:
        raise ValueError("`steps` must hold at least one time, got none.")
    if require_times(index, unit, "steps").dtype.kind in "mM":
        zone, given_zone = (getattr(times, "tz", None) for times in (like, index))
        if index.dtype.kind != like.dtype.kind or (zone is None and given_zone is not None):
            raise ValueError(
                f"`steps` has times of dtype {index.dtype}, but the series has {like.dtype}."
            )
        if zone is not None:
            index = index.tz_localize(zone) if given_zone is None else index.tz_convert(zone)
    return lay_out(index.rename("time"), "steps", irregular=True)


def future_times(fit: LinearFit, steps: Any, n_known: int) -> FutureTimes:
    """The times `steps`, or that many units, after the first `n_known` times of the fit's axis."""
    continuous, fitted, time = fit.meta.continuous, fit.panel_index, fit.time
    assert continuous is not None
    n_members, unit = len(fitted.starts), continuous.unit
    seen = np.bincount(fitted.member[fitted.time < n_known], minlength=n_members)
    if not seen.all():
        raise ValueError(
            f"`origin` must not precede the data of any member, but {time[n_known - 1]} precedes "
            f"those of {fitted.members[seen == 0].tolist()[0]!r}."
        )
    last = time[fitted.time[fitted.starts + seen - 1]]
    if are_times(steps):
        layout = read_times(steps, unit, time)
        count = len(layout.index)
        places = np.tile(np.arange(count), n_members)
        if layout.index[0] <= last.max():
            raise ValueError(
                f"`steps` must hold times after {last.max()}, the last that is known, but has "
                f"{layout.index[0]}. Give an earlier `origin`, or a row of NaN at that time."
            )
    else:
        ends = fitted.time[fitted.starts + fitted.lengths - 1]
        count, start = steps, time[np.minimum(ends, n_known - 1)]
        if isinstance(unit, float) and unit.is_integer():
            unit = int(unit)  # so that whole numbers stay so
        later = start.repeat(count) + pd.Index(np.tile(np.arange(1, count + 1), n_members)) * unit
        places, axis = later.factorize(sort=True)
        layout = RowLayout.as_given(axis.rename("time"))
    panel_index = fitted.moved(0, count, count)
    if fitted.is_panel:
        has_time = np.zeros((n_members, len(layout.index)), bool)
        has_time[panel_index.member, places] = True
        panel_index = IrregularPanelIndex(fitted.dim, fitted.members, has_time)

    times, new, member = extended_times(fit, seen, count), layout.index[places], panel_index.member
    gaps = continuous.gaps[times.rows]
    new_gaps = np.array((new - new[np.maximum(np.arange(len(new)) - 1, 0)]) / unit, np.float64)
    new_gaps[panel_index.starts] = (new[panel_index.starts] - last) / unit
    gaps[times.is_new] = new_gaps
    # A new time that the member was fitted at keeps its regressors and its noises' parameters.
    on_axis = time.get_indexer(new)
    rows = pd.MultiIndex.from_arrays([fitted.member, fitted.time]).get_indexer(
        pd.MultiIndex.from_arrays([member, on_axis])
    )
    times.rows[times.is_new] = np.where(rows < 0, times.rows[times.is_new], rows)
    return FutureTimes(layout, panel_index, times, gaps, bool((rows < 0).any()))
