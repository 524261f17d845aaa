"""The forward filter of a hidden Markov model, against a sum over all paths."""

import itertools

import numpy as np
from numpy.testing import assert_allclose

from pymc_dpssm.kernels.switching.hidden_markov import filter_states


def test_the_filter_equals_enumeration_unless_its_matrix_is_transposed():
    rng = np.random.default_rng(0)
    transition, likelihoods = rng.dirichlet(np.ones(3), 3), rng.random((4, 3))
    paths = np.array(list(itertools.product(range(3), repeat=5)))  # from before the first time
    weights = (transition[paths[:, :-1], paths[:, 1:]] * likelihoods[range(4), paths[:, 1:]]).prod(
        1
    )
    log_evidence, filtered = filter_states(transition, likelihoods)
    assert_allclose(log_evidence, np.log(weights.sum() / 3))
    assert_allclose(filtered[-1], np.bincount(paths[:, -1], weights) / weights.sum())
    assert not np.allclose(filter_states(transition.T.copy(), likelihoods)[1], filtered, atol=0.01)
