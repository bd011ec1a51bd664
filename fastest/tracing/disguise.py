"""A copy of a function in which `np.zeros`, `math.sin`, `float` and their like accept tracers.

Only the copy's own view of its globals and its closure changes. No module is patched.
"""

import cmath
import contextlib
import functools
import math
import sys
import types
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from fastest.tracing.formulas import REAL
from fastest.tracing.tracers import Array, Tracer, apply, dressed

_LIBRARIES = {"numpy", "scipy", *sys.stdlib_module_names}
_RENAMED = {"pow": "power", "atan2": "arctan2"} | {
    f"a{name}": f"arc{name}" for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")
}


def _is_traced(a: Any) -> bool:
    if isinstance(a, list | tuple):
        return any(map(_is_traced, a))
    return isinstance(a, Tracer) or (isinstance(a, np.ndarray) and a.dtype == object)


def _of_numbers(original: Any, name: str) -> Callable[..., Any]:
    return lambda *args: apply(name, *args) if _is_traced(args) else original(*args)


def _of_objects(maker: Any) -> Callable[..., Any]:
    """Like `maker`, but its arrays of floats can take tracers."""

    def make(*args: Any, **options: Any) -> Any:
        if maker in (np.array, np.asarray) and _is_traced(args[0]):
            args, options = args[:1], options | {"dtype": object}
        made = dressed(maker(*args, **options))
        is_numeric = type(made) is np.ndarray and made.ndim and made.dtype.kind in "fc"
        return made.astype(object).view(Array) if is_numeric else made

    return make


def _conversion(kind: type) -> type:
    def convert(_: type, *args: Any) -> Any:
        if not _is_traced(args):
            return kind(*args)
        return args[0] + 1j * args[1] if len(args) > 1 else args[0].item()

    return type(kind.__name__, (), {"__new__": convert, "dtype": np.dtype(kind)})


class _Module:
    def __init__(self, module: types.ModuleType) -> None:
        self._module = module

    def __getattr__(self, name: str) -> Any:
        return _swapped(getattr(self._module, name), {})


@functools.cache
def _substitutes() -> dict[int, Any]:
    """By the identity of what they stand for."""
    found: dict[Any, Any] = {kind: _conversion(kind) for kind in (float, complex, np.float64, np.complex128)}
    found |= {maker: _of_objects(maker) for maker in (np.array, np.asarray, np.eye, np.identity, np.diag, np.full)}
    found |= {maker: _of_objects(maker) for maker in (np.zeros, np.ones, np.zeros_like, np.ones_like, np.copy)}
    found |= {np.empty: found[np.zeros], np.empty_like: found[np.zeros_like]}
    for module in (math, cmath):
        names = {name: _RENAMED.get(name, name) for name in dir(module) if name != "remainder"}
        found |= {getattr(module, a): _of_numbers(getattr(module, a), b) for a, b in names.items() if b in REAL}
    found |= {module: _Module(module) for module in (np, math, cmath)}
    return {id(original): substitute for original, substitute in found.items()}


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)


def _copy(function: Any, copies: dict[int, Any]) -> Any:
    space, cells = {"__builtins__": function.__builtins__}, tuple(types.CellType() for _ in function.__closure__ or ())
    copy = copies[id(function)] = types.FunctionType(function.__code__, space, None, function.__defaults__, cells)
    copy.__kwdefaults__ = function.__kwdefaults__
    for name in _names(function.__code__):
        for source in (function.__builtins__, function.__globals__):
            if name in source:
                space[name] = _swapped(source[name], copies)
    for cell, original in zip(cells, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # an empty cell
            cell.cell_contents = _swapped(original.cell_contents, copies)
    return copy


def _swapped(value: Any, copies: dict[int, Any]) -> Any:
    if (known := _substitutes().get(id(value), copies.get(id(value)))) is not None:
        return known
    if type(value).__module__.startswith("numba.") and hasattr(value, "py_func"):
        value = value.py_func
    if isinstance(value, types.FunctionType) and str(value.__module__).partition(".")[0] not in _LIBRARIES:
        return copies.get(id(value)) or _copy(value, copies)
    if isinstance(value, types.MethodType):
        return types.MethodType(_swapped(value.__func__, copies), value.__self__)
    if isinstance(value, functools.partial):
        return functools.partial(_swapped(value.func, copies), *value.args, **value.keywords)
    return value


def disguised(function: Any) -> Any:
    """The copy. The plain functions that it calls are copied too."""
    swapped = _swapped(function, {})
    return _swapped(function.__call__, {}) if swapped is function else swapped
