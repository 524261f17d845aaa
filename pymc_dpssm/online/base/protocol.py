"""What the online classes share: `update`, `run`, `log_evidence`, `save` and `load`."""

import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import wraps
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from rich.console import Console
from rich.progress import Progress

from pymc_dpssm._types import Array
from pymc_dpssm.online.base.checkpoint import read_checkpoint, write_checkpoint
from pymc_dpssm.online.base.streams import continue_dates, with_last_date
from pymc_dpssm.specs.data.alignment import without_gaps
from pymc_dpssm.specs.data.observed import SeriesTimes, table_rows
from pymc_dpssm.specs.data.parameters import as_floats
from pymc_dpssm.specs.data.results import savable
from pymc_dpssm.specs.data.tables import axis_labels, column_positions, table_index, time_first
from pymc_dpssm.specs.data.time_index import RowLayout
from pymc_dpssm.specs.linear.wall_clock import warn_of_slipping_stream

_CHUNK = 256  # observations per kernel call; results do not depend on it
_LONG_RUN = 10_000_000  # particle steps, from which a progress bar is shown

Rows = dict[str, Array]  # results, each with time as its first axis


class Estimate(dict[str, Any]):
    """The results for one observation, by key or by attribute."""

    def __getattr__(self, name: str) -> Any:
        if name in self:
            return self[name]
        raise AttributeError(f"There is no {name!r}, only {list(self)}.")


class _Loader:
    """A method that makes an object when called on the class, and else fills the given one.

    A plain classmethod would let `tracker.load(path)` pass silently without loading anything.
    """

    def __init__(self, method: Callable[..., Any]) -> None:
        self._method = method

    def __get__(self, instance: Any, owner: Any) -> Callable[[Any], Any]:
        @wraps(self._method)
        def load(path: Any) -> Any:
            return self._method(object.__new__(owner) if instance is None else instance, path)

        return load


class OnlineFilter:
    """The base of the online classes: it feeds them data, undoes failures and saves them.

    A subclass implements `_advance`. All state is in `_fields`, which JSON can hold, in `_arrays`
    and in `_rng`, so the keys of those two dictionaries are the checkpoint's format.
    """

    _kind: str  # the class's name in checkpoints and messages
    _element_name = "particle"  # what `_size` counts
    _fields: dict[str, Any]
    _arrays: dict[str, Array]

    def _begin(self, fields: dict[str, Any], arrays: dict[str, Array], random_seed: Any) -> None:
        """Set the state of a new filter, which has seen no data."""
        self._fields, self._arrays = fields | {"steps": 0, "log_evidence": 0.0}, arrays
        # A generator of its own, so that the caller's other draws cannot change the results.
        self._rng = np.random.default_rng(
            np.random.default_rng(random_seed).integers(2**63, size=4)
        )

    @property
    def log_evidence(self) -> float:
        """The estimate of log p(all data so far)."""
        return self._fields["log_evidence"]

    @property
    def steps(self) -> int:
        """The number of observations so far, missing ones included."""
        return self._fields["steps"]

    @property
    def _size(self) -> int:
        return self._fields["particles"]

    def __repr__(self) -> str:
        return f"{self._kind}({self._size} {self._element_name}s, {self.steps} observations)"

    def _advance(self, *columns: Array) -> Rows | int:
        """Take in some observations. Returns their results, or the row of an impossible one.

        If that is row 0, nothing but `_rng` and work space may have changed.
        """
        raise NotImplementedError

    def _take(self, columns: tuple[Array, ...], argument: str, offset: int = 0) -> Rows:
        """Call `_advance`, add to the count and the evidence, and refuse an impossible value.

        `columns` are arrays over time, the observations first. `offset` is their position in
        `argument`.
        """
        before = self._rng.bit_generator.state
        if isinstance(rows := self._advance(*columns), int):
            self._rng.bit_generator.state = before
            where = f" at position {offset + rows}" if argument == "ys" else ""
            raise ValueError(
                f"`{argument}` has the value {columns[0][rows].tolist()}{where}, whose density is "
                f"zero under every {self._element_name}. The filter is as it was; use NaN to skip "
                "the value."
            )
        self._fields["steps"] += len(columns[0])
        # Summed in order, so that chunks do not change the rounding.
        total = np.append(self.log_evidence, np.nan_to_num(rows["log_density"])).cumsum()[-1]
        self._fields["log_evidence"] = float(total)
        return rows

    @contextmanager
    def _all_or_nothing(self) -> Iterator[None]:
        """Restore the filter's state if the block raises or is interrupted."""
        snapshot = copy.deepcopy((self._fields, self._arrays, self._rng))
        try:
            yield
        except BaseException:
            self._fields, self._arrays, self._rng = snapshot
            raise

    def _take_many(self, columns: tuple[Array, ...], progressbar: bool | None) -> Rows:
        """Call `_take` chunk by chunk, so that progress can be shown, and join the results."""
        n_times, rows = len(columns[0]), Rows()
        if progressbar is None:
            progressbar = n_times * self._size >= _LONG_RUN
        starts = range(0, n_times, _CHUNK)
        with Progress(console=Console(stderr=True)) if progressbar else nullcontext() as progress:
            for start in progress.track(starts, description=self._kind) if progress else starts:
                chunk = slice(start, start + _CHUNK)
                for key, values in self._take(
                    tuple(c[chunk] for c in columns), "ys", start
                ).items():
                    if key not in rows:
                        rows[key] = np.empty((n_times, *values.shape[1:]))
                    rows[key][chunk] = values
        return rows

    def _note_columns(self, key: str, value: Any, many: bool) -> None:
        """Remember the first column labels that are seen, to match later data by name."""
        self._fields[key] = self._fields[key] or column_names(value, many)

    def _time(self, ys: Any, n_times: int) -> pd.Index:
        """The time index of the next results: that of `ys`, or else a count of all observations."""
        index = axis_labels(ys)[0]
        index = pd.RangeIndex(self.steps, self.steps + n_times) if index is None else index
        return index.to_flat_index().rename("time")

    def _lay_out(self, ys: Any, n_rows: int) -> tuple[RowLayout, dict[str, Any] | None]:
        """Where the rows of `ys` lie after the earlier data, and the dates to remember."""
        layout, dates = continue_dates(self._fields["dates"], self._time(ys, n_rows))
        is_labelled = axis_labels(ys)[0] is not None
        time = layout.index.rename("time")
        if seasons := self._fields.get("seasons"):
            warn_of_slipping_stream(seasons, with_last_date(self._fields["dates"], time))
        return layout._replace(
            index=time, is_binding=is_labelled, row_labels=table_index(ys)
        ), dates

    def _draw_places(self, log_weights: Array, draws: int, rng: np.random.Generator) -> Array:
        """Draw particles' indices independently, by their weights."""
        weights = np.exp(log_weights - log_weights.max())
        return rng.choice(len(weights), draws, p=weights / weights.sum())

    def _side_rng(self, random_seed: Any) -> np.random.Generator:
        """A generator for summaries, whose draws must not disturb the filter.

        By default the state of the filter's generator seeds it.
        """
        state = self._rng.bit_generator.state["state"]["state"]
        return np.random.default_rng(state if random_seed is None else random_seed)

    def save(self, path: Any) -> None:
        """Write a checkpoint, from which `load` resumes exactly.

        It holds the model too, and no pickle. An existing file is replaced only by a whole new one.

        Parameters
        ----------
        path : str or Path
        """
        fields = self._fields | {"rng": self._rng.bit_generator.state}
        write_checkpoint(path, self._kind, fields, self._arrays)

    @_Loader
    def load(self, path: Any) -> Self:
        """Resume from a checkpoint. On the class this makes a new filter; on one, it replaces it.

        Parameters
        ----------
        path : str or Path
        """
        fields, arrays = read_checkpoint(path, self._kind)
        rng = np.random.default_rng(0)
        rng.bit_generator.state = fields.pop("rng")
        self._fields, self._arrays, self._rng = fields, arrays, rng
        return self


def read_rows(
    value: Any, argument: str, width: int | None, columns: list[str] | None, many: bool
) -> Array:
    """Check one observation or many, and return them as (T, width).

    Labelled values are put in the order of `columns`.
    """
    value = time_first(value, argument)
    values = as_floats(value, argument)
    given = values.shape
    values = values if many else values[None]
    values = values[:, None] if values.ndim == 1 else values
    if not many and not given and np.isnan(values).all():
        values = np.full((1, width or 1), np.nan)
    if values.ndim != 2 or not values.size or values.shape[1] != (width or values.shape[1]):
        needed = f"(T, {width or 'd'})" if many else f"({width or 'd'},)"
        needed += (" or (T,)" if many else " or a scalar") * (width in (None, 1))
        raise ValueError(f"`{argument}` has shape {given}, but must be {needed}, and not empty.")
    if np.isinf(values).any():
        where = f" at position {np.argwhere(np.isinf(values))[0, 0]}" * many
        raise ValueError(f"`{argument}` has an infinite value{where}; use NaN for a missing one.")
    names = column_names(value, many) or []
    if columns and names and names != columns:
        labels = pd.Index(names, name=axis_labels(value)[1 if many else 0].name)  # type: ignore[union-attr]
        if (order := column_positions(labels, pd.Index(columns), argument)) is None:
            raise ValueError(
                f"`{argument}` has the labels {names}, but earlier ones had {columns}."
            )
        values = np.array(values[:, order], order="C")
    return values


def read_inputs(
    inputs: Any,
    width: int,
    columns: list[str] | None,
    y: Array,
    layout: RowLayout | None,
    in_state: bool = True,
) -> Array:
    """Check the inputs that go with y (T, p), and return them as (T, width).

    `layout` is that of a run, or None for one observation. Unless the inputs act `in_state`, they
    may be absent or NaN where y is missing.
    """
    if (inputs is None) != (width == 0):
        problem = "is missing, but the system needs it" if width else "was given, but is not needed"
        raise ValueError(f"`inputs` {problem}: it has {width} input(s).")
    if inputs is None:
        return np.zeros((len(y), 0))
    many = layout is not None
    given = read_rows(inputs, "inputs", width, columns, many)
    times = SeriesTimes(layout or RowLayout.of_length(1), is_observed=~np.isnan(y).all(axis=1))
    labels, names = axis_labels(inputs)[0] if many else None, columns or column_names(inputs, many)
    names = pd.Index(names) if names else None
    found = table_rows(given, labels, names, times, in_state, "inputs", table_index(inputs))
    if found is None:
        raise ValueError(
            f"`inputs` needs values at all {len(times.layout.stamps)} time(s), but has "
            f"{len(given)} row(s)."
        )
    return without_gaps(given)[found.rows]


def column_names(value: Any, many: bool = True) -> list[str] | None:
    """The labels of the coordinates, if there are several and they are more than positions."""
    columns = axis_labels(value)[1 if many else 0]
    if columns is None or len(columns) < 2 or isinstance(columns, pd.RangeIndex):
        return None
    return list(map(str, columns))


def dataset(
    rows: Rows, dims: dict[str, tuple[str, ...]], coords: dict[str, Any], time: pd.Index
) -> xr.Dataset:
    """Label a run's results. `dims` gives each one's dimensions after time."""
    variables = {key: (("time", *dims.get(key, ())), values) for key, values in rows.items()}
    return savable(xr.Dataset(variables, coords | {"time": xr.IndexVariable("time", time)}))
