"""The states given the data: their moments, and joint draws."""

from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_dpssm.analysis.base.draws import Draws, RunningMoments
from pymc_dpssm.analysis.linear.counts import expected_moments
from pymc_dpssm.analysis.linear.fit import LinearFit
from pymc_dpssm.analysis.linear.state_projection import StateProjection
from pymc_dpssm.analysis.nonlinear.fit import NonlinearFit, open_fit
from pymc_dpssm.distributions.linear.count_rvs import expected_counts
from pymc_dpssm.distributions.linear.meta import INPUTS
from pymc_dpssm.kernels.kalman.smoothing import StatePath
from pymc_dpssm.specs.data.results import savable


def smooth(
    idata: Any,
    name: str,
    *,
    thin: int = 1,
    model: pm.Model | None = None,
    random_seed: Any = None,
) -> xr.Dataset:
    """The posterior mean and sd of the states, averaged over draws without simulating them.

    Memory does not grow with the number of draws.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of `pm.sample()`.
    name : str
        The name of a series in the model: a `StateSpace` or one of its kin.
    thin : int, default 1
        Use every `thin`-th draw.
    model : Model, optional
        By default the model in context.
    random_seed : optional
        Has no effect: the result is not random.

    Returns
    -------
    Dataset
        - `state_mean`, `state_sd` (time, state_dim).
        - `state_noise_mean` (time, noise_dim) and `obs_noise_mean` (time).
        - `signal_mean`, `signal_sd` (time): y without the observation noise.
        - `{component}_mean`, `{component}_sd` (time): each component's share of the signal.
        - For counts, `expected_mean` and `expected_sd` (time) in place of `obs_noise_mean`: the
          mean count. The signal and the components are then log rates or logits.

        The signal is NaN where a regressor or an input was not given.
        What is in the units of y has a `series` dimension too if `observed` had two axes. The
        states of a `JumpMarkovSystem` are turned, by least squares, to the first draw's basis. A
        `NonlinearStateSpace` has the first two only, as approximate as its filter.

    See Also
    --------
    sample_states : Joint draws of whole paths.
    plot_states : Plot the states with their bands.
    plot_components : Plot each component's share of the signal.

    References
    ----------
    Durbin, J. and Koopman, S. J. (2012). Time Series Analysis by State Space Methods, second
    edition. Oxford University Press.

    Caron, F., Davy, M., Doucet, A., Duflos, E. and Vanheeghe, P. (2008). Bayesian inference for
    linear dynamic models with Dirichlet process mixtures. IEEE Transactions on Signal Processing
    56(1), 71-84.

    Examples
    --------
    >>> level = dp.smooth(idata, "flow", model=model).state_mean.sel(state_dim="level")
    """
    return smooth_fit(open_fit(idata, name, model, thin))


def _state_moments(fit: Draws, state: RunningMoments) -> dict[str, xr.DataArray]:
    return {
        "state_mean": fit.labelled(state.mean, "time", "state_dim"),
        "state_sd": fit.labelled(state.sd, "time", "state_dim"),
    }


def smooth_fit(fit: LinearFit | NonlinearFit) -> xr.Dataset:
    """The result of `smooth`, for a fit that is open already."""
    if isinstance(fit, NonlinearFit):
        state = RunningMoments()
        for _, filtered in fit.draws():
            state.add(*fit.smoothed(filtered))
        return savable(xr.Dataset(_state_moments(fit, state)))
    components, projection = fit.meta.components, StateProjection(fit)
    state, state_noise = RunningMoments(), RunningMoments()
    obs_noise, signal, expected = RunningMoments(), RunningMoments(), RunningMoments()
    shares = (
        [RunningMoments() for _ in components] if len(components) > 1 or fit.meta.exogenous else []
    )
    for _, at_point in fit.draws():
        path, variances, signals = projection.moments(at_point, components if shares else ())
        state.add(path.state, variances)
        state_noise.add(path.state_noise)
        if at_point.counts is None:
            obs_noise.add(path.obs_noise)
        else:
            expected.add(*expected_moments(at_point.counts, *signals[0]))
        for running, moments in zip([signal, *shares], signals, strict=True):
            running.add(*moments)

    result = _state_moments(fit, state) | {
        "state_noise_mean": fit.labelled(state_noise.mean, "time", "noise_dim"),
    }
    names = ["signal", *(component.name for component in components)]
    parts = dict(zip(names, [signal, *(shares or [signal])], strict=True))
    if fit.meta.counts is None:
        result["obs_noise_mean"] = fit.labelled(obs_noise.mean, "time", "series")
    else:
        parts["expected"] = expected
    for label, running in parts.items():
        mean, sd = running.mean.copy(), running.sd
        for source, rows in fit.meta.unknown:
            # Regimes whose components differ have one, under another name.
            if running is expected or label in ("signal", source) or source not in (*names, INPUTS):
                mean[rows] = sd[rows] = np.nan
        result[f"{label}_mean"] = fit.labelled(mean, "time", "series")
        result[f"{label}_sd"] = fit.labelled(sd, "time", "series")
    return savable(xr.Dataset(result))


def sample_states(
    idata: Any,
    name: str,
    *,
    thin: int = 1,
    model: pm.Model | None = None,
    random_seed: Any = None,
) -> xr.Dataset:
    """Draw one whole path of the states and noises, given the data, for each posterior draw.

    Parameters
    ----------
    idata, name, thin, model
        As in `smooth`.
    random_seed : int or Generator, optional

    Returns
    -------
    Dataset
        Over (chain, draw, time): `state` (with `state_dim`), `state_noise` (with `noise_dim`),
        `signal` and `obs_noise`. The last two add up to the data, and where a value is missing
        to a draw of it. Counts have `expected`, the mean count, in place of `obs_noise`. A
        `NonlinearStateSpace` has `state` only.

    See Also
    --------
    smooth : The means and sds alone, without simulating.
    forecast : Paths beyond the data.

    References
    ----------
    Durbin, J. and Koopman, S. J. (2012). Time Series Analysis by State Space Methods, second
    edition. Oxford University Press.

    Examples
    --------
    >>> paths = dp.sample_states(idata, "flow", model=model, random_seed=1)
    >>> fall = paths.signal.isel(time=0) - paths.signal.isel(time=-1)
    """
    fit, rng = open_fit(idata, name, model, thin), np.random.default_rng(random_seed)
    if isinstance(fit, NonlinearFit):
        return fit.paths(rng)
    n, r, projection = len(fit.meta.state_names), len(fit.meta.noise_names), StateProjection(fit)
    fit.require_room("the states and noises", *fit.panel_index.shape, n + r + 2 * fit.n_series)
    draws = StatePath._make(
        np.empty((*fit.shape, fit.n_times, k)) for k in (n, r, fit.n_series, fit.n_series)
    )
    for position, at_point in fit.draws():
        for store, value in zip(
            draws, projection.draw(at_point, at_point.model, at_point.y, rng), strict=True
        ):
            store[position] = value
        for _, rows in fit.meta.unknown:
            draws.signal[position][rows] = np.nan
        if (law := at_point.counts) is not None:
            expected = expected_counts(law.family, draws.signal[position], law.exposures)
            draws.obs_noise[position] = expected
    keys = StatePath._fields if fit.meta.counts is None else (*StatePath._fields[:-1], "expected")
    fields = zip(keys, draws, ("state_dim", "noise_dim", "series", "series"), strict=True)
    dims = "chain", "draw", "time"
    return savable(
        xr.Dataset({key: fit.labelled(values, *dims, dim) for key, values, dim in fields})
    )
