"""The moves of `BlockedTrajectoryStep`, bound to a model's Markov chains."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
from pymc.blocking import PointType

from pymc_dpssm._types import Array, Tensor
from pymc_dpssm.distributions.base.evaluator import PointCompiler
from pymc_dpssm.distributions.base.trace_format import TRACE_FORMAT, TRACE_FORMAT_STAT
from pymc_dpssm.distributions.binding.model_evaluator import ModelAtPoint, chain_of, state_spaces
from pymc_dpssm.distributions.binding.series_evaluator import SeriesEvaluator, log_transition_tensor
from pymc_dpssm.distributions.switching.markov_chain import MarkovChainRV
from pymc_dpssm.kernels.augmented.likelihood import coefficient_tag
from pymc_dpssm.kernels.chain.regime_draw import draw_prior_path, draw_regime_path
from pymc_dpssm.kernels.chain.write_point import write_path
from pymc_dpssm.kernels.kalman.model import FIXED
from pymc_dpssm.kernels.runtime.bound_calls import BoundCall
from pymc_dpssm.kernels.switching.fixed_states import chance_of_whole_state, update_regime_path
from pymc_dpssm.specs.data.memory import require_memory
from pymc_dpssm.specs.data.parameters import whole_number
from pymc_dpssm.steps.base import other_dependent, owners_of
from pymc_dpssm.steps.initialization import ChainInitializer
from pymc_dpssm.steps.moves import BoundMoves, DiscreteMoves
from pymc_dpssm.steps.write_point import padded_cells

_FOLLOW_THE_REGIME = ("state_labels", "obs_labels", "regime")


class RegimeMoves(DiscreteMoves):
    """The draws of some Markov chains' paths. The options are those of `BlockedTrajectoryStep`."""

    def __init__(
        self,
        model: pm.Model,
        variables: Sequence[Tensor] | None,
        compiler: PointCompiler,
        components: int = 5,
        sweeps: int = 1,
    ) -> None:
        self.components = whole_number(components, "components", 2)
        self.sweeps = whole_number(sweeps, "sweeps")
        self._evaluators: dict[str, SeriesEvaluator] = {}
        self._priors: dict[str, tuple[MarkovChainRV, Any]] = {}  # of chains that switch no series
        for chain in (chains := _chains_to_sample(model, variables)):
            state_space = next((v for v in state_spaces(model) if chain_of(v) is chain), None)
            if state_space is None:
                prior = compiler.tensors([log_transition_tensor(chain)])
                self._priors[chain.name] = chain.owner.op, prior
            else:
                self._evaluators[chain.name] = SeriesEvaluator(model, state_space, compiler)
            _check_uses(model, chain, state_space, self._evaluators.get(chain.name))
        self.names = [chain.name for chain in chains]
        self.functions = [evaluator.function for evaluator in self._evaluators.values()]
        self.functions += [prior for _, prior in self._priors.values()]
        self.initializer = ChainInitializer(model, list(self._evaluators.values()), 1, compiler)

    def _check_memory(self, evaluator: SeriesEvaluator, at_point: ModelAtPoint) -> None:
        n = evaluator.meta.dimensions.states
        n_times = evaluator.meta.panel_index.with_length(len(at_point.y)).lengths.max()
        if not chance_of_whole_state(at_point.model):
            n -= np.count_nonzero(at_point.model.roles & FIXED)
        what = f"`components`={self.components} of {n} states over {n_times:,} times"
        require_memory(what, "Lower it.", 2, self.components, n_times, n + 1, n)

    def scatter(self, point: PointType, rng: np.random.Generator) -> PointType:
        new = dict(self.initializer.jitter(point, rng))
        for name, evaluator in self._evaluators.items():
            self._check_memory(evaluator, at_point := evaluator(new))
            model = at_point.model
            # A constant path is only a placeholder, while any other came from `initvals`.
            if model.regimes > 1 and not np.ptp(model.regime):
                update_regime_path(model, at_point.y, at_point.chain, self.components, rng, False)
                path = model.regime.astype(point[name].dtype)
                new[name] = evaluator.meta.panel_index.padded(path)
        return new

    def bind(self, point: Mapping[str, Array], rng: np.random.Generator) -> BoundMoves:
        inputs, calls, changes = [], [], np.zeros(len(self.names))
        for i, name in enumerate(self.names):
            if name in self._priors:
                op, function = self._priors[name]
                panel_index, targets = op.panel_index, [np.array(function(point)[0], order="C")]
                path = np.array(panel_index.packed(point[name]), np.int32)
                member = panel_index.kernel_member
                calls.append(BoundCall(draw_prior_path, targets[0], path, member, rng))
            else:
                evaluator = self._evaluators[name]
                function, panel_index = evaluator.function, evaluator.meta.panel_index
                at_point, targets = evaluator.keep(point)
                self._check_memory(evaluator, at_point)
                model, path = at_point.model, at_point.model.regime
                plan = coefficient_tag(model), chance_of_whole_state(model) or None, self.components
                given = model, at_point.y, at_point.chain, *plan, self.sweeps, rng
                if model.regimes == 1:
                    continue
                calls.append(BoundCall(draw_regime_path, *given))
            inputs.append((function, targets))
            cells, flat = padded_cells(panel_index), point[name].reshape(-1)
            calls.append(BoundCall(write_path, path, cells, flat, changes[i, ...]))
        return BoundMoves(inputs, calls, {"changes": changes})

    def statistics(self, tallies: Mapping[str, Array]) -> dict[str, Any]:
        change = tallies["changes"].mean(axis=-1)
        stamp = np.full(change.shape, TRACE_FORMAT, np.int8)[()]
        return {"regime_change": change, TRACE_FORMAT_STAT: stamp}


def _chains_to_sample(model: pm.Model, variables: Any) -> list[Tensor]:
    chains = {rv.name: rv for rv in model.free_RVs if isinstance(rv.owner.op, MarkovChainRV)}
    return owners_of(variables, chains, model, "MarkovChains")


def _check_uses(
    model: pm.Model, chain: Tensor, state_space: Tensor, evaluator: SeriesEvaluator | None
) -> None:
    """Raise a ValueError if the logp uses the chain other than as the regime of its series."""
    user = (
        other_dependent(model, {chain.name: chain if state_space is None else state_space})
        or [None]
    )[0]
    for field, names in evaluator.parameter_inputs._asdict().items() if evaluator else ():
        if chain.name in names and field not in _FOLLOW_THE_REGIME:
            user = f"the {field} of {state_space.name}"
    if user is not None:
        raise ValueError(
            f"{user!r} depends on {chain.name!r}, but a MarkovChain may enter only Deterministics "
            "and the `regime` of one SwitchingStateSpace. Give that one system or noise per "
            "regime and the chain itself, and make series that share a chain its columns."
        )
