"""The extended, unscented and quadrature Kalman filters, and their smoother, on symbolic scalars.

The model is x_t = f(x_{t-1}) + N(0, Q), with any likelihood p(y_t | x_t). A Gaussian filter keeps
only the mean m and covariance P of the state. Its rules differ in how they linearise and weigh.

The observation sees the state through a few combinations H x. Writing x = m + B u for those,
with u standard normal, an update only has to find the mass and moments of u given y. The EKF and
UKF find them from a linearisation, and quadrature from the likelihood at its nodes. What is linear
and Gaussian is handled exactly by every rule.
"""

import itertools
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pymc_dpssm._types import Array
from pymc_dpssm.kernels.nonlinear.quadrature import hermite_rule
from pymc_dpssm.programs.compiler.autodiff import (
    active_directions,
    depends_on,
    is_affine,
    jacobian,
    pullback,
)
from pymc_dpssm.programs.compiler.matrices import (
    cholesky,
    eye,
    joseph_product,
    solve_lower,
    solve_upper,
)
from pymc_dpssm.programs.compiler.scalars import (
    Tape,
    Value,
    array,
    as_function,
    flat,
    is_nan,
    is_symbolic,
    less,
    log,
    select,
)
from pymc_dpssm.programs.compiler.tracing import map_elements

_NODES = (20, 15, 9, 7, 5)  # per axis, by the number of axes
_MODE_TOLERANCE = (
    3.0  # sds from an updated mean to the true mode, by the slope of the log posterior there
)
_PREDICTION_NODES = (20, 9, 5, 4, 3, 3)


@dataclass(frozen=True)
class Dynamics:
    """A model at one time, in the symbols x (n,) and y (p,). Missing values of y are NaN."""

    tape: Tape
    x: Array
    y: Array
    next_mean: Array  # (n,) f(x)
    state_cov: Array  # (n, n) Q
    log_likelihood: Value  # log p(y | x)
    obs_moments: tuple[Array, Array] | None  # y's mean and covariance given x, if they are known
    is_normal: bool

    @property
    def is_linear(self) -> bool:
        """Whether the observation is linear and Gaussian."""
        if not self.is_normal or self.obs_moments is None:
            return False
        return is_affine(self.obs_moments[0], self.x) and not depends_on(
            self.obs_moments[1], self.x
        )

    @property
    def is_exact(self) -> bool:
        """Whether a normal observation has a variance of zero, and so no density given x."""
        if not self.is_normal or self.obs_moments is None:
            return False
        return any(not is_symbolic(v) and v == 0 for v in self.obs_moments[1].diagonal())

    def needs_density(self, method: "FilterMethod") -> bool:
        """Whether a filter evaluates p(y | x), and not just the moments of a normal observation."""
        if method.filter == "quadrature":
            return not self.is_linear
        return method.filter == "point_mass" or not self.is_normal


class FilterMethod(NamedTuple):
    """The choice of filter, by its name in `NonlinearStateSpace`, and of its resolution."""

    filter: str
    nodes: int | None  # per axis, or the point-mass filter's cells; None is the default


class SymbolicGaussian(NamedTuple):
    """A Gaussian whose mean (n,) and covariance (n, n) are arrays of symbolic scalars."""

    mean: Array
    cov: Array


def _nodes_per_axis(method: FilterMethod, d: int, defaults: tuple[int, ...], argument: str) -> int:
    count = method.nodes or defaults[min(d, len(defaults)) - 1]
    if count**d > (4000 if defaults is _NODES else 1400):
        raise ValueError(
            f'`filter="quadrature"` would need {count}^{d} nodes, since `{argument}` is nonlinear '
            f'in {d} directions of the state. Use `filter="ukf"`, or fewer `nodes`.'
        )
    return count


def quadrature_rule(method: FilterMethod, d: int) -> Array:
    """The Gauss-Hermite rule for each axis of an update in d dimensions, from `hermite_rule`."""
    return hermite_rule(_nodes_per_axis(method, d, _NODES, "observation"), d)


def _sigma_points(method: FilterMethod, d: int) -> tuple[Array, Array]:
    """Points (count, d) for a standard normal, and their weights, of which none is negative."""
    if method.filter == "ukf":
        squared_radius = max(d, 3)
        points = math.sqrt(squared_radius) * np.vstack([np.eye(d), -np.eye(d), np.zeros(d)])
        return points, np.append(np.full(2 * d, 0.5 / squared_radius), 1 - d / squared_radius)
    rule = method if d == 1 else method._replace(nodes=None)
    count = _nodes_per_axis(rule, d, _PREDICTION_NODES, "transition")
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    indices = np.array(list(itertools.product(range(count), repeat=d)))
    return nodes[indices], (weights / weights.sum())[indices].prod(axis=1)


def _linearised(
    mean: Array, cov: Array, x: Array, centre: Array, root: Array, method: FilterMethod
) -> tuple[Array, Array, Array]:
    """Linearise z ~ N(mean(x), cov(x)) in a standard normal u (d,), where x = centre + root u.

    Returns a (p,), S (p, d) and the covariance (p, p) of e, such that z is about a + S u + e. The
    EKF takes the tangent at the centre. The other rules regress z on u over their sigma points.
    """
    if method.filter == "ekf":
        mean, slope, cov = (
            as_function(x, expression)(centre) for expression in (mean, jacobian(mean, x), cov)
        )
        return mean, slope @ root, cov
    points, weights = _sigma_points(method, root.shape[1])
    means, covs = (
        array([function(centre + root @ point) for point in array(points)])
        for function in (as_function(x, mean), as_function(x, cov))
    )
    average = array(weights) @ means
    slope = (means - average).T @ array(weights[:, None] * points)
    residuals = means - average - array(points) @ slope.T
    noise = np.tensordot(array(weights), covs, 1) if depends_on(cov, x) else cov
    return average, slope, (residuals.T * array(weights)) @ residuals + noise


def predict(
    model: Dynamics, state: SymbolicGaussian, method: FilterMethod
) -> tuple[SymbolicGaussian, Array]:
    """The prediction step: the next state, and the cross-covariance Cov(x_{t-1}, x_t), (n, n).

        m^- = E f(x),    P^- = Cov f(x) + Q,    for x ~ N(m, P)

    For the EKF or an affine f, these are f(m) and F P F' + Q, with F the Jacobian at m.
    """
    x = model.x
    if method.filter == "ekf" or is_affine(model.next_mean, x):
        mean, slope = (
            as_function(x, expression)(state.mean)
            for expression in (model.next_mean, jacobian(model.next_mean, x))
        )
        cross = state.cov @ slope.T
        return SymbolicGaussian(mean, _symmetric(slope @ cross + model.state_cov)), cross
    root = cholesky(state.cov)[0]
    mean, slope, residual_cov = _linearised(
        model.next_mean, model.state_cov, x, state.mean, root, method
    )
    return SymbolicGaussian(mean, _symmetric(slope @ slope.T + residual_cov)), root @ slope.T


def _symmetric(matrix: Array) -> Array:
    """The symmetric matrix with the same lower triangle."""
    return np.where(np.tri(len(matrix)), matrix, matrix.T)


class StateDecomposition(NamedTuple):
    """A Gaussian state written as mean + root u + r, where some function of x sees only u.

    u (d,) is standard normal, and r is independent of it with covariance `unseen_cov` (n, n).
    """

    root: Array  # (n, d)
    unseen_cov: Array


def decompose(outputs: Any, x: Array, state: SymbolicGaussian) -> StateDecomposition:
    """Split a state into the directions of x that the outputs depend on, and the rest."""
    design = active_directions(outputs, x)
    if not len(design):
        return StateDecomposition(design.T, state.cov)
    lower = cholesky(design @ state.cov @ design.T)[0]
    if len(design) == len(x):
        return StateDecomposition(lower, array(np.zeros(lower.shape)))
    root = solve_lower(lower, design @ state.cov).T
    return StateDecomposition(
        root, joseph_product(state.cov, solve_upper(lower.T, root.T).T, design)
    )


def recompose(
    state: SymbolicGaussian, decomposition: StateDecomposition, u: SymbolicGaussian
) -> SymbolicGaussian:
    """The state once u has the given moments: N(m + B E u, unseen_cov + B Cov(u) B')."""
    return SymbolicGaussian(
        state.mean + decomposition.root @ u.mean,
        decomposition.unseen_cov + decomposition.root @ u.cov @ decomposition.root.T,
    )


def _masked(y: Array, mean: Array, cov: Array) -> tuple[Array, Array, Array]:
    """Which series are missing, the residual y - mean, and its covariance.

    A missing series gets a residual of zero and a variance of one, and is independent of the rest.
    """
    missing = map_elements(is_nan, y)
    cov = map_elements(
        select, missing[:, None], eye(len(y)), map_elements(select, missing, eye(len(y)), cov)
    )
    return missing, map_elements(select, missing, 0.0, y - mean), _symmetric(cov)


def _log_normal(missing: Array, residual: Array, lower: Array) -> Value:
    whitened = solve_lower(lower, residual)
    deviance = whitened @ whitened + math.log(2 * math.pi) * (1.0 - missing).sum()
    is_definite = np.prod(map_elements(less, 0.0, lower.diagonal()))
    return select(is_definite, -0.5 * deviance - map_elements(log, lower.diagonal()).sum(), -np.inf)


def normal_log_density(y: Array, mean: Array, cov: Array) -> Value:
    """The log density under N(mean, cov) of the entries of y (p,) that are not NaN."""
    missing, residual, cov = _masked(y, mean, cov)
    return _log_normal(missing, residual, cholesky(cov)[0])


def kalman_update(
    state: SymbolicGaussian, y: Array, mean: Array, design: Array, noise: Array
) -> tuple[SymbolicGaussian, Value]:
    """The Kalman update for y = mean + H (x - m) + N(0, R), and the log density of y.

    With H the `design` (p, n) and R the `noise` (p, p):

        S = H P H' + R,    K = P H' S^-1
        m^+ = m + K (y - mean),    P^+ = (I - K H) P (I - K H)' + K R K'
    """
    missing, residual, noise = _masked(y, mean, noise)
    design = map_elements(select, missing[:, None], 0.0, design)
    lower = cholesky(design @ state.cov @ design.T + noise)[0]
    gain = solve_upper(lower.T, solve_lower(lower, design @ state.cov)).T
    cov = joseph_product(state.cov, gain, design) + gain @ noise @ gain.T
    log_density = _log_normal(missing, residual, lower)
    return SymbolicGaussian(state.mean + gain @ residual, cov), select(
        cholesky(noise)[1], log_density, -np.inf
    )


def linear_observation(model: Dynamics, state: SymbolicGaussian) -> tuple[Array, Array, Array]:
    """The `mean`, `design` and `noise` that `kalman_update` takes, for a linear observation."""
    assert model.obs_moments is not None
    mean, noise = model.obs_moments
    return as_function(model.x, mean)(state.mean), jacobian(mean, model.x), noise


def log_density_by_identity(
    model: Dynamics, state: SymbolicGaussian, decomposition: StateDecomposition, u: SymbolicGaussian
) -> Value:
    """The log density of y from Bayes' rule, at the updated mean x.

        p(y_t | y_{1:t-1}) = p(y_t | x) p(x | y_{1:t-1}) / p(x | y_{1:t})

    This is the factor in eq. 3.3 of Bhattacharya and Wilson. `state` is the predicted state, and
    `u` holds the updated moments of u.
    """
    likelihood = as_function(model.x, model.log_likelihood)(
        state.mean + decomposition.root @ u.mean
    ).item()
    return (
        likelihood
        - 0.5 * (u.mean @ u.mean)
        + map_elements(log, cholesky(u.cov)[0].diagonal()).sum()
    )


def update_by_moments(
    model: Dynamics, state: SymbolicGaussian, method: FilterMethod, identity: bool
) -> tuple[SymbolicGaussian, Value, Value]:
    """The update of the EKF or the UKF, from the observation's mean and covariance given x.

    Returns the new state, the log density of y, and whether the new mean missed the true mode.
    """
    assert model.obs_moments is not None
    decomposition = decompose(flat(*model.obs_moments), model.x, state)
    mean, slope, noise = _linearised(
        *model.obs_moments, model.x, state.mean, decomposition.root, method
    )
    d = decomposition.root.shape[1]
    u, log_density = kalman_update(
        SymbolicGaussian(array(np.zeros(d)), eye(d)), model.y, mean, slope, noise
    )
    if model.is_exact:  # the identity and the check of the mode need a density given x
        return recompose(state, decomposition, u), log_density, 0.0
    # A normal density is no stand-in for that of a count, or of a skewed or heavy-tailed law.
    if identity or not model.is_normal:
        log_density = log_density_by_identity(model, state, decomposition, u)
    score = array(pullback(model.log_likelihood, 1.0, model.x))
    slope = (
        as_function(model.x, score)(state.mean + decomposition.root @ u.mean) @ decomposition.root
        - u.mean
    )
    return (
        recompose(state, decomposition, u),
        log_density,
        less(_MODE_TOLERANCE**2, slope @ u.cov @ slope),
    )


def smoothed(
    model: Dynamics, filtered: SymbolicGaussian, later: SymbolicGaussian, method: FilterMethod
) -> SymbolicGaussian:
    """One step of the Rauch-Tung-Striebel smoother, from the next state's smoothed moments.

    With m^-, P^- and the cross-covariance C from `predict`:

        G = C (P^-)^-1
        m^s_t = m_t + G (m^s_{t+1} - m^-),    P^s_t = P_t + G (P^s_{t+1} - P^-) G'
    """
    predicted, cross = predict(model, filtered, method)
    lower = cholesky(predicted.cov)[0]
    gain = solve_upper(lower.T, solve_lower(lower, cross.T)).T
    if method.filter == "ekf" or is_affine(model.next_mean, model.x):
        slope = as_function(model.x, jacobian(model.next_mean, model.x))(filtered.mean)
        conditional_cov = (
            joseph_product(filtered.cov, gain, slope) + gain @ model.state_cov @ gain.T
        )
    else:
        conditional_cov = filtered.cov - gain @ cross.T
    mean = filtered.mean + gain @ (later.mean - predicted.mean)
    return SymbolicGaussian(mean, _symmetric(conditional_cov + gain @ later.cov @ gain.T))
