"""Every difference between PyMC 5 and 6, and every private name of PyMC or PyTensor.

The private names have no public counterpart, so `pyproject.toml` bounds both libraries.
"""

import functools
import inspect
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from types import SimpleNamespace
from typing import Any, NamedTuple

import numba
import numpy as np
import pymc as pm
import pytensor
import xarray as xr
from pymc.backends import arviz as converters
from pymc.blocking import DictToArrayBijection
from pymc.distributions.distribution import _support_point
from pymc.initial_point import make_initial_point_fns_per_chain
from pymc.logprob.abstract import _logprob
from pymc.sampling import mcmc
from pymc.smc import sampling as smc
from pymc.stats import convergence, log_density
from pymc.step_methods import STEP_METHODS
from pymc.step_methods.compound import BlockedStep
from pymc.tuning import starting
from pymc.variational import opvi
from pytensor.compile.mode import Mode, get_mode
from pytensor.graph.basic import Variable
from pytensor.graph.op import Op
from pytensor.link.jax.linker import JAXLinker
from pytensor.tensor.random.op import RandomVariable

PYMC6 = int(pm.__version__.split(".")[0]) >= 6

# For graphs that run a few times, where compiling would cost more than it saves.
UNCOMPILED = Mode(linker="py", optimizer=None)
UNCOMPILED_LOGP = Mode(linker="py", optimizer="fast_compile")

COMPILE_ERRORS = (numba.core.errors.NumbaError,)
CONVERGENCE_LOGGER = "pymc.stats.convergence"

register_logp = _logprob.register
register_support_point = _support_point.register


class DifferentiableOp(Op):
    """An Op whose subclasses write `backward` and `output_shapes` once for both versions."""

    def backward(self, inputs: Sequence[Any], outputs: Sequence[Any], grads: Sequence[Any]) -> Any:
        """Return the gradient for each input, given `grads` for the outputs."""
        raise NotImplementedError

    def output_shapes(self, shapes: Sequence[Any]) -> list[Any]:
        """Return the outputs' shapes, given the inputs'."""
        raise NotImplementedError

    def infer_shape(self, *arguments: Any) -> list[Any]:
        return self.output_shapes(arguments[-1])

    def _backward(self, *arguments: Any) -> Any:
        return self.backward(*arguments)


setattr(DifferentiableOp, "pullback" if PYMC6 else "L_op", DifferentiableOp._backward)


class ChainStep(BlockedStep):
    """A step whose `start_chain` is called before each chain, once `rng` is that chain's."""

    state_class: type  # the `StepMethodState` that lists what a chain needs in order to resume

    @property
    def _state_class(self) -> type:
        return self.state_class

    def start_chain(self) -> None:
        """Forget what the last chain has tuned or kept."""
        raise NotImplementedError

    def set_rng(self, rng: np.random.Generator) -> None:
        self.rng = rng
        self.start_chain()

    def setup_chain(self, rng: np.random.Generator, tune: int, draws: int) -> None:
        self.set_rng(rng)


def show_in_progress_bar(step: type[BlockedStep], stat: str, header: str) -> None:
    """Give one of a step's statistics a column in PyMC's progress bar."""
    from rich.progress import TextColumn
    from rich.table import Column

    def config(n_chains: int = 1) -> tuple[list[Any], dict[str, list[int]]]:
        column = TextColumn(f"{{task.fields[{stat}]}}", table_column=Column(header, ratio=1))
        return [column], {stat: [0] * n_chains}

    def updaters() -> tuple[Callable[[dict[str, Any]], dict[str, Any]]]:
        return (lambda stats: {stat: stats[stat]} if stat in stats else {},)

    step._progressbar_config = staticmethod(config)
    step._make_progressbar_update_functions = staticmethod(updaters)


class _NarrowedChecks:
    """PyMC's closing convergence check, on the variables that `choose` names."""

    def __init__(
        self,
        original: Callable[..., Any],
        choose: Callable[..., Any],
        further: Callable[..., list[str]] = lambda *_: [],
    ) -> None:
        self._original, self._choose, self._further = original, choose, further

    def __call__(self, idata: Any, model: pm.Model) -> Any:
        chosen = self._choose(idata, model)
        if chosen == model.free_RVs:
            return self._original(idata, model)
        narrowed = SimpleNamespace(free_RVs=chosen, deterministics=model.deterministics)
        kind = convergence.WarningType.CONVERGENCE
        further = [convergence.SamplerWarning(kind, m, "warn") for m in self._further(idata, model)]
        return (self._original(idata, narrowed) if chosen else []) + further


def narrow_convergence_checks(
    choose: Callable[[Any, pm.Model], list[Variable]], further: Callable[[Any, pm.Model], list[str]]
) -> None:
    """Make PyMC's closing convergence check look only at the variables that `choose` returns.

    The messages of `further` join its own. PyMC has no hook for this, so its function is wrapped.
    """
    check = getattr(mcmc, "run_convergence_checks", None)
    if check is not None and not isinstance(check, _NarrowedChecks):
        mcmc.run_convergence_checks = _NarrowedChecks(check, choose, further)


def log_convergence_checks(
    idata: Any, model: pm.Model, choose: Callable[[Any, pm.Model], list[Variable]]
) -> None:
    """Make PyMC's closing convergence check, on the variables that `choose` returns."""
    check = _NarrowedChecks(convergence.run_convergence_checks, choose)
    convergence.log_warnings(check(idata, model))


def assigned_step(variable: Variable) -> type[BlockedStep]:
    """The step method that `pm.sample()` gives a variable, if a continuous one has a gradient."""
    has_gradient = variable.dtype.startswith("float")
    return max(STEP_METHODS, key=lambda step: step._competence(variable, has_gradient))


def initial_points(model: pm.Model, initvals: Any, seeds: Sequence[int]) -> list[dict[str, Any]]:
    """The point from which `pm.sample()` would start each chain, before any jitter."""
    functions = make_initial_point_fns_per_chain(
        model=model, overrides=initvals, jitter_rvs=set(), chains=len(seeds)
    )
    return [function(seed) for function, seed in zip(functions, seeds, strict=True)]


def compile_gradient(step: Any, point: dict[str, Any]) -> None:
    """Call a step's logp and gradient once, if it has those, since Numba compiles only then."""
    if (function := getattr(step, "_logp_dlogp_func", None)) is not None:
        with suppress(Exception):  # sampling raises it again
            function.set_extra_values(point)
            function(DictToArrayBijection.map({v.name: point[v.name] for v in step.vars}))


def numba_function_of(function: Any) -> Any:
    """The Numba function behind a PyTensor function that was compiled in Numba's mode."""
    return function.vm.jit_fn


@contextmanager
def compiling_with(function: Callable[..., Any] | None) -> Iterator[None]:
    """Make PyMC compile its graphs with `function`, if one is given.

    PyMC has no hook for its compiler, but looks up `pytensor.function` at each call.
    """
    original = pytensor.function
    pytensor.function = function or original
    try:
        yield
    finally:
        pytensor.function = original


def reproducible_compiling() -> AbstractContextManager[Any]:
    """Set PyTensor's flags for `sample` and `fit_many`: no fastmath, and no tracebacks.

    Under fastmath, fresh code can differ in the last bit from the same code out of the cache.
    Recording where each graph node was made takes a seventh of a short fit.
    """
    return pytensor.config.change_flags(numba__fastmath=False, traceback__limit=0)


def storage_of(shared: Variable) -> list[Any]:
    """The list whose one item is always the shared variable's current value."""
    return shared.container.storage


class NamedRV(RandomVariable):
    """A random variable that PyMC prints under its class's `title`."""

    title: str

    @property
    def _print_name(self) -> tuple[str, str]:
        return self.title, rf"\operatorname{{{self.title}}}"

    def _supp_shape_from_params(self, dist_params: Any, param_shapes: Any = None) -> Any:
        return self.support_shape(*dist_params)

    def support_shape(self, *params: Any) -> tuple[Any, ...]:
        """Return the symbolic shape of one draw, given the parameters."""
        raise NotImplementedError

    def variable(self, *params: Any, size: Any = None) -> Any:
        """Return a random variable of this kind, with a generator of its own."""
        rng = pytensor.shared(np.random.default_rng())
        return self.make_node(rng, size, *params).outputs[1]


def is_random(variable: Variable) -> bool:
    """Whether a variable is the direct output of a random Op, plain or symbolic."""
    kinds = (RandomVariable, pm.SymbolicRandomVariable)
    return variable.owner is not None and isinstance(variable.owner.op, kinds)


def trace_group(idata: Any, group: str) -> xr.Dataset | None:
    """A group of an `InferenceData` (PyMC 5) or a `DataTree` (PyMC 6), if it is there."""
    if isinstance(idata, xr.DataTree):
        return idata[group].to_dataset() if group in idata.children else None
    found = getattr(idata, group, None)
    return found if isinstance(found, xr.Dataset) else None


def set_trace_group(idata: Any, group: str, dataset: xr.Dataset) -> None:
    """Add a group to an `InferenceData` or a `DataTree`, or replace it, in place."""
    if isinstance(idata, xr.DataTree):
        idata[group] = xr.DataTree(dataset)
    elif group in idata.groups():
        setattr(idata, group, dataset)
    else:
        idata.add_groups({group: dataset})


def inference_data_groups(value: Any) -> dict[str, xr.Dataset] | None:
    """The groups of an `InferenceData`, or None for any other object."""
    if PYMC6:
        return None
    import arviz  # slow to import

    return dict(value.items()) if isinstance(value, arviz.InferenceData) else None


def trace_of(groups: dict[str, xr.Dataset], attrs: dict[str, Any] | None = None) -> Any:
    """The groups in the container that this version's `pm.sample()` returns."""
    if PYMC6:
        return xr.DataTree.from_dict({"/": xr.Dataset(attrs=attrs), **groups})
    import arviz

    return arviz.InferenceData(attrs=attrs, **groups)


def as_trace(posterior: xr.Dataset) -> Any:
    """Wrap a posterior as the only group of a trace."""
    return trace_of({"posterior": posterior})


class PyMCHooks(NamedTuple):
    """What to call around the functions of PyMC, which has no hooks of its own."""

    before_assigning: Callable[[pm.Model], None]  # steps to the variables
    before_sampling: Callable[[pm.Model, Sequence[Any]], None]  # with the steps that were given
    after_instantiating: Callable[[Any], None]  # with the step that `pm.sample` will run
    before_fitting: Callable[[pm.Model, str], None]  # with the name of a method that has no steps
    before_jax: Callable[[pm.Model, str], None]  # with the words for what asks for JAX
    before_log_likelihood: Callable[[pm.Model, Sequence[str] | None], None]  # with `var_names`
    after_trace: Callable[[Any, pm.Model], None]


def _wrap(
    owner: Any,
    name: str,
    before: Callable[[dict[str, Any]], None] | None = None,
    after: Callable[[dict[str, Any], Any], None] | None = None,
) -> None:
    """Wrap a function of PyMC, once. Both hooks get its arguments by name, `after` its result."""
    original = getattr(owner, name, None)
    if (original := getattr(original, "without_dpssm", original)) is None:
        return
    signature = inspect.signature(original)

    @functools.wraps(original)
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        bound = signature.bind(*args, **kwargs)
        bound.apply_defaults()
        if before:
            before(bound.arguments)
        result = original(*args, **kwargs)
        if after:
            after(bound.arguments, result)
        return result

    vars(wrapped)["without_dpssm"] = original
    setattr(owner, name, wrapped)


def _jax_request(arguments: dict[str, Any]) -> str | None:
    """The words for what asks for JAX among the arguments of a sampler, if anything does."""
    if (sampler := arguments.get("sampler")) in ("numpyro", "blackjax"):
        return f"`nuts_sampler={sampler!r}`"
    for key in ("compile_kwargs", "nuts_kwargs", "nuts_sampler_kwargs"):
        options = arguments.get(key) or {}
        is_jax_mode = options.get("mode") and isinstance(
            get_mode(options["mode"]).linker, JAXLinker
        )
        if is_jax_mode or str(options.get("backend")).lower() == "jax":
            return "The backend that was asked for"
    return None


def install_hooks(hooks: PyMCHooks) -> None:
    """Make PyMC call the hooks.

    Only functions that PyMC looks up at each call are wrapped, so a public one such as `find_MAP`
    is covered however and whenever it was imported.
    """

    def sampling(given: dict[str, Any], assigned: Any) -> None:
        hooks.before_sampling(given["model"], assigned[0])

    def compiling(given: dict[str, Any]) -> None:
        if request := _jax_request(given):
            hooks.before_jax(pm.modelcontext(given["model"]), request)

    def scoring(given: dict[str, Any]) -> None:
        if given["kind"] == "likelihood":
            hooks.before_log_likelihood(pm.modelcontext(given["model"]), given["var_names"])

    def sampled_outside(given: dict[str, Any], idata: Any) -> None:
        hooks.after_trace(idata, given["model"])

    def converted(given: dict[str, Any], idata: Any) -> None:
        hooks.after_trace(idata, given["self"].model)

    _wrap(mcmc, "assign_step_methods", lambda of: hooks.before_assigning(of["model"]), sampling)
    _wrap(mcmc, "init_nuts", compiling)
    _wrap(mcmc, "instantiate_steppers", compiling, lambda _, step: hooks.after_instantiating(step))
    _wrap(mcmc, "_sample_external_nuts", compiling, sampled_outside)
    _wrap(starting, "modelcontext", after=lambda _, m: hooks.before_fitting(m, "pm.find_MAP"))
    _wrap(smc, "modelcontext", after=lambda _, m: hooks.before_fitting(m, "pm.sample_smc"))
    _wrap(opvi, "make_initial_point_fn", lambda of: hooks.before_fitting(of["model"], "pm.fit"))
    _wrap(log_density, "compute_log_density", scoring)
    converter = getattr(
        converters, "DataTreeConverter" if PYMC6 else "InferenceDataConverter", None
    )
    _wrap(converter, "to_inference_data", after=converted)
