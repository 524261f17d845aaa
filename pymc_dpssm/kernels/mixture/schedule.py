"""Which moves a model's mixtures get in one draw, and how often.

The default was chosen by measuring the effective samples per second of the worst quantity. A draw
has a fixed cost in PyMC and NUTS, so short series get several rounds of moves for little more. The
level mixes by the labels and the shifts of a noise that is mostly off. The number of clusters of a
noise that is always on mixes by splits and merges, and hardly by more sweeps over its labels.

A schedule depends on the model's sizes and priors. It depends on no clock, so a seed gives the same
draws under any load, and on no label or cluster, so it cannot bias the chain.
"""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pymc_dpssm._types import Array
from pymc_dpssm.kernels.augmented.cost import equal_time_chance, move_cost
from pymc_dpssm.kernels.augmented.likelihood import coefficient_tag
from pymc_dpssm.kernels.augmented.splitting import split_states
from pymc_dpssm.kernels.kalman.model import FIXED, UNDRIVEN, KalmanModel
from pymc_dpssm.kernels.mixture.gibbs import (
    COLLAPSED_LABELS,
    CONJUGATE,
    LABELS,
    MEANS,
    MOVES,
    SPLIT_MERGE,
    collapsed_gibbs_rounds,
    gibbs_rounds,
    new_tally,
)
from pymc_dpssm.kernels.mixture.model import MixtureState
from pymc_dpssm.kernels.mixture.undriven_states import (
    DrivenModel,
    condition_on_undriven_noise,
    copy_state_noises,
    new_driven_model,
)
from pymc_dpssm.kernels.runtime.jit import inner_kernel, kernel

# A round's chances of each move, for a noise that is mostly off and for any other.
_CHANCES = {
    "labels": (1.0, 0.5),
    "shift": (0.75, 0.25),
    "split_merge": (0.5, 3.0),
    "conjugate": (0.5, 1.0),
    "covs": (0.1, 0.5),
    "means": (0.5, 0.5),
    "collapsed_labels": (1.0, 0.25),
    "collapsed_means": (1.0, 1.0),
}
_SPARSE, _DENSE = range(2)
_MOST_ROUNDS = 4
_SWEPT_TIMES = 3000  # per draw, for one state: about as long as a draw's fixed cost
_COLLAPSED_WORK = 5e7  # T k^2 per draw: a sweep with more is not collapsed at every draw
_JOINT_WORK = 120.0  # the candidates that the joint move weighs, per time and draw
_RUN_SPLITS = 3.0  # the chance of `split_merge` for labels that persist


class Schedule(NamedTuple):
    """The moves of one draw."""

    n_rounds: int
    chances: Array  # (mixtures, 2, moves) of each of `MOVES` in a round, as in `_CHANCES`
    n_conditional: int = 1  # times that a round repeats the moves that are not collapsed
    p_integrated: float = 0.0  # that a round with the undriven states integrated out comes first
    joint_work: float | None = None  # of `draw_joint_labels`; None unless some labels persist


def every_move(n_mixtures: int, n_rounds: int = 1, moves: Collection[str] = MOVES) -> Schedule:
    """Return the schedule that makes each of the named `moves` once in every round."""
    return Schedule(n_rounds, np.tile([float(move in moves) for move in MOVES], (n_mixtures, 2, 1)))


def _persists(mixtures: Sequence[MixtureState]) -> bool:
    return any(len(mixture.repeat_chances) for mixture in mixtures)


def _joint_work(mixtures: Sequence[MixtureState], n_rounds: int) -> float | None:
    """Return the `joint_work`. A lone observation noise does without: its other moves suffice."""
    if not _persists(mixtures):
        return None
    return _JOINT_WORK / n_rounds if len(mixtures) > 1 or mixtures[0].in_state else 0.0


def default_schedule(
    model: KalmanModel, mixtures: Sequence[MixtureState], n_rounds: int | None
) -> Schedule:
    """Return the schedule for a model, or `n_rounds` of all its moves if that is given."""
    n_times, roles = model.obs_noise.labels.shape[1], model.roles
    n_moving = model.transition.shape[1] - np.count_nonzero(roles & FIXED)
    n_driven = max(n_moving - np.count_nonzero(roles & UNDRIVEN), 1)
    p_integrated = equal_time_chance(n_driven, n_moving)
    if n_rounds is not None:
        schedule = every_move(len(mixtures), n_rounds)
        return schedule._replace(p_integrated=p_integrated, joint_work=_joint_work(mixtures, 1))

    chances = np.tile(
        np.transpose([_CHANCES[move] for move in MOVES]), (len(mixtures), 1, 1)
    ).copy()
    rounds = _SWEPT_TIMES / (n_times * move_cost(n_driven))
    if rounds < 1:
        chances[..., :COLLAPSED_LABELS] /= 2
    for row, mixture in zip(chances, mixtures, strict=True):
        if mixture.in_state:  # its labels are seen weakly, and trade against the regressors
            row[:, LABELS] = row[:, COLLAPSED_LABELS] = 1.0
        elif rounds < 1.5 or len(mixture.urn.weights):
            row[:, LABELS] = 1.0
        if len(mixture.repeat_chances):  # its runs move only with a draw of the noise
            row[:, SPLIT_MERGE], row[:, CONJUGATE], row[:, MEANS] = _RUN_SPLITS, 1.0, 1.0
    if k := np.count_nonzero(roles):
        chances[..., MEANS] = 0.0  # the collapsed move does their work
        chances[..., COLLAPSED_LABELS] *= min(_COLLAPSED_WORK / (n_times * k**2), 1.0)
    n_rounds = min(max(round(rounds), 1), _MOST_ROUNDS)
    return Schedule(1, chances, n_rounds, p_integrated, _joint_work(mixtures, n_rounds))


@inner_kernel
def _rounds(
    model: KalmanModel,
    y: Array,
    mixtures: tuple[MixtureState, ...],
    tag: tuple[int, ...] | None,
    schedule: Schedule,
    from_prior: bool,
    rng: Generator,
    tally: Array,
) -> None:
    n_rounds, n_conditional, work = schedule.n_rounds, schedule.n_conditional, schedule.joint_work
    chances = np.empty((len(mixtures), schedule.chances.shape[2]))
    for i, mixture in enumerate(mixtures):
        kind = _SPARSE if mixture.urn.p_active < 0.5 else _DENSE
        for move in range(chances.shape[1]):
            chances[i, move] = schedule.chances[i, kind, move]
    if tag is None:
        n_rounds *= n_conditional
        gibbs_rounds(model, y, mixtures, n_rounds, chances, work, from_prior, rng, tally)
    else:
        split = split_states(model, y, FIXED, True)
        collapsed_gibbs_rounds(
            split, tag, mixtures, n_rounds, n_conditional, chances, work, from_prior, rng, tally
        )


@kernel
def scheduled_moves(
    model: KalmanModel,
    y: Array,
    mixtures: tuple[MixtureState, ...],
    tag: tuple[int, ...] | None,
    driven: DrivenModel | None,
    schedule: Schedule,
    from_prior: bool,
    rng: Generator,
    tally: Array,
) -> None:
    """Do as `update_mixtures` does, given the model's `coefficient_tag` and `new_driven_model`."""
    if driven is None:
        _rounds(model, y, mixtures, tag, schedule, from_prior, rng, tally)
    else:
        if rng.random() < schedule.p_integrated:
            once = Schedule(1, schedule.chances, 1, 0.0, schedule.joint_work)
            _rounds(model, y, mixtures, tag, once, from_prior, rng, tally)
        condition_on_undriven_noise(model, y, tag, driven, rng)
        _rounds(driven.model, y, driven.mixtures, driven.tag, schedule, from_prior, rng, tally)
        bank = driven.model.state_noise
        copy_state_noises(model.state_noise, bank, driven.coordinates, driven.sources, True)


def update_mixtures(
    model: KalmanModel,
    y: Array,
    mixtures: Sequence[MixtureState],
    schedule: Schedule,
    rng: Generator,
    from_prior: bool = False,
) -> Array:
    """Update mixtures of `model` in place given y (T, p), and return the moves' tally.

    If `from_prior`, labels are proposed from the urn and not drawn from their full conditionals.
    """
    tag, driven, tally = coefficient_tag(model), new_driven_model(model, mixtures), new_tally()
    if schedule.joint_work is None and _persists(mixtures):
        schedule = schedule._replace(joint_work=0.0)
    scheduled_moves(model, y, tuple(mixtures), tag, driven, schedule, from_prior, rng, tally)
    return tally
