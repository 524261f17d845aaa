"""Compiling once for all series, where their fits have to go through `pm.sample`.

Each such series goes through the whole of it with its own model and fresh steps. Only the
compiler is replaced, so nothing but machine code passes from one fit to the next.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import pytensor
from pytensor.compile.mode import get_mode

from pymc_dpssm.fleet.fingerprint import digest
from pymc_dpssm.graphs.cache import FUNCTIONS
from pymc_dpssm.graphs.template import GraphTemplate, Unshareable

_STATELESS_OPTIONS = {"accept_inplace", "allow_input_downcast", "name", "on_unused_input"}


class _SharedFunction:
    """Compiled code with one graph's values, in place of a PyTensor function."""

    def __init__(
        self,
        code: Any,
        cells: list[list[Any]],
        inputs: Any,
        trust: bool,
        compile_original: Callable[[], Any],
    ) -> None:
        self._code, self._cells, self._original = code, cells, cache(compile_original)
        self._names = [given.name for given in inputs]
        self._types = [_variable(given).type for given in inputs]
        self.trust_input = trust

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        given = [*args, *(kwargs[name] for name in self._names[len(args) :])] if kwargs else args
        # The code checks nothing: checking the lifted values would cost as much as a gradient.
        if not self.trust_input:
            pairs = zip(self._types, given, strict=True)
            given = [input_type.filter(value, allow_downcast=True) for input_type, value in pairs]
        return self._code(*[cell[0] for cell in self._cells], *given)

    def __getattr__(self, name: str) -> Any:
        """Whoever looks inside gets the function that they asked for."""
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._original(), name)


def _variable(given: Any) -> Any:
    """The variable of an input or an output of `pytensor.function`."""
    return given.variable if isinstance(given, pytensor.In | pytensor.Out) else given


def _is_borrowed(given: Any) -> bool:
    """Whether an input or an output may share its memory."""
    is_input = isinstance(given, pytensor.In)
    if is_input and (given.mutable or given.value is not None or given.update is not None):
        raise Unshareable(f"{given} has a state")
    return bool(getattr(given, "borrow", False))


class CachingCompiler:
    """A stand-in for `pytensor.function` that compiles each `GraphTemplate` once."""

    def __init__(self) -> None:
        self._function = pytensor.function

    def __call__(self, inputs: Any, outputs: Any = None, *args: Any, **options: Any) -> Any:
        compile_original = partial(self._function, inputs, outputs, *args, **options)
        # A function without inputs runs about once.
        if args or not inputs or outputs is None:
            return compile_original()
        try:
            code, cells = self._shared(inputs, outputs, **options)
        except Exception:  # an Op may refuse general inputs; a true error is raised again here
            FUNCTIONS.compiled += 1
            return compile_original()
        if code is None:
            return compile_original()
        return _SharedFunction(
            code, cells, inputs, options.get("trust_input", False), compile_original
        )

    def _shared(
        self,
        inputs: Any,
        outputs: Any,
        mode: Any = None,
        updates: Any = None,
        givens: Any = None,
        trust_input: bool = False,
        **options: Any,
    ) -> tuple[Any, list[list[Any]]]:
        """The graph's compiled template and its lifted values, or None if the mode is cheap."""
        mode = get_mode(mode)
        if mode.provided_optimizer is None:  # it costs less to build than to look up
            return None, []
        if updates or set(options) - _STATELESS_OPTIONS:
            raise Unshareable("the function has a state")
        is_list = isinstance(outputs, list | tuple)
        outputs = list(outputs) if is_list else [outputs]
        template = GraphTemplate(
            [*map(_variable, inputs)], [*map(_variable, outputs)], dict(givens or ())
        )
        borrowed = tuple(map(_is_borrowed, inputs)), tuple(map(_is_borrowed, outputs))
        settings = digest(type(mode), mode.linker, mode.provided_optimizer, options)

        def compile_graph(lifted: Any, given: Any, results: Any) -> Any:
            given = [pytensor.In(v, borrow=b) for v, b in zip(given, borrowed[0], strict=True)]
            results = [pytensor.Out(v, borrow=b) for v, b in zip(results, borrowed[1], strict=True)]
            code = self._function(
                lifted + given, results if is_list else results[0], mode=mode, **options
            )
            code.trust_input = True
            return code

        code = FUNCTIONS.function(template, (borrowed, is_list, settings), compile_graph)
        return code, template.cells
