"""Keeping a filter's time-varying model in step with the dates of its data."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_dpssm._types import Array
from pymc_dpssm.online.base.streams import index_from_plain, index_to_plain
from pymc_dpssm.specs.data.alignment import (
    by_row_labels,
    held,
    require_rows,
    rows_at,
    warn_of_unknown_order,
)
from pymc_dpssm.specs.data.stamps import DATES
from pymc_dpssm.specs.data.time_index import RowLayout

_DESIGN = "model.design"


def follow_dates(
    fields: dict[str, Any], arrays: dict[str, Array], layout: RowLayout, is_observed: Array
) -> None:
    """Reorder the model's rows that are yet to be used, so that the next are those of a run.

    Rows are found by date, or by the index of the run's table. Others pair with the run's rows as
    those were given.
    """
    start, horizon = fields["steps"], fields["horizon"]
    if horizon is None or not isinstance(layout.index, DATES):
        return
    times = index_from_plain(fields["times"]) if fields.get("times") else None
    rows, later = layout.rows, np.arange(start + len(layout.stamps), horizon)
    labels = index_from_plain(fields["row_labels"]) if fields.get("row_labels") else None
    if times is not None:
        found = rows_at(times[start:], horizon - start, layout, "X")
        assert found is not None
        require_rows(rows := found, is_observed, layout.index, "X")
        later = start + np.flatnonzero(times[start:] > layout.index[-1])
        later = later[~np.isin(later, start + rows)]
    elif labels is not None and (found := by_row_labels(labels[start:], layout, "X")) is not None:
        rows, later = found, start + np.setdiff1d(np.arange(horizon - start), found)
    elif start + len(layout.stamps) > horizon:
        return  # which the filter refuses
    if np.array_equal(rows, np.arange(len(rows))):
        return
    if not fields.get("only_design_varies"):
        raise ValueError(
            "The model varies in time, and its rows are not those of the calendar of `ys`, from "
            f"{layout.index[0]} on. Sort both, and give both a row for each time with .reindex()."
        )
    order = np.concatenate([np.arange(start), start + rows[held(rows >= 0)], later])
    by_time = arrays[_DESIGN].reshape(horizon, -1, *arrays[_DESIGN].shape[1:])
    arrays[_DESIGN] = np.concatenate(by_time[order])
    for key in ("model.state_labels", "model.obs_labels"):
        arrays[key] = np.ascontiguousarray(arrays[key][:, order])
    fields["horizon"] = len(order)
    fields["unknown"] = np.flatnonzero(np.isin(order, fields["unknown"])).tolist()
    if labels is not None:
        fields["row_labels"] = index_to_plain(labels[order])
    if times is not None:
        taken = (
            layout.index
            if getattr(times, "tz", None) is None
            else layout.index.tz_convert(times.tz)
        )
        fields["times"] = index_to_plain(pd.Index(times[:start].append([taken, times[later]])))


def check_rows(fields: dict[str, Any], y: Array, argument: str) -> None:
    """Refuse observations (T, p) past the model's end, or where a regressor is NaN."""
    start, horizon = fields["steps"], fields["horizon"]
    if horizon is not None and start + len(y) > horizon:
        raise ValueError(
            f"`{argument}` goes on to time {start + len(y)}, but what varies in time in "
            f"the model was given for {horizon} times only."
        )
    if not start and fields.get("times"):
        first = index_from_plain(fields["times"])[: max(len(y), 2)]
        if not first.is_monotonic_increasing:
            warn_of_unknown_order("the model's rows", f"`{argument}`")
    if unknown := fields.get("unknown"):
        seen = start + np.flatnonzero(~np.isnan(y).all(axis=1))
        if (wrong := np.intersect1d(seen, unknown)).size:
            row = index_from_plain(fields["times"])[wrong[0]] if fields["times"] else wrong[0]
            raise ValueError(f"`X` has NaN in the row {row}, where `{argument}` has a value.")
