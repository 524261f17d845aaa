"""From values of a model's variables to the arrays that kernels take."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor
from pytensor.graph.traversal import ancestors

from pymc_dpssm._compat import UNCOMPILED
from pymc_dpssm.distributions.layout import Layout, MixtureSite, Parameters
from pymc_dpssm.distributions.mixtures import dp_urn, finite_urn, kernel_base
from pymc_dpssm.distributions.state_space_rv import StateSpaceRV, parameters_of
from pymc_dpssm.kernels.mixture import Mixture
from pymc_dpssm.kernels.model import KalmanModel, check_model
from pymc_dpssm.specs.parameters import Array, Tensor


def state_spaces(model: pm.Model) -> list[Tensor]:
    # PyMC 5.28's sample_posterior_predictive lists the observed variables a second time.
    return [rv for rv in dict.fromkeys(model.basic_RVs) if isinstance(rv.owner.op, StateSpaceRV)]


class Bound(NamedTuple):
    """A state-space variable at one point. It owns its arrays, apart from `parameters`."""

    model: KalmanModel
    y: Array
    mixtures: list[Mixture]
    parameters: Parameters


class Binder:
    """Evaluates what one state-space variable needs, recomputing only what depends on the point.

    With `compile_kwargs` it reads a sampler's points, which hold transformed values, and is
    compiled. Without, it reads draws from a trace.
    """

    def __init__(
        self, model: pm.Model, variable: Tensor, compile_kwargs: dict[str, Any] | None = None
    ) -> None:
        self.layout: Layout = variable.owner.op.layout
        observed = variable in model.observed_RVs
        outputs = [
            model.rvs_to_values[variable] if observed else variable,
            *parameters_of(variable),
        ]
        self._capacities = []
        for site in self.layout.mixtures:
            outputs += self._prior_tensors(model, site)
            self._capacities.append(model[site.variables[0]].owner.op.capacity)
        inputs = list(dict.fromkeys(model.basic_RVs))
        self.data = set(ancestors(outputs, blockers=inputs)) & set(model.data_vars)
        if compile_kwargs is not None:
            outputs, inputs = model.replace_rvs_by_values(outputs), model.value_vars
        needs = [set(ancestors([output], blockers=inputs)) & set(inputs) for output in outputs]
        self.inputs = [v for v in inputs if any(v in need for need in needs)]
        self.input_names = [v.name for v in self.inputs]
        self.parameter_inputs = Parameters._make(
            [v.name for v in inputs if v in need] for need in needs[1 : len(Parameters._fields) + 1]
        )
        self._varying = [i for i, need in enumerate(needs) if need]
        self._fixed = [i for i, need in enumerate(needs) if not need]
        self._values: list[Any] = [None] * len(outputs)
        self._evaluate_fixed = pytensor.function(
            [], [outputs[i] for i in self._fixed], mode=UNCOMPILED
        )
        varying = [outputs[i] for i in self._varying]
        if compile_kwargs is None:
            self._evaluate = pytensor.function(self.inputs, varying, mode=UNCOMPILED)
        else:
            self._evaluate = pm.compile(self.inputs, varying, **compile_kwargs)
        self._evaluate.trust_input = True
        self.refresh()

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

    def refresh(self) -> None:
        """Read the model's data again."""
        for i, value in zip(self._fixed, self._evaluate_fixed(), strict=True):
            self._values[i] = value

    def __call__(self, point: Mapping[str, Any]) -> Bound:
        values = list(self._values)
        given = [np.asarray(point[v.name], v.dtype) for v in self.inputs]
        for i, value in zip(self._varying, self._evaluate(*given), strict=True):
            values[i] = value
        end = len(Parameters._fields) + 1
        y, parameters = np.array(values[0], np.float64, order="C"), Parameters._make(values[1:end])
        y = y.reshape(len(y), -1)
        model = self.layout.structure.model(parameters.kalman_arrays())
        if not check_model(model, y):
            raise ValueError("A mixture's labels name a cluster that has no slot.")
        mixtures = []
        for site, capacity in zip(self.layout.mixtures, self._capacities, strict=True):
            prior = values[end : (end := end + (1 if site.finite else 7))]
            mixtures.append(_mixture(model, site, capacity, prior))
        return Bound(model, y, mixtures, parameters)


def _mixture(model: KalmanModel, site: MixtureSite, capacity: int, prior: Sequence[Any]) -> Mixture:
    bank = model.state_noise if site.in_state else model.obs_noise
    if site.finite:
        urn, base = finite_urn(prior[0]), kernel_base(np.zeros(site.size), 1, 1, np.eye(site.size))
    else:
        urn, base = dp_urn(capacity, *prior[:3]), kernel_base(*prior[3:])
    labels = bank.labels[site.source]
    return Mixture(site.in_state, site.source, site.start, labels, bank.means, bank.covs, urn, base)
