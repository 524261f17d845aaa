"""`MarkovChain`: a path of regimes."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors
from pytensor.raise_op import CheckAndRaise

from pymc_dpssm._compat import is_random, register_logp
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
from pymc_dpssm.distributions.switching.varying_transitions import (
    default_initial,
    packed_transitions,
)
from pymc_dpssm.kernels.switching.markov_chain import draw_regimes, new_chain
from pymc_dpssm.specs.data.members import for_all_members, placeholders
from pymc_dpssm.specs.data.observed import SeriesTimes
from pymc_dpssm.specs.data.panel import Panel, check_members
from pymc_dpssm.specs.data.panel_index import ONE_SERIES, PanelIndex
from pymc_dpssm.specs.data.parameters import Parameter, typical_value, whole_number
from pymc_dpssm.specs.switching.transitions import (
    SUM_TOLERANCE,
    read_initial,
    read_transition_matrix,
)

_ONE_MATRIX_PER_TIME = CheckAndRaise(
    ValueError,
    "`P` must have one matrix for each time of its MarkovChain. Resize both with pm.set_data.",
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


class VaryingChainRV(MarkovChainRV):
    """The random variable of a `MarkovChain` whose transition matrix varies in time.

    Both that and the initial law have one entry for each packed time. A lead-in of its `start` is
    the whole packed path.
    """

    signature = "(),(n,m,m),(n,m)->(t)"
    __props__ = (*MarkovChainRV.__props__, "has_default_initial", "differs_by_member")
    has_default_initial: bool
    differs_by_member: bool  # in its parameters, and not only in the data that drive it
    times: pd.Index | None = None  # of the matrices, if known. Only checks read it

    def first_path(self, times: Tensor) -> Tensor:
        if self.panel_index.is_panel and self.start[0]:
            return pt.constant(self.panel_index.padded(np.array(self.start[0])))
        return super().first_path(times)


def _packed_path(op: MarkovChainRV, value: Tensor, transition_matrix: Tensor) -> Tensor:
    if value.ndim != op.ndim_supp or transition_matrix.ndim != op.ndims_params[1]:
        raise NotImplementedError("MarkovChain has a logp for one path, not for a batch of them.")
    return op.panel_index.packed(value).astype("int64")


def _checked_logp(
    logp: Tensor, path: Tensor, m: int, transition_matrix: Tensor, initial: Tensor
) -> Tensor:
    logp = or_impossible(logp, pt.all((path >= 0) & (path < m)))
    valid = pt.all(transition_matrix >= 0) & pt.all(
        abs(transition_matrix.sum(axis=-1) - 1) <= SUM_TOLERANCE
    )
    valid &= pt.all(initial >= 0) & pt.all(abs(initial.sum(axis=-1) - 1) <= SUM_TOLERANCE)
    return checked(logp, valid, "the rows of P, and initial, are probabilities")


@register_logp(MarkovChainRV)
def _logp(op: MarkovChainRV, values: Any, *inputs: Any, **_: Any) -> Tensor:
    (transition_matrix, initial), m = inputs[-2:], op.regimes
    path, n_laws = _packed_path(op, values[0], transition_matrix), 1
    rows = path
    if transition_matrix.ndim == 3:  # each member has its own law
        rows, n_laws = path + m * op.panel_index.member, op.panel_index.shape[0]
    firsts = op.panel_index.at_starts(rows)
    pairs = op.panel_index.within_members(rows[:-1] * m + path[1:])
    logp = (
        times_log(slot_counts(firsts, n_laws * m), initial.ravel()).sum()
        + times_log(slot_counts(pairs, n_laws * m * m), transition_matrix.ravel()).sum()
    )
    return _checked_logp(logp, path, m, transition_matrix, initial)


@register_logp(VaryingChainRV)
def _varying_logp(op: VaryingChainRV, values: Any, *inputs: Any, **_: Any) -> Tensor:
    (transition_matrix, initial), m = inputs[-2:], op.regimes
    path = _packed_path(op, values[0], transition_matrix)
    path = _ONE_MATRIX_PER_TIME(path, pt.eq(path.shape[0], transition_matrix.shape[0]))
    regimes, offsets = pt.clip(path, 0, m - 1), m * pt.arange(path.shape[0])
    firsts = op.panel_index.at_starts(offsets + regimes)
    cells = op.panel_index.within_members((offsets[1:] + regimes[:-1]) * m + regimes[1:])
    logp = (
        pt.log(initial.ravel()[firsts]).sum()
        + times_log(cells >= 0, transition_matrix.ravel()[pt.maximum(cells, 0)]).sum()
    )
    return _checked_logp(logp, path, m, transition_matrix, initial)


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


def _possible_varying_path(
    transition_matrix: Array, initial: Array, panel_index: PanelIndex
) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """As `_possible_path` for packed laws (N, m, m) and (N, m). If not constant, it is a draw."""
    starts = panel_index.with_length(len(initial)).starts
    staying = transition_matrix.diagonal(0, 1, 2).copy()
    staying[starts] = initial[starts]
    if (can_last := (staying > 0).all(axis=0)).any():
        return (), (int(np.argmax(can_last * staying.mean(axis=0))),)
    path, chain = np.full(len(initial), -1, np.int32), new_chain(transition_matrix, initial, (), ())
    medians = np.full(len(path), 0.5)
    draw_regimes(chain.log_transition_matrix, path, panel_index.kernel_member, medians)
    return tuple(path.tolist()), (int(path[-1]),)


def _varying_chain(
    given: Parameter, initial: Like, times: SeriesTimes
) -> tuple[VaryingChainRV, Tensor, Tensor]:
    """The Op of a chain whose `P` is (T, m, m), and its two laws at the packed times."""
    matrix, panel_index, m = packed_transitions(given, times), times.panel_index, given.shape[-1]
    # Data that drive a member's switches are no parameters of it, just as its regressors are not.
    by_member = any(map(is_random, ancestors(placeholders(given.tensor))))
    if initial is None:
        first = default_initial(matrix, panel_index)
    else:
        check_members(law := read_initial(initial, given), panel_index, times.labels)
        by_member |= bool(placeholders(law.tensor))
        first = for_all_members(law.tensor, panel_index.members if panel_index.is_panel else None)
    if panel_index.is_panel:
        first = pt.broadcast_to(first, (panel_index.shape[0], m))[panel_index.member]
    else:
        first = pt.broadcast_to(first, (matrix.tensor.shape[0], m))
    op = VaryingChainRV(
        panel_index,
        regimes=m,
        start=_possible_varying_path(matrix.typical, typical_value(first), panel_index),
        has_default_initial=initial is None,
        differs_by_member=by_member,
        dtype=label_dtype(m),
    )
    is_labelled = times.layout.is_binding or not isinstance(times.layout.index, pd.RangeIndex)
    op.times = times.layout.index if is_labelled else given.index
    return op, matrix.tensor, first


def _varying_variable(op: VaryingChainRV, matrix: Tensor, first: Tensor, length: Tensor) -> Tensor:
    matrix = _ONE_MATRIX_PER_TIME(matrix, pt.eq(matrix.shape[0], length))
    return op.variable(length, matrix, first)


def check_regimes(values: Array, count: int, argument: str) -> None:
    """Raise a ValueError that names `argument` unless all values are regimes below `count`."""
    wrong = ~np.isin(values, np.arange(count))
    if wrong.any():
        raise ValueError(
            f"`{argument}` must hold regimes from 0 to {count - 1}, but has "
            f"{values[wrong].flat[0]:g} at position {np.argmax(wrong)}."
        )


def _is_known_dim(dims: Any) -> bool:
    """Whether `dims` names a dimension that the model has, and so gives the number of times."""
    names = dims if isinstance(dims, list | tuple) else [dims]
    return any(name in pm.modelcontext(None).dim_lengths for name in names)


class MarkovChain:
    """A path of regimes 0, ..., m - 1, to switch a `SwitchingStateSpace`.

    `pm.sample()` gives it to `BlockedTrajectoryStep`.

    Parameters
    ----------
    name : str
    P : tensor_like
        (m, m). `P[i, j]` is the probability of going from regime i to regime j: rows sum to one.
        With the shape (T, m, m) it varies in time, and `P[t]` governs the step into t, from the
        regime at t - 1 to that at t. So `P[0]` governs no step. Its times are matched to those of
        `steps` as a system's matrices are to the data.
    initial : tensor_like, optional
        (m,), the law of the regime at the first observation. The default is the stationary law of
        `P`, or of its matrix at the first time, or the uniform law if under that some regime cannot
        be reached from another.
    steps : int, labelled series or Panel, optional
        T, if `dims`, `observed` and `P` do not give it. Each member of a panel gets its own path,
        and may have its own `P` and `initial` through `per_member`.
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

    A load that makes regime 1 likelier, whichever regime came before:

    >>> load = np.linspace(-1, 1, 100)[:, None, None]
    >>> with pm.Model():
    ...     scores = 2 * np.eye(2) + pm.Normal("slope") * load * np.array([0, 1])
    ...     regime = dp.MarkovChain("regime", pm.math.softmax(scores, axis=-1))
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
        matrix = read_transition_matrix(P)
        varies, count = matrix.ndim == 3, matrix.shape[-1]
        if varies and steps is None and observed is None and not _is_known_dim(dims):
            steps = matrix.shape[0]
        registrar = SeriesRegistrar(name, observed, steps, dims, takes_panel=True)
        registrar.check(1, [])
        if not registrar.is_vector:
            raise ValueError("A MarkovChain is one path: `observed` and `dims` must have one axis.")
        if registrar.data is not None:
            check_regimes(registrar.data.values, count, "observed")
        if varies:
            chain = _varying_chain(matrix, initial, registrar.times)
            return registrar.close(_varying_variable(*chain, registrar.open().length))
        first = read_initial(initial, matrix)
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
        if matrix.ndim == 3:
            chain = _varying_chain(matrix, initial, SeriesTimes.of_length(steps))
            return _varying_variable(*chain, pt.constant(length))
        first = read_initial(initial, matrix)
        return MarkovChainRV.of(matrix.shape[0]).variable(length, matrix.tensor, first.tensor)
