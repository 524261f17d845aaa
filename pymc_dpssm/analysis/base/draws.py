"""Reading one variable's draws from a trace, and labelling the results computed from them."""

import copy
import warnings
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_dpssm._compat import trace_group
from pymc_dpssm._types import Array, Tensor
from pymc_dpssm.distributions.base.registration import dim_labels
from pymc_dpssm.distributions.base.trace_format import (
    N_OBSERVATIONS_ATTR,
    TRACE_FORMAT,
    TRACE_FORMAT_STAT,
)
from pymc_dpssm.distributions.binding.data_warnings import warn_about_series
from pymc_dpssm.distributions.binding.input_summaries import changed_input
from pymc_dpssm.specs.data.memory import FEWER_DRAWS, require_memory
from pymc_dpssm.specs.data.panel_index import ONE_SERIES, PanelIndex
from pymc_dpssm.specs.data.parameters import typical_value, whole_number


def model_in_use(model: pm.Model | None) -> pm.Model:
    """Return the given model, or else the one in context."""
    if model is None:
        model = pm.Model.get_context(error_if_none=False)
    if not isinstance(model, pm.Model):
        raise TypeError(
            f"`model` must be the PyMC model of the trace, got {model!r}. Pass model=, or call "
            "this inside `with model:`."
        )
    return model


def find_named(model: pm.Model, known: dict[str, Any], name: Any) -> Any:
    """Return the entry under a name, with or without the model's prefix, or None."""
    candidates = (name, model.name_for(name)) if isinstance(name, str) else ()
    return next((known[key] for key in candidates if key in known), None)


def find_variable(model: pm.Model, variables: list[Tensor], name: Any) -> Tensor | None:
    """Return the variable with this name, or None. `name` may also be a variable."""
    return find_named(
        model, {variable.name: variable for variable in variables}, getattr(name, "name", name)
    )


def lookup(model: pm.Model, known: dict[str, Any], name: Any, argument: str, kind: str) -> Any:
    """Return the entry under a name, or raise an error that lists the names of that `kind`."""
    if (found := find_named(model, known, name)) is not None:
        return found
    raise ValueError(
        f"`{argument}` must name a {kind} of the model, got {name!r}. It has: "
        f"{', '.join(map(repr, known)) or 'none'}."
    )


class Draws:
    """The posterior draws that one variable depends on, checked against the model and its data.

    `evaluator` has the random variables to read as `inputs`, and the pm.Data in use as `data`.
    `values` maps each input's name to its draws (chain, draw, ...), and `shape` is (chains, draws).
    A subclass sets the data `y` (n_times, n_series), in which a panel's members lie end to end.
    """

    y: Array
    n_times: int
    n_series: int

    def __init__(self, idata: Any, variable: Tensor, model: pm.Model, evaluator: Any) -> None:
        self.name: str = variable.name
        self.meta: Any = variable.owner.op.meta
        self._declared_index: PanelIndex = getattr(self.meta, "panel_index", ONE_SERIES)
        all_dims = model.named_vars_to_dims[self.name]
        self.dims: tuple[str, ...] = all_dims[len(self._declared_index.dims) :]
        self.model, self._variable = model, variable
        posterior = idata if isinstance(idata, xr.Dataset) else trace_group(idata, "posterior")
        if posterior is None or not {"chain", "draw"} <= set(posterior.dims):
            raise TypeError(
                "`idata` must be a result of pm.sample(), with a posterior over `chain` and "
                f"`draw`, got {type(idata).__name__}."
            )
        self.posterior = posterior
        self.shape = self.posterior.sizes["chain"], self.posterior.sizes["draw"]
        self._check_format(trace_group(idata, "sample_stats"))
        self._check_data(idata, evaluator.data)
        self.values = {v.name: self._read(v) for v in evaluator.inputs}
        if variable in model.observed_RVs:
            warn_about_series(model, variable)

    @cached_property
    def panel_index(self) -> PanelIndex:
        """The members and times of the model's present data."""
        return self._declared_index.with_length(self.n_times)

    def _refuse(self, reason: str) -> ValueError:
        return ValueError(f"`idata` does not belong to this model's {self.name!r}: {reason}.")

    def _check_format(self, stats: xr.Dataset | None) -> None:
        if stats is not None and TRACE_FORMAT_STAT in stats:
            found = int(stats[TRACE_FORMAT_STAT].max())
            if found > TRACE_FORMAT:
                raise ValueError(
                    f"`idata` has trace format {found}, but this version of pymc_dpssm reads up "
                    f"to {TRACE_FORMAT}. Upgrade the package."
                )

    def _check_data(self, idata: Any, used: set[Tensor]) -> None:
        observed, constant = (
            trace_group(idata, group) for group in ("observed_data", "constant_data")
        )
        model, expected = self.model, {}
        if observed is not None and self._variable in model.observed_RVs:
            if self.name not in observed:
                raise self._refuse(f"it was fitted to {', '.join(map(repr, observed.data_vars))}")
            expected[self.name] = observed[self.name], model.rvs_to_values[self._variable]
        if N_OBSERVATIONS_ATTR in self.posterior.attrs and self._variable in model.observed_RVs:
            n_times = len(typical_value(model.rvs_to_values[self._variable]))
            if (n_seen := self.posterior.attrs[N_OBSERVATIONS_ATTR]) != n_times:
                warnings.warn(
                    f"`idata` has seen {n_seen} observations, but the states follow the model's "
                    f"own {n_times}. To go on from a stream, build the model on all of it.",
                    stacklevel=2,
                )
        for data in model.data_vars:
            if constant is not None and data.name in constant and data in used:
                expected[data.name] = constant[data.name], data
        for name, (stored, tensor) in expected.items():
            now = typical_value(tensor)
            if not np.array_equal(stored.values.ravel(), now.ravel(), equal_nan=True):
                raise self._refuse(f"it was fitted to other values of {name!r}")
        if self.name in expected and (
            changed := changed_input(expected[self.name][0], model, self._variable)
        ):
            raise self._refuse(f"it was fitted to other values of {changed}")

    def _read(self, variable: Tensor) -> Array:
        name = variable.name
        if variable in self.model.observed_RVs:
            data = typical_value(self.model.rvs_to_values[variable])
            return np.broadcast_to(data, self.shape + data.shape)
        if name not in self.posterior:
            raise self._refuse(f"its posterior has no variable {name!r}")
        values = self.posterior[name].transpose("chain", "draw", ...).values
        if values.shape[2:] != (needed := typical_value(variable).shape):
            raise self._refuse(f"{name!r} has shape {values.shape[2:]} there and {needed} here")
        return values

    def thinned(self, thin: int) -> Self:
        """A copy with every `thin`-th draw of each chain."""
        fewer = copy.copy(self)
        fewer._keep_every(whole_number(thin, "thin"))
        return fewer

    def keep_about(self, count: int) -> None:
        """Thin each chain evenly, to `count` draws in all or somewhat more."""
        self._keep_every(max(self.shape[0] * self.shape[1] // count, 1))

    def _keep_every(self, step: int) -> None:
        every = slice(None, None, step)
        self.posterior = self.posterior.isel(draw=every)
        self.values = {name: values[:, every] for name, values in self.values.items()}
        self.shape = self.shape[0], self.posterior.sizes["draw"]

    def require_room(self, what: str, *shape: int) -> None:
        """Raise a MemoryError if a result with this shape in each draw would not fit."""
        draws = self.shape[0] * self.shape[1]
        require_memory(f"{draws:,} draws of {what}", FEWER_DRAWS, draws, *shape)

    def labels(self, name: str) -> Array:
        """The draws of some labels or regimes, as (chain, draw, packed time)."""
        return self.panel_index.packed(self.values[name], 2)

    @property
    def time(self) -> pd.Index:
        """The labels of the time axis, which a panel's members share."""
        index = dim_labels(self.model, self.dims[0], self.meta.index, self.panel_index.shape[1])
        return index.rename("time")

    def labelled(
        self,
        values: Array,
        *dims: str,
        time: pd.Index | None = None,
        panel_index: PanelIndex | None = None,
    ) -> xr.DataArray:
        """An array under the given dims. `series` is dropped if the data are one vector.

        A panel's `time` is packed, by default as the data are, and gains the members' dimension.
        """
        panel_index = panel_index or self.panel_index
        if "time" in dims and panel_index.dim not in dims:
            axis = dims.index("time")
            values = panel_index.padded(values, axis)
            dims = (*dims[:axis], *panel_index.dims, *dims[axis:])
        if "series" in dims and self.meta.is_vector:
            values = values.squeeze(dims.index("series"))
            dims = tuple(dim for dim in dims if dim != "series")
        labels = {
            "chain": lambda: self.posterior["chain"].values,
            "draw": lambda: self.posterior["draw"].values,
            "time": lambda: self.time if time is None else time,
            "state_dim": lambda: list(self.meta.state_names),
            "noise_dim": lambda: list(self.meta.noise_names),
            "regime": lambda: np.arange(self.meta.dimensions.regimes),
            "series": lambda: dim_labels(
                self.model, self.dims[1], self.meta.columns, self.n_series
            ),
            panel_index.dim: lambda: panel_index.members,
        }
        coords = {dim: xr.IndexVariable(dim, labels[dim]()) for dim in dims if dim in labels}
        return xr.DataArray(values, coords, dims)


class RunningMoments:
    """The mean and sd of an equally weighted mixture, whose components are given one at a time.

    For the k-th component, with mean m and variance v, the update of Welford (1962) is

        M_k = M_{k-1} + (m - M_{k-1}) / k,    S_k = S_{k-1} + v + (m - M_{k-1}) (m - M_k).

    The mixture has the mean M_k and the variance S_k / k, element by element.
    """

    def __init__(self) -> None:
        self.count = 0
        self.mean: Any = 0.0
        self._squares: Any = 0.0

    def add(self, mean: Array, variance: Array | float = 0.0) -> None:
        """Add one component."""
        self.count += 1
        offset = mean - self.mean
        self.mean = self.mean + offset / self.count
        self._squares = self._squares + variance + offset * (mean - self.mean)

    @property
    def sd(self) -> Array:
        return np.sqrt(np.maximum(self._squares / self.count, 0))
