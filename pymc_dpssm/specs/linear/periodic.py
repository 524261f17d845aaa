"""Components that repeat: seasons and cycles."""

import numpy as np
import pytensor.tensor as pt

from pymc_dpssm._types import Like, Tensor
from pymc_dpssm.specs.data.memory import require_memory
from pymc_dpssm.specs.data.parameters import scalar, whole_number
from pymc_dpssm.specs.linear.noises import NoiseLike
from pymc_dpssm.specs.linear.systems import LinearSystem

_DEFAULT_HARMONICS = 10


def _rotations(angles: Tensor, count: int) -> Tensor:
    """A block-diagonal matrix with one plane rotation for each of `count` angles."""
    angle_of_row = np.repeat(np.arange(count), 2)
    quarter_turn = np.kron(np.eye(count), [[0, 1], [-1, 0]])
    return (
        pt.cos(angles)[angle_of_row] * np.eye(2 * count)
        + pt.sin(angles)[angle_of_row] * quarter_turn
    )


class Seasonal(LinearSystem):
    """A seasonal pattern that repeats every `period` steps and sums to zero over them.

    A whole period has `period - 1` states, the latest effects, and one noise: the sum of the last
    `period` effects. Any other period, or `harmonics`, gives a sum of sinusoids, each with two
    states and a noise on every state.

    Parameters
    ----------
    period : tensor_like
        At least 2.
    noise : Gaussian, GaussianMixture, DPMixture or None
        None keeps the pattern fixed.
    initial_mean, initial_cov, name
        As in `LinearSystem`.
    harmonics : int, optional
        The number of sinusoids, up to `period / 2`. A period that is not whole takes all of them
        by default, but no more than 10. A few make a long period cheap.
    wall_clock : bool, optional
        For times with a zone and steps of less than a day. If true, the pattern keeps to local
        time when the clocks change, and `period` must be a number. Otherwise it counts the time
        elapsed, by default with a warning if a daily or weekly pattern then slips.

    See Also
    --------
    Cycle : One sinusoid, which may be damped.

    References
    ----------
    Harvey, A. C. (1989). Forecasting, Structural Time Series Models and the Kalman Filter.
    Cambridge University Press.

    Examples
    --------
    >>> monthly = dp.Seasonal(12, noise=dp.Gaussian(0.1))
    >>> yearly = dp.Seasonal(365.25, harmonics=3)
    >>> office_hours = dp.Seasonal(24, wall_clock=True)
    """

    default_name = "seasonal"
    sigma_steps, shares_sigma = 0.1, True
    # It is set on an instance only if given, which leaves stored fits their stamps.
    wall_clock: bool | None = None

    def __init__(
        self,
        period: Like,
        noise: NoiseLike = None,
        initial_mean: Like = None,
        initial_cov: Like = None,
        name: str | None = None,
        *,
        harmonics: int | None = None,
        wall_clock: bool | None = None,
    ) -> None:
        given = scalar(period, "period").require(lambda value: value >= 2, "at least 2")
        length = float(given.typical)
        if not isinstance(wall_clock, bool | np.bool_ | None):
            raise TypeError(f"`wall_clock` must be True, False or None, got {wall_clock!r}.")
        if wall_clock and not given.is_constant:
            raise ValueError("`wall_clock` is true, so `period` must be a number, but is a tensor.")
        if wall_clock is not None:
            self.wall_clock = bool(wall_clock)
        self._sinusoids = harmonics is not None or not (given.fixed and length.is_integer())
        states = 2 * harmonics if isinstance(harmonics, int) else 0 if self._sinusoids else length
        require_memory(f"A `period` of {length:g}", "Give a few `harmonics`.", 8, states, states)
        if self._sinusoids:
            count = max(min(int(length // 2), _DEFAULT_HARMONICS), 1)
            count = count if harmonics is None else whole_number(harmonics, "harmonics")
            if given.fixed and count > length / 2:
                raise ValueError(f"`harmonics` must be at most {length // 2:g}, got {count}.")
            # At half the period the sine vanishes at every step, so it gets no state.
            n = 2 * count - (given.fixed and count == length / 2)
            angles = 2 * np.pi * np.arange(1, count + 1) / given.tensor
            transition = _rotations(angles, count)[:n, :n]
            design, selection = np.tile([1, 0], count)[:n], None
        else:
            n = int(length) - 1
            transition = np.vstack([-np.ones(n), np.eye(n - 1, n)])
            design = selection = np.eye(n)[0]
        start = {"initial_mean": initial_mean, "initial_cov": initial_cov}
        super().__init__(transition, design, noise, selection, name=name, **start)

    @property
    def has_sinusoids(self) -> bool:
        """Whether its states are pairs that rotate, and not the latest effects."""
        return self._sinusoids

    @property
    def typical_period(self) -> float:
        """The period, at PyMC's starting point if it is sampled."""
        if not self._sinusoids or self.size == 1:
            return self.size + 1.0
        cosine, sine = self.transition.typical[0, 0, :2]
        return float(2 * np.pi / np.arctan2(sine, cosine))

    def _noise_size_reason(self, default_selection: bool) -> str:
        return "one per state" if self._sinusoids else "for the latest effect"

    def state_names(self, name: str) -> list[str]:
        if not self._sinusoids:
            return self.lag_names(name)
        return [f"{name}_{('cos', 'sin')[i % 2]}{i // 2 + 1}" for i in range(self.size)]


class Cycle(LinearSystem):
    """A stochastic cycle: a damped sinusoid whose amplitude and phase wander.

    Its two states rotate by the angle a = 2 pi / `period`, and the first is the signal::

        x_t = damping [[cos a, sin a], [-sin a, cos a]] x_{t-1} + v_t

    Parameters
    ----------
    period : tensor_like
        In steps, at least 2.
    damping : tensor_like, default 1
        The share of the amplitude that one step keeps, in [0, 1]. Below 1 the cycle can start
        with `initial_cov="stationary"`.
    noise : Gaussian, GaussianMixture, DPMixture, pair of them, or None
        Of size 2.
    initial_mean, initial_cov, name
        As in `LinearSystem`.

    See Also
    --------
    Seasonal : A repeating pattern of any shape.
    Autoregressive : Oscillations given by coefficients.

    References
    ----------
    Harvey, A. C. (1989). Forecasting, Structural Time Series Models and the Kalman Filter.
    Cambridge University Press.

    Examples
    --------
    >>> sunspots = dp.Cycle(11, damping=0.95, noise=dp.Gaussian(10), initial_cov="stationary")
    """

    default_name = "cycle"
    shares_sigma = True

    def __init__(
        self,
        period: Like,
        damping: Like = 1.0,
        noise: NoiseLike = None,
        initial_mean: Like = None,
        initial_cov: Like = None,
        name: str | None = None,
    ) -> None:
        length = scalar(period, "period").require(lambda value: value >= 2, "at least 2")
        kept = scalar(damping, "damping").require(lambda d: (d >= 0) & (d <= 1), "from 0 to 1")
        transition = kept.tensor * _rotations((2 * np.pi / length.tensor)[None], 1)
        start = {"initial_mean": initial_mean, "initial_cov": initial_cov}
        super().__init__(transition, [1, 0], noise, name=name, **start)

    def state_names(self, name: str) -> list[str]:
        return [name, f"{name}_quadrature"]
