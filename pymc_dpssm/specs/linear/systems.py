"""Linear systems, and sums of them."""

import copy
from collections.abc import Iterator
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_dpssm._types import Array, Like, Tensor
from pymc_dpssm.specs.data.parameters import Parameter, checked_name
from pymc_dpssm.specs.linear.noises import Noise, NoiseLike, NormalInverseWishart, sized_sources

STATIONARY, DIFFUSE = "stationary", "diffuse"


class Matrix:
    """A system matrix with a leading time axis, of length 1 if it is constant.

    `tensor` is (1 or T, rows, columns), and `typical` holds numbers of that shape for checks and
    default priors. A vector is read as one row if `vector_is_row`, and else as one column.
    """

    def __init__(self, value: Like, argument: str, vector_is_row: bool) -> None:
        self.parameter = given = Parameter(value, argument)
        given.require_ndim(3, "a matrix, or (T, rows, columns) to vary in time")
        self.varies = given.ndim == 3
        axes: tuple[slice | None, ...] = (None,) * (3 - given.ndim)
        if given.ndim == 1 and not vector_is_row:
            axes = (None, slice(None), None)
        self.typical: Array = given.typical[axes]
        self.rows, self.columns = self.typical.shape[1:]
        self.tensor: Tensor = given.tensor[axes]
        if self.varies:
            self.tensor = pt.specify_shape(self.tensor, (None, self.rows, self.columns))
        else:
            self.tensor = pt.specify_shape(self.tensor, self.typical.shape)

    def at_rows(self, rows: Array) -> "Matrix":
        """The matrix at these of its times; itself if those are all, in order."""
        if (parameter := self.parameter.at_rows(rows)) is self.parameter:
            return self
        moved = copy.copy(self)
        moved.parameter, moved.typical = parameter, self.typical[rows]
        moved.tensor = pt.specify_shape(self.tensor[rows], (None, self.rows, self.columns))
        return moved


class System:
    """One `LinearSystem` or a sum of several, whose signals add."""

    parts: tuple["LinearSystem", ...]

    def __add__(self, other: "System") -> "System":
        if not isinstance(other, System):
            return NotImplemented
        n_outputs, other_outputs = self.parts[0].design.rows, other.parts[0].design.rows
        if n_outputs != other_outputs:
            raise ValueError(
                f"Added systems must have the same number of rows in `design`, got {n_outputs} and "
                f"{other_outputs}."
            )
        total = System()
        total.parts = self.parts + other.parts
        return total


class LinearSystem(System):
    """A linear system with n states, r state noises, k inputs and p outputs.

    ::

        x_t = transition x_{t-1} + control u_t + selection v_t      v_t ~ noise
        y_t = design x_t + feedthrough u_t + observation noise
        x_0 ~ N(initial_mean, initial_cov)          the state before the first observation

    A matrix varies in time when it has a third, leading axis of length T. `a + b` is the system
    whose output is the sum of both outputs.

    Parameters
    ----------
    transition : tensor_like
        (n, n).
    design : tensor_like
        (p, n), or (n,) for one output.
    noise : Gaussian, GaussianMixture, DPMixture, list of them, or None
        Of size r. A list gives consecutive coordinates independent laws. None is no noise.
    selection : tensor_like, optional
        (n, r), or (n,) for one noise. The identity by default.
    control : tensor_like, optional
        (n, k), or (n,) for one input.
    feedthrough : tensor_like, optional
        (p, k), or (k,) for one output.
    initial_mean : tensor_like, optional
        A scalar or (n,). The default is zero, except that a level with a default `initial_cov`
        is centred on the data.
    initial_cov : tensor_like, "stationary" or "diffuse", optional
        (n, n); a scalar or a vector gives the diagonal. The default is wide and scaled to the data.
        "diffuse" gives the states at the first time a flat prior, so that the logp is the exact
        diffuse likelihood. The data must then determine them, and nothing can be drawn from the
        prior.
    name : str, optional
        The name of this system's signal in results.

    See Also
    --------
    Level, Trend, Seasonal, Cycle, Autoregressive, Regression, Convolution : Ready systems.
    ARMA, Events : More of them.
    StateSpace : The distribution of a system's noisy output.

    References
    ----------
    Durbin, J. and Koopman, S. J. (2012). Time Series Analysis by State Space Methods, second
    edition. Oxford University Press.

    Examples
    --------
    >>> velocity = dp.LinearSystem(
    ...     transition=[[1, 1], [0, 1]], design=[1, 0], selection=[0.5, 1],
    ...     noise=dp.DPMixture("manoeuvres", p_active=0.1),
    ... )
    """

    default_name = "system"
    diffuse = False  # set on an instance only if true, which leaves stored fits their stamps
    # For a `Gaussian()` as its noise: its prior's scale in steps, and whether it has just one sd.
    sigma_steps, shares_sigma = 1.0, False
    has_indicators = False  # whether its design is mostly zero, and else about one
    p_include: Parameter | None = None  # set on a sparse regression

    def __init__(
        self,
        transition: Like,
        design: Like,
        noise: NoiseLike,
        selection: Like = None,
        control: Like = None,
        feedthrough: Like = None,
        initial_mean: Like = None,
        initial_cov: Like = None,
        name: str | None = None,
    ) -> None:
        self.name = None if name is None else checked_name(name)
        self.parts = (self,)
        self.transition = Matrix(transition, "transition", True)
        n = self.size = self.transition.columns
        if self.transition.rows != n:
            raise self.transition.parameter.shape_error("square: (n, n) or (T, n, n)")
        self.design = Matrix(design, "design", True)
        if self.design.columns != n:
            raise self.design.parameter.shape_error(f"(p, {n}), with one column per state")
        self.selection = Matrix(np.eye(n) if selection is None else selection, "selection", False)
        self.control = None if control is None else Matrix(control, "control", n == 1)
        for matrix in (self.selection, self.control):
            if matrix is not None and matrix.rows != n:
                raise matrix.parameter.shape_error(f"({n}, ...), with one row per state")
        p = self.design.rows
        self.feedthrough = None
        if feedthrough is not None:
            self.feedthrough = Matrix(feedthrough, "feedthrough", p == 1)
            if self.feedthrough.rows != p:
                raise self.feedthrough.parameter.shape_error(f"({p}, k), with one row per output")

        self.sources: list[tuple[Noise, int]] = []
        if noise is not None:
            reason = self._noise_size_reason(selection is None)
            self.sources = sized_sources(noise, self.selection.columns, "noise", reason)
        self._set_initial_state(initial_mean, initial_cov)

    def _noise_size_reason(self, default_selection: bool) -> str:
        """Why the noise must have its size, for the error that says it does not."""
        return "one per state" if default_selection else "one per column of `selection`"

    def _set_initial_state(self, mean: Like, cov: Like) -> None:
        n = self.size
        self.initial_mean = None if mean is None else Parameter(mean, "initial_mean")
        if self.initial_mean is not None and self.initial_mean.shape not in ((), (n,)):
            raise self.initial_mean.shape_error(f"a scalar or ({n},)")
        if isinstance(cov, str) and cov not in (STATIONARY, DIFFUSE):
            raise ValueError(
                f'`initial_cov` must be numbers, "{STATIONARY}" or "{DIFFUSE}", got {cov!r}.'
            )
        self.stationary = isinstance(cov, str) and cov == STATIONARY
        if isinstance(cov, str) and cov == DIFFUSE:
            self.diffuse = True
        self.initial_cov = None
        if self.stationary:
            self._check_stationary()
        elif cov is not None and not self.diffuse:
            self.initial_cov = Parameter(cov, "initial_cov")
            if self.initial_cov.shape not in ((), (n,), (n, n)):
                raise self.initial_cov.shape_error(f"a scalar, ({n},) or ({n}, {n})")
            self.initial_cov.require_cov(2)

    def _check_stationary(self) -> None:
        varying = [p for p in self.time_varying() if p.argument in _STATIONARY_NEEDS]
        if varying:
            raise ValueError(
                f'`initial_cov="{STATIONARY}"` needs a constant `{varying[0].argument}`, but it '
                "varies in time."
            )
        if self.transition.parameter.fixed:
            radius = np.abs(np.linalg.eigvals(self.transition.typical[0])).max()
            if radius >= 1 - 1e-12:
                raise ValueError(
                    f'`initial_cov="{STATIONARY}"` needs a stable `transition`, with eigenvalues '
                    f"inside the unit circle, but one has modulus {radius:g}."
                )

    def time_varying(self) -> list[Parameter]:
        """The parameters of the matrices and noises that have a leading time axis."""
        matrices = (self.transition, self.design, self.selection, self.control, self.feedthrough)
        varying = [matrix.parameter for matrix in matrices if matrix is not None and matrix.varies]
        return varying + [p for source, _ in self.sources for p in source.time_varying()]

    def state_names(self, name: str) -> list[str]:
        """The states' labels, given the name that this system has in its sum."""
        return [name] if self.size == 1 else [f"{name}[{i}]" for i in range(self.size)]

    def lag_names(self, name: str) -> list[str]:
        """Labels for states that are one signal and its earlier values."""
        return [name, *(f"{name}_lag{lag}" for lag in range(1, self.size))]

    @property
    def noise_size(self) -> int:
        """The number r of the noise's coordinates; zero if there is no noise."""
        return sum(size for _, size in self.sources)

    def noise_names(self, name: str) -> list[str]:
        """The labels of the noise's coordinates: their states', if each has just one."""
        count = self.noise_size
        if count == self.size and np.array_equal(self.selection.typical[0], np.eye(count)):
            return self.state_names(name)
        return [name] if count == 1 else [f"{name}[{i}]" for i in range(count)]


_STATIONARY_NEEDS = ("transition", "selection", "sigma", "cov", "mean")


def parameters_in(value: Any, seen: set[int] | None = None) -> Iterator[Parameter]:
    """Every parameter of some systems and noises, which may be in nested lists."""
    seen = set() if seen is None else seen
    if isinstance(value, Parameter):
        yield value
    elif isinstance(value, list | tuple):
        for element in value:
            yield from parameters_in(element, seen)
    elif (
        isinstance(value, System | Matrix | Noise | NormalInverseWishart) and id(value) not in seen
    ):
        seen.add(id(value))
        yield from parameters_in(list(vars(value).values()), seen)
