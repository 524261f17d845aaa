"""`StateSpace`: the distribution of a series with its states integrated out."""

import types
from collections import Counter
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pymc.printing import str_for_dist

from pymc_dpssm.distributions.assembly import assemble, name_components
from pymc_dpssm.distributions.layout import INPUTS, Exogenous, Layout
from pymc_dpssm.distributions.sources import Register, Timeline
from pymc_dpssm.distributions.state_space_rv import StateSpaceRV
from pymc_dpssm.specs.components import Regression
from pymc_dpssm.specs.data import Observed, axis_labels, check_aligned, read_inputs, read_observed
from pymc_dpssm.specs.identifiability import warn_of_confounded_means
from pymc_dpssm.specs.noises import DPMixture, Mixture, NoiseLike, sized_sources
from pymc_dpssm.specs.parameters import Like, Tensor, checked_name, typical_value, whole_number
from pymc_dpssm.specs.systems import System
from pymc_dpssm.specs.time_index import as_index, check_even, storable


class _Description:
    """The arguments of a `StateSpace`, checked against each other before the model is touched."""

    def __init__(
        self,
        system: System,
        obs_noise: NoiseLike,
        inputs: Like,
        data: Observed | None,
        steps: int,
        is_vector: bool,
    ) -> None:
        self.parts, self.data, self.steps = system.parts, data, steps
        self.series = p = self.parts[0].design.rows
        self.is_vector = is_vector and p == 1
        if data is not None and data.values.shape[1] != p:
            raise ValueError(
                f"`observed` has shape {data.values.shape}, so {data.values.shape[1]} series with "
                f"time along the first axis, but `design` has {p} row(s), one per series. A "
                "Level has one row per coordinate of its noise, which a vector parameter sets."
            )
        self.obs_noise = sized_sources(obs_noise, p, "obs_noise", "one per observed series")
        self.components = name_components(self.parts)
        varying = [v for part in self.parts for v in part.time_varying()]
        varying += [v for noise, _ in self.obs_noise for v in noise.time_varying()]
        self.varying = tuple(v.argument for v in varying if v.argument != "X")
        for parameter in varying:
            if parameter.shape[0] != steps:
                raise ValueError(
                    f"`{parameter.argument}` has shape {parameter.shape}, so it varies over "
                    f"{parameter.shape[0]} times, but the series has {steps}."
                )
        self.width = self._input_width(inputs)
        self.inputs = read_inputs(inputs, steps, self.width).tensor if self.width else None
        index, (input_index, input_columns) = data.index if data else None, axis_labels(inputs)
        check_aligned(input_index, index, "inputs")
        self.exogenous = [Exogenous(INPUTS, self.width, input_columns)] if self.width else []
        for part, component in zip(self.parts, self.components, strict=True):
            if isinstance(part, Regression):
                check_aligned(part.index, index, "X")
                self.exogenous.append(Exogenous(component.name, part.size, part.columns))
        sources = [s for part in self.parts for s in part.sources] + self.obs_noise
        self.mixtures = [noise for noise, _ in sources if isinstance(noise, Mixture)]

    def _input_width(self, inputs: Like) -> int:
        matrices = [m for part in self.parts for m in (part.control, part.feedthrough) if m]
        if len({matrix.columns for matrix in matrices}) > 1:
            found = " and ".join(f"`{m.parameter.argument}` has {m.columns}" for m in matrices)
            raise ValueError(f"One column per input is needed everywhere, but {found}.")
        if matrices and inputs is None:
            raise ValueError(
                f"`inputs` is missing, but `{matrices[0].parameter.argument}` needs it."
            )
        if not matrices and inputs is not None:
            raise ValueError(
                "`inputs` was given, but the system has no `control` or `feedthrough`."
            )
        return matrices[0].columns if matrices else 0

    def variable(
        self, time: Timeline, register: Register, prefix: str, index: pd.Index | None
    ) -> Tensor:
        y = None if self.data is None else self.data.values
        parameters, structure, sites = assemble(
            self.parts, self.obs_noise, self.inputs, y, time, register
        )
        named = list(zip(self.parts, self.components, strict=True))
        layout = Layout(
            structure,
            self.is_vector,
            tuple(self.exogenous),
            self.varying,
            tuple(site._replace(name=prefix + site.name) for site in sites),
            self.components,
            _distinct([(own.name, part.state_names(own.name)) for part, own in named]),
            _distinct([(own.name, part.noise_names(own.name)) for part, own in named]) or ("none",),
            index,
            None if self.data is None else self.data.columns,
        )
        return StateSpaceRV.of(layout).variable(*parameters)


def _distinct(groups: Sequence[tuple[str, list[str]]]) -> tuple[str, ...]:
    """The components' labels in a row; one that is taken gets its component's name in front."""
    labels: list[str] = []
    for component, own in groups:
        labels += [f"{component}_{label}" if label in labels else label for label in own]
    return tuple(labels)


def _check_system(system: Any) -> None:
    if not isinstance(system, System):
        raise TypeError(f"`system` must be a LinearSystem or a component, got {system!r}.")


def _check_names(model: pm.Model, name: str, mixtures: Sequence[Mixture]) -> None:
    names = Counter([name])
    for noise in mixtures:
        kinds = ["labels", "n_clusters"]
        if isinstance(noise, DPMixture):
            kinds += ["means", "covs", "slot", "dim", "dim2"] + ["alpha"] * (noise.alpha is None)
        names.update(f"{noise.name}_{kind}" for kind in kinds)
    for own, count in names.items():
        full = model.name_for(own)
        if count > 1 or full in model.named_vars or full in model.coords:
            raise ValueError(
                f"The `name` {own!r} is needed twice in this model. Each StateSpace and each "
                "mixture needs its own name, and a mixture can serve in one place only."
            )


def _count_steps(steps: Any, data: Observed | None, dim_length: int | None, dim: str) -> int:
    lengths = {
        "`observed`": None if data is None else len(data.values),
        "`steps`": None if steps is None else whole_number(steps, "steps"),
        f"`dims` ({dim!r})": dim_length,
    }
    given = {argument: length for argument, length in lengths.items() if length is not None}
    if not given:
        raise ValueError("The number of times is unknown: give `observed`, `steps` or `dims`.")
    if len(set(given.values())) > 1:
        found = " and ".join(f"{argument} has {length}" for argument, length in given.items())
        raise ValueError(f"The number of times must agree, but {found}.")
    return next(iter(given.values()))


def _dim_length(model: pm.Model, dim: str) -> int | None:
    return int(typical_value(model.dim_lengths[dim])) if dim in model.dim_lengths else None


def _read_dims(model: pm.Model, name: str, dims: Any, data: Observed | None) -> tuple[str, ...]:
    if dims is None and data is not None and data.tensor is not None:
        dims = model.named_vars_to_dims.get(data.tensor.name)
        dims = dims if dims and None not in dims else None
    if dims is None:
        return (model.name_for(f"{name}_time"),)
    dims = (dims,) if isinstance(dims, str) else tuple(dims)
    if len(dims) not in (1, 2) or not all(isinstance(dim, str) for dim in dims):
        raise ValueError(f"`dims` must name the time, or the time and the series, got {dims!r}.")
    if data is not None and data.is_vector and len(dims) == 2:
        raise ValueError(f"`dims` has two names, {dims!r}, but `observed` has one axis.")
    return dims


def _register_in(model: pm.Model, time_dim: str) -> Register:
    def register(variable: Tensor, name: str, dims: tuple[str, ...], random: bool) -> Tensor:
        if not random:
            return pm.Deterministic(name, variable, model=model)
        dims = tuple(dim if dim == time_dim else model.name_for(dim) for dim in dims)
        for dim, length in zip(dims, variable.type.shape, strict=True):
            if dim not in model.coords:
                model.add_coord(dim, range(length))
        return _printable(model.register_rv(variable, name, dims=dims or None))

    return register


def _printable(variable: Tensor) -> Tensor:
    variable.str_repr = types.MethodType(str_for_dist, variable)
    variable._repr_latex_ = types.MethodType(partial(str_for_dist, formatting="latex"), variable)
    return variable


class StateSpace:
    """The distribution of a series under a linear system, with the states integrated out.

    Each mixture among the noises adds its own variables to the model. `pm.sample()` gives those
    to `DPMClusterStep` and the other continuous ones to NUTS.

    Parameters
    ----------
    name : str
    system : LinearSystem, a component, or a sum of them
        With n states and p outputs.
    obs_noise : Gaussian, GaussianMixture, DPMixture, list of them, or None
        Of size p. A list gives consecutive series independent laws. None is no noise.
    inputs : tensor_like, optional
        (T, k), or (T,) for one input. Needed if the system has a `control` or a `feedthrough`.
    observed : array_like, pandas, xarray or pm.Data, optional
        (T,) or (T, p). NaN is a missing value. A date index must be sorted and evenly spaced.
    steps : int, optional
        T, if neither `observed` nor `dims` gives it.
    dims : str or tuple of str, optional
        The names of the time and the series dimensions. The defaults are `{name}_time` and
        `{name}_series`. New ones take their labels from `observed`.

    Returns
    -------
    TensorVariable
        (T,) or (T, p). Its predictive draws simulate the states afresh from the initial state;
        `sample_states` gives draws that follow the data.

    Examples
    --------
    >>> y = np.repeat([0.0, 5.0], 30) + np.random.default_rng(0).normal(size=60)
    >>> with pm.Model():
    ...     sigma = pm.HalfNormal("sigma", 2)
    ...     level = dp.Level(noise=dp.DPMixture("shocks", p_active=0.05))
    ...     flow = dp.StateSpace("flow", level, obs_noise=dp.Gaussian(sigma=sigma), observed=y)
    """

    def __new__(
        cls,
        name: str,
        system: System,
        obs_noise: NoiseLike,
        inputs: Like = None,
        observed: Any = None,
        steps: int | None = None,
        dims: str | Sequence[str] | None = None,
    ) -> Tensor:
        model = pm.modelcontext(None)
        checked_name(name)
        _check_system(system)
        data = None if observed is None else read_observed(observed)
        dims = _read_dims(model, name, dims, data)
        steps = _count_steps(steps, data, _dim_length(model, dims[0]), dims[0])
        is_vector = len(dims) == 1 and (data is None or data.is_vector)
        described = _Description(system, obs_noise, inputs, data, steps, is_vector)
        _check_names(model, name, described.mixtures)
        if not described.is_vector:
            dims = (*dims, model.name_for(f"{name}_series"))[:2]
            if _dim_length(model, dims[1]) not in (None, described.series):
                raise ValueError(
                    f"`dims` gives {dims[1]!r} the length {_dim_length(model, dims[1])}, but "
                    f"there are {described.series} series."
                )
        index = None if data is None else data.index
        if model.coords.get(dims[0]) is not None and (
            index is None or index.equals(pd.RangeIndex(steps))
        ):
            index = None
            check_even(as_index(list(model.coords[dims[0]])), "dims")

        warn_of_confounded_means(system.parts, described.obs_noise)

        length = pt.constant(steps, dtype="int64")
        if data is not None and data.tensor is not None:
            length = model.dim_lengths.get(dims[0], data.tensor.shape[0])
            if dims[0] not in model.coords:
                model.add_coord(dims[0], length=length)
            elif dims[0] not in model.named_vars_to_dims.get(data.tensor.name, ()):
                length = data.tensor.shape[0]
        elif dims[0] not in model.coords:
            model.add_coord(dims[0], range(steps) if index is None else storable(index))
        elif data is None:
            length = model.dim_lengths[dims[0]]
        if len(dims) == 2 and dims[1] not in model.coords:
            columns = None if data is None else data.columns
            model.add_coord(
                dims[1], range(described.series) if columns is None else storable(columns)
            )

        time = Timeline(steps, length, dims[0])
        prefix = model.name_for("x")[:-1]
        variable = described.variable(time, _register_in(model, dims[0]), prefix, index)
        value = None if data is None else data.tensor
        if data is not None and value is None:
            # Given an array, PyMC would turn each NaN into a free variable.
            value = pt.constant(
                data.values[:, 0] if data.is_vector else data.values, dtype="float64"
            )
        return _printable(model.register_rv(variable, name, observed=value, dims=dims))

    @staticmethod
    def dist(system: System, obs_noise: NoiseLike, inputs: Like = None, *, steps: int) -> Tensor:
        """The same variable outside any model, for `pm.draw` and, without mixtures, `pm.logp`.

        Default priors are scaled as if the data had size one.

        Examples
        --------
        >>> walk = dp.StateSpace.dist(dp.Level(dp.Gaussian(1.0)), dp.Gaussian(0.5), steps=100)
        >>> pm.draw(walk, random_seed=1).shape
        (100,)
        """
        _check_system(system)
        steps = whole_number(steps, "steps")
        described = _Description(system, obs_noise, inputs, None, steps, True)
        time = Timeline(steps, pt.constant(np.int64(steps)), "time")
        return described.variable(time, lambda variable, *_: variable, "", None)
