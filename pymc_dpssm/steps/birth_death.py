"""The step method for the lineages of a birth-death mixture."""

from collections.abc import Iterator, Sequence
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.blocking import PointType, StatsType
from pymc.stats.convergence import SamplerWarning
from pymc.step_methods.compound import Competence
from pymc.util import get_random_generator

from pymc_dpssm._compat import show_in_progress_bar
from pymc_dpssm._types import Array, Tensor
from pymc_dpssm.distributions.base.evaluator import PointCompiler
from pymc_dpssm.distributions.base.trace_format import TRACE_FORMAT, TRACE_FORMAT_STAT
from pymc_dpssm.distributions.birth_death.evaluator import (
    LineageModelEvaluator,
    birth_death_variables,
)
from pymc_dpssm.distributions.birth_death.meta import BirthDeathMeta, lineage_limit_message
from pymc_dpssm.distributions.birth_death.rvs import LineageCovsRV, LineageLabelsRV
from pymc_dpssm.distributions.mixture.rvs import as_niw_prior
from pymc_dpssm.kernels.birth_death.acceptance_ratio import LineageState, MotionModel
from pymc_dpssm.kernels.birth_death.assignment_gibbs import gibbs_update
from pymc_dpssm.kernels.birth_death.metropolis import MOVES, metropolis_update
from pymc_dpssm.kernels.birth_death.model import Associations, NodeStats
from pymc_dpssm.kernels.birth_death.sweep import ACCEPTED, TRIED, LineageModel, sweep_lineages
from pymc_dpssm.kernels.runtime.side_by_side import compile_side_by_side
from pymc_dpssm.specs.data.parameters import whole_number
from pymc_dpssm.steps.base import KernelStep, other_dependent, owners_of, register_step
from pymc_dpssm.steps.initialization import ChainInitializer

_MOVE_PROBABILITIES = np.array([0.3, 0.1, 0.2, 0.05, 0.35])  # of the `MOVES`
_MOVES_PER_TIME, _FEWEST_MOVES, _MOST_MOVES = 2, 20, 400
_FIRST_SWEEPS = 30


def _random_partition(meta: BirthDeathMeta, points: Array, rng: np.random.Generator) -> Array:
    """A chain's first labels: each point joins the nearest of a few random points of any time."""
    y, time = np.ma.masked_invalid(points), meta.clouds.time_of
    y = ((y - y.mean(axis=0)) / y.std(axis=0)).filled(0)
    centres = y[rng.integers(len(y), size=rng.integers(1, min(meta.max_clusters, 8) + 1))]
    nearest = (2 * y @ centres.T - (centres**2).sum(axis=1)).argmax(axis=1)
    is_alive = np.zeros((len(centres), time[-1] + 1), int)
    is_alive[nearest, time] = 1
    labels = (np.diff(is_alive, prepend=0) > 0).cumsum().reshape(is_alive.shape) - 1
    return labels[nearest, time]


def _kernel_calls(meta: BirthDeathMeta) -> Iterator[tuple[Any, ...]]:
    """The two large parts of a sweep, and then the whole, with arguments of the right types."""
    y, means, covs = (np.zeros((1,) * n_axes) for n_axes in (2, 3, 4))
    labels, table, rng = np.zeros(1, np.int64), np.zeros((1, 1), np.int64), np.random.default_rng(0)
    prior, base = meta.survival_prior([1, 0, 0]), as_niw_prior([0], 1, 1, [[1]])
    state = LineageState(Associations(labels, *[table] * 4), NodeStats(means, covs, covs))
    motion = MotionModel(means, means, labels, y)
    yield metropolis_update, prior, base, motion, False, y, labels, state, state, labels, rng
    yield gibbs_update, prior, base, False, y, labels, *state, means, rng
    model = LineageModel(y, labels, prior, base, motion, False, meta.tag)
    yield sweep_lineages, model, labels, covs, 1, 1, _MOVE_PROBABILITIES, rng, table


class BirthDeathStep(KernelStep):
    """Samples the lineages and covariances of a `BirthDeathMixture`, exactly.

    `pm.sample()` picks it by itself; pass options as `pm.sample(birth_death={"moves": 200})`. A
    sweep draws the means by Kalman smoothing, and given them each point's cluster and the
    covariances. With the means integrated out again it then links, cuts and swaps lineages, splits
    and merges them over several times, lengthens and shortens them, and makes and dissolves whole
    ones. It is linear in the number of points. The first tuning step scatters the chain's start.

    Parameters
    ----------
    vars : list of variables, optional
        The labels and covariances to sample; by default all.
    moves : int, optional
        Moves of lineages per sweep. The default is two per time, between 20 and 400.
    sweeps : int, default 1
        Sweeps per draw.
    model, rng, initial_point, compile_kwargs, blocked
        As for PyMC's own step methods.

    See Also
    --------
    BirthDeathMixture : The model that it samples.
    diagnostics : Summaries that do not depend on numbering, to check convergence.

    Notes
    -----
    The sampler statistics are `lineages`, `lineage_limit_reached`, and `lineage_{move}_accept` for
    the moves `relink`, `rematch`, `split_merge`, `lengthen` and `birth_death`.

    References
    ----------
    Xing, E. P. (2005). Dynamic nonparametric Bayesian models and the birth-death process.
    Technical Report CMU-CALD-05-114, Carnegie Mellon University.

    Dahl, D. B. (2005). Sequentially-allocated merge-split sampler for conjugate and nonconjugate
    Dirichlet process mixture models. Technical report, Texas A&M University.

    Examples
    --------
    >>> with model:  # doctest: +SKIP
    ...     idata = pm.sample(step=dp.BirthDeathStep(moves=200))
    """

    name = "birth_death"
    takes = (LineageLabelsRV, LineageCovsRV)
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {
        **{f"lineage_{move}_accept": (np.float64, []) for move in MOVES},
        "lineages": (np.int64, []),
        "lineage_limit_reached": (bool, []),
        "warning": (SamplerWarning, None),
        TRACE_FORMAT_STAT: (np.int8, []),
    }

    def __init__(
        self,
        vars: Sequence[Tensor] | None = None,
        *,
        moves: int | None = None,
        sweeps: int = 1,
        model: pm.Model | None = None,
        rng: Any = None,
        initial_point: PointType | None = None,
        compile_kwargs: dict[str, Any] | None = None,
        blocked: bool = True,
    ) -> None:
        super().__init__()
        self.moves = None if moves is None else whole_number(moves, "moves", 0)
        self.sweeps = whole_number(sweeps, "sweeps")
        model, options = pm.modelcontext(model), compile_kwargs or {}
        self._evaluators = [
            LineageModelEvaluator(model, variable, options)
            for variable in _mixtures_to_sample(model, vars)
        ]
        self.vars = [
            model.rvs_to_values[v]
            for evaluator in self._evaluators
            for v in (evaluator.labels, evaluator.covs)
        ]
        self._initializer = ChainInitializer(model, [], 1, PointCompiler(model, options))
        # Load the kernels once here, so that forked chains do not each compile them.
        self.rng = np.random.default_rng(0)
        self.step(model.initial_point() if initial_point is None else initial_point)
        self.rng = get_random_generator(rng)

    @classmethod
    def competence(cls, var: Tensor, has_grad: bool = False) -> Competence:
        competence = super().competence(var)
        # Other cores can compile the kernels while this one compiles NUTS.
        if competence == Competence.IDEAL:
            compile_side_by_side(_kernel_calls(var.owner.op.meta))
        return competence

    def start_chain(self) -> None:
        """Prepare for a new chain, with the model's current data."""
        super().start_chain()
        for evaluator in self._evaluators:
            evaluator.refresh()

    def step(self, point: PointType) -> tuple[PointType, StatsType]:
        """Sweep each mixture, and return the new point and the sampler statistics."""
        is_start, self.starting, rng = self.starting and self.tune, False, self.rng
        new = dict(self._initializer.jitter(point, rng) if is_start else point)
        tally, lineages, full = np.zeros((2, len(MOVES)), np.int64), 0, []
        for evaluator in self._evaluators:
            meta, mixture, n_sweeps = evaluator.meta, evaluator(new), self.sweeps
            labels = np.asarray(new[evaluator.labels.name], np.int64)[meta.rows]
            covs = np.array(new[evaluator.covs.name], float, order="C")
            # A single lineage is only a placeholder, while anything else came from `initvals`.
            if is_start and not np.ptp(labels):
                labels, n_sweeps = _random_partition(meta, mixture.y, rng), _FIRST_SWEEPS
                covs[:] = mixture.base.scale / mixture.base.nu
            usual = min(max(_MOVES_PER_TIME * len(meta.nonempty), _FEWEST_MOVES), _MOST_MOVES)
            n_moves = usual if self.moves is None else self.moves
            n_lineages, is_full = sweep_lineages(
                mixture, labels, covs, n_sweeps, n_moves, _MOVE_PROBABILITIES, rng, tally
            )
            if not n_lineages:
                meta.associations(labels, mixture.starts)  # raises, and says why
            by_row = np.full(meta.n_rows, -1, evaluator.labels.dtype)
            by_row[meta.rows] = labels
            new |= {evaluator.labels.name: by_row, evaluator.covs.name: covs}
            lineages += n_lineages
            if is_full:
                full.append(lineage_limit_message(evaluator.name, meta.max_clusters))
        rates = tally[ACCEPTED] / np.where(tally[TRIED], tally[TRIED], np.nan)
        stats = {f"lineage_{move}_accept": rate for move, rate in zip(MOVES, rates, strict=True)}
        stats |= {"lineages": lineages, "lineage_limit_reached": bool(full)}
        return new, [stats | {"warning": self.warn_once(full), TRACE_FORMAT_STAT: TRACE_FORMAT}]


def _mixtures_to_sample(model: pm.Model, variables: Any) -> list[Tensor]:
    """The mixtures whose labels or covariances are among `variables`, if they can be sampled."""
    owners = {
        rv.name: variable
        for variable in birth_death_variables(model)
        for rv in variable.owner.inputs[2:4]
    }
    chosen = owners_of(
        variables, owners, model, "the labels and covariances of a BirthDeathMixture"
    )
    if fixed := [name for name in owners if model[name] in model.observed_RVs]:
        raise ValueError(f"{fixed[0]!r} is observed, but labels and covariances move together.")
    if found := other_dependent(model, owners):
        raise ValueError(
            f"{found[0]!r} depends on {found[1]!r}, but the labels and covariances of a "
            "BirthDeathMixture may enter only Deterministics."
        )
    return chosen


show_in_progress_bar(BirthDeathStep, "lineages", "Lineages")
register_step(BirthDeathStep)
