"""The PyMC model behind `structural`.

    level_t = level_{t-1} + drift + slope_{t-1} + v_t[0]
    slope_t = damping slope_{t-1} + v_t[1]
    z_t = level_t + seasons_t + regressors_t + w_t

z is the series on its Box-Cox scale. The drift is a constant that is shrunk towards zero. v and w
are mixtures, whose wide components are the jumps and the outliers. For counts, z without w is the
log rate. `sigma` is about the error of a forecast one step ahead. `gain` is the
share of that error which moves the level, as in exponential smoothing.

Saved fits rebuild this model, so a change to it needs a new `STRUCTURAL_FORMAT` and a migration.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_dpssm._types import Array
from pymc_dpssm.distributions.linear.state_space import StateSpace
from pymc_dpssm.specs.data.observed import Observed
from pymc_dpssm.specs.linear.components import Level, Regression
from pymc_dpssm.specs.linear.counts import Binomial, NegativeBinomial
from pymc_dpssm.specs.linear.events import Events
from pymc_dpssm.specs.linear.noises import Gaussian, GaussianMixture
from pymc_dpssm.specs.linear.periodic import Seasonal
from pymc_dpssm.specs.linear.systems import LinearSystem
from pymc_dpssm.workflows.base.periods import changes_clocks
from pymc_dpssm.workflows.structural.choices import (
    BINARY,
    HEAVY_TAILED,
    Choices,
    Season,
    to_scale,
)

SERIES, SHOCKS, ERRORS = "y", "shocks", "errors"
JUMP_ODDS = "jump_odds"
# Components 0 and 1 of both mixtures are ordinary: a Gaussian, and one that is three times as wide.
ORDINARY_LABELS = 2
LEVEL_JUMP = 2  # of SHOCKS, whose last component is a turn of the slope
_ORDINARY_WEIGHTS, _ORDINARY_FACTORS = np.array([0.95, 0.05, 0, 0]), np.array([1.0, 9, 1, 1])
_EXPECTED_JUMPS = 0.5
_LEAST_ERROR = 0.01  # in steps; it gives data without noise a proper posterior
_DAMPING = 0.85  # where it is not learned


def _share(name: str, mu: float, sigma: float) -> Any:
    """A logit-normal variable. PyMC's own is sampled without a transform, and diverges."""
    return pm.Deterministic(name, pt.sigmoid(pm.Normal(f"{name}_raw", mu, sigma)))


def _weights(odds: Any, rare_shares: list[float]) -> Any:
    return (_ORDINARY_WEIGHTS + odds * np.array([0, 0, *rare_shares])) / (1 + odds)


def _trend(
    choices: Choices, n_times: int, level_sd: Any, slope_sd: Any, damping: Any
) -> LinearSystem:
    """The level, with its slope and drift if it has those. `slope_sd` is the stationary one."""
    odds = pm.LogNormal(JUMP_ODDS, np.log(_EXPECTED_JUMPS / n_times), 1)
    level = level_sd**2 * _ORDINARY_FACTORS + np.array([0, 0, choices.jump**2, 0])
    if not choices.has_slope:
        shocks = GaussianMixture(SHOCKS, _weights(odds, [1, 0])[:3], 0, level[:3])
        return Level(shocks, choices.start, choices.start_sd**2, "trend")
    turn = choices.jump**2 / max(n_times, 16)
    slope = slope_sd**2 * (1 - damping**2) * _ORDINARY_FACTORS + np.array([0, 0, 0, turn])
    shocks = GaussianMixture(SHOCKS, _weights(odds, [0.6, 0.4]), 0, pt.stack([level, slope], 1))
    transition = np.array([[1.0, 1, 1], [0, 0, 0], [0, 0, 1]]) + damping * np.diag([0.0, 1, 0])
    variances = np.array([choices.start_sd, 0, choices.drift_sd]) ** 2 + slope_sd**2 * np.eye(3)[1]
    start = {"initial_mean": np.array([choices.start, 0, 0]), "initial_cov": variances}
    return LinearSystem(transition, [1, 0, 0], shocks, np.eye(3, 2), name="trend", **start)


def _seasonal(season: Season, choices: Choices, wall_clock: bool | None) -> Seasonal:
    harmonics = len(season.variances)

    def per_state(values: Array) -> Array:
        return np.repeat(values, 2)[: 2 * harmonics - (harmonics == season.period / 2)]

    noise = None
    if season.drifts:
        sd = pm.LogNormal("season_sd", np.log(0.03 * choices.step), 1)
        noise = Gaussian(sd * per_state(np.arange(1, harmonics + 1) ** -0.375))
    variances = per_state(np.array(season.variances) + (_LEAST_ERROR * choices.step) ** 2)
    name = f"season_{season.period:.0f}"
    return Seasonal(
        season.period, noise, 0, variances, name, harmonics=harmonics, wall_clock=wall_clock
    )


def _measured(choices: Choices, n_times: int) -> tuple[Any, Any]:
    """The trend and the errors of a series of measurements."""
    # In units of its posterior sd, as the others nearly are, so that NUTS needs little tuning.
    unit = 1.2 / np.sqrt(n_times + 3)
    scaled = pm.Normal("sigma_raw", 0, 0.7 / unit)
    sigma = pm.Deterministic("sigma", 0.85 * choices.step * pt.exp(unit * scaled))
    # Without a slope, regressors are meant to explain the slow changes.
    gain = _share("gain", *((0.6, 1.6) if choices.has_slope else (-2, 1.5)))
    slope_sd, damping = None, _DAMPING
    if choices.has_slope:
        slope_sd = pm.LogNormal("slope_sd", np.log(0.7 * choices.step / np.sqrt(n_times)), 1.1)
        # Beside a drifting season, the damping's gradient would cost as much as all the rest.
        if not any(season.drifts for season in choices.seasons):
            damping = _share("damping", 1.5, 1)
    trend = _trend(choices, n_times, sigma * gain, slope_sd, damping)
    widths = np.array([0, 0, 6 * choices.step, choices.extreme]) + _LEAST_ERROR * choices.step
    variances = sigma**2 * (1 - gain) * _ORDINARY_FACTORS + widths**2
    weights = _weights(pm.LogNormal("outlier_odds", np.log(0.007), 1), [0.85, 0.15])
    return trend, GaussianMixture(ERRORS, weights, 0, variances)


def _counted(choices: Choices, n_times: int) -> tuple[Any, Any]:
    """The same for counts, which say too little to learn as many parameters."""
    level_sd = pm.LogNormal("sigma", np.log(0.3 / np.sqrt(n_times)), 1.3)
    trend = _trend(choices, n_times, level_sd, 0.15 * level_sd, _DAMPING)
    if choices.likelihood == BINARY:
        return trend, Binomial(1)
    return trend, NegativeBinomial(pm.LogNormal("alpha", 2.5, 1.5))


def regressions(X: Any, events: Any, is_sparse: bool) -> list[LinearSystem]:
    """The components for the user's regressors and events."""
    parts: list[LinearSystem] = [] if X is None else [Regression(X, sparse=is_sparse)]
    if events is not None:
        parts.append(events if isinstance(events, Events) else Events(events))
    return parts


def structural_model(data: Observed, X: Any, events: Any, choices: Choices) -> pm.Model:
    """Build the model of one series."""
    parts = _measured if choices.likelihood == HEAVY_TAILED else _counted
    with pm.Model(model=None) as model:
        system, obs_noise = parts(choices, data.n_times)
        wall_clock = changes_clocks(data.layout.index) or None
        for season in choices.seasons:
            system = system + _seasonal(season, choices, wall_clock)
        for part in regressions(X, events, choices.is_sparse):
            system = system + part
        values = to_scale(data.values, choices.power)
        observed = replace(data, values=values, is_vector=True, columns=None, tensor=None)
        StateSpace(SERIES, system, obs_noise, observed=observed)
    return model
