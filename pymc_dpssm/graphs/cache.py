"""The functions that this process has compiled, by the pattern of their graphs."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any

from pymc_dpssm.graphs.template import GraphTemplate

_MAX_FUNCTIONS = 128  # a model has about four


class FunctionCache:
    """The compiled code of recent patterns. It holds no data, and `compiled` counts its misses."""

    def __init__(self) -> None:
        self.compiled = 0
        self._functions: OrderedDict[Hashable, Any] = OrderedDict()
        self.lock = threading.RLock()

    def function(
        self, template: GraphTemplate, settings: Hashable, compile_graph: Callable[..., Any]
    ) -> Any:
        """The function for a pattern, from `compile_graph(*template.general_graph())` if it is new.

        `settings` stands for all else that decides the code.
        """
        key = template.pattern, settings
        with self.lock:
            if (function := self._functions.pop(key, None)) is None:
                function = compile_graph(*template.general_graph())
                self.compiled += 1
            self._functions[key] = function
            if len(self._functions) > _MAX_FUNCTIONS:
                self._functions.popitem(last=False)
        return function


FUNCTIONS = FunctionCache()
