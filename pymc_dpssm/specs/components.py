"""Ready systems that add up to a structural time-series model."""

import numpy as np

from pymc_dpssm.specs.noises import Noise, NoiseLike
from pymc_dpssm.specs.parameters import Like
from pymc_dpssm.specs.systems import LinearSystem


class Level(LinearSystem):
    """A random walk: level_t = level_{t-1} + v_t.

    Parameters
    ----------
    noise : Gaussian, GaussianMixture, DPMixture or None
        The law of v_t; None keeps the level constant. A noise of size p gives p levels, one per
        observed series.
    initial_mean, initial_cov, name
        As in `LinearSystem`.

    Examples
    --------
    >>> level = dp.Level(noise=dp.DPMixture("shocks", p_active=0.05))
    """

    default_name = "level"

    def __init__(
        self,
        noise: NoiseLike = None,
        initial_mean: Like = None,
        initial_cov: Like = None,
        name: str | None = None,
    ) -> None:
        sources = noise if isinstance(noise, list | tuple) else [noise]
        eye = np.eye(sum((isinstance(item, Noise) and item.size) or 1 for item in sources) or 1)
        super().__init__(
            eye, eye, noise, initial_mean=initial_mean, initial_cov=initial_cov, name=name
        )


class Trend(LinearSystem):
    """A local linear trend, with the states `level` and `slope`.

    ::

        level_t = level_{t-1} + slope_{t-1} + v_t[0]
        slope_t = slope_{t-1} + v_t[1]

    Parameters
    ----------
    noise : Gaussian, GaussianMixture, DPMixture, pair of them, or None
        One noise of size 2, or a pair `[level_noise, slope_noise]` of which either may be None.
    initial_mean, initial_cov, name
        As in `LinearSystem`.

    Examples
    --------
    >>> smooth_with_jumps = dp.Trend([dp.DPMixture("jumps", p_active=0.02), dp.Gaussian(0.01)])
    """

    default_name = "trend"

    def __init__(
        self,
        noise: NoiseLike = None,
        initial_mean: Like = None,
        initial_cov: Like = None,
        name: str | None = None,
    ) -> None:
        super().__init__(
            [[1, 1], [0, 1]],
            [1, 0],
            noise,
            initial_mean=initial_mean,
            initial_cov=initial_cov,
            name=name,
        )

    def _noise_size_reason(self, default_selection: bool) -> str:
        return "for the level and the slope (or be a pair [level_noise, slope_noise])"

    def state_names(self, name: str) -> list[str]:
        prefix = "" if name == self.default_name else f"{name}_"
        return [f"{prefix}level", f"{prefix}slope"]
