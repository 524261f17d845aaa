"""Results as a JSON tree and plain arrays, which outlive the versions of the libraries.

A node is a JSON scalar or a list `[kind, *parts]`. Only objects of no listed kind are pickled.
"""

import datetime
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd
import xarray as xr
from pandas.api.extensions import ExtensionArray

from pymc_dpssm._compat import inference_data_groups, trace_of
from pymc_dpssm._types import Array
from pymc_dpssm.fleet.one_call import OneCallFit


def _column(values: pd.Series | pd.Index) -> Any:
    """The values of a column or an index, as a NumPy array if their dtype is NumPy's."""
    return values.to_numpy() if isinstance(values.dtype, np.dtype) else values.array


def _coordinates(data: xr.DataArray | xr.Dataset) -> tuple[dict[Any, Any], dict[Any, Any]]:
    """The plain coordinates by name, and the stacked indexes by dimension."""
    indexes = {dim: data.indexes.get(dim) for dim in data.dims}
    stacked = {dim: index for dim, index in indexes.items() if isinstance(index, pd.MultiIndex)}
    covered = {name for dim, index in stacked.items() for name in (dim, *index.names)}
    return {
        n: variable for n, variable in data.coords.variables.items() if n not in covered
    }, stacked


def _with_coordinates(data: Any, plain: dict[Any, Any], stacked: dict[Any, Any]) -> Any:
    for dim, index in stacked.items():
        data = data.assign_coords(xr.Coordinates.from_pandas_multiindex(index, dim))
    return data.assign_coords(plain)


def _frequency(index: pd.Index) -> Any:
    """An index's frequency by name, or itself if the name leaves out holidays or working hours."""
    if not isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex) or index.freq is None:
        return None
    with suppress(ValueError):
        if pd.tseries.frequencies.to_offset(index.freqstr) == index.freq:
            return index.freqstr
    return index.freq


def _pandas_parts(value: Any) -> tuple[Any, ...] | None:
    """What `_parts` gives for an object of pandas, or None for any other."""
    match value:
        case pd.DataFrame():
            columns = [_column(column) for _, column in value.items()]
            return "DataFrame", columns, value.index, value.columns
        case pd.Series():
            return "Series", _column(value), value.index, value.name
        case pd.RangeIndex():
            return "RangeIndex", value.start, value.stop, value.step, value.name
        case pd.MultiIndex():
            return "MultiIndex", list(value.levels), list(value.codes), list(value.names)
        case pd.Index():
            return "Index", _column(value), value.name, _frequency(value)
        case pd.Categorical():
            return "Categorical", value.codes, value.categories, value.ordered
        case ExtensionArray() if isinstance(value.dtype, pd.DatetimeTZDtype):
            return "zoned", value.tz_convert(None).to_numpy(), value.tz
        case ExtensionArray():
            return (
                "extension",
                [None if pd.isna(entry) else entry for entry in value],
                str(value.dtype),
            )
        case pd.Timestamp():
            return "Timestamp", value.to_datetime64(), value.tz
        case pd.Timedelta():
            return "Timedelta", value.to_timedelta64()
        case pd.Period():
            return "Period", value.ordinal, value.freqstr
        case datetime.tzinfo() if value is datetime.UTC or getattr(value, "key", None):
            return "zone", str(value)
    return None


def _parts(value: Any) -> tuple[Any, ...]:
    """The kind of an object, and the arguments from which `_BUILDERS` makes it again."""
    if type(value) in (list, tuple):
        return type(value).__name__, *value
    if type(value) is dict:
        return "dict", list(value), list(value.values())
    if type(value) is np.ndarray:
        return "objects", value.ravel().tolist(), value.shape
    if type(value) in (datetime.date, datetime.datetime) and not getattr(value, "tzinfo", None):
        return type(value).__name__, value.isoformat()
    match value:
        case OneCallFit():
            return "OneCallFit", type(value).__name__, value.stored_parts()
        case np.generic():
            return "scalar", np.asarray(value)
        case xr.Variable():
            data = value.values if isinstance(value.dtype, np.dtype) else pd.array(value.data)
            return "Variable", value.dims, data, dict(value.attrs)
        case xr.DataArray():
            return "DataArray", value.variable, value.name, *_coordinates(value)
        case xr.Dataset():
            variables = dict(value.data_vars.variables)
            return "Dataset", variables, dict(value.attrs), *_coordinates(value)
        case xr.DataTree():
            nodes = {
                path: node.to_dataset(inherit=path == ".") for path, node in value.subtree_with_keys
            }
            return "DataTree", nodes, value.name
    if (groups := inference_data_groups(value)) is not None:
        return "InferenceData", groups, dict(value.attrs)
    return _pandas_parts(value) or ("pickle", np.frombuffer(cloudpickle.dumps(value), np.uint8))


def _frame(columns: list[Any], index: pd.Index, labels: pd.Index) -> pd.DataFrame:
    series = {i: pd.Series(column, dtype=column.dtype) for i, column in enumerate(columns)}
    frame = pd.DataFrame(series, pd.RangeIndex(len(index)))
    return frame.set_axis(index).set_axis(labels, axis=1)


def _index(values: Any, name: Any, frequency: Any) -> pd.Index:
    index = pd.Index(values, values.dtype, name=name, tupleize_cols=False)
    if frequency is not None:
        with suppress(ValueError):  # pandas renames frequencies
            index.freq = frequency
    return index


def _zoned(times: Any, zone: Any) -> Any:
    """Times that were stored in UTC, back in their time zone if they had one."""
    return times if zone is None else times.tz_localize("UTC").tz_convert(zone)


_BUILDERS: dict[str, Callable[..., Any]] = {
    "list": lambda *items: list(items),
    "tuple": lambda *items: items,
    "dict": lambda keys, values: dict(zip(keys, values, strict=True)),
    "objects": lambda items, shape: np.fromiter(items, object, len(items)).reshape(shape),
    "date": datetime.date.fromisoformat,
    "datetime": datetime.datetime.fromisoformat,
    "scalar": lambda array: array[()],
    "Variable": xr.Variable,
    "DataArray": lambda variable, name, *coords: _with_coordinates(
        xr.DataArray(variable, name=name), *coords
    ),
    "Dataset": lambda variables, attrs, *coords: _with_coordinates(
        xr.Dataset(variables, attrs=attrs), *coords
    ),
    "DataTree": lambda nodes, name: xr.DataTree.from_dict(nodes, name=name),
    "InferenceData": trace_of,
    "DataFrame": _frame,
    "Series": lambda values, index, name: pd.Series(values, index, values.dtype, name),
    "RangeIndex": lambda start, stop, step, name: pd.RangeIndex(start, stop, step, name=name),
    "MultiIndex": lambda levels, codes, names: pd.MultiIndex(levels, codes, names=names),
    "Index": _index,
    "Categorical": pd.Categorical.from_codes,
    "zoned": lambda times, zone: _zoned(pd.array(times), zone),
    "extension": pd.array,
    "Timestamp": lambda time, zone: _zoned(pd.Timestamp(time), zone),
    "Timedelta": pd.Timedelta,
    "Period": lambda ordinal, freq: pd.Period(ordinal=ordinal, freq=freq),
    "zone": lambda name: pd.Timestamp(0, tz=name).tz,
    "OneCallFit": lambda kind, parts: OneCallFit.kinds[kind].from_stored_parts(parts),
    "pickle": lambda array: cloudpickle.loads(array.tobytes()),
}


def encode(value: Any, arrays: dict[str, Array]) -> Any:
    """Turn a value into a JSON tree, and add its arrays to `arrays`."""
    if value is None or type(value) in (bool, int, float, str):
        return value
    if type(value) is np.ndarray and not value.dtype.hasobject:
        arrays[name := str(len(arrays))] = value
        return ["array", name]
    kind, *parts = _parts(value)
    return [kind, *(encode(part, arrays) for part in parts)]


def decode(tree: Any, arrays: dict[str, Array]) -> Any:
    """Rebuild the value that `encode` turned into this tree and these arrays."""
    if not isinstance(tree, list):
        return tree
    kind, *parts = tree
    if kind == "array":
        return arrays[parts[0]]
    return _BUILDERS[kind](*(decode(part, arrays) for part in parts))
