"""What the proposals that reshape lineages share. Each edits `new`, a copy of `old`.

Each returns the log of its reverse probability over its own, or -inf if it is void, and the first
and last time that it touched. Where a move has a direction that draws and one that only finds the
probability of what is there, one function serves both.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pymc_dpssm.kernels.jit import Array, allocator, rare_stage, stage
from pymc_dpssm.kernels.niw import Base, Posterior, forget, new_posterior
from pymc_dpssm.kernels.reseating import Shapes, new_shapes
from pymc_dpssm.kernels.scene import NONE, Family


class Kit(NamedTuple):
    y: Array  # whole
    starts: Array
    left: Posterior  # each has a centre of its own
    right: Posterior
    shapes: Shapes
    order: Array  # (N,)
    columns: Array  # (2, T) of the two lineages in a split or merge
    pairs: Array  # (C * C,)


@allocator
def new_kit(y: Array, starts: Array, base: Base, columns: int) -> Kit:
    left = new_posterior(Base(base.mu.copy(), 1.0, base.nu, base.scale))
    right = new_posterior(Base(base.mu.copy(), 1.0, base.nu, base.scale))
    shapes, paths = new_shapes(columns, y.shape[1]), np.zeros((2, len(starts)), np.int64)
    return Kit(
        y, starts, left, right, shapes, np.zeros(len(y), np.int64), paths, np.zeros(columns**2)
    )


@stage
def uniform_below(count: int, rng: Generator) -> int:
    return int(rng.random() * count)


@stage
def insert_at_random(order: Array, count: int, item: int, rng: Generator) -> int:
    place = uniform_below(count + 1, rng)
    order[count] = order[place]
    order[place] = item
    return count + 1


@rare_stage
def any_point(starts: Array, rng: Generator) -> tuple[int, int]:
    i, low, high = uniform_below(starts[-1], rng), 0, len(starts) - 1
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if starts[middle] <= i else (low, middle)
    return low, i


@rare_stage
def shuffled(kit: Kit, family: Family, t: int, only: int, rng: Generator) -> int:
    """Put a time's points, or only those of one column, in `kit.order`. Returns their number."""
    count = 0
    for i in range(kit.starts[t], kit.starts[t + 1]):
        if only == NONE or family.column[i] == only:
            count = insert_at_random(kit.order, count, i, rng)
    return count


@rare_stage
def centre_on(side: Posterior, point: Array) -> None:
    for a in range(len(point)):
        side.base.mu[a] = point[a]
    forget(side)
