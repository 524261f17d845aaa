"""The moves of `CountStep`, bound to a model's series of counts."""

from collections.abc import Mapping, Sequence
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from pymc.blocking import PointType
from pymc.util import get_value_vars_from_user_vars

from pymc_dpssm._types import Array, Tensor
from pymc_dpssm.distributions.base.evaluator import PointCompiler
from pymc_dpssm.distributions.base.kernel_rv import KernelRV
from pymc_dpssm.distributions.base.trace_format import TRACE_FORMAT, TRACE_FORMAT_STAT
from pymc_dpssm.distributions.binding.count_checks import count_series, free_parents, law_parameters
from pymc_dpssm.distributions.binding.model_evaluator import ModelAtPoint
from pymc_dpssm.distributions.binding.series_evaluator import SeriesEvaluator
from pymc_dpssm.distributions.linear.count_rvs import AuxiliaryRV, count_data, law_tensors
from pymc_dpssm.distributions.linear.meta import StateSpaceMeta
from pymc_dpssm.distributions.linear.rv import parameters_of
from pymc_dpssm.kernels.augmented.likelihood import coefficient_tag
from pymc_dpssm.kernels.chain.slice_sampling import slice_sweep
from pymc_dpssm.kernels.counts.elliptical_slice import slice_signal
from pymc_dpssm.kernels.counts.label_moves import relabel_jumps, shift_jumps
from pymc_dpssm.kernels.counts.laplace import draw_gaussian_signal
from pymc_dpssm.kernels.counts.likelihood import CountData, add_log_likelihood
from pymc_dpssm.kernels.counts.parameter_moves import move_parameter
from pymc_dpssm.kernels.counts.pseudo_observations import draw_auxiliary, start_auxiliary
from pymc_dpssm.kernels.runtime.bound_calls import BoundCall, CallSequence
from pymc_dpssm.steps.base import other_dependent
from pymc_dpssm.steps.initialization import ChainInitializer
from pymc_dpssm.steps.moves import BoundMoves, DiscreteMoves
from pymc_dpssm.steps.write_point import writing_calls


class _Drawn(NamedTuple):
    """A series' present signal (T, p), and its `log_importance_weight` ()."""

    signal: Array
    log_weight: Array


class CountMoves(DiscreteMoves):
    """The draws of all signals, then of the laws' parameters, and then of the pseudo-observations.

    A signal is drawn given its pseudo-observations. From then on those are integrated out, while
    the signal moves by itself, with labels of its mixtures, and with parameters of its system.
    """

    def __init__(
        self, model: pm.Model, variables: Sequence[Tensor] | None, compiler: PointCompiler
    ) -> None:
        series, of_laws = count_series(model), law_parameters(model)
        _check_model(model, series, of_laws)
        of_systems = _system_parameters(model, series)
        self._auxiliary = [variable.owner.op.meta.counts.auxiliary for variable in series]
        self._of_laws, *self._of_systems = (
            [model.rvs_to_values[v].name for v in group] for group in (of_laws, *of_systems)
        )
        if variables is not None:
            _check_variables(model, variables, self._auxiliary, self._of_laws)
        self._evaluators = [SeriesEvaluator(model, variable, compiler) for variable in series]
        sites = [site for evaluator in self._evaluators for site in evaluator.meta.mixtures]
        self.names = self._auxiliary + self._of_laws
        self.shared_names = [*chain(*self._of_systems, *(site.variables for site in sites))]
        terms = _terms_with(model, series, [*chain(of_laws, *of_systems)])
        arrays = [t for v in series for t in law_tensors(v, model.rvs_to_values[v]).values()]
        self._laws = compiler.logp_and_tensors(terms, arrays)
        self.functions = [self._laws, *(evaluator.function for evaluator in self._evaluators)]
        self.initializer = ChainInitializer(model, self._evaluators, 1, compiler)
        self._jitters = not sites  # or else the mixtures' step does

    def _laws_at(self, point: Mapping[str, Array]) -> list[CountData]:
        arrays = self._laws(point)[1:]
        families = (evaluator.meta.counts.family for evaluator in self._evaluators)
        return [count_data(family, *arrays[3 * i :][:3]) for i, family in enumerate(families)]

    def scatter(self, point: PointType, rng: np.random.Generator) -> PointType:
        new = dict(self.initializer.jitter(point, rng) if self._jitters else point)
        for name, evaluator, data in zip(
            self._auxiliary, self._evaluators, self._laws_at(new), strict=True
        ):
            new[name] = np.empty((2, *data.counts.shape))
            start_auxiliary(data, evaluator(point).y, new[name])
        return new

    def bind(self, point: Mapping[str, Array], rng: np.random.Generator) -> BoundMoves:
        laws, logp, shrinks = self._laws_at(point), np.zeros(()), np.zeros(len(self._evaluators))
        evaluate_laws = self._laws.bind(point, [logp, *(a for data in laws for a in data[1:])])
        inputs, calls, last, likelihoods, sequences = [], [*evaluate_laws], [], [], []
        for i, (evaluator, data) in enumerate(zip(self._evaluators, laws, strict=True)):
            at_point, targets = evaluator.keep(point)
            inputs.append((evaluator.function, targets))
            model, y = at_point.model, at_point.y
            drawn = _Drawn(np.zeros(y.shape), np.zeros(()))
            calls += _signal_calls(at_point, evaluator.meta, data, drawn, shrinks[i, ...], rng)
            counts = np.zeros(len(at_point.mixtures), np.int64)
            writes = writing_calls(at_point, evaluator.meta, point, rng, counts)
            calls += [BoundCall(*call) for call in writes]
            if self._of_systems[i]:
                sequences.append(
                    CallSequence(evaluator.function.bind(point, targets) + evaluate_laws)
                )
            for name in self._of_systems[i]:
                parameter = point[name].reshape(-1), logp, sequences[-1].addresses
                given = model, y, coefficient_tag(model), data
                calls.append(BoundCall(move_parameter, *given, *parameter, *drawn, rng))
            if self._of_laws:
                likelihoods.append(BoundCall(add_log_likelihood, data, drawn.signal, logp))
            auxiliary = point[self._auxiliary[i]]
            last.append(BoundCall(draw_auxiliary, data, y, drawn.signal, auxiliary, rng))
        sequences.append(CallSequence(evaluate_laws + likelihoods))
        for name in self._of_laws:
            parameter = point[name].reshape(-1), logp, sequences[-1].addresses
            calls.append(BoundCall(slice_sweep, *parameter, rng))
        return BoundMoves(inputs, calls + last, {"shrinks": shrinks}, by_address=sequences)

    def statistics(self, tallies: Mapping[str, Array]) -> dict[str, Any]:
        shrinks = tallies["shrinks"].mean(axis=-1)
        stamp = np.full(shrinks.shape, TRACE_FORMAT, np.int8)[()]
        return {"signal_shrinks": shrinks, TRACE_FORMAT_STAT: stamp}


def _signal_calls(
    at_point: ModelAtPoint,
    meta: StateSpaceMeta,
    data: CountData,
    drawn: _Drawn,
    n_shrinks: Array,
    rng: np.random.Generator,
) -> list[BoundCall]:
    """The calls that draw one series' signal, and move its mixtures' labels."""
    model, y, mixtures = at_point.model, at_point.y, at_point.mixtures
    # The moves know the prior of independent labels. Those that persist are left to their step.
    moved = [m for site, m in zip(meta.mixtures, mixtures, strict=True) if not site.persists]
    noise = np.zeros((len(y) if moved else 0, model.selection.shape[2]))
    given = model, y, coefficient_tag(model)
    calls = [
        (draw_gaussian_signal, *given, drawn.signal, noise, rng),
        *((shift_jumps, model, data, mixture, drawn.signal, noise, rng) for mixture in moved),
        (slice_signal, *given, data, *drawn, n_shrinks, rng),
        *((relabel_jumps, *given, data, mixture, *drawn, rng) for mixture in moved),
    ]
    return [BoundCall(*call) for call in calls]


def _system_parameters(model: pm.Model, series: list[Tensor]) -> list[list[Tensor]]:
    """For each series, the plain continuous variables that enter its system and no other's."""
    groups = [free_parents(model, list(parameters_of(variable))) for variable in series]
    return [
        [
            variable
            for variable in group
            if sum(variable in other for other in groups) == 1
            and model.rvs_to_values[variable].dtype == "float64"
            and not isinstance(variable.owner.op, KernelRV)
        ]
        for group in groups
    ]


def _terms_with(model: pm.Model, series: list[Tensor], parameters: list[Tensor]) -> list[Tensor]:
    """The terms of the logp that depend on some parameters, apart from the counts' own."""
    terms = []
    for term in dict.fromkeys(model.basic_RVs + model.potentials):
        inputs = term.owner.inputs if term in model.basic_RVs else [term]
        is_own = term in series or isinstance(getattr(term.owner, "op", None), AuxiliaryRV)
        if term in parameters or (
            not is_own and set(free_parents(model, inputs)) & set(parameters)
        ):
            terms.append(term)
    return terms


def _check_model(model: pm.Model, series: list[Tensor], parameters: list[Tensor]) -> None:
    """Raise a ValueError unless the moves know every use of the variables that they change."""
    if not series:
        raise ValueError("CountStep needs a StateSpace of counts, but the model has none.")
    owners = {variable.owner.op.meta.counts.auxiliary: variable for variable in series}
    for name, variable in owners.items():
        if variable not in model.observed_RVs:
            raise ValueError(
                f"{variable.name!r} is a series of counts without `observed`, which cannot be "
                "sampled. Give it data, or draw it with pm.sample_prior_predictive."
            )
        if model.named_vars.get(name) not in model.free_RVs:
            raise ValueError(f"{name!r} must stay a free variable for its counts to be fitted.")
        for shared in set(free_parents(model, list(parameters_of(variable)))) & set(parameters):
            raise ValueError(
                f"{shared.name!r} enters both a law of counts and the system of {variable.name!r}, "
                "but may enter only one of them. Give each a variable of its own."
            )
    for parameter in parameters:
        if model.rvs_to_values[parameter].dtype != "float64":
            raise ValueError(
                f"`alpha` and `exposure` may depend only on continuous variables of type float64, "
                f"but {parameter.name!r} is of type {parameter.dtype}."
            )
    if found := other_dependent(model, owners):
        raise ValueError(f"{found[0]!r} depends on {found[1]!r}, which may enter only its series.")


def _check_variables(
    model: pm.Model, variables: Sequence[Tensor], auxiliary: list[str], parameters: list[str]
) -> None:
    """Raise a ValueError unless the step was given all of its variables, and no others."""
    given = {value.name for value in get_value_vars_from_user_vars(variables, model)}
    if given != {*auxiliary, *parameters}:
        raise ValueError(
            f"CountStep must sample {auxiliary + parameters}, the counts' auxiliary variables and "
            f"what their laws depend on, but got {sorted(given)}. Give no other step any of them."
        )
