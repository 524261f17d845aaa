"""Calls of compiled functions whose arguments are fixed in advance, so that kernels can make them.

A chain takes turns between a model's logp, which PyTensor compiles, and our kernels, whose types
depend on the model. A loop that named them would have to be compiled for each model. So each call
is *bound*: its arguments are laid out in memory once, as Numba would pass them, and a few lines of
LLVM code load them and jump to the function. To the loop, every call is then two addresses.

Arrays are passed without a reference count, and the `BoundCall` keeps them alive. Changing their
contents changes what the next call sees.
"""

import ctypes
import inspect
import struct
from collections.abc import Iterator, Sequence
from functools import cache
from itertools import count
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
from numba.extending import intrinsic

from pymc_dpssm._types import Array
from pymc_dpssm.kernels.runtime.jit import inner_kernel, kernel

_WORD = ir.IntType(64)
_numbers = count()
# The words of Numba's array: then come its shape and its strides.
_MEMINFO, _PARENT, _N_ITEMS, _ITEM_SIZE, _DATA, _SHAPE = range(6)


class Reference(float):
    """A float among a bound call's arguments that is read from `array` () at each call."""

    array: Array

    def __new__(cls, array: Array) -> "Reference":
        reference = super().__new__(cls, array)
        reference.array = array
        return reference


def address_of(array: Array) -> int:
    """Return where an array's data start."""
    return array.__array_interface__["data"][0]


def _generator_words(rng: np.random.Generator) -> Iterator[int]:
    bits, models = rng.bit_generator.ctypes, cpu_target.target_context.data_model_manager
    for outer in models[numba.typeof(rng)]._fields:
        if outer != "bit_generator":
            yield 0
            continue
        for field in models[numba.typeof(rng.bit_generator)]._fields:
            value = 0 if field == "parent" else getattr(bits, field.removeprefix("fnptr_"))
            yield (
                value if isinstance(value, int) else ctypes.cast(value, ctypes.c_void_p).value or 0
            )


def _words(value: Any) -> Iterator[int | Reference]:
    """A value as the machine words in which Numba passes it."""
    if isinstance(value, np.ndarray):
        yield from (0, 0, value.size, value.itemsize, address_of(value))
        yield from value.shape + value.strides
    elif isinstance(value, tuple):
        for field in value:
            yield from _words(field)
    elif isinstance(value, np.random.Generator):
        yield from _generator_words(value)
    elif isinstance(value, Reference):
        yield value
    elif isinstance(value, float):
        yield struct.unpack("q", struct.pack("d", value))[0]
    else:
        yield int(value or 0)


@cache
def _trampoline(kinds: tuple[str, ...]) -> tuple[int, Any]:
    """Compile code that calls a function with arguments of these LLVM types. Returns its address.

    It has Numba's convention for a function of one integer. That is the address of a table: the
    function's address, that of its result, and that of each argument's word.
    """
    known = {"double": ir.DoubleType(), "i8": ir.IntType(8), "i32": ir.IntType(32), "i64": _WORD}
    status, name = ir.IntType(32), f"pymc_dpssm_trampoline_{next(_numbers)}"
    with global_compiler_lock:
        library = cpu_target.target_context.codegen().create_library(name)
        module = library.create_ir_module(name)
        function = ir.Function(module, ir.FunctionType(status, [_WORD] * 3), name)
        builder, (_, exception, table) = ir.IRBuilder(function.append_basic_block()), function.args

        def load(address: Any, kind: Any = _WORD) -> Any:
            return builder.load(builder.inttoptr(address, kind.as_pointer()))

        target, result, *cells = (
            load(builder.add(table, _WORD(8 * i))) for i in range(2 + len(kinds))
        )
        arguments = [result, exception] + [
            load(cell, known[kind]) if kind == "double" else builder.trunc(load(cell), known[kind])
            for cell, kind in zip(cells, kinds, strict=True)
        ]
        callee = ir.FunctionType(status, [argument.type for argument in arguments])
        builder.ret(builder.call(builder.inttoptr(target, callee.as_pointer()), arguments))
        library.add_ir_module(module)
        library.finalize()
        return library.get_pointer_to_function(name), library


@cache
def _entry(function: Any, argument_types: tuple[Any, ...]) -> tuple[int, int, Any]:
    """Compile or load a function, and return its address, its trampoline's and its result type."""
    function.compile(argument_types)
    compiled = function.overloads[argument_types]
    result = compiled.signature.return_type
    signature = cpu_target.target_context.call_conv.get_function_type(result, argument_types)
    kinds = ("i64" if kind.is_pointer else str(kind) for kind in signature.args[2:])
    address = compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)
    return address, _trampoline(tuple(kinds))[0], result


def _dereferenced(value: Any) -> Any:
    if isinstance(value, tuple):
        fields = map(_dereferenced, value)
        return value._make(fields) if hasattr(value, "_make") else tuple(fields)
    return float(value.array) if isinstance(value, Reference) else value


def _size_of(kind: Any) -> tuple[int, int]:
    """The size and the alignment of a value of a Numba type, in bytes."""
    context = cpu_target.target_context
    stored = context.get_data_type(kind)
    return context.get_abi_sizeof(stored), max(context.get_abi_alignment(stored), 1)


class BoundCall:
    """A compiled function with its arguments: arrays, numbers, None, generators and tuples of them.

    A result that holds arrays would leak, so such a function goes through `bind_with_outputs`.
    """

    def __init__(self, function: Any, *arguments: Any) -> None:
        self.function, self.arguments = function, arguments
        if numba.config.DISABLE_JIT:
            return
        if function.py_func.__code__.co_flags & inspect.CO_VARARGS:  # as PyTensor's f(*args)
            arguments = (arguments,)
        address, trampoline, self.result_type = _entry(function, tuple(map(_typeof, arguments)))
        words = list(_words(arguments))
        self._words = np.array([0 if isinstance(w, Reference) else w for w in words], np.int64)
        first, fields = address_of(self._words), self.result_type
        cells = [
            address_of(word.array) if isinstance(word, Reference) else first + 8 * i
            for i, word in enumerate(words)
        ]
        fields = list(fields) if isinstance(fields, types.BaseTuple) else [fields]
        self.result = np.zeros(sum(map(_n_words, fields)) + 1, np.int64)
        self._table = np.array([address, address_of(self.result), *cells], np.int64)
        self.addresses = trampoline, address_of(self._table)


def _n_words(kind: Any) -> int:
    """An upper bound on the words that a result of this type takes."""
    return _SHAPE + 2 * kind.ndim if isinstance(kind, types.Array) else 2


def _typeof(value: Any) -> Any:
    return types.float64 if isinstance(value, Reference) else numba.typeof(value)


@intrinsic
def _jump(typing_context: Any, trampoline: Any, table: Any) -> Any:
    """Make a bound call, and pass on any exception."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        convention, given = context.call_conv, (types.int64,)
        kind = convention.get_function_type(types.none, given)
        function = builder.inttoptr(values[0], kind.as_pointer())
        status, _ = convention.call_function(builder, function, types.none, given, values[1:])
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        return context.get_dummy_value()

    return types.none(types.int64, types.int64), generate


@intrinsic
def copy_bytes(typing_context: Any, target: Any, source: Any, n_bytes: Any) -> Any:
    """Copy memory between two addresses, in compiled code."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        to, of = (builder.inttoptr(value, cgutils.voidptr_t) for value in values[:2])
        cgutils.raw_memcpy(builder, to, of, values[2], 1)
        return context.get_dummy_value()

    return types.none(types.int64, types.int64, types.int64), generate


@intrinsic
def _release(typing_context: Any, meminfo: Any) -> Any:
    """Give up one reference to an array's memory."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = builder.inttoptr(values[0], cgutils.voidptr_t)
        context.nrt.decref(builder, types.MemInfoPointer(types.voidptr), pointer)
        return context.get_dummy_value()

    return types.none(types.int64), generate


@kernel
def run_calls(addresses: Array) -> None:
    """Make the calls of a `CallSequence` in turn, given its `addresses` (calls, 2)."""
    for i in range(len(addresses)):
        _jump(addresses[i, 0], addresses[i, 1])


@inner_kernel
def _collect(result: Array, layout: Array) -> None:
    """Move the arrays in a call's `result` to their targets.

    A row of `layout` has an array's first word in the result, its number of axes, and its target's
    address and shape. A number has -1 axes, and its address and size in place of the shape.
    """
    fits = True
    for row in layout:
        first, n_axes, target = row[0], row[1], row[2]
        if n_axes < 0:
            copy_bytes(target, row[3], row[4])
            continue
        size, data, shape = result[first + _ITEM_SIZE], result[first + _DATA], first + _SHAPE
        n_bytes, is_contiguous = size, True
        for axis in range(n_axes - 1, -1, -1):
            length = result[shape + axis]
            fits &= length == row[3 + axis]
            is_contiguous &= length == 1 or result[shape + n_axes + axis] == n_bytes
            n_bytes *= length
        if fits and is_contiguous:
            copy_bytes(target, data, n_bytes)
        for item in range(n_bytes // size if fits and not is_contiguous else 0):
            source, rest = data, item
            for axis in range(n_axes - 1, -1, -1):
                source += rest % result[shape + axis] * result[shape + n_axes + axis]
                rest //= result[shape + axis]
            copy_bytes(target + item * size, source, size)
        _release(result[first + _MEMINFO])
    if not fits:
        raise ValueError("A variable's shape changed from one draw to the next.")


def bind_with_outputs(
    function: Any, arguments: Sequence[Any], targets: Sequence[Array]
) -> list[BoundCall]:
    """Bind a function that returns a tuple of arrays, and the call that copies them to `targets`.

    The targets are C-contiguous, and have the results' shapes and dtypes.
    """
    call, offset = BoundCall(function, *arguments), 0
    layout = np.zeros((len(targets), 3 + max([2, *(target.ndim for target in targets)])), np.int64)
    for row, kind, target in zip(layout, call.result_type, targets, strict=True):
        is_array, (size, alignment) = isinstance(kind, types.Array), _size_of(kind)
        found = (kind.dtype, kind.ndim) if is_array else (kind, 0)
        if found != (numba.from_dtype(target.dtype), target.ndim) or not target.flags.c_contiguous:
            raise TypeError(f"A result of type {kind} does not fit {numba.typeof(target)}.")
        offset += -offset % alignment
        if is_array:
            row[: 3 + target.ndim] = offset // 8, target.ndim, address_of(target), *target.shape
        else:
            row[1:5] = -1, address_of(target), address_of(call.result) + offset, size
        offset += size
    collect = BoundCall(_collect, call.result, layout)
    collect.arguments += tuple(targets)  # to keep them alive
    return [call, collect]


class CallSequence:
    """Bound calls that one compiled call makes in turn. A kernel runs them by `addresses`."""

    def __init__(self, calls: Sequence[BoundCall]) -> None:
        self._calls = list(calls)
        if not numba.config.DISABLE_JIT:
            self.addresses = np.array([call.addresses for call in calls], np.int64).reshape(-1, 2)

    def __call__(self) -> None:
        if not numba.config.DISABLE_JIT:
            return run_calls(self.addresses)
        for call in self._calls:
            call.function(*_dereferenced(call.arguments))
