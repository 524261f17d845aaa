"""From tensors that describe one member of a panel to those of all members, end to end."""

from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_dpssm._types import Tensor
from pymc_dpssm.distributions.linear.sources import NoiseSource
from pymc_dpssm.specs.data.members import for_all_members, placeholders
from pymc_dpssm.specs.data.panel_index import PanelIndex


def _merged(tensor: Tensor) -> Tensor:
    """The tensor with its first two axes as one."""
    rest = [tensor.shape[i] if n is None else n for i, n in enumerate(tensor.type.shape)][2:]
    return tensor.reshape((-1, *rest))


def stack_members(tensor: Tensor, panel_index: PanelIndex) -> Tensor:
    """The members' rows one after another, or the tensor as it is if all members share it."""
    return _merged(for_all_members(tensor, panel_index.members)) if placeholders(tensor) else tensor


def by_time(tensor: Tensor, panel_index: PanelIndex, regimes: int, varies: bool) -> Tensor:
    """The `regimes` entries of each packed time, from those of one or of each common time."""
    all_members = for_all_members(tensor, panel_index.members)
    rows: Any = panel_index.member if placeholders(tensor) else np.zeros_like(panel_index.member)
    if varies:
        rows = rows * panel_index.shape[1] + panel_index.time
    return _merged(all_members)[(rows[:, None] * regimes + np.arange(regimes)).ravel()]


def at_packed_times(tensor: Tensor, panel_index: PanelIndex) -> Tensor:
    """The row of each packed time, from one row per time of the common axis."""
    return by_time(tensor, panel_index, 1, True) if panel_index.is_panel else tensor


def packed_entries(
    tensor: Tensor, panel_index: PanelIndex, regimes: int, takes_inputs: bool
) -> Tensor:
    """A system matrix with its entries by member or by packed time, where it differs by them.

    One that multiplies inputs cannot be by member, since those are by time.
    """
    varies = tensor.type.shape[0] != regimes
    if varies or (takes_inputs and placeholders(tensor)):
        return by_time(tensor, panel_index, regimes, varies)
    return stack_members(tensor, panel_index)


def packed_source(
    source: NoiseSource, panel_index: PanelIndex, regimes: int, regime: Tensor | None
) -> NoiseSource:
    """A noise source for all members: a Gaussian gets slots per member or time it differs by."""
    varies, bank = not isinstance(source.slots, int), [source.means, source.covs]
    if source.mixture or source.is_packed or not (varies or placeholders(*bank)):
        return source
    count, groups = panel_index.shape[1], panel_index.time
    if placeholders(*bank) and varies:
        count, groups = len(panel_index.time), np.arange(len(panel_index.time))
        bank = [by_time(moment, panel_index, regimes, True) for moment in bank]
    elif placeholders(*bank):
        count, groups = panel_index.shape[0], panel_index.member
        bank = [
            stack_members(moment, panel_index)
            if placeholders(moment)
            else pt.tile(moment, (count, *[1] * (moment.ndim - 1)))
            for moment in bank
        ]
    labels = pt.constant((groups * regimes).astype(np.int32))
    labels = labels if regime is None else labels + regime
    return source._replace(slots=count * regimes, means=bank[0], covs=bank[1], labels=labels)
