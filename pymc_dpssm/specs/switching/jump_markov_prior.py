"""The priors of a `JumpMarkovSystem`."""

from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt

from pymc_dpssm._types import Array, Like, Tensor
from pymc_dpssm.kernels.jump_markov.subspace import unexplained_variances
from pymc_dpssm.specs.data.parameters import Parameter, as_cov, positive, scalar, whole_number

FIRST_NOISE_LEVEL = 1e-3  # in variances that one linear model leaves unexplained
_LEAST_UNEXPLAINED = 1e-9  # in mean squares of the output
_COEFFICIENT_VARIANCE = 10.0  # of a coefficient between signals of unit size
_INITIAL_VARIANCE = 100.0


class PriorTensors(NamedTuple):
    """The parameters of a `JumpMarkovPrior` at their full shapes, with the defaults filled in."""

    mean: Tensor  # (p + n, n + k)
    column_cov: Tensor  # (n + k, n + k)
    scale: Tensor  # (p + n, p + n)
    nu: Tensor
    concentration: Tensor  # (m, m)
    initial_mean: Tensor  # (n,)
    initial_cov: Tensor  # (n, n)


def _optional(value: Like, argument: str) -> Parameter | None:
    return None if value is None else Parameter(value, argument)


def _cov(given: Parameter | None, default: Array, meaning: str) -> Tensor:
    """The covariance that was given, at the size of `default`; else `default` as a diagonal."""
    size = len(default)
    if given is None:
        return pt.constant(np.diag(default), dtype="float64")
    if given.shape not in ((), (size,), (size, size)):
        raise given.shape_error(f"a scalar, ({size},) or ({size}, {size}), {meaning}")
    return pt.specify_shape(as_cov(given.tensor, size), (size, size))


def _filled(given: Parameter, shape: tuple[int, ...], meaning: str) -> Tensor:
    """A scalar or an array, at the full `shape`. `meaning` explains that shape in the error."""
    if given.shape not in ((), shape):
        raise given.shape_error(f"a scalar or {shape}, {meaning}")
    return pt.specify_shape(given.tensor * np.ones(shape), shape)


def _mean_squares(values: Array) -> Array:
    """The mean square of each column, ignoring NaN; one for a column that has no size."""
    squares = (np.ma.masked_invalid(values) ** 2).mean(axis=0).filled(0)
    return np.where(squares > 0, squares, 1)


class JumpMarkovPrior:
    """The conjugate prior of a `JumpMarkovSystem`, the same for every regime.

    With n states, k inputs and p outputs::

        Pi = [[R, S'], [S, Q]]   ~ InverseWishart(nu, scale)
        Gamma = [[C, D], [A, B]] ~ MatrixNormal(mean, Pi, column_cov)
        each row of P            ~ Dirichlet(concentration)

    The defaults are scaled to the data, for states of about unit size. `scale` is diagonal: nu * s
    times the variance that one linear model leaves unexplained. `column_cov` gives a coefficient an
    sd of about 3 where the noise is that large.

    If both are left out, the noise level s ~ Exponential(1) is learned, as `{name}_noise_level`.
    Otherwise it is 0.001. The data leave some directions of Pi open, and a fixed small `scale`
    piles the posterior at their singular ends, in separate modes. A learned one does not.

    These priors allow unstable systems. That does not harm a fit, but their simulations explode,
    with a warning. For prior predictive checks of data of about unit size, take the second example
    below, under which a coefficient has an sd of about 0.2.

    Parameters
    ----------
    mean : tensor_like, default 0
        A scalar or (p + n, n + k).
    column_cov : tensor_like, optional
        (n + k, n + k). A scalar or a vector gives the diagonal, here and in the other covariances.
    scale : tensor_like, optional
        (p + n, p + n).
    nu : tensor_like, optional
        Above p + n - 1. The default is p + n, or with a learned noise level enough to keep
        Pi from singular modes: 4, 6 and 12 for one output, one input and one to three states.
    concentration : tensor_like, default 1
        A scalar or (m, m). Not used under a `StickyDP`.
    initial_mean, initial_cov : tensor_like, optional
        Of the state at the first observation. The defaults are 0 and 100.

    See Also
    --------
    JumpMarkovSystem : The model that takes this as its `prior`.
    StickyDP : A prior for an unknown number of regimes.

    References
    ----------
    Balenzuela, M. P., Wills, A. G., Renton, C. and Ninness, B. (2020). Bayesian parameter
    identification for jump Markov linear systems. arXiv:2004.08565.

    Examples
    --------
    >>> balenzuela = dp.JumpMarkovPrior(column_cov=13, scale=1e-10)
    >>> stable = dp.JumpMarkovPrior(column_cov=0.4, scale=3, nu=30)
    """

    def __init__(
        self,
        mean: Like = 0.0,
        column_cov: Like = None,
        scale: Like = None,
        nu: Like = None,
        concentration: Like = 1.0,
        initial_mean: Like = 0.0,
        initial_cov: Like = None,
    ) -> None:
        self.mean, self.nu = Parameter(mean, "mean"), None if nu is None else scalar(nu, "nu")
        self.column_cov, self.scale = _optional(column_cov, "column_cov"), _optional(scale, "scale")
        self.concentration = Parameter(concentration, "concentration")
        self.concentration.require(lambda value: value > 0, "positive")
        self.initial_mean = Parameter(initial_mean, "initial_mean")
        self.initial_cov = _optional(initial_cov, "initial_cov")
        for cov in (self.column_cov, self.scale, self.initial_cov):
            if cov is not None:
                cov.require_cov(2, definite=cov is not self.initial_cov)

    @property
    def learns_noise_level(self) -> bool:
        """Whether the noise level is a random variable, as it is under the default scales."""
        return self.scale is None and self.column_cov is None

    def tensors(
        self, regimes: int, n: int, p: int, inputs: Array, y: Array | None, member: Array
    ) -> PriorTensors:
        """The full parameters at the first noise level, for inputs (T, k) and outputs (T, p)."""
        squares = np.ones(p) if y is None else _mean_squares(y)
        unexplained = (
            np.ones(p) if y is None else unexplained_variances(y, inputs, n, member) / squares
        )
        d, w = p + n, n + inputs.shape[1]
        # With fewer, the prior's density has no bound as n eigenvalues of Pi and s go to zero.
        default_nu = max(d + 2, n * (d + 1) / p - w + 1) if self.learns_noise_level else d
        shares = FIRST_NOISE_LEVEL * np.maximum(unexplained, _LEAST_UNEXPLAINED)
        scale = default_nu * np.concatenate([shares * squares, np.full(n, shares.min())])
        columns = (
            _COEFFICIENT_VARIANCE
            / shares.min()
            / np.concatenate([np.ones(n), _mean_squares(inputs)])
        )
        nu = pt.constant(default_nu, dtype="float64")
        if self.nu is not None:
            needed = f"above {p + n - 1} for {p} output(s) and {n} state(s)"
            nu = self.nu.require(lambda value: value > p + n - 1, needed).tensor
        return PriorTensors(
            _filled(self.mean, (p + n, len(columns)), "as [[C, D], [A, B]] is"),
            _cov(self.column_cov, columns, "for the states and the inputs"),
            _cov(self.scale, scale, "for the outputs and the states"),
            nu,
            _filled(self.concentration, (regimes, regimes), "as the transition matrix is"),
            _filled(self.initial_mean, (n,), "one per state"),
            _cov(self.initial_cov, np.full(n, _INITIAL_VARIANCE), "for the states"),
        )


class StickyDP:
    """A prior for an unknown number of regimes, given as the `regimes` of a `JumpMarkovSystem`.

    This is the sticky hierarchical Dirichlet process over whole systems (Fox et al. 2011), in its
    weak limit of L = `max_regimes` slots::

        weights ~ Dirichlet(alpha / L, ..., alpha / L)          also the first regime's law
        P[i]    ~ Dirichlet(sharing * weights + stickiness * [regime i])

    The sampler is exact for this prior. It differs from the infinite one in that two draws from
    `weights` coincide 1 + alpha / L times as often: 12.5% more at the defaults. Using every slot
    gives a warning.

    Parameters
    ----------
    alpha : float, default 1
        A larger one expects more regimes.
    stickiness : float, default 5
        The prior count of staying in a regime; 0 or more.
    sharing : float, default 2
        The prior count with which all regimes share their next regimes.
    max_regimes : int, default 8

    See Also
    --------
    JumpMarkovSystem : The model that takes this as its `regimes`.
    JumpMarkovPrior : The prior of each regime's matrices.

    References
    ----------
    Fox, E. B., Sudderth, E. B., Jordan, M. I. and Willsky, A. S. (2011). Bayesian nonparametric
    inference of switching dynamic linear models. IEEE Transactions on Signal Processing 59(4),
    1569-1585.

    Examples
    --------
    >>> slow_switches = dp.StickyDP(stickiness=50, max_regimes=6)
    """

    def __init__(
        self,
        alpha: float = 1.0,
        stickiness: float = 5.0,
        sharing: float = 2.0,
        max_regimes: int = 8,
    ) -> None:
        stay_count = scalar(stickiness, "stickiness").require(lambda value: value >= 0, "0 or more")
        given = positive(alpha, "alpha"), stay_count, positive(sharing, "sharing")
        for parameter in given:
            if not parameter.fixed:
                raise TypeError(
                    f"`{parameter.argument}` must be a number, got a random variable. The "
                    "transition probabilities that would inform it are too small to be stored."
                )
        self.alpha, self.stickiness, self.sharing = (
            float(parameter.typical) for parameter in given
        )
        self.max_regimes = whole_number(max_regimes, "max_regimes", 2)
