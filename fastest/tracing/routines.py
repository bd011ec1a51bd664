"""Those of NumPy's functions that would be wrong, fail, or branch, on an array of objects."""

import functools
import sys
from collections.abc import Callable

import numpy as np

from fastest.tracing import formulas
from fastest.tracing.formulas import Real
from fastest.tracing.kinds import BOOLEANS, COMPLEXES, FLOATS
from fastest.tracing.tracers import (
    ROUTINES,
    Array,
    Operation,
    Traced,
    apply,
    as_array,
    as_view,
    call_ufunc,
    cast,
    dressed,
    from_operands,
    kind_of,
    on_objects,
    operands,
    plain,
)


def _each(formula: Callable[..., Real], a: Traced, *others: Traced) -> Traced:
    """A formula of real numbers, on each entry of `a`."""
    array, fixed = operands(a, list(others))
    return from_operands(np.asarray(np.frompyfunc(lambda b: formula(b, *fixed), 1, 1)(array), object), np.float64)[()]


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
    return cast(_by_parts(rounded, as_array(a)), kind_of(a))


def _nan_to_num(
    x: Traced, copy: bool = True, nan: Traced = 0.0, posinf: Traced = None, neginf: Traced = None
) -> Traced:
    def replaced(a: Real, for_nan: Real, high: Real, low: Real) -> Real:
        finite = formulas.select(formulas.is_infinite(a), formulas.select(formulas.less(a, 0.0), low, high), a)
        return formulas.select(formulas.equal(a, a), finite, for_nan)

    if kind_of(x) not in FLOATS + COMPLEXES:
        return as_array(x)
    ends = sys.float_info.max if posinf is None else posinf, -sys.float_info.max if neginf is None else neginf
    result = _by_parts(lambda a: _each(replaced, a, nan, *ends), as_array(x))
    if not copy and isinstance(x, np.ndarray):
        x[...] = result
    return result


def _diff(a: Traced, n: int = 1, axis: int = -1, **ends: Traced) -> Traced:
    a = dressed(np.diff(plain(as_array(a)), 0, axis))
    if kind_of([a, *ends.values()]) not in BOOLEANS:
        floats = {name: plain(1.0 * as_array(end)) for name, end in ends.items()}
        return cast(np.diff(plain(1.0 * a), n, axis, **floats), kind_of([a, *ends.values()]))
    for _ in range(n):
        a, ends = _diff(1 * a, 1, axis, **ends) != 0, {}
    return a


def _extreme(ufunc: np.ufunc, a: Traced, axis: Traced = None, **options: Traced) -> Traced:
    a = np.asarray(plain(as_array(a)))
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
    x = 1.0 * as_array(x)
    if ord is None or (ord == 2 and (np.ndim(x) == 1 or isinstance(axis, int))):
        return apply("sqrt", np.sum(x.real * x.real + x.imag * x.imag, axis=axis, keepdims=keepdims))
    return dressed(np.linalg.norm(plain(abs(x)), ord, axis, keepdims))


def _sort(a: Traced, axis: Traced = -1, **hints: Traced) -> Traced:
    """By a network of exchanges between neighbours. NaN goes to the end."""
    rows = list(np.ravel(as_array(a)) if axis is None else np.moveaxis(as_array(a), axis, 0))
    for start in range(len(rows)):
        for i in range(start % 2, len(rows) - 1, 2):
            rows[i : i + 2] = apply("fmin", *rows[i : i + 2]), apply("maximum", *rows[i : i + 2])
    return np.moveaxis(as_array(rows), 0, axis or 0)


def _median(a: Traced, axis: Traced = None) -> Traced:
    rows = np.moveaxis(1.0 * _sort(a, axis), axis or 0, 0)
    return _where(np.isnan(rows[-1]), np.nan, rows[(len(rows) - 1) // 2] / 2 + rows[len(rows) // 2] / 2)


def _sum(a: Traced, *args: Traced, **options: Traced) -> Traced:
    return on_objects(np.sum, np.sum, (_where(options.pop("where"), a, 0) if "where" in options else a, *args), options)


def _var(a: Traced, axis: Traced = None, dtype: Traced = None, *, ddof: float = 0, keepdims: bool = False) -> Traced:
    a = 1.0 * as_array(a).astype(dtype or object)
    deviations = a - np.mean(a, axis, keepdims=True)
    total = np.sum(deviations.real**2 + deviations.imag**2, axis, keepdims=keepdims)
    return total / np.float64(max(a.size // total.size - ddof, 0))


def _cov(m: Traced, *, rowvar: bool = True, bias: bool = False, ddof: float | None = None) -> Traced:
    rows = np.atleast_2d(m := 1.0 * as_array(m))
    rows = rows if rowvar or m.ndim < 2 else rows.T
    deviations = rows - np.mean(rows, 1, keepdims=True)
    found = deviations @ deviations.conj().T / np.float64(rows.shape[1] - (1 - bias if ddof is None else ddof))
    return found if len(found) > 1 else found[0, 0]


def _average(a: Traced, axis: Traced = None, weights: Traced = None) -> Traced:
    if weights is None:
        return np.mean(as_array(a), axis)
    a, weights = as_array(a), as_array(weights)
    if weights.shape != a.shape:  # they lie along the axis
        a, axis = np.moveaxis(a, axis, -1), -1
    return np.sum(a * weights, axis) / np.sum(weights, axis)


def _position(comparison: str, a: Traced, axis: Traced = None) -> Traced:
    """That of the first entry which no other beats, or of the first NaN."""
    best, *others = np.ravel(as_array(a)) if axis is None else np.moveaxis(as_array(a), axis, 0)
    found = np.zeros(np.shape(best), np.int64)[()]
    for i, entry in enumerate(others, 1):
        wins = (apply(comparison, entry, best) | np.isnan(entry)) & ~np.isnan(best)
        best, found = _where(wins, entry, best), _where(wins, i, found)
    return found


def _select(condlist: Traced, choicelist: Traced, default: Traced = 0) -> Traced:
    for mask, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = _where(mask, choice, default)
    return default


def _isclose(a: Traced, b: Traced, rtol: Traced = 1e-5, atol: Traced = 1e-8) -> Traced:
    a, b = 1.0 * as_array(a), 1.0 * as_array(b)
    return (abs(a - b) <= atol + rtol * abs(b)) & np.isfinite(b) | (a == b)


def _nansum(a: Traced, axis: Traced = None, **options: Traced) -> Traced:
    return np.sum(_where(apply("isnan", a), 0, a), axis, **options)


def _nanmean(a: Traced, axis: Traced = None, **options: Traced) -> Traced:
    return _nansum(a, axis, **options) / np.sum(~apply("isnan", a), axis, **options)


def _copyto(dst: Traced, src: Traced, casting: str = "same_kind", where: Traced = True) -> None:
    dst[...] = _where(where, src, dst)


def _putmask(a: Traced, mask: Traced, values: Traced) -> None:
    _copyto(a, np.resize(plain(as_array(values)), a.shape), where=np.reshape(plain(mask), a.shape))


def _in_place(function: Operation) -> Operation:
    """One that changes its first argument, and so must not be given a copy. It branches on a mask."""

    def write(a: Traced, *args: Traced, **options: Traced) -> None:
        changed = np.array(a, object)
        given = [np.asarray(plain(b), bool) if kind_of(b) in BOOLEANS else plain(b) for b in args]
        function(changed, *given, **options)
        a[...] = changed

    return write


def _interp(x: Traced, xp: Traced, fp: Traced) -> Traced:
    if len(xp) != len(fp):
        raise ValueError("fp and xp are not of the same length")
    return _by_parts(lambda values: _each(formulas.interpolated, x, *xp, *values), as_array(fp))


def _angle(z: Traced, deg: bool = False) -> Traced:
    angle = apply("arctan2", 1.0 * apply("imag", z), apply("real", z))
    return np.degrees(angle) if deg else angle


def _sinc(a: Traced) -> Traced:
    if kind_of(a := as_array(a)) in COMPLEXES:
        return _where(a == 0, 1.0, np.sin(np.pi * a) / (np.pi * a))
    return _each(formulas.sinc, a)


ROUTINES |= {
    np.where: _where,
    np.real: lambda a: a if type(a) is Array and kind_of(a) not in COMPLEXES else as_view(apply("real", a)),
    np.imag: lambda a: as_view(apply("imag", a)),
    np.angle: _angle,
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
    np.linalg.vector_norm: lambda x, axis=None, ord=2: _norm(np.ravel(x) if axis is None else x, ord, axis),
    np.sort: _sort,
    np.median: _median,
    np.sum: _sum,
    np.var: _var,
    np.std: lambda *args, **options: np.sqrt(_var(*args, **options)),
    np.average: _average,
    np.cov: _cov,
    np.ptp: lambda a, axis=None: _extreme(np.maximum, a, axis) - _extreme(np.minimum, a, axis),
    np.correlate: lambda a, v, mode="valid": np.convolve(as_array(a), apply("conjugate", as_array(v))[::-1], mode),
    np.argmax: functools.partial(_position, "greater"),
    np.argmin: functools.partial(_position, "less"),
    np.select: _select,
    np.isclose: _isclose,
    np.allclose: lambda *args, **options: np.all(_isclose(*args, **options)),
    np.nanmax: functools.partial(_extreme, np.fmax),
    np.nanmin: functools.partial(_extreme, np.fmin),
    np.nansum: _nansum,
    np.nanmean: _nanmean,
    np.count_nonzero: lambda a, axis=None: np.sum(cast(a, np.bool_), axis),
    np.copyto: _copyto,
    np.putmask: _putmask,
}
ROUTINES |= {function: _in_place(function) for function in (np.place, np.put, np.put_along_axis, np.fill_diagonal)}
ROUTINES |= dict.fromkeys([np.zeros_like, np.empty_like], _filled_with(0))
ROUTINES |= dict.fromkeys([np.round, np.around], _round)
ROUTINES |= dict.fromkeys([np.max, np.amax], functools.partial(_extreme, np.maximum))
ROUTINES |= dict.fromkeys([np.min, np.amin], functools.partial(_extreme, np.minimum))
