"""Default priors, scaled to the data so that results do not depend on its units."""

import copy
import warnings
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from pymc_dpssm._types import Array, Tensor
from pymc_dpssm.specs.data.members import for_all_members, placeholders
from pymc_dpssm.specs.data.panel_index import PanelIndex
from pymc_dpssm.specs.data.parameters import as_cov, as_vector, typical_value
from pymc_dpssm.specs.linear.components import Trend
from pymc_dpssm.specs.linear.noises import DPMixture, NormalInverseWishart
from pymc_dpssm.specs.linear.systems import LinearSystem

ALPHA_PRIOR = {"alpha": 2.0, "beta": 2.0}
_LARGE_ALPHA = 3.0  # about the 98th percentile of that prior
_INITIAL_SPREADS = 10.0  # the default initial sd, in spreads of the data
# A diffuse state's variance, in default variances, for the one filter with no exact diffuse form.
NEARLY_DIFFUSE = 1e12
_LEAST_LOG_SPREAD = 1.0  # of a log rate or a logit, which has no units
_UNSEEN_SPREAD = 1e6  # of data that are yet to come, in typical steps
DENSITY_KAPPA, DENSITY_FREEDOM, _DENSITY_WIDTH = 0.05, 2.0, 0.3
_HORIZON = 10  # steps over which the effect of a state on the data is measured


def _first_positive(*candidates: float) -> float:
    return next(value for value in (*candidates, 1.0) if value > 0)


def _median(values: Array) -> Array:
    """The median along the last axis, which is kept, of the values that are not NaN."""
    count = np.count_nonzero(~np.isnan(values), axis=-1, keepdims=True)
    middle = np.concatenate([np.maximum(count - 1, 0) // 2, count // 2], axis=-1)
    return np.take_along_axis(np.sort(values), middle, -1).mean(axis=-1, keepdims=True)


def step_scales(y: Array) -> Array:
    """The typical size (..., p) of a step to the next value in y (..., T, p), outliers apart.

    It is the scaled median absolute deviation of the steps. Where that is zero, the first positive
    one of their sd, their absolute mean and the first absolute value stands in, or else 1.
    """
    values = np.pad(y.swapaxes(-1, -2), [(0, 0)] * (y.ndim - 1) + [(0, 1)], constant_values=np.nan)
    values = np.take_along_axis(values, np.argsort(np.isnan(values), kind="stable"), -1)
    valid_changes = np.ma.masked_invalid(changes := np.diff(values))
    robust = _median(np.abs(changes - _median(changes)))[..., 0] / special.ndtri(0.75)
    # Steps that are equal but for rounding say nothing about the noise.
    rounding = 1e-13 * np.abs(np.nan_to_num(values)).max(axis=-1)
    plain, slope = (
        np.ma.filled(statistic, 0)
        for statistic in (valid_changes.std(axis=-1), abs(valid_changes.mean(axis=-1)))
    )
    first = np.abs(values[..., 0])
    usable = [robust > rounding, plain > rounding, slope > 0, first > 0]
    return np.select(usable, [robust, plain, slope, first], 1.0)


def shared_step_scales(y: Array) -> Array:
    """The `step_scales` (p,) of y (T, p), or their median over the members if y is (S, T, p)."""
    if y.ndim == 2:
        return step_scales(y)
    counts = np.count_nonzero(~np.isnan(y), axis=1)
    telling = counts >= np.minimum(counts.max(axis=0), 3)
    return np.nanmedian(np.where(telling, step_scales(y), np.nan), axis=0)


def sizes_in_state(part: LinearSystem, directions: Array, scales: Array) -> Array:
    """How far the state must move along each column of `directions` to move y by `scales`."""
    design = np.sqrt(np.mean(part.design.typical**2, axis=0))
    if not part.design.varies:
        design = part.design.typical[0]
    if part.has_indicators:
        design = np.ones_like(design)
    peaks = np.zeros((len(design), directions.shape[1]))
    for _ in range(max(part.size, _HORIZON)):
        peaks = np.maximum(peaks, np.abs(design @ directions))
        directions = part.transition.typical.mean(axis=0) @ directions
    effect = (peaks / scales[..., None]).max(axis=-2)
    # A direction that y does not see at the starting point is taken to be in the units of y.
    seen = effect > 0
    return np.where(seen, 1 / np.where(seen, effect, 1), scales.max(axis=-1, keepdims=True))


def constant_outputs(part: LinearSystem) -> tuple[Array, Array]:
    """The states that the transition keeps as they are (n, j), and their outputs (p, j)."""
    fixed = all(matrix.parameter.known is not None for matrix in (part.transition, part.design))
    kept = np.zeros((part.size, 0))
    if (fixed or isinstance(part, Trend)) and not part.transition.varies:  # under any damping
        kept = linalg.null_space(part.transition.typical[0] - np.eye(part.size), rcond=1e-12)
    if part.design.varies and kept.size:
        changes = (part.design.typical - part.design.typical[0]).reshape(-1, part.size) @ kept
        kept = kept @ linalg.null_space(np.linalg.qr(changes, mode="r"), rcond=1e-12)
    return kept, part.design.typical[0] @ kept


def _as_members(part: LinearSystem, panel_index: PanelIndex) -> list[LinearSystem]:
    """Copy a system for each member, with that member's typical values over its times."""
    systems = [copy.copy(part) for _ in panel_index.members]
    for key in ("transition", "design", "initial_mean"):
        if (given := getattr(part, key)) is None:
            continue
        values = typical_value(for_all_members(given.tensor, panel_index.members))
        for s, system in enumerate(systems):
            setattr(system, key, stand_in := copy.copy(given))
            stand_in.typical = values[s % len(values)]
            if getattr(given, "varies", False):
                times = panel_index.time[panel_index.starts[s] :][: panel_index.lengths[s]]
                stand_in.typical = stand_in.typical[times]
    return systems


def initial_states(
    parts: tuple[LinearSystem, ...], y: Array | None, scales: Array | None, panel_index: PanelIndex
) -> list[tuple[Array, Array]]:
    """The `initial_state` of each member as if it stood alone, from the padded data y."""
    given = [m for part in parts for m in (part.transition, part.design, part.initial_mean) if m]
    differ = any(getattr(m, "varies", False) or placeholders(m.tensor) for m in given)
    if y is None or not (panel_index.is_panel and differ):
        return initial_state(parts, y, scales)
    members = zip(*(_as_members(part, panel_index) for part in parts), strict=True)
    by_member = [
        initial_state(systems, values, scales) for systems, values in zip(members, y, strict=True)
    ]
    return [
        (np.array(prior)[:, 0], np.array(prior)[:, 1]) for prior in zip(*by_member, strict=True)
    ]


def initial_means_and_spreads(
    parts: tuple[LinearSystem, ...], y: Array | None, scales: Array | None = None
) -> tuple[list[Array], Array]:
    """Each part's initial mean (..., n), and the spreads (..., p) of y (..., T, p) about them.

    Data that come with `scales` are the rough signal of counts.
    """
    lead = () if y is None else y.shape[:-2]
    means = [
        np.zeros((*lead, part.size)) + (part.initial_mean.typical if part.initial_mean else 0)
        for part in parts
    ]
    spreads = np.ones(parts[0].design.rows) if scales is None else _UNSEEN_SPREAD * scales
    if y is not None:
        rest = np.ma.masked_invalid(y) - sum(
            (mean @ part.design.typical[0].T)[..., None, :]
            for part, mean in zip(parts, means, strict=True)
        )
        # Inputs and regressors can put the level far from the data, so then it is not centred.
        plain = not any(
            part.control or part.feedthrough or (part.design.varies and not part.has_indicators)
            for part in parts
        )
        for part, mean in zip(parts, means, strict=True):
            kept, outputs = constant_outputs(part)
            free = not (part.initial_mean or part.initial_cov or part.stationary)
            if plain and free and kept.size and not part.has_indicators:
                weights = np.linalg.lstsq(outputs, rest.mean(axis=-2).filled(0).T, rcond=None)[0]
                mean += (kept @ weights).T
                rest = rest - (outputs @ weights).T[..., None, :]
        least = step_scales(y) if scales is None else _LEAST_LOG_SPREAD
        spreads = np.maximum(np.sqrt((rest**2).mean(axis=-2).filled(0)), least)
    return means, spreads


def initial_state(
    parts: tuple[LinearSystem, ...], y: Array | None, scales: Array | None = None
) -> list[tuple[Array, Array]]:
    """The default initial mean (n,) and variances (n,) of each part, for want of an `initial_cov`.

    They share any leading axis of y (..., T, p). Without data, the typical steps `scales` (p,) set
    the spread.
    """
    means, spreads = initial_means_and_spreads(parts, y, scales)
    # A regressor far from zero needs a larger coefficient than its size suggests, since only its
    # changes count, and an intercept that can take back the rest.
    offsets, priors = [_offsets(part) for part in parts], []
    for part, mean, offset in zip(parts, means, offsets, strict=True):
        is_intercept = np.abs(constant_outputs(part)[0]).max(axis=1, initial=0) > 1e-8
        widening = 1 + np.where(is_intercept, sum(map(np.sum, offsets)), offset)
        priors.append((mean, widening * (_INITIAL_SPREADS * _state_spreads(part, spreads)) ** 2))
        if part.p_include is not None:
            priors[-1] = mean, _slab_variances(part, y, scales)
    return priors


def _slab_variances(part: LinearSystem, y: Array | None, scales: Array | None) -> Array:
    """The variances (..., k) of a sparse regression's included coefficients.

    One sd of a column moves y by one of its own, or by a step if that is more. A wide prior would
    not be neutral here: the wider it is, the more evidence a column needs to get in.
    """
    spreads = np.ones(1)
    if y is not None:
        sds = np.ma.masked_invalid(y).std(axis=-2).filled(0)
        spreads = np.maximum(sds, step_scales(y) if scales is None else scales)
    return (spreads / point_scales(part.design.typical[:, 0])[2]) ** 2


def _offsets(part: LinearSystem) -> Array:
    """Per state, the squared mean of its `design` over time, in variances; zero if constant."""
    means, variances = (f(part.design.typical, axis=0) for f in (np.mean, np.var))
    varies = variances > 1e-20 * means**2
    return np.max(varies * means**2 / np.where(varies, variances, 1), axis=0)


def _state_spreads(part: LinearSystem, spreads: Array) -> Array:
    """Convert spreads of the data (..., p) to spreads of the states (..., n)."""
    sizes = sizes_in_state(part, np.eye(part.size), spreads)
    # A slope is measured by its effect over the whole horizon, but may be steep from the start.
    return np.where(np.any(part.design.typical, axis=(0, 1)), sizes, sizes * _HORIZON)


class BaseMeasure(NamedTuple):
    """The four parameters of a normal-inverse-Wishart base measure, with the defaults filled in."""

    mu: Tensor
    kappa: Tensor
    nu: Tensor
    scale: Tensor


def base_measure(noise: DPMixture, units: Array, confounded: bool) -> BaseMeasure:
    """The mixture's base measure, completed for noise coordinates of typical size `units`.

    Noise that is always on needs clusters much narrower than a typical step, while a jump is
    worth the name only if it is about that large. If the state can absorb the noise's mean, the
    clusters' means are kept within about one of their own sds of zero, which anchors the state.
    Centred clusters have no means to spread them, so they are wider.
    """
    base, size = noise.base, len(units)
    kappa = base.kappa.tensor if base.kappa else np.float64(1.0 if confounded else 0.05)
    nu = base.nu.tensor if base.nu else np.float64(size + 1.0)
    share = 0.15 if noise.always_on and not confounded else 0.5
    if noise.centred:
        share = 0.5 if noise.always_on else 2.0
    scale = as_cov(base.scale.tensor, size) if base.scale else np.diag((share * units) ** 2)
    return BaseMeasure(as_vector(base.mu.tensor, size), kappa, nu, scale)


def point_scales(points: Array) -> tuple[Array, Array, Array]:
    """The means and sds (d,) of points (T, d), and the positive sizes that stand for those sds."""
    seen = np.ma.masked_invalid(points)
    centres, sds = seen.mean(axis=0).filled(0), seen.std(axis=0).filled(0)
    units = [
        _first_positive(sd * (sd > 1e-13 * abs(c)), abs(c))
        for sd, c in zip(sds, centres, strict=True)
    ]
    return centres, sds, np.array(units)


def density_base(base: NormalInverseWishart | None, points: Array) -> NormalInverseWishart:
    """A base measure completed for points (T, d): clusters a third as wide as the whole."""
    (centres, sds, units), given = point_scales(points), base or NormalInverseWishart()
    completed = NormalInverseWishart(
        base.mu.tensor * np.ones(len(centres)) if base else centres,
        given.kappa.tensor if given.kappa else DENSITY_KAPPA,
        given.nu.tensor if given.nu else len(centres) + DENSITY_FREEDOM,
        given.scale.tensor if given.scale else (_DENSITY_WIDTH * units) ** 2,
    )
    assert completed.scale and completed.kappa
    widths = (
        np.diag(completed.scale.typical) if completed.scale.ndim == 2 else completed.scale.typical
    )
    reach = 10 * np.sqrt(widths * (1 + 1 / completed.kappa.typical) + sds**2)
    if np.any((np.abs(centres - completed.mu.typical) > reach) & ~np.isnan(points).all(axis=0)):
        warnings.warn(
            f"`base` is centred on {completed.mu.typical}, far from the data at {centres}, so it "
            "can only form very wide clusters. Give it a `mu`.",
            UserWarning,
            stacklevel=3,
        )
    return completed


def cluster_capacity(noise: DPMixture, n_times: int) -> int:
    """The number of cluster slots: `max_clusters`, or well above what the prior expects."""
    if noise.max_clusters is not None:
        return noise.max_clusters
    alpha = _LARGE_ALPHA
    if noise.alpha is not None:
        alpha = float(noise.alpha.typical) * (1 if noise.alpha.fixed else _LARGE_ALPHA)
    # The data can switch a rare noise on far more often than `p_active` says.
    n_active = n_times * (max(float(noise.p_active.typical), 0.1) if noise.p_active.fixed else 1)
    discount = max(float(noise.discount.typical), 1e-6)
    growth = np.log(special.poch(alpha + n_active, discount) / special.poch(alpha, discount))
    expected = alpha / discount * np.expm1(growth)
    return int(max(min(n_times, (1 + 2 * discount) * expected + 4 * np.sqrt(expected) + 8), 1))
