"""Keeping random states that no mixture drives, such as a drifting season, out of the label moves.

A label costs the cube of the number of moving states. Given a draw of their noise, the *undriven*
states are fixed states with a known offset, so they leave the recursion like any others. Their
start stays integrated out, which lets a slowly drifting season still trade against jumps.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pymc_dpssm._types import Array
from pymc_dpssm.kernels.augmented.likelihood import moving_tag
from pymc_dpssm.kernels.augmented.paths import draw_moving_path
from pymc_dpssm.kernels.kalman.model import (
    FIXED,
    UNDRIVEN,
    KalmanModel,
    NoiseBank,
    at,
    entry_at,
    regime_at,
)
from pymc_dpssm.kernels.mixture.model import MixtureState
from pymc_dpssm.kernels.numerics.linalg import dot
from pymc_dpssm.kernels.runtime.jit import inner_kernel, kernel


class DrivenModel(NamedTuple):
    """A model given its undriven states' noise. It has its own copy of the other state noises."""

    model: KalmanModel
    mixtures: tuple[MixtureState, ...]
    tag: tuple[int, ...]  # its `moving_tag`
    coordinates: Array  # of its state noises, in the whole model's bank
    sources: Array  # likewise


def new_driven_model(model: KalmanModel, mixtures: Sequence[MixtureState]) -> DrivenModel | None:
    """Allocate what `condition_on_undriven_noise` fills in, if the model has undriven states."""
    is_undriven, bank = model.roles & UNDRIVEN > 0, model.state_noise
    if not is_undriven.any():
        return None
    reaches = model.selection.any(axis=0)
    is_kept = reaches[~is_undriven].any(axis=0) | ~reaches[is_undriven].any(axis=0)
    is_kept[0] |= not is_kept.any()  # kernels need one noise, which here reaches no moving state
    kept, places = np.flatnonzero(is_kept), np.append(0, is_kept.cumsum(dtype=np.int32))
    has_coordinates = np.diff(places[bank.edges]) > 0
    bank = NoiseBank(
        bank.means.take(kept, 1),
        bank.covs.take(kept, 1).take(kept, 2),
        bank.labels[has_coordinates],
        np.unique(places[bank.edges]).astype(np.int32),
    )

    def moved(mixture: MixtureState) -> MixtureState:
        source = int(has_coordinates[: mixture.source].sum())
        arrays = {"labels": bank.labels[source], "means": bank.means, "covs": bank.covs}
        return mixture._replace(source=source, start=int(places[mixture.start]), **arrays)

    driven = model._replace(
        selection=model.selection.take(kept, 2),
        state_offset=np.empty((bank.labels.shape[1] * model.regimes, len(model.roles))),
        state_noise=bank,
        roles=model.roles | is_undriven * np.int8(FIXED),
    )
    copies = tuple(moved(m) if m.in_state else m for m in mixtures)
    return DrivenModel(driven, copies, moving_tag(driven), kept, np.flatnonzero(has_coordinates))


@kernel
def copy_state_noises(
    whole: NoiseBank, kept: NoiseBank, coordinates: Array, sources: Array, is_back: bool
) -> None:
    """Copy a `DrivenModel`'s noises from the `whole` bank to its own, or else back."""
    for slot in range(len(whole.means)):
        for a, i in enumerate(coordinates):
            mean = kept.means[slot, a] if is_back else whole.means[slot, i]
            kept.means[slot, a] = whole.means[slot, i] = mean
            for b, j in enumerate(coordinates):
                cov = kept.covs[slot, a, b] if is_back else whole.covs[slot, i, j]
                kept.covs[slot, a, b] = whole.covs[slot, i, j] = cov
    for a, i in enumerate(sources):
        for t in range(whole.labels.shape[1]):
            label = kept.labels[a, t] if is_back else whole.labels[i, t]
            kept.labels[a, t] = whole.labels[i, t] = label


@kernel
def _fill_offsets(model: KalmanModel, noise: Array, offsets: Array) -> None:
    """Write the state's offsets at each time, with `noise` (T, r) added where it is undriven."""
    for t in range(len(noise)):
        first = entry_at(model, len(model.state_offset), t) - regime_at(model, t)
        for i, row in enumerate(at(model, model.selection, t)):
            added = dot(row, noise[t], len(row)) if model.roles[i] & UNDRIVEN else 0.0
            for regime in range(model.regimes):
                offset = model.state_offset[first + regime, i]
                offsets[t * model.regimes + regime, i] = offset + added


@inner_kernel
def condition_on_undriven_noise(
    model: KalmanModel, y: Array, tag: tuple[int, ...] | None, driven: DrivenModel, rng: Generator
) -> None:
    """Draw the noise of the undriven states given y (T, p), and make `driven` the model given that.

    `tag` is the model's `coefficient_tag`.
    """
    _fill_offsets(
        model, draw_moving_path(model, y, tag, rng).state_noise, driven.model.state_offset
    )
    for entry in range(len(model.selection)):
        for i in range(len(model.roles)):
            for a, j in enumerate(driven.coordinates):
                driven.model.selection[entry, i, a] = model.selection[entry, i, j]
    bank = driven.model.state_noise
    copy_state_noises(model.state_noise, bank, driven.coordinates, driven.sources, False)
