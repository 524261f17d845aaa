"""A `ParticleFilter`'s arrays, as the kernels' named tuples.

The filter keeps one flat dictionary of arrays, which is also its checkpoint. The keys start with
"swarm." for the `Particles`, "beliefs." for their Gaussian states, "table." for their clusters'
posteriors, "sources." for the `MixturePriors`, "model." for the parameters and "chain." for the
regimes' law.
"""

from typing import Any

import numpy as np

from pymc_dpssm._types import Array
from pymc_dpssm.distributions.linear.meta import StateSpaceParameters
from pymc_dpssm.kernels.dirichlet.niw_table import NIWTable
from pymc_dpssm.kernels.kalman.model import KalmanModel
from pymc_dpssm.kernels.particle.estimates import ParticleEstimates
from pymc_dpssm.kernels.particle.particles import Particles
from pymc_dpssm.kernels.switching.gaussian_sum import GaussianComponents
from pymc_dpssm.online.base.checkpoint import restored, stored
from pymc_dpssm.ops.kalman import Dimensions

FIRST_ROOM = 4  # clusters per urn; it doubles when needed
_PER_CLUSTER = (
    "swarm.counts",
    "swarm.means",
    "swarm.covs",
    *(f"table.{f}" for f in NIWTable._fields),
)


def empty_table(count: int, d: int) -> NIWTable:
    """A table of zeros with room for `count` clusters in d dimensions."""
    return NIWTable(*(np.zeros((count, *shape)) for shape in ((1,), (d,), (d, d), (d,), ())))


def new_particles(
    alpha: Array, n: int, d: int, regimes: int, history_length: int, persists: bool
) -> dict[str, Array]:
    """The arrays of equally weighted particles without clusters, for alphas (N, M).

    There are n states, and d is the largest size of a mixture. The kernel sets the Gaussian states
    at the first observation.
    """
    count, mixtures = alpha.shape
    clusters, n_gaussians = count * mixtures * FIRST_ROOM, 3 * count
    gaussians = GaussianComponents(
        *(np.zeros((n_gaussians, *shape)) for shape in ((n,), (n, n), (n, n))),
        np.zeros((n_gaussians, 1), np.int64),
        np.full(count, -np.log(count)),
        np.full(count, regimes, np.int32),
    )  # type: ignore[call-arg]
    particles = Particles(
        gaussians,
        np.zeros((count, history_length, mixtures * (1 + persists) + 1), np.int32),
        np.zeros((count, mixtures), np.int64),
        alpha,
        np.zeros(clusters, np.int64),
        np.zeros((clusters, d)),
        np.zeros((clusters, d, d)),
        empty_table(clusters, d),
    )
    return (
        stored("swarm", particles) | stored("beliefs", gaussians) | stored("table", particles.table)
    )


def particles_of(arrays: dict[str, Array]) -> Particles:
    """The `Particles` whose fields are the stored arrays themselves."""
    nested = restored("beliefs", GaussianComponents, arrays), restored("table", NIWTable, arrays)
    return restored("swarm", Particles, arrays, beliefs=nested[0], table=nested[1])


def double_room(arrays: dict[str, Array], room: int) -> int:
    """Double the cluster slots of every urn in `arrays`, and return their new number."""
    for key in set(_PER_CLUSTER) & set(arrays):
        urns = arrays[key].reshape(-1, room, *arrays[key].shape[1:])
        arrays[key] = np.concatenate([urns, np.zeros_like(urns)], 1).reshape(-1, *urns.shape[2:])
    return 2 * room


def new_estimates(rows: int, n: int, mixtures: int, regimes: int) -> ParticleEstimates:
    """Zeroed estimates of n states for `rows` times."""
    shapes = (), (n,), (n, n), (mixtures,), (regimes,)
    return ParticleEstimates._make(np.zeros((rows, *shape)) for shape in shapes)


def dimensions_of(fields: dict[str, Any]) -> Dimensions:
    """The model's sizes, which a checkpoint's header holds as nested lists."""
    sizes: list[Any] = [tuple(v) if isinstance(v, list) else v for v in fields["structure"]]
    return Dimensions(*sizes)


def model_over(
    fields: dict[str, Any], arrays: dict[str, Array], origin: int, inputs: Array
) -> KalmanModel:
    """The model over as many times from `origin` on as the inputs (T, k) have rows."""
    dimensions = dimensions_of(fields)
    regimes = dimensions.regimes
    parameters, n_times = restored("model", StateSpaceParameters, arrays), len(inputs)
    times = origin + np.arange(n_times) if fields["horizon"] else np.zeros(n_times, int)
    changed = {
        key: entries[origin * regimes : (origin + n_times) * regimes]
        for key, entries in parameters.matrices().items()
        if len(entries) > regimes
    }
    parameters = parameters._replace(
        **changed,
        inputs=inputs if fields["inputs"] else parameters.inputs,
        state_labels=parameters.state_labels[:, times],
        obs_labels=parameters.obs_labels[:, times],
        regime=np.zeros(n_times, np.int32),
    )
    return dimensions.model(parameters.kalman_arrays(regimes))
