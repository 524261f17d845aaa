"""Rounds of Markov chain moves on the labels and clusters of a model's mixtures.

The model and its label sampler are those of Caron et al. (2008). Changing one label at a time mixes
slowly, so a round makes several moves in turn, each of which leaves the posterior invariant:

    labels        each label given the others                      `label_sweep`
    shift         swaps of two nearby labels                       `label_shift`
    split_merge   splits and merges, given a draw of the noise     `split_merge`
    conjugate     each cluster's parameters, given that draw       `split_merge`
    covs, means   the parameters, with the noise integrated out    `marginal_cluster_moves`

A finite mixture gets only the first two, since its parameters are the PyMC model's to sample.

If labels persist they get no shift. Splits and merges then move whole runs, and with each draw of
the noise all labels are drawn at once (`run_moves`). A last move draws the labels of all mixtures
together, with the states integrated out (`joint_labels`).

Where fixed states have become regression coefficients, two moves integrate those out as well:

    collapsed_labels, collapsed_means

The coefficients are then drawn, and the other moves see the moving states alone, given those.
"""

import numpy as np
from numpy.random import Generator

from pymc_dpssm._types import Array
from pymc_dpssm.kernels.augmented.likelihood import augmented_filter
from pymc_dpssm.kernels.augmented.regression import (
    CoefficientPosterior,
    draw_coefficients,
    filter_regressors,
)
from pymc_dpssm.kernels.augmented.splitting import SplitModel, given_coefficients
from pymc_dpssm.kernels.kalman.backward_information import backward_filter
from pymc_dpssm.kernels.kalman.filtering import kalman_filter
from pymc_dpssm.kernels.kalman.model import KalmanModel, with_tag
from pymc_dpssm.kernels.kalman.simulation_smoother import draw_start_and_path
from pymc_dpssm.kernels.mixture.cavity import new_cavity
from pymc_dpssm.kernels.mixture.joint_labels import draw_joint_labels
from pymc_dpssm.kernels.mixture.label_shift import shift_labels
from pymc_dpssm.kernels.mixture.label_sweep import sweep_labels
from pymc_dpssm.kernels.mixture.marginal_cluster_moves import (
    mean_regressors,
    redraw_means,
    rescale_covs,
)
from pymc_dpssm.kernels.mixture.model import MixtureState, sort_clusters
from pymc_dpssm.kernels.mixture.run_moves import draw_all_labels, regroup_runs
from pymc_dpssm.kernels.mixture.split_merge import update_given_noise
from pymc_dpssm.kernels.runtime.jit import inner_kernel, kernel

MOVES = (
    "labels",
    "shift",
    "split_merge",
    "conjugate",
    "covs",
    "means",
    "collapsed_labels",
    "collapsed_means",
)
LABELS, SHIFT, SPLIT_MERGE, CONJUGATE, COVS, MEANS, COLLAPSED_LABELS, COLLAPSED_MEANS = range(8)
PROPOSED, ACCEPTED, CHANGED = range(3)  # the columns of a tally, which has a row for each move
SPLIT_MERGE_ATTEMPTS = 2
_SHIFT_LAGS = (1, 1, 1, 2, 2, 3)


def new_tally() -> Array:
    """Return an empty count of what each move proposed, accepted and changed."""
    return np.zeros((len(MOVES), 3), np.int64)


@kernel
def count_move(tally: Array, move: int, proposed: int, accepted: int, changed: int) -> None:
    """Add to a move's row of a tally."""
    tally[move, PROPOSED] += proposed
    tally[move, ACCEPTED] += accepted
    tally[move, CHANGED] += changed


@kernel
def _choose_moves(chances: Array, rng: Generator) -> Array:
    """Round each of `chances` up or down at random, to a count that has it as its mean."""
    chosen = np.empty(chances.shape, np.int64)
    for i in range(len(chances)):
        for move in range(chances.shape[1]):
            chosen[i, move] = int(chances[i, move] + rng.random())
    return chosen


@inner_kernel
def label_moves(
    model: KalmanModel,
    y: Array,
    mixture: MixtureState,
    chosen: Array,
    from_prior: bool,
    rng: Generator,
    tally: Array,
) -> None:
    """Make those of the moves `labels` and `shift` that are `chosen` (moves,)."""
    if chosen[LABELS]:
        future = backward_filter(model, y, False, None).future
        counts = sweep_labels(model, y, mixture, future, from_prior, rng, None)
        count_move(tally, LABELS, len(y), counts.accepted, counts.changed)
    if chosen[SHIFT] and not len(mixture.repeat_chances):
        future = backward_filter(model, y, False, None).future
        lag = _SHIFT_LAGS[int(len(_SHIFT_LAGS) * rng.random())]
        accepted, proposed = shift_labels(model, y, mixture, future, lag, rng)
        count_move(tally, SHIFT, proposed, accepted, 0)


@inner_kernel
def marginal_moves(
    model: KalmanModel, y: Array, mixture: MixtureState, chosen: Array, rng: Generator, tally: Array
) -> None:
    """Make those of the moves `covs` and `means` that are `chosen` (moves,)."""
    if chosen[COVS]:
        accepted, proposed = rescale_covs(model, y, mixture, rng)
        count_move(tally, COVS, proposed, accepted, 0)
    n_clusters = sort_clusters(mixture) if chosen[MEANS] else 0
    if n_clusters:
        loglik, results = kalman_filter(model, y, True, False, False)
        if loglik > -np.inf:
            regressors = mean_regressors(model, mixture, n_clusters)
            values, of_means = filter_regressors(model, y, regressors, results)[:2]
            nothing = CoefficientPosterior(loglik, np.empty((0, 0)), np.empty((0, 0, 0)), values)
            redraw_means(mixture, of_means, np.empty((0, 0)), nothing, model.member, rng)


@inner_kernel
def gibbs_rounds(
    model: KalmanModel,
    y: Array,
    mixtures: tuple[MixtureState, ...],
    n_rounds: int,
    chances: Array,
    joint_work: float | None,
    from_prior: bool,
    rng: Generator,
    tally: Array,
) -> None:
    """Update the mixtures of a model without coefficients in place, given y (T, p).

    In each round, a mixture gets a move with its probability in `chances` (mixtures, moves). That
    of `split_merge` may exceed one, which multiplies its attempts. If `from_prior`, labels are
    proposed from the urn and not drawn from their full conditionals. `joint_work` is None unless
    some labels persist, which spares other models from compiling the moves for those.
    """
    for _ in range(n_rounds):
        chosen, needs_noise = _choose_moves(chances, rng), False
        for i, mixture in enumerate(mixtures):
            label_moves(model, y, mixture, chosen[i], from_prior, rng, tally)
            chosen[i, CONJUGATE] += chosen[i, SPLIT_MERGE]
            chosen[i, CONJUGATE] *= len(mixture.urn.weights) == 0 or len(mixture.repeat_chances) > 0
            needs_noise |= chosen[i, CONJUGATE] > 0
        if needs_noise:
            path = draw_start_and_path(model, y, rng)[1]
            for i, mixture in enumerate(mixtures):
                if chosen[i, CONJUGATE]:
                    noise = path.state_noise if mixture.in_state else path.obs_noise
                    points = noise[:, mixture.start : mixture.start + len(mixture.base.mu)].copy()
                    attempts = SPLIT_MERGE_ATTEMPTS * chosen[i, SPLIT_MERGE]
                    if not len(mixture.repeat_chances):
                        accepted = update_given_noise(mixture, points, attempts, rng)
                        count_move(tally, SPLIT_MERGE, attempts, accepted, 0)
                    elif joint_work is not None:
                        if len(mixture.log_weights):
                            accepted = regroup_runs(mixture, points, attempts, rng)
                            count_move(tally, SPLIT_MERGE, attempts, accepted, 0)
                        draw_all_labels(mixture, y, points, rng)
        if joint_work is not None:  # noqa: SIM102, since Numba drops only a branch on None alone
            if joint_work > 0.0:
                draw_joint_labels(model, y, mixtures, joint_work, rng)
        for i, mixture in enumerate(mixtures):
            if not len(mixture.urn.weights):
                marginal_moves(model, y, mixture, chosen[i], rng, tally)


@inner_kernel
def collapsed_moves(
    split: SplitModel,
    tag: tuple[int, ...],
    mixtures: tuple[MixtureState, ...],
    chances: Array,
    from_prior: bool,
    rng: Generator,
    tally: Array,
) -> CoefficientPosterior:
    """Make the moves that integrate the coefficients out, and return their posterior afterwards.

    `tag` is the `size_tag` of the moving states. The other arguments are as in `gibbs_rounds`.
    """
    model, y = with_tag(split.moving, tag, split.moving.state_offset), split.y
    chosen, n = _choose_moves(chances, rng), model.transition.shape[1]
    results, innovations, posterior = augmented_filter(split, tag, False, True, False, False)
    for i, mixture in enumerate(mixtures):
        if chosen[i, COLLAPSED_LABELS] > 0 and posterior.loglik > -np.inf:
            future = backward_filter(model, y, False, split.regressors).future
            cavity = new_cavity(split.regressors, posterior, n, len(mixture.base.mu))
            counts = sweep_labels(model, y, mixture, future, from_prior, rng, cavity)
            count_move(tally, LABELS, len(y), counts.accepted, counts.changed)
            # Solving afresh keeps the sweep's rounding errors from adding up.
            results, innovations, posterior = augmented_filter(
                split, tag, False, True, False, False
            )
    for i, mixture in enumerate(mixtures):
        has_means = chosen[i, COLLAPSED_MEANS] > 0 and not len(mixture.urn.weights)
        n_clusters = sort_clusters(mixture) if has_means and posterior.loglik > -np.inf else 0
        if n_clusters:
            regressors = mean_regressors(model, mixture, n_clusters)
            of_means = filter_regressors(model, y, regressors, results).regressors
            redraw_means(mixture, of_means, innovations.regressors, posterior, model.member, rng)
    return posterior


@inner_kernel
def collapsed_gibbs_rounds(
    split: SplitModel,
    tag: tuple[int, ...],
    mixtures: tuple[MixtureState, ...],
    n_collapsed: int,
    n_rounds: int,
    chances: Array,
    joint_work: float | None,
    from_prior: bool,
    rng: Generator,
    tally: Array,
) -> None:
    """Do as `gibbs_rounds` does for a model with coefficients, whose moving states have `tag`.

    The collapsed moves are made `n_collapsed` times, each followed by `n_rounds` of the others.
    """
    for _ in range(n_collapsed):
        posterior = collapsed_moves(split, tag, mixtures, chances, from_prior, rng, tally)
        if posterior.loglik > -np.inf:
            y, offsets = given_coefficients(split, draw_coefficients(posterior, rng))
            model = with_tag(split.moving, tag, offsets)
            gibbs_rounds(model, y, mixtures, n_rounds, chances, joint_work, from_prior, rng, tally)
