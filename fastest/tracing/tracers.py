"""The stand-ins that a user's function is called on: they behave as NumPy's numbers and arrays, and write a tape."""

import functools
import numbers
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from fastest.tracing.formulas import COMPLEX, REAL, Pair, Value
from fastest.tracing.tape import Tape, Untraceable

Traced: TypeAlias = Any  # a tracer, a number, or an array or a list of them

_REALS = (float, int, np.floating, np.integer, np.bool_)
_BITWISE = {"bitwise_and", "bitwise_or", "invert"}
_TRUTHS = {name for name in REAL if name.startswith(("less", "greater", "logical", "is")) or "equal" in name} | _BITWISE


def operand(a: Traced) -> Traced:
    """A number or a tracer, as the formulas take it."""
    if type(a) is Tracer:
        return a.inner
    if isinstance(a, _REALS):
        return float(a)
    if isinstance(a, complex | np.complexfloating):
        return Pair(float(a.real), float(a.imag))
    if isinstance(a, np.ndarray) and not a.ndim:
        return operand(a.item())
    raise Untraceable(f"it computes with a {type(a).__name__}")


def paired(a: Traced) -> Pair:
    return a if type(a) is Pair else Pair(a, 0.0)


def _on_numbers(name: str, *args: Traced) -> Traced:
    operands = [operand(a) for a in args]
    if name in _BITWISE and not all(getattr(a, "is_truth", isinstance(a, bool | np.bool_)) for a in args):
        raise Untraceable("it uses a value as an integer, for its bits")
    formulas = COMPLEX if Pair in map(type, operands) else REAL
    if name not in formulas:
        raise Untraceable(f"it calls {name}{' on a complex number' * (name in REAL)}, which has no compiled form")
    result = formulas[name](*(operands if formulas is REAL else map(paired, operands)))
    if type(result) is Pair and Value not in (type(result.real), type(result.imag)):
        return complex(result.real, result.imag)
    if type(result) not in (Value, Pair):
        return bool(result) if name in _TRUTHS else result
    return Tracer(result, name in _TRUTHS)


def plain(a: Traced) -> Traced:
    """An argument that NumPy will not hand back to this module."""
    if type(a) in (list, tuple):
        return type(a)(map(plain, a))
    return np.array(a, object) if type(a) is Tracer else a.view(np.ndarray) if type(a) is Array else a


def dressed(a: Traced) -> Traced:
    """The inverse of `plain`."""
    if type(a) in (list, tuple):
        return type(a)(map(dressed, a))
    if isinstance(a, np.ndarray) and a.dtype == object:
        return a.view(Array) if a.ndim else a.item()
    return a


@functools.cache
def _ufunc(name: str, inputs: int) -> Traced:
    return np.frompyfunc(functools.partial(_on_numbers, name), inputs, 1, identity=_IDENTITIES.get(name))


_IDENTITIES = {"add": 0.0, "multiply": 1.0, "logical_and": 1.0, "logical_or": 0.0}


def apply(name: str, *args: Traced) -> Traced:
    """The function `name`, elementwise."""
    for a in args:
        if isinstance(a, np.ndarray | list | tuple):
            return dressed(_ufunc(name, len(args))(*plain(args)))
    return _on_numbers(name, *args)


def _clip(a: Traced, a_min: Traced = None, a_max: Traced = None, *, min: Traced = None, max: Traced = None) -> Traced:
    for name, bound in (("maximum", a_min), ("maximum", min), ("minimum", a_max), ("minimum", max)):
        a = a if bound is None else apply(name, a, bound)
    return a


def _norm(x: Traced, ord: Traced = None, axis: Traced = None, keepdims: bool = False) -> Traced:
    if ord is None or (ord == 2 and (np.ndim(x) == 1 or isinstance(axis, int))):
        real, imag = apply("real", x), apply("imag", x)
        return apply("sqrt", np.sum(real * real + imag * imag, axis=axis, keepdims=keepdims))
    return np.linalg.norm(plain(abs(x)), ord, axis, keepdims)


def _solve(A: Traced, B: Traced) -> Traced:
    """Gauss–Jordan elimination, with the larger pivot chosen by `where`."""
    rows = list(dressed(np.column_stack(plain([A, B])).astype(object)))
    for j in range(len(rows)):
        for i in range(j + 1, len(rows)):
            swap = abs(rows[i][j]) > abs(rows[j][j])
            rows[j], rows[i] = apply("where", swap, rows[i], rows[j]), apply("where", swap, rows[j], rows[i])
        pivot = rows[j] / rows[j][j]
        rows = [pivot if i == j else row - row[j] * pivot for i, row in enumerate(rows)]
    return np.stack(rows)[:, len(rows) :].reshape(np.shape(B))


def _interp(x: Traced, xp: Traced, fp: Traced) -> Traced:
    result = fp[0]
    for left, right, low, high in zip(xp[:-1], xp[1:], fp[:-1], fp[1:], strict=True):
        result = apply("where", x >= left, low + (x - left) * ((high - low) / (right - left)), result)
    return apply("where", x >= xp[-1], fp[-1], result)


# Those of NumPy's functions that would be wrong, fail, or branch, on an array of objects.
_FUNCTIONS: dict[Traced, Callable[..., Traced]] = {
    np.where: functools.partial(apply, "where"),
    np.real: functools.partial(apply, "real"),
    np.imag: functools.partial(apply, "imag"),
    np.angle: lambda z: apply("arctan2", apply("imag", z), apply("real", z)),
    np.clip: _clip,
    np.interp: _interp,
    np.round: lambda a, decimals=0: apply("rint", a * 10.0**decimals) / 10.0**decimals,
    np.sinc: lambda a: apply("where", a == 0, 1.0, np.sin(np.pi * a) / (np.pi * a)),
    np.linalg.norm: _norm,
    np.linalg.solve: _solve,
    np.linalg.inv: lambda A: _solve(A, np.eye(len(A))),
}


class _Protocols:
    def __array_ufunc__(
        self, ufunc: Traced, method: str, *args: Traced, out: Traced = None, **options: Traced
    ) -> Traced:
        if ufunc.signature:  # matmul and its like
            result = dressed(getattr(ufunc, method)(*plain(args), **options))
        elif method == "__call__" and not options.keys() - {"dtype", "casting", "subok"}:
            result = apply(ufunc.__name__, *args)
        else:
            options.pop("dtype", None)
            result = dressed(getattr(_ufunc(ufunc.__name__, ufunc.nin), method)(*plain(args), **options))
        if out is None:
            return result
        out[0][...] = result
        return out[0]

    def __array_function__(self, function: Traced, kinds: Traced, args: Traced, options: Traced) -> Traced:
        if function in _FUNCTIONS:
            return _FUNCTIONS[function](*args, **options)
        return dressed(function(*plain(args), **{name: plain(a) for name, a in options.items()}))

    @property
    def real(self) -> Traced:
        return apply("real", self)

    @property
    def imag(self) -> Traced:
        return apply("imag", self)

    def conj(self) -> Traced:
        return apply("conjugate", self)

    def clip(self, *bounds: Traced, **named: Traced) -> Traced:
        return _clip(self, *bounds, **named)

    def astype(self, dtype: Traced, **options: Traced) -> Traced:
        if np.dtype(dtype).kind not in "fcO":
            raise Untraceable(f"it converts to {np.dtype(dtype)}")
        return +self  # type: ignore[operator]


class Array(_Protocols, np.ndarray):  # type: ignore[misc, override]
    """An array of tracers and numbers."""


def _operators(name: str) -> tuple[Traced, Traced]:
    return (lambda *args: apply(name, *args)), (lambda a, b: apply(name, b, a))


@numbers.Number.register
class Tracer(_Protocols):
    """A real or complex number that depends on the function's arguments."""

    __slots__ = ("inner", "is_truth")
    shape, ndim, size = (), 0, 1

    def __init__(self, inner: Value | Pair, is_truth: bool = False) -> None:
        self.inner, self.is_truth = inner, is_truth

    __add__, __radd__ = _operators("add")
    __sub__, __rsub__ = _operators("subtract")
    __mul__, __rmul__ = _operators("multiply")
    __truediv__, __rtruediv__ = _operators("divide")
    __floordiv__, __rfloordiv__ = _operators("floor_divide")
    __mod__, __rmod__ = _operators("remainder")
    __pow__, __rpow__ = _operators("power")
    __and__, __rand__ = _operators("bitwise_and")
    __or__, __ror__ = _operators("bitwise_or")
    __lt__, __gt__ = _operators("less")
    __le__, __ge__ = _operators("less_equal")
    __eq__, __ne__ = _operators("equal")[0], _operators("not_equal")[0]
    __neg__, __abs__, __invert__ = (_operators(name)[0] for name in ("negative", "absolute", "invert"))
    __floor__, __ceil__, __round__ = (_operators(name)[0] for name in ("floor", "ceil", "rint"))
    __pos__ = item = copy = _operators("positive")[0]

    def __getattr__(self, name: str) -> Traced:
        """On an array of objects, NumPy's `sin` calls each entry's `sin`."""
        if name not in REAL:
            raise AttributeError(f"a traced number has no attribute {name!r}")
        return functools.partial(apply, name, self)

    @property
    def _tape(self) -> Tape:
        parts = paired(self.inner)
        return (parts.real if type(parts.real) is Value else parts.imag).tape

    def __bool__(self) -> bool:
        return self._tape.decide((self if type(self.inner) is Value else self != 0).inner.at)  # type: ignore[union-attr]

    def __float__(self) -> float:
        self._tape.refuse("it passes a value to code that needs a plain float")

    def __complex__(self) -> complex:
        self._tape.refuse("it passes a value to code that needs a plain complex number")

    def __index__(self) -> int:
        self._tape.refuse("it uses a value as an integer or an index")
