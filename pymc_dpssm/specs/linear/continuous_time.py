"""Components in continuous time, and their exact discretisation over the gaps between times.

A component with the transition A over one unit has A^g = exp(F g) over a gap of g units. Its
Gaussian noise is a Brownian motion W with a drift, which adds the integral of exp(F s) dW(s) over
the gap (Harvey 1989, chapter 9). For each component here exp(F s) = a(s) I + b(s) J with a constant
matrix J, so that integral has the law of

    (L00 I + L10 J) v + L11 J v',

where v and v' are independent copies of the noise, and L L' is the Gram matrix of a and b over the
gap. The noise banks therefore stay as they are, and the gaps enter the transition, the selection
and the state offset alone. A damped component's noise is scaled so that one unit adds the variance
and the mean that the user gave. A mixture is a jump at the end of the gap, and is not scaled.

Every function of the parameters takes arrays or tensors.
"""

import copy
import math
import warnings
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt

from pymc_dpssm._types import Array
from pymc_dpssm.specs.data.gaps import TimeUnit, gaps_before
from pymc_dpssm.specs.data.observed import SeriesTimes
from pymc_dpssm.specs.linear.components import Autoregressive, Level, Regression, Trend
from pymc_dpssm.specs.linear.noises import DPMixture, Gaussian, GaussianMixture, Mixture
from pymc_dpssm.specs.linear.periodic import Cycle, Seasonal
from pymc_dpssm.specs.linear.systems import LinearSystem

_WALK, _TREND, _DECAY, _SEASON, _CYCLE = "walk", "trend", "decay", "season", "cycle"
_DAMPED_TREND = "damped trend"
_LOG_OF_ZERO = -1e30  # finite, so that products with it and their gradients are numbers
_NEAR_ZERO = 1e-7  # below which two terms of a series are exact, and a quotient's gradient is not
_SERIES_BELOW = 0.05  # where a damped trend's series and its closed forms both have 12 digits
_QUARTER_TURN, _SLOPE_TO_LEVEL = np.array([[0.0, 1], [-1, 0]]), np.array([[0.0, 1], [0, 0]])

# A number or a value per time (N,), and the constant matrix that it multiplies.
Term = tuple[Any, Array]


def _library(*values: Any) -> Any:
    """PyTensor if any of the values is a tensor, and else NumPy."""
    return pt if any(isinstance(value, pt.Variable) for value in values) else np


def _log(value: Any) -> Any:
    """The logarithm, which is finite at zero, and NaN below so that the logp is -inf."""
    xp = _library(value)
    at_edge = xp.where(value < 0, np.nan, np.float64(_LOG_OF_ZERO))
    return xp.where(value > 0, xp.log(xp.where(value > 0, value, 1.0)), at_edge)


def _integral(rate: Any, length: Any) -> Any:
    """The integral of exp(rate s) from 0 to `length`."""
    xp = _library(rate)
    is_flat = abs(rate * length) < _NEAR_ZERO
    steep = xp.where(is_flat, 1 / length, rate)
    return xp.where(is_flat, length * (1 + rate * length / 2), xp.expm1(steep * length) / steep)


def _geometric_sum(rate: Any, gaps: Array) -> Any:
    """(1 - z^g) / (1 - z) for z = exp(rate), which is g at z = 1."""
    return _integral(rate, gaps) / _integral(rate, np.float64(1))


def _complex_expm1(real: Any, imaginary: Any) -> tuple[Any, Any]:
    """The real and imaginary parts of exp(z) - 1, without cancellation near zero."""
    xp = _library(real, imaginary)
    return (
        xp.expm1(real) * xp.cos(imaginary) - 2 * xp.sin(imaginary / 2) ** 2,
        xp.exp(real) * xp.sin(imaginary),
    )


def _quotient(top: tuple[Any, Any], bottom: tuple[Any, Any]) -> tuple[Any, Any]:
    """The quotient of two complex numbers, each given as its real and imaginary parts."""
    (a, b), (c, d) = top, bottom
    return (a * c + b * d) / (c**2 + d**2), (b * c - a * d) / (c**2 + d**2)


def _summed(terms: Sequence[Term], n_times: int) -> Any:
    """The sum of terms as matrices (N, rows, columns), or (1, ...) if all are constant."""
    terms = [(value, matrix) for value, matrix in terms if matrix.any()] or [(1.0, terms[0][1])]
    if all(isinstance(value, float) for value, _ in terms):
        return sum(value * matrix for value, matrix in terms)[None]  # type: ignore[index]
    xp, shape = _library(*(value for value, _ in terms)), terms[0][1].shape
    values = xp.stack([value * np.ones(n_times) for value, _ in terms], axis=1)
    matrices = np.array([matrix.ravel() for _, matrix in terms])
    return xp.dot(values, matrices).reshape((n_times, *shape))


def _placed(terms: Sequence[Term], row: int, column: int, shape: tuple[int, int]) -> list[Term]:
    """Terms whose matrices are blocks, from a row and a column on, of zeros of that shape."""
    first = np.array([row, column])
    return [(v, np.pad(m, np.column_stack([first, shape - first - m.shape]))) for v, m in terms]


class GapTerms(NamedTuple):
    """What a gap does to a component's n states, as sums of terms with matrices (n, n)."""

    transition: list[Term]
    noise: list[Term]  # on the noise v
    copy: list[Term]  # on its copy v'
    drift: list[Term]  # on its mean


def _damped_trend(damping: Any, gaps: Array) -> GapTerms:
    """The terms of a trend whose slope is an Ornstein-Uhlenbeck process.

    Here a(s) = 1, b(s) is the `_geometric_sum` over s, and J is the transition less I.
    """
    xp, rate, root = _library(damping), _log(damping), np.sqrt(gaps)
    is_small = abs(rate * gaps) < _SERIES_BELOW
    small, large = xp.where(is_small, rate * gaps, 0.0), xp.where(is_small, 1.0, rate * gaps)
    # The mean and the variance of (exp(x u) - 1) / x for a uniform u, where x is rate * gaps.
    series = sum(small**k / math.factorial(k + 2) for k in range(7))
    mean = xp.where(is_small, series, (xp.expm1(large) / large - 1) / large)
    variance = xp.where(
        is_small,
        xp.exp(small) * (1 / 12 + small**2 / 180 + small**4 / 6720),
        (xp.expm1(2 * large) / (2 * large) - (xp.expm1(large) / large) ** 2) / large**2,
    )
    reach = gaps / _integral(rate, np.float64(1))
    scaled = root / xp.sqrt(_integral(2 * rate, np.float64(1)))
    level, slope, kept = np.diag([1.0, 0]), np.diag([0.0, 1]), _geometric_sum(rate, gaps)
    apart = scaled * reach * xp.sqrt(variance)
    return GapTerms(
        [(1.0, level), (kept, _SLOPE_TO_LEVEL), (xp.exp(rate * gaps), slope)],
        [(root, level), (scaled * reach * mean, _SLOPE_TO_LEVEL), (scaled * kept / reach, slope)],
        [(apart, _SLOPE_TO_LEVEL), (apart * (damping - 1), slope)],
        [(gaps, level), (reach**2 * mean, _SLOPE_TO_LEVEL), (kept, slope)],
    )


class ContinuousLaw(NamedTuple):
    """How one component moves in continuous time. Its noise has one coordinate per state."""

    kind: str
    size: int
    first_row: tuple[float, ...] | None  # its `telling_row` over one unit, if that is constant
    is_brownian: tuple[bool, ...]  # by coordinate of its noise; empty if it has none
    copied: tuple[int, ...]  # the coordinates whose copies follow them in the bank
    has_drift: bool

    @property
    def n_noises(self) -> int:
        """The number of its coordinates in the bank."""
        return len(self.is_brownian) + len(self.copied)

    @property
    def telling_row(self) -> int:
        """The row of the transition from which its parameters can be read."""
        return int(self.kind == _DAMPED_TREND)

    def terms(self, first_row: Any, gaps: Array) -> GapTerms:
        """The terms, given the `telling_row` (..., n) of the transition over one unit."""
        eye, root = np.eye(self.size), np.sqrt(gaps)
        row = first_row if self.first_row is None else np.array(self.first_row)
        if self.kind == _WALK:
            return GapTerms([(1.0, eye)], [(root, eye)], [], [(gaps, eye)])
        if self.kind == _TREND:
            return GapTerms(
                [(1.0, eye), (gaps, _SLOPE_TO_LEVEL)],
                [(root, eye), (root * gaps / 2, _SLOPE_TO_LEVEL)],
                [(root * gaps / np.sqrt(12), _SLOPE_TO_LEVEL)],
                [(gaps, eye), (gaps**2 / 2, _SLOPE_TO_LEVEL)],
            )
        if self.kind == _DAMPED_TREND:
            return _damped_trend(row[..., 1], gaps)
        xp = _library(row)
        if self.kind == _DECAY:
            rate = _log(row[..., 0])
            return GapTerms(
                [(xp.exp(rate * gaps), eye)],
                [(xp.sqrt(_geometric_sum(2 * rate, gaps)), eye)],
                [],
                [(_geometric_sum(rate, gaps), eye)],
            )
        cosine, sine = row[..., 0], row[..., 1]
        rate = _log(cosine**2 + sine**2) / 2 if self.kind == _CYCLE else np.float64(0)
        angle, total = np.pi - xp.arctan2(sine, -cosine), GapTerms([], [], [], [])
        for k, pair in enumerate(np.eye(self.size // 2), 1):
            matrices = [np.kron(np.diag(pair), block) for block in (np.eye(2), _QUARTER_TURN)]
            values = self._rotation(rate, k * angle, gaps)
            for terms, of_matrices in zip(total, values, strict=True):
                terms += zip(of_matrices, matrices, strict=False)
        return total

    def _rotation(self, rate: Any, angle: Any, gaps: Array) -> tuple[tuple[Any, ...], ...]:
        """For each of the `GapTerms` of a damped rotation, its multiples of I and of J."""
        xp = _library(rate, angle)
        moved = _complex_expm1(rate * gaps, angle * gaps)
        transition = xp.exp(rate * gaps) * xp.cos(angle * gaps), moved[1]
        drift, total = _quotient(moved, _complex_expm1(rate, angle)), _geometric_sum(2 * rate, gaps)
        if not self.copied:  # a noise that is alike in all directions looks the same once turned
            return transition, (xp.sqrt(total),), (), drift
        doubled = _complex_expm1(2 * rate * gaps, 2 * angle * gaps)
        real, imaginary = (
            part / _integral(2 * rate, np.float64(1))
            for part in _quotient(doubled, (2 * rate, 2 * angle))
        )
        first = xp.sqrt((total + real) / 2)
        mixed = imaginary / 2 / first
        second = xp.sqrt(xp.maximum((total - real) / 2 - mixed**2, 1e-30 * total))
        return transition, (first, mixed), (0.0, second), drift

    def selection(self, terms: GapTerms) -> list[Term]:
        """The terms (n, `n_noises`) of the selection matrix."""
        is_brownian, shape = np.array(self.is_brownian), (self.size, self.n_noises)
        noise = [
            (1.0, np.diag(1.0 * ~is_brownian)),
            *((v, m * is_brownian) for v, m in terms.noise),
        ]
        copies = [(value, matrix[:, list(self.copied)]) for value, matrix in terms.copy]
        return _placed(noise, 0, 0, shape) + _placed(copies, 0, self.size, shape)

    def unit_selection(self, transition: Any) -> Any:
        """The selection matrix (n, `n_noises`) over one unit, given the transition (n, n)."""
        return _summed(self.selection(self.terms(transition[0], np.ones(1))), 1)[0]


class ContinuousTime(NamedTuple):
    """The laws of a system's components, and the gaps (N,) before its packed times, in units."""

    unit: TimeUnit
    laws: tuple[ContinuousLaw, ...]
    gaps: Array
    typical_gap: float  # the median between a member's times in the fit

    def _located(self) -> Iterator[tuple[ContinuousLaw, int, int]]:
        """Each law with its first state and its first coordinate in the bank."""
        state = noise = 0
        for law in self.laws:
            yield law, state, noise
            state, noise = state + law.size, noise + law.n_noises

    def over_gaps(self, arrays: Any, edges: Sequence[int]) -> Any:
        """From `KalmanArrays` over one unit to those over each gap. `edges` part the sources."""
        n_times, n, r = len(self.gaps), sum(law.size for law in self.laws), edges[-1]
        xp, by_member = _library(arrays.transition), 0
        if len(arrays.member):
            by_member = arrays.member * (arrays.transition.shape[0] > 1)
        transition, selection, drift = [], [(1.0, np.zeros((n, r)))], []
        for law, state, noise in self._located():
            row = arrays.transition[:, state + law.telling_row, state : state + 2]
            terms = law.terms(row[by_member], self.gaps)
            transition += _placed(terms.transition, state, state, (n, n))
            if law.n_noises:
                selection += _placed(law.selection(terms), state, noise, (n, r))
            if law.has_drift:
                of_brownian = [(value, matrix * law.is_brownian) for value, matrix in terms.drift]
                drift += _placed(of_brownian, state, noise, (n, r))
        arrays = arrays._replace(
            transition=_summed(transition, n_times), selection=_summed(selection, n_times)
        )
        if not drift:
            return arrays
        # A mean grows otherwise than an sd does, so it moves from the bank to the offset.
        spans = enumerate(pairwise(edges))
        means = [arrays.state_means[:, a:b][arrays.state_labels[i]] for i, (a, b) in spans]
        is_moved = np.any([matrix for _, matrix in drift], axis=(0, 1))
        offsets = xp.concatenate(means, axis=1)[:, None, :] * _summed(drift, n_times)
        return arrays._replace(
            state_offset=offsets.sum(axis=2), state_means=arrays.state_means * (1.0 - is_moved)
        )

    def increments(self, selection: Array, offset: Array, noise: Array) -> Array:
        """What the bank's noises (N, r) add over each gap to the states that have a noise."""
        has_noise = np.concatenate([np.full(law.size, law.n_noises > 0) for law in self.laws])
        if not has_noise.any():
            return noise
        return (np.einsum("...ij,...j->...i", selection, noise) + offset)[:, has_noise]

    def at_typical_gap(self, part: LinearSystem, law: ContinuousLaw) -> LinearSystem:
        """A component whose typical transition is that between rows, to scale default priors."""
        if law.kind in (_WALK, _DECAY) or np.all(self.gaps == 1):
            return part
        # Over uneven gaps the data see both states of a rotation alike, whatever its angle.
        typical = np.kron(np.eye(law.size // 2), _QUARTER_TURN)
        if law.kind == _TREND:
            typical = np.eye(2) + self.typical_gap * _SLOPE_TO_LEVEL
        elif law.kind == _DAMPED_TREND:
            damping = part.transition.typical[0, 1, 1]
            typical = _summed(_damped_trend(damping, np.array([self.typical_gap])).transition, 1)[0]
        part = copy.copy(part)
        part.transition = copy.copy(part.transition)
        part.transition.typical = typical[None]
        return part

    def widening(self, law: ContinuousLaw) -> Array:
        """Factors (n,) on the default initial variances, for a start far before the data."""
        if law.kind not in (_TREND, _DAMPED_TREND):
            return np.ones(law.size)
        return np.array([max(self.typical_gap**-2, 1), 1])


def _kind(part: LinearSystem, name: str) -> str:
    """The kind of a component's law. One that has none is refused."""
    if isinstance(part, Trend) and part.damping is not None:
        part.damping.require(lambda damping: damping > 0, "above 0 under a `time_unit`")
        return _DAMPED_TREND
    kinds = {Level: _WALK, Regression: _WALK, Trend: _TREND, Cycle: _CYCLE}
    if kind := next((kind for base, kind in kinds.items() if isinstance(part, base)), None):
        return kind
    remedy = "Use Level, Trend, Cycle, Seasonal, Autoregressive or Regression."
    if isinstance(part, Autoregressive):
        known = part.transition.parameter.known
        if part.size == 1 and (known is None or np.all(known >= 0)):
            return _DECAY
        remedy = "Give it one coefficient of 0 or more, or use a Cycle for an oscillation."
    elif isinstance(part, Seasonal):
        if part.has_sinusoids and part.size % 2 == 0:
            return _SEASON
        remedy = "Give it `harmonics`, fewer than half its `period`."
    raise ValueError(
        f"`time_unit` was given, but the {type(part).__name__} {name!r} has no continuous-time "
        f"version. {remedy}"
    )


def _continuous_law(part: LinearSystem, name: str) -> ContinuousLaw:
    """The law of the named component in continuous time."""
    kind, is_brownian, copied, has_drift = _kind(part, name), [], [], False  # type: ignore[var-annotated]
    is_isotropic = True
    for noise, size in part.sources:
        start = len(is_brownian)
        if not isinstance(noise, Gaussian) or not noise.may_be_nonzero(size).any():
            is_brownian += [False] * size
            continue
        is_brownian += [True] * size
        has_drift |= not noise.mean.is_constant or bool(noise.mean.typical.any())
        is_isotropic &= noise.is_isotropic and start % 2 == size % 2 == 0
        if kind == _SEASON and noise.may_correlate and start // 2 != (start + size - 1) // 2:
            raise ValueError(
                f"`time_unit` was given, so the harmonics of {name!r} need independent noises, but "
                "one `cov` spans several. Give `sigma`, or a list with one noise per harmonic."
            )
    if kind in (_TREND, _DAMPED_TREND) and any(is_brownian[1:]):
        copied = [1]
    elif kind in (_SEASON, _CYCLE) and not is_isotropic:
        copied = np.flatnonzero(is_brownian).tolist()
    law = ContinuousLaw(kind, part.size, None, tuple(is_brownian), tuple(copied), has_drift)
    row = tuple(part.transition.typical[0, law.telling_row, :2].tolist())
    return law._replace(first_row=row) if part.transition.parameter.is_constant else law


def quiet_label(noise: Mixture) -> int | None:
    """The label of a mixture that stands for no jump, or None if it is always on."""
    if isinstance(noise, DPMixture):
        return None if noise.always_on and noise.p_active.is_constant else -1
    assert isinstance(noise, GaussianMixture)
    if len(zeros := noise.zero_components()) > 1:
        raise ValueError(
            f"`time_unit` was given, so {noise.name!r} needs one component that means no jump, but "
            f"its components {zeros} are all zero. Merge them."
        )
    return zeros[0] if zeros else None


def _refuse_persistent_jumps(parts: Sequence[LinearSystem]) -> None:
    """Raise if a state mixture's labels persist, since each stands for a whole gap."""
    for noise, _ in (source for part in parts for source in part.sources):
        if isinstance(noise, Mixture) and noise.persistence is not None:
            raise ValueError(
                f"`time_unit` was given, so the state noise {noise.name!r} is one jump per gap and "
                "needs `persistence=0`. Only the observation noise can persist over uneven gaps."
            )


def _warn_of_constant_jumps(parts: Sequence[LinearSystem], gaps: Array) -> None:
    """Warn of each state mixture that jumps in every gap, since it then ignores their lengths."""
    for noise, _ in (source for part in parts for source in part.sources):
        if isinstance(noise, Mixture) and quiet_label(noise) is None and np.ptp(gaps) > 0:
            remedy = "a `p_active` below 1"
            if isinstance(noise, GaussianMixture):
                remedy = "a component whose mean and covariance are zero"
            warnings.warn(
                f"The mixture {noise.name!r} is always on, so under `time_unit` it jumps once in "
                f"every gap, however short or long. Give it {remedy}, and put any steady noise in "
                "a second component with a Gaussian noise.",
                UserWarning,
                stacklevel=5,
            )


def in_continuous_time(
    parts: Sequence[LinearSystem], names: Sequence[str], times: SeriesTimes, unit: TimeUnit
) -> ContinuousTime:
    """Check the named components, and describe how they move between a series' times."""
    laws = tuple(_continuous_law(part, name) for part, name in zip(parts, names, strict=True))
    gaps = gaps_before(times.layout.index, times.panel_index, unit)
    _refuse_persistent_jumps(parts)
    _warn_of_constant_jumps(parts, gaps)
    between = np.delete(gaps, times.panel_index.with_length(len(gaps)).starts)
    return ContinuousTime(unit, laws, gaps, float(np.median(between)) if len(between) else 1.0)
