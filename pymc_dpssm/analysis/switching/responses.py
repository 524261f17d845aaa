"""Poles, responses and stability, which do not depend on the basis of the state.

Without its noise, a regime is the system

    x_t = A x_{t-1} + B u_t,    y_t = Z x_t + D u_t,

where A is the `transition`, B the `control`, Z the `design` and D the `feedthrough`. Its poles are
the eigenvalues of A. Its responses, at the frequency w and at the lag k after a step, are

    Z (I - A exp(-i w))^-1 B + D    and    Z (I + A + ... + A^k) B + D.

If regime j follows i with probability P_ij, the moments M_j = E[x x' 1(regime = j)] follow

    M_j <- A_j (sum_i P_ij M_i) A_j'.

The system is mean-square stable if this linear map has a spectral radius below one.
"""

from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import xarray as xr

from pymc_dpssm._types import Array
from pymc_dpssm.analysis.linear.fit import LinearFit
from pymc_dpssm.analysis.linear.future_transitions import varying_chain
from pymc_dpssm.distributions.linear.meta import INPUTS
from pymc_dpssm.specs.data.parameters import Parameter, tails, whole_number

_FREQUENCIES = np.geomspace(0.01, np.pi, 100)
_DRAWS = "chain", "draw"


class _Matrices(NamedTuple):
    """The kernels' system matrices in all draws, each (chain, draw, regime, rows, columns).

    If a panel's members have their own, the regimes of each follow in turn.
    """

    transition: Array
    design: Array
    control: Array
    feedthrough: Array


def _matrices(fit: LinearFit, *needed: str) -> list[Array]:
    """Stack the named matrices over the draws, as in `_Matrices`. They must be constant in time."""
    if varying := [argument for argument in fit.meta.varying if argument in needed]:
        raise ValueError(f"`{varying[0]}` of {fit.name!r} must be constant, but varies in time.")
    m, draws, panel_index = fit.meta.dimensions.regimes, [], fit.panel_index
    for position in np.ndindex(fit.shape):
        parameters = fit.at(position).parameters
        matrices = [getattr(parameters, field) for field in needed]
        if any(len(matrix) > m for matrix in matrices):
            # Whatever multiplies the inputs is held per time.
            rows = {
                1: 0 * panel_index.starts,
                fit.n_times: panel_index.starts,
                panel_index.shape[0]: slice(None),
            }
            matrices = [
                matrix.reshape(-1, m, *matrix.shape[1:])[rows[len(matrix) // m]]
                for matrix in matrices
            ]
            draws.append([np.concatenate(matrix) for matrix in matrices])
        else:
            draws.append([np.array(matrix[:m]) for matrix in matrices])
    stacked = (np.array(by_draw) for by_draw in zip(*draws, strict=True))
    return [matrix.reshape(*fit.shape, *matrix.shape[1:]) for matrix in stacked]


def _by_regime(fit: LinearFit, values: Array, *dims: str) -> xr.DataArray:
    """Label values (chain, draw, regime, ...), splitting off the members if they differ."""
    if values.shape[2] == fit.meta.dimensions.regimes:
        return fit.labelled(values, *_DRAWS, "regime", *dims)
    values = values.reshape(*fit.shape, fit.panel_index.shape[0], -1, *values.shape[3:])
    return fit.labelled(values, *_DRAWS, fit.panel_index.dim, "regime", *dims)


def _dynamics(fit: LinearFit) -> Array:
    """Return the transition matrices of the user's states, (chain, draw, regime, n, n)."""
    (transition,) = _matrices(fit, "transition")
    return transition[..., fit.dynamic_states, fit.dynamic_states]


def poles_of(fit: LinearFit) -> xr.DataArray:
    """The `poles` of a fit that is open already."""
    values = np.linalg.eigvals(_dynamics(fit)).astype(complex)
    order = np.lexsort((-values.imag, -np.abs(values)))
    return _by_regime(fit, np.take_along_axis(values, order, -1), "pole")


def poles(
    idata: Any, name: str, *, thin: int = 1, model: pm.Model | None = None, random_seed: Any = None
) -> xr.DataArray:
    """Draws of the eigenvalues of each regime's transition matrix, from the largest modulus down.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of `pm.sample()`.
    name : str
        The name of a `JumpMarkovSystem`, a `SwitchingStateSpace`, or a `StateSpace`, which has one
        regime.
    thin : int, default 1
        Use every `thin`-th draw.
    model : Model, optional
        By default the model in context.
    random_seed : optional
        Has no effect: the result is not random.

    Returns
    -------
    DataArray
        (chain, draw, regime, pole), complex. Where a panel's members have their own matrices, their
        dimension precedes `regime`, here and in the responses.

    See Also
    --------
    mean_square_stability : Whether the system is stable as its regimes switch.
    frequency_response : Each regime's response to a sinusoid.

    References
    ----------
    Ljung, L. (1999). System Identification: Theory for the User, second edition. Prentice Hall.

    Examples
    --------
    >>> slowest = abs(dp.poles(identified, "plant", model=plant)).isel(pole=0)
    """
    return poles_of(LinearFit.of_series(idata, name, model, thin)).rename("poles")


def _input_output_system(fit: LinearFit) -> tuple[_Matrices, Any]:
    """Return the matrices of a time-invariant system with inputs, and the inputs' labels."""
    inputs = next((exogenous for exogenous in fit.meta.exogenous if exogenous.name == INPUTS), None)
    if inputs is None:
        raise ValueError(f"`name` must be a series with `inputs`, but {fit.name!r} has none.")
    if "X" in fit.meta.varying or len(fit.meta.exogenous) > 1:
        raise ValueError(f"`design` of {fit.name!r} must be constant, but varies in time.")
    labels = range(inputs.width) if inputs.columns is None else inputs.columns.to_flat_index()
    return _Matrices._make(_matrices(fit, *_Matrices._fields)), list(labels)


def _with_bands(
    fit: LinearFit, draws: dict[str, Array], along: str, labels: Any, inputs: Any, prob: float
) -> xr.Dataset:
    """Label responses (chain, draw, regime, along, series, input), and add the real ones' bands."""
    result, (low, high) = {}, tails(prob)
    for key, values in draws.items():
        labelled = _by_regime(fit, values, along, "series", "input")
        labelled = labelled.assign_coords({along: labels, "input": inputs})
        result[key] = labelled = (
            labelled.squeeze("input", drop=True) if len(inputs) == 1 else labelled
        )
        if not np.iscomplexobj(values):
            band = labelled.quantile([low, 0.5, high], _DRAWS).rename(quantile="bound")
            result[f"{key}_band"] = band.assign_coords(bound=["lower", "median", "upper"])
    return xr.Dataset(result)


def frequency_response(
    idata: Any,
    name: str,
    frequencies: Any = None,
    *,
    prob: float = 0.9,
    thin: int = 1,
    model: pm.Model | None = None,
    random_seed: Any = None,
) -> xr.Dataset:
    """The response of each regime, if it lasted, to a sinusoidal input.

    Parameters
    ----------
    idata, name, thin, model, random_seed
        As in `poles`.
    frequencies : array_like, optional
        In radians per time step. The default is 100 of them, from 0.01 to pi.
    prob : float, default 0.9
        The mass in each band, at each frequency by itself.

    Returns
    -------
    Dataset
        - `response` (chain, draw, regime, frequency), complex; its `magnitude`, a plain ratio; and
          its `phase` in radians, unwrapped along the frequencies.
        - `magnitude_band` and `phase_band` (bound, regime, frequency), with the bounds "lower",
          "median" and "upper".

        There is a `series` dimension too if `observed` had two axes, and an `input` dimension if
        there are several.

    See Also
    --------
    plot_bode : Plot the magnitude and the phase.
    step_response : The response in time.
    poles : The eigenvalues of each regime's transition matrix.

    References
    ----------
    Ljung, L. (1999). System Identification: Theory for the User, second edition. Prentice Hall.

    Balenzuela, M. P., Wills, A. G., Renton, C. and Ninness, B. (2020). Bayesian parameter
    identification for jump Markov linear systems. arXiv:2004.08565.

    Examples
    --------
    >>> gain = dp.frequency_response(identified, "plant", model=plant).magnitude_band
    """
    return frequency_response_of(LinearFit.of_series(idata, name, model, thin), frequencies, prob)


def frequency_response_of(fit: LinearFit, frequencies: Any, prob: float) -> xr.Dataset:
    """The `frequency_response` of a fit that is open already."""
    given = Parameter(_FREQUENCIES if frequencies is None else frequencies, "frequencies")
    angles = np.atleast_1d(given.require_ndim(1, "a vector").typical)
    (transition, design, control, feedthrough), inputs = _input_output_system(fit)
    eye, responses = np.eye(transition.shape[-1]), []
    for angle in angles:
        try:
            states = np.linalg.solve(eye - transition * np.exp(-1j * angle), control)
        except np.linalg.LinAlgError:
            raise ValueError(f"`frequencies` must avoid the system's pole at {angle:g}.") from None
        responses.append(design @ states + feedthrough)
    response = np.stack(responses, axis=3)
    # Phases are taken around their circular mean, so that no band straddles a jump of 2 pi.
    centre = np.angle(np.exp(1j * np.angle(response)).sum(axis=(0, 1)))
    phase = np.unwrap(centre, axis=1) + np.angle(response * np.exp(-1j * centre))
    draws = {"response": response, "magnitude": np.abs(response), "phase": phase}
    return _with_bands(fit, draws, "frequency", angles, inputs, prob)


def step_response(
    idata: Any,
    name: str,
    steps: int = 50,
    *,
    prob: float = 0.9,
    thin: int = 1,
    model: pm.Model | None = None,
    random_seed: Any = None,
) -> xr.Dataset:
    """The response of each regime, if it lasted, to an input that rises from 0 to 1 at lag 0.

    Parameters
    ----------
    idata, name, prob, thin, model, random_seed
        As in `frequency_response`.
    steps : int, default 50
        The number of lags.

    Returns
    -------
    Dataset
        `response` (chain, draw, regime, lag) and `response_band` (bound, regime, lag), with
        `series` and `input` as in `frequency_response`.

    See Also
    --------
    plot_step_response : Plot the result.
    frequency_response : The response to a sinusoid.
    simulate : The response to any input, with noise and switching.

    References
    ----------
    Ljung, L. (1999). System Identification: Theory for the User, second edition. Prentice Hall.

    Examples
    --------
    >>> rise = dp.step_response(identified, "plant", 20, model=plant).response_band
    """
    return step_response_of(LinearFit.of_series(idata, name, model, thin), steps, prob)


def step_response_of(fit: LinearFit, n_lags: int, prob: float) -> xr.Dataset:
    """The `step_response` of a fit that is open already."""
    n_lags = whole_number(n_lags, "steps")
    (transition, design, control, feedthrough), inputs = _input_output_system(fit)
    impulses = control[:, :, :, None]
    # An unstable draw may overflow, which its infinite response says well enough.
    with np.errstate(over="ignore", invalid="ignore"):
        while (done := impulses.shape[3]) < n_lags:
            later = transition[:, :, :, None] @ impulses[:, :, :, : n_lags - done]
            impulses, transition = np.concatenate([impulses, later], 3), transition @ transition
        response = (design[:, :, :, None] @ impulses).cumsum(axis=3) + feedthrough[:, :, :, None]
        return _with_bands(fit, {"response": response}, "lag", np.arange(n_lags), inputs, prob)


def mean_square_stability(
    idata: Any, name: str, *, thin: int = 1, model: pm.Model | None = None, random_seed: Any = None
) -> xr.Dataset:
    """Whether the state's second moments stay bounded as the regimes switch.

    They do if the linear map that carries them one step has a spectral radius below one. Stable
    regimes are neither necessary nor sufficient for that. Under a `StickyDP` the answer is for the
    regimes that a draw uses, since the data say nothing about the others. A fixed number of
    regimes that is too large leaves some to the prior, which lowers the probability.

    Parameters
    ----------
    idata, name, thin, model, random_seed
        As in `poles`.

    Returns
    -------
    Dataset
        `probability`, a scalar, and `spectral_radius` (chain, draw). Both are by member if a
        panel's members have their own transition or `P`.

    See Also
    --------
    poles : The stability of each regime by itself.

    References
    ----------
    Costa, O. L. V., Fragoso, M. D. and Marques, R. P. (2005). Discrete-Time Markov Jump Linear
    Systems. Springer.

    Examples
    --------
    >>> chance = float(dp.mean_square_stability(identified, "plant", model=plant).probability)
    """
    fit = LinearFit.of_series(idata, name, model, thin)
    if fit.meta.dimensions.regimes > 1 and fit.evaluator.chain is None:
        raise ValueError(
            f"The `regime` of {fit.name!r} must be a MarkovChain, but is a fixed path."
        )
    if varying_chain(fit) is not None:
        raise ValueError(f"`P` of {fit.name!r} must be constant, but varies in time.")
    dynamics, m, radii = _dynamics(fit), fit.meta.dimensions.regimes, []
    for position in np.ndindex(fit.shape):
        probabilities = np.exp(fit.among_used_regimes(fit.at(position)).chain.log_transition_matrix)
        used = np.flatnonzero(probabilities.any(axis=0))
        transition_matrix = probabilities.reshape(-1, m + 1, m)[:, used][:, :, used]
        transitions = dynamics[position].reshape(-1, m, *dynamics.shape[-2:])[:, used]
        moments = np.einsum(
            "...ij,...jac,...jbd->...jabicd", transition_matrix, transitions, transitions
        )
        radii.append(
            np.abs(np.linalg.eigvals(moments.reshape(-1, *[transitions[0].size] * 2))).max(axis=1)
        )
    dims = (*_DRAWS, fit.panel_index.dim) if len(radii[0]) > 1 else _DRAWS
    radius = fit.labelled(np.reshape(radii, (*fit.shape, -1)[: len(dims)]), *dims)
    stable = radius < 1 - 1e-12  # a random walk's radius is one but for rounding
    return xr.Dataset({"probability": stable.mean(_DRAWS), "spectral_radius": radius})
