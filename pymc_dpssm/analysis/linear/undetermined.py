"""Finding future regressors whose effect the data did not determine."""

import warnings

import numpy as np

from pymc_dpssm._types import Array
from pymc_dpssm.distributions.linear.meta import INPUTS, StateSpaceMeta
from pymc_dpssm.kernels.kalman.model import KalmanModel
from pymc_dpssm.specs.linear.identifiability import IdentifiabilityWarning

_TOLERANCE = 1e-7  # relative to a regressor's size, so that units do not matter


def _free_responses(design: Array, transition: Array, n_times: int) -> Array:
    """The signals (n_times, n) of each initial state without noise: design @ transition^t."""
    rows, power = design[None], transition
    with np.errstate(all="ignore"):
        while len(rows) < n_times:
            rows, power = np.vstack([rows, rows @ power]), power @ power
    return rows[:n_times, np.isfinite(rows[:n_times]).all(axis=0)]


def _undetermined(X: Array, others: Array, is_seen: Array, is_new: Array) -> Array:
    """Mark the regressors (k,) in combinations that are zero where seen, but not at new times.

    A combination counts as zero if the `others` (T, n), the other states' signals, can mimic it.
    """
    sizes = np.abs(X[is_seen]).max(axis=0, initial=0)
    sizes = np.where(sizes > 0, sizes, np.abs(X[is_new]).max(axis=0))
    X = X / np.where(sizes > 0, sizes, 1)
    sizes = np.abs(others[is_seen]).max(axis=0, initial=0)
    others = others[:, sizes > 0] / sizes[sizes > 0]
    rest = X - others @ np.linalg.lstsq(others[is_seen], X[is_seen], rcond=1e-10)[0]
    _, values, directions = np.linalg.svd(np.linalg.qr(rest[is_seen], mode="r"))
    null = directions[np.count_nonzero(values > _TOLERANCE * np.sqrt(is_seen.sum())) :]
    return np.abs(rest[is_new] @ null.T @ null).max(axis=0) > 1000 * _TOLERANCE


def warn_of_undetermined(meta: StateSpaceMeta, model: KalmanModel, y: Array, is_new: Array) -> None:
    """Warn if the regressors at the new times of an extended model go where the data never did."""
    regressions = {exogenous.name for exogenous in meta.exogenous} - {INPUTS}
    if not regressions or "X" in meta.varying:
        return
    is_regressor = np.zeros(model.design.shape[2], bool)
    for name, start, stop in meta.components:
        is_regressor[start:stop] = name in regressions
    design = model.design[:: model.regimes, 0]
    if len(design) != len(y):
        return
    transitions = model.transition[:, ~is_regressor][:, :, ~is_regressor]
    is_steady = not np.ptp(design[:, ~is_regressor], axis=0).any()
    is_steady &= not np.ptp(transitions, axis=0).any()
    members = np.split(np.arange(len(y)), np.flatnonzero(np.diff(model.member)) + 1)
    others = np.zeros((len(y), 0))
    if is_steady:
        others = _free_responses(design[0, ~is_regressor], transitions[0], max(map(len, members)))
    is_seen, found = ~np.isnan(y[:, 0]), np.zeros(is_regressor.sum(), bool)
    for rows in members:
        if is_seen[rows].any():
            X = design[rows][:, is_regressor]
            found |= _undetermined(X, others[: len(rows)], is_seen[rows], is_new[rows])
    # A sparse regression may have more columns than rows. Only one that never moved is unknown.
    is_sparse = np.zeros_like(is_regressor)
    for _, start, stop in meta.components:
        is_sparse[start:stop] = any(site.start == start for site in meta.sparse)
    if is_seen.any():
        found &= ~(is_sparse & (np.ptp(design[is_seen], axis=0) > 0))[is_regressor]
    if found.any():
        names = [meta.state_names[k] for k in np.flatnonzero(is_regressor)[found]]
        warnings.warn(
            f"The forecast depends on a combination of the coefficients {names} that is only its "
            "prior: in the data those regressors were zero, or moved in step with each other or "
            "with another component, and in the forecast they do not. Give their component an "
            "`initial_mean` and an `initial_cov` that say what is known of them.",
            IdentifiabilityWarning,
            stacklevel=4,
        )
