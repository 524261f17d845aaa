"""Results that keep periods and zoned times as their labels, and can still be saved."""

from typing import Any, TypeVar

import pandas as pd
import xarray as xr

from pymc_dpssm.specs.data.time_index import storable

Result = TypeVar("Result", xr.Dataset, xr.DataArray)


def _unstorable(result: xr.Dataset | xr.DataArray) -> dict[Any, pd.Index]:
    """The labels of the coordinates that netCDF cannot hold, by name."""
    labels = {
        name: result.indexes[name] if name in result.indexes else pd.Index(coord.values.ravel())
        for name, coord in result.coords.items()
    }
    return {
        name: index
        for name, index in labels.items()
        if index.inferred_type == "period" or getattr(index, "tz", None) is not None
    }


def _stored(result: Result) -> Result:
    """A result with `storable` labels, whose attribute `pandas_dtype` says what they were."""
    for name, index in _unstorable(result).items():
        index, coord = index.infer_objects(), result[name]
        values = storable(index).to_numpy().reshape(coord.shape)
        attrs = coord.attrs | {"pandas_dtype": str(index.dtype)}
        result = result.assign_coords({name: (coord.dims, values, attrs)})
    return result


class DatedArray(xr.DataArray):
    """A DataArray that writes its periods to netCDF as their starts, and zoned times in UTC."""

    __slots__ = ()

    def to_netcdf(self, *args: Any, **kwargs: Any) -> Any:
        return xr.DataArray.to_netcdf(_stored(self), *args, **kwargs)


class DatedDataset(xr.Dataset):
    """A Dataset that, like its variables, is written as a `DatedArray` is."""

    __slots__ = ()

    def __getitem__(self, key: Any) -> Any:
        return savable(super().__getitem__(key))

    def to_netcdf(self, *args: Any, **kwargs: Any) -> Any:
        return xr.Dataset.to_netcdf(_stored(self), *args, **kwargs)


def savable(result: Result) -> Result:
    """A result whose `to_netcdf` works. It is the same object if that works already."""
    if isinstance(result, DatedArray | DatedDataset) or not _unstorable(result):
        return result
    if isinstance(result, xr.Dataset):
        return DatedDataset(result.data_vars.variables, result.coords, result.attrs)
    return DatedArray(result.variable, result.coords, name=result.name, attrs=result.attrs)
