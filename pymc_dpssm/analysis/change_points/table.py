"""The table of changes, which summarises the breaks of all posterior draws.

A *break* is a nonzero label at one time in one draw. Draws disagree on its date, so nearby breaks
are grouped into a *change*, whose probability is the share of draws with a break in the group.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_dpssm._types import Array
from pymc_dpssm.analysis.change_points.model import SHIFTS, TURNS
from pymc_dpssm.analysis.change_points.volatility import shortest_spell

_SAME_BREAK = 3  # breaks this few points apart are one quick transition
_PULSE = 0.3  # of the shifts within one change, the share that must last
_FEW = 4  # so many changes are listed whatever their sizes
_LEAST_SD_RATIO = 1.5
_SLIGHT_TURN, _MAJOR = 0.25, 0.8  # sizes, in spreads of the series


class _BreakEvents(NamedTuple):
    """Every break of every draw, as the index of its draw and its position in time."""

    draws: Array
    positions: Array


def _best_window(events: _BreakEvents, radius: int, n_times: int) -> tuple[int, int]:
    """The centre of the window that holds a break in the most draws, and their number."""
    first = np.maximum(events.positions - radius, 0)
    # A draw counts once, so each of its windows starts where its previous one ended.
    same = np.flatnonzero(np.diff(events.draws) == 0) + 1
    first[same] = np.maximum(first[same], events.positions[same - 1] + radius + 1)
    ends = np.bincount(np.minimum(events.positions + radius + 1, n_times), minlength=n_times + 1)
    hits = np.cumsum(np.bincount(np.minimum(first, n_times), minlength=n_times + 1) - ends)[
        :n_times
    ]
    return int(np.argmax(hits)), int(hits.max())


def _group(events: _BreakEvents, needed: float, n_times: int) -> list[Array]:
    """Gather the draws' breaks into changes, the most sharply dated first, as event indices."""
    reach = max(_SAME_BREAK, n_times // 20)
    left, groups = np.arange(len(events.draws)), []
    for radius in np.unique(np.geomspace(1, reach + 1, 12).round().astype(int) - 1):
        while left.size:
            ungrouped = _BreakEvents(events.draws[left], events.positions[left])
            centre, hits = _best_window(ungrouped, radius, n_times)
            if hits <= needed:
                break
            distances = np.abs(ungrouped.positions - centre)
            taken = distances <= min(2 * radius + 2, max(reach, radius))
            groups.append(left[taken])
            left = left[~taken]
    return groups


def _date(positions: Array) -> int:
    """The commonest position if it stands out, and else the middle one."""
    counts = np.bincount(positions)
    sharp = counts.max() > 0.3 * len(positions)
    return int(np.argmax(counts) if sharp else np.quantile(positions, 0.5, method="lower"))


def tabulate(labels: Array, threshold: float) -> pd.DataFrame:
    """A row for each change in labels (draws, T) that is more probable than `threshold`."""
    events, count = _BreakEvents(*np.nonzero(labels)), len(labels)
    merged: list[Array] = []
    groups = _group(events, threshold * count, labels.shape[1])
    for group in sorted(groups, key=lambda group: _date(events.positions[group])):
        gap = _date(events.positions[group]) - (
            _date(events.positions[merged[-1]]) if merged else -np.inf
        )
        if gap <= _SAME_BREAK:
            sharp, vague = sorted(
                (merged.pop(), group), key=lambda indices: events.positions[indices].std()
            )
            is_stray = events.positions[vague].std() > _SAME_BREAK
            group = sharp if is_stray else np.append(sharp, vague)
        merged.append(group)
    rows = []
    for group in merged:
        draws, positions = events.draws[group], events.positions[group]
        shift, turn = (
            len(set(draws[np.isin(labels[draws, positions], kind)])) / count
            for kind in (SHIFTS, TURNS)
        )
        low, high = np.quantile(positions, [0.05, 0.95], method="nearest")
        rows.append((_date(positions), len(set(draws)) / count, low, high, shift, turn))
    columns = {"position": int, "probability": float, "earliest": int, "latest": int}
    columns |= {"level_probability": float, "slope_probability": float}
    return pd.DataFrame(rows, columns=list(columns)).astype(columns)


def _noise_by_change(table: pd.DataFrame, state_noise: Array) -> list[Array]:
    """The trend's noise within each change's interval, less that of more sharply dated changes."""
    left, parts = state_noise.copy(), [state_noise] * len(table)
    for row in np.argsort((table["latest"] - table["earliest"]).to_numpy(), kind="stable"):
        span = slice(table["earliest"][row], table["latest"][row] + 1)
        parts[row], left[span] = left[span] / table["probability"][row], 0
    return parts


def measure_and_prune(
    table: pd.DataFrame, state_noise: Array, spread: float, wandering: Any = 0.0
) -> pd.DataFrame:
    """Add each change's size and kind to the table, and drop the changes that a reader would.

    `state_noise` (T, 2) is the posterior mean of the level's and the slope's noise. Dropped are a
    pulse that undoes itself, a turn too slight to see, a change no larger than the series' own
    `wandering` at that time, and minor changes among many.
    """
    parts = _noise_by_change(table, state_noise)
    net = np.reshape([part.sum(axis=0) for part in parts], (-1, 2))
    # Turns in quick succession shift the level too, so the level is compared across them.
    ramps = np.array(
        [(part[:, 1].cumsum().sum() if len(part) < 3 * _SAME_BREAK else 0) for part in parts]
    )
    gross = np.array([np.abs(part[:, 0]).sum() for part in parts])
    lengths = np.diff([0, *table["position"], len(state_noise)])
    turn = np.abs(net[:, 1]) * np.minimum(lengths[:-1], lengths[1:]) / 2
    shift = np.maximum(np.abs(net[:, 0]), np.abs(net[:, 0] + ramps) * (turn < np.abs(ramps)))
    size = pd.Series(np.maximum(shift, turn))
    is_level = (table["level_probability"] >= np.minimum(table["slope_probability"], 0.5)) & (
        shift > turn / 4
    )
    kept = (size > _PULSE * gross) & (is_level | (size > _SLIGHT_TURN * spread))
    kept &= size > np.broadcast_to(wandering, len(state_noise))[table["position"]]
    kept &= (size.where(kept).rank(ascending=False) <= _FEW) | (size > _MAJOR * spread)
    kinds = np.where(is_level, "level", "slope")
    table = table.assign(kind=kinds, level_change=net[:, 0], slope_change=net[:, 1])
    return table[kept].reset_index(drop=True)


def with_variance_changes(
    table: pd.DataFrame, switches: Array, sds: Array | None, threshold: float
) -> pd.DataFrame:
    """The table with the changes of variance, of which one that is at a listed change joins it.

    `switches` (draws, T) marks where the noise changes its level, and `sds` (T,) is its typical sd.
    """
    table = table.assign(variance_probability=0.0, sd_ratio=1.0)
    if sds is None:
        return table
    found, spell = tabulate(switches, threshold), shortest_spell(len(sds))
    rows = table.to_dict("records")
    for change in found.to_dict("records"):
        first, last = change["earliest"], change["latest"]
        before, after = sds[max(first - spell, 0) : first], sds[last : last + spell]
        ratio = np.median(after) / np.median(before)
        if abs(np.log(ratio)) < np.log(_LEAST_SD_RATIO):  # the edge of a burst
            continue
        variance = {"variance_probability": change["probability"], "sd_ratio": ratio}
        gaps = [max(row["earliest"] - last, first - row["latest"]) for row in rows]
        if gaps and min(gaps) <= _SAME_BREAK:
            rows[int(np.argmin(gaps))] |= variance
        else:
            no_break = dict.fromkeys(table.filter(regex="^(level|slope)_"), 0.0)
            rows.append(change | no_break | variance | {"kind": "variance"})
    merged = pd.DataFrame(rows, columns=table.columns).astype(table.dtypes)
    return merged.sort_values("position", ignore_index=True)


def observed_breaks(labels: Array, seen: Array) -> Array:
    """Labels (draws, T) with each break moved to the next observed time.

    A break needs two observations on either side: a single one is no segment.
    """
    draws, times = np.nonzero(labels)
    present = np.flatnonzero(seen)
    before = np.searchsorted(present, times)
    inside = (before >= 2) & (before <= len(present) - 2)
    moved = np.zeros_like(labels)
    moved[draws[inside], present[before[inside]]] = labels[draws, times][inside]
    return moved


def observed_noise(state_noise: Array, seen: Array) -> Array:
    """The trend's noise (T, 2) moved, as its labels are, to the next observed time."""
    totals, moved = state_noise.cumsum(axis=0)[seen], np.zeros_like(state_noise)
    moved[seen] = np.diff(totals, axis=0, prepend=0)
    return moved
