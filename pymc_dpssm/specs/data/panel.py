"""`Panel`: many series under one model, and parameters that differ between them."""

import copy
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.basic import Variable

from pymc_dpssm._types import Array, Like, Tensor
from pymc_dpssm.specs.data.alignment import without_gaps
from pymc_dpssm.specs.data.members import OneMember, placeholders
from pymc_dpssm.specs.data.observed import Observed, values_of
from pymc_dpssm.specs.data.panel_data import read_table
from pymc_dpssm.specs.data.panel_index import IrregularPanelIndex, PanelIndex
from pymc_dpssm.specs.data.parameters import Parameter, as_floats, checked_name
from pymc_dpssm.specs.data.stamps import DATES
from pymc_dpssm.specs.data.tables import Levels, with_indicators
from pymc_dpssm.specs.data.time_index import RowLayout, storable

# Results use these for other axes.
_RESERVED = ("chain", "draw", "time", "series", "regime", "state", "signal", "observed")


class Panel:
    """S series, the *members*, for one model. They may differ in length and start.

    Pass it as `observed` to a `StateSpace`, a `SwitchingStateSpace` or a `JumpMarkovSystem`, as
    `inputs` or a regression's `X` where those differ by member, and as `steps` to a `MarkovChain`.
    Each member has its own states, from its own initial state on. Parameters and mixtures are
    shared, unless they are marked with `per_member`.

    Parameters
    ----------
    data : mapping, list, table, xarray, array or pm.Data
        - a mapping or a list of members, each (T,) or (T, p). Those with an index are aligned on
          it, and times that one skips are missing. Others all start at position 0;
        - a long table with the column `dim` and a column of dates, or a long Series or DataFrame
          that is indexed by `dim` and the time;
        - a wide table, with one column per member, and the dates in its index or in a column;
        - an xarray with the dimension `dim`;
        - an array or a pm.Data, (S, T) or (S, T, p).

        In the last three a member runs from its first value to its last.
    dim : str, default "member"
        The name of the dimension over the members, in the model and in results.
    irregular : bool, default False
        Keep each member's own times, with no calendar, for a `StateSpace` with a `time_unit`.

    Attributes
    ----------
    members : Index
        (S,).
    lengths : ndarray
        (S,).
    coords : dict
        `{dim: members}`, for `pm.Model(coords=...)`.

    See Also
    --------
    per_member : Give a parameter one value for each member.
    fit_many : Fit each series by itself, sharing nothing.

    References
    ----------
    Gelman, A. and Hill, J. (2007). Data Analysis Using Regression and Multilevel/Hierarchical
    Models. Cambridge University Press.

    Examples
    --------
    >>> sensors = dp.Panel({"north": [1.0, 1.2, 0.9], "south": [5.0, 5.5]}, "sensor")
    >>> with pm.Model(coords=sensors.coords):
    ...     noise = dp.Gaussian(dp.per_member(pm.HalfNormal("sigma", dims="sensor")))
    ...     y = dp.StateSpace("y", dp.Level(dp.DPMixture("shocks")), noise, observed=sensors)
    """

    _given: RowLayout | None = None  # as in `Observed`
    _has_time: Array | None = None  # (S, T), if it is irregular
    levels: Levels | None = None  # of its categorical columns, whose values are codes

    def __init__(self, data: Any, dim: str = "member", *, irregular: bool = False) -> None:
        if checked_name(dim, "dim") in _RESERVED:
            raise ValueError(f"`dim` cannot be {dim!r}, which results use. Try 'member'.")
        self.dim, self._tensor = dim, data if isinstance(data, Variable) else None
        table = read_table(values_of(data, "data"), dim, irregular)
        if irregular and table.times is None:
            raise ValueError("`irregular` is true, so `data` needs times, but has none.")
        values, self.index, self.columns = table.values, table.times, table.columns
        if table.layout is not None:
            self._given = table.layout
        if table.levels is not None:
            self.levels = table.levels
        if values.ndim not in (2, 3) or not values.size:
            raise ValueError(f"`data` has shape {values.shape}, but must be (S, T) or (S, T, p).")
        self._is_labelled, self._is_vector = table.members is not None, values.ndim == 2
        self.members = pd.RangeIndex(len(values)) if table.members is None else table.members
        if self.members.has_duplicates:
            raise ValueError(
                f"`data` has the member {self._first(self.members.duplicated())} twice."
            )
        self._values = values = values.reshape(*values.shape[:2], -1)
        if (wrong := np.isinf(values).any(axis=(1, 2))).any():
            raise ValueError(
                f"`data` has an infinite value in the member {self._first(wrong)}. Values must be "
                "finite; use NaN for a missing one."
            )
        seen = ~np.isnan(values).all(axis=2)
        if (wrong := ~seen.any(axis=1)).any():
            raise ValueError(f"`data` has no value for the member {self._first(wrong)}. Drop it.")
        has_time = seen if table.given is None else table.given
        self._start = has_time.argmax(axis=1)
        self.lengths = has_time.shape[1] - has_time[:, ::-1].argmax(axis=1) - self._start
        if irregular:
            self._has_time, self.lengths = has_time, has_time.sum(axis=1)

    def _first(self, among: Array) -> str:
        """The label of the first member in a mask (S,), for an error message."""
        return repr(self.members[among].tolist()[0])

    @property
    def coords(self) -> dict[str, pd.Index]:
        return {self.dim: storable(self.members)}

    @property
    def n_times(self) -> int:
        """The length T of the common time axis."""
        return self._values.shape[1]

    @property
    def was_sorted(self) -> bool:
        """Whether any of its dates came out of order."""
        given = self._given
        return given is not None and (given.was_sorted or not given.stamps.is_monotonic_increasing)

    def __repr__(self) -> str:
        return f"Panel({len(self.members)} {self.dim!r} over {self._values.shape[1]} times)"

    def _in_order(self, members: pd.Index, argument: str) -> "Panel":
        """A copy with the given members alone, in their order. Without labels, it takes theirs."""
        rows = np.arange(len(self.members))
        if self._is_labelled:
            rows = storable(self.members).get_indexer(storable(members))
        if len(rows) != len(members) or (rows < 0).any():
            raise ValueError(
                f"`{argument}` has the members {_brief(self.members)}, but {self.dim!r} needs "
                f"{_brief(members)}."
            )
        chosen = copy.copy(self)
        chosen.members = self.members[rows] if self._is_labelled else members
        chosen._values, chosen._start = self._values[rows], self._start[rows]
        chosen.lengths = self.lengths[rows]
        if self._has_time is not None:
            chosen._has_time = self._has_time[rows]
        return chosen


def _brief(labels: pd.Index) -> str:
    return (
        f"{labels.tolist()}"
        if len(labels) < 7
        else f"{labels[:4].tolist()} and {len(labels) - 4} more"
    )


def _require_numbers(panel: Panel, argument: str) -> None:
    """Refuse a panel with categorical columns, which only a regression can take."""
    for name, levels in (panel.levels or {}).items():
        raise TypeError(
            f"`{argument}` must hold numbers, but its column {name!r} holds text or categories "
            f"such as {levels.tolist()[0]!r}. Only the `X` of a Regression takes those."
        )


def with_panel_indicators(panel: Panel, levels: Levels | None, argument: str) -> Panel:
    """A panel with its categorical columns as `with_indicators` gives them for these levels."""
    if not (levels and panel.levels):
        return panel
    table = pd.DataFrame(panel._values.reshape(-1, panel._values.shape[2]), columns=panel.columns)
    for name, found in panel.levels.items():
        table[name] = pd.Categorical.from_codes(table[name].fillna(-1).astype(int), found)
    table, encoded = with_indicators(table, levels, argument), copy.copy(panel)
    encoded._values = as_floats(table, argument).reshape(*panel._values.shape[:2], -1)
    encoded.columns, encoded.levels = table.columns, None
    return encoded


def read_panel(
    panel: Panel, members: pd.Index | None = None, argument: str = "observed"
) -> Observed:
    """Pack a panel's members end to end. `members` gives the order, and must be all of them."""
    _require_numbers(panel, argument)
    if members is not None:
        if len(members) != len(panel.members):
            raise ValueError(
                f"`{argument}` has {len(panel.members)} members, but the model's {panel.dim!r} "
                f"has {len(members)}. Use pm.Model(coords=panel.coords)."
            )
        panel = panel._in_order(members, argument)
    panel_index = PanelIndex(
        panel.dim, panel.members, panel._start, panel.lengths, panel._values.shape[1]
    )
    if panel._has_time is not None:
        panel_index = IrregularPanelIndex(panel.dim, panel.members, panel._has_time)
    values = panel_index.packed(panel._values)
    return Observed(
        values,
        panel._is_vector,
        panel.index,
        panel.columns,
        panel._tensor,
        panel_index,
        panel._given,
    )


def check_spacing(panel: Panel, irregular: bool, argument: str) -> None:
    """Raise unless a panel keeps its members' own times just if the model has a `time_unit`."""
    if irregular and panel._has_time is None:
        raise ValueError(
            f"`{argument}` is a Panel on a calendar, but `time_unit` needs each member's own "
            "times. Build it with dp.Panel(..., irregular=True)."
        )
    if not irregular and panel._has_time is not None:
        raise ValueError(
            f"`{argument}` is a Panel with `irregular=True`, which needs a StateSpace with a "
            "`time_unit`."
        )


def has_times(panel: Panel) -> bool:
    """Whether a panel's rows are labelled with times. Labels that count from 0 are positions."""
    return panel.index is not None and not panel.index.equals(pd.RangeIndex(len(panel.index)))


def gaps_filled(panel: Panel) -> Panel:
    """The panel with stand-ins for each NaN within a member; itself if it has none."""
    data = read_panel(panel)
    if not np.isnan(data.values).any():
        return panel
    filled, values = copy.copy(panel), without_gaps(panel._values.swapaxes(0, 1)).swapaxes(0, 1)
    filled._values = data.panel_index.padded(data.panel_index.packed(values))
    return filled


def values_at(
    panel: Panel,
    panel_index: PanelIndex,
    index: pd.Index | None,
    argument: str,
    is_needed: Any = True,
) -> Array:
    """A panel's values (N, k) at the times of another: by label, or without any in their order.

    They may be NaN where `is_needed` (N,) is false.
    """
    _require_numbers(panel, argument)
    ordered = panel._in_order(panel_index.members, argument)
    needed_times = pd.RangeIndex(panel_index.shape[1])
    given_times = pd.RangeIndex(ordered._values.shape[1])
    # Positions serve as times too, if the other's times count from 0.
    if (
        index is not None
        and ordered.index is not None
        and (has_times(ordered) or needed_times.equals(index))
    ):
        given_times, needed_times = ordered.index, index
        if isinstance(given_times, DATES) != isinstance(index, DATES):
            raise ValueError(
                f"`{argument}` has times such as {given_times[0]}, but needs those of the series, "
                f"such as {index[0]}. Give both Panels their dates, in the index or in a column."
            )
    elif np.array_equal(ordered.lengths, panel_index.lengths):
        needed_times = given_times
        panel_index = read_panel(ordered).panel_index
    elif len(given_times) != len(needed_times):
        s = int(np.argmax(ordered.lengths != panel_index.lengths))
        raise ValueError(
            f"`{argument}` has {ordered.lengths[s]} rows for the member {panel_index.members[s]}, "
            f"but needs {panel_index.lengths[s]}."
        )
    places = given_times.get_indexer(needed_times)[panel_index.time]
    values = np.where(places[:, None] < 0, np.nan, ordered._values[panel_index.member, places])
    if (missing := np.argwhere(np.isnan(values) & np.reshape(is_needed, (-1, 1)))).size:
        row, column = missing[0]
        member, time = (
            panel_index.members[panel_index.member[row]],
            needed_times[panel_index.time[row]],
        )
        where = "" if panel.columns is None else f", in the column {panel.columns[column]!r}"
        raise ValueError(
            f"`{argument}` needs a value for the member {member} at the time {time}{where}."
        )
    return values


def per_member(values: Like) -> Tensor:
    """Mark a parameter as having one value for each member of a `Panel`.

    The result stands for one member's value, so it goes wherever a parameter of one series does,
    also inside an expression. Mixtures are shared: their own parameters cannot differ by member.

    Parameters
    ----------
    values : tensor_like, pandas, xarray or Panel
        (S, ...), with the members first. Labels are matched to the panel's; without any, the order
        is that of the model's coordinate. A time axis is the panel's common one, and a `Panel`
        must have that one.

    Returns
    -------
    TensorVariable
        (...), without the members' axis.

    See Also
    --------
    Panel : Many series under one model.

    References
    ----------
    Gelman, A. and Hill, J. (2007). Data Analysis Using Regression and Multilevel/Hierarchical
    Models. Cambridge University Press.

    Examples
    --------
    >>> with pm.Model(coords={"patient": ["Ann", "Bo", "Cy"]}):
    ...     typical, spread = pm.Normal("typical"), pm.HalfNormal("spread")
    ...     sigma = pm.LogNormal("sigma", typical, spread, dims="patient")
    ...     noise = dp.Gaussian(dp.per_member(sigma))
    """
    labels, panel = None, values if isinstance(values, Panel) else None
    if isinstance(values, Panel):
        labels = values.members if values._is_labelled else None
        data = read_panel(values)
        Parameter(data.values, "values")  # refuses gaps within a member
        padded = np.nan_to_num(values._values[..., 0] if data.is_vector else values._values)
        values = padded if data.tensor is None else data.tensor
    elif isinstance(values, pd.Series | pd.DataFrame):
        labels = values.index
    elif isinstance(values, xr.DataArray) and values.ndim:
        labels = values.indexes.get(values.dims[0])
    given = Parameter(values, "values")
    if not given.ndim or placeholders(given.tensor):
        raise given.shape_error("(S, ...), with one row per member, and not marked already")
    if labels is not None and labels.has_duplicates:
        raise ValueError(f"`values` has the member {labels[labels.duplicated()][0]} twice.")
    # Defaults are scaled by one row. The largest is not degenerate, whatever the members' order.
    largest = int(np.argmax((given.typical.reshape(len(given.typical), -1) ** 2).sum(axis=1)))
    return OneMember(given.shape[0], labels, largest, panel)(
        pt.specify_shape(given.tensor, given.shape)
    )


def check_members(parameter: Parameter, panel_index: PanelIndex, index: pd.Index | None) -> None:
    """Raise unless each `per_member` value in a parameter covers the panel's members and times."""
    for op in (placeholder.owner.op for placeholder in placeholders(parameter.tensor)):
        if not panel_index.is_panel:
            raise ValueError(
                f"`{parameter.argument}` uses dp.per_member, but the series is no Panel. Pass one "
                "as `observed` or `steps`."
            )
        if op.labels is None and op.count != len(panel_index.members):
            raise ValueError(
                f"`{parameter.argument}` has values for {op.count} members, but the panel has "
                f"{len(panel_index.members)}. dp.per_member takes them along the first axis."
            )
        if isinstance(rows := op.rows(panel_index.members), np.ndarray) and (rows < 0).any():
            raise ValueError(
                f"`{parameter.argument}` has values for {_brief(op.labels)}, but none for "
                f"{_brief(panel_index.members[rows < 0])}."
            )
        if op.panel is not None:
            _check_covers(op.panel, panel_index, index, parameter.argument)


def _check_covers(
    panel: Panel, panel_index: PanelIndex, index: pd.Index | None, argument: str
) -> None:
    """Raise unless a panel that serves as a parameter has a value at each time of the data.

    It is read by position, so it must be on the same grid, and its padding must never be read.
    """
    given_index = read_panel(panel._in_order(panel_index.members, argument)).panel_index
    is_alike = panel.index is None or index is None or panel.index.equals(index)
    late: Any = given_index.first > panel_index.first
    early = given_index.first + given_index.lengths < panel_index.first + panel_index.lengths
    if given_index.shape == panel_index.shape:  # irregular members may also lack times in between
        late, early = False, (panel_index.has_time & ~given_index.has_time).any(axis=1)
    if not is_alike or given_index.shape != panel_index.shape or (late | early).any():
        raise ValueError(
            f"`{argument}` must be a Panel on the same grid as `observed`, {panel_index}, with a "
            f"value at each time of each member, but is {given_index}"
            + (
                f" and lacks some of {panel_index.members[late | early][0]}'s."
                if (late | early).any()
                else " at other times."
            )
        )


def fitted_rows(panel: Panel, members: pd.Index) -> Array:
    """The position (S,) of each of a panel's members among `members`, or -1 for a new one.

    Without labels they are taken in order.
    """
    if panel._is_labelled:
        return storable(members).get_indexer(storable(panel.members))
    count = len(panel.members)
    return np.arange(count) if count == len(members) else np.full(count, -1)
