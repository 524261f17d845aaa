"""Reading a PyMC model into the programs and plain data that `GridFilter` keeps."""

import contextlib
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
from pytensor.graph.traversal import ancestors

from pymc_dpssm._types import Array, Tensor
from pymc_dpssm.distributions.base.registration import dim_labels
from pymc_dpssm.distributions.binding.data_warnings import warn_about_data
from pymc_dpssm.distributions.binding.model_evaluator import state_spaces
from pymc_dpssm.distributions.linear.diffuse import refuse_diffuse
from pymc_dpssm.distributions.linear.meta import INPUTS, StateSpaceParameters
from pymc_dpssm.distributions.linear.rv import parameters_of
from pymc_dpssm.distributions.nonlinear.rv import NonlinearRV, nonlinear_state_spaces
from pymc_dpssm.online.base.checkpoint import stored
from pymc_dpssm.online.base.opening import opening_fields
from pymc_dpssm.online.base.protocol import column_names
from pymc_dpssm.online.base.streams import index_to_plain
from pymc_dpssm.programs.compiler.autodiff import depends_on, pullback
from pymc_dpssm.programs.compiler.codegen import assemble
from pymc_dpssm.programs.compiler.matrices import pack_moments
from pymc_dpssm.programs.compiler.scalars import Tape, Value, exp, flat, invariants
from pymc_dpssm.programs.compiler.tracing import Tracer, map_elements, stabilized
from pymc_dpssm.programs.filters.filter_code import SymbolicStep
from pymc_dpssm.programs.filters.gaussian import Dynamics, FilterMethod
from pymc_dpssm.programs.filters.linear_model import linear_dynamics
from pymc_dpssm.programs.filters.nonlinear_model import (
    TRACED_ARGUMENTS,
    step_graphs,
    trace_dynamics,
)
from pymc_dpssm.programs.filters.predictive_cdf import build_predictive_program
from pymc_dpssm.programs.filters.support import support_violation
from pymc_dpssm.specs.data.parameters import typical_value
from pymc_dpssm.specs.nonlinear.observation_moments import law_name

# The checkpoint's keys for the data that came with the model.
MODEL_Y, MODEL_INPUTS = "own.y", "own.inputs"


def _find_state_space(model: Any) -> Tensor:
    """The model's only state-space variable."""
    if not isinstance(model, pm.Model):
        raise TypeError(f"`model` must be a PyMC model, got {model!r}.")
    found = state_spaces(model) + nonlinear_state_spaces(model)
    if len(found) != 1:
        raise ValueError(
            "`model` must hold one StateSpace or NonlinearStateSpace, but has "
            f"{[variable.name for variable in found] or 'none'}."
        )
    return found[0]


def _check_parameters(model: pm.Model, free: list[Tensor]) -> None:
    if not free:
        raise ValueError(
            "`model` has no parameters to learn. To track a state, use ParticleFilter."
        )
    for variable in free:
        if not variable.dtype.startswith("float"):
            raise ValueError(
                f"`model` has the discrete parameter {variable.name!r}, but a grid needs "
                "continuous ones. Use pm.sample(), or ParticleFilter for mixture noise and regimes."
            )
        if getattr(model.rvs_to_transforms[variable], "name", None) == "circular":
            raise ValueError(
                f"`model` has the circular parameter {variable.name!r}, but a grid needs ends. "
                "Give it a prior on an interval."
            )


class TracedModel(NamedTuple):
    """A linear or nonlinear state-space model, as symbolic scalars."""

    dynamics: Dynamics
    initial: list[Value]  # the initial state's mean and packed covariance
    inputs: list[Value]  # symbols for those that come with each observation
    cdf: Array | None = None  # of the observation given the state, if PyMC has one
    fault: Value = 0.0


class GridModel:
    """A PyMC model, checked and ready to be compiled into the programs of a `GridFilter`.

    The grid's coordinates are the free variables, transformed and flattened in turn.
    """

    def __init__(self, model: pm.Model) -> None:
        self.model, self.series = model, _find_state_space(model)
        self.meta = self.series.owner.op.meta
        self.free = [variable for variable in model.free_RVs if variable is not self.series]
        if any(model[site.name] in self.free for site in getattr(self.meta, "sparse", ())):
            raise ValueError(
                "GridFilter needs continuous parameters, but `model` has a Regression with "
                "`sparse=True`. Use dp.sample, or keep only the columns that matter."
            )
        _check_parameters(model, self.free)
        self.is_nonlinear = isinstance(self.series.owner.op, NonlinearRV)
        if not self.is_nonlinear:
            refuse_diffuse(self.meta, "GridFilter")
            if self.meta.continuous is not None:
                raise ValueError(
                    "GridFilter takes evenly spaced observations, but `model` has a `time_unit`. "
                    "Put the data on a grid with .resample(), or use dp.sample."
                )
            if self.meta.wall_clock is not None and self.meta.wall_clock.following:
                raise ValueError(
                    "GridFilter does not see the clocks change, but `model` has a season with "
                    "`wall_clock=True`. Give the data local times without a zone, or use dp.sample."
                )
        if self.series in model.free_RVs and getattr(self.meta, "has_default_start", False):
            raise ValueError(
                f"`model` has no data for {self.series.name!r} to scale its initial state to. Give "
                "each component an `initial_mean` and an `initial_cov`, or observe a few values."
            )
        warn_about_data(model)
        point = model.initial_point(random_seed=0)
        self._starts = {(value := model.rvs_to_values[rv]): point[value.name] for rv in self.free}
        self.start = np.concatenate([np.ravel(initial) for initial in self._starts.values()])
        self.method = self.meta.method if self.is_nonlinear else FilterMethod("ekf", None)
        self._tape, self._tracer = (
            Tape(),
            Tracer(TRACED_ARGUMENTS if self.is_nonlinear else "`model`"),
        )
        self._given = {
            value: self._tape.symbols(*initial.shape) for value, initial in self._starts.items()
        }
        self._coordinates, (self._t,) = flat(*self._given.values()), self._tape.symbols(1)

    def _traced(self, graphs: Any) -> list[Array]:
        """PyTensor graphs of the free variables, as symbolic scalars of the grid's coordinates."""
        graphs = stabilized(self.model.replace_rvs_by_values(list(graphs)))
        return Tracer("`model`")(graphs, self._given)

    def _nonlinear(self) -> TracedModel:
        graphs = self.meta.graphs
        given = dict(zip(graphs.inputs, self._traced(self.series.owner.inputs[3:]), strict=True))
        given[graphs.t] = self._t
        dynamics = trace_dynamics(graphs, step_graphs(graphs), self._tape, self._tracer, given)
        mean, cov = self._tracer([graphs.initial_mean, graphs.initial_cov], given)
        given |= {graphs.x: dynamics.x, graphs.y: dynamics.y.reshape(graphs.shape)}
        cdf, log_cdf = None, graphs.log_cdf()
        if log_cdf is not None:
            with contextlib.suppress(NotImplementedError):
                cdf = map_elements(exp, self._tracer(stabilized([log_cdf]), given)[0]).ravel()
        fault = support_violation(dynamics, graphs, self.method, self._coordinates)
        return TracedModel(dynamics, pack_moments(mean, (cov + cov.T) * 0.5), [], cdf, fault)

    def _linear(self, has_inputs: bool) -> TracedModel:
        given = StateSpaceParameters._make(self._traced(parameters_of(self.series)))
        if has_inputs:
            inputs = self._tape.symbols(given.inputs.shape[1])
        else:
            inputs = self._tracer.choose(given.inputs, self._t if len(given.inputs) > 1 else 0)
        model = linear_dynamics(
            given, self.meta.dimensions, inputs, self._tape, self._tracer, self._t
        )
        return TracedModel(
            model, pack_moments(given.initial_mean, given.initial_cov), flat(inputs) * has_inputs
        )

    def _model_inputs(self) -> tuple[Array | None, Any]:
        """The series' inputs and their labels, if it has any and they are data."""
        for exogenous in () if self.is_nonlinear else self.meta.exogenous:
            inputs = parameters_of(self.series).inputs
            if exogenous.name == INPUTS and set(ancestors([inputs])).isdisjoint(self.free):
                return np.array(typical_value(inputs)), exogenous.columns
        return None, None

    def _parameters(self) -> tuple[list[dict[str, Any]], list[int], Array]:
        """Describe the parameters, and compile the map to their entries from the coordinates.

        Returns each one's name, shape and labels; for each entry its axis, or -1 if it has no
        single one; and a program for the entries and their derivatives along those axes.
        """
        values, described, axes, slopes = self._traced(self.free), [], [], []
        for variable, value in zip(self.free, values, strict=True):
            named = self.model.named_vars_to_dims.get(variable.name, (None,) * value.ndim)
            dims = [dim or f"{variable.name}_dim_{k}" for k, dim in enumerate(named)]
            sizes = zip(dims, value.shape, strict=True)
            labels = (dim_labels(self.model, dim, None, size) for dim, size in sizes)
            plain_labels = list(map(index_to_plain, labels))
            described.append(
                {
                    "name": variable.name,
                    "shape": list(value.shape),
                    "dims": dims,
                    "labels": plain_labels,
                }
            )
        for entry in flat(*values):
            used = [k for k, symbol in enumerate(self._coordinates) if depends_on(entry, symbol)]
            axes.append(used[0] if len(used) == 1 else -1)
            slopes += pullback(entry, 1.0, self._coordinates[axes[-1]])
        return described, axes, assemble(self._coordinates, flat(*values, slopes))

    def _model_data(self, p: int) -> tuple[Array, Any]:
        """The observed data (T, p) and their time index, with no rows if there are none."""
        if self.series not in self.model.observed_RVs:
            return np.zeros((0, p)), None
        y = np.array(typical_value(self.model.rvs_to_values[self.series]), float).reshape(-1, p)
        dim = self.model.named_vars_to_dims[self.series.name][0]
        return y, index_to_plain(dim_labels(self.model, dim, self.meta.index, len(y)))

    def compile(self, identity: bool, predicts: bool) -> tuple[dict[str, Any], dict[str, Array]]:
        """Compile the model's programs. Returns the filter's fields and arrays.

        `identity` selects `rule="identity"`, and `predicts` asks for the predictive distribution.
        The programs are stored under these keys:

        - `code.*`: one step of the filter;
        - `setup`: from coordinates to the log prior, the initial state and what is constant in
          time;
        - `timed`: from a time and its data to their checks and what all grid points share;
        - `values`: from coordinates to the parameters' entries and their derivatives;
        - `ahead` and `below`: the two programs of `PredictiveCDF`.
        """
        model, coordinates = self.model, self._coordinates
        inputs, input_columns = self._model_inputs()
        traced = self._nonlinear() if self.is_nonlinear else self._linear(inputs is not None)
        dynamics, step = traced.dynamics, SymbolicStep(traced.dynamics, self.method, identity)
        predictive = (
            build_predictive_program(dynamics, self.method, traced.cdf) if predicts else None
        )
        state, normals, value, cdf = predictive or ([], [], self._tape.symbols(1)[0], [])
        cdf_inputs = invariants(cdf, [value])
        # What depends on the parameters alone is computed once per point, and what depends on the
        # time alone once per time.
        needed, varying = step.carried + cdf_inputs, flat(step.state, state, normals)
        row = flat(self._t, dynamics.y, traced.inputs)
        fixed = invariants(needed, varying + row)
        time_inputs = list(
            dict.fromkeys(flat(dynamics.y, invariants(needed, varying + coordinates)))
        )
        others = [rv for rv in model.basic_RVs if rv is not self.series] + model.potentials
        (log_prior,) = Tracer("`model`")(stabilized([model.logp(others)]), self._given)
        in_range = self._tracer.is_in_range(self._t)
        described, axes, values = self._parameters()
        y, index = self._model_data(len(dynamics.y))
        arrays = stored("code", step.code(fixed + time_inputs)) | {
            "setup": assemble(coordinates, flat(log_prior, traced.initial, fixed)),
            "timed": assemble(row, flat(in_range, traced.fault, time_inputs)),
            "values": values,
            "ahead": assemble(flat(state, fixed, time_inputs, normals), cdf_inputs),
            "below": assemble([value, *cdf_inputs], cdf),
            MODEL_Y: y,
            MODEL_INPUTS: np.zeros((0, 0)) if inputs is None else inputs,
        }
        dims = model.named_vars_to_dims[self.series.name]
        columns = dim_labels(model, dims[-1], self.meta.columns, y.shape[1])
        fields = {
            "parameters": described,
            "axes": axes,
            "states": list(self.meta.state_names),
            "series": None if self.meta.is_vector else index_to_plain(columns),
            "columns": _names(self.meta.columns),
            "input_columns": _names(input_columns),
            "index": index,
            "law": law_name(self.meta.graphs.law) if self.is_nonlinear else "Normal",
            "is_discrete": self.is_nonlinear and self.meta.graphs.is_discrete,
            "predicts": predictive is not None,
            "normals": len(normals),
        }
        if not self.is_nonlinear:
            regressions = [needed for needed in self.meta.exogenous if needed.name != INPUTS]
            fields["varies"] = bool(regressions or self.meta.varying)
        if clock := getattr(self.meta, "wall_clock", None):
            fields["seasons"] = dict.fromkeys(clock.slipping, pd.Timedelta("1D") / clock.step)
        fields |= opening_fields(
            self.series.owner.op.default_scales, "Build the model on such data"
        )
        return fields, arrays


def _names(columns: Any) -> list[str] | None:
    return None if columns is None else column_names(pd.DataFrame(columns=columns))
