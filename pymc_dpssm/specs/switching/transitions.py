"""Checks of a Markov chain's transition matrix and initial distribution."""

from collections.abc import Callable

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.sparse import csgraph

from pymc_dpssm._compat import UNCOMPILED
from pymc_dpssm._types import Array, Like, Tensor
from pymc_dpssm.specs.data.members import for_one_member
from pymc_dpssm.specs.data.parameters import Parameter

SUM_TOLERANCE = 1e-6


def _sums_to_one(values: Array, axis: int) -> Array:
    return np.abs(values.sum(axis=axis) - 1) <= SUM_TOLERANCE


def _examples(transition_matrix: Parameter) -> list[Array]:
    """Values that `P` takes. A prior's centre can be symmetric, and so hide a transposition."""
    if transition_matrix.known is not None:
        return list(transition_matrix.known.reshape(-1, *transition_matrix.shape))
    try:
        return [
            transition_matrix.typical,
            pm.draw(for_one_member(transition_matrix.tensor), random_seed=0, mode=UNCOMPILED),
        ]
    except (NotImplementedError, ValueError, TypeError):  # it has no proper prior
        return [transition_matrix.typical]


def are_probabilities(laws: Array) -> Array:
    """Mark the rows (...) of an array (..., m) that are 0 or more and sum to one."""
    return (laws >= 0).all(axis=-1) & _sums_to_one(laws, -1)


def check_probabilities(
    transition_matrix: Parameter, name_time: Callable[[int], str] = lambda _: ""
) -> None:
    """Raise unless the rows of `P` are probabilities. `name_time` words where a matrix lies."""
    transition_matrix.require(lambda p: p >= 0, "0 or more")
    for example in _examples(transition_matrix):
        matrices = example.reshape(-1, *example.shape[-2:])
        is_wrong = ~_sums_to_one(matrices, 2).all(axis=1) & np.isfinite(matrices).all(axis=(1, 2))
        if not is_wrong.any():
            continue
        first = int(np.argmax(is_wrong))
        sums, where = matrices[first].sum(axis=1), name_time(first)
        if _sums_to_one(matrices, 1).all():
            raise ValueError(
                "The columns of `P` sum to one, but its rows must: P[i, j] is the probability of "
                f"going from regime i to regime j. Its rows sum to {sums.round(6)}{where}. "
                f"Pass the transpose, {'P.T' if example.ndim == 2 else 'P.swapaxes(1, 2)'}."
            )
        raise ValueError(f"The rows of `P` must sum to one, but sum to {sums.round(8)}{where}.")


def read_transition_matrix(value: Like) -> Parameter:
    """Check the argument `P`: a transition matrix (m, m), or one for each time, (T, m, m).

    The values of the latter are left to `check_probabilities`, once its times are known.
    """
    transition_matrix = Parameter(value, "P")
    shape = transition_matrix.shape
    if len(shape) not in (2, 3) or shape[-2] != shape[-1]:
        raise transition_matrix.shape_error(
            "square, (m, m) for m regimes, or (T, m, m) to vary in time"
        )
    if len(shape) == 2:
        check_probabilities(transition_matrix)
    return transition_matrix


def is_irreducible(transition_matrix: Array) -> bool:
    """Whether every regime can be reached from every other."""
    return bool(csgraph.connected_components(transition_matrix > 0, connection="strong")[0] == 1)


def stationary_law(transition_matrix: Tensor, n_regimes: int) -> Tensor:
    """The distribution pi (m,) with pi P = pi, for an irreducible chain."""
    if n_regimes == 2:  # spares the graph a linear solver, which is slow to compile
        return pt.stack([transition_matrix[1, 0], transition_matrix[0, 1]]) / (
            transition_matrix[1, 0] + transition_matrix[0, 1]
        )
    return pt.maximum(
        pt.linalg.solve(np.eye(n_regimes) - transition_matrix.T + 1, np.ones(n_regimes)), 0
    )


def read_initial(value: Like, transition_matrix: Parameter) -> Parameter:
    """Check the argument `initial`: the distribution (m,) of the first regime.

    None gives the stationary distribution of a constant `P`, or the uniform one if the chain is
    reducible.
    """
    n_regimes = transition_matrix.shape[-1]
    if value is None:
        law = (
            stationary_law(transition_matrix.tensor, n_regimes)
            if is_irreducible(transition_matrix.typical)
            else np.full(n_regimes, 1 / n_regimes)
        )
        return Parameter(law, "initial")
    initial = Parameter(value, "initial").require(lambda p: p >= 0, "0 or more")
    if initial.shape != (n_regimes,):
        raise initial.shape_error(f"({n_regimes},), as `P` has {n_regimes} regimes")
    for law in np.atleast_2d(initial.typical if initial.known is None else initial.known):
        if not _sums_to_one(law, 0):
            raise ValueError(f"`initial` must sum to one, but sums to {law.sum():g}.")
    return initial
