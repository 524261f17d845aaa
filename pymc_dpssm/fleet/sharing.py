"""Compiling once for all graphs that differ only in their values.

Each series goes through the whole of `pm.sample` with its own model and fresh steps. Only the
compiler is replaced, so nothing but machine code passes from one fit to the next.
"""

from collections import OrderedDict
from collections.abc import Callable, Hashable
from functools import cache, partial
from typing import Any

import pytensor
from pytensor.compile.mode import get_mode

from pymc_dpssm.fleet.digest import digest
from pymc_dpssm.fleet.lifting import Split, Unshareable

_KEPT = 64  # functions; a model has about four
_HARMLESS = {"accept_inplace", "allow_input_downcast", "name", "on_unused_input"}


class _SharedFunction:
    """Compiled code with one graph's values, in place of a PyTensor function."""

    def __init__(
        self, code: Any, cells: list[list[Any]], trust_input: bool, own: Callable[[], Any]
    ) -> None:
        self._code, self._cells, self._own = code, cells, cache(own)
        self.trust_input = trust_input

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        self._code.trust_input = self.trust_input
        return self._code(*[cell[0] for cell in self._cells], *args, **kwargs)

    def __getattr__(self, name: str) -> Any:
        """Whoever looks inside gets the function that they asked for."""
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._own(), name)


def _variable(given: Any) -> Any:
    return given.variable if isinstance(given, pytensor.In | pytensor.Out) else given


def _input_options(given: Any) -> tuple[str | None, bool]:
    """The name of an input, and whether an output may be a view of it."""
    if not isinstance(given, pytensor.In):
        return given.name, False
    if given.mutable or given.strict or given.value is not None or given.update is not None:
        raise Unshareable(f"{given} has options of its own")
    return given.name, bool(given.borrow)


class Compiler:
    """Stands in for `pytensor.function`. `compiled` counts the functions that were new to it."""

    def __init__(self) -> None:
        self.compiled = 0
        self._function = pytensor.function
        self._codes: OrderedDict[Hashable, Any] = OrderedDict()

    def __call__(self, inputs: Any, outputs: Any = None, *args: Any, **options: Any) -> Any:
        own = partial(self._function, inputs, outputs, *args, **options)
        # A function without inputs runs about once.
        if args or not inputs or outputs is None:
            return own()
        try:
            code, cells = self._shared(inputs, outputs, **options)
        except Exception:  # an Op may refuse general inputs; a true error is raised again here
            self.compiled += 1
            return own()
        if code is None:
            return own()
        return _SharedFunction(code, cells, options.get("trust_input", False), own)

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
        mode = get_mode(mode)
        if mode.provided_optimizer is None:  # it costs less to build than to look up
            return None, []
        if updates or set(options) - _HARMLESS:
            raise Unshareable("the function has a state")
        is_list = isinstance(outputs, list | tuple)
        outputs = list(outputs) if is_list else [outputs]
        split = Split([*map(_variable, inputs)], [*map(_variable, outputs)], dict(givens or ()))
        named = tuple(map(_input_options, inputs))
        borrowed = tuple(isinstance(own, pytensor.Out) and own.borrow for own in outputs)
        how = digest(type(mode), mode.linker, mode.provided_optimizer, options)
        key = split.pattern, named, borrowed, is_list, how
        if (code := self._codes.pop(key, None)) is None:
            lifted, given, results = split.general_graph()
            pairs = zip(given, named, strict=True)
            given = [pytensor.In(own, name=name, borrow=borrow) for own, (name, borrow) in pairs]
            results = [pytensor.Out(*pair) for pair in zip(results, borrowed, strict=True)]
            code = self._function(
                lifted + given, results if is_list else results[0], mode=mode, **options
            )
            self.compiled += 1
        self._codes[key] = code
        if len(self._codes) > _KEPT:
            self._codes.popitem(last=False)
        return code, split.cells
