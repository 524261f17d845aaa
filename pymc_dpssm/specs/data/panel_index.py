"""Where a panel's members lie on their common time axis. One series is a panel of one."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from pymc_dpssm._types import Array, Tensor
from pymc_dpssm.kernels.kalman.model import NO_PANEL


class PanelIndex:
    """The times that each of a panel's S members has, on a common axis of T times.

    Member s has `lengths[s]` times from position `first[s]` on. Users see arrays that are *padded*
    to (S, T). Kernels see them *packed*: the members' N times end to end.
    """

    is_panel = True  # whether users see an axis over the members

    def __init__(
        self, dim: str, members: pd.Index, first: Array, lengths: Array, n_times: int
    ) -> None:
        self.dim, self.members, self.first, self.lengths = dim, members, first, lengths
        self.shape = len(members), int(n_times)
        self.starts = np.cumsum(lengths) - lengths  # of each member among the packed times
        self.member = np.repeat(np.arange(len(members), dtype=np.int32), lengths)
        self.time = np.arange(len(self.member)) + (first - self.starts)[self.member]

    @property
    def coords(self) -> dict[str, pd.Index]:
        """The labels of the axes that precede the time in a padded array."""
        return {self.dim: self.members}

    @property
    def dims(self) -> tuple[str, ...]:
        """The names of the axes that precede the time in a padded array."""
        return tuple(self.coords)

    @property
    def positions(self) -> Array:
        """The position (N,) of each packed time within its member."""
        return np.arange(len(self.member)) - self.starts[self.member]

    @property
    def has_time(self) -> Array:
        """Mark the times (S, T) that each member has."""
        return self.padded(self.time) >= 0

    @property
    def kernel_member(self) -> Array:
        """The `member` of a `KalmanModel`."""
        return self.member

    def padded_shape(self, n_packed: Any) -> tuple[Any, ...]:
        """The shape that `n_packed` times have once they are padded."""
        return self.shape

    def packed_length(self, n_times: int) -> int:
        """The number of packed times, if the common axis has `n_times`."""
        return len(self.time)

    def _cells(self, axis: int) -> Any:
        return *[slice(None)] * axis, self.member, self.time

    def packed(self, values: Any, axis: int = 0) -> Any:
        """Pack an array or a tensor whose members are along `axis`, and times along the next."""
        return values[self._cells(axis)]

    def padded(self, values: Array, axis: int = 0) -> Array:
        """Pad the packed `axis`. Outside a member's times, integers get -1 and floats NaN."""
        shape = *values.shape[:axis], *self.shape, *values.shape[axis + 1 :]
        result = np.full(shape, -1 if values.dtype.kind == "i" else np.nan, values.dtype)
        result[self._cells(axis)] = values
        return result

    def padded_path(self, path_at: Callable[[Tensor], Tensor], n_times: Any) -> Tensor:
        """A padded path of integers, as a function of each time's position within its member."""
        positions = self.padded(self.positions)
        return pt.switch(positions < 0, -1, path_at(pt.constant(np.maximum(positions, 0))))

    def at_starts(self, values: Tensor) -> Tensor:
        """Of packed values (N,), each member's first, (S,)."""
        return values[self.starts]

    def within_members(self, pairs: Tensor) -> Tensor:
        """Codes (N - 1,) for consecutive packed times, with -1 where the member changes."""
        return pt.switch(np.diff(self.member), -1, pairs)

    def with_length(self, n_packed: int) -> "PanelIndex":
        """The index of data that now have `n_packed` times. A panel's times never change."""
        return self

    def moved(self, first: Any, length: int, n_times: int) -> "PanelIndex":
        """The same members, each with `length` times, on another axis."""
        first, lengths = (np.broadcast_to(value, len(self.members)) for value in (first, length))
        return PanelIndex(self.dim, self.members, first, lengths, n_times)

    def matches(self, other: "PanelIndex") -> bool:
        """Whether another index has this panel's members and times."""
        return (
            other.is_panel
            and (self.dim, self.shape) == (other.dim, other.shape)
            and self.members.equals(other.members)
            and np.array_equal([self.first, self.lengths], [other.first, other.lengths])
        )

    def __repr__(self) -> str:
        return f"{self.shape[0]} {self.dim!r} over {self.shape[1]} times"


class IrregularPanelIndex(PanelIndex):
    """The index of a panel whose members each have some of the common axis' times, and skip others.

    `has_time` (S, T) marks them. The skipped times are no part of a member's model.
    """

    def __init__(self, dim: str, members: pd.Index, has_time: Array) -> None:
        first, lengths = has_time.argmax(axis=1), has_time.sum(axis=1)
        super().__init__(dim, members, first, lengths, has_time.shape[1])
        self.time = np.nonzero(has_time)[1].copy()


class OneSeries(PanelIndex):
    """The index of a single series: a panel of one, without the axis over the members.

    Packing and padding are the identity, so they add nothing to a graph. A model holds
    `ONE_SERIES`, which has no length, since `pm.set_data` may change that. It has the attributes
    that describe times, such as `lengths` and `time`, only after `with_length`.
    """

    is_panel = False

    def __init__(self, n_times: int | None = None) -> None:
        if n_times is not None:
            super().__init__("", pd.RangeIndex(1), np.array([0]), np.array([n_times]), n_times)

    @property
    def coords(self) -> dict[str, pd.Index]:
        return {}

    @property
    def kernel_member(self) -> Array:
        return NO_PANEL  # the kernels' fast path

    def padded_shape(self, n_packed: Any) -> tuple[Any, ...]:
        return (n_packed,)

    def packed_length(self, n_times: int) -> int:
        return n_times

    def packed(self, values: Any, axis: int = 0) -> Any:
        return values

    def padded(self, values: Array, axis: int = 0) -> Array:
        return values

    def padded_path(self, path_at: Callable[[Tensor], Tensor], n_times: Any) -> Tensor:
        return path_at(pt.arange(n_times))

    def at_starts(self, values: Tensor) -> Tensor:
        return values[:1]

    def within_members(self, pairs: Tensor) -> Tensor:
        return pairs

    def with_length(self, n_packed: int) -> PanelIndex:
        return OneSeries(n_packed)

    def moved(self, first: Any, length: int, n_times: int) -> PanelIndex:
        return OneSeries(length)

    # Ops hold an index, and must equal their copies.
    def __eq__(self, other: object) -> bool:
        return isinstance(other, OneSeries)

    def __hash__(self) -> int:
        return hash(OneSeries)

    def __repr__(self) -> str:
        return "one series"


ONE_SERIES = OneSeries()
