"""What the step methods share."""

import multiprocessing
import warnings
from contextlib import AbstractContextManager
from functools import cache
from typing import Any, ClassVar

import pymc as pm
from pymc.stats.convergence import SamplerWarning, WarningType
from pymc.step_methods import STEP_METHODS
from pymc.step_methods.compound import Competence, StepMethodState
from pymc.step_methods.state import dataclass_state
from pymc.util import get_value_vars_from_user_vars
from pytensor.graph.traversal import ancestors
from threadpoolctl import ThreadpoolController

from pymc_dpssm._compat import ChainStep, narrow_convergence_checks
from pymc_dpssm._types import Tensor
from pymc_dpssm.distributions.mixture.rvs import ClusterLimitWarning
from pymc_dpssm.steps.closing_checks import label_free_variables, noise_disagreements


@dataclass_state
class ChainState(StepMethodState):
    """What PyMC saves and restores of a `KernelStep`, per chain."""

    tune: bool
    starting: bool
    warned: bool


class KernelStep(ChainStep):
    """The base class of the step methods that sample their variables with kernels.

    `takes` has the Ops of those variables, by which `pm.sample()` assigns them. `starting` is true
    at a chain's first step.
    """

    state_class = ChainState
    takes: ClassVar[tuple[type, ...]]

    def __init__(self) -> None:
        self.tune, self.starting, self.warned = True, False, False
        narrow_convergence_checks(label_free_variables, noise_disagreements)

    @classmethod
    def competence(cls, var: Tensor, has_grad: bool = False) -> Competence:
        ours = var.owner is not None and isinstance(var.owner.op, cls.takes)
        return Competence.IDEAL if ours else Competence.INCOMPATIBLE

    def start_chain(self) -> None:
        """Reset the step for a new chain."""
        self.tune, self.starting, self.warned = True, True, False

    def warn_once(self, messages: list[str]) -> SamplerWarning | None:
        """Warn once per chain. A worker process hands the text to PyMC, which logs it."""
        if self.tune or self.warned or not messages:
            return None
        self.warned = True
        if multiprocessing.parent_process() is not None:
            return SamplerWarning(WarningType.BAD_PARAMS, " ".join(messages), "warn")
        warnings.warn(" ".join(messages), ClusterLimitWarning, stacklevel=2)
        return None


def register_step(step: type[KernelStep]) -> None:
    """Let `pm.sample()` pick this step method by itself."""
    if step not in STEP_METHODS:
        STEP_METHODS.append(step)


_thread_pools = cache(ThreadpoolController)  # finding the libraries takes long


def one_blas_thread() -> AbstractContextManager[Any]:
    """Limit BLAS to one thread. On small matrices more would only spin, and slow other chains."""
    return _thread_pools().limit(limits=1, user_api="blas")


def owners_of(
    variables: Any, owners: dict[str, Tensor], model: pm.Model, needed: str
) -> list[Tensor]:
    """The distinct series or chains that a step's `vars` belong to, or all if it was given none.

    `owners` maps the name of each variable that the step can take to its series or chain. `needed`
    says what those variables are, for the error message.
    """
    names = list(owners)
    if variables is not None:
        names = [value.name for value in get_value_vars_from_user_vars(variables, model)]
    if not names or set(names) - set(owners):
        raise ValueError(
            f"`vars` must be {needed}, got {sorted(set(names) - set(owners)) or 'none'}."
        )
    return list(dict.fromkeys(owners[name] for name in names))


def other_dependent(model: pm.Model, owners: dict[str, Tensor]) -> tuple[str, str] | None:
    """A term of the logp that uses a named variable but belongs to another series, and that name.

    A step knows its variables' priors and their series' likelihood, and no other term.
    """
    for term in model.basic_RVs + model.potentials:
        inputs = term.owner.inputs if term in model.basic_RVs else [term]
        for used in ancestors(inputs, blockers=model.basic_RVs):
            if used.name in owners and owners[used.name] is not owners.get(term.name, term):
                return term.name, used.name
    return None
