"""`MarkovChain`: a path of regimes."""

from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_dpssm._compat import register_logp
from pymc_dpssm._types import Array, Like, Tensor
from pymc_dpssm.distributions.base.logp_helpers import (
    checked,
    label_dtype,
    or_impossible,
    slot_counts,
    times_log,
)
from pymc_dpssm.distributions.base.path_rv import PathRV
from pymc_dpssm.distributions.base.registration import SeriesRegistrar
from pymc_dpssm.kernels.switching.markov_chain import draw_regimes, new_chain
from pymc_dpssm.specs.data.members import for_all_members, placeholders
from pymc_dpssm.specs.data.panel import Panel, check_members
from pymc_dpssm.specs.data.panel_index import ONE_SERIES, PanelIndex
from pymc_dpssm.specs.data.parameters import whole_number
from pymc_dpssm.specs.switching.transitions import (
    SUM_TOLERANCE,
    read_initial,
    read_transition_matrix,
)


class MarkovChainRV(PathRV):
    """The random variable of a `MarkovChain`: a path of regimes, (T,).

    In a panel, the transition matrix and the initial law may have a leading axis over the members.
    """

    name, title, signature = "markov_chain", "MarkovChain", "(),(m,m),(m)->(t)"
    parameter_names = ("n_times", "transition_matrix", "initial")
    __props__ = (*PathRV.__props__, "regimes", "start")
    regimes: int
    start: tuple[tuple[int, ...], tuple[int, ...]]  # a possible path: a lead-in, then a cycle

    @classmethod
    def of(
        cls,
        regimes: int,
        start: Any = ((), (0,)),
        panel_index: PanelIndex = ONE_SERIES,
        by_member: bool = False,
    ) -> "MarkovChainRV":
        signature = "(),(s,m,m),(s,m)->(t)" if by_member else cls.signature
        return cls(
            panel_index,
            regimes=regimes,
            start=start,
            dtype=label_dtype(regimes),
            signature=signature,
        )

    def draw_path(self, rng: np.random.Generator, n_times: int, *params: Any) -> Array:
        path, chain = np.full(n_times, -1, np.int32), new_chain(params[0], params[1], (), ())
        draw_regimes(
            chain.log_transition_matrix, path, self.panel_index.kernel_member, rng.random(n_times)
        )
        return path

    def first_path(self, times: Tensor) -> Tensor:
        lead, cycle = self.start
        places = pt.switch(times < len(lead), times, len(lead) + (times - len(lead)) % len(cycle))
        return pt.constant(np.array(lead + cycle))[places]


@register_logp(MarkovChainRV)
def _logp(op: MarkovChainRV, values: Any, *inputs: Any, **_: Any) -> Tensor:
    (transition_matrix, initial), m = inputs[-2:], op.regimes
    if values[0].ndim != op.ndim_supp or transition_matrix.ndim != op.ndims_params[1]:
        raise NotImplementedError("MarkovChain has a logp for one path, not for a batch of them.")
    path, n_laws = op.panel_index.packed(values[0]).astype("int64"), 1
    rows = path
    if transition_matrix.ndim == 3:  # each member has its own law
        rows, n_laws = path + m * op.panel_index.member, op.panel_index.shape[0]
    firsts = op.panel_index.at_starts(rows)
    pairs = op.panel_index.within_members(rows[:-1] * m + path[1:])
    logp = (
        times_log(slot_counts(firsts, n_laws * m), initial.ravel()).sum()
        + times_log(slot_counts(pairs, n_laws * m * m), transition_matrix.ravel()).sum()
    )
    logp = or_impossible(logp, pt.all((path >= 0) & (path < m)))
    valid = pt.all(transition_matrix >= 0) & pt.all(
        abs(transition_matrix.sum(axis=-1) - 1) <= SUM_TOLERANCE
    )
    valid &= pt.all(initial >= 0) & pt.all(abs(initial.sum(axis=-1) - 1) <= SUM_TOLERANCE)
    return checked(logp, valid, "the rows of P, and initial, are probabilities")


def _possible_path(
    transition_matrix: Array, initial: Array
) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """A path of positive probability, as a lead-in and a cycle.

    It is constant if it can be, and else takes the likeliest transitions until they repeat.
    """
    if (lasting := initial * transition_matrix.diagonal()).any():
        return (), (int(np.argmax(lasting)),)
    path = [int(np.argmax(initial))]
    while (following := int(np.argmax(transition_matrix[path[-1]]))) not in path:
        path.append(following)
    return tuple(path[: path.index(following)]), tuple(path[path.index(following) :])


def check_regimes(values: Array, count: int, argument: str) -> None:
    """Raise a ValueError that names `argument` unless all values are regimes below `count`."""
    wrong = ~np.isin(values, np.arange(count))
    if wrong.any():
        raise ValueError(
            f"`{argument}` must hold regimes from 0 to {count - 1}, but has "
            f"{values[wrong].flat[0]:g} at position {np.argmax(wrong)}."
        )


class MarkovChain:
    """A path of regimes 0, ..., m - 1, to switch a `SwitchingStateSpace`.

    `pm.sample()` gives it to `BlockedTrajectoryStep`.

    Parameters
    ----------
    name : str
    P : tensor_like
        (m, m). `P[i, j]` is the probability of going from regime i to regime j: rows sum to one.
    initial : tensor_like, optional
        (m,), the law of the regime at the first observation. The default is the stationary law,
        or the uniform one if some regime cannot be reached from another.
    steps : int, labelled series or Panel, optional
        T, if neither `dims` nor `observed` gives it. Each member of a panel gets its own path, and
        may have its own `P` and `initial` through `per_member`.
    dims : str, optional
        The name of the time dimension, by default `{name}_time`. To follow `pm.set_data`, give the
        chain and the data one dimension.
    observed : array_like or Panel, optional
        (T,), a known path.

    Returns
    -------
    TensorVariable
        (T,), of the smallest integer type that holds m regimes. Cast a path to its `dtype` for
        `pm.do` and `pm.observe`. A panel's is (S, T), with -1 outside each member's times.

    See Also
    --------
    SwitchingStateSpace : The series that a chain switches.
    BlockedTrajectoryStep : The step method that samples it.
    regime_probability : The probability of each regime, per time.

    References
    ----------
    Hamilton, J. D. (1989). A new approach to the economic analysis of nonstationary time series and
    the business cycle. Econometrica 57(2), 357-384.

    Examples
    --------
    >>> with pm.Model():
    ...     P = pm.Dirichlet("P", [[8, 1], [1, 8]])
    ...     regime = dp.MarkovChain("regime", P, steps=100)
    """

    def __new__(
        cls,
        name: str,
        P: Like,
        initial: Like = None,
        steps: int | Panel | None = None,
        dims: str | None = None,
        observed: Any = None,
    ) -> Tensor:
        registrar, matrix = (
            SeriesRegistrar(name, observed, steps, dims, takes_panel=True),
            read_transition_matrix(P),
        )
        first, count = read_initial(initial, matrix), matrix.shape[0]
        registrar.check(1, [])
        if not registrar.is_vector:
            raise ValueError("A MarkovChain is one path: `observed` and `dims` must have one axis.")
        if registrar.data is not None:
            check_regimes(registrar.data.values, count, "observed")
        for parameter in (matrix, first):
            check_members(parameter, registrar.panel_index, registrar.index)
        laws, panel_index = [matrix.tensor, first.tensor], registrar.panel_index
        by_member = bool(placeholders(*laws))
        if by_member:
            laws = [
                pt.broadcast_to(
                    for_all_members(parameter.tensor, panel_index.members),
                    (panel_index.shape[0], *parameter.shape),
                )
                for parameter in (matrix, first)
            ]
        op = MarkovChainRV.of(
            count, _possible_path(matrix.typical, first.typical), panel_index, by_member
        )
        return registrar.close(op.variable(registrar.open().length, *laws))

    @staticmethod
    def dist(P: Like, initial: Like = None, *, steps: int) -> Tensor:
        """The same variable outside any model, for `pm.draw` and `pm.logp`.

        Examples
        --------
        >>> pm.draw(dp.MarkovChain.dist([[0, 1], [1, 0]], [1, 0], steps=4)).tolist()
        [0, 1, 0, 1]
        """
        matrix, length = read_transition_matrix(P), np.int64(whole_number(steps, "steps"))
        first = read_initial(initial, matrix)
        return MarkovChainRV.of(matrix.shape[0]).variable(length, matrix.tensor, first.tensor)
