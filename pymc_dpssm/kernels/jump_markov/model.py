"""The jump Markov linear system of Balenzuela et al. (2020), and its conjugate update.

    [y_t, x_{t+1}] = Gamma[z_t] [x_t, u_t] + N(0, Pi[z_t])

Given the states and the regimes z_t, each regime is a multivariate regression of the left side on
[x_t, u_t]. Its matrix-normal inverse-Wishart prior is conjugate, so a Gibbs sweep draws the states
by simulation smoothing, and then Gamma and Pi from that regression's posterior.

To the Kalman kernels the left side is the state, of which the first part is observed exactly.
Correlated noise and missing outputs then need nothing of their own. There are T times, m regimes, n
states, k inputs and p outputs; d = p + n and w = n + k.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pymc_dpssm._types import Array
from pymc_dpssm.kernels.jump_markov.matrices import (
    add_row,
    block,
    cholesky,
    identity,
    product,
    solve_triangular,
    transposed,
)
from pymc_dpssm.kernels.kalman.filtering import kalman_filter
from pymc_dpssm.kernels.kalman.model import (
    NO_PANEL,
    KalmanModel,
    NoiseBank,
    is_series_start,
    member_at,
    size_tag,
    with_tag,
)
from pymc_dpssm.kernels.kalman.simulation_smoother import draw_start_and_path
from pymc_dpssm.kernels.numerics.linalg import copy_matrix, set_scaled
from pymc_dpssm.kernels.runtime.jit import inner_kernel, kernel

# Without a floor, data that have no noise would drive every covariance to zero.
LEAST_NOISE_LEVEL = 1e-10


class RegimeSystems(NamedTuple):
    """The coefficients and the noise covariance of each regime."""

    coefficients: Array  # (m, d, w) Gamma = [[C, D], [A, B]]
    covs: Array  # (m, d, d) Pi = [[R, S'], [S, Q]]


class IOData(NamedTuple):
    """The input and output data, and the prior of the state at the first observation."""

    y: Array  # (T, p)
    inputs: Array  # (T, k)
    initial_mean: Array  # (n,)
    initial_cov: Array  # (n, n)
    member: Array = NO_PANEL  # the record of each time, as in `KalmanModel`


class DataGivenRegimes(NamedTuple):
    """The data with a path of regimes, which together give the systems a likelihood."""

    io_data: IOData
    regime: Array  # (T,) int32
    tag: tuple[int, ...]  # the `size_tag` of their Kalman model


def given_regimes(io_data: IOData, regime: Array) -> DataGivenRegimes:
    """Join the data to a copy of a path of regimes (T,)."""
    p = io_data.y.shape[1]
    d = p + len(io_data.initial_mean)
    return DataGivenRegimes(io_data, np.array(regime, np.int32), size_tag(d, d, p))


class SystemPrior(NamedTuple):
    """A matrix-normal inverse-Wishart law, as pseudo-observations of [x_t, u_t, y_t, x_{t+1}]."""

    rows: Array  # (w + d, w + d)
    nu: float


@kernel
def pseudo_observations(mean: Array, column_cov: Array, scale: Array) -> Array:
    """Return the `rows` of a `system_prior`."""
    d, w = mean.shape
    (column_root, column_log_det), (root, log_det) = cholesky(column_cov), cholesky(scale)
    if np.isnan(column_log_det + log_det):
        raise ValueError("A JumpMarkovPrior's `column_cov` and `scale` must be positive definite.")
    regressors = solve_triangular(column_root, identity(w), True)
    responses, rows = product(regressors, transposed(mean)), np.zeros((w + d, w + d))
    for j in range(w):
        for i in range(w):
            rows[i, j] = regressors[i, j]
    for j in range(d):
        for i in range(w + d):
            rows[i, w + j] = responses[i, j] if i < w else root[j, i - w]
    return rows


def system_prior(mean: Array, column_cov: Array, scale: Array, nu: float) -> SystemPrior:
    """Write a prior as pseudo-observations: `mean` (d, w), `column_cov` (w, w), `scale` (d, d)."""
    arrays = (np.array(array, float, order="C") for array in (mean, column_cov, scale))
    return SystemPrior(pseudo_observations(*arrays), float(nu))


@inner_kernel
def prior_residuals(prior: SystemPrior, coefficients: Array) -> Array:
    """Return the residuals (d, w + d) of the pseudo-observations under one Gamma (d, w)."""
    d, w = coefficients.shape
    residuals = transposed(block(prior.rows, 0, w, w + d, d))
    for i in range(d):
        for row in range(w + d):
            for j in range(w):
                residuals[i, row] -= coefficients[i, j] * prior.rows[row, j]
    return residuals


@inner_kernel
def prior_terms(prior: SystemPrior, systems: RegimeSystems) -> tuple[float, float]:
    """Return the two sums over regimes on which the prior density depends.

    One is of log det Pi / 2, and is NaN unless every Pi is positive definite. The other is of
    tr(Pi^-1 (scale + (Gamma - mean) column_cov^-1 (Gamma - mean)')).
    """
    log_roots = distance = 0.0
    for k in range(len(systems.covs)):
        root, log_root = cholesky(systems.covs[k])
        whitened = solve_triangular(root, prior_residuals(prior, systems.coefficients[k]), True)
        log_roots += log_root
        for i in range(len(whitened)):
            for j in range(whitened.shape[1]):
                distance += whitened[i, j] * whitened[i, j]
    return log_roots, distance


@kernel
def log_prior(prior: SystemPrior, systems: RegimeSystems) -> float:
    """The log prior density, less a constant; -inf unless every covariance is positive definite."""
    log_roots, distance = prior_terms(prior, systems)
    total = -(prior.nu + len(prior.rows) + 1) * log_roots - 0.5 * distance
    return -np.inf if np.isnan(total) else total


@kernel
def untagged_model(io_data: IOData, systems: RegimeSystems, regime: Array) -> KalmanModel:
    """The `kalman_model` with an empty `size_tag`. It shares the covariances and `regime` (T,)."""
    (n_times, p), (m, d, w) = io_data.y.shape, systems.coefficients.shape
    n, coefficients = d - p, systems.coefficients
    transition, design, selection = np.zeros((m, d, d)), np.zeros((m, p, d)), np.zeros((m, d, d))
    for k in range(m):
        for i in range(d):
            selection[k, i, i] = 1.0
            for j in range(n):
                transition[k, i, p + j] = coefficients[k, i, j]
        for i in range(p):
            design[k, i, i] = 1.0
    offset = np.zeros((n_times * m if w > n else m, d))
    for k in range(m):
        for i in range(d):
            for j in range(n, w):
                for t in range(n_times):
                    offset[t * m + k, i] += coefficients[k, i, j] * io_data.inputs[t, j - n]
    initial_mean, initial_cov = np.zeros(d), np.zeros((d, d))
    for i in range(n):
        initial_mean[p + i] = io_data.initial_mean[i]
        for j in range(n):
            initial_cov[p + i, p + j] = io_data.initial_cov[i, j]
    labels, obs_labels = np.zeros((1, n_times), np.int32), np.zeros((1, n_times), np.int32)
    for t in range(n_times):
        labels[0, t] = regime[t]
    edges, obs_edges = np.zeros(2, np.int32), np.zeros(2, np.int32)
    edges[1], obs_edges[1] = d, p
    return KalmanModel(
        transition,
        design,
        selection,
        offset,
        np.zeros((m, p)),
        initial_mean,
        initial_cov,
        NoiseBank(np.zeros((m, d)), systems.covs, labels, edges),
        NoiseBank(np.zeros((1, p)), np.zeros((1, p, p)), obs_labels, obs_edges),
        (),
        m,
        regime,
        io_data.member,
        np.zeros(0, np.int8),
    )


@inner_kernel
def tagged_model(data: DataGivenRegimes, systems: RegimeSystems) -> KalmanModel:
    """The `kalman_model`, for compiled code."""
    model = untagged_model(data.io_data, systems, data.regime)
    return with_tag(model, data.tag, model.state_offset)


def kalman_model(data: DataGivenRegimes, systems: RegimeSystems) -> KalmanModel:
    """The model with the state [y_t, x_{t+1}] that the Kalman kernels take."""
    return untagged_model(data.io_data, systems, data.regime)._replace(size_tag=data.tag)


@kernel
def systems_log_likelihood(data: DataGivenRegimes, systems: RegimeSystems) -> float:
    """The log-likelihood of the systems, with the states integrated out."""
    return kalman_filter(tagged_model(data, systems), data.io_data.y, False, False, False)[0]


@kernel
def draw_regression_rows(data: DataGivenRegimes, systems: RegimeSystems, rng: Generator) -> Array:
    """Draw the regressions' rows [x_t, u_t, y_t, x_{t+1}], (T, w + d), given data and regimes."""
    io_data, (_, d, w) = data.io_data, systems.coefficients.shape
    n_times, p = io_data.y.shape
    start, path = draw_start_and_path(tagged_model(data, systems), io_data.y, rng)
    rows, n = np.zeros((n_times, w + d)), d - p
    for t in range(n_times):
        is_first, member = (
            t == 0 or is_series_start(io_data.member, t),
            member_at(io_data.member, t),
        )
        for j in range(n):
            rows[t, j] = start[member, p + j] if is_first else path.state[t - 1, p + j]
        for j in range(n, w):
            rows[t, j] = io_data.inputs[t, j - n]
        for j in range(d):
            rows[t, w + j] = path.state[t, j]
    return rows


@inner_kernel
def _draw_from_triangle(triangle: Array, nu: float, d: int, rng: Generator) -> tuple[Array, Array]:
    """Draw Gamma (d, w) and Pi (d, d), given the triangle [[R11, R12], [0, R22]] of a QR.

    With Z standard normal and root' root = Pi::

        Pi     ~ InverseWishart(nu, R22' R22)
        Gamma' = R11^-1 (R12 + Z root)
    """
    w, bartlett = len(triangle) - d, np.zeros((d, d))
    for i in range(d):
        for j in range(d):
            bartlett[i, j] = rng.standard_normal()  # the upper triangle is not read
    for i in range(d):
        bartlett[i, i] = np.sqrt(2.0 * rng.standard_gamma(0.5 * (nu - i)))
    root = solve_triangular(bartlett, block(triangle, w, w, d, d), True)
    scattered = block(triangle, 0, w, w, d)
    for i in range(w):
        for k in range(d):
            normal = rng.standard_normal()
            for j in range(d):
                scattered[i, j] += normal * root[k, j]
    coefficients = solve_triangular(block(triangle, 0, 0, w, w), scattered, False)
    return transposed(coefficients), product(transposed(root), root)


@kernel
def draw_systems(
    prior: SystemPrior, rows: Array, regime: Array, m: int, d: int, rng: Generator
) -> RegimeSystems:
    """Draw each of the m regimes' matrices from those rows (T, w + d) that `regime` gives it.

    It takes the QR factorisation of those rows and the prior's, so no sums of squares are
    subtracted.
    """
    size = len(prior.rows)
    systems, row = RegimeSystems(np.zeros((m, d, size - d)), np.zeros((m, d, d))), np.zeros(size)
    for k in range(m):
        triangle, nu = np.zeros((size, size)), prior.nu
        for i in range(size):
            set_scaled(row, 1.0, prior.rows[i], size)
            add_row(triangle, row)
        for t in range(len(rows)):
            if regime[t] == k:
                set_scaled(row, 1.0, rows[t], size)
                add_row(triangle, row)
                nu += 1.0
        coefficients, cov = _draw_from_triangle(triangle, nu, d, rng)
        copy_matrix(systems.coefficients[k], coefficients, d, size - d)
        copy_matrix(systems.covs[k], cov, d, d)
    return systems


def draw_system(prior: SystemPrior, rows: Array, d: int, rng: Generator) -> tuple[Array, Array]:
    """Draw Gamma (d, w) and Pi (d, d) of a single regime, given its rows (count, w + d)."""
    coefficients, covs = draw_systems(prior, rows, np.zeros(len(rows), np.int32), 1, d, rng)
    return coefficients[0], covs[0]
