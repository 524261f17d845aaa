"""Digests of data, functions and models that are equal in every process.

A pickle would not do: it records which objects are identical, the order of sets, and where in a
file a function stands.

Stored fits hold these digests, so any change to what is hashed, or how, makes users fit them again.
"""

import dis
import types
from collections.abc import Iterator
from contextlib import suppress
from hashlib import sha256
from importlib import import_module
from importlib.util import resolve_name
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.op import HasInnerGraph, Op
from pytensor.graph.traversal import toposort
from pytensor.scalar import ScalarOp
from pytensor.tensor.random.type import RandomType

from pymc_dpssm.fleet.libraries import is_library, library_digest
from pymc_dpssm.fleet.stamp_names import (
    is_ours,
    stamp_name,
    stamp_property,
    stamp_state,
    stamp_value,
)

_ATOMS = (type(None), bool, int, float, complex, str, bytes, range, type(...), np.dtype)


def _named(module_name: str | None, name: Any) -> Any:
    """A name from a library, with the library's sources unless the name alone counts."""
    sources = library_digest(module_name)
    return name if sources is None else (name, sources)


def _loaded(code: types.CodeType, operations: tuple[str, ...]) -> Iterator[str]:
    """The names that these bytecode operations load, in the code and the functions inside it."""
    yield from (op.argval for op in dis.get_instructions(code) if op.opname in operations)
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _loaded(constant, operations)


def _imports(code: types.CodeType) -> Iterator[tuple[str, tuple[str, ...]]]:
    """The module and the names of each import, in the code and the functions inside it."""
    ops = [op for op in dis.get_instructions(code) if op.opname != "EXTENDED_ARG"]
    for level, names, op in zip(ops, ops[1:], ops[2:], strict=False):
        if op.opname == "IMPORT_NAME":
            yield "." * level.argval + op.argval, names.argval or ()
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _imports(constant)


def _imported_parts(function: types.FunctionType, attributes: set[str]) -> dict[str, Any]:
    """What a function imports when it runs, apart from modules that count by name alone."""
    parts: dict[str, Any] = {}
    attributes = attributes | set(_loaded(function.__code__, ("IMPORT_FROM",)))
    for relative, names in _imports(function.__code__):
        with suppress(Exception):  # the function may never get there, or only on a worker
            name = resolve_name(relative, function.__globals__.get("__package__"))
            if not is_library(package := name.partition(".")[0]):
                __import__(name, fromlist=names)
                parts[f"import {name}"] = _used_part(import_module(name), attributes)
            elif sources := library_digest(package):
                parts[f"import {name}"] = sources
    return parts


def _used_part(value: Any, attributes: set[str], seen: tuple[Any, ...] = ()) -> Any:
    """Of one of the user's own modules, the members that may be used. Other objects count whole."""
    if not isinstance(value, types.ModuleType) or is_library(value.__name__) or value in seen:
        return value
    members = {name: member for name, member in vars(value).items() if name in attributes}
    return {
        name: _used_part(member, attributes, (*seen, value)) for name, member in members.items()
    }


def _function_parts(function: types.FunctionType) -> Any:
    """A library's function counts by name, and the user's by its code and what that refers to."""
    code, enclosed = function.__code__, {}
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        try:
            enclosed[name] = cell.cell_contents
        except ValueError:  # not assigned yet
            continue
    if is_library(home := function.__globals__.get("__name__")):
        is_made = "<locals>" in function.__qualname__ or not is_library(function.__module__)
        return _named(home, (*stamp_name(function), enclosed if is_made else None))
    names = function.__globals__.keys() & _loaded(code, ("LOAD_GLOBAL", "LOAD_NAME"))
    attributes = set(_loaded(code, ("LOAD_ATTR", "LOAD_METHOD")))
    outer = {name: function.__globals__[name] for name in names} | enclosed
    used = {name: _used_part(value, attributes) for name, value in outer.items()}
    used |= _imported_parts(function, attributes)
    return code, function.__defaults__, function.__kwdefaults__, used


def _class_parts(kind: type) -> Any:
    """A library's class counts by name, and the user's by its bases and members."""
    if is_library(kind.__module__):
        return _named(kind.__module__, stamp_name(kind))
    members = {
        name: member
        for name, member in vars(kind).items()
        if isinstance(member, types.FunctionType) or not name.startswith(("__", "_abc"))
    }
    return kind.__name__, kind.__bases__, members


def _state(value: Any, state: Any) -> Any:
    """An object's attributes, under their stamp names if its class is ours."""
    is_named = isinstance(state, dict) and any(map(is_ours, type(value).__mro__))
    return stamp_state(type(value), state) if is_named else state


def _op_parts(op: Op) -> Any:
    if isinstance(op, HasInnerGraph):
        return type(op), getattr(op, "info", None), op.inner_inputs, op.inner_outputs
    if hasattr(op, "__props__"):
        return type(op), [stamp_property(op, getattr(op, name)) for name in op.__props__]
    return type(op), str(op) if isinstance(op, ScalarOp) else _state(op, vars(op))


def _variable_parts(variable: Variable) -> Any:
    if (node := variable.owner) is not None:
        return node.op, node.inputs, variable.index, variable.name
    if isinstance(variable.type, RandomType):  # sampling seeds it anew
        return None
    if isinstance(variable, SharedVariable):
        return variable.name, variable.get_value(borrow=True)
    if isinstance(variable, Constant):
        return variable.data
    return variable.name, str(variable.type), getattr(variable, "id", None)


def _model_parts(model: pm.Model) -> Any:
    starts = {rv.name: start for rv, start in model.rvs_to_initial_values.items()}
    dims = dict(model.named_vars_to_dims)
    # Only the logp shows the transforms, the data, and the functions of a CustomDist.
    logp = model.logp()
    return dict(model.named_vars), logp, starts, dict(model.coords), dims, model.check_bounds


def _parts(value: Any) -> Any:
    """What an object consists of, in simpler objects."""
    match value:
        case np.ndarray() | np.generic():
            array = np.asarray(value)
            content = array.tolist() if array.dtype.hasobject else array.tobytes()
            mask = np.ma.getmaskarray(value).tobytes() if np.ma.isMA(value) else None
            return str(array.dtype), array.shape, content, mask
        case Variable():
            return _variable_parts(value)
        case Op():
            return _op_parts(value)
        case pm.Model():
            return _model_parts(value)
        case pd.Timestamp():
            return value.isoformat()
        case pd.Index():
            return str(value.dtype), list(value.names), value.to_numpy()
        case pd.Series():
            return value.name, value.index, str(value.dtype), value.to_numpy()
        case pd.DataFrame():
            return value.columns, [column for _, column in value.items()]
        case xr.Variable():
            return value.dims, value.values, value.attrs
        case xr.DataArray():
            return value.name, value.variable, dict(value.coords.variables)
        case xr.Dataset():
            return dict(value.variables), value.attrs
        case types.FunctionType():
            return _function_parts(value)
        case types.CodeType():
            return value.co_code, value.co_consts, value.co_names, value.co_varnames
        case types.ModuleType():
            return _named(value.__name__, value.__name__)
        case type():
            return _class_parts(value)
        case property():
            return value.fget
    # A static method, or a function under a cache or a just-in-time compiler.
    if callable(wrapped := getattr(value, "__dict__", {}).get("__wrapped__")) or isinstance(
        value, staticmethod | classmethod
    ):
        return wrapped or value.__func__
    try:
        reduced = value.__reduce_ex__(4)
    except Exception:  # such as a lock or a file, which says nothing about a result
        return type(value), getattr(value, "__name__", None)
    if isinstance(reduced, str):
        return _named(getattr(value, "__module__", None), reduced)
    parts = [list(part) if isinstance(part, Iterator) else part for part in reduced]
    return type(value), [_state(value, part) for part in parts]


class _Digester:
    """A SHA-256 hash of nested objects, which hashes each object once and survives cycles."""

    def __init__(self) -> None:
        # Holding each object keeps its id from being used again.
        self._seen: dict[int, tuple[Any, bytes]] = {}

    def __call__(self, value: Any) -> bytes:
        value = stamp_value(value)
        if isinstance(value, _ATOMS) and not isinstance(value, np.generic):
            return sha256(
                b"b" + value if isinstance(value, bytes) else repr(value).encode()
            ).digest()
        if id(value) not in self._seen:
            if isinstance(value, Variable):
                self._inputs_first(value)
            self._enter(value)
        return self._seen[id(value)][1]

    def _inputs_first(self, variable: Variable) -> None:
        """Hash a variable's ancestors in order, since a long graph would overflow the stack."""
        if variable.owner and not all(id(v) in self._seen for v in variable.owner.inputs):
            known = [v for v, _ in self._seen.values() if isinstance(v, Variable)]
            for node in toposort([variable], blockers=known):
                for output in node.outputs:
                    if id(output) not in self._seen:
                        self._enter(output)

    def _enter(self, value: Any) -> None:
        """Hash a new object from its parts, with a placeholder for where it contains itself."""
        self._seen[id(value)] = value, b"itself"
        if isinstance(value, list | tuple):
            parts = [b"sequence", *map(self, value)]
        elif isinstance(value, set | frozenset):
            parts = [b"set", *sorted(map(self, value))]
        elif isinstance(value, dict):
            parts = [b"mapping", *sorted(self(key) + self(entry) for key, entry in value.items())]
        else:
            parts = [b"object", self(_parts(value))]
        self._seen[id(value)] = value, sha256(b"".join(parts)).digest()


def digest(*values: Any) -> str:
    """A hash of the values, in hexadecimal, that is the same in every process.

    A function counts with its code and all that it refers to, and a model with its graphs.
    """
    return _Digester()(values).hex()
