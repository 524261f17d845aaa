"""Deciding whether a series needs a noise whose variance can change, and at which levels.

The sizes of the series' differences follow a hidden Markov model on a grid of sds. Its evidence
weighs three hypotheses: the sd is constant, it drifts, or it has rare jumps. Only the last is a
change, as a drifting slope is none.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import ndimage, special, stats

from pymc_dpssm._types import Array
from pymc_dpssm.kernels.switching.hidden_markov import filter_states

MOST_LEVELS = 4
_GRID = 1.3 ** np.arange(24)  # in units of the least sd
_LEAST_JUMP = 3  # places on the grid, which more than double the sd
_DRIFTS = (0.0, 0.01, 0.04, 0.15, 0.4)  # chances of a move to each neighbouring place
_FREEDOM, _WILD_SHARE = 6, 0.03  # the tails of a difference, and the share of outliers and shifts
_POWER = 0.7  # of each likelihood, since neighbouring differences share an observation
_MARGIN = 2.0  # the log Bayes factor that jumps need


class Volatility(NamedTuple):
    """The levels of a noise's sd, and a first guess of the level at each time."""

    sds: Array  # (at most MOST_LEVELS,) increasing
    labels: Array  # (T,)


def shortest_spell(n_times: int) -> int:
    """The fewest points that are a spell of their own variance, and not a burst of outliers."""
    return int(np.clip(n_times // 20, 8, 25))


def _likelihoods(sizes: Array) -> Array:
    """The likelihoods (T, K) of the grid's places, given sizes (T,) in units of the least sd."""
    logs = stats.t.logpdf(np.clip(sizes, 1, 10 * _GRID[-1])[:, None], _FREEDOM, scale=_GRID)
    relative = special.softmax(logs, axis=1)
    return ((1 - _WILD_SHARE) * relative + _WILD_SHARE / len(_GRID)) ** _POWER


def _transition(moves: Array) -> Array:
    return moves + np.diag(1 - moves.sum(axis=1))


def _levels(places: Array) -> tuple[Array, Array]:
    """Gather places (T,) on the grid into a few levels: their mean places, and labels (T,)."""
    used, index = np.unique(places, return_inverse=True)
    gaps = np.diff(used)
    widest = np.argsort(-gaps, kind="stable")[: MOST_LEVELS - 1]
    is_cut = np.isin(np.arange(len(gaps)), widest) & (gaps >= _LEAST_JUMP)
    labels = np.append(0, is_cut.cumsum())[index]
    return np.bincount(labels, places) / np.bincount(labels), labels


def find_volatility(y: Array, least_sd: float) -> Volatility | None:
    """The levels of the noise of y (T,) if its sd jumps. Any sd below `least_sd` counts as that."""
    seen = np.flatnonzero(~np.isnan(y))
    differences, spell = np.diff(y[seen]), shortest_spell(len(seen))
    if len(differences) < 2 * spell:
        return None
    differences = differences - ndimage.median_filter(differences, 4 * spell + 1, mode="mirror")
    likelihoods = _likelihoods(np.abs(differences) / (np.sqrt(2) * least_sd))
    distances = np.abs(np.subtract.outer(*[np.arange(len(_GRID))] * 2))
    gradual = [filter_states(_transition(q * (distances == 1)), likelihoods)[0] for q in _DRIFTS]
    jumps = _transition((distances >= _LEAST_JUMP) / (len(_GRID) * len(likelihoods)))
    abrupt, forward = filter_states(jumps, likelihoods)
    if abrupt < max(gradual) + _MARGIN:
        return None
    # The chain is reversible, so its backward filter is the forward one of the reversed series.
    backward = filter_states(jumps, likelihoods[::-1].copy())[1][::-1]
    places = np.argmax(forward * backward / likelihoods, axis=1)
    centres, labels = _levels(ndimage.median_filter(places, 2 * spell + 1, mode="mirror"))
    if len(centres) < 2:
        return None
    at_times = pd.Series(labels, seen[1:]).reindex(range(len(y))).bfill().ffill()
    return Volatility(least_sd * _GRID[1] ** centres, at_times.to_numpy(np.int8))
