"""Moves of a jump or an outlier to a nearby time, with the states integrated out.

One label at a time, a large jump could only move by way of no jump or two jumps. Swapping two
labels does it in one step, and leaves the urn's prior as it is. So with likelihoods L before the
swap and L' after it, each times the two labels' `quiet_odds`, Barker's (1965) rule accepts with
probability L' / (L + L'). Each likelihood needs filtering only between the two times: the forward
filter holds the data before them, and a backward message those after.
"""

import numpy as np
from numpy.random import Generator

from pymc_dpssm._types import Array
from pymc_dpssm.kernels.kalman.backward_information import condition
from pymc_dpssm.kernels.kalman.filtering import Filter, new_filter, propagate_to, update_at
from pymc_dpssm.kernels.kalman.model import NO_SOURCE, KalmanModel, load_state_noise, sizes
from pymc_dpssm.kernels.kalman.predict_update import add_state_noise, copy_gaussian_state
from pymc_dpssm.kernels.mixture.model import MixtureState, log_quiet_odds
from pymc_dpssm.kernels.runtime.jit import inline_jit, kernel, noinline_jit


@inline_jit
def _advance(model: KalmanModel, y: Array, t: int, kalman: Filter, scored: bool) -> float:
    """Predict and update at t, loading the state noise anew since its label may have changed."""
    load_state_noise(model, t, NO_SOURCE, kalman.state_noise)
    propagate_to(model, t, kalman, kalman.gaussian)
    add_state_noise(kalman.gaussian, kalman.state_noise, sizes(model)[0])
    return update_at(model, y, t, kalman, scored)


@noinline_jit
def window_log_likelihood(
    model: KalmanModel,
    y: Array,
    first: int,
    last: int,
    future: Array,
    kalman: Filter,
    scratch: Filter,
) -> float:
    """Return log p(y[first:] | y[:first]), up to a constant that only labels after `last` change.

    `kalman` is the filter before time `first`, and stays there.
    """
    n = sizes(model)[0]
    copy_gaussian_state(scratch.gaussian, kalman.gaussian, n)
    total = 0.0
    for t in range(first, last + 1):
        total += _advance(model, y, t, scratch, True)
    return total + condition(scratch.gaussian, future[last + 1], n)


@inline_jit
def _shift(
    model: KalmanModel,
    y: Array,
    mixture: MixtureState,
    future: Array,
    lag: int,
    rng: Generator,
    kalman: Filter,
    scratch: Filter,
) -> tuple[int, int]:
    labels, accepted, proposed = mixture.labels, 0, 0
    for t in range(len(y) - lag):
        # Swaps so far have changed no label after `other`, so its message still holds.
        other = t + lag
        if labels[t] != labels[other]:
            loglik_current = window_log_likelihood(model, y, t, other, future, kalman, scratch)
            loglik_current += log_quiet_odds(mixture, t) + log_quiet_odds(mixture, other)
            labels[t], labels[other] = labels[other], labels[t]
            loglik_swapped = window_log_likelihood(model, y, t, other, future, kalman, scratch)
            loglik_swapped += log_quiet_odds(mixture, t) + log_quiet_odds(mixture, other)
            proposed += 1
            # Barker's rule: Metropolis would carry every jump to the end of a gap in the data.
            if rng.random() * (1.0 + np.exp(loglik_current - loglik_swapped)) < 1.0:
                accepted += 1
            else:
                labels[t], labels[other] = labels[other], labels[t]
        _advance(model, y, t, kalman, False)
    return accepted, proposed


@kernel
def shift_labels(
    model: KalmanModel, y: Array, mixture: MixtureState, future: Array, lag: int, rng: Generator
) -> tuple[int, int]:
    """Offer each of a mixture's labels a swap with the one `lag` times later.

    `future` (T + 1, n, n + 2) holds the backward messages of y (T, p). Returns the numbers of swaps
    accepted and proposed.
    """
    return _shift(model, y, mixture, future, lag, rng, new_filter(model), new_filter(model))
