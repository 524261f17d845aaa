"""The scales of the data that default priors were made for, and whether other data fit them.

A default prior is fixed when its model is built, but `pm.observe` and `pm.set_data` bring data
later.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pymc_dpssm._types import Array
from pymc_dpssm.specs.linear import defaults
from pymc_dpssm.specs.linear.noises import DPMixture, Mixture, NormalInverseWishart
from pymc_dpssm.specs.linear.systems import LinearSystem

OBSERVED = "observed"
_FACTOR = 5.0  # by which a scale may be off, in a prior that is meant to be of the data's size
# A default start has an sd of 10 spreads. It pulls on data that are two sds away, or whose steps
# are a third of an sd. A start that is too wide does harm only to the evidence and to rounding.
_START_DISTANCES, _START_STEPS, _START_WIDTH = 20.0, 3.0, 1e3


class DefaultScale(NamedTuple):
    """One statistic of the data that a default prior relies on, and how far it may change."""

    prior: str  # in words
    arguments: str  # that replace the default
    statistic: str  # in words
    measure: Callable[[Array], Array]  # gives the statistic, or NaN where the data say nothing
    size: Array  # that the prior was made for
    ratios: tuple[float, float] = 1 / _FACTOR, _FACTOR  # the least and the most that fit
    source: str = OBSERVED  # or the parameter of the random variable that is measured

    def misfit(self, values: Array) -> tuple[float, float] | None:
        """The first statistic of these values that is out of range, and the size it should have."""
        try:
            found, size = np.broadcast_arrays(self.measure(values), self.size)
        except (ValueError, IndexError):  # the likelihood refuses another shape, and says why
            return None
        outside = (found < self.ratios[0] * size) | (found > self.ratios[1] * size)
        return (found[outside][0], size[outside][0]) if outside.any() else None

    def complaint(self, values: Array) -> str | None:
        """The words, after a name for the data, that say how these values are out of range."""
        if (misfit := self.misfit(values)) is None:
            return None
        return (
            f"lie outside the scale of the default {self.prior}, so the results may be far off: "
            f"their {self.statistic} is {misfit[0]:.3g}, and the default was made for "
            f"{misfit[1]:.3g}."
        )


def _distances(centre: Array | float, y: Array) -> Array:
    """The root mean square (..., p) of y (..., T, p) about a centre, or NaN if it is zero."""
    squares = (np.ma.masked_invalid(y - np.expand_dims(np.atleast_1d(centre), -2)) ** 2).mean(-2)
    return np.sqrt(np.where(squares.filled(0) > 0, squares.filled(0), np.nan))


def _varies(y: Array) -> Array:
    """Whether each series (..., p) of y (..., T, p) has two different values."""
    return np.fmax.reduce(y, axis=-2) > np.fmin.reduce(y, axis=-2)


def _steps(y: Array) -> Array:
    return np.where(_varies(y), defaults.step_scales(y), np.nan)


def shared_steps(y: Array) -> Array:
    """The `shared_step_scales` (p,) of y (..., T, p), or NaN for a series that never changes."""
    varies = _varies(y).reshape(-1, y.shape[-1]).any(axis=0)
    return np.where(varies, defaults.shared_step_scales(y), np.nan)


def _spreads(centre: Array, y: Array) -> Array:
    return np.fmax(_distances(centre, y), _steps(y))


def _sds(points: Array) -> Array:
    return np.where(_varies(points), defaults.point_scales(points)[2], np.nan)


def _column_sizes(columns: slice, values: Array) -> Array:
    """The root mean square of some columns of values (..., k), or NaN if it is zero."""
    return _distances(0.0, values.reshape(-1, values.shape[-1])[:, columns])


# The measures of `OBSERVED`, by their names in checkpoints.
_MEASURES: dict[str, Callable[..., Array]] = {
    "distances": _distances,
    "steps": _steps,
    "shared_steps": shared_steps,
    "spreads": _spreads,
    "sds": _sds,
}


def scale_to_plain(scale: DefaultScale) -> dict[str, Any]:
    """A scale of the observations, as JSON can hold it."""
    function = getattr(scale.measure, "func", scale.measure)
    name = next(name for name, measure in _MEASURES.items() if measure is function)
    centres = [np.asarray(centre).tolist() for centre in getattr(scale.measure, "args", ())]
    plain = {"measure": [name, *centres], "size": scale.size.tolist(), "ratios": list(scale.ratios)}
    return scale._asdict() | plain


def scale_from_plain(plain: dict[str, Any]) -> DefaultScale:
    """Rebuild a scale from the result of `scale_to_plain`."""
    name, *centres = plain["measure"]
    measure = partial(_MEASURES[name], *map(np.array, centres))
    return DefaultScale(**plain)._replace(measure=measure, size=np.array(plain["size"]))


def start_scales(
    parts: tuple[LinearSystem, ...],
    names: Sequence[str],
    y: Array | None,
    steps: Array | None = None,
) -> list[DefaultScale]:
    """What the default start of the named components takes from the data y (..., T, p).

    Without data it was made for the typical `steps` (p,), or else for a size of one.
    """
    means, spreads = defaults.initial_means_and_spreads(parts, y, steps)
    centre = np.sum([m @ part.design.typical[0].T for part, m in zip(parts, means, strict=True)], 0)
    scale = partial(
        DefaultScale,
        f"start of {', '.join(map(repr, names))}",
        "`initial_mean` and `initial_cov`",
        size=spreads,
    )
    return [
        scale(
            "distance from the start's mean",
            partial(_spreads, centre),
            ratios=(1 / _START_WIDTH, _START_DISTANCES),
        ),
        scale("typical step", _steps, ratios=(0, _START_STEPS)),
    ]


def regressor_scale(name: str, states: slice, design: Array) -> DefaultScale:
    """What the default start of a regression takes from its columns of the `design`.

    Smaller regressors need larger coefficients than it allows.
    """
    measure = partial(_column_sizes, states)
    size, ratios = np.nan_to_num(measure(design), nan=1.0), (1 / _START_DISTANCES, np.inf)
    words = f"start of {name!r}", "`initial_cov`", "root mean square in `X`"
    return DefaultScale(*words, measure, size, ratios, "design")


def mixture_scales(mixtures: Iterable[Mixture], y: Array | None) -> list[DefaultScale]:
    """What the mixtures' default base measures take from the data y (..., T, p)."""
    return [
        DefaultScale(
            f"base measure of {noise.name!r}",
            "`base` with a `scale`",
            "typical step",
            shared_steps,
            np.ones(1) if y is None else defaults.shared_step_scales(y),
        )
        for noise in mixtures
        if isinstance(noise, DPMixture) and not noise.base.scale
    ]


def sigma_scale(names: Sequence[str], y: Array | None) -> DefaultScale:
    """What the default priors of the named sds take from the data y (..., T, p)."""
    size = np.ones(1) if y is None else defaults.shared_step_scales(y)
    words = f"prior of {', '.join(map(repr, names))}", "each Gaussian a `sigma`", "typical step"
    return DefaultScale(*words, shared_steps, size)


def cluster_scales(
    prior: str, arguments: str, points: Array, base: NormalInverseWishart | None
) -> tuple[DefaultScale, ...]:
    """What a default prior for clusters takes from the points (T, d), beside any given `base`."""
    centres, _, units = defaults.point_scales(points)
    distances = partial(_distances, base.mu.typical if base else centres)
    scale, reach = partial(DefaultScale, prior, arguments), np.fmax(distances(points), units)
    return (
        scale("standard deviation", _sds, units),
        scale("distance from the prior's centre", distances, reach, (0, _FACTOR)),
    )


def size_scale(prior: str, arguments: str, values: Array | None, source: str) -> DefaultScale:
    """What a default prior takes from the size of each column of the values (..., k)."""
    measure = partial(_column_sizes, slice(None))
    size = np.ones(1) if values is None else np.nan_to_num(measure(values), nan=1.0)
    statistic = f"root mean square in `{source}`"
    return DefaultScale(prior, arguments, statistic, measure, size, source=source)
