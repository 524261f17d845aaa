"""From values of a model's variables to the arrays that kernels take."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors

from pymc_dpssm._types import Array, Tensor
from pymc_dpssm.distributions.base.evaluator import GroupEvaluator, named_parameters, value_of
from pymc_dpssm.distributions.linear.count_rvs import count_data, law_tensors
from pymc_dpssm.distributions.linear.meta import MixtureSite, StateSpaceParameters
from pymc_dpssm.distributions.linear.rv import StateSpaceRV, parameters_of
from pymc_dpssm.distributions.mixture.gap_rvs import with_quiet_odds
from pymc_dpssm.distributions.mixture.persistent_rvs import with_repeat_chances
from pymc_dpssm.distributions.mixture.rvs import as_niw_prior, dp_urn, finite_urn, mixture_prior
from pymc_dpssm.distributions.switching.markov_chain import MarkovChainRV
from pymc_dpssm.kernels.kalman.model import KalmanModel, check_model
from pymc_dpssm.kernels.mixture.model import MixtureState
from pymc_dpssm.kernels.switching.markov_chain import RegimeChain, new_chain, no_chain

_NO_CHAIN = no_chain()


def state_spaces(model: pm.Model) -> list[Tensor]:
    """The model's linear state-space variables, observed or free."""
    # PyMC 5.28's sample_posterior_predictive lists the observed variables a second time.
    return [rv for rv in dict.fromkeys(model.basic_RVs) if isinstance(rv.owner.op, StateSpaceRV)]


def chain_of(variable: Tensor) -> Tensor | None:
    """The `MarkovChain` that switches a state-space variable, if one does."""
    if (name := variable.owner.op.meta.chain_name) is not None:
        # PyMC's transforms copy the graph, and pm.do may have put a fixed path in its place.
        for source in ancestors([parameters_of(variable).regime]):
            if source.name == name and source.owner and isinstance(source.owner.op, MarkovChainRV):
                return source
    return None


class ModelAtPoint(NamedTuple):
    """A state-space variable at one point, as the arrays that kernels take.

    Kernels may write to them, since all but `parameters` are copies.
    """

    model: KalmanModel
    y: Array  # (T, p), packed
    mixtures: list[MixtureState]
    parameters: Any  # the `StateSpaceParameters`, which a sampler does not evaluate
    chain: RegimeChain
    counts: Any = None  # the `CountData` of a series of counts, which a sampler does not evaluate


class ModelEvaluator:
    """Evaluates one state-space variable at a draw from a trace, which gives a `ModelAtPoint`."""

    def __init__(self, model: pm.Model, variable: Tensor) -> None:
        self.op: StateSpaceRV = variable.owner.op
        self.meta = self.op.meta
        groups: dict[Any, dict[str, Tensor]] = {
            "data": {"y": value_of(model, variable)},
            "parameters": parameters_of(variable)._asdict(),
        }
        if self.meta.counts is not None:
            groups["counts"] = law_tensors(variable, groups["data"]["y"])
        self._capacities = {}
        for site in self.meta.mixtures:
            groups[site] = prior_tensors(model, site)
            self._capacities[site] = model[site.variables[0]].owner.op.capacity
        self.chain = chain_of(variable)
        if self.chain is not None:
            chain_prior = named_parameters(self.chain)
            groups["chain"] = {name: chain_prior[name] for name in ("transition_matrix", "initial")}
        self._evaluate = evaluator = GroupEvaluator(model, groups, None)
        self.inputs, self.data, self.refresh = evaluator.inputs, evaluator.data, evaluator.refresh

    def __call__(self, point: Mapping[str, Any]) -> ModelAtPoint:
        return self._assembled(self._evaluate(point))

    def at_each(self, draws: Mapping[str, Array], count: int) -> Iterator[ModelAtPoint]:
        """The model at each of `count` points, which `draws` has along a first axis."""
        return map(self._assembled, self._evaluate.at_each(draws, count))

    def _assembled(self, values: Mapping[Any, Any]) -> ModelAtPoint:
        y = np.array(self.meta.packed(values["data"]["y"]), np.float64, order="C")
        parameters = StateSpaceParameters(**values["parameters"])
        model = self.meta.model(parameters)
        check_ranges(model, y)
        mixtures = [
            mixture_state(model, site, capacity, values[site])
            for site, capacity in self._capacities.items()
        ]
        chain = _NO_CHAIN
        if chain_prior := values.get("chain"):
            chain = new_chain(
                chain_prior["transition_matrix"], chain_prior["initial"], *self.meta.switching
            )
        counts = self.meta.counts and count_data(self.meta.counts.family, **values["counts"])
        return ModelAtPoint(model, y, mixtures, parameters, chain, counts)


def check_ranges(model: KalmanModel, y: Array) -> None:
    """Raise a ValueError if the shapes disagree, or if a label or a regime does not exist."""
    if not check_model(model, y):
        raise ValueError("A label or a regime is outside the range that the model has.")


def prior_tensors(model: pm.Model, site: MixtureSite) -> dict[str, Tensor]:
    """The hyperparameters of a mixture, whose variables must still be random in the model."""
    for name in site.variables:
        if model.named_vars.get(name) not in model.basic_RVs:
            raise ValueError(f"The mixture {site.name!r} has lost its random variable {name!r}.")
    prior = mixture_prior(model[name] for name in site.variables)
    if site.persists:
        return with_repeat_chances(prior, model[site.variables[0]])
    return prior if site.quiet is None else with_quiet_odds(prior, site.quiet)


def mixture_state(
    model: KalmanModel, site: MixtureSite, capacity: int, prior: Mapping[str, Any]
) -> MixtureState:
    """A mixture as the kernels take it. Its labels and clusters are views of the model's bank."""
    bank = model.state_noise if site.in_state else model.obs_noise
    if site.finite:
        urn = finite_urn(prior["weights"])
        base = as_niw_prior(np.zeros(site.size), 1, 1, np.eye(site.size))
    else:
        urn = dp_urn(capacity, prior["alpha"], prior["discount"], prior["p_active"])
        base = as_niw_prior(prior["mu"], prior["kappa"], prior["nu"], prior["scale"])
    labels = bank.labels[site.source]
    mixture = MixtureState(
        site.in_state, site.source, site.start, labels, bank.means, bank.covs, urn, base
    )
    if site.persists:
        names = (name for name in prior if name in mixture._fields)
        kept: dict[str, Any] = {name: np.array(prior[name], np.float64) for name in names}
        return mixture._replace(**kept)
    if site.quiet is None:
        return mixture
    return mixture._replace(quiet=site.quiet, quiet_odds=np.array(prior["quiet_odds"], np.float64))
