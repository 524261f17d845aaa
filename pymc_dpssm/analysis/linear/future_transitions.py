"""The values at other times of a `MarkovChain`'s transition matrix, if that varies in time."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors

from pymc_dpssm._compat import is_random
from pymc_dpssm._types import Like, Tensor
from pymc_dpssm.analysis.linear.extend_model import ExtendedTimes
from pymc_dpssm.analysis.linear.fit import LinearFit
from pymc_dpssm.distributions.base.evaluator import TensorEvaluator
from pymc_dpssm.distributions.binding.model_evaluator import ModelAtPoint
from pymc_dpssm.distributions.switching.markov_chain import VaryingChainRV
from pymc_dpssm.distributions.switching.varying_transitions import (
    default_initial,
    name_time,
    packed_transitions,
)
from pymc_dpssm.kernels.switching.markov_chain import first_times
from pymc_dpssm.specs.data.members import OneMember, placeholders
from pymc_dpssm.specs.data.observed import SeriesTimes
from pymc_dpssm.specs.data.panel import has_times
from pymc_dpssm.specs.data.parameters import Parameter
from pymc_dpssm.specs.data.time_index import RowLayout, storable
from pymc_dpssm.specs.switching.transitions import are_probabilities, read_transition_matrix


def varying_chain(fit: Any) -> VaryingChainRV | None:
    """The Op of the chain that switches a fit, if there is one and its `P` varies in time."""
    chain = fit.evaluator.chain if isinstance(fit, LinearFit) else None
    op = None if chain is None else chain.owner.op
    return op if isinstance(op, VaryingChainRV) else None


def refuse_unused_transitions(fit: Any, value: Like) -> None:
    """Raise if a `P` was given for a fit of any kind that has no use for it."""
    if value is not None and varying_chain(fit) is None:
        raise ValueError(
            f"`P` was given, but {fit.name!r} has no MarkovChain whose `P` varies in time."
        )


class FutureTransitions:
    """A `P` at the new `times` of an `extended` series. It may depend on the model's variables."""

    def __init__(
        self,
        fit: LinearFit,
        op: VaryingChainRV,
        value: Like,
        times: SeriesTimes,
        extended: ExtendedTimes,
    ) -> None:
        given, m, n_times = read_transition_matrix(value), op.regimes, len(times.layout.index)
        if given.shape[-1] != m:
            raise given.shape_error(f"({n_times}, {m}, {m}) or ({m}, {m}), for {m} regimes")
        variables = set(fit.model.basic_RVs)
        if any(is_random(v) and v not in variables for v in ancestors([given.tensor], variables)):
            raise ValueError(
                "`P` depends on a random variable that is not the model's, so the trace has no "
                'draws of it. Build it from the fitted variables, such as model["slope"].'
            )
        if given.ndim == 2:
            given = Parameter(pt.broadcast_to(given.tensor, (n_times, m, m)), "P")
        self._times, panel_index = times, times.panel_index
        if panel_index.is_panel:
            given.tensor = _with_fitted_members(given.tensor, fit, times)
            if _is_by_step(given, times):
                steps = given.shape[0]
                times = SeriesTimes(RowLayout.of_length(steps), panel_index.moved(0, steps, steps))
        packed = packed_transitions(given, times)
        laws, self._is_new = [packed.tensor], extended.is_new
        if op.has_default_initial and self._is_new[first_times(extended.member)].any():
            member = times.panel_index.with_length(packed.shape[0]).member
            laws.append(default_initial(packed, times.panel_index)[member, None])
        self._evaluate = TensorEvaluator(fit.model, [pt.concatenate(laws, axis=1)], None)
        self._draws = {v.name: fit.draws_of(v) for v in self._evaluate.inputs}

    def applied(self, position: tuple[int, ...], extended: ModelAtPoint) -> ModelAtPoint:
        """The extended model of the draw at `position`, with these matrices at its new times."""
        (laws,) = self._evaluate({name: draws[position] for name, draws in self._draws.items()})
        _, n_rows, m = laws.shape
        if not (is_valid := are_probabilities(laws).all(axis=1)).all():
            row = int(np.argmin(is_valid))
            raise ValueError(
                "The rows of `P` must be probabilities that sum to one, with one stationary law "
                f"at a first time, but in (chain, draw) {position} it is {laws[row, :m].tolist()}"
                f"{name_time(self._times, row)}."
            )
        rows = extended.chain.log_transition_matrix.reshape(-1, m + 1, m).copy()
        with np.errstate(divide="ignore"):
            rows[self._is_new, :n_rows] = np.log(laws)
        return extended._replace(
            chain=extended.chain._replace(log_transition_matrix=rows.reshape(-1, m))
        )


def _with_fitted_members(tensor: Tensor, fit: LinearFit, times: SeriesTimes) -> Tensor:
    """The tensor with its per-member parameters labelled, since a record may reorder members."""
    members = fit.panel_index.members
    if not storable(times.panel_index.members).isin(storable(members)).all():
        return tensor
    labelled = {
        v: OneMember(op.count, members, op.example, None)(*v.owner.inputs)
        for v in placeholders(tensor)
        if (op := v.owner.op).labels is None
        and op.count == len(members)
        and any(map(is_random, ancestors([v])))
    }
    if tensor in labelled:
        return labelled[tensor]
    return graph_replace(tensor, labelled) if labelled else tensor


def _is_by_step(given: Parameter, times: SeriesTimes) -> bool:
    """Whether a panel's rows count each member's own steps, and not the times of the axis."""
    panels = (v.owner.op.panel for v in placeholders(given.tensor))
    is_dated = given.index is not None or any(p is not None and has_times(p) for p in panels)
    is_short = given.shape[0] < len(times.layout.index) and not times.layout.moves_rows
    return not is_dated and is_short and bool((times.panel_index.lengths == given.shape[0]).all())


def read_future_transitions(
    fit: LinearFit,
    value: Like,
    times: SeriesTimes,
    extended: ExtendedTimes,
    is_needed: bool,
    remedy: str = "",
) -> FutureTransitions | None:
    """Read the argument `P` of a function on results. `remedy` says what else would do."""
    refuse_unused_transitions(fit, value)
    if (op := varying_chain(fit)) is None or (value is None and not is_needed):
        return None
    if value is None:
        shape = int(times.panel_index.lengths.max()), op.regimes, op.regimes
        raise ValueError(
            f"The `P` of {fit.name!r} varies in time, so its values at other times are unknown. "
            f"Pass them as `P`, {shape}: an array, or an expression of the model's variables."
            + remedy
        )
    return FutureTransitions(fit, op, value, times, extended)
