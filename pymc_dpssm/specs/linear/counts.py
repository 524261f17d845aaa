"""The laws of counts, which take the place of a `StateSpace`'s observation noise."""

from collections.abc import Callable
from typing import ClassVar

import numpy as np

from pymc_dpssm._types import Array, Like
from pymc_dpssm.kernels.counts.likelihood import BINOMIAL, NEGATIVE_BINOMIAL, POISSON
from pymc_dpssm.specs.data.observed import input_shape
from pymc_dpssm.specs.data.panel import Panel
from pymc_dpssm.specs.data.parameters import Parameter, as_floats, holds_tensor
from pymc_dpssm.specs.data.tables import time_first
from pymc_dpssm.specs.linear.noises import Noise

_LARGEST_COUNT = 2.0**53  # up to which floats hold every whole number


class Counts(Noise):
    """The base class of the laws of a count given the signal.

    The exposure, or a binomial's n, is `constant`, or else `by_time` holds it as it was given.
    """

    family: ClassVar[int]
    argument: ClassVar[str] = "exposure"
    serves_state, size = False, None

    def __init__(self, exposure: Like, alpha: Like = 1.0) -> None:
        self.alpha = Parameter(alpha, "alpha").require_ndim(1, "a scalar or (p,)")
        self.alpha.require(lambda value: value > 0, "positive")
        self.size = self.alpha.shape[0] if self.alpha.ndim else None
        self.constant, self.by_time = None, exposure
        if not isinstance(exposure, Panel):
            given = time_first(exposure, self.argument)
            if holds_tensor(given):
                is_scalar = not (parameter := Parameter(given, self.argument)).ndim
                if self.family == BINOMIAL and parameter.known is None:
                    raise TypeError("`n` must be data, but depends on a random variable.")
            else:
                is_scalar = given is None or not as_floats(given, self.argument).ndim
            if is_scalar:
                self.constant, self.by_time = Parameter(given, self.argument), None
                if self.constant.known is not None:
                    check_exposures(self.family, self.constant.known.reshape(-1, 1), lambda *_: "")

    @property
    def width(self) -> int:
        """The number of columns of `by_time`."""
        if isinstance(self.by_time, Panel):
            return 1 if self.by_time.columns is None else len(self.by_time.columns)
        return (*input_shape(self.by_time), 1)[1]

    def is_always_on(self, size: int) -> Array:
        return np.ones(size, bool)


class Poisson(Counts):
    """Counts with the mean `exposure * exp(signal)`, as the `obs_noise` of a `StateSpace`.

    The signal is the log rate. The trace gets `{name}_auxiliary`, under the series' name: the
    Gaussian pseudo-observations through which the states are integrated out. They represent each
    count's likelihood to a relative error below 1e-8.

    Parameters
    ----------
    exposure : tensor_like or Panel, default 1
        The time, population or area over which events are counted: a scalar, (T,) or (T, p). Rows
        are matched as those of regressors are. If it varies, `forecast` takes its future values as
        `inputs`, under the name "exposure".

    See Also
    --------
    NegativeBinomial : Counts that vary more than a Poisson law allows.
    Binomial : Successes in a known number of trials.
    CountStep : The step method for these laws.

    References
    ----------
    Frühwirth-Schnatter, S. and Wagner, H. (2006). Auxiliary mixture sampling for parameter-driven
    models of time series of counts with applications to state space modelling. Biometrika 93(4),
    827-841.

    Examples
    --------
    >>> events = np.random.default_rng(0).poisson(np.repeat([3.0, 1.0], 40))
    >>> with pm.Model():
    ...     level = dp.Level(dp.DPMixture("shifts", p_active=0.02))
    ...     y = dp.StateSpace("events", level, dp.Poisson(), observed=events)
    """

    family = POISSON

    def __init__(self, exposure: Like = 1) -> None:
        super().__init__(exposure)


class NegativeBinomial(Counts):
    """Overdispersed counts, as the `obs_noise` of a `StateSpace`.

    The mean is mu = `exposure * exp(signal)`, and the variance is mu + mu^2 / `alpha`, as in
    `pm.NegativeBinomial`. The trace gets what it gets for a `Poisson`.

    Parameters
    ----------
    alpha : tensor_like
        Positive: a scalar or (p,). A large one gives Poisson counts. `CountStep` samples the
        variables that it depends on, which therefore may not enter the system as well.
    exposure : tensor_like or Panel, default 1
        As for `Poisson`.

    See Also
    --------
    Poisson : Counts whose variance is their mean.
    CountStep : The step method for these laws.

    References
    ----------
    Frühwirth-Schnatter, S., Frühwirth, R., Held, L. and Rue, H. (2009). Improved auxiliary mixture
    sampling for hierarchical models of non-Gaussian data. Statistics and Computing 19(4), 479-492.

    Examples
    --------
    >>> with pm.Model():
    ...     law = dp.NegativeBinomial(pm.LogNormal("alpha", 2, 2))
    """

    family = NEGATIVE_BINOMIAL

    def __init__(self, alpha: Like, exposure: Like = 1) -> None:
        super().__init__(exposure, alpha)


class Binomial(Counts):
    """Successes in `n` trials, as the `obs_noise` of a `StateSpace`.

    The signal is the logit of the chance of a success. The trace gets what it gets for a `Poisson`.

    Parameters
    ----------
    n : array_like, pm.Data or Panel
        Whole numbers: a scalar, (T,) or (T, p). One gives binary data. If it varies, `forecast`
        takes its future values as `inputs`, under the name "n".

    See Also
    --------
    Poisson : Counts without an upper bound.
    CountStep : The step method for these laws.

    References
    ----------
    Polson, N. G., Scott, J. G. and Windle, J. (2013). Bayesian inference for logistic models using
    Pólya-Gamma latent variables. Journal of the American Statistical Association 108(504),
    1339-1349.

    Examples
    --------
    >>> rained = dp.Binomial(1)
    """

    family, argument = BINOMIAL, "n"

    def __init__(self, n: Like) -> None:
        super().__init__(n)


# Words such as " at 2020-01-05" for a packed row and a column.
Place = Callable[[int, int], str]


def _refuse(is_wrong: Array, values: Array, needed: str, place: Place, remedy: str = "") -> None:
    if is_wrong.any():
        row, column = np.argwhere(is_wrong)[0].tolist()
        raise ValueError(
            f"{needed}, but is {values[row, column]:.15g}{place(row, column)}.{remedy}"
        )


def check_exposures(family: int, exposures: Array, place: Place) -> None:
    """Refuse exposures, or numbers of trials, (N, p) that are out of range. NaN passes."""
    if family == BINOMIAL:
        is_wrong = (exposures < 0) | (exposures % 1 > 0)
        _refuse(is_wrong, exposures, "`n` must be a whole number, 0 or more", place)
    _refuse(exposures < 0, exposures, "`exposure` must be 0 or more", place)


def check_counts(family: int, counts: Array, exposures: Array, place: Place) -> None:
    """Refuse packed counts (N, p) that their law cannot give, naming the time of the first."""
    check_exposures(family, exposures, place)
    is_wrong = (counts < 0) | (counts % 1 > 0) | (counts > _LARGEST_COUNT)
    remedy = " Give the counts themselves, not rates, and NaN for a missing one."
    _refuse(is_wrong, counts, "`observed` must be a whole number, 0 or more", place, remedy)
    if family == BINOMIAL:
        _refuse(counts > exposures, counts, "`observed` must be at most `n`", place)
    _refuse((counts > 0) & (exposures == 0), counts, "`observed` must be 0 if `exposure` is", place)
    needed = f"`{'n' if family == BINOMIAL else 'exposure'}` is needed beside each count"
    _refuse(np.isnan(exposures) & ~np.isnan(counts), exposures, needed, place)
