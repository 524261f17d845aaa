"""A series' place in a PyMC model: its name, dimensions, coordinates and data."""

import types
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pymc.printing import str_for_dist
from pytensor.scalar import Cast

from pymc_dpssm._types import Array, Tensor
from pymc_dpssm.specs.data.alignment import same_periods
from pymc_dpssm.specs.data.gaps import TimeUnit, require_times
from pymc_dpssm.specs.data.memory import require_memory
from pymc_dpssm.specs.data.observed import Observed, SeriesTimes, read_observed
from pymc_dpssm.specs.data.panel import Panel, check_spacing, read_panel
from pymc_dpssm.specs.data.panel_index import ONE_SERIES, PanelIndex
from pymc_dpssm.specs.data.parameters import checked_name, typical_value, whole_number
from pymc_dpssm.specs.data.stamps import DATES, as_index
from pymc_dpssm.specs.data.tables import axis_labels
from pymc_dpssm.specs.data.time_index import RowLayout, lay_out, storable
from pymc_dpssm.specs.data.user_warnings import warn_user


class Timeline(NamedTuple):
    """The time axis of a series in a PyMC model: its length, its dimension and its panel."""

    n_times: int
    length: Tensor  # equal to `n_times`, but follows pm.set_data
    dim: str
    panel_index: PanelIndex = ONE_SERIES  # a panel's `n_times` counts all members' times
    gaps: Array | None = None  # (n_times,) in units, for a noise whose jumps depend on them
    elapsed: Array | None = None  # the same, for a noise whose labels persist over them


def _count_times(
    steps: Any, data: Observed | None, dim_length: int | None, dim: str, implied: dict[str, int]
) -> int:
    """The number of times, on which all arguments that give one must agree."""
    lengths = implied | {
        "`observed`": None if data is None else data.n_times,
        "`steps`": None if steps is None else whole_number(steps, "steps"),
        f"`dims` ({dim!r})": dim_length,
    }
    given = {argument: length for argument, length in lengths.items() if length is not None}
    if not given:
        raise ValueError("The number of times is unknown: give `observed`, `steps` or `dims`.")
    if len(set(given.values())) > 1:
        found = " and ".join(f"{argument} has {length}" for argument, length in given.items())
        if data is not None and data.n_times > (n_rows := len(data.layout.stamps)):
            found += f". The series has {n_rows} rows, and its calendar adds the times between them"
        raise ValueError(f"The number of times must agree, but {found}.")
    return next(iter(given.values()))


def _dim_length(model: pm.Model, dim: str) -> int | None:
    return int(typical_value(model.dim_lengths[dim])) if dim in model.dim_lengths else None


def _read_panel(model: pm.Model, panel: Panel, argument: str) -> Observed:
    """A panel's data in the order of the model's coordinate, which parameters follow too."""
    if (length := _dim_length(model, panel.dim)) is None:
        return read_panel(panel)
    labels = model.coords.get(panel.dim)
    if labels is None and length == len(panel.members):
        return read_panel(panel)
    members = pd.Index(range(length) if labels is None else list(labels), tupleize_cols=False)
    return read_panel(panel, members, argument)


def _read_dims(model: pm.Model, name: str, dims: Any, data: Observed | None) -> tuple[str, ...]:
    """The names of the time and the series dimensions, without that of a panel's members."""
    if dims is None and data is not None and data.tensor is not None:
        dims = model.named_vars_to_dims.get(data.tensor.name)
        dims = dims[len(data.panel_index.dims) :] if dims and None not in dims else None
    if dims is None:
        return (model.name_for(f"{name}_time"),)
    dims = (dims,) if isinstance(dims, str) else tuple(dims)
    if data is not None and dims and dims[0] in data.panel_index.dims:
        return _read_dims(
            model, name, dims[1:] or None, replace(data, tensor=None, panel_index=ONE_SERIES)
        )
    if len(dims) not in (1, 2) or not all(isinstance(dim, str) for dim in dims):
        raise ValueError(f"`dims` must name the time, or the time and the series, got {dims!r}.")
    if data is not None and data.is_vector and len(dims) == 2:
        raise ValueError(f"`dims` has two names, {dims!r}, but `observed` has one axis.")
    return dims


def dim_labels(model: pm.Model, dim: str, index: pd.Index | None, length: int) -> pd.Index:
    """A dimension's labels: the data's `index` if it still fits, or the model's, or positions."""
    if index is None or len(index) != length:
        labels = model.coords.get(dim)
        is_known = labels is not None and len(labels) == length
        index = as_index(list(labels)) if is_known else pd.RangeIndex(length)
    return index.to_flat_index()


def data_columns(tensor: Any) -> pd.Index | None:
    """The labels that the model gives the columns of a pm.Data.

    They are empty for a tensor that has none, and None for constants and whatever is no tensor.
    """
    if not isinstance(tensor, pt.Variable) or isinstance(tensor, pt.TensorConstant):
        return None
    if tensor.owner and isinstance(getattr(tensor.owner.op, "scalar_op", None), Cast):
        tensor = tensor.owner.inputs[0]
    model = pm.Model.get_context(error_if_none=False)
    dims: Any = model.named_vars_to_dims.get(tensor.name, ()) if model else ()
    labels = model.coords.get(dims[1]) if len(dims) == 2 else None
    return pd.Index([] if labels is None else list(labels), tupleize_cols=False)


def _are_positions(index: pd.Index | None) -> bool:
    """Whether rows have no labels, or ones that only count them."""
    return index is None or index.equals(pd.RangeIndex(len(index)))


def _times_on(model: pm.Model, dim: str) -> pd.Index | None:
    """The index of an earlier series that lies along a dimension, if there is one."""
    for variable in model.basic_RVs:
        index = getattr(getattr(variable.owner.op, "meta", None), "index", None)
        is_along = dim in model.named_vars_to_dims.get(variable.name, ())
        if is_along and isinstance(index, pd.Index) and len(index) == _dim_length(model, dim):
            return None if _are_positions(index) else index
    return None


def _differs(labels: pd.Index, index: pd.Index) -> Any:
    """Mark where labels name other times than an index, in the way of writing that fits best."""
    if not (isinstance(labels, DATES) and isinstance(index, DATES)):
        return np.asarray(labels.astype(object) != index.astype(object))
    pairs = [(storable(labels), storable(index))]
    for coarse, fine in ((labels, index), (index, labels)):
        if isinstance(fine, pd.DatetimeIndex):
            wall = fine.tz_localize(None)
            if isinstance(coarse, pd.PeriodIndex):
                pairs.append((coarse, wall.to_period(coarse.freq)))
            elif isinstance(coarse, pd.DatetimeIndex) and coarse.tz is None:
                pairs += [(coarse, wall), (coarse, wall.normalize())]
    return min((one != other for one, other in pairs), key=np.sum)


def _printable(variable: Tensor) -> Tensor:
    """Give a variable the text and LaTeX forms that PyMC's distributions have."""
    variable.str_repr = types.MethodType(str_for_dist, variable)
    variable._repr_latex_ = types.MethodType(partial(str_for_dist, formatting="latex"), variable)
    return variable


class SeriesRegistrar:
    """Reads a series' data and dimensions, and adds it and its variables to the current model.

    Call `check`, then `open`, `register` and `close`. Only the last three touch the model, so a
    series that is refused leaves nothing behind.

    `implied` holds the lengths that other arguments give the series. If it is not `ordered`, its
    rows stay as they are. A panel's `n_times` is the length of its common axis. `panel_index`
    serves if neither `observed` nor `steps` holds data. With a `time_unit` the times are sorted,
    and get no calendar.
    """

    def __init__(
        self,
        name: str,
        observed: Any,
        steps: Any,
        dims: Any,
        implied: dict[str, int] | None = None,
        ordered: bool = True,
        takes_panel: bool = False,
        panel_index: PanelIndex = ONE_SERIES,
        time_unit: TimeUnit | None = None,
    ) -> None:
        self.time_unit, irregular = time_unit, time_unit is not None
        self.model = model = pm.modelcontext(None)
        self.name, self.prefix = checked_name(name), model.name_for("x")[:-1]
        panels = {
            argument: _read_panel(model, value, argument)
            for argument, value in {"steps": steps, "observed": observed}.items()
            if isinstance(value, Panel)
        }
        if panels and not takes_panel:
            raise TypeError(
                f"`{next(iter(panels))}` is a Panel, but only StateSpace, SwitchingStateSpace, "
                "MarkovChain and JumpMarkovSystem take one. Fit its members with dp.fit_many."
            )
        for argument in panels:
            check_spacing(steps if argument == "steps" else observed, irregular, argument)
        if isinstance(steps, pd.Index):
            steps = pd.Series(0.0, steps)
        if "steps" in panels and observed is not None:
            raise ValueError("`steps` is a Panel, so leave out either it or `observed`.")
        data = next(iter(panels.values()), None)
        if data is None and observed is not None:
            data = read_observed(observed, irregular=irregular)
        elif data is None and not isinstance(steps, int) and axis_labels(steps)[0] is not None:
            data, steps = read_observed(steps, "steps", irregular=irregular), None
        self.panel_index = panel_index if data is None else data.panel_index
        steps = None if "steps" in panels else steps
        self.dims = _read_dims(model, name, dims, data)
        self.index = None if data is None else data.index
        layout = None if data is None else data.layout
        if ordered:
            data, layout = self._join_dim(data, layout)
        elif model.coords.get(self.dims[0]) is not None and _are_positions(self.index):
            self.index = None
        if data is None and layout is not None and steps == len(layout.stamps):
            steps = None
        self.data, dims = None if observed is None else data, self.dims
        if data is None and layout is not None:
            implied = (implied or {}) | {"the calendar of `dims`": len(layout.index)}
        self.n_times = _count_times(
            steps, data, _dim_length(model, dims[0]), dims[0], implied or {}
        )
        require_memory(
            f"A series of {self.n_times:,} times", "Give fewer `steps`.", 8, self.n_times
        )
        self.columns = None if self.data is None else self.data.columns
        is_observed = True if self.data is None else ~np.isnan(self.data.values).all(axis=1)
        layout = layout or RowLayout.of_length(self.n_times)
        self.times = SeriesTimes(layout, self.panel_index, is_observed, irregular)
        if time_unit is not None:
            has_times = layout.is_binding or not isinstance(layout.index, pd.RangeIndex)
            argument = "steps" if observed is None else "observed"
            require_times(layout.index if has_times else None, time_unit, argument)
            self.fix_times("`time_unit`")

    def fix_times(self, reason: str) -> None:
        """Keep the times with the series, since its matrices are made from them."""
        if self.data is not None and self.data.tensor is not None:
            raise ValueError(
                f"{reason} builds the model from the times, which pm.set_data could not change, so "
                "`observed` cannot be a pm.Data. Give it as a Series or a table."
            )
        self.index = self.times.layout.index

    def _join_dim(
        self, data: Observed | None, layout: RowLayout | None
    ) -> tuple[Observed | None, RowLayout | None]:
        """Reconcile the data's times with those of a dimension that the model has already.

        Data without times take the dimension's dates. Other variables rely on its order, so a
        series whose rows must move gets a dimension of its own.
        """
        model, dim = self.model, self.dims[0]
        if (length := _dim_length(model, dim)) is None:
            return data, layout
        labels, earlier = model.coords.get(dim), _times_on(model, dim)
        labels = earlier if earlier is not None or labels is None else as_index(list(labels))
        if _are_positions(self.index):
            self.index = None if model.coords.get(dim) is not None else self.index
            if labels is None or (data is not None and data.n_times != length):
                return data, layout
            irregular = self.time_unit is not None
            if not (irregular or isinstance(labels, DATES)):
                lay_out(labels, "dims")  # for its warnings
                return data, layout
            layout = lay_out(labels, "dims", irregular=irregular)._replace(is_binding=False)
            if layout.index is not labels:
                self.index = layout.index
            if layout.moves_rows and data is not None:
                if data.tensor is not None or data.panel_index.is_panel:
                    raise ValueError(
                        f"The dates of `dims` ({dim!r}) are out of order or have gaps, and the "
                        "rows of a tensor or a Panel cannot be moved. Give `observed` as a table "
                        "with those dates."
                    )
                data = data.laid_out(layout)
            is_apart = layout.moves_rows
        else:
            assert layout is not None
            is_apart = layout.moves_rows and length == len(layout.stamps)
            is_dated = isinstance(labels, DATES) and isinstance(layout.index, DATES)
            if labels is not None and (is_dated or earlier is not None):
                is_apart = self._is_in_given_order(labels, layout, earlier is not None)
        if is_apart:
            self.dims = (model.name_for(f"{self.name}_time"), *self.dims[1:])
            if self.dims[0] == dim:
                self.dims = (f"{dim}_calendar", *self.dims[1:])
        return data, layout

    def _is_in_given_order(self, labels: pd.Index, layout: RowLayout, is_taken: bool) -> bool:
        """Whether a dimension labels the rows as given, and not their places.

        One must hold if it `is_taken` by an earlier series. The user's own coordinate may name
        the same periods otherwise, and gives a warning if it names others.
        """
        first = None
        for times in (layout.index, layout.stamps):
            if len(times) == len(labels):
                differs, found = _differs(labels, times), same_periods(labels, times)
                is_alike = not is_taken and np.array_equal(found, np.arange(len(times)))  # type: ignore[arg-type]
                if is_alike or not differs.any():
                    return times is not layout.index and layout.moves_rows
                first = first or (labels[np.argmax(differs)], times[np.argmax(differs)])
        if first is None:
            return False
        dim = self.dims[0]
        problem = f"`dims` ({dim!r}) has the time {first[0]} where {self.name!r} has {first[1]}."
        if is_taken:
            raise ValueError(f"{problem} Give series with different times different `dims`.")
        if len(labels) != len(layout.index):
            return True
        warn_user(
            f"{problem} Results keep the series' times, but the trace labels it with the others. "
            "Give `coords` the series' times."
        )
        return False

    def check(self, width: int, other_names: Sequence[str]) -> None:
        """Check the number of observed series, and the names of the variables to come."""
        model, data = self.model, self.data
        for name, count in Counter([self.name, *other_names]).items():
            full = model.name_for(name)
            if count > 1 or full in model.named_vars or full in model.coords:
                raise ValueError(
                    f"The `name` {name!r} is needed twice in this model. Each series, chain and "
                    "mixture needs its own name, and a mixture can serve in one place only."
                )
        self.width = width
        self.is_vector = width == len(self.dims) == 1 and (data is None or data.is_vector)
        if not self.is_vector:
            self.dims = (*self.dims, model.name_for(f"{self.name}_series"))[:2]
            if (length := _dim_length(model, self.dims[1])) not in (None, width):
                raise ValueError(
                    f"`dims` gives {self.dims[1]!r} the length {length}, but there are {width} "
                    "series."
                )

    def open(self) -> Timeline:
        """Add the series' coordinates to the model, and return its time axis."""
        model, data, dims = self.model, self.data, self.dims
        panel_index = self.panel_index
        n_packed = panel_index.packed_length(self.n_times)
        length = pt.constant(n_packed, dtype="int64")
        for dim, members in panel_index.coords.items():
            if dim not in model.coords:
                model.add_coord(dim, storable(members))
        can_resize = not panel_index.is_panel  # through pm.set_data
        if can_resize and data is not None and data.tensor is not None:
            length = model.dim_lengths.get(dims[0], data.tensor.shape[0])
            if dims[0] not in model.coords:
                model.add_coord(dims[0], length=length)
            elif dims[0] not in model.named_vars_to_dims.get(data.tensor.name, ()):
                length = data.tensor.shape[0]
        elif dims[0] not in model.coords:
            model.add_coord(
                dims[0], range(self.n_times) if self.index is None else storable(self.index)
            )
        elif can_resize and data is None:
            length = model.dim_lengths[dims[0]]
        if len(dims) == 2 and dims[1] not in model.coords:
            labels = range(self.width) if self.columns is None else storable(self.columns)
            model.add_coord(dims[1], labels)
        return Timeline(n_packed, length, dims[0], panel_index)

    def register(
        self, variable: Tensor, name: str, dims: tuple[str, ...], random: bool, labels: Any = None
    ) -> Tensor:
        """Add a variable that serves the series: a free one if `random`, else a Deterministic.

        `labels` are those of a vector's new dimension.
        """
        model = self.model
        dims = tuple(dim if dim == self.dims[0] else model.name_for(dim) for dim in dims)
        dims = (*self.panel_index.dims, *dims) if self.dims[0] in dims else dims
        for dim, length in zip(dims, variable.type.shape, strict=bool(dims)):
            if dim not in model.coords:
                model.add_coord(
                    dim, range(length) if labels is None else storable(pd.Index(labels))
                )
        if not random:
            return pm.Deterministic(name, variable, model=model, dims=dims or None)
        return _printable(model.register_rv(variable, name, dims=dims or None))

    def close(self, variable: Tensor) -> Tensor:
        """Add the series' variable itself, with its data if there are any."""
        data = self.data
        value = None if data is None else data.tensor
        if data is not None and value is None:
            # Given an array, PyMC would turn each NaN into a free variable.
            values = (data.values[:, 0] if data.is_vector else data.values).astype(variable.dtype)
            value = pt.constant(data.panel_index.padded(values), dtype=variable.dtype)
        return _printable(
            self.model.register_rv(
                variable, self.name, observed=value, dims=(*self.panel_index.dims, *self.dims)
            )
        )
