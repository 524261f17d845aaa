"""Pairing the rows of regressors, inputs and other values over time with a series' times."""

from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from pytensor.tensor.elemwise import DimShuffle, Elemwise

from pymc_dpssm._types import Array, Tensor
from pymc_dpssm.specs.data.stamps import DATES, as_index, day_month_readings, refuse_ambiguous
from pymc_dpssm.specs.data.time_index import RowLayout, check_stamps, on_grid, storable
from pymc_dpssm.specs.data.user_warnings import warn_user


def _first_dims(tensor: Any, model: pm.Model) -> set[str]:
    """The dimensions along a tensor's first axis, seen through arithmetic that keeps its rows."""
    if not tensor.ndim or tensor.type.shape[0] == 1:
        return set()
    if model.named_vars.get(tensor.name) is tensor and tensor.name in model.named_vars_to_dims:
        return set(model.named_vars_to_dims[tensor.name][:1])
    op = getattr(tensor.owner, "op", None)
    if isinstance(op, Elemwise) or (isinstance(op, DimShuffle) and op.new_order[0] == 0):
        return set().union(*(_first_dims(given, model) for given in tensor.owner.inputs))
    return set()


def _on_wall(times: pd.Index) -> pd.Index:
    return times.to_timestamp() if isinstance(times, pd.PeriodIndex) else times.tz_localize(None)


def same_periods(labels: pd.Index, times: pd.Index) -> Array | None:
    """The position among distinct `times` of each label, if both name the same periods.

    A month, for example, may go by its first day or by its last, with or without a zone.
    """
    kinds = pd.DatetimeIndex | pd.PeriodIndex
    if len(labels) != len(times) or not (isinstance(labels, kinds) and isinstance(times, kinds)):
        return None
    walls = _on_wall(labels), _on_wall(times)
    by_period = ([wall.to_period(period) for wall in walls] for period in "DWMQY")
    for given, own in chain([(storable(labels), storable(times)), walls], by_period):
        if given.is_unique and own.is_unique and ((found := own.get_indexer(given)) >= 0).all():
            return found
    return None


def labels_or_dims(labels: pd.Index | None, tensor: Tensor, layout: RowLayout) -> pd.Index | None:
    """The `labels` of some rows, or else the dates of their tensor's `dims`.

    Those count only if they are the series' own, in any order, since a lagged regressor may lie
    along other dates.
    """
    model = pm.Model.get_context(error_if_none=False)
    if labels is not None or model is None or not isinstance(layout.index, DATES):
        return labels
    if len(dims := _first_dims(tensor, model)) != 1:
        return None
    dates = as_index(list(model.coords.get(dims.pop()) or ()))
    if isinstance(dates, DATES):
        for times in (layout.stamps, layout.index):
            if len(dates) == len(times) and (times.get_indexer(dates) >= 0).all():
                return dates
        for times in (layout.stamps, layout.index):
            if (found := same_periods(dates, times)) is not None:
                return times[found]
    return None


def _kind_of_dates(times: pd.Index) -> str:
    if isinstance(times, pd.PeriodIndex):
        return f"periods of {times.freqstr!r}"
    return "dates without a zone" if getattr(times, "tz", None) is None else "dates with a zone"


def _found_among(labels: pd.Index | None, wanted: pd.Index | None) -> Array | None:
    """The position among `labels` of each one that is `wanted`, if all are there."""
    # Labels that merely repeat, as after pd.concat, name no rows.
    if labels is None or wanted is None or not (labels.is_unique and wanted.is_unique):
        return None
    rows = labels.to_flat_index().get_indexer(wanted.to_flat_index())
    return rows if (rows >= 0).all() else None


def _by_index(labels: pd.Index | None, wanted: pd.Index | None, argument: str) -> Array | None:
    """As `_found_among`, for the indexes of two tables, either of which may have been reset."""
    if labels is None or wanted is None or (found := _found_among(labels, wanted)) is None:
        return None
    if not any(index.equals(pd.RangeIndex(len(index))) for index in (labels, wanted)):
        return found
    if len(labels) > len(wanted):
        return None if wanted.equals(pd.RangeIndex(len(wanted))) else found
    if not labels.equals(wanted):
        warn_user(
            f"`{argument}` has the index of the series in another order, so rows are matched by "
            "that index, as in pandas. That is wrong if either index was reset. To be sure, give "
            "both their dates."
        )
    return found


def by_row_labels(labels: pd.Index | None, layout: RowLayout, argument: str) -> Array | None:
    """The row (T,) at each place by the index of the series' table, if the labels have it all."""
    if (found := _by_index(labels, layout.row_labels, argument)) is None:
        return None
    rows = np.append(found, -1)[layout.rows]
    # A table from which the series dropped some rows still has them between the others.
    between = found[0] + np.arange(len(rows))
    is_whole = between[-1] < len(labels) and np.array_equal(between[rows >= 0], found)  # type: ignore[arg-type]
    return between if is_whole else rows


def warn_of_unknown_order(dated: str, undated: str) -> None:
    """Warn that rows without dates lie beside others whose dates were out of order."""
    warn_user(
        f"The dates of {dated} are out of order, and {undated} has none, so their rows may be "
        "paired wrongly, or run backward in time. Give both their dates, or sort both."
    )


def _dated_rows(labels: pd.Index, layout: RowLayout, argument: str) -> Array:
    """The row (T,) with the stamp that the series has at each place, or with its date, or -1."""
    check_stamps(labels, argument)
    kinds = [_kind_of_dates(times) for times in (labels, layout.index)]
    if kinds[0] != kinds[1]:
        raise ValueError(
            f"`{argument}` must be on the same times as the series, but has {kinds[0]} where that "
            f"has {kinds[1]}. Convert it, with .tz_localize(), .to_period() or .to_timestamp()."
        )
    # The stamp comes first: a week that a holiday moved to Thursday has Thursday's regressors.
    rows = np.append(labels.get_indexer(layout.stamps), -1)[layout.rows]
    if (rows < 0).any():
        rows = np.where(rows < 0, labels.get_indexer(layout.index), rows)
    if (rows < 0).any():
        rows = np.where(rows < 0, on_grid(labels).get_indexer(layout.index), rows)
    return rows


def rows_at(
    labels: pd.Index | None,
    length: int,
    layout: RowLayout,
    argument: str,
    row_labels: pd.Index | None = None,
) -> Array | None:
    """The row (T,) of some values at each place of a series, or -1 where they have none.

    Labelled rows are found by label. Others pair with the series' rows as those were given, or
    with its places if it was given in order. The result is None if their `length` fits neither.
    `row_labels` are the index of a table whose `labels` came from a column.
    """
    if isinstance(labels, DATES) and not isinstance(layout.index, DATES):
        rows = _by_index(row_labels, layout.index, argument) if layout.is_binding else None
        rows = np.arange(length) if rows is None and length == len(layout.index) else rows
        if rows is not None and not (layout.is_pending or labels[rows].is_monotonic_increasing):
            warn_of_unknown_order(f"`{argument}`", "the series")
        return rows
    if (
        not isinstance(labels, DATES)
        and (rows := by_row_labels(labels, layout, argument)) is not None
    ):
        return rows
    if labels is not None and not labels.equals(layout.stamps):
        if isinstance(layout.index, DATES) and layout.is_binding:
            if any(dates.equals(layout.stamps) for dates in day_month_readings(labels)):
                return layout.rows  # the series settles the order of day and month
            refuse_ambiguous(labels, argument)
            # Durations say nothing of dates, nor dates of durations.
            is_duration = [isinstance(times, pd.TimedeltaIndex) for times in (labels, layout.index)]
            if isinstance(labels, DATES) and is_duration[0] == is_duration[1]:
                return _dated_rows(labels, layout, argument)
        elif layout.is_binding or isinstance(layout.index, DATES):
            rows = _found_among(labels, layout.index)
            if rows is not None:
                return rows
    if length == len(layout.stamps):
        if layout.was_sorted and not isinstance(labels, DATES):
            warn_of_unknown_order("the Panel", f"`{argument}`")
        return layout.rows
    if length != len(layout.index):
        return None
    if not layout.stamps.is_monotonic_increasing:
        raise ValueError(
            f"`{argument}` has {length} rows without dates, but the series was given as "
            f"{len(layout.stamps)} rows out of order. Give it dates, or one row for each of those."
        )
    return np.arange(length)


def require_rows(
    rows: Array, is_needed: Any, index: pd.Index, argument: str, own: Array | None = None
) -> None:
    """Raise unless there is a row at each time that needs one, naming the first that has none.

    `own` (T,) are the series' rows.
    """
    if (lacking := (rows < 0) & is_needed).any():
        if own is not None and own[np.argmax(lacking)] < 0:
            raise ValueError(
                f"`{argument}` has no row for {index[np.argmax(lacking)]}. Nor has the series, but "
                "its calendar has that time, and the state moves then too. Give it a value there, "
                "for example with .reindex() and .ffill()."
            )
        raise ValueError(
            f"`{argument}` must be on the same times as the series, but has no row for "
            f"{index[np.argmax(lacking)]}. Give it one, for example with .reindex()."
        )


def held(is_known: Array) -> Array:
    """For each entry along the first axis, the latest that is known, or else the first that is."""
    positions = np.arange(len(is_known)).reshape(-1, *[1] * (is_known.ndim - 1))
    return np.maximum.accumulate(np.where(is_known, positions, is_known.argmax(axis=0)), axis=0)


def without_gaps(values: Array) -> Array:
    """Values with each NaN replaced by its column's latest value.

    They stand in where nothing is observed, and unlike zeros leave default priors their scale.
    """
    return np.nan_to_num(
        np.take_along_axis(values, held(~np.isnan(values)), 0), posinf=np.inf, neginf=-np.inf
    )


def require_known(
    values: Array, is_needed: Any, index: pd.Index, columns: pd.Index | None, argument: str
) -> None:
    """Refuse a NaN in values (T, k) at a time that needs them, naming its row and column."""
    if (wrong := np.argwhere(np.isnan(values) & np.reshape(is_needed, (-1, 1)))).size:
        row, column = wrong[0].tolist()
        name = column if columns is None else columns.tolist()[column]
        raise ValueError(
            f"`{argument}` must be finite, but has NaN in the row {index[row]} and the column "
            f"{name!r}, where a value is needed. Fill it in."
        )


def check_aligned(row_labels: pd.Index | None, index: pd.Index | None, argument: str) -> None:
    """Refuse other dates than those of the observations, or their labels in another order."""
    if (
        row_labels is None
        or index is None
        or len(row_labels) != len(index)
        or row_labels.equals(index)
    ):
        return
    dated = all(
        isinstance(labels, pd.DatetimeIndex | pd.PeriodIndex) for labels in (row_labels, index)
    )
    differs = row_labels.astype(object) != index.astype(object)
    if (dated or set(row_labels) == set(index)) and differs.any():
        first = int(np.argmax(differs))
        raise ValueError(
            f"`{argument}` must be on the same times as the series, but row {first} is at "
            f"{row_labels[first]} and not at {index[first]}. Align it with .reindex()."
        )
