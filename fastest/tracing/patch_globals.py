"""A copy of a function in which `np.zeros`, `math.sin`, `float` and their like accept tracers.

Only the copy's own view of its globals and its closure changes. No module is patched.
"""

import cmath
import contextlib
import functools
import math
import sys
import types
from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np

from fastest.tracing import maths, scipy_functions
from fastest.tracing.indexing import Selection
from fastest.tracing.pairs import Pair
from fastest.tracing.tape import current
from fastest.tracing.tracers import (
    PATCHED,
    Array,
    Operation,
    Traced,
    Tracer,
    as_view,
    call_function,
    call_ufunc,
    cast,
    entries,
    kind_of,
    number,
    operand,
    plain,
)

Anything: TypeAlias = Any  # that a user's function can refer to

LIBRARIES = {"numpy", "scipy", *sys.stdlib_module_names}
_TRACING = (
    *("fastest.steps", "fastest.recursive", "fastest.tracing", "fastest.signals", "fastest.statespace.discretize"),
    *("fastest.quaternion", "fastest.core.listed"),
)
MOST_OPENED = 20_000  # entries of a captured array
_DISPATCHER = type(np.sum)  # of NumPy's functions that look for stand-ins, though not inside a list


def _is_traced(a: Traced) -> bool:
    if type(a) in (list, tuple):
        return any(map(_is_traced, a))
    return type(a) in (Tracer, Array, Selection) or (
        isinstance(a, np.ndarray) and any(type(b) is Tracer for b in entries(a))
    )


class _Switch:
    """`original`, until an argument is traced."""

    def __init__(self, original: Operation, stand_in: Operation) -> None:
        self._original, self._stand_in = original, stand_in

    def __call__(self, *args: Traced, **options: Traced) -> Traced:
        return (self._stand_in if _is_traced([*args, *options.values()]) else self._original)(*args, **options)

    def __getattr__(self, name: str) -> object:
        found = getattr(self._original, name)
        if isinstance(self._original, np.ufunc) and name in ("reduce", "accumulate", "outer"):
            return _Switch(found, functools.partial(call_ufunc, self._original, name))
        return found


def _kind(dtype: Traced, otherwise: Traced) -> type:
    return kind_of(otherwise) if dtype is None or np.dtype(dtype).kind == "O" else np.dtype(dtype).type


def _array(a: Traced, dtype: Traced = None, *, ndmin: int = 0, copy: bool | None = True, **layout: Traced) -> Traced:
    kind = _kind(dtype, a)
    if not copy and type(a) is Array and kind is kind_of(a) and a.ndim >= ndmin:
        return a
    is_flat = type(a) in (list, tuple) and all(type(b) in (Tracer, float) for b in a)  # NumPy need not probe each
    return cast(np.array(np.fromiter(a, object) if is_flat else plain(a), object, ndmin=ndmin), kind)


def _full(shape: Traced, fill_value: Traced, dtype: Traced = None) -> Traced:
    return cast(np.full(shape, plain(fill_value), object), _kind(dtype, fill_value))


def _open(maker: Operation) -> Operation:
    """Like `maker`, but its arrays of floats can take tracers."""

    def make(*args: Traced, **options: Traced) -> Traced:
        made = maker(*args, **options)
        if type(made) is not np.ndarray or not made.ndim or any(made is a for a in args):
            return made
        if made.dtype == object and maker in (np.zeros, np.ones, np.eye, np.identity):  # from `dtype=x.dtype`
            made = made.astype(float)
        return cast(made, made.dtype.type) if made.dtype in (np.float64, np.complex128) else made

    return make


class _Conversion(type):
    """The type of the stand-ins for `float` and its like."""

    kind: type

    def __call__(cls, *args: Traced, **options: Traced) -> Traced:
        if not _is_traced(args):
            return cls.kind(*args, **options)
        if len(args) > 1:  # complex(a, b) is a + b i, with no product in which a NaN could spread
            a, b = (operand(cast(part, complex)) for part in args)
            return number(a + Pair(-b.imag, b.real), cls.kind)
        a = args[0]
        return cast(a.item() if type(a) is Array and cls.kind.__module__ == "builtins" else a, cls.kind)

    def __instancecheck__(cls, instance: object) -> bool:
        return isinstance(instance, cls.kind)

    def __eq__(cls, other: object) -> bool:
        return other is cls or other is cls.kind

    __hash__ = type.__hash__


class _Module:
    def __init__(self, module: types.ModuleType) -> None:
        self._module = module

    def __getattr__(self, name: str) -> object:
        return _swapped(getattr(self._module, name), {})


@functools.cache
def _numpy(function: Operation) -> _Switch:
    if isinstance(function, np.ufunc):
        return _Switch(function, functools.partial(call_ufunc, function, "__call__"))
    return _Switch(function, functools.partial(call_function, function))


@functools.cache
def _substitutes() -> dict[int, object]:
    """By the identity of what they stand for."""
    kinds = int, float, complex, np.int64, np.float64, np.complex128
    found: dict[object, object] = {k: _Conversion(k.__name__, (), {"kind": k, "dtype": np.dtype(k)}) for k in kinds}
    view = functools.partial(_array, copy=None)
    makers: dict[Operation, Operation] = {np.array: _array, np.asarray: view, np.asanyarray: view, np.full: _full}
    found |= {maker: _open(_Switch(maker, stand_in)) for maker, stand_in in makers.items()}
    found |= {maker: _open(maker) for maker in (np.eye, np.identity, np.zeros, np.ones)}
    found |= {maker: _open(_numpy(maker)) for maker in (np.diag, np.zeros_like, np.ones_like, np.copy)}
    found |= {np.empty: found[np.zeros], np.empty_like: found[np.zeros_like]}
    found |= {original: _Switch(original, stand_in) for original, stand_in in maths.stand_ins()}
    found |= {module: _Module(module) for module in (np, np.linalg, math, cmath)}
    return {id(original): substitute for original, substitute in found.items()}


def names_in(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from names_in(constant)


def _import(
    name: str, scope: Anything = None, local: Anything = None, members: Anything = (), level: int = 0
) -> object:
    """For an `import` inside the function."""
    module = __import__(name, scope, local, members, level)
    return module if members == [] else _swapped(module, {})  # C code passes a list, and must get the module itself


def _from_scipy(value: Anything) -> object | None:
    """What stands in for one of SciPy's modules or functions, if anything does."""
    if isinstance(value, types.ModuleType):
        return _Module(value) if value.__name__ in ("scipy", "scipy.linalg", "scipy.special") else None
    package, part, *_ = f"{value.__module__}.".split(".")
    stand_in = scipy_functions.STAND_INS.get((part, value.__name__)) if package == "scipy" else None
    return stand_in and _Switch(value, stand_in)


def _copy(function: Anything, copies: dict[int, object]) -> Operation:
    space = {
        "__builtins__": function.__builtins__ | {"__import__": _import},
        "__name__": function.__module__,
        PATCHED: True,
    }
    cells = tuple(types.CellType() for _ in function.__closure__ or ())
    copy = copies[id(function)] = types.FunctionType(function.__code__, space, None, None, cells)
    copy.__defaults__ = tuple(_swapped(a, copies) for a in function.__defaults__ or ())
    copy.__kwdefaults__ = {name: _swapped(a, copies) for name, a in (function.__kwdefaults__ or {}).items()}
    for name in names_in(function.__code__):
        for source in (function.__builtins__, function.__globals__):
            if name in source:
                space[name] = _swapped(source[name], copies)
    for cell, original in zip(cells, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # an empty cell
            cell.cell_contents = _swapped(original.cell_contents, copies)
    return copy


def _is_from_library(function: types.FunctionType) -> bool:
    """Those of ours that deal with tracers take them as they are."""
    return str(function.__module__).partition(".")[0] in LIBRARIES or str(function.__module__).startswith(_TRACING)


def _swapped(value: Anything, copies: dict[int, object]) -> Anything:
    if (known := _substitutes().get(id(value), copies.get(id(value)))) is not None:
        return known
    if type(value) is np.ndarray and (tape := current.get()) is not None and tape.opens_arrays:
        is_small = value.dtype in (np.float64, np.complex128) and value.ndim and value.size <= MOST_OPENED
        return as_view(cast(value, value.dtype.type)) if is_small else value
    if type(value) in (np.ufunc, _DISPATCHER):
        return _numpy(value)
    if isinstance(value, types.ModuleType | types.FunctionType) and (found := _from_scipy(value)):
        return found
    if type(value).__module__.startswith("numba.") and hasattr(value, "py_func"):
        value = value.py_func
    if isinstance(value, types.FunctionType) and not _is_from_library(value):
        return copies.get(id(value)) or _copy(value, copies)
    if isinstance(value, types.MethodType):
        return types.MethodType(_swapped(value.__func__, copies), value.__self__)
    if isinstance(value, functools.partial):
        return functools.partial(_swapped(value.func, copies), *value.args, **value.keywords)
    return value


def patched(function: Anything) -> Operation:
    """The copy. The plain functions that it calls are copied too."""
    swapped = _swapped(function, {})
    return _swapped(function.__call__, {}) if swapped is function else swapped
