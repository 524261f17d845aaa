"""`sample`, which runs whole chains in compiled code."""

import logging
import time
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numba
import numpy as np
import pymc as pm
from pymc.exceptions import SamplingError
from pymc.util import get_random_generator

from pymc_dpssm._compat import (
    COMPILE_ERRORS,
    initial_points,
    log_convergence_checks,
    reproducible_compiling,
)
from pymc_dpssm.distributions.binding.data_warnings import warn_about_data
from pymc_dpssm.kernels.chain.run import ChainSettings
from pymc_dpssm.kernels.runtime.side_by_side import available_cores
from pymc_dpssm.sampling.chain import Chain, CompiledModel
from pymc_dpssm.sampling.functions import NotCompilable
from pymc_dpssm.sampling.results import most_draws, to_inference_data
from pymc_dpssm.sampling.threads import run_chains
from pymc_dpssm.specs.data.parameters import whole_number
from pymc_dpssm.steps.closing_checks import label_free_variables

_log, _pymc_log = logging.getLogger("pymc_dpssm"), logging.getLogger("pymc.sampling.mcmc")
# The options of `pm.sample` that compiled chains can follow, besides those of `sample`.
_STEP_OPTIONS = {
    "nuts": {"target_accept", "max_treedepth", "early_max_treedepth"},
    "dpm_cluster": {"proposal", "sweeps", "starts"},
    "blocked_trajectory": {"components", "sweeps"},
}


def sample(
    draws: int = 1000,
    *,
    tune: int = 1000,
    chains: int = 4,
    cores: int | None = None,
    random_seed: Any = None,
    target_accept: float = 0.8,
    initvals: Any = None,
    var_names: Sequence[str] | None = None,
    progressbar: bool = True,
    model: pm.Model | None = None,
) -> Any:
    """Draw from the posterior as `pm.sample()` does, but with whole chains in compiled code.

    It takes any model that `pm.sample()` fits with NUTS, `DPMClusterStep`, `CountStep`,
    `InclusionStep` and `BlockedTrajectoryStep`, and makes the same moves. Another model goes to
    `pm.sample()`, with a logged message that says why. A later model of the same structure compiles
    nothing, whatever its data, its length and its priors' numbers. Ctrl-C returns the draws so far.

    Parameters
    ----------
    draws, tune : int, default 1000
        The iterations of each chain that are kept, and those before them that tune NUTS.
    chains : int, default 4
    cores : int, optional
        How many chains run at once, on threads. By default there is one for each core.
    random_seed : int or Generator, optional
        One seed gives the same draws on any number of cores, but not those of `pm.sample()`.
    target_accept : float, default 0.8
        The acceptance rate that NUTS aims for. A higher one takes smaller steps.
    initvals : dict or list of dict, optional
        Starting values by variable, for all chains or for each. Chains are scattered around them.
    var_names : list of str, optional
        The variables to keep; by default all. Functions on results need all free variables.
    progressbar : bool, default True
    model : Model, optional
        By default the model in context.

    Returns
    -------
    DataTree or InferenceData
        What `pm.sample()` returns: each variable as (chain, draw, ...), the sampler statistics,
        and the data.

    See Also
    --------
    fit_many : One model for each of many series.
    diagnostics : Convergence checks that do not depend on the clusters' numbering.

    Notes
    -----
    The statistic `lp` is the joint logp of the draw. `energy` leaves out the terms of the logp that
    do not depend on NUTS's variables.

    References
    ----------
    Hoffman, M. D. and Gelman, A. (2014). The No-U-Turn sampler: adaptively setting path lengths in
    Hamiltonian Monte Carlo. Journal of Machine Learning Research 15, 1593-1623.

    Betancourt, M. (2017). A conceptual introduction to Hamiltonian Monte Carlo. arXiv:1701.02434.

    Examples
    --------
    >>> y = np.repeat([0.0, 5.0], 30) + np.random.default_rng(0).normal(size=60)
    >>> with pm.Model():
    ...     sigma = pm.HalfNormal("sigma", 2)
    ...     level = dp.Level(noise=dp.DPMixture("shocks", p_active=0.05))
    ...     flow = dp.StateSpace("flow", level, dp.Gaussian(sigma), observed=y)
    ...     idata = dp.sample(random_seed=1, progressbar=False)
    """
    options = {
        "draws": draws,
        "tune": tune,
        "chains": chains,
        "cores": cores,
        "random_seed": random_seed,
        "target_accept": target_accept,
        "initvals": initvals,
        "var_names": [var_names] if isinstance(var_names, str) else var_names,
        "progressbar": progressbar,
    }
    model = pm.modelcontext(model)
    try:
        return sample_compiled(model, **options)
    except NotCompilable as error:
        _log.warning("This model goes to pm.sample(), since %s.", error)
    if not model.continuous_value_vars or target_accept == 0.8:  # PyMC refuses it without NUTS
        del options["target_accept"]
    return pm.sample(model=model, **options)


def _settings(draws: Any, tune: Any, nuts: Mapping[str, Any]) -> ChainSettings:
    """The checked length of a chain, and options of its NUTS."""
    target = nuts.get("target_accept", 0.8)
    if not (isinstance(target, int | float | np.number) and 0 < target < 1):
        raise ValueError(f"`target_accept` must be a number in (0, 1), got {target!r}.")
    depths: dict[str, Any] = {
        name: whole_number(nuts[name], name) for name in nuts if name != "target_accept"
    }
    lengths = whole_number(draws, "draws"), whole_number(tune, "tune", 0)
    return ChainSettings(*lengths, float(target), **depths)


def _check_names(model: pm.Model, var_names: Sequence[str] | None) -> None:
    if not model.free_RVs:
        raise SamplingError("Cannot sample from the model, since it has no free variables.")
    known = [variable.name for variable in model.unobserved_RVs]
    if var_names is not None and (not len(var_names) or set(var_names) - set(known)):
        raise ValueError(f"`var_names` must be some of {known}, got {list(var_names)}.")


def _compiled(model: pm.Model, *options: Any) -> CompiledModel:
    try:
        return CompiledModel(model, *options)
    except NotCompilable:
        raise
    except Exception as error:  # an Op may refuse general inputs; PyMC raises a true error again
        raise NotCompilable(f"building its graphs failed with {error!r:.300}") from error


def sample_compiled(
    model: pm.Model,
    /,
    draws: int = 1000,
    tune: int = 1000,
    chains: int = 4,
    cores: int | None = None,
    random_seed: Any = None,
    target_accept: float | None = None,
    initvals: Any = None,
    var_names: Sequence[str] | None = None,
    progressbar: Any = True,
    quiet: bool = False,
    compute_convergence_checks: bool = True,
    nuts_sampler: str | None = None,
    uses_curvature: bool = False,
    **step_options: Any,
) -> Any:
    """Do as `sample` does, with the arguments of `pm.sample`, or else raise `NotCompilable`.

    `uses_curvature` fits NUTS's first metric to the logp, for a tuning too short to learn one.
    """
    if nuts_sampler not in (None, "pymc"):
        raise NotCompilable("it was given `nuts_sampler`")
    for name, given in step_options.items():
        if name not in _STEP_OPTIONS or set(given) - _STEP_OPTIONS[name]:
            raise NotCompilable(f"it was given `{name}`")
    nuts = dict(step_options.pop("nuts", {}))
    if target_accept is not None:
        if "target_accept" in nuts:
            raise ValueError("`target_accept` was given twice: by itself and in `nuts`.")
        nuts["target_accept"] = target_accept
    settings, chains = _settings(draws, tune, nuts), whole_number(chains, "chains")
    settings = settings._replace(uses_curvature=uses_curvature)
    cores = min(available_cores() if cores is None else whole_number(cores, "cores"), chains)
    _check_names(model, var_names)
    if numba.config.DISABLE_JIT:
        raise NotCompilable("Numba is switched off")
    rngs = get_random_generator(random_seed).spawn(chains)
    points = initial_points(model, initvals, [int(rng.integers(2**30)) for rng in rngs])

    def new_chains() -> Iterator[Chain]:
        for point, rng in zip(points, rngs, strict=True):
            yield Chain(compiled, compiled.start(point, settings.tune > 0, rng), settings, rng)

    if settings.draws < 100 and not quiet:
        _pymc_log.warning(
            f"Only {draws} samples per chain. Reliable r-hat and ESS diagnostics require longer "
            "chains for accurate estimate."
        )
    try:
        with reproducible_compiling():
            compiled, began = _compiled(model, var_names, step_options), time.perf_counter()
            warn_about_data(model)
            length, is_shown = settings.tune + settings.draws, bool(progressbar) and not quiet
            finished = run_chains(new_chains(), chains, length, cores, is_shown)
    except COMPILE_ERRORS as error:
        raise NotCompilable(f"Numba cannot compile it ({str(error)[:300]})") from error
    seconds, (kept, n_draws) = time.perf_counter() - began, most_draws(finished, settings.tune)
    if not n_draws:
        raise KeyboardInterrupt("Interrupted while tuning, so there are no draws to return.")
    if not quiet:
        _pymc_log.info(
            f"Sampling {len(kept)} chain{'s' * (len(kept) > 1)} for {settings.tune:_d} tune and "
            f"{n_draws:_d} draw iterations took {seconds:.1f} seconds."
        )
    idata = to_inference_data(compiled, kept, n_draws, settings.tune, seconds)
    if compute_convergence_checks and not quiet:
        log_convergence_checks(idata, model, label_free_variables)
    return idata
