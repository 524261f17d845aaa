"""The step method for the matrices of a `JumpMarkovSystem`.

Given the regimes, a step makes one call of `kernels.jump_markov.sweep`. A chain's first step
searches for its start before that.
"""

from collections.abc import Iterator, Sequence
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.blocking import PointType, StatsType
from pymc.stats.convergence import SamplerWarning
from pymc.step_methods.compound import Competence
from pymc.step_methods.state import dataclass_state
from pymc.util import get_random_generator

from pymc_dpssm._types import Tensor
from pymc_dpssm.distributions.base.evaluator import (
    GroupEvaluator,
    TensorEvaluator,
    named_parameters,
    value_of,
)
from pymc_dpssm.distributions.binding.model_evaluator import state_spaces
from pymc_dpssm.distributions.linear.rv import JumpMarkovRV, parameters_of
from pymc_dpssm.distributions.switching.jump_markov_rvs import JumpMarkovParameterRV, NoiseCovsRV
from pymc_dpssm.kernels.jump_markov.model import (
    IOData,
    RegimeSystems,
    SystemPrior,
    draw_regression_rows,
    given_regimes,
    system_prior,
)
from pymc_dpssm.kernels.jump_markov.moves import MHState, gauss_newton_step, move_coefficients
from pymc_dpssm.kernels.jump_markov.schedule import ACCEPTED, FIRST_SIZE, KINDS, TRIED, size_names
from pymc_dpssm.kernels.jump_markov.sweep import Hyperparameters, sweep_systems
from pymc_dpssm.kernels.runtime.side_by_side import compile_side_by_side
from pymc_dpssm.kernels.switching.transition_prior import StickyPrior
from pymc_dpssm.specs.data.parameters import typical_value, whole_number
from pymc_dpssm.steps.base import (
    ChainState,
    KernelStep,
    one_blas_thread,
    other_dependent,
    owners_of,
    register_step,
)
from pymc_dpssm.steps.jump_markov_start import (
    Guess,
    best_guess,
    best_guess_of_any_size,
    guess_from_regimes,
    redraw_regimes,
)

_NOT_STICKY = StickyPrior(0.0, 0.0, 0.0)


class _JumpMarkovEvaluator:
    """Reads one `JumpMarkovSystem` from a sampler's point, and names its free variables."""

    def __init__(
        self, model: pm.Model, state_space: Tensor, compile_kwargs: dict[str, Any]
    ) -> None:
        self.name, self.sticky, self.meta = state_space.name, None, state_space.owner.op.meta
        self.variables = [f"{state_space.name}_{kind}" for kind in ("Gamma", "Pi", "P")]
        if (weights := model.named_vars.get(f"{state_space.name}_weights")) is not None:
            self.sticky = getattr(weights.owner and weights.owner.op, "sticky", None)
            self.variables.append(weights.name)
        level = model.named_vars.get(f"{state_space.name}_noise_level")
        self.level_names = [level.name] if level in model.free_RVs else []
        names = [*self.variables, *self.level_names, f"{state_space.name}_regime"]
        regime = model[names[-1]]
        self.regime_is_known = regime not in model.free_RVs
        self._regime = (
            TensorEvaluator(model, [value_of(model, regime)], compile_kwargs)
            if self.regime_is_known
            else None
        )
        if fixed := [
            name for name in self.variables if model.named_vars.get(name) not in model.free_RVs
        ]:
            raise ValueError(
                f"{fixed[0]!r} must stay a free variable for its system to be sampled."
            )
        if found := other_dependent(model, dict.fromkeys(names, state_space)):
            raise ValueError(
                f"{found[0]!r} depends on {found[1]!r}, but the variables of a JumpMarkovSystem "
                "may enter only Deterministics."
            )
        coefficients, covs, transition_matrix = (
            model[f"{state_space.name}_{k}"] for k in ("Gamma", "Pi", "P")
        )
        parameters, self.default_coefficients = (
            parameters_of(state_space),
            typical_value(coefficients),
        )
        prior = named_parameters(coefficients) | named_parameters(covs)
        del prior["covs"]
        if not self.sticky:
            prior |= named_parameters(transition_matrix)
        m, d, _ = coefficients.type.shape
        self.size_names = [f"{self.name} {move}" for move in size_names(m, d)]
        p = self.meta.dimensions.obs_edges[-1]
        data = {
            "y": self.meta.packed(value_of(model, state_space)),
            "inputs": parameters.inputs,
            "initial_mean": parameters.initial_mean[p:],
            "initial_cov": parameters.initial_cov[p:, p:],
        }
        self.evaluate = GroupEvaluator(model, {"data": data, "prior": prior}, compile_kwargs)

    def read(self, point: PointType) -> tuple[IOData, Hyperparameters]:
        """The data and the prior. Arrays that do not depend on the point are kept, not copied."""
        values = self.evaluate(point)
        data, prior = (
            {name: np.require(value, float, ["C", "W"]) for name, value in values[group].items()}
            for group in ("data", "prior")
        )
        if not self.meta.exogenous:
            data["inputs"] = np.zeros((len(data["y"]), 0))
        return IOData(**data, member=self.meta.panel_index.kernel_member), Hyperparameters(
            prior["mean"],
            prior["column_cov"],
            prior["scale"],
            float(prior["nu"]),
            np.zeros((0, 0)) if self.sticky else prior["concentration"],
            StickyPrior._make(map(float, self.sticky or _NOT_STICKY)),
        )

    def guess(self, point: PointType) -> Guess:
        """Copies of the systems and of the packed path of regimes that the point holds."""
        coefficients, covs = (np.array(point[v], float, order="C") for v in self.variables[:2])
        regime = self._regime(point)[0] if self._regime else point[f"{self.name}_regime"]
        packed = np.array(self.meta.panel_index.packed(regime), np.int32)
        return Guess(RegimeSystems(coefficients, covs), packed)

    def check(self, io_data: IOData, given: Hyperparameters, guess: Guess) -> None:
        """Refuse arrays that no longer fit each other, since kernels do not check bounds."""
        (m, d, w), p = self.default_coefficients.shape, self.meta.dimensions.obs_edges[-1]
        n, n_times = d - p, len(io_data.y)
        arrays = *io_data[:4], guess.regime, *guess.systems, *given[:3], given.concentration
        shapes = [(n_times, p), (n_times, w - n), (n,), (n, n), (n_times,), (m, d, w), (m, d, d)]
        shapes += [(d, w), (w, w), (d, d), (0, 0) if self.sticky else (m, m)]
        if [array.shape for array in arrays] != shapes:
            raise ValueError(
                f"The arrays of {self.name!r} no longer fit each other. After pm.set_data, "
                "`observed`, `inputs` and the regimes must have one length, and the sizes must "
                "not change."
            )
        if not 0 <= guess.regime.min() <= guess.regime.max() < m:
            raise ValueError(f"'{self.name}_regime' must be from 0 to {m - 1}.")


def _kernel_calls(d: int) -> Iterator[tuple[Any, ...]]:
    """A sweep's large parts, and then the whole, with arguments of the types that d rows give."""
    vector, matrix, bank = (np.zeros((1,) * n_axes) for n_axes in (1, 2, 3))
    data = given_regimes(IOData(matrix, matrix, np.zeros(d - 1), matrix), vector)
    systems, prior = RegimeSystems(bank, bank), SystemPrior(matrix, 1.0)
    rng, tally = np.random.default_rng(0), np.zeros((1, 1), np.int64)
    yield move_coefficients, data, MHState(systems, prior, vector, vector), 1.0, rng
    yield draw_regression_rows, data, systems, rng
    given = Hyperparameters(matrix, matrix, matrix, 1.0, matrix, _NOT_STICKY)
    yield sweep_systems, data, given, systems, vector, vector, True, True, vector, rng, tally
    yield gauss_newton_step, data, prior, systems


@dataclass_state
class _JumpMarkovStepState(ChainState):
    """What PyMC saves and restores of a `JumpMarkovStep`, with its tuned step sizes."""

    sizes: dict[str, float]


class JumpMarkovStep(KernelStep):
    """Samples the matrices of a `JumpMarkovSystem` given its regimes.

    `pm.sample()` picks it by itself; pass options as `pm.sample(jump_markov={"starts": 32})`. A
    draw makes Metropolis-Hastings moves with the states integrated out, and then the conjugate
    Gibbs update. All leave the exact posterior invariant.

    The first tuning step of a chain searches the data for a start, unless `initvals` has placed
    `{name}_Gamma` or `{name}_regime`. `pm.observe` can fix the regimes for good.

    Parameters
    ----------
    vars : list of variables, optional
        Variables of the systems to sample; by default all. One brings in the rest of its system.
    starts : int, default 8
        How many starts compete in that search.
    marginal_moves : bool, default True
        False leaves only the Gibbs update, which is cheaper but can mix far more slowly.
    model, rng, initial_point, compile_kwargs, blocked
        As for PyMC's own step methods.

    See Also
    --------
    JumpMarkovSystem : The model that it samples.
    BlockedTrajectoryStep : The step method for that model's regimes.

    Notes
    -----
    Sampler statistics: the acceptance rates `gains_accept`, `noise_accept`, `basis_accept` and
    `trade_accept`, which are NaN when nothing was proposed, and `regime_limit_reached`.

    References
    ----------
    Balenzuela, M. P., Wills, A. G., Renton, C. and Ninness, B. (2020). Bayesian parameter
    identification for jump Markov linear systems. arXiv:2004.08565.

    Girolami, M. and Calderhead, B. (2011). Riemann manifold Langevin and Hamiltonian Monte Carlo
    methods. Journal of the Royal Statistical Society, Series B 73(2), 123-214.

    Examples
    --------
    >>> with model:  # doctest: +SKIP
    ...     idata = pm.sample(step=dp.JumpMarkovStep(starts=32))
    """

    name = "jump_markov"
    takes = (JumpMarkovParameterRV,)
    state_class = _JumpMarkovStepState
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {
        **{f"{move}_accept": (np.float64, []) for move in KINDS},
        "regime_limit_reached": (bool, []),
        "warning": (SamplerWarning, None),
    }

    def __init__(
        self,
        vars: Sequence[Tensor] | None = None,
        *,
        starts: int = 8,
        marginal_moves: bool = True,
        model: pm.Model | None = None,
        rng: Any = None,
        initial_point: PointType | None = None,
        compile_kwargs: dict[str, Any] | None = None,
        blocked: bool = True,
    ) -> None:
        super().__init__()
        self.starts, self.marginal_moves = whole_number(starts, "starts"), marginal_moves
        model = pm.modelcontext(model)
        sampled = _state_spaces_to_sample(model, vars)
        self._evaluators = [
            _JumpMarkovEvaluator(model, state_space, compile_kwargs or {})
            for state_space in sampled
        ]
        self.vars = [
            model.rvs_to_values[model[n]]
            for evaluator in self._evaluators
            for n in evaluator.variables + evaluator.level_names
        ]
        self.sizes = {}
        # Load the kernels once here, so that forked chains do not each compile them.
        self.rng, self.tune = np.random.default_rng(0), False
        self.step(model.initial_point() if initial_point is None else initial_point)
        self.rng, self.tune = get_random_generator(rng), True

    @classmethod
    def competence(cls, var: Tensor, has_grad: bool = False) -> Competence:
        competence = super().competence(var)
        # Other cores can compile the kernels while this one compiles the graphs.
        if competence == Competence.IDEAL and isinstance(var.owner.op, NoiseCovsRV):
            compile_side_by_side(_kernel_calls(var.owner.op.shape[1]))
        return competence

    @property
    def sizes(self) -> dict[str, float]:
        """The step size of each move, by name. A move that is not given one starts afresh."""
        return {
            name: size
            for evaluator, sizes in zip(self._evaluators, self._sizes, strict=True)
            for name, size in zip(evaluator.size_names, sizes.tolist(), strict=True)
        }

    @sizes.setter
    def sizes(self, sizes: dict[str, float]) -> None:
        self._sizes = [
            np.array([sizes.get(name, FIRST_SIZE) for name in evaluator.size_names])
            for evaluator in self._evaluators
        ]

    def start_chain(self) -> None:
        super().start_chain()
        self.sizes = {}
        for evaluator in self._evaluators:
            evaluator.evaluate.refresh()

    def _start(
        self, evaluator: _JumpMarkovEvaluator, point: PointType, io_data: IOData, prior: SystemPrior
    ) -> Guess:
        """The systems and regimes that a chain starts from: those given, or else a search's."""
        guess = evaluator.guess(point)
        m, has_path = (
            len(guess.systems.coefficients),
            evaluator.regime_is_known or bool(np.ptp(guess.regime)),
        )
        if not np.allclose(
            guess.systems.coefficients, evaluator.default_coefficients, atol=0
        ):  # from `initvals`
            if not has_path:
                redraw_regimes(io_data, guess, point[evaluator.variables[2]], self.rng)
            return guess
        if has_path:
            return guess_from_regimes(io_data, prior, guess.regime, m, self.rng)
        found = (best_guess_of_any_size if evaluator.sticky else best_guess)(
            io_data, prior, m, self.starts, self.rng
        )
        if found.score == -np.inf:
            return guess
        for matrices, best in zip(guess.systems, found.systems, strict=True):
            matrices[: len(best)] = best
        return Guess(guess.systems, found.regime)

    def step(self, point: PointType) -> tuple[PointType, StatsType]:
        point, limit_messages = dict(point), []
        tally = np.zeros((2, len(KINDS)), np.int64)
        for evaluator, sizes in zip(self._evaluators, self._sizes, strict=True):
            io_data, given = evaluator.read(point)
            guess = evaluator.guess(point)
            evaluator.check(io_data, given, guess)
            if self.starting and self.tune:
                with one_blas_thread():
                    guess = self._start(evaluator, point, io_data, system_prior(*given[:4]))
                if not evaluator.regime_is_known:
                    name = f"{evaluator.name}_regime"
                    padded = evaluator.meta.panel_index.padded(guess.regime)
                    point[name] = padded.astype(point[name].dtype)
            level = np.array([point[name] for name in evaluator.level_names], float)
            weights = np.array(point[evaluator.variables[3]] if evaluator.sticky else [], float)
            transition_matrix, n_used = sweep_systems(
                given_regimes(io_data, guess.regime),
                given,
                guess.systems,
                level,
                weights,
                bool(self.marginal_moves),
                bool(self.tune),
                sizes,
                self.rng,
                tally,
            )
            new = *guess.systems, transition_matrix, weights
            point.update(zip(evaluator.variables, new, strict=False))
            point |= {name: level.reshape(()) for name in evaluator.level_names}
            if evaluator.sticky and n_used == len(weights):
                limit_messages.append(_limit_message(evaluator.name, n_used))
        self.starting = False
        rates = tally[ACCEPTED] / np.where(tally[TRIED], tally[TRIED], np.nan)
        stats = {f"{kind}_accept": rate for kind, rate in zip(KINDS, rates, strict=True)}
        return point, [
            stats
            | {
                "regime_limit_reached": bool(limit_messages),
                "warning": self.warn_once(limit_messages),
            }
        ]


def _limit_message(name: str, slots: int) -> str:
    return (
        f"The system {name!r} reached max_regimes={slots}, so its number of regimes is cut off "
        "there. Raise `max_regimes`."
    )


def _state_spaces_to_sample(model: pm.Model, variables: Any) -> list[Tensor]:
    """The `JumpMarkovSystem`s that `variables` belong to, or all of them."""
    owners = {
        f"{state_space.name}_{kind}": state_space
        for state_space in state_spaces(model)
        if isinstance(state_space.owner.op, JumpMarkovRV)
        for kind in ("Gamma", "Pi", "P", "weights", "noise_level")
    }
    needed = "variables of a JumpMarkovSystem other than its regime"
    return owners_of(variables, owners, model, needed)


register_step(JumpMarkovStep)
