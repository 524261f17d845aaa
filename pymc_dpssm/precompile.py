"""Compile the kernels ahead of time, for an image or a cluster: `python -m pymc_dpssm.precompile`.

Each part fits a tiny model, which leaves its kernels in the cache on disk. A model's own logp is
still compiled when it is first sampled.
"""

import argparse
import logging
import multiprocessing
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from rich.progress import MofNCompleteColumn, Progress, TimeElapsedColumn

from pymc_dpssm._compat import UNCOMPILED_LOGP, as_trace
from pymc_dpssm.analysis.any_model.forecast import forecast
from pymc_dpssm.analysis.any_model.states import sample_states, smooth
from pymc_dpssm.analysis.linear.scores import log_likelihood, one_step_ahead
from pymc_dpssm.analysis.mixture.noise import noise_density
from pymc_dpssm.distributions.birth_death.mixture import BirthDeathMixture
from pymc_dpssm.distributions.density.density import DPMixtureDensity
from pymc_dpssm.distributions.linear.state_space import StateSpace
from pymc_dpssm.distributions.nonlinear.state_space import NonlinearStateSpace
from pymc_dpssm.distributions.switching.jump_markov import JumpMarkovSystem
from pymc_dpssm.distributions.switching.markov_chain import MarkovChain
from pymc_dpssm.distributions.switching.state_space import SwitchingStateSpace
from pymc_dpssm.kernels.runtime.side_by_side import available_cores, never_side_by_side
from pymc_dpssm.online.density.sequential_mixture import SequentialMixture
from pymc_dpssm.online.grid.filter import GridFilter
from pymc_dpssm.online.particle.filter import ParticleFilter
from pymc_dpssm.sampling.sample import sample
from pymc_dpssm.specs.linear.components import Convolution, Regression
from pymc_dpssm.specs.linear.counts import NegativeBinomial
from pymc_dpssm.specs.linear.noises import DPMixture, Gaussian
from pymc_dpssm.specs.linear.periodic import Seasonal

_Y = np.sin(np.arange(30.0) ** 2)
# One state and two have machine code of their own, and three stand for any larger number.
_SIZES = {"one-state": 1, "two-states": 2, "more-states": 3}


def _fit() -> Any:
    """Make two draws from the model in context, without compiling its graphs."""
    quiet = {"progressbar": False, "compute_convergence_checks": False}
    return pm.sample(2, tune=2, chains=1, compile_kwargs={"mode": UNCOMPILED_LOGP}, **quiet)


def _states(n_states: int, noise: Any, season: Any) -> Any:
    moving = Convolution(np.ones(n_states), noise)
    return moving if season is None else moving + season


def _mixtures(n_states: int, season: Any = None, errors: Any = None) -> None:
    with pm.Model() as model:
        system = _states(n_states, DPMixture("e", alpha=1), season)
        StateSpace("y", system, errors or Gaussian(1), observed=_Y)
        model.compile_fn(model.logp(), mode=UNCOMPILED_LOGP)(model.initial_point())
        idata = _fit()
        for result in (smooth, sample_states, one_step_ahead, log_likelihood):
            result(idata, "y")
        forecast(idata, "y", 1)


def _regimes(n_states: int, season: Any = None) -> None:
    with pm.Model():
        regime = MarkovChain("z", [[0.9, 0.1], [0.1, 0.9]], steps=len(_Y))
        systems = [_states(n_states, Gaussian(sd), season) for sd in (1, 2)]
        SwitchingStateSpace("y", regime, systems, Gaussian(1), observed=_Y)
        _fit()


def _linear(n_states: int) -> None:
    _mixtures(n_states)
    _regimes(n_states)


def _seasons(n_states: int) -> None:
    for season in (Seasonal(4), Seasonal(4, noise=Gaussian(1))):
        _mixtures(n_states, season)
        _mixtures(n_states, season, DPMixture("errors", alpha=1))
    _mixtures(n_states, errors=DPMixture("errors", alpha=1))
    _regimes(n_states, Seasonal(4))
    with pm.Model():
        system = _states(n_states, Gaussian(1), Regression(_Y[::-1], sparse=True))
        StateSpace("y", system, Gaussian(1), observed=_Y)
        _fit()


def _counts() -> None:
    for n_states in _SIZES.values():
        for season in (None, Seasonal(4)):
            with pm.Model():
                system, law = (
                    _states(n_states, Gaussian(1), season),
                    NegativeBinomial(pm.Exponential("alpha", 1)),
                )
                StateSpace("y", system, law, observed=np.round(_Y + 1))
                log_likelihood(_fit(), "y")


def _chains() -> None:
    with pm.Model():
        pm.Flat("x")
        sample(1, tune=1, chains=1, progressbar=False)


def _densities() -> None:
    with pm.Model():
        DPMixtureDensity("y", alpha=1, observed=_Y)
        noise_density(_fit(), "y", [0.0])
    SequentialMixture(1, None, like=_Y).run(_Y)


def _jump_markov() -> None:
    for order in (1, 2):
        with pm.Model():
            JumpMarkovSystem("y", 2, order, _Y[::-1], _Y)
            _fit()


def _nonlinear() -> None:
    for method in ("point_mass", "ukf"):
        with pm.Model() as model:
            variance, law = pm.Exponential("variance", 1), lambda x, t: pm.Normal.dist(x[0])
            NonlinearStateSpace("y", lambda x, t: x, variance, law, 0, 1, method, [0.0])
            smooth(as_trace(xr.Dataset({"variance": (("chain", "draw"), [[1.0]])})), "y")
        GridFilter(model).run()


def _particles() -> None:
    for n_states in _SIZES.values():
        system = _states(n_states, DPMixture("e", alpha=1), None)
        ParticleFilter(system, Gaussian(1), 2, lag=1).run(_Y[:2])


def _lineages() -> None:
    with pm.Model():
        BirthDeathMixture("c", [0, 0, 1], [0.0, 1, 2])
        _fit()


PARTS: dict[str, Callable[[], None]] = {
    **{name: partial(_linear, n_states) for name, n_states in _SIZES.items()},
    "nonlinear": _nonlinear,
    "particles": _particles,
    "lineages": _lineages,
    "chains": _chains,
    "counts": _counts,
    "densities": _densities,
    "jump-markov": _jump_markov,
    **{f"{name}-seasons": partial(_seasons, n_states) for name, n_states in _SIZES.items()},
}


def _compile_part(name: str) -> None:
    logging.disable(logging.ERROR)  # these fits are too short to converge
    warnings.simplefilter("ignore")
    PARTS[name]()


def main(arguments: Sequence[str] | None = None) -> None:
    """Compile the parts that the command line names, or all, on every core."""
    parser = argparse.ArgumentParser("python -m pymc_dpssm.precompile", description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; by default all")
    parser.add_argument("--cores", type=int, default=available_cores(), help="by default all")
    given = parser.parse_args(arguments)
    if unknown := [name for name in given.parts if name not in PARTS]:
        parser.error(f"`parts` must be among {', '.join(PARTS)}, got {unknown[0]}")
    if given.cores < 1:
        parser.error(f"`--cores` must be at least 1, got {given.cores}")
    names, context = given.parts or list(PARTS), multiprocessing.get_context("spawn")
    columns = *Progress.get_default_columns()[:2], MofNCompleteColumn(), TimeElapsedColumn()
    with (
        ProcessPoolExecutor(min(given.cores, len(names)), context, never_side_by_side) as pool,
        Progress(*columns) as progress,
    ):
        jobs = as_completed([pool.submit(_compile_part, name) for name in names])
        for job in progress.track(jobs, len(names), description="Compiling kernels"):
            job.result()


if __name__ == "__main__":
    main()
