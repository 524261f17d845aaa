"""Proposals that reshape lineages. Each edits `new`, a copy of `old`.

Each returns the log of its reverse probability over its own, or -inf if it is void, and the first
and last time that it touched. Where a move has a direction that draws and one that only finds the
probability of what is there, one function serves both.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pymc_dpssm.kernels.clouds import factor_seen, whiten
from pymc_dpssm.kernels.jit import Array, allocator, rare_stage, stage
from pymc_dpssm.kernels.niw import (
    Base,
    Posterior,
    add_point,
    forget,
    log_predictive_kernel,
    new_posterior,
)
from pymc_dpssm.kernels.reseating import Shapes, new_shapes
from pymc_dpssm.kernels.scene import NONE, Family, birth_of, end_of, free_column, link, recount
from pymc_dpssm.kernels.sieve import log_logistic
from pymc_dpssm.kernels.trial import State
from pymc_dpssm.kernels.urn import choose
from pymc_dpssm.kernels.vector_math import total_of

_CUT_ALL, _UNMATCHED = 0.2, 0.01  # the chance of proposing no links, and a missing one's weight
_LONGER = 0.6  # the chance that a new lineage is proposed with one more time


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
def _below(count: int, rng: Generator) -> int:
    return int(rng.random() * count)


@stage
def _insert_at_random(order: Array, count: int, item: int, rng: Generator) -> int:
    place = _below(count + 1, rng)
    order[count] = order[place]
    order[place] = item
    return count + 1


@rare_stage
def _any_point(starts: Array, rng: Generator) -> tuple[int, int]:
    i, low, high = _below(starts[-1], rng), 0, len(starts) - 1
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if starts[middle] <= i else (low, middle)
    return low, i


@rare_stage
def _shuffled(kit: Kit, family: Family, t: int, only: int, rng: Generator) -> int:
    """Put a time's points, or only those of one column, in `kit.order`. Returns their number."""
    count = 0
    for i in range(kit.starts[t], kit.starts[t + 1]):
        if only == NONE or family.column[i] == only:
            count = _insert_at_random(kit.order, count, i, rng)
    return count


@rare_stage
def _centre(side: Posterior, point: Array) -> None:
    for a in range(len(point)):
        side.base.mu[a] = point[a]
    forget(side)


@rare_stage
def _weigh_pairs(kit: Kit, state: State, t: int) -> None:
    """How near each node of time t is to each of the next: one if they coincide."""
    counts, means, base = state.family.count, state.stats.mean, kit.left.base
    columns = counts.shape[1]
    for a in range(columns):
        for b in range(columns):
            distance = np.inf
            if counts[t, a] and counts[t + 1, b]:
                distance = 0.0
                for k in range(len(base.mu)):
                    distance += (means[t, a, k] - means[t + 1, b, k]) ** 2 / base.scale[k, k]
            kit.pairs[a * columns + b] = 1.0 / (1.0 + 0.2 * base.nu * distance)


@rare_stage
def _match(kit: Kit, family: Family, t: int, count: int, draws: bool, rng: Generator) -> float:
    """The log probability of all links after time t, made for the nodes of `kit.order` in turn."""
    columns, weights, taken = family.count.shape[1], kit.shapes.weights, kit.shapes.logs
    chance, is_cut = 1.0 - _CUT_ALL, True
    for b in range(columns):
        taken[b] = 0.0
    for a in kit.order[:count]:
        weights[columns] = _UNMATCHED
        for b in range(columns):
            weights[b] = 0.0 if taken[b] else kit.pairs[a * columns + b] ** 3
        if draws:
            b = choose(weights, columns + 1, rng.random())
            link(family, t, a, b if b < columns else NONE)
        b = family.after[t, a]  # NONE reads the last weight
        taken[b], is_cut = 1.0, is_cut and b == NONE
        chance *= weights[b] / total_of(weights)
    return np.log(chance + _CUT_ALL * is_cut)


@rare_stage
def rematch(kit: Kit, old: State, new: State, rng: Generator) -> tuple[float, int, int]:
    """Draw all links between two times afresh. When all are cut, no single one would hold."""
    if len(old.family.count) < 2:
        return -np.inf, 0, 0
    t, count = _below(len(old.family.count) - 1, rng), 0
    _weigh_pairs(kit, old, t)
    for c in range(old.family.count.shape[1]):
        new.family.after[t, c] = new.family.before[t + 1, c] = NONE
        if old.family.count[t, c]:
            count = _insert_at_random(kit.order, count, c, rng)
    forward = _match(kit, new.family, t, count, rng.random() > _CUT_ALL, rng)
    is_same = True
    for c in kit.order[:count]:
        is_same &= new.family.after[t, c] == old.family.after[t, c]
    return -np.inf if is_same else _match(kit, old.family, t, count, False, rng) - forward, t, t + 1


@rare_stage
def relink(kit: Kit, old: State, new: State, rng: Generator) -> tuple[float, int, int]:
    """Cut two nodes apart, or join them and swap their partners. Near pairs are tried more."""
    family, (times, columns) = old.family, old.family.count.shape
    if times < 2:
        return -np.inf, 0, 0
    t = _below(times - 1, rng)
    _weigh_pairs(kit, old, t)
    pair = choose(kit.pairs, len(kit.pairs), rng.random())
    if pair < 0:
        return -np.inf, t, t
    a, b = pair // columns, pair % columns
    if family.after[t, a] == b:
        link(new.family, t, a, NONE)
        link(new.family, t, NONE, b)
        return 0.0, t, t + 1
    other_a, other_b, forward, reverse = (
        family.before[t + 1, b],
        family.after[t, a],
        kit.pairs[pair],
        0.0,
    )
    link(new.family, t, a, b)
    link(new.family, t, other_a, other_b)
    if other_a != NONE:
        reverse += kit.pairs[other_a * columns + b]
    if other_b != NONE:
        reverse += kit.pairs[a * columns + other_b]
    if other_a != NONE and other_b != NONE:
        forward += kit.pairs[other_a * columns + other_b]
    return np.log(reverse / forward) if reverse else 0.0, t, t + 1


@rare_stage
def _allot(
    kit: Kit,
    merged: State,
    split: State,
    anchors: tuple[int, int, int],
    low: int,
    high: int,
    draws: bool,
    rng: Generator,
) -> float:
    """The log probability of sharing out a lineage's points, from the anchors' time outwards."""
    (middle, i, j), total, family = anchors, 0.0, split.family
    for turn in range(high - low + 1):
        t = middle + turn if middle + turn <= high else high - turn
        near, first, second = t - 1 if t > middle else t + 1, kit.columns[0, t], kit.columns[1, t]
        left = right = 1.0
        if t == middle:
            _centre(kit.left, kit.y[i])
            _centre(kit.right, kit.y[j])
        else:
            _centre(kit.left, split.stats.mean[near, kit.columns[0, near]])
            _centre(kit.right, split.stats.mean[near, kit.columns[1, near]])
            left, right = (
                1.0 * family.count[near, kit.columns[0, near]],
                1.0 * family.count[near, kit.columns[1, near]],
            )
        for place in range(_shuffled(kit, merged.family, t, first, rng)):
            own = kit.order[place]
            if own in (i, j):
                family.column[own] = first if own == i else second
                continue
            log_odds = log_predictive_kernel(kit.right, kit.y[own]) + np.log(right / left)
            log_odds -= log_predictive_kernel(kit.left, kit.y[own])
            if draws and np.log(rng.random()) < log_logistic(log_odds):
                family.column[own] = second
            is_right = family.column[own] == second
            total += log_logistic(log_odds if is_right else -log_odds)
            left, right = left + (not is_right), right + is_right
            add_point(kit.right if is_right else kit.left, kit.y[own])
        if draws:
            recount(family, split.stats, kit.y, kit.starts, t)
            if not (family.count[t, first] and family.count[t, second]):
                return -np.inf
    return total


@stage
def _log_reach(reach: int, most: int) -> float:
    """Of a split going `reach` times to one side, and of who then keeps the rest of the lineage."""
    chance = 0.3 / (most + 1) + 0.3 * (reach == 0) + 0.4 * (reach == most)
    return np.log(chance * (0.5 if reach < most else 1.0))


@stage
def _draw_reach(most: int, rng: Generator) -> int:
    kind = rng.random()
    return _below(most + 1, rng) if kind < 0.3 else 0 if kind < 0.6 else most


@rare_stage
def split_or_merge(kit: Kit, old: State, new: State, rng: Generator) -> tuple[float, int, int]:
    """Two points of one time: part them over some times around it, or else join their lineages."""
    (t, i), family, edited, columns = (
        _any_point(kit.starts, rng),
        old.family,
        new.family,
        kit.columns,
    )
    j, times = kit.starts[t] + _below(kit.starts[t + 1] - kit.starts[t], rng), len(family.count)
    a, b = family.column[i], family.column[j]
    if i == j:
        return -np.inf, t, t
    births, ends = (
        (birth_of(family, t, a)[0], birth_of(family, t, b)[0]),
        (end_of(family, t, a)[0], end_of(family, t, b)[0]),
    )
    low, high = max(births), min(ends)
    if a == b:
        low, high = t - _draw_reach(t - low, rng), t + _draw_reach(high - t, rng)
    log_window = _log_reach(t - low, t - min(births)) + _log_reach(high - t, max(ends) - t)
    for side in range(2):
        columns[side, t] = b if side else a
        for s in range(t, low, -1):
            columns[side, s - 1] = family.before[s, columns[side, s]]
        for s in range(t, high):
            columns[side, s + 1] = family.after[s, columns[side, s]]
    first, last = max(low - 1, 0), min(high + 1, times - 1)
    if a == b:
        for s in range(low, high + 1):
            columns[1, s] = free_column(family, s)
            if columns[1, s] == NONE:
                return -np.inf, t, t
        log_allotment = _allot(kit, old, new, (t, i, j), low, high, True, rng)
        if log_allotment == -np.inf:
            return -np.inf, low, high
        for s in range(low, high):
            link(edited, s, columns[1, s], columns[1, s + 1])
        if low > births[0] and rng.random() < 0.5:
            link(edited, low - 1, family.before[low, columns[0, low]], columns[1, low])
            link(edited, low - 1, NONE, columns[0, low])
        if high < ends[0] and rng.random() < 0.5:
            link(edited, high, columns[1, high], family.after[high, columns[0, high]])
            link(edited, high, columns[0, high], NONE)
        return -log_window - log_allotment, first, last
    for s in range(low, high + 1):
        for own in range(kit.starts[s], kit.starts[s + 1]):
            if family.column[own] == columns[1, s]:
                edited.column[own] = columns[0, s]
        edited.before[s, columns[1, s]] = edited.after[s, columns[1, s]] = NONE
        recount(edited, new.stats, kit.y, kit.starts, s)
    if births[1] < low:
        link(edited, low - 1, family.before[low, columns[1, low]], columns[0, low])
    if ends[1] > high:
        link(edited, high, columns[0, high], family.after[high, columns[1, high]])
    return log_window + _allot(kit, new, old, (t, i, j), low, high, False, rng), first, last


@rare_stage
def _fit_hosts(kit: Kit, state: State, t: int) -> None:
    base, shapes = kit.left.base, kit.shapes
    for c, n in enumerate(state.family.count[t]):
        if n:
            for a in range(len(base.mu)):
                for b in range(a + 1):
                    shapes.lowers[c, a, b] = (
                        base.scale[a, b] + state.stats.scatter[t, c, a, b]
                    ) / (base.nu + n)
            shapes.log_dets[c] = factor_seen(
                shapes.lowers[c], shapes.work[2], shapes.lowers[c], shapes.pivots[c]
            )


@rare_stage
def _log_host(kit: Kit, state: State, t: int, c: int, i: int) -> float:
    """Roughly a node's claim on a point, on the scale of `log_predictive_kernel`."""
    shapes, n = kit.shapes, state.family.count[t, c]
    distance = whiten(
        kit.y[i], state.stats.mean[t, c], shapes.lowers[c], shapes.pivots[c], shapes.work[0]
    )
    nu = kit.left.base.nu + n
    return np.log(n) - 0.5 * (shapes.log_dets[c] + (nu + 1.0) * np.log1p(distance / nu))


@rare_stage
def _gather(
    kit: Kit,
    small: State,
    large: State,
    t: int,
    c: int,
    seed: int,
    weight: float,
    draws: bool,
    rng: Generator,
) -> float:
    """The log probability of a new node taking its points. It starts from `kit.left`."""
    total = 0.0
    _fit_hosts(kit, small, t)
    for place in range(_shuffled(kit, small.family, t, NONE, rng)):
        i = kit.order[place]
        if i == seed:
            large.family.column[i] = c
            continue
        log_odds = np.log(weight) + log_predictive_kernel(kit.left, kit.y[i])
        log_odds -= _log_host(kit, small, t, small.family.column[i], i)
        if draws and np.log(rng.random()) < log_logistic(log_odds):
            large.family.column[i] = c
        is_taken = large.family.column[i] == c
        total += log_logistic(log_odds if is_taken else -log_odds)
        if is_taken:
            weight += 1.0
            add_point(kit.left, kit.y[i])
    if draws:
        recount(large.family, large.stats, kit.y, kit.starts, t)
        for k, n in enumerate(large.family.count[t]):
            if not n and (k == c or small.family.count[t, k]):
                return -np.inf
    return total


@rare_stage
def _scatter(
    kit: Kit, large: State, small: State, t: int, c: int, draws: bool, rng: Generator
) -> float:
    """The log probability of a node's points going to the others of its time."""
    counts, logs, weights, total = large.family.count[t], kit.shapes.logs, kit.shapes.weights, 0.0
    _fit_hosts(kit, large, t)
    for i in range(kit.starts[t], kit.starts[t + 1]):
        if large.family.column[i] == c:
            top, mass = -np.inf, 0.0
            for k, n in enumerate(counts):
                logs[k] = _log_host(kit, large, t, k, i) if n and k != c else -np.inf
                top = max(top, logs[k])
            if not top > -np.inf:
                return -np.inf
            for k in range(len(counts)):
                weights[k] = np.exp(logs[k] - top) if counts[k] else 0.0
                mass += weights[k]
            if draws:
                small.family.column[i] = choose(weights, len(counts), rng.random())
            total += logs[small.family.column[i]] - top - np.log(mass)
    if draws:
        small.family.before[t, c] = small.family.after[t, c] = NONE
        recount(small.family, small.stats, kit.y, kit.starts, t)
    return total


@rare_stage
def _exchange(
    kit: Kit,
    old: State,
    new: State,
    node: tuple[int, int],
    near: tuple[int, int],
    seed: int,
    grows: bool,
    rng: Generator,
) -> float:
    """Make or dissolve a node, which starts at a `seed` point or else beside the node `near`."""
    (t, c), small, large = node, old if grows else new, new if grows else old
    _centre(kit.left, kit.y[seed] if seed != NONE else large.stats.mean[near[0], near[1]])
    weight, gathered, scattered = 1.0 if seed != NONE else 1.0 * large.family.count[near], 0.0, 0.0
    for turn in range(2):
        if (turn == 0) == grows:
            gathered = _gather(kit, small, large, t, c, seed, weight, grows, rng)
        else:
            scattered = _scatter(kit, large, small, t, c, not grows, rng)
        if gathered + scattered == -np.inf:
            return -np.inf
    return scattered - gathered if grows else gathered - scattered


@rare_stage
def _lineage(family: Family, number: int) -> tuple[int, int, int]:
    """The birth of one lineage, and the number of all."""
    count = birth = first = 0
    for t in range(len(family.count)):
        for c in range(family.count.shape[1]):
            if family.count[t, c] and family.before[t, c] == NONE:
                birth, first = (t, c) if count == number else (birth, first)
                count += 1
    return birth, first, count


@rare_stage
def lengthen_or_shorten(kit: Kit, old: State, new: State, rng: Generator) -> tuple[float, int, int]:
    """Add a node at one end of a lineage from the others' points, or hand one's points to them."""
    family, is_late, grows = old.family, rng.random() < 0.5, rng.random() < 0.5
    t, c, _ = _lineage(family, _below(_lineage(family, NONE)[2], rng))
    t, c = end_of(family, t, c) if is_late else (t, c)
    outward = 1 if is_late else -1
    if grows:
        if not 0 <= t + outward < len(family.count) or free_column(family, t + outward) == NONE:
            return -np.inf, t, t
        near, node = (t, c), (t + outward, free_column(family, t + outward))
    else:
        near, node = (t - outward, family.before[t, c] if is_late else family.after[t, c]), (t, c)
        if near[1] == NONE:
            return -np.inf, t, t
    log_ratio = _exchange(kit, old, new, node, near, NONE, grows, rng)
    if log_ratio > -np.inf:
        own = node[1] if grows else NONE
        link(
            new.family,
            min(near[0], node[0]),
            near[1] if is_late else own,
            own if is_late else near[1],
        )
    return log_ratio, min(near[0], node[0]), max(near[0], node[0])


@rare_stage
def birth_or_death(kit: Kit, old: State, new: State, rng: Generator) -> tuple[float, int, int]:
    """Make a whole lineage from the others' points, or hand all of one's points to them."""
    family, grows, count = old.family, rng.random() < 0.5, _lineage(old.family, NONE)[2]
    if grows:
        birth, seed = _any_point(kit.starts, rng)
        c, last = free_column(family, birth), birth
        while rng.random() < _LONGER:
            last += 1
        if last >= len(family.count):
            return -np.inf, birth, birth
    else:
        birth, c, _ = _lineage(family, _below(count, rng))
        _shuffled(kit, family, birth, c, rng)
        seed, last = kit.order[0], end_of(family, birth, c)[0]
    total, first, earlier = 0.0, c, NONE
    for t in range(birth, last + 1):
        if t > birth:
            earlier, c = c, free_column(family, t) if grows else family.after[t - 1, c]
        if c == NONE:
            return -np.inf, birth, t
        total += _exchange(
            kit, old, new, (t, c), (t - 1, earlier), seed if t == birth else NONE, grows, rng
        )
        if total == -np.inf:
            return total, birth, t
        if grows and t > birth:
            link(new.family, t - 1, earlier, c)
    seeds = (new if grows else old).family.count[birth, first]
    log_birth = np.log((1.0 - _LONGER) / len(kit.y)) + (last - birth) * np.log(_LONGER)
    log_death = -np.log((count + grows) * seeds)
    return total + (log_death - log_birth if grows else log_birth - log_death), birth, last
