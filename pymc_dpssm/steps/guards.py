"""Warnings and refusals for the functions of PyMC that would mislead on our variables.

Each does nothing for a model that has none of them.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import pymc as pm

from pymc_dpssm._compat import ChainStep, PyMCHooks, compile_gradient, install_hooks
from pymc_dpssm._types import Tensor
from pymc_dpssm.distributions.base.kernel_rv import KernelRV, is_auxiliary, observed_series
from pymc_dpssm.distributions.binding.count_checks import law_parameters
from pymc_dpssm.distributions.binding.data_warnings import warn_about_data
from pymc_dpssm.distributions.binding.input_summaries import record_inputs
from pymc_dpssm.distributions.linear.rv import StateSpaceRV
from pymc_dpssm.specs.data.user_warnings import warn_user
from pymc_dpssm.steps.compile_ahead import compile_ahead
from pymc_dpssm.steps.count_step import claim_law_parameters
from pymc_dpssm.steps.moves import MovesStep


def _listed(variables: Iterable[Tensor]) -> str:
    return ", ".join(repr(variable.name) for variable in variables)


def _single_steps(step: Any) -> list[Any]:
    """The step methods in what `pm.sample` takes as its `step`."""
    inner = step if isinstance(step, Sequence) else getattr(step, "methods", None)
    return [step] if inner is None else [s for other in inner for s in _single_steps(other)]


def _before_sampling(model: pm.Model, steps: Sequence[Any]) -> None:
    """Warn of the data, and of labels, clusters or regimes that only a general step would move."""
    warn_about_data(model)
    compile_ahead(model)  # PyMC compiles NUTS next
    singles = _single_steps(steps)
    served = {value for step in singles if isinstance(step, ChainStep) for value in step.vars}
    given = {value: type(step).__name__ for step in singles for value in step.vars}
    general = {value for step in singles if not isinstance(step, ChainStep) for value in step.vars}
    if taken := [v for v in law_parameters(model) if model.rvs_to_values[v] in general]:
        raise ValueError(
            f"`step` gives {_listed(taken)} to a general step, but only CountStep can sample what "
            "a law of counts depends on. Name the other variables, as in pm.NUTS([sigma])."
        )
    stranded = {
        variable: given[value]
        for variable in filter(is_auxiliary, model.free_RVs)
        if (value := model.rvs_to_values[variable]) in given and value not in served
    }
    if stranded:
        warn_user(
            f"`step` gives {_listed(stranded)} to {' and '.join(sorted(set(stranded.values())))}, "
            "which cannot explore clusters, regimes, lineages or counts. They stay near their "
            "start, so the whole posterior will be wrong. Leave out `step`, or give it only your "
            "own variables, as in pm.Metropolis([sigma])."
        )


def _after_instantiating(step: Any) -> None:
    """Compile NUTS's gradient while other processes compile the kernels, and then load those."""
    singles = _single_steps(step)
    for ours in (single for single in singles if isinstance(single, MovesStep)):
        if (point := ours.unloaded_at) is not None:
            for single in singles:
                compile_gradient(single, point)
            ours.load_kernels()


def _before_fitting(model: pm.Model, function: str) -> None:
    """Warn of the data, and of the variables that a method without steps cannot fit."""
    warn_about_data(model)
    if auxiliary := list(filter(is_auxiliary, model.free_RVs)):
        warn_user(
            f"{function} cannot fit {_listed(auxiliary)}: it does not explore clusters, regimes, "
            "lineages or counts, so its result is wrong for the other variables too. Use "
            "pm.sample()."
        )


def _before_jax(model: pm.Model, request: str) -> None:
    """Refuse a series, whose likelihood is compiled by Numba and has no form in JAX."""
    ours = [v for v in model.basic_RVs if isinstance(v.owner.op, KernelRV) and not is_auxiliary(v)]
    if ours:
        raise NotImplementedError(
            f"{request} needs JAX, but the likelihood of {_listed(dict.fromkeys(ours))} is "
            "compiled by Numba and cannot run there. Use PyMC's own sampler, or nutpie, with the "
            "default backend."
        )


def _before_log_likelihood(model: pm.Model, names: Sequence[str] | None) -> None:
    """Warn of each series that PyMC is about to score as a single observation."""
    for variable in observed_series(model):
        if names is None or variable.name in names:
            remedy = "It has no pointwise values, so compare forecasts of held-out data instead."
            if isinstance(variable.owner.op, StateSpaceRV):
                remedy = f"Use dp.log_likelihood(idata, {variable.name!r}) for one value per time."
            warn_user(
                f"PyMC's log-likelihood takes all of {variable.name!r} as one observation, so "
                f"az.loo and az.compare would be meaningless. {remedy}"
            )


def guard_pymc() -> None:
    """Have PyMC call these checks, and record the inputs in each trace that it makes."""
    install_hooks(
        PyMCHooks(
            before_assigning=claim_law_parameters,
            before_sampling=_before_sampling,
            after_instantiating=_after_instantiating,
            before_fitting=_before_fitting,
            before_jax=_before_jax,
            before_log_likelihood=_before_log_likelihood,
            after_trace=record_inputs,
        )
    )
