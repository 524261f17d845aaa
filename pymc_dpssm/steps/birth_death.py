"""The step method for the lineages of a birth-death mixture."""

import copy
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.blocking import PointType, StatsType
from pymc.stats.convergence import SamplerWarning
from pymc.util import get_random_generator

from pymc_dpssm._compat import show_in_progress_bar
from pymc_dpssm._types import Array, Tensor
from pymc_dpssm.distributions.base.evaluator import PointCompiler
from pymc_dpssm.distributions.base.trace_format import TRACE_FORMAT, TRACE_FORMAT_STAT
from pymc_dpssm.distributions.birth_death.evaluator import (
    BirthDeathAtPoint,
    BirthDeathEvaluator,
    birth_death_variables,
)
from pymc_dpssm.distributions.birth_death.meta import BirthDeathMeta, node_of_points
from pymc_dpssm.distributions.birth_death.rvs import LineageCovsRV, LineageLabelsRV
from pymc_dpssm.distributions.mixture.rvs import limit_message
from pymc_dpssm.kernels.augmented.paths import draw_path
from pymc_dpssm.kernels.birth_death.acceptance_ratio import LineageState
from pymc_dpssm.kernels.birth_death.assignment_gibbs import gibbs_update
from pymc_dpssm.kernels.birth_death.metropolis import MOVES, metropolis_update
from pymc_dpssm.kernels.birth_death.model import NodeStats, list_nodes
from pymc_dpssm.kernels.birth_death.prior import log_prior_and_grad
from pymc_dpssm.specs.data.parameters import whole_number
from pymc_dpssm.steps.base import KernelStep, other_dependent, owners_of, register_step
from pymc_dpssm.steps.initialization import ChainInitializer

_MOVE_PROBABILITIES = [0.3, 0.1, 0.2, 0.05, 0.35]  # of the `MOVES`
_MOVES_PER_TIME, _FEWEST_MOVES, _MOST_MOVES = 2, 20, 400
_FIRST_SWEEPS = 30


def sweep(
    meta: BirthDeathMeta, mixture: BirthDeathAtPoint, moves: Array, rng: np.random.Generator
) -> tuple[BirthDeathAtPoint, Array]:
    """Redraw the labels and covariances given drawn means, and then make the `moves`.

    Returns the new mixture, and which moves were accepted.
    """
    clouds, prior, base = mixture.clouds, meta.survival_prior(mixture.parameters), mixture.base
    summary, model, motion = meta.stack_lineages(*mixture)
    associations, (_, t, c) = meta.associations(mixture.labels, clouds.starts), summary.nodes.T
    # What the logp sums out is drawn for the sweep, and forgotten after it.
    log_prior_and_grad(prior, associations, rng.random(associations.count.shape))
    means, (scatters, covs) = np.zeros(mixture.covs.shape[:3]), np.zeros((2, *mixture.covs.shape))
    means[t, c], covs[t, c] = draw_path(model, summary.estimates, rng).signal, summary.covs
    state = LineageState(associations, NodeStats(np.zeros_like(means), scatters, covs))
    completed = gibbs_update(
        prior, base, meta.per_lineage, clouds.y, clouds.starts, *state, means, rng
    )
    settings = prior, base, motion, meta.per_lineage
    accepted = metropolis_update(
        *settings, completed, clouds.starts, state, copy.deepcopy(state), moves, rng
    )

    nodes, kept = list_nodes(associations), meta.draw_prior_covs(base, len(means), rng)
    _, t, c = nodes[np.argsort(nodes[:, 1], kind="stable")].T
    kept[t, np.arange(len(t)) - np.searchsorted(t, t)] = covs[t, c]
    labels = nodes[node_of_points(nodes, associations, clouds), 0]
    return mixture._replace(labels=labels, covs=kept), accepted


def _random_partition(
    meta: BirthDeathMeta, mixture: BirthDeathAtPoint, rng: np.random.Generator
) -> BirthDeathAtPoint:
    """A chain's random start: each point joins the nearest of a few random points of any time."""
    y, time = np.ma.masked_invalid(mixture.clouds.y), mixture.clouds.time_of
    y = ((y - y.mean(axis=0)) / y.std(axis=0)).filled(0)
    centres = y[rng.integers(len(y), size=rng.integers(1, min(meta.max_clusters, 8) + 1))]
    nearest = (2 * y @ centres.T - (centres**2).sum(axis=1)).argmax(axis=1)
    is_alive = np.zeros((len(centres), time[-1] + 1), int)
    is_alive[nearest, time] = 1
    labels = (np.diff(is_alive, prepend=0) > 0).cumsum().reshape(is_alive.shape) - 1
    covs = np.broadcast_to(mixture.parameters.scale / mixture.parameters.nu, mixture.covs.shape)
    return mixture._replace(labels=labels[nearest, time], covs=covs)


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
            BirthDeathEvaluator(model, variable, options)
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

    def start_chain(self) -> None:
        """Prepare for a new chain, with the model's current data."""
        super().start_chain()
        for evaluator in self._evaluators:
            evaluator.refresh()

    def step(self, point: PointType) -> tuple[PointType, StatsType]:
        """Sweep each mixture, and return the new point and the sampler statistics."""
        is_start, self.starting, rng = self.starting and self.tune, False, self.rng
        new = dict(self._initializer.jitter(point, rng) if is_start else point)
        tried, taken, lineages, full = np.zeros(len(MOVES)), np.zeros(len(MOVES)), 0, []
        for evaluator in self._evaluators:
            meta, mixture, sweeps = evaluator.meta, evaluator(new), self.sweeps
            # A single lineage is only a placeholder, while anything else came from `initvals`.
            if is_start and not np.ptp(mixture.labels):
                mixture, sweeps = _random_partition(meta, mixture, rng), _FIRST_SWEEPS
            count = np.clip(_MOVES_PER_TIME * len(meta.nonempty), _FEWEST_MOVES, _MOST_MOVES)
            for _ in range(sweeps):
                moves = rng.choice(
                    len(MOVES), count if self.moves is None else self.moves, p=_MOVE_PROBABILITIES
                )
                mixture, accepted = sweep(meta, mixture, moves, rng)
                tried += np.bincount(moves, minlength=len(MOVES))
                taken += np.bincount(moves, accepted, len(MOVES))
            labels = np.full(meta.n_rows, -1, evaluator.labels.dtype)
            labels[meta.rows] = mixture.labels
            new |= {evaluator.labels.name: labels, evaluator.covs.name: mixture.covs}
            lineages += int(mixture.labels.max()) + 1
            if meta.is_full(mixture.labels):
                full.append(limit_message(evaluator.name, meta.max_clusters))
        rates = taken / np.where(tried, tried, np.nan)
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
