"""A trace joined to its `NonlinearStateSpace`: smoothing, paths and forecasts."""

import warnings
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_dpssm._types import Array, Tensor
from pymc_dpssm.analysis.base.draws import Draws, find_variable, model_in_use
from pymc_dpssm.analysis.linear.fit import LinearFit
from pymc_dpssm.analysis.linear.future import in_column_order
from pymc_dpssm.distributions.base.evaluator import TensorEvaluator, value_of
from pymc_dpssm.distributions.base.registration import data_columns
from pymc_dpssm.distributions.nonlinear.rv import NonlinearMeta, nonlinear_state_spaces
from pymc_dpssm.kernels.nonlinear.filter_series import (
    FilteredSeries,
    filter_series,
    iterate,
    smooth_point_masses,
)
from pymc_dpssm.kernels.nonlinear.point_mass import draw_from_cells
from pymc_dpssm.programs.compiler.matrices import unpack_moments
from pymc_dpssm.programs.filters.nonlinear_model import given_rows
from pymc_dpssm.specs.data.alignment import require_rows, rows_at
from pymc_dpssm.specs.data.parameters import Parameter, whole_number
from pymc_dpssm.specs.data.results import savable
from pymc_dpssm.specs.data.time_index import RowLayout
from pymc_dpssm.specs.nonlinear.accuracy import AccuracyWarning, unresolved_message


class FilteredDraw(NamedTuple):
    """The filter's results under one posterior draw, and the values that it ran on."""

    filtered: FilteredSeries
    given: Array  # (T, count) the rows that the steps were given
    roots: list[Array]  # the values of the model's variables and data


class NonlinearFit(Draws):
    """The posterior draws of a `NonlinearStateSpace`, to filter, smooth and forecast under each."""

    meta: NonlinearMeta

    def __init__(self, idata: Any, variable: Tensor, model: pm.Model, thin: int = 1) -> None:
        times, *self._roots = variable.owner.inputs[2:]
        initial, blocks = variable.owner.op.meta.split.tensors(times, self._roots)
        outputs = [value_of(model, variable), initial, *self._roots, *blocks]
        self._evaluate = TensorEvaluator(model, outputs, None)
        super().__init__(idata, variable, model, self._evaluate)
        self._keep_every(whole_number(thin, "thin"))
        self.y = self._at((0, 0))[0]
        self.n_times, self.n_series = self.y.shape
        self._has_cells = self.meta.method.filter == "point_mass"

    def _at(self, position: tuple[int, ...]) -> list[Array]:
        """The data (T, p), initial moments, roots and blocks of leaves at one (chain, draw)."""
        y, *rest = self._evaluate({name: draws[position] for name, draws in self.values.items()})
        return [np.array(y, float).reshape(len(y), -1), *rest]

    def draws(self) -> Iterator[tuple[tuple[int, ...], FilteredDraw]]:
        """Filter under each (chain, draw) in turn, and then warn of any that were not resolved."""
        meta, unresolved = self.meta, []
        for position in np.ndindex(self.shape):
            y, initial, *rest = self._at(position)
            given = given_rows(y, rest[len(self._roots) :])
            filtered = filter_series(meta.code, meta.backward, np.array(initial), given, False)
            if filtered.log_likelihood == -np.inf:
                raise self._refuse(f"the data are impossible under (chain, draw) {position}")
            unresolved += [filtered.unresolved] * (filtered.unresolved >= 0)
            yield position, FilteredDraw(filtered, given, rest[: len(self._roots)])
        if unresolved:
            where = (
                f"in {len(unresolved)} of {np.prod(self.shape)} draws, from t = {min(unresolved)}"
            )
            warnings.warn(unresolved_message(where), AccuracyWarning, stacklevel=4)

    def _backwards(self, program: Array, last: Array, draw: FilteredDraw, *extra: Array) -> Array:
        """Iterate a smoothing program back from its value at the last time, to give (T, size)."""
        rows = np.hstack([draw.filtered.states[1:-1], draw.given[1:], *extra])
        return np.vstack([iterate(program, last, rows[::-1].copy())[::-1], last])

    def smoothed(self, draw: FilteredDraw) -> tuple[Array, Array]:
        """The states' smoothed means and variances under one draw, each (T, n)."""
        meta, states = self.meta, draw.filtered.states
        if self._has_cells:
            moments = smooth_point_masses(meta.code, states, draw.given, np.zeros((0, 2)))
        else:
            moments = self._backwards(meta.smoother, states[-1], draw)
        mean, cov = unpack_moments(moments, meta.graphs.n)
        return mean, cov.diagonal(axis1=1, axis2=2)

    def paths(self, rng: np.random.Generator) -> xr.Dataset:
        """Draw one path of the states (T, n) per posterior draw, by backward sampling."""
        meta = self.meta
        self.require_room("the states", self.n_times, meta.graphs.n)
        paths = np.empty((*self.shape, self.n_times, meta.graphs.n))
        for position, draw in self.draws():
            states = draw.filtered.states
            if self._has_cells:
                uniforms = rng.random((self.n_times, 2))
                paths[position] = smooth_point_masses(meta.code, states, draw.given, uniforms)[
                    :, :1
                ]
            else:
                last, normals = (
                    meta.draw_state(states[-1], rng),
                    rng.standard_normal(paths.shape[2:]),
                )
                paths[position] = self._backwards(meta.path_sampler, last, draw, normals[1:])
        state = self.labelled(paths, "chain", "draw", "time", "state_dim")
        return savable(xr.Dataset({"state": state}))

    def _future_data(self, inputs: Any, n_known: int, time: pd.Index) -> dict[int, Array]:
        """The model's data continued by the rows of `inputs`, by their places among the roots."""
        data = {root.name: k for k, root in enumerate(self._roots) if root in self.model.data_vars}
        if inputs is not None and len(data) == 1 and not isinstance(inputs, Mapping):
            inputs = dict.fromkeys(data, inputs)
        if inputs is not None and not (isinstance(inputs, Mapping) and set(inputs) <= set(data)):
            given = list(inputs) if isinstance(inputs, Mapping) else type(inputs).__name__
            raise ValueError(
                f"`inputs` must map the names of pm.Data in {self.name!r} to their future rows. It "
                f"has {list(data) or 'none'}, but got {given}."
            )
        continued, n_ahead = {}, len(time)
        for name, rows in (inputs or {}).items():
            root = self._roots[data[name]]
            with self.model:
                rows = in_column_order(rows, None, data_columns(root))
            past, future = root.get_value(), Parameter(rows, f"inputs[{name!r}]")
            if future.index is not None:
                layout = RowLayout.as_given(time)
                if (found := rows_at(future.index, future.shape[0], layout, "inputs")) is not None:
                    require_rows(found, True, time, "inputs")
                    future = future.at_rows(found)
            if past.ndim == 1 and future.shape[1:] == (1,):  # a table of dates and one column
                future.typical = future.typical[:, 0]
            if not past.ndim or future.shape != (n_ahead, *past.shape[1:]):
                raise future.shape_error(f"{(n_ahead, *past.shape[1:])}, to continue {past.shape}")
            continued[data[name]] = np.concatenate(
                [past[:n_known], future.typical.astype(past.dtype)]
            )
        return continued

    def forecast(
        self, n_known: int, time: pd.Index, inputs: Any, rng: np.random.Generator
    ) -> xr.Dataset:
        """Simulate the states and observations at `time`, given the first `n_known` times."""
        meta, times = self.meta, np.arange(n_known, n_known + len(time))
        future = self._future_data(inputs, n_known, time)
        states, observed = (
            np.empty((*self.shape, len(time), k)) for k in (meta.graphs.n, self.n_series)
        )
        for position, draw in self.draws():
            roots, last = (
                [future.get(k, root) for k, root in enumerate(draw.roots)],
                draw.filtered.states[n_known],
            )
            if self._has_cells:
                start = draw_from_cells(last[None], rng.random((1, 2)))
            else:
                start = meta.draw_state(last, rng)
            try:
                states[position], observed[position] = meta.simulate(start, times, roots, rng)
            except IndexError as error:
                raise ValueError(
                    f"`steps` goes on to t = {times[-1]}, past the end of an array that the model "
                    "indexes by t. Make that array longer, or hold it in pm.Data and pass its "
                    "future rows as `inputs`."
                ) from error
        dims = "chain", "draw", "time"
        return savable(
            xr.Dataset(
                {
                    "observed": self.labelled(observed, *dims, "series", time=time),
                    "state": self.labelled(states, *dims, "state_dim", time=time),
                }
            )
        )


def open_fit(
    idata: Any, name: Any, model: pm.Model | None, thin: int = 1
) -> LinearFit | NonlinearFit:
    """Join a trace to the named series of a model, whether that is linear or nonlinear."""
    model = model_in_use(model)
    if (variable := find_variable(model, nonlinear_state_spaces(model), name)) is not None:
        return NonlinearFit(idata, variable, model, thin)
    return LinearFit.of_series(idata, name, model, thin)
