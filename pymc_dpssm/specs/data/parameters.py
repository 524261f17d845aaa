"""Parameters, which are numbers, arrays or PyTensor expressions, and their checks."""

import copy
import numbers
from collections.abc import Callable, Collection
from typing import Any

import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt
import xarray as xr
from pymc.distributions.distribution import support_point
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors
from pytensor.graph.utils import MissingInputError

from pymc_dpssm._compat import UNCOMPILED, is_random
from pymc_dpssm._types import Array, Like, Tensor
from pymc_dpssm.specs.data.members import for_all_members, for_one_member, placeholders
from pymc_dpssm.specs.data.stamps import as_index
from pymc_dpssm.specs.data.tables import axis_labels, refuse_text_column, time_first


def holds_tensor(value: Any) -> bool:
    """Whether a value is a tensor, or nested lists with one in them."""
    if isinstance(value, list | tuple):
        return any(map(holds_tensor, value))
    return isinstance(value, Variable)


def stacked(value: Any) -> Tensor:
    """One float64 tensor from a tensor, a number, or nested lists of those."""
    if isinstance(value, list | tuple):
        return pt.stack([stacked(element) for element in value])
    return pt.as_tensor_variable(value).astype("float64")


def as_floats(value: Any, argument: str) -> Array:
    """A float64 copy, with NaN for whatever pandas or a mask marks as missing."""
    if isinstance(value, np.ma.MaskedArray):
        floats = as_floats(value.data, argument)
        floats[np.ma.getmaskarray(value)] = np.nan
        return floats
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"`{argument}` must be rectangular, but its rows differ.") from error
    if array.dtype.kind in "biuf":
        return np.array(array, dtype=np.float64, order="C")
    if array.dtype.kind in "mMc":
        raise TypeError(f"`{argument}` must hold real numbers, but has dtype {array.dtype}.")
    elements = np.asarray(value, dtype=object)
    missing = np.asarray(pd.isna(elements))
    wrong = [
        element
        for element in elements[~missing].ravel()
        if not isinstance(element, numbers.Number | np.bool_) or isinstance(element, complex)
    ]
    if wrong:
        if isinstance(value, pd.DataFrame):
            refuse_text_column(value, argument)
        # The value that stopped a file from being read as numbers is the one worth showing.
        parsed = pd.to_numeric(pd.Series([str(element) for element in wrong]), errors="coerce")
        shown = wrong[int(np.argmax(parsed.isna()))]
        if isinstance(shown, str):
            raise TypeError(
                f"`{argument}` must hold numbers, but holds text such as {str(shown)!r}. "
                "Convert it first, for example with pandas.to_numeric."
            )
        raise TypeError(f"`{argument}` must hold numbers, but holds {shown!r}.")
    return np.where(missing, np.nan, elements).astype(np.float64)


def _at_support_point(tensor: Tensor) -> Tensor:
    """The expression with each random variable in it replaced by PyMC's starting value."""
    randoms = [v for v in ancestors([tensor]) if is_random(v) and hasattr(v, "ndim")]
    nearest = [v for v in ancestors([tensor], blockers=randoms) if v in randoms]
    starts = {}
    for variable in nearest:
        try:
            start = support_point(variable)
        except NotImplementedError:
            continue
        if variable not in ancestors([start]):
            start = _at_support_point(start)
        starts[variable] = variable.type.filter_variable(start)
    if tensor in starts:
        return starts[tensor]
    return graph_replace(tensor, starts, strict=False) if starts else tensor


def typical_value(tensor: Tensor) -> Array:
    """The value of an expression at PyMC's default starting point."""
    if isinstance(tensor, Constant):
        return tensor.data
    if isinstance(tensor, SharedVariable):
        return tensor.get_value()
    function = pytensor.function([], _at_support_point(for_one_member(tensor)), mode=UNCOMPILED)
    with np.errstate(all="ignore"):
        return np.asarray(function())


class Parameter:
    """An argument as a float64 tensor, with a typical value that gives its shape and scale.

    Values are checked only if they are `known`. A random one that strays gives a logp of -inf.
    They are `fixed` if they are known and the same for all members of a panel.
    """

    index: pd.Index | None = None  # the labels of its first axis, which may turn out to be time

    def __init__(self, value: Like, argument: str) -> None:
        self.argument = argument
        if not holds_tensor(value):
            if isinstance(value, xr.DataArray):  # whose axes stay in their order
                index = value.indexes.get(value.dims[0]) if value.ndim else None
            else:
                index = axis_labels(value := time_first(value, argument))[0]
            if index is not None:
                self.index = as_index(index)
            if value is None:
                raise TypeError(f"`{argument}` must be a number, an array or a tensor, got None.")
            self.typical, self.fixed = as_floats(value, argument), True
            self.tensor = pt.constant(self.typical, dtype="float64")
        else:
            try:
                self.tensor = stacked(value)
            except (TypeError, ValueError) as error:
                raise ValueError(f"`{argument}` must stack into one array: {error}") from error
            self.fixed = not any(map(is_random, ancestors([self.tensor])))
            try:
                self.typical = typical_value(self.tensor)
            except MissingInputError:
                if None in self.tensor.type.shape:
                    raise ValueError(
                        f"`{argument}` needs a known shape, but has {self.tensor.type.shape}."
                    ) from None
                self.typical, self.fixed = np.ones(self.tensor.type.shape), False
        self.known = self.typical if self.fixed else None
        if self.fixed and placeholders(self.tensor):
            self.known, self.fixed = typical_value(for_all_members(self.tensor, None)), False
        if self.typical.size == 0:
            raise ValueError(f"`{argument}` must not be empty, but has shape {self.shape}.")
        self.require(np.isfinite, "finite")

    @property
    def is_constant(self) -> bool:
        """Whether it is `fixed` for good: it depends on no `pm.Data` that could be set anew."""
        inputs = ancestors([self.tensor])
        return self.fixed and not any(isinstance(given, SharedVariable) for given in inputs)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.typical.shape

    @property
    def ndim(self) -> int:
        return self.typical.ndim

    def at_rows(self, rows: Array) -> "Parameter":
        """The parameter with these rows of its first axis; itself if those are all, in order."""
        if np.array_equal(rows, np.arange(self.shape[0])):
            return self
        moved = copy.copy(self)
        moved.typical, moved.index = self.typical[rows], None
        moved.tensor = pt.constant(moved.typical) if self.is_constant else self.tensor[rows]
        if self.known is not None:
            moved.known = moved.typical if self.fixed else self.known[:, rows]
        return moved

    def require(self, holds: Callable[[Array], Any], needed: str) -> "Parameter":
        """Raise unless a condition `holds` for each known value. `needed` says it in words."""
        if self.known is not None and not np.all(good := holds(self.known)):
            wrong = self.known[~np.asarray(good)].flat[0]
            raise ValueError(f"`{self.argument}` must be {needed}, got {wrong:g}.")
        return self

    def require_ndim(self, most: int, needed: str) -> "Parameter":
        """Raise if there are more than `most` axes. `needed` describes the right shape."""
        if self.ndim > most:
            raise self.shape_error(needed)
        return self

    def shape_error(self, needed: str) -> ValueError:
        """The error to raise for a wrong shape. `needed` describes the right one."""
        return ValueError(f"`{self.argument}` has shape {self.shape}, but must be {needed}.")

    def require_cov(self, ndim: int, definite: bool = False) -> "Parameter":
        """Check covariances: the last two axes if there are `ndim` or more, else variances."""
        if self.ndim < ndim:
            if definite:
                return self.require(lambda value: value > 0, "positive")
            return self.require(lambda value: value >= 0, "positive semi-definite (0 or more)")
        if self.shape[-1] != self.shape[-2]:
            raise self.shape_error("square in its last two axes")
        if (covs := self.known) is None:
            return self
        # Judged as a correlation matrix, so that the units of the coordinates do not matter.
        sds = np.sqrt(np.abs(np.diagonal(covs, axis1=-2, axis2=-1)))
        scale = sds[..., :, None] * sds[..., None, :]
        if np.any(np.abs(covs - covs.swapaxes(-1, -2)) > 1e-8 * scale):
            raise ValueError(f"`{self.argument}` must be symmetric, got {_brief(covs)}.")
        lowest = np.linalg.eigvalsh(covs / np.where(scale > 0, scale, 1)).min()
        if lowest < (1e-14 if definite else -1e-10) or np.any(covs[scale == 0]):
            raise ValueError(
                f"`{self.argument}` must be positive {'definite' if definite else 'semi-definite'}"
                f", but has the eigenvalue {np.linalg.eigvalsh(covs).min():g}."
            )
        return self


def _brief(array: Array) -> str:
    return " ".join(np.array2string(array, threshold=16, precision=4).split())


def scalar(value: Like, argument: str) -> Parameter:
    """Read an argument that must be a scalar."""
    return Parameter(value, argument).require_ndim(0, "a scalar")


def positive(value: Like, argument: str) -> Parameter:
    """Read an argument that must be a positive scalar."""
    return scalar(value, argument).require(lambda number: number > 0, "positive")


def fraction(value: Like, argument: str) -> float:
    """Read a number strictly between 0 and 1."""
    given = scalar(value, argument).require(lambda p: (p > 0) & (p < 1), "between 0 and 1")
    return float(given.typical)


def one_of(value: Any, argument: str, options: Collection[str]) -> str:
    """Read a string that must be one of the `options`."""
    if not isinstance(value, str) or value not in options:
        raise ValueError(
            f"`{argument}` must be one of {', '.join(map(repr, options))}, got {value!r}."
        )
    return value


def tails(prob: float) -> list[float]:
    """The quantiles that bound a central interval."""
    inside = fraction(prob, "prob")
    return [(1 - inside) / 2, (1 + inside) / 2]


def whole_number(value: Any, argument: str, least: int = 1) -> int:
    """Read an integer that must be `least` or more. A bool is refused."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"`{argument}` must be a whole number, got {value!r}.")
    if value < least:
        raise ValueError(f"`{argument}` must be at least {least}, got {value}.")
    return int(value)


def flag(value: Any, argument: str) -> bool:
    """Read an argument that must be True or False."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"`{argument}` must be True or False, got {value!r}.")
    return bool(value)


def checked_name(value: Any, argument: str = "name") -> str:
    """Read a name, which must be a non-empty string."""
    if not isinstance(value, str) or not value:
        raise TypeError(f"`{argument}` must be a non-empty string, got {value!r}.")
    return value


def as_vector(tensor: Tensor, size: int) -> Tensor:
    """Repeat a scalar `size` times; a vector stays as it is."""
    return tensor * np.ones(size) if tensor.ndim == 0 else tensor


def as_diagonal(variances: Tensor, size: int) -> Tensor:
    """Matrices (..., size, size) from a scalar or from diagonals (..., size)."""
    return (variances[..., None] if variances.ndim else variances) * np.eye(size)


def as_cov(tensor: Tensor, size: int) -> Tensor:
    """A scalar or a vector as a diagonal matrix; a matrix stays as it is."""
    return as_diagonal(tensor, size) if tensor.ndim < 2 else tensor


def common_size(sizes: dict[Parameter, int]) -> int | None:
    """The one size that several parameters imply, or None if none of them implies any."""
    if len(set(sizes.values())) > 1:
        found = " and ".join(f"`{p.argument}` has shape {p.shape}" for p in sizes)
        raise ValueError(f"The sizes must agree, but {found}.")
    return next(iter(sizes.values()), None)
