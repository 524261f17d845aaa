"""`structural`, which chooses and fits a forecasting model in one call."""

import copy
import numbers
import warnings
from typing import Any

import numpy as np
import pymc as pm

from pymc_dpssm._types import Array
from pymc_dpssm.fleet.one_call import worker_options
from pymc_dpssm.sampling.functions import NotCompilable
from pymc_dpssm.sampling.sample import sample_compiled
from pymc_dpssm.specs.data.observed import Observed, SeriesTimes, read_one_series, values_of
from pymc_dpssm.specs.data.parameters import flag
from pymc_dpssm.specs.data.tables import as_pandas
from pymc_dpssm.specs.data.user_warnings import warn_user
from pymc_dpssm.specs.linear.on_times import TimeAligner
from pymc_dpssm.workflows.base.periods import calendar_periods
from pymc_dpssm.workflows.structural.choices import choose
from pymc_dpssm.workflows.structural.convergence import convergence_of
from pymc_dpssm.workflows.structural.fit import StructuralFit
from pymc_dpssm.workflows.structural.model import regressions, structural_model

_LENGTHS, _SHORT_LENGTHS = {"draws": 200, "tune": 80}, {"draws": 125, "tune": 50}
_LONG = 60  # times, from which even a short season makes draws costly if it drifts
_LONGER = 3  # the factor by which chains that disagree are run again


def _given_periods(seasons: Any) -> list[float]:
    if seasons is None or seasons is False:
        return []
    periods = list(seasons) if np.ndim(seasons) == 1 else [seasons]
    if not all(isinstance(p, numbers.Real) and 2 <= float(p) < np.inf for p in periods):
        raise ValueError(
            f'`seasons` must be "auto", None, or periods of 2 steps or more, got {seasons!r}.'
        )
    if len({round(period) for period in periods}) < len(periods):
        raise ValueError(f"`seasons` must be periods that differ by a step, got {seasons!r}.")
    return [float(period) for period in periods]


def _regressors(data: Observed, X: Any, events: Any) -> Array:
    """All regressors (T, k) on the series' calendar. The model itself refuses any that misfit."""
    aligner = TimeAligner(SeriesTimes(data.layout, is_observed=~np.isnan(data.values[:, 0])))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the model gives them again
        designs = [aligner.part(part).part.design.typical for part in regressions(X, events, False)]
    fitting = [design[:, 0] for design in designs if len(design) == data.n_times]
    return np.column_stack([np.zeros((data.n_times, 0)), *fitting])


def _sample(model: pm.Model, options: dict[str, Any]) -> Any:
    quiet: dict[str, Any] = {
        "compute_convergence_checks": False,
        "quiet": not options.get("progressbar"),
    }
    nuts = {"max_treedepth": 3, "early_max_treedepth": 3}
    steps: dict[str, Any] = {"nuts": nuts, "dpm_cluster": {"sweeps": 1}}
    try:
        return sample_compiled(model, uses_curvature=True, **quiet | steps | options)
    except NotCompilable:  # an option that only `pm.sample` has
        return pm.sample(model=model, **quiet | options)


def structural(
    y: Any,
    X: Any = None,
    *,
    seasons: Any = "auto",
    events: Any = None,
    transform: Any = "auto",
    likelihood: str = "auto",
    slope: bool = True,
    sparse: bool = False,
    random_seed: Any = None,
    **sample_kwargs: Any,
) -> StructuralFit:
    """Choose and fit a forecasting model for one series, without tuning.

    The model has a damped trend that can jump, the calendar's seasons where the data support them,
    and errors with heavy tails. The scale, the seasons and the priors' sizes are chosen from the
    data first, and then taken as known.

    Parameters
    ----------
    y : array_like, table or xarray
        (T,), in any units, with its dates if it has any. NaN is a missing value.
    X : array_like or table, optional
        (T, k): regressors. Dated rows may run on past `y`, and then serve the forecasts.
    seasons : "auto", None, number or list of numbers, default "auto"
        "auto" tests the day, the week and the year of the calendar. Periods that you give, in
        steps, are kept without a test. A series without dates needs them.
    events : Events, or what `Events` takes, optional
        Holidays and other dates.
    transform : "auto", "log", None or float, default "auto"
        The scale on which the parts add up. A number is a Box-Cox power from 0 to 1. "auto" takes
        the likeliest of the logarithm, the square root and none.
    likelihood : {"auto", "heavy-tailed", "counts", "binary"}, default "auto"
        "auto" takes a negative binomial law for small whole numbers that vary as counts do, and
        a Bernoulli law for zeros and ones.
    slope : bool, default True
        Without one, the trend is only a level.
    sparse : bool, default False
        Let each column of `X` be left out, as in `Regression`.
    random_seed : int or Generator, optional
    **sample_kwargs
        As for `pm.sample`. The default is two chains of 125 to 200 draws, which are run again at
        three times that length if they disagree.

    Returns
    -------
    StructuralFit
        It forecasts, plots and saves itself, and holds the PyMC `model` and its `idata`.

    See Also
    --------
    backtest : Score its forecasts from past origins.
    causal_impact : Compare its forecast with what followed an intervention.
    fit_many : `dp.fit_many(dp.structural, table)` fits each column.

    References
    ----------
    Harvey, A. C. (1989). Forecasting, Structural Time Series Models and the Kalman Filter.
    Cambridge University Press.

    Examples
    --------
    >>> months = pd.period_range("2018-01", periods=72, freq="M")
    >>> sales = pd.Series(np.random.default_rng(0).normal(100 + 20 * (months.month == 12)), months)
    >>> fit = dp.structural(sales, random_seed=1)  # doctest: +SKIP
    >>> fit.quantiles(12)  # doctest: +SKIP
    """
    y, X = as_pandas(values_of(y, "y")), as_pandas(values_of(X, "X"))
    data, is_auto = read_one_series(y), isinstance(seasons, str) and seasons == "auto"
    periods = calendar_periods(data.layout.index) if is_auto else _given_periods(seasons)
    if flag(sparse, "sparse") and X is None:
        raise ValueError("`sparse` is true, but there is no `X` to choose from.")
    wishes = transform, likelihood, flag(slope, "slope"), bool(sparse)
    choices = choose(data.values[:, 0], _regressors(data, X, events), periods, not is_auto, *wishes)
    model = structural_model(data, X, events, choices)

    given = {"random_seed": random_seed} | sample_kwargs
    given = worker_options() | {name: value for name, value in given.items() if value is not None}
    seeds = np.random.default_rng(given.pop("random_seed", None)).integers(2**62, size=3).tolist()
    is_costly = any(s.period > 7 or (s.drifts and data.n_times > _LONG) for s in choices.seasons)
    lengths = _SHORT_LENGTHS if is_costly else _LENGTHS
    options = lengths | {"chains": 2, "target_accept": 0.7, "progressbar": False} | given
    idata = _sample(model, options | {"random_seed": seeds[0]})
    if not (state := convergence_of(idata)).is_reached and not given.keys() & {"draws", "tune"}:
        longer = {name: _LONGER * n for name, n in lengths.items()} | {"random_seed": seeds[1]}
        state = convergence_of(idata := _sample(model, options | longer))
    if not state.is_reached:
        warn_user(
            f"The chains of `structural` disagree: {state}. The forecast mixes their answers. For "
            "a steadier one, pass draws=2000 and tune=1000."
        )
    return StructuralFit(*copy.deepcopy((y, X, events)), choices, idata, seeds[2], model)
