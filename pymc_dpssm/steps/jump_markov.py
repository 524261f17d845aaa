"""The step method for the matrices of a `JumpMarkovSystem`.

Given the regimes, a step makes the Metropolis-Hastings moves of `kernels.jump_markov.moves`, draws
the states, and then draws the systems and the transition matrix from their conjugate posteriors.
"""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import combinations_with_replacement
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.blocking import PointType, StatsType
from pymc.stats.convergence import SamplerWarning
from pymc.step_methods.state import dataclass_state
from pymc.util import get_random_generator

from pymc_dpssm._types import Array, Tensor
from pymc_dpssm.distributions.base.evaluator import (
    GroupEvaluator,
    TensorEvaluator,
    named_parameters,
    value_of,
)
from pymc_dpssm.distributions.binding.model_evaluator import state_spaces
from pymc_dpssm.distributions.linear.rv import JumpMarkovRV, parameters_of
from pymc_dpssm.distributions.switching.jump_markov_rvs import JumpMarkovParameterRV
from pymc_dpssm.kernels.jump_markov.model import (
    IOData,
    RegimeSystems,
    SystemPrior,
    draw_regression_rows,
    draw_systems,
    system_prior,
)
from pymc_dpssm.kernels.jump_markov.moves import MHState
from pymc_dpssm.kernels.switching.transition_prior import (
    draw_transition_matrix,
    sticky_concentration,
    update_weights,
)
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

_FIRST_SIZE, _ADAPTATION = 0.2, 0.15
_TARGET_ACCEPTANCE = {"gains": 0.55, "basis": 0.3, "trade": 0.35, "noise": 0.4}
_MAX_SIZE = {"gains": 1.0, "basis": 0.7, "trade": 10.0, "noise": 2.0}
_TUNING_SHARE = 0.35
_NOISE_MOVES = 3  # per draw, at most
_EXCURSION = 15  # moves
_MAX_COEFFICIENTS = 300  # beyond which the Langevin move would cost more than all the rest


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
        data = {
            "y": value_of(model, state_space),
            "inputs": parameters.inputs,
            "initial_mean": parameters.initial_mean,
            "initial_cov": parameters.initial_cov,
        }
        self.evaluate = GroupEvaluator(model, {"data": data, "prior": prior}, compile_kwargs)

    def read(self, point: PointType) -> tuple[IOData, SystemPrior, Any]:
        """The data, the prior of a system, and the Dirichlet prior of P unless it is sticky."""
        values = self.evaluate(point)
        data = {name: np.array(value, float) for name, value in values["data"].items()}
        prior = {name: np.array(value, float) for name, value in values["prior"].items()}
        y = np.ascontiguousarray(self.meta.packed(data["y"]))
        p = y.shape[1]
        io_data = IOData(
            y,
            data["inputs"] if self.meta.exogenous else np.zeros((len(y), 0)),
            data["initial_mean"][p:],
            data["initial_cov"][p:, p:],
            self.meta.panel_index.kernel_member,
        )
        return (
            io_data,
            system_prior(prior["mean"], prior["column_cov"], prior["scale"], float(prior["nu"])),
            prior.get("concentration"),
        )

    def guess(self, point: PointType) -> Guess:
        """The systems and the packed path of regimes that the point holds."""
        coefficients, covs = (np.array(point[name], float) for name in self.variables[:2])
        regime = self._regime(point)[0] if self._regime else point[f"{self.name}_regime"]
        return Guess(RegimeSystems(coefficients, covs), self.meta.panel_index.packed(regime))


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
        **{f"{move}_accept": (np.float64, []) for move in _TARGET_ACCEPTANCE},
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
        self.sizes: dict[str, float] = {}
        # Load the kernels once here, so that forked chains do not each compile them.
        self.rng, self.tune = np.random.default_rng(0), False
        self.step(model.initial_point() if initial_point is None else initial_point)
        self.rng, self.tune = get_random_generator(rng), True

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

    def _adaptive_move(
        self, key: str, kind: str, move: Callable[..., bool], tally: dict[str, list[bool]]
    ) -> None:
        """Make one move with the step size kept under `key`, and adapt that while tuning."""
        size = self.sizes.get(key, _FIRST_SIZE)
        # Sizes vary, since the best one differs from place to place.
        tally[kind].append(accepted := move(size * self.rng.uniform(0.3, 1.7), self.rng))
        if self.tune:
            size *= np.exp(_ADAPTATION * (accepted - _TARGET_ACCEPTANCE[kind]))
            self.sizes[key] = min(size, _MAX_SIZE[kind])

    def _marginal_moves(
        self, name: str, mh_state: MHState, used: Array, tally: dict[str, list[bool]]
    ) -> None:
        """Make one round of moves of the `used` regimes' systems, with states integrated out."""
        m, d, _ = mh_state.systems.coefficients.shape
        # The Langevin move costs as much as all the others, so it is made at half the draws.
        if mh_state.systems.coefficients.size <= _MAX_COEFFICIENTS and self.rng.random() < 0.5:
            self._adaptive_move(f"{name} gains", "gains", mh_state.move_coefficients, tally)
        entries = [
            (k, i, j) for k in range(m) for j, i in combinations_with_replacement(range(d), 2)
        ]
        for k, i, j in self.rng.permutation(entries)[:_NOISE_MOVES].tolist():
            noise_move = partial(mh_state.move_noise_cov, k, i, j)
            self._adaptive_move(f"{name} noise {used[k]} {i} {j}", "noise", noise_move, tally)
        k = int(self.rng.integers(m))
        for key, regimes in {"all": slice(None), f"{used[k]}": slice(k, k + 1)}.items():
            self._adaptive_move(
                f"{name} basis {key}", "basis", partial(mh_state.change_basis, regimes), tally
            )
        self._adaptive_move(f"{name} trade", "trade", mh_state.trade_variance, tally)

        def prior_moves() -> None:
            for choice in self.rng.integers(5, size=_EXCURSION):
                if choice < 2:
                    basis_move = partial(mh_state.change_basis, slice(None))
                    self._adaptive_move(f"{name} free basis", "basis", basis_move, tally)
                elif choice < 4:
                    self._adaptive_move(
                        f"{name} free trade", "trade", mh_state.trade_variance, tally
                    )
                else:
                    mh_state.redraw_level(self.rng)

        mh_state.excursion(prior_moves, self.rng)

    def step(self, point: PointType) -> tuple[PointType, StatsType]:
        with one_blas_thread():
            return self._step(point)

    def _step(self, point: PointType) -> tuple[PointType, StatsType]:
        point, limit_messages, rng = dict(point), [], self.rng
        tally: dict[str, list[bool]] = {kind: [] for kind in _TARGET_ACCEPTANCE}
        for evaluator in self._evaluators:
            io_data, prior, concentration = evaluator.read(point)
            starting = self.starting and self.tune
            guess = (
                self._start(evaluator, point, io_data, prior)
                if starting
                else evaluator.guess(point)
            )
            (coefficients, covs), regime = guess.systems, guess.regime
            m, d, _ = coefficients.shape
            # Unused regimes are integrated out here, and drawn afresh by the Gibbs update.
            used, packed = np.unique(regime, return_inverse=True)
            levels = [float(point[name]) for name in evaluator.level_names]
            mh_state = MHState(
                io_data, prior, RegimeSystems(coefficients[used], covs[used]), packed, *levels
            )
            if mh_state.log_density > -np.inf:
                # Tuning only has to find their sizes, for which some of its steps are enough.
                if self.marginal_moves and not (self.tune and rng.random() > _TUNING_SHARE):
                    self._marginal_moves(evaluator.name, mh_state, used, tally)
                mh_state.redraw_level(rng)
                point |= {name: np.asarray(mh_state.level) for name in evaluator.level_names}
                rows = draw_regression_rows(io_data, mh_state.model, rng)
                coefficients, covs = draw_systems(mh_state.prior, rows, regime, m, d, rng)
            new = [coefficients, covs]
            if evaluator.sticky:
                weights = update_weights(
                    evaluator.sticky, point[evaluator.variables[3]], regime, io_data.member, rng
                )
                new += [
                    draw_transition_matrix(
                        sticky_concentration(evaluator.sticky, weights, m),
                        regime,
                        io_data.member,
                        rng,
                    ),
                    weights,
                ]
                limit_messages += [_limit_message(evaluator.name, m)] * (len(used) == m)
            else:
                new.append(draw_transition_matrix(concentration, regime, io_data.member, rng))
            point.update(zip(evaluator.variables, new, strict=True))
            if not evaluator.regime_is_known:
                point[f"{evaluator.name}_regime"] = evaluator.meta.panel_index.padded(
                    regime.astype(point[f"{evaluator.name}_regime"].dtype)
                )
        self.starting = False
        stats = {f"{kind}_accept": np.mean(accepted or np.nan) for kind, accepted in tally.items()}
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
