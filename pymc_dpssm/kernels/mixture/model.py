"""One mixture source of a model, and how the data respond to its value.

A source is a block of d coordinates of the state noise or of the observation noise. At time t it
has the label z_t and the value v_t ~ N(mean[z_t], cov[z_t]), or zero if the label is "off".

The Kalman gains do not depend on any mean, so the filter's means and innovations are linear in a
shift of that value. Let E be the shift's effect on the state's mean and j its direct effect on an
observation with row z and gain K. An update does

    j <- j + E z,    E <- E - j K',

and the innovation falls by j' shift. This is the augmented Kalman filter (de Jong 1991). It turns
the innovations into a linear regression on a noise's value.
"""

from typing import NamedTuple

import numpy as np

from pymc_dpssm._types import Array
from pymc_dpssm.kernels.dirichlet.niw import NIWPrior
from pymc_dpssm.kernels.dirichlet.sticks import pool_unused
from pymc_dpssm.kernels.dirichlet.urn import Urn, count_labels, number_by_size
from pymc_dpssm.kernels.kalman.model import OFF, KalmanModel, at, sizes
from pymc_dpssm.kernels.numerics.linalg import add_scaled, dot
from pymc_dpssm.kernels.runtime.jit import inline_jit, kernel, noinline_jit


class MixtureState(NamedTuple):
    """The labels, clusters and prior of one mixture source of size d.

    The arrays are views of the model's `NoiseBank`, so a move that changes them changes the model.

    Where times are unevenly spaced, a jump is likelier after a long gap. `quiet_odds` then
    multiplies, at each time, the prior odds of the label `quiet`, which stands for no jump.

    The last three arrays are empty unless the labels persist, as `persistence` describes.
    """

    in_state: bool  # part of the state noise, or else of the observation noise
    source: int  # its index in the bank
    start: int  # its first coordinate there
    labels: Array  # (T,)
    means: Array  # (K, m), of which the source owns columns start:start + d
    covs: Array  # (K, m, m)
    urn: Urn
    base: NIWPrior  # only its size counts in a finite mixture
    quiet: int = OFF
    quiet_odds: Array = np.zeros(0)  # (T,), or empty if the prior is the same at all times
    persistence: Array = np.zeros(0)  # (1,) over one unit of time
    repeat_chances: Array = np.zeros(0)  # (T,), and zero at each member's first time
    log_weights: Array = np.zeros(0)  # (K + 1,) of a Dirichlet process, as in `dirichlet.sticks`


@inline_jit
def log_quiet_odds(mixture: MixtureState, t: int) -> float:
    """Return the log of the factor that time t adds to the prior of its present label."""
    is_quiet = len(mixture.quiet_odds) > 0 and mixture.labels[t] == mixture.quiet
    return np.log(mixture.quiet_odds[t]) if is_quiet else 0.0


@inline_jit
def mixture_size(model: KalmanModel, mixture: MixtureState) -> int:
    """Return the source's size d, as a compile-time constant where the model's sizes are."""
    return 1 if sizes(model)[1] == 1 and sizes(model)[2] == 1 else len(mixture.base.mu)


@noinline_jit
def read_cluster(mixture: MixtureState, slot: int, mean: Array, cov: Array) -> None:
    """Copy the cluster in a slot to `mean` (d,) and `cov` (d, d)."""
    start = mixture.start
    for a in range(len(mean)):
        mean[a] = mixture.means[slot, start + a]
        for b in range(len(mean)):
            cov[a, b] = mixture.covs[slot, start + a, start + b]


@noinline_jit
def write_cluster(mixture: MixtureState, slot: int, mean: Array, cov: Array) -> None:
    """Store `mean` (d,) and `cov` (d, d) as the cluster in a slot."""
    start = mixture.start
    for a in range(len(mean)):
        mixture.means[slot, start + a] = mean[a]
        for b in range(len(mean)):
            mixture.covs[slot, start + a, start + b] = cov[a, b]


def coordinates_of(mixture: MixtureState) -> slice:
    """Return the slice of its bank's noise vector that a mixture source occupies."""
    return slice(mixture.start, mixture.start + len(mixture.base.mu))


@kernel
def sort_clusters(mixture: MixtureState) -> int:
    """Move the clusters to the first slots, largest first, and return their number."""
    log_weights, capacity = mixture.log_weights, mixture.urn.capacity
    if len(log_weights):
        pool_unused(log_weights, count_labels(mixture.labels, capacity))
    order, d = number_by_size(mixture.labels, capacity), len(mixture.base.mu)
    unsorted = log_weights.copy()
    for slot in range(len(log_weights) - 1):
        log_weights[slot] = unsorted[order[slot]] if slot < len(order) else -np.inf
    means, covs = np.empty((len(order), d)), np.empty((len(order), d, d))
    for slot in range(len(order)):
        read_cluster(mixture, order[slot], means[slot], covs[slot])
    for slot in range(len(order)):
        write_cluster(mixture, slot, means[slot], covs[slot])
    return len(order)


@inline_jit
def add_state_effect(
    model: KalmanModel, mixture: MixtureState, t: int, effects: Array, first: int
) -> None:
    """Add how the source's value at t moves the state to d rows of `effects`, from `first` on."""
    selection = at(model, model.selection, t)
    for a in range(mixture_size(model, mixture)):
        for i in range(sizes(model)[0]):
            effects[first + a, i] += selection[i, mixture.start + a]


@inline_jit
def carry_effects(
    effects: Array, count: int, row: Array, gain: Array, coefficients: Array, n: int
) -> None:
    """Carry the `effects` (count, n) of some values on the state's mean through a Kalman update.

    On entry `coefficients` (count,) holds their direct effects on the observation. On return it
    holds their whole effects: the innovation falls by coefficients @ values.
    """
    for a in range(count):
        coefficients[a] += dot(row, effects[a], n)
        add_scaled(effects[a], -coefficients[a], gain, n)
