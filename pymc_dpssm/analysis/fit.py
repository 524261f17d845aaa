"""A trace joined to the model it came from: what every function on results starts with."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_dpssm._compat import trace_group
from pymc_dpssm.analysis.numbering import black_box_axes, renumbered
from pymc_dpssm.distributions.binding import Binder, Bound, chain_of, state_spaces
from pymc_dpssm.distributions.layout import TRACE_FORMAT, TRACE_FORMAT_STAT, Layout
from pymc_dpssm.distributions.mixtures import ClusterLimitWarning, limit_message
from pymc_dpssm.kernels.filtering import log_likelihood
from pymc_dpssm.specs.parameters import Array, Tensor, typical_value, whole_number
from pymc_dpssm.specs.time_index import as_index


def _model_in_use(model: pm.Model | None) -> pm.Model:
    if model is None:
        model = pm.Model.get_context(error_if_none=False)
    if not isinstance(model, pm.Model):
        raise TypeError(
            f"`model` must be the PyMC model of the trace, got {model!r}. Pass model=, or call "
            "this inside `with model:`."
        )
    return model


def _lookup(model: pm.Model, known: dict[str, Any], name: Any, argument: str, kind: str) -> Any:
    if isinstance(name, str):
        for candidate in (name, model.name_for(name)):
            if candidate in known:
                return known[candidate]
    raise ValueError(
        f"`{argument}` must name a {kind} of the model, got {name!r}. It has: "
        f"{', '.join(map(repr, known)) or 'none'}."
    )


class Fit:
    """The draws of one `StateSpace`, checked to belong to it."""

    def __init__(self, idata: Any, variable: Tensor, model: pm.Model, thin: int = 1) -> None:
        self.name: str = variable.name
        self.layout: Layout = variable.owner.op.layout
        self.binder = Binder(model, variable)
        self.dims: tuple[str, ...] = model.named_vars_to_dims[self.name]
        self.model, self._variable = model, variable
        posterior = idata if isinstance(idata, xr.Dataset) else trace_group(idata, "posterior")
        if posterior is None or not {"chain", "draw"} <= set(posterior.dims):
            raise TypeError(
                "`idata` must be a result of pm.sample(), with a posterior over `chain` and "
                f"`draw`, got {type(idata).__name__}."
            )
        self.posterior, thin = posterior, whole_number(thin, "thin")
        self.shape = self.posterior.sizes["chain"], self.posterior.sizes["draw"]
        self._check_format(trace_group(idata, "sample_stats"))
        self._check_data(trace_group(idata, "observed_data"), trace_group(idata, "constant_data"))
        self.values = {v.name: self._read(v) for v in self.binder.inputs}
        self.as_sampled, self.is_relabelled = posterior, False
        if self.layout.black_box:
            self._relabel()
        self._keep_every(thin)
        self._check_mixtures()
        self.first = self.at((0, 0))
        self.steps, self.series = self.first.y.shape
        self._check_limits()

    @classmethod
    def of_series(cls, idata: Any, name: Any, model: pm.Model | None, thin: int = 1) -> "Fit":
        model = _model_in_use(model)
        spaces = {variable.name: variable for variable in state_spaces(model)}
        chains = {chain_of(space): space for space in spaces.values()}
        spaces |= {chain.name: space for chain, space in chains.items() if chain is not None}
        name = getattr(name, "name", name)
        return cls(idata, _lookup(model, spaces, name, "name", "StateSpace"), model, thin)

    @classmethod
    def of_noise(
        cls, idata: Any, noise: Any, model: pm.Model | None, thin: int = 1
    ) -> tuple["Fit", int]:
        """The fit of the series that a mixture belongs to, and its place among the mixtures."""
        model = _model_in_use(model)
        mixtures = {
            site.name: (variable, i)
            for variable in state_spaces(model)
            for i, site in enumerate(variable.owner.op.layout.mixtures)
        }
        variable, i = _lookup(model, mixtures, getattr(noise, "name", noise), "noise", "mixture")
        return cls(idata, variable, model, thin), i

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

    def _check_data(self, observed: xr.Dataset | None, constant: xr.Dataset | None) -> None:
        model, expected = self.model, {}
        if observed is not None and self._variable in model.observed_RVs:
            if self.name not in observed:
                raise self._refuse(f"it was fitted to {', '.join(map(repr, observed.data_vars))}")
            expected[self.name] = observed[self.name], model.rvs_to_values[self._variable]
        for data in model.data_vars:
            if constant is not None and data.name in constant and data in self.binder.data:
                expected[data.name] = constant[data.name], data
        for name, (stored, tensor) in expected.items():
            now = typical_value(tensor)
            if not np.array_equal(stored.values.ravel(), now.ravel(), equal_nan=True):
                raise self._refuse(f"it was fitted to other values of {name!r}")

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

    def _relabel(self) -> None:
        """Number a black box's regimes alike in all draws, so that results can be averaged."""
        regime, steps = f"{self.name}_regime", self.model[f"{self.name}_P"]
        if steps in self.model.free_RVs and f"{self.name}_weights" not in self.values:
            prior = typical_value(steps.owner.inputs[-1])
            if np.ptp(prior.diagonal()) or len(set(prior[~np.eye(len(prior), dtype=bool)])) > 1:
                return  # the prior tells the regimes apart
        if regime in self.posterior and steps in self.model.free_RVs:
            self.is_relabelled, axes = True, black_box_axes(self.name, self.posterior)
            self.posterior = renumbered(self.posterior, regime, self.layout.structure.regimes, axes)
            self.values = {v.name: self._read(v) for v in self.binder.inputs}

    def _check_mixtures(self) -> None:
        for name in map(str, self.posterior.data_vars):
            mixture = name.removesuffix("_labels")
            if f"{mixture}_n_clusters" in self.posterior and name not in self.model.named_vars:
                raise self._refuse(f"it has a mixture {mixture!r}, and the model has not")

    def _check_limits(self) -> None:
        for site, mixture in zip(self.layout.mixtures, self.first.mixtures, strict=True):
            capacity, labels = mixture.urn.capacity, self.values[site.variables[0]]
            if not site.finite and labels.max() + 1 == capacity < self.steps:
                warnings.warn(limit_message(site.name, capacity), ClusterLimitWarning, stacklevel=5)

    def keep_about(self, count: int) -> None:
        """Thin each chain evenly, to `count` draws in all or somewhat more."""
        self._keep_every(max(self.shape[0] * self.shape[1] // count, 1))

    def _keep_every(self, step: int) -> None:
        every = slice(None, None, step)
        self.posterior = self.posterior.isel(draw=every)
        self.values = {name: values[:, every] for name, values in self.values.items()}
        self.shape = self.shape[0], self.posterior.sizes["draw"]

    def at(self, draw: tuple[int, ...]) -> Bound:
        return self.binder({name: values[draw] for name, values in self.values.items()})

    def draws(self) -> Iterator[tuple[tuple[int, ...], Bound]]:
        """Each draw with its (chain, draw) position."""
        for position in np.ndindex(self.shape):
            bound = self.at(position)
            if log_likelihood(bound.model, bound.y) == -np.inf:
                raise self._refuse(f"the data are impossible under (chain, draw) {position}")
            yield position, bound

    def _labels(self, axis: int, own: pd.Index | None, length: int) -> pd.Index:
        if own is not None and len(own) == length:
            return own
        labels = self.model.coords.get(self.dims[axis])
        if labels is None or len(labels) != length:
            return pd.RangeIndex(length)
        return as_index(list(labels))

    @property
    def time(self) -> pd.Index:
        index = self._labels(0, self.layout.index, self.steps)
        return index.to_flat_index().rename("time")

    def labelled(self, values: Array, *dims: str, time: pd.Index | None = None) -> xr.DataArray:
        """An array under the given dims. `series` is dropped if the data are one vector."""
        if "series" in dims and self.layout.is_vector:
            values = values.squeeze(dims.index("series"))
            dims = tuple(dim for dim in dims if dim != "series")
        labels = {
            "chain": lambda: self.posterior["chain"].values,
            "draw": lambda: self.posterior["draw"].values,
            "time": lambda: self.time if time is None else time,
            "state_dim": lambda: list(self.layout.state_names),
            "noise_dim": lambda: list(self.layout.noise_names),
            "regime": lambda: np.arange(self.layout.structure.regimes),
            "series": lambda: self._labels(1, self.layout.columns, self.series).to_flat_index(),
        }
        coords = {dim: xr.IndexVariable(dim, labels[dim]()) for dim in dims if dim in labels}
        return xr.DataArray(values, coords, dims)
