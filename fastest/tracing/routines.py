"""Those of NumPy's functions that would be wrong, fail, or branch, on an array of objects."""

import functools
import sys
from collections.abc import Callable

import numpy as np

from fastest.tracing import formulas
from fastest.tracing.formulas import Real
from fastest.tracing.kinds import BOOLEANS, COMPLEXES, FLOATS
from fastest.tracing.tape import may_catch
from fastest.tracing.tracers import (
    ROUTINES,
    Operation,
    Traced,
    apply,
    call_ufunc,
    cast,
    dressed,
    kind_of,
    number,
    operand,
    plain,
    raise_if,
    refuse,
)


def _each(formula: Callable[..., Real], a: Traced, *others: Traced) -> Traced:
    """A formula of real numbers, on each entry of `a`."""
    fixed = [operand(b) for b in others]
    return dressed(np.frompyfunc(lambda b: number(formula(operand(b), *fixed), np.float64), 1, 1)(plain(a)))


def _array(a: Traced) -> Traced:
    return cast(a, kind_of(a))


def _by_parts(function: Operation, a: Traced) -> Traced:
    return function(a) if kind_of(a) not in COMPLEXES else function(a.real) + 1j * function(a.imag)


def _where(mask: Traced, a: Traced, b: Traced) -> Traced:
    return apply("where", cast(mask, np.bool_), a, b)


def _clip(a: Traced, a_min: Traced = None, a_max: Traced = None, *, min: Traced = None, max: Traced = None) -> Traced:
    for name, bound in (("maximum", a_min), ("maximum", min), ("minimum", a_max), ("minimum", max)):
        a = a if bound is None else apply(name, a, bound)
    return a


def _round(a: Traced, decimals: int = 0) -> Traced:
    rounded = functools.partial(_each, lambda b: formulas.rounded(b, decimals, in_decimal=False))
    return cast(_by_parts(rounded, _array(a)), kind_of(a))


def _nan_to_num(
    x: Traced, copy: bool = True, nan: Traced = 0.0, posinf: Traced = None, neginf: Traced = None
) -> Traced:
    def replaced(a: Real, for_nan: Real, high: Real, low: Real) -> Real:
        finite = formulas.select(formulas.is_infinite(a), formulas.select(formulas.less(a, 0.0), low, high), a)
        return formulas.select(formulas.equal(a, a), finite, for_nan)

    if kind_of(x) not in FLOATS + COMPLEXES:
        return _array(x)
    ends = sys.float_info.max if posinf is None else posinf, -sys.float_info.max if neginf is None else neginf
    result = _by_parts(lambda a: _each(replaced, a, nan, *ends), _array(x))
    if not copy and isinstance(x, np.ndarray):
        x[...] = result
    return result


def _diff(a: Traced, n: int = 1, axis: int = -1, **ends: Traced) -> Traced:
    a = dressed(np.diff(plain(_array(a)), 0, axis))
    if kind_of([a, *ends.values()]) not in BOOLEANS:
        floats = {name: plain(1.0 * _array(end)) for name, end in ends.items()}
        return cast(np.diff(plain(1.0 * a), n, axis, **floats), kind_of([a, *ends.values()]))
    for _ in range(n):
        a, ends = _diff(1 * a, 1, axis, **ends) != 0, {}
    return a


def _extreme(ufunc: np.ufunc, a: Traced, axis: Traced = None, **options: Traced) -> Traced:
    a = np.asarray(plain(_array(a)))
    if axis is None and a.ndim > 1 and not options:
        a = a.ravel()
    return call_ufunc(ufunc, "reduce", a, axis=axis, **options)


def _full_like(a: Traced, fill_value: Traced, dtype: Traced = None, *, shape: Traced = None) -> Traced:
    made = np.empty(np.shape(plain(a)) if shape is None else shape, object)
    made[...] = plain(fill_value)
    return cast(made, kind_of(a) if dtype is None or np.dtype(dtype).kind == "O" else np.dtype(dtype).type)


def _filled_with(value: int) -> Operation:
    return lambda a, *args, **options: _full_like(a, value, *args, **options)


def _norm(x: Traced, ord: Traced = None, axis: Traced = None, keepdims: bool = False) -> Traced:
    x = 1.0 * _array(x)
    if ord is None or (ord == 2 and (np.ndim(x) == 1 or isinstance(axis, int))):
        return apply("sqrt", np.sum(x.real * x.real + x.imag * x.imag, axis=axis, keepdims=keepdims))
    return dressed(np.linalg.norm(plain(abs(x)), ord, axis, keepdims))


def _solve(A: Traced, B: Traced) -> Traced:
    """Gauss–Jordan elimination, with the larger pivot chosen by `where`."""
    if np.ndim(plain(A)) != 2 or np.ndim(plain(B)) > 2 or len(A) != len(A[0]):
        refuse([A, B], "it solves with what is not one square matrix")
    rows = list(1.0 * _array(np.column_stack(plain([_array(A), _array(B)]))))
    for j in range(len(rows)):
        for i in range(j + 1, len(rows)):
            swap = _each(formulas.less, abs(rows[j][j]), abs(rows[i][j]))
            rows[j], rows[i] = apply("where", swap, rows[i], rows[j]), apply("where", swap, rows[j], rows[i])
        if may_catch():
            raise_if(formulas.equal(operand(abs(rows[j][j])), 0.0), np.linalg.LinAlgError("Singular matrix"))
        pivot = rows[j] / rows[j][j]
        rows = [pivot if i == j else row - row[j] * pivot for i, row in enumerate(rows)]
    return np.stack(rows)[:, len(rows) :].reshape(np.shape(plain(B)))


def _interp(x: Traced, xp: Traced, fp: Traced) -> Traced:
    if len(xp) != len(fp):
        raise ValueError("fp and xp are not of the same length")
    return _by_parts(lambda values: _each(formulas.interpolated, x, *xp, *values), _array(fp))


def _sinc(a: Traced) -> Traced:
    if kind_of(a := _array(a)) in COMPLEXES:
        return _where(a == 0, 1.0, np.sin(np.pi * a) / (np.pi * a))
    return _each(formulas.sinc, a)


ROUTINES |= {
    np.where: _where,
    np.real: functools.partial(apply, "real"),
    np.imag: functools.partial(apply, "imag"),
    np.angle: lambda z: apply("arctan2", 1.0 * apply("imag", z), apply("real", z)),
    np.iscomplexobj: lambda a: kind_of(a) in COMPLEXES,
    np.isrealobj: lambda a: kind_of(a) not in COMPLEXES,
    np.iscomplex: lambda a: apply("not_equal", apply("imag", a), 0),
    np.isreal: lambda a: apply("equal", apply("imag", a), 0),
    np.clip: _clip,
    np.interp: _interp,
    np.nan_to_num: _nan_to_num,
    np.diff: _diff,
    np.sinc: _sinc,
    np.full_like: _full_like,
    np.ones_like: _filled_with(1),
    np.linalg.norm: _norm,
    np.linalg.solve: _solve,
    np.linalg.inv: lambda A: _solve(A, np.eye(len(A))),
}
ROUTINES |= dict.fromkeys([np.zeros_like, np.empty_like], _filled_with(0))
ROUTINES |= dict.fromkeys([np.round, np.around], _round)
ROUTINES |= dict.fromkeys([np.max, np.amax], functools.partial(_extreme, np.maximum))
ROUTINES |= dict.fromkeys([np.min, np.amin], functools.partial(_extreme, np.minimum))
