"""From a sampler's point to the arrays that the moves take, which are kept between draws."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from pymc_dpssm._types import Array, Tensor
from pymc_dpssm.distributions.base.evaluator import PointCompiler, named_parameters, value_of
from pymc_dpssm.distributions.binding.model_evaluator import (
    ModelAtPoint,
    chain_of,
    check_ranges,
    mixture_state,
    prior_tensors,
)
from pymc_dpssm.distributions.linear.meta import StateSpaceParameters
from pymc_dpssm.distributions.linear.rv import StateSpaceRV, parameters_of
from pymc_dpssm.kernels.mixture.model import MixtureState
from pymc_dpssm.kernels.runtime.bound_calls import Reference
from pymc_dpssm.kernels.switching.markov_chain import RegimeChain, no_chain
from pymc_dpssm.ops.kalman import KalmanArrays


class KeptModel(NamedTuple):
    """A model whose arrays last. Writing a new point's values to `targets` moves it there."""

    at_point: ModelAtPoint
    targets: list[Array]  # one for each output of its `SeriesEvaluator`'s function


def log_transition_tensor(chain: Tensor) -> Tensor:
    """The `log_transition_matrix` of a `MarkovChain`'s `RegimeChain`, as a tensor."""
    prior = named_parameters(chain)
    rows = pt.concatenate([prior["transition_matrix"], pt.expand_dims(prior["initial"], -2)], -2)
    return pt.log(rows.reshape((-1, chain.owner.op.regimes)).astype("float64"))


def _with_kept_prior(
    mixture: MixtureState, prior: Mapping[str, Any]
) -> tuple[MixtureState, list[Array]]:
    """The mixture with its prior's numbers read from arrays, and the array for each of `prior`."""
    targets = []
    for name, value in prior.items():
        if name in mixture._fields:
            targets.append(getattr(mixture, name))
            continue
        part = "urn" if name in mixture.urn._fields else "base"
        law = getattr(mixture, part)
        targets.append(getattr(law, name) if np.ndim(value) else np.array(value, np.float64))
        if not np.ndim(value):
            mixture = mixture._replace(**{part: law._replace(**{name: Reference(targets[-1])})})
    return mixture, targets


class SeriesEvaluator:
    """Evaluates one state-space variable at a sampler's points, with one compiled function.

    The outputs of `function` are the kernels' arrays themselves. `parameter_inputs` has, for each
    parameter, the names of the value variables that it depends on.
    """

    def __init__(self, model: pm.Model, variable: Tensor, compiler: PointCompiler) -> None:
        self.variable, self.chain = variable, chain_of(variable)
        self.op: StateSpaceRV = variable.owner.op
        self.meta = meta = self.op.meta
        parameters = parameters_of(variable)
        priors = {site: prior_tensors(model, site) for site in meta.mixtures}
        self._priors = {site: list(prior) for site, prior in priors.items()}
        self._capacities = [model[site.variables[0]].owner.op.capacity for site in priors]
        floats = [meta.packed(value_of(model, variable))]
        floats += [tensor for prior in priors.values() for tensor in prior.values()]
        floats += [] if self.chain is None else [log_transition_tensor(self.chain)]
        arrays = meta.arrays(parameters).as_tensors()
        self.function = compiler.tensors([*arrays, *(x.astype("float64") for x in floats)])

        names = {rv: model.rvs_to_values[rv].name for rv in model.free_RVs}
        self.parameter_inputs = StateSpaceParameters._make(
            [names[v] for v in ancestors([tensor], blockers=model.basic_RVs) if v in names]
            for tensor in parameters
        )

    def keep(self, point: Mapping[str, Any]) -> KeptModel:
        """The model at a point, in arrays of its own."""
        values = iter(self.function(point))
        model = self.meta.dimensions.model(
            KalmanArrays(*(next(values) for _ in KalmanArrays._fields))
        )
        y, mixtures, chain = np.array(next(values), np.float64, order="C"), [], no_chain()
        check_ranges(model, y)
        targets = [*KalmanArrays.of(model), y]
        for (site, names), capacity in zip(self._priors.items(), self._capacities, strict=True):
            prior = dict(zip(names, values, strict=False))
            mixture, arrays = _with_kept_prior(mixture_state(model, site, capacity, prior), prior)
            mixtures.append(mixture)
            targets += arrays
        if self.chain is not None:
            sources = (np.array(places, np.int64) for places in self.meta.switching)
            chain = RegimeChain(np.array(next(values), np.float64, order="C"), *sources)
            targets.append(chain.log_transition_matrix)
        return KeptModel(ModelAtPoint(model, y, mixtures, None, chain), targets)

    def __call__(self, point: Mapping[str, Any]) -> ModelAtPoint:
        return self.keep(point).at_point
