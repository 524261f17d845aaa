"""Splitting a mapping, a table or an xarray into its series."""

from collections.abc import Callable, Hashable, Mapping
from functools import partial
from typing import Any

import pandas as pd
import xarray as xr

from pymc_dpssm.fleet.keys import key_text
from pymc_dpssm.specs.data.tables import time_first


def _is_time(data: xr.DataArray, dim: Hashable) -> bool:
    dates = pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex | xr.CFTimeIndex
    return dim == "time" or isinstance(data.indexes.get(dim), dates)


def _series_dim(data: xr.DataArray | xr.Dataset, dim: Hashable | None) -> Hashable:
    """The dimension that runs over the series: `dim`, or the one of two that is not time."""
    if dim is None and isinstance(data, xr.DataArray) and data.ndim == 2:
        others = [name for name in data.dims if not _is_time(data, name)]
        dim = others[0] if len(others) == 1 else None
    if dim is None or dim not in data.dims:
        raise ValueError(
            f"`dim` must name the dimension of `series` that runs over the series, one of "
            f"{list(data.dims)}, got {dim!r}."
        )
    return dim


def read_series(series: Any, dim: Hashable | None) -> dict[Hashable, Callable[[], Any]]:
    """By key, a function that fetches the series, so that lazy data load only in their turn."""
    is_xarray = isinstance(series, xr.DataArray | xr.Dataset)
    if dim is not None and not is_xarray:
        raise TypeError(
            f"`dim` is only for an xarray, but got {dim!r} with a {type(series).__name__}."
        )
    if not is_xarray:
        series = time_first(series, "series")
    if is_xarray and (dim is not None or isinstance(series, xr.DataArray)):
        dim = _series_dim(series, dim)
        keys = list(series.get_index(dim))
        getters = [partial(lambda i: series.isel({dim: i}).compute(), i) for i in range(len(keys))]
    elif isinstance(series, pd.DataFrame):
        keys = list(series.columns)
        getters = [partial(lambda i: series.iloc[:, i], i) for i in range(len(keys))]
    elif isinstance(series, Mapping):
        keys = list(series)
        getters = [partial(series.__getitem__, key) for key in keys]
    else:
        raise TypeError(
            "`series` must be a mapping from keys to series, a DataFrame with one column per "
            f"series, or an xarray, got a {type(series).__name__}."
        )
    seen = set()
    for key in keys:
        if (text := key_text(key)) in seen:
            raise ValueError(f"`series` has the key {key!r} twice, but each series needs its own.")
        seen.add(text)
    return dict(zip(keys, getters, strict=True))
