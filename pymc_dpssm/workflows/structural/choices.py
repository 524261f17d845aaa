"""What `structural` chooses before it samples: the likelihood, the scale, seasons and priors."""

import numbers
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from pymc_dpssm._types import Array
from pymc_dpssm.specs.data.parameters import one_of
from pymc_dpssm.specs.linear.count_scales import rough_signal, small_count_law
from pymc_dpssm.specs.linear.counts import Binomial, Poisson
from pymc_dpssm.workflows.structural.pilot import (
    SPARE_POINTS,
    Pilot,
    chance_of_drift,
    chance_of_gain,
    interventions,
    pilot_regression,
)

HEAVY_TAILED, COUNTS, BINARY = "heavy-tailed", "counts", "binary"
_SMALL_COUNT = 10
# The Box-Cox powers that are tried, with their log prior odds. Positive data mostly vary more
# when they are larger, which a short series cannot show.
_POWERS = {0.0: 2.0, 0.5: 1.0, 1.0: 0.0}
_LEAST_RANGE = 1.2  # the ratio of large to small values below which all powers are alike
_SHORT_PERIOD = 12  # up to which a season has all harmonics, and may drift
_HARMONICS = (7, 14, 28)  # of a long one; few choices, since each is compiled
_SEASON_LEVEL = 0.05  # of the test that a season must pass
_DRIFT_LEVEL = 0.1  # of the test after which it drifts
_DECAY = 1.5  # the power of a harmonic's number by which its prior variance falls


class Season(NamedTuple):
    """A season's period, and the prior variance of each of its harmonics."""

    period: float
    variances: tuple[float, ...]
    drifts: bool


class Choices(NamedTuple):
    """All that decides a structural model besides its data. Sizes are on the model's scale."""

    likelihood: str
    power: float  # of the Box-Cox scale: 0 is the logarithm, and 1 the data's own
    seasons: tuple[Season, ...]
    unsupported: tuple[float, ...]  # the calendar's periods that were left out
    has_slope: bool
    is_sparse: bool
    start: float  # the first level
    start_sd: float
    drift_sd: float  # of the slope's long-run mean
    step: float  # the typical error one step ahead
    jump: float  # the typical jump of the level
    extreme: float  # the largest outlier


def to_scale(y: Array, power: float) -> Array:
    """The Box-Cox transform, without the constant that would cost small values their digits."""
    return np.log(y) if power == 0 else y**power / power


def from_scale(z: Any, power: float) -> Any:
    """The inverse of `to_scale`. What lies below the range of a root becomes zero."""
    if power in (0, 1):
        return z if power else np.exp(np.minimum(z, 700))
    return np.maximum(power * z, 0) ** (1 / power)


def _waves(period: float, harmonics: int, n_times: int) -> Array:
    """Cosines and sines (T, 2 harmonics), in pairs."""
    # Within one period, the sine at half of it rounds to zero however long the series is.
    phases = np.outer(np.arange(n_times), np.arange(1, harmonics + 1)) % period
    angles = 2 * np.pi / period * phases
    return np.stack([np.cos(angles), np.sin(angles)], axis=2).round(12).reshape(n_times, -1)


def _likelihood(y: Array, given: Any, transform: Any) -> str:
    if one_of(given, "likelihood", ("auto", HEAVY_TAILED, COUNTS, BINARY)) != "auto":
        if given != HEAVY_TAILED and transform not in ("auto", None):
            raise ValueError(f"`transform` is {transform!r}, but {given} data can have none.")
        return str(given)
    if transform not in ("auto", None):
        return HEAVY_TAILED
    if (law := small_count_law(y, _SMALL_COUNT)) is not None:
        return BINARY if isinstance(law, Binomial) else COUNTS
    # One or two sales show too little to be tested as counts.
    values = y[~np.isnan(y)]
    is_rare = 0 < np.mean(values > 0) <= 0.2 and np.isin(values, np.arange(_SMALL_COUNT + 1)).all()
    return COUNTS if is_rare else HEAVY_TAILED


def _power(y: Array, given: Any, columns: Array) -> float:
    """The user's Box-Cox power, or else the one under which the data are likeliest."""
    values = y[~np.isnan(y)]
    if not (isinstance(given, str) and given == "auto"):
        power = 1 if given is None or given is False else 0 if given == "log" else given
        if not (isinstance(power, numbers.Real) and given is not True and 0 <= float(power) <= 1):
            raise ValueError(
                f'`transform` must be "auto", "log", None or a power from 0 to 1, got {given!r}.'
            )
        if power != 1 and (values.min() < 0 or values.min() == power == 0):
            raise ValueError(
                f"`transform` is {given!r}, which needs positive values, but `y` has "
                f"{values.min():g}."
            )
        return float(power)
    low, high = np.quantile(values, [0.05, 0.95])
    if values.min() <= 0 or high < _LEAST_RANGE * low or len(values) < 2 * SPARE_POINTS:
        return 1.0
    pilots = {power: pilot_regression(to_scale(y, power), columns) for power in (1.0, 0.5, 0.0)}
    for power, pilot in pilots.items():
        if pilot.step <= 1e-9 * np.ptp(to_scale(values, power)):
            return power  # it fits exactly
    jacobian = np.log(values[1:]).sum()
    return max(pilots, key=lambda p: pilots[p].log_likelihood + (p - 1) * jacobian + _POWERS[p])


def _most_harmonics(period: float, room: int) -> int:
    """The harmonics that a pilot regression with room for so many columns can try."""
    return max(min(int(period // 2), _HARMONICS[-1], (room + (period % 2 == 0)) // 2), 1)


def _season(z: Array, period: float, others: Array, is_given: bool) -> tuple[Array, Array] | None:
    """A season's columns and its harmonics' prior variances, or None if it is not supported."""
    n_seen = int(np.count_nonzero(~np.isnan(z)))
    most = _most_harmonics(period, n_seen - others.shape[1] - 3 - SPARE_POINTS)
    counts = sorted({min(count, most) for count in (1, 3, *_HARMONICS)})
    pilots = {h: pilot_regression(z, np.c_[_waves(period, h, len(z)), others]) for h in counts}
    plain = pilot_regression(z, others)
    chances = {h: chance_of_gain(plain, pilot) for h, pilot in pilots.items()}
    is_exact = plain.step <= 1e-9 * np.nanmax(np.abs(z))
    if not is_given and (is_exact or min(chances.values()) * len(counts) > _SEASON_LEVEL):
        return None
    kept = counts[0]
    for count in counts[1:]:
        kept = count if chance_of_gain(pilots[kept], pilots[count]) < _SEASON_LEVEL else kept
    harmonics = min(next(h for h in _HARMONICS if h >= kept), int(period // 2))
    fitted = min(harmonics, most)
    squares = (pilots[fitted].coefs[: 2 * fitted].reshape(-1, 2) ** 2).mean(axis=1)
    decay = np.arange(1, harmonics + 1) ** -_DECAY
    # Part of a cycle does not determine the waves, which then swing far beyond the data.
    if squares.sum() > 2 * np.nanvar(z) or np.ptp(np.flatnonzero(~np.isnan(z))) < period:
        return (np.zeros((len(z), 0)), np.nanvar(z) * decay / decay.sum()) if is_given else None
    variances = (np.pad(squares, (0, harmonics - fitted)) + squares.sum() * decay / decay.sum()) / 2
    return _waves(period, fitted, len(z)), variances


def _drifts(z: Array, period: float, pilot: Pilot) -> bool:
    """Whether a season is short enough to drift, and the pilot's residuals hint that it does."""
    times = np.flatnonzero(~np.isnan(z))[1:]
    if period > _SHORT_PERIOD or len(times) < 2 * period:
        return False
    return chance_of_drift(pilot, _waves(period, int(period // 2), len(z))[times]) < _DRIFT_LEVEL


def _sizes(z: Array, columns: Array, pilot: Pilot) -> dict[str, float]:
    """The sizes of the series that set the priors. The pilot may have further columns first."""
    times, coefs = np.flatnonzero(~np.isnan(z)), pilot.coefs[len(pilot.coefs) - columns.shape[1] :]
    rest = (z - columns @ coefs)[times] - pilot.slope * times
    steady = ndimage.median_filter(rest, 5, mode="mirror")
    # Data without noise still need a scale, which must be above their rounding.
    size = float(np.abs(z[times]).max()) or 1.0
    step = max(pilot.step, 1e-4 * float(z[times].std()), 1e-9 * size)
    # A few points can lie on a line by chance.
    chance_fit = (0.1 * size if len(times) < 3 else z[times].std()) * (8 - len(times)) / 10
    step = max(step, float(chance_fit))
    return {
        "start": float(steady[0]),
        "start_sd": 10 * max(float(z[times].std()), step),
        "drift_sd": float(np.hypot(1.3 * step / np.sqrt(len(z)), 0.4 * pilot.slope)),
        "step": step,
        "jump": 3 * max(step, float(steady.std())),
        "extreme": max(20 * step, float(np.abs(rest - steady).max())),
    }


def _useful(z: Array, regressors: Array) -> Array:
    """As many regressors as a pilot regression has room for, centred. The closest come first."""
    seen = ~np.isnan(z)
    steps, changes = np.diff(regressors[seen], axis=0), np.diff(z[seen])
    closeness = np.abs(changes @ steps) / np.maximum(np.linalg.norm(steps, axis=0), 1e-300)
    best = regressors[:, np.argsort(-closeness, kind="stable")[: seen.sum() // 5]]
    return best - best[seen].mean(axis=0)


def choose(
    y: Array,
    regressors: Array,
    periods: list[float],
    are_given: bool,
    transform: Any,
    likelihood: Any,
    has_slope: bool,
    is_sparse: bool,
) -> Choices:
    """Choose a model for y (T,) with regressors (T, k). The `periods` are tested unless given."""
    likelihood, n_times = _likelihood(y, likelihood, transform), len(y)
    n_seen, columns = int(np.count_nonzero(~np.isnan(y))), _useful(y, regressors)
    cycles = {period: 1.5 if period <= _SHORT_PERIOD else 1.9 for period in periods}
    span = int(np.ptp(np.flatnonzero(~np.isnan(y)))) + 1
    tried = [
        period
        for period in sorted(periods)
        if are_given or (span >= cycles[period] * period and n_seen >= 3 * SPARE_POINTS)
    ]
    if likelihood == HEAVY_TAILED:
        waves = [_waves(p, _most_harmonics(p, n_seen // 2 // len(tried)), n_times) for p in tried]
        power = _power(y, transform, np.column_stack([columns, *waves]))
        z, widening = to_scale(y, power), 1.0
        breaks = interventions(z, np.column_stack([columns, *waves]))
    else:
        family = (Binomial if likelihood == BINARY else Poisson).family
        z = rough_signal(family, np.clip(y, 0, None)[:, None], np.ones((n_times, 1)))[:, 0]
        power, widening = 1.0, 4.0  # since that signal is shrunk
        breaks = np.zeros((n_times, 0))
    seasons: list[Season] = []
    for period in tried:
        if (found := _season(z, period, np.c_[breaks, columns], are_given)) is not None:
            seasons.append(Season(period, tuple((widening * found[1]).tolist()), False))
            columns = np.c_[columns, found[0]]
    pilot = pilot_regression(z, np.c_[breaks, columns])
    if likelihood == HEAVY_TAILED and seasons and _drifts(z, seasons[0].period, pilot):
        seasons[0] = seasons[0]._replace(drifts=True)
    sizes = _sizes(z, columns, pilot)
    if likelihood != HEAVY_TAILED:
        sizes |= {"start_sd": 3.0, "jump": 1.5}
    # The level must be able to take back the effect of regressors that lie far from zero.
    means, sds = regressors.mean(axis=0), regressors.std(axis=0)
    offsets = (means / np.where(sds > 1e-10 * np.abs(means), sds, np.inf)) ** 2
    sizes["start_sd"] *= float(np.sqrt(1 + offsets.sum()))
    unsupported = tuple(sorted(set(periods) - {season.period for season in seasons}))
    return Choices(likelihood, power, tuple(seasons), unsupported, has_slope, is_sparse, **sizes)
