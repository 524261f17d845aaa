"""Ready systems that add up to a structural time-series model."""

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from pymc_dpssm._types import Array, Like, Tensor
from pymc_dpssm.specs.data.alignment import without_gaps
from pymc_dpssm.specs.data.members import placeholders
from pymc_dpssm.specs.data.panel import Panel, gaps_filled, per_member, with_panel_indicators
from pymc_dpssm.specs.data.parameters import Parameter, as_floats, flag, holds_tensor, scalar
from pymc_dpssm.specs.data.tables import (
    Levels,
    axis_labels,
    category_levels,
    table_index,
    time_first,
    with_indicators,
)
from pymc_dpssm.specs.linear.noises import Noise, NoiseLike
from pymc_dpssm.specs.linear.systems import LinearSystem

_EXPECTED_COLUMNS = 3  # of a sparse regression, by default


class Level(LinearSystem):
    """A random walk: level_t = level_{t-1} + v_t.

    Parameters
    ----------
    noise : Gaussian, GaussianMixture, DPMixture or None
        The law of v_t; None keeps the level constant. A noise of size p gives p levels, one per
        observed series.
    initial_mean, initial_cov, name
        As in `LinearSystem`.

    See Also
    --------
    Trend : A level with a slope.
    Autoregressive : A signal that returns to its mean.

    References
    ----------
    Harvey, A. C. (1989). Forecasting, Structural Time Series Models and the Kalman Filter.
    Cambridge University Press.

    Examples
    --------
    >>> level = dp.Level(noise=dp.DPMixture("shocks", p_active=0.05))
    """

    default_name = "level"

    def __init__(
        self,
        noise: NoiseLike = None,
        initial_mean: Like = None,
        initial_cov: Like = None,
        name: str | None = None,
    ) -> None:
        sources = noise if isinstance(noise, list | tuple) else [noise]
        eye = np.eye(
            sum((isinstance(source, Noise) and source.size) or 1 for source in sources) or 1
        )
        super().__init__(
            eye, eye, noise, initial_mean=initial_mean, initial_cov=initial_cov, name=name
        )


class Trend(LinearSystem):
    """A local linear trend, with the states `level` and `slope`.

    ::

        level_t = level_{t-1} + slope_{t-1} + v_t[0]
        slope_t = damping slope_{t-1} + v_t[1]

    Parameters
    ----------
    noise : Gaussian, GaussianMixture, DPMixture, pair of them, or None
        One noise of size 2, or a pair `[level_noise, slope_noise]` of which either may be None.
    initial_mean, initial_cov, name
        As in `LinearSystem`.
    damping : tensor_like, default 1
        The share of the slope that one step keeps, in [0, 1]. Below 1 a forecast levels off, at
        `level + slope / (1 - damping)`.

    See Also
    --------
    Level : A level without a slope.
    change_points : The breaks of a trend, in one call.

    References
    ----------
    Harvey, A. C. (1989). Forecasting, Structural Time Series Models and the Kalman Filter.
    Cambridge University Press.

    Examples
    --------
    >>> smooth_with_jumps = dp.Trend([dp.DPMixture("jumps", p_active=0.02), dp.Gaussian(0.01)])
    >>> levelling_off = dp.Trend(dp.Gaussian([1, 0.1]), damping=0.9)
    """

    default_name = "trend"
    damping: Parameter | None = None  # set on an instance unless it is one, as for `diffuse`

    def __init__(
        self,
        noise: NoiseLike = None,
        initial_mean: Like = None,
        initial_cov: Like = None,
        name: str | None = None,
        *,
        damping: Like = 1.0,
    ) -> None:
        kept = scalar(damping, "damping").require(lambda d: (d >= 0) & (d <= 1), "from 0 to 1")
        transition: Like = [[1, 1], [0, 1]]
        if not kept.is_constant or kept.typical < 1:
            self.damping = kept
            transition = np.array([[1.0, 1], [0, 0]]) + kept.tensor * np.diag([0.0, 1])
        super().__init__(
            transition,
            [1, 0],
            noise,
            initial_mean=initial_mean,
            initial_cov=initial_cov,
            name=name,
        )

    def _check_stationary(self) -> None:
        raise ValueError(
            '`initial_cov="stationary"` needs a stable `transition`, but the level of a Trend '
            "wanders without bound, whatever its `damping`."
        )

    def _noise_size_reason(self, default_selection: bool) -> str:
        return "for the level and the slope (or be a pair [level_noise, slope_noise])"

    def state_names(self, name: str) -> list[str]:
        prefix = "" if name == self.default_name else f"{name}_"
        return [f"{prefix}level", f"{prefix}slope"]


def _coefficients(value: Like, argument: str) -> tuple[Tensor, Array]:
    """A vector, and the unit vector of its length that picks the latest state."""
    given = Parameter(value, argument).require_ndim(1, "a vector")
    return pt.atleast_1d(given.tensor), np.eye(given.typical.size)[0]


class Autoregressive(LinearSystem):
    """An autoregression of order q, whose states are the last q values.

    ::

        x_t = coefs[0] x_{t-1} + ... + coefs[q - 1] x_{t-q} + v_t

    Parameters
    ----------
    coefs : tensor_like
        (q,), or a scalar.
    noise : Gaussian, GaussianMixture, DPMixture or None
        Of size 1.
    initial_mean, initial_cov, name
        As in `LinearSystem`. `initial_cov="stationary"` also rules out unstable `coefs`.

    See Also
    --------
    Cycle : A damped oscillation, given by its period.
    Convolution : A moving average of the noise.

    References
    ----------
    Durbin, J. and Koopman, S. J. (2012). Time Series Analysis by State Space Methods, second
    edition. Oxford University Press.

    Examples
    --------
    >>> wobble = dp.Autoregressive([0.6, 0.2], noise=dp.Gaussian(1), initial_cov="stationary")
    """

    default_name = "autoregressive"

    def __init__(
        self,
        coefs: Like,
        noise: NoiseLike = None,
        initial_mean: Like = None,
        initial_cov: Like = None,
        name: str | None = None,
    ) -> None:
        weights, latest = _coefficients(coefs, "coefs")
        transition = latest[:, None] * weights + np.eye(len(latest), k=-1)
        start = {"initial_mean": initial_mean, "initial_cov": initial_cov}
        super().__init__(transition, latest, noise, latest, name=name, **start)

    def state_names(self, name: str) -> list[str]:
        return self.lag_names(name)


class Convolution(LinearSystem):
    """Noise seen through a finite impulse response, whose states are the last L noise values.

    ::

        signal_t = taps[0] v_t + taps[1] v_{t-1} + ... + taps[L - 1] v_{t-L+1}

    Parameters
    ----------
    taps : tensor_like
        (L,), the whole impulse response. If it is unknown, fix one tap to set the scale of v.
    noise : Gaussian, GaussianMixture, DPMixture or None
        Of size 1.
    initial_mean, initial_cov, name
        As in `LinearSystem`, but by default the filter starts at rest: both are zero.

    See Also
    --------
    DPMixture : With `p_active` below one, the sparse impulses of blind deconvolution.
    Autoregressive : A filter whose response does not end.

    References
    ----------
    Caron, F., Davy, M., Doucet, A., Duflos, E. and Vanheeghe, P. (2008). Bayesian inference for
    linear dynamic models with Dirichlet process mixtures. IEEE Transactions on Signal Processing
    56(1), 71-84.

    Examples
    --------
    >>> echo = dp.Convolution([1, -1.5, 0.5], noise=dp.DPMixture("impulses", p_active=0.4))
    """

    default_name = "convolution"

    def __init__(
        self,
        taps: Like,
        noise: NoiseLike = None,
        initial_mean: Like = None,
        initial_cov: Like = None,
        name: str | None = None,
    ) -> None:
        design, latest = _coefficients(taps, "taps")
        start = {
            "initial_mean": initial_mean,
            "initial_cov": 0 if initial_cov is None else initial_cov,
        }
        super().__init__(np.eye(len(latest), k=-1), design, noise, latest, name=name, **start)

    def state_names(self, name: str) -> list[str]:
        return self.lag_names(name)


class Regression(LinearSystem):
    """A regression whose coefficients are the states, and may drift.

    ::

        signal_t = X[t] @ beta_t
        beta_t = beta_{t-1} + v_t

    Parameters
    ----------
    X : tensor_like, table or Panel
        (T, k), or (T,) for one regressor. Column names label the states. Labelled rows are matched
        to the series' times, and those after its end serve `forecast`. A row may be absent or have
        NaN where the series is missing. A categorical or text column gives one indicator for each
        level but the first.
    noise : Gaussian, GaussianMixture, DPMixture, list of them, or None
        Of size k. None keeps the coefficients fixed; None in a list fixes that one.
    initial_mean, initial_cov, name
        As in `LinearSystem`: the coefficients' prior.
    sparse : bool, default False
        Let each coefficient be exactly zero, or else follow that prior (a spike and a slab). By
        default one sd of an included column then moves the series by about one sd of its own. The
        trace gets the indicators `{series}_{name}_included` (k,). The coefficients must be fixed.
    p_include : tensor_like, optional
        A scalar or (k,): the prior probability that a column of a sparse regression is included.
        The default is 3 / k, and at most 0.5. A 1 keeps its column in. A Series is matched to the
        columns by label.

    See Also
    --------
    inclusion_probability : Which columns of a sparse regression the data support.
    Events : A regression on holidays and other dates.
    LinearSystem : Its `control` and `feedthrough` take inputs whose coefficients are parameters.

    References
    ----------
    Durbin, J. and Koopman, S. J. (2012). Time Series Analysis by State Space Methods, second
    edition. Oxford University Press.

    Scott, S. L. and Varian, H. R. (2014). Predicting the present with Bayesian structural time
    series. International Journal of Mathematical Modelling and Numerical Optimisation 5(1-2), 4-23.

    Examples
    --------
    >>> drifting = dp.Regression(np.ones((100, 2)), noise=[None, dp.Gaussian(0.01)])
    >>> few_of_many = dp.Regression(np.random.default_rng(0).normal(size=(100, 30)), sparse=True)
    """

    default_name = "regression"
    sigma_steps = 0.1
    # These are set on an instance only if X calls for them, which leaves stored fits their stamps.
    levels: Levels | None = None
    row_labels: pd.Index | None = None  # the index of X, if its dates are in a column
    missing: Array | None = None  # (T, k) where X has NaN, for which the design has stand-ins
    gapped_panel: Panel | None = None  # X, if it is a panel with NaN within a member

    def __init__(
        self,
        X: Like,
        noise: NoiseLike = None,
        initial_mean: Like = None,
        initial_cov: Like = None,
        name: str | None = None,
        *,
        sparse: bool = False,
        p_include: Like = None,
    ) -> None:
        if isinstance(X, Panel):
            if X.levels:
                self.levels, X = X.levels, with_panel_indicators(X, X.levels, "X")
            self.index, self.columns = X.index, X.columns
            if (filled := gaps_filled(X)) is not X:
                self.gapped_panel = X
            X = per_member(filled)
        else:
            if (row_labels := table_index(X)) is not None:
                self.row_labels = row_labels
            if levels := category_levels(X := time_first(X, "X")):
                self.levels, X = levels, with_indicators(X, levels, "X")
            self.index, self.columns = axis_labels(X)
        if X is not None and not holds_tensor(X):
            X = as_floats(X, "X")
            if X.ndim and (missing := np.isnan(X)).any():
                self.missing, X = missing.reshape(len(X), -1), without_gaps(X)
        given = Parameter(X, "X")
        if given.ndim not in (1, 2):
            raise given.shape_error("(T, k) or (T,)")
        design = given.tensor[:, None, None] if given.ndim == 1 else given.tensor[:, None, :]
        start = {"initial_mean": initial_mean, "initial_cov": initial_cov}
        super().__init__(np.eye(given.typical[0].size), design, noise, name=name, **start)
        self.design.parameter = given  # so that errors name `X`
        if flag(sparse, "sparse"):
            self._make_sparse(p_include)
        elif p_include is not None:
            raise ValueError("`p_include` was given, so `sparse` must be True.")

    def _make_sparse(self, p_include: Like) -> None:
        if self.sources:
            raise ValueError(
                "`sparse=True` needs fixed coefficients, but `noise` was given. Put the columns "
                "that drift in a second Regression."
            )
        cov = self.initial_cov
        if self.diffuse or (cov and cov.ndim == 2):
            raise ValueError(
                "`sparse=True` needs `initial_cov` to be one variance or one per column, got "
                f"{'a matrix' if cov else 'a flat prior'}."
            )
        if cov:
            cov.require(lambda variance: variance > 0, "positive if `sparse` is true")
        if isinstance(p_include, pd.Series) and self.columns is not None:
            if len(p_include) != self.size or set(p_include.index) != set(self.columns):
                raise ValueError(
                    f"`p_include` needs the labels {list(self.columns)}, got "
                    f"{list(p_include.index)}."
                )
            p_include = p_include.loc[self.columns].to_numpy()
        default = min(_EXPECTED_COLUMNS / self.size, 0.5)
        self.p_include = given = Parameter(default if p_include is None else p_include, "p_include")
        if given.shape not in ((), (self.size,)):
            raise given.shape_error(f"a scalar or ({self.size},), one per column of `X`")
        given.require(lambda p: (p >= 0) & (p <= 1), "from 0 to 1")
        if placeholders(given.tensor):
            raise ValueError("`p_include` uses dp.per_member, but all members share the columns.")

    def _noise_size_reason(self, default_selection: bool) -> str:
        return "one per column of `X`"

    def state_names(self, name: str) -> list[str]:
        if self.columns is None or self.columns.has_duplicates:
            return super().state_names(name)
        return [f"{name}[{column}]" for column in self.columns]
