"""Counts on the scale of their signal, for default priors and plots."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from pymc_dpssm._types import Array
from pymc_dpssm.kernels.counts.likelihood import BINOMIAL
from pymc_dpssm.specs.data.panel_index import PanelIndex
from pymc_dpssm.specs.linear.counts import Binomial, Counts, Poisson
from pymc_dpssm.specs.linear.default_scales import DefaultScale, mixture_scales, shared_steps
from pymc_dpssm.specs.linear.noises import Mixture


def rough_signal(family: int, counts: Array, exposures: Array) -> Array:
    """The log rates or logits (N, p) of the counts, shrunk so that those of zeros are finite.

    Each count gains half an event, and the exposure in which its series has that many on average.
    They are NaN where a count says nothing.
    """
    counts = np.where(exposures > 0, counts, np.nan)

    def log_rate(events: Any) -> Any:
        exposed = np.nansum(np.where(np.isnan(counts), np.nan, exposures), axis=0)
        per_event = np.where(exposed > 0, exposed, 1) / (np.nansum(events, axis=0) + 0.5)
        return np.log((events + 0.5) / (exposures + 0.5 * per_event))

    return log_rate(counts) - (log_rate(exposures - counts) if family == BINOMIAL else 0)


def signal_steps(family: int, counts: Array, exposures: Array, panel_index: PanelIndex) -> Array:
    """The typical step (p,) of the `rough_signal`, or the least that one count can show.

    That is about the signal's sd given a typical count, but at most 1.
    """
    steps = shared_steps(panel_index.padded(rough_signal(family, counts, exposures)))
    counts = np.ma.masked_invalid(np.where(exposures > 0, counts, np.nan))
    events = counts.mean(axis=0)
    if family == BINOMIAL:
        events = events * (failures := (exposures - counts).mean(axis=0)) / (events + failures)
    return np.fmax(steps, 1 / np.sqrt(np.maximum(events.filled(0), 1)))


def count_scales(mixtures: Iterable[Mixture], steps: Array | None) -> tuple[DefaultScale, ...]:
    """What the default base measures take from the `signal_steps`, which they are held against.

    The default start needs no check, since it spans a factor of e^10 in the rate.
    """
    return tuple(on_signal(scale, steps) for scale in mixture_scales(mixtures, None))


def on_signal(scale: DefaultScale, steps: Array | None) -> DefaultScale:
    """A scale of typical steps, made for these `signal_steps` and held against later ones."""
    size = np.ones(1) if steps is None else steps
    return scale._replace(statistic="typical step in the signal", measure=np.asarray, size=size)


def small_count_law(y: Array, small: float) -> Counts | None:
    """The law of y (T,) if it is noisy binary data, or counts of which a quarter are `small`.

    Whole numbers that vary less than counts do, such as exact steps, are measurements. So are
    large ones with some zeros.
    """
    values = y[~np.isnan(y)]
    if (values < 0).any() or (values % 1).any() or not np.ptp(values):
        return None
    is_change = np.diff(values) != 0
    if (is_change[1:] & is_change[:-1]).sum() < 2:
        return None
    if values.max() == 1:
        return Binomial(1)
    steps, sums = np.diff(values), values[1:] + values[:-1]
    # Each term has mean one under a Poisson law, and the cap keeps a shift from passing for noise.
    dispersion = np.minimum(steps[sums > 0] ** 2 / sums[sums > 0], 6).mean()
    is_small = np.quantile(values, 0.25) <= small and np.median(values[values > 0]) <= 100
    return Poisson() if is_small and dispersion >= 0.5 else None
