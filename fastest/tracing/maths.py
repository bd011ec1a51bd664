"""The functions of `math` and `cmath`, for tracers. They return Python's types, and raise where NumPy gives NaN."""

import cmath
import functools
import math
from collections.abc import Iterator

from fastest.kernels.graph.maths import is_infinite
from fastest.kernels.graph.node import equal
from fastest.tracing.formulas import REAL, is_nan
from fastest.tracing.tape import may_catch
from fastest.tracing.tracers import Array, Operation, Traced, apply, cast, operand, raise_if

_RENAMED = {"pow": "power", "atan2": "arctan2", "lgamma": "gammaln"} | {
    f"a{name}": f"arc{name}" for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")
}
_POLES = {"gammaln", "log", "log2", "log10", "log1p", "arctanh"}
_PARTIAL = {"sqrt", "sin", "cos", "tan", "arcsin", "arccos", "arccosh", "power", "fmod", "gamma", *_POLES}
_GROWING = {"exp", "exp2", "expm1", "sinh", "cosh", "power", "gamma"}


def _raise_as_python(name: str, args: list[Traced], result: Traced) -> None:
    """NaN from numbers is a `ValueError`, and so is a pole. Any other infinity from finite ones is an overflow."""
    sizes, size = [operand(abs(a)) for a in args], operand(abs(result))
    burst = is_infinite(size) * math.prod(map(REAL["isfinite"], sizes))
    if name in _PARTIAL:
        pole = burst if name in _POLES else burst * equal(sizes[0], 0.0) if name in ("power", "gamma") else 0.0
        raise_if(is_nan(size) * math.prod(equal(a, a) for a in sizes) + pole, ValueError("math domain error"))
    if name in _GROWING:
        raise_if(burst, OverflowError("math range error"))


def _function(name: str, kind: type, *args: Traced) -> Traced:
    given = [cast(a.item() if type(a) is Array else a, kind) for a in args]
    if name == "log" and len(given) == 2:
        return _function("log", kind, given[0]) / _function("log", kind, given[1])
    if name == "hypot":
        return cast(functools.reduce(functools.partial(apply, name), given, 0.0), kind)
    result = apply(name, *given)
    if (name in _PARTIAL or name in _GROWING) and may_catch():
        _raise_as_python(name, given, result)
    return cast(result, bool if name.startswith("is") else int if name in ("floor", "ceil", "trunc") else kind)


def stand_ins() -> Iterator[tuple[Operation, Operation]]:
    """Each function, and what takes its place if an argument is traced."""
    for module, kind in ((math, float), (cmath, complex)):
        for own in dir(module):
            if (name := _RENAMED.get(own, own)) in REAL and name != "remainder":
                yield getattr(module, own), functools.partial(_function, name, kind)
    yield cmath.phase, lambda z: _function("arctan2", float, z.imag, z.real)
