"""Enumeration of every combination of the mixtures' labels at one time.

A predictive density sums over the labels of all mixtures at once. The combinations are numbered in
a mixed radix, with one digit for each mixture. The mixtures are independent, so a combination's
prior probability is the product of its digits' probabilities.
"""

from typing import NamedTuple

import numpy as np

from pymc_dpssm._types import Array
from pymc_dpssm.kernels.kalman.model import NoiseBank
from pymc_dpssm.kernels.runtime.jit import inline_jit, view_jit


class LabelOptions(NamedTuple):
    """The labels that the M mixtures of one noise bank can take, and their prior probabilities.

    Option k is the label k - 1, so option 0 is "off". With `repeat_chances`, the weights are those
    of a label that does not repeat the one before.
    """

    sources: Array  # (M,)
    counts: Array  # (M,) of options
    weights: Array  # (M, 1 or T, options), each row summing to one
    repeat_chances: Array = np.zeros((0, 0))  # (M, T), or empty if no labels persist


@inline_jit
def count_combinations(options: LabelOptions) -> int:
    """Return the number of ways to give each mixture one label."""
    total = 1
    for count in options.counts:
        total *= count
    return total


@view_jit
def _weights_at(options: LabelOptions, mixture: int, t: int) -> Array:
    return options.weights[mixture, t * (options.weights.shape[1] > 1)]


@inline_jit
def set_combination(bank: NoiseBank, options: LabelOptions, t: int, combination: int) -> float:
    """Write a combination into the bank's labels at t, and return its prior probability."""
    weight = 1.0
    for mixture in range(len(options.sources)):
        option = combination % options.counts[mixture]
        combination //= options.counts[mixture]
        bank.labels[options.sources[mixture], t] = option - 1
        weight *= _weights_at(options, mixture, t)[option]
    return weight


@inline_jit
def repeat_factor(options: LabelOptions, t: int, combination: int, before: int) -> float:
    """Return what the combination `before` multiplies a combination's positive prior at t by."""
    factor = 1.0
    for mixture in range(len(options.repeat_chances)):
        combination, option = divmod(combination, options.counts[mixture])
        before, last = divmod(before, options.counts[mixture])
        chance = options.repeat_chances[mixture, t]
        factor *= (
            1.0 - chance + chance * (option == last) / _weights_at(options, mixture, t)[option]
        )
    return factor
