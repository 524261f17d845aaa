"""From values of a model's variables to the arrays that kernels take."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from pytensor.tensor.subtensor import AdvancedSubtensor

from pymc_dpssm.distributions.evaluator import Evaluator
from pymc_dpssm.distributions.layout import Layout, MixtureSite, Parameters
from pymc_dpssm.distributions.markov_chain import MarkovChainRV
from pymc_dpssm.distributions.mixtures import dp_urn, finite_urn, kernel_base
from pymc_dpssm.distributions.state_space_rv import StateSpaceRV, parameters_of
from pymc_dpssm.kernels.chain import Chain, new_chain, no_chain
from pymc_dpssm.kernels.mixture import Mixture
from pymc_dpssm.kernels.model import KalmanModel, check_model
from pymc_dpssm.specs.parameters import Array, Tensor

_NO_CHAIN = no_chain()


def state_spaces(model: pm.Model) -> list[Tensor]:
    # PyMC 5.28's sample_posterior_predictive lists the observed variables a second time.
    return [rv for rv in dict.fromkeys(model.basic_RVs) if isinstance(rv.owner.op, StateSpaceRV)]


def chain_of(variable: Tensor) -> Tensor | None:
    """The `MarkovChain` that switches a state-space variable, if one does."""
    regime = parameters_of(variable).regime
    if variable.owner.op.layout.spans and isinstance(
        regime.owner and regime.owner.op, AdvancedSubtensor
    ):
        regime = regime.owner.inputs[0]  # as it was before it was packed
    return regime if regime.owner and isinstance(regime.owner.op, MarkovChainRV) else None


class Bound(NamedTuple):
    """A state-space variable at one point. It owns its arrays, apart from `parameters`."""

    model: KalmanModel
    y: Array
    mixtures: list[Mixture]
    parameters: Parameters
    chain: Chain


def value_of(model: pm.Model, variable: Tensor) -> Tensor:
    """A variable's data if it is observed, and else the variable itself."""
    return model.rvs_to_values[variable] if variable in model.observed_RVs else variable


class Binder:
    """Evaluates what one state-space variable needs. `compile_kwargs` is as in `Evaluator`."""

    def __init__(
        self, model: pm.Model, variable: Tensor, compile_kwargs: dict[str, Any] | None = None
    ) -> None:
        self.layout: Layout = variable.owner.op.layout
        outputs = [value_of(model, variable), *parameters_of(variable)]
        self._capacities = []
        for site in self.layout.mixtures:
            outputs += self._prior_tensors(model, site)
            self._capacities.append(model[site.variables[0]].owner.op.capacity)
        self.chain = chain_of(variable)
        if self.chain is not None:
            outputs += self.chain.owner.inputs[-2:]
        self._evaluate = evaluator = Evaluator(model, outputs, compile_kwargs)
        self.inputs, self.data, self.refresh = evaluator.inputs, evaluator.data, evaluator.refresh
        self.parameter_inputs = Parameters._make(evaluator.needs[1 : len(Parameters._fields) + 1])

    @staticmethod
    def _prior_tensors(model: pm.Model, site: MixtureSite) -> list[Tensor]:
        if missing := [
            name for name in site.variables if model.named_vars.get(name) not in model.basic_RVs
        ]:
            raise ValueError(
                f"The mixture {site.name!r} has lost its random variable {missing[0]!r}."
            )
        labels, *clusters = (model[name].owner.inputs for name in site.variables)
        if site.finite:
            return labels[-1:]
        return labels[-3:] + clusters[0][-2:] + clusters[1][-2:]

    def __call__(self, point: Mapping[str, Any]) -> Bound:
        values = self._evaluate(point)
        end = len(Parameters._fields) + 1
        y = np.array(self.layout.packed(values[0]), np.float64, order="C")
        parameters = Parameters._make(values[1:end])
        model = self.layout.model(parameters)
        if not check_model(model, y):
            raise ValueError("A label or a regime is outside the range that the model has.")
        mixtures = []
        for site, capacity in zip(self.layout.mixtures, self._capacities, strict=True):
            prior = values[end : (end := end + (1 if site.finite else 7))]
            mixtures.append(_mixture(model, site, capacity, prior))
        chain = _NO_CHAIN
        if self.chain is not None:
            chain = new_chain(values[-2], values[-1], *self.layout.switching)
        return Bound(model, y, mixtures, parameters, chain)


def _mixture(model: KalmanModel, site: MixtureSite, capacity: int, prior: Sequence[Any]) -> Mixture:
    bank = model.state_noise if site.in_state else model.obs_noise
    if site.finite:
        urn, base = finite_urn(prior[0]), kernel_base(np.zeros(site.size), 1, 1, np.eye(site.size))
    else:
        urn, base = dp_urn(capacity, *prior[:3]), kernel_base(*prior[3:])
    labels = bank.labels[site.source]
    return Mixture(site.in_state, site.source, site.start, labels, bank.means, bank.covs, urn, base)
