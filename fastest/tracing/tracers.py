"""The stand-ins that a user's function is called on: they behave as NumPy's numbers and arrays, and build a graph."""

import functools
import numbers
import operator
import sys
from collections.abc import Callable, Iterator
from typing import Any, NoReturn, TypeAlias

import numpy as np

from fastest.kernels.graph.maths import is_simple_exponent
from fastest.kernels.graph.node import Node
from fastest.tracing import formulas, kinds
from fastest.tracing.formulas import COMPLEX, REAL, SPECIAL, Real
from fastest.tracing.kinds import BOOLEANS, COMPLEXES, FLOATS, INTEGERS, PYTHONS
from fastest.tracing.pairs import Number, Pair, node_of, paired, parts
from fastest.tracing.tape import LONGEST, Tape, Untraceable, current, may_catch

Traced: TypeAlias = Any  # a tracer, a number, or an array or a list of them
Operation: TypeAlias = Callable[..., Traced]

PATCHED = "__patched__"  # among the globals of a function whose arrays are all `Array`s
ROUTINES: dict[Operation, Operation] = {}  # stand-ins for NumPy's functions; see `routines`

_REALS = (float, int, np.floating, np.integer, np.bool_)
_BITWISE = {"bitwise_and", "bitwise_or", "bitwise_xor", "invert"}
_QUOTIENTS = {"divide", "floor_divide", "remainder"}
_POWERS = {"power", "float_power"}
_PLAIN = {"add", "subtract", "multiply", "negative"}
_IDENTITIES = {"add": 0.0, "multiply": 1.0, "logical_and": True, "logical_or": False}


class Unsized:
    """An array whose length is not known. It handles the operations that it takes part in: see `indexing`."""


def operand(a: Traced) -> Traced:
    """A number or a tracer, as the formulas take it."""
    if type(a) is Tracer:
        return a.inner
    if isinstance(a, _REALS):
        return float(a)
    if isinstance(a, complex | np.complexfloating):
        return Pair(float(a.real), float(a.imag))
    if isinstance(a, np.ndarray) and not a.ndim:
        return operand(plain(a).item())
    raise Untraceable(f"it computes with a {type(a).__name__}")


def _tape() -> Tape:
    if (tape := current.get()) is None:
        raise Untraceable("it uses a value from another call, or on another thread")
    return tape


def captured(a: Number) -> Number:
    """An operand whose numbers are data: see `Tape.captured`."""
    return a if type(a) is Node else Pair(*map(captured, parts(a))) if type(a) is Pair else _tape().captured(a)


def number(inner: Number, kind: type) -> Traced:
    """The inverse of `operand`."""
    if type(inner) is Node and inner.op != "constant":
        return Tracer(inner, kind) if kind not in COMPLEXES else Tracer(paired(inner), kind)
    known = [a.args[0] if type(a) is Node and a.op == "constant" else a for a in parts(inner)]
    return Tracer(inner, kind) if Node in map(type, known) else kind(complex(*known) if known[1:] else known[0])


def operands(*arrays: Traced) -> list[np.ndarray]:
    """Arrays of operands. If any is traced, the numbers of all are data."""
    given = [np.asarray(np.frompyfunc(operand, 1, 1)(np.array(plain(a), object)), object) for a in arrays]
    if not any(node_of(b) is not None for a in given for b in a.flat):
        return given
    return [np.asarray(np.frompyfunc(captured, 1, 1)(a), object) for a in given]


def from_operands(array: np.ndarray, kind: type) -> Traced:
    return np.fromiter((number(a, kind) for a in array.flat), object, array.size).reshape(array.shape).view(Array)


def entries(a: Traced) -> Iterator[Traced]:
    """All that is in these lists and arrays of objects."""
    if type(a) in (list, tuple):
        for member in a:
            yield from entries(member)
    elif isinstance(a, np.ndarray) and a.dtype == object:
        yield from a.flat
    else:
        yield a


def refuse(reason: str) -> NoReturn:
    """By way of the tape, which remembers: the function may catch the error."""
    _tape().refuse(reason)


def raise_if(mask: Real, error: Exception) -> None:
    """Python's error, for a function that `may_catch` it. In any other it is a NaN or an infinity."""
    if type(mask) is Node:
        _tape().raise_if(mask, error)
    elif mask:
        raise error


def _raise_as_python(name: str, a: Real, b: Real, result: Real) -> None:
    if name in _QUOTIENTS:
        size = formulas.hypot(paired(b).real, paired(b).imag)
        raise_if(formulas.equal(size, 0.0), ZeroDivisionError("division by zero"))
    elif name == "power" and type(result) is Node:
        raise_if(formulas.equal(a, 0.0) * formulas.less(b, 0.0), ZeroDivisionError("0 to a negative power"))
        raise_if(formulas.is_infinite(result), OverflowError("result out of range"))


def _formula(name: str, kind: type, is_complex: bool) -> Operation:
    """The function `name`, for a result of this type."""
    if kind in BOOLEANS and name == "add":
        return REAL["logical_or"]
    if kind in INTEGERS:
        if name == "invert":
            return lambda a: -1.0 - a
        if name in _BITWISE:
            raise Untraceable("it uses a value as an integer, for its bits")
        if name == "reciprocal":
            raise Untraceable("it takes the reciprocal of an integer")
        if name in ("floor_divide", "remainder", "fmod") and kind is not int:
            return lambda a, b: formulas.select(b, REAL[name](a, b), 0.0)
    if name not in (table := COMPLEX if is_complex else REAL):
        raise Untraceable(f"it calls {name}{' on a complex number' * (name in REAL)}, which has no compiled form")
    return table[name]


def _on_numbers(name: str, operation: Operation, *args: Traced) -> Traced:
    """`operation` is what was called: an operator, or NumPy's function `name`."""
    try:
        operands = [operand(a) for a in args]
        if Tracer in map(type, args):
            is_kept = name in _POWERS and all(map(is_simple_exponent, parts(operands[1])))
            operands = [captured(operands[0]), operands[1]] if is_kept else list(map(captured, operands))
            if len(_tape()) > LONGEST:
                raise Untraceable(f"it takes more than {LONGEST:,} operations")
        kind = kinds.of_result(operation, *[a.__class__ for a in args])
        is_complex = Pair in map(type, operands)
        result = _formula(name, kind, is_complex)(*(map(paired, operands) if is_complex else operands))
    except Untraceable as reason:
        refuse(str(reason))
    if name not in _PLAIN:
        if kind not in PYTHONS and "raise" in np.geterr().values():
            refuse("it has NumPy raise floating-point errors")
        if kind in PYTHONS and (name in _QUOTIENTS or name == "power") and may_catch():
            _raise_as_python(name, operands[0], operands[1], result)
        if kind is int and name == "power" and not (type(operands[1]) is float and operands[1] >= 0):
            kind = float  # as for a negative exponent
    return number(result, kind)


def cast(a: Traced, kind: type) -> Traced:
    """A number or an array, converted to this type."""
    if type(a) is not Tracer:
        if not isinstance(a, np.ndarray | list | tuple):
            return kind(a)
        made = np.array(a, object)
        for i, b in enumerate(made.flat):
            if b.__class__ is not kind:
                made.flat[i] = cast(b, kind)
        return made.view(Array) if made.ndim else made.item()
    try:
        kinds.supported(kind)
    except Untraceable as reason:
        refuse(str(reason))
    if kind in BOOLEANS and a.kind not in BOOLEANS:
        return number(operand(a != 0), kind)
    if a.kind in COMPLEXES and kind not in COMPLEXES:
        refuse("it converts a complex number to a real one")
    if kind in INTEGERS and a.kind in FLOATS:
        if kind is int and may_catch():
            raise_if(formulas.is_nan(a.inner), ValueError("cannot convert float NaN to integer"))
            raise_if(formulas.is_infinite(a.inner), OverflowError("cannot convert float infinity to integer"))
        return number(REAL["trunc"](a.inner), kind)
    return number(paired(a.inner) if kind in COMPLEXES else a.inner, kind)


def as_array(a: Traced) -> Traced:
    return cast(a, kind_of(a))


def kind_of(a: Traced) -> type:
    """The type of the array that `a` is, or would make."""
    found = {b.dtype.type if isinstance(b, np.ndarray) else b.__class__ for b in entries(a)}
    return kinds.common(frozenset(found))


def plain(a: Traced) -> Traced:
    """An argument that NumPy will not hand back to this module."""
    if type(a) in (list, tuple):
        return type(a)(map(plain, a))
    return np.array(a, object) if type(a) is Tracer else a.view(np.ndarray) if type(a) is Array else a


def dressed(a: Traced) -> Traced:
    """The inverse of `plain`. All the entries of an array get one type."""
    if type(a) in (list, tuple):
        return type(a)(map(dressed, a))
    if not (isinstance(a, np.ndarray) and a.dtype == object):
        return a
    found = {b.__class__ for b in a.flat}
    if np.ndarray in found and not any(np.ndim(b) for b in a.flat if type(b) is np.ndarray):  # from `plain` on a list
        return dressed(np.fromiter((b[()] if type(b) is np.ndarray else b for b in a.flat), object).reshape(a.shape))
    if (len(found) > 1 or int in found) and all(issubclass(kind, numbers.Number | np.bool_) for kind in found):
        return cast(a, kinds.common(frozenset(float if kind is int else kind for kind in found)))  # NumPy fills with 0
    return a.view(Array) if a.ndim else plain(a).item()


def _original(name: str) -> Operation:
    """A function whose result has the same type. SciPy's special functions all give floats."""
    return getattr(np, name) if name not in SPECIAL else np.arctan2 if name == "xlogy" else np.arctan


@functools.cache
def _ufunc(name: str, inputs: int) -> np.ufunc:
    on_numbers = functools.partial(_on_numbers, name, _original(name))
    return np.frompyfunc(on_numbers, inputs, 1, identity=_IDENTITIES.get(name))


def apply(name: str, *args: Traced) -> Traced:
    """NumPy's function `name`, elementwise."""
    for a in args:
        if isinstance(a, np.ndarray | list | tuple):
            arrays = [cast(b, kind_of(b)) if type(b) in (list, tuple) else b for b in args]
            return _decided(dressed(_ufunc(name, len(args))(*plain(arrays))))
    return _on_numbers(name, _original(name), *args)


def _decided(result: Traced) -> Traced:
    """A mask as plain booleans, if the tape branches on masks."""
    tape = current.get()
    is_mask = tape is not None and tape.branches_on_masks and type(result) is Array and kind_of(result) in BOOLEANS
    return np.array(list(map(bool, result.flat))).reshape(result.shape) if is_mask else result


def as_view(a: Traced) -> Traced:
    """A new array where NumPy gives a view. A write to it would be lost, so it is made to fail."""
    if isinstance(a, np.ndarray):
        a.flags.writeable = False
    return a


def _replaced(a: Traced, function: Operation) -> Traced:
    """`a`, with `function` of each of its tracers and arrays of objects."""
    if type(a) in (list, tuple):
        return type(a)(_replaced(member, function) for member in a)
    return function(a) if type(a) is Tracer or (isinstance(a, np.ndarray) and a.dtype == object) else a


def on_objects(function: Operation, stand_in: Operation, args: Traced, options: dict[str, Traced]) -> Traced:
    """One of NumPy's loops over objects, which know no types. With booleans or integers, a trial finds the result's."""
    dtype = options.pop("dtype", None)
    is_whole = any(type(a) is Tracer and a.kind in BOOLEANS + INTEGERS for a in entries(args))
    if not is_whole and (dtype is None or np.dtype(dtype).kind == "O"):
        return dressed(stand_in(*plain(args), **{name: plain(a) for name, a in options.items()}))
    examples = _replaced(args, lambda a: np.ones(np.shape(plain(a)), kind_of(a)))
    trial = function(*examples, **options, **({} if dtype is None else {"dtype": dtype}))
    if dtype is not None:
        args = _replaced(args, lambda a: cast(a, np.dtype(dtype).type))
        if np.dtype(dtype).kind in "bi" and any(type(a) in FLOATS for a in entries(args)):
            refuse(f"it has {function.__name__} convert a list of floats to {np.dtype(dtype)}")
    inexact = _replaced(args, lambda a: cast(a, kinds.common(frozenset({kind_of(a), float}))))

    def like(result: Traced, example: Traced) -> Traced:
        if type(result) in (list, tuple):
            return type(result)(map(like, result, example))
        return _replaced(result, lambda a: cast(a, np.asarray(example).dtype.type))

    return like(stand_in(*plain(inexact), **options), trial)


def call_function(function: Operation, *args: Traced, **options: Traced) -> Traced:
    """One of NumPy's functions that is no ufunc."""
    try:
        if function not in ROUTINES:
            return on_objects(function, function, args, options)
        if (out := options.pop("out", None)) is None:
            return ROUTINES[function](*args, **options)
        out[...] = ROUTINES[function](*args, **options)
        return out
    except (TypeError, AttributeError) as error:  # not the function's own, so it must not be caught there
        refuse(f"{function.__name__} has no compiled form for these arguments: {error!s:.200}")


def call_ufunc(ufunc: np.ufunc, method: str, *args: Traced, out: Traced = None, **options: Traced) -> Traced:
    name, (target, *_) = ufunc.__name__, out if type(out) is tuple else (out,)
    for a in args:
        if isinstance(a, Unsized):
            return a.__array_ufunc__(ufunc, method, *args, **options)  # type: ignore[attr-defined]
    if method == "at" or not (hasattr(np, name) or name in SPECIAL):
        refuse(f"it calls {name}{'.at' * (method == 'at')}, which has no compiled form")
    if ufunc.signature:  # matmul and its like
        result = call_function(ufunc, *args, **options)
    elif method != "__call__":
        result = on_objects(getattr(ufunc, method), getattr(_ufunc(name, ufunc.nin), method), args, options)
    else:
        if (dtype := options.get("dtype")) is not None and np.dtype(dtype).kind in "fc":
            args = tuple(cast(a, np.dtype(dtype).type) for a in args)
        result = apply(name, *args)
        if "where" in options and target is not None:
            result = apply("where", options["where"], result, target)
    if target is None:
        return result
    if not np.can_cast(kind_of(result), kind_of(target), options.get("casting", "same_kind")):
        refuse(f"it writes the result of {name} in an array of a narrower type")
    target[...] = result
    return target


def _method(function: Operation) -> Operation:
    return lambda self, *args, **options: call_function(function, self, *args, **options)


class _Protocols:
    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *args: Traced, **options: Traced) -> Traced:
        return call_ufunc(ufunc, method, *args, **options)

    def __array_function__(self, function: Operation, types: object, args: Traced, options: Traced) -> Traced:
        return call_function(function, *args, **options)

    real, imag = property(_method(np.real)), property(_method(np.imag))
    clip, round, dot, trace = _method(np.clip), _method(np.round), _method(np.dot), _method(np.trace)
    mean, var, std = _method(np.mean), _method(np.var), _method(np.std)
    argmax, argmin = _method(np.argmax), _method(np.argmin)

    def conj(self) -> Traced:
        return apply("conjugate", self)

    def astype(self, dtype: Traced, **options: Traced) -> Traced:
        return cast(self, kind_of(self) if np.dtype(dtype).kind == "O" else np.dtype(dtype).type)


def _is_traced_key(key: Traced) -> bool:
    return any(type(a) in (Tracer, Array) for a in (key if type(key) is tuple else [key]))


class Array(_Protocols, np.ndarray):  # type: ignore[misc]
    """An array of tracers and numbers, all of one type."""

    def __getitem__(self, key: Traced) -> Traced:
        return ROUTINES[operator.getitem](self, key) if _is_traced_key(key) else super().__getitem__(key)

    def fill(self, value: Traced) -> None:
        self[...] = value

    def sort(self, axis: Traced = -1, *hints: Traced, **options: Traced) -> None:
        self[...] = np.sort(self, axis)

    def __setitem__(self, key: Traced, value: Traced) -> None:
        if _is_traced_key(key):
            key, value = ..., ROUTINES[operator.setitem](self, key, value)
        if self.size:
            first = self.flat[0]
            kind = np.float64 if type(first) is int else kind_of(first)  # a plain int was written past this method
            # `dtype=x.dtype` makes floats whatever x is, so they must be able to hold a complex number.
            value = cast(value, kinds.common(frozenset({kind, kind_of(value)})) if kind in FLOATS else kind)
        super().__setitem__(key, value)

    def item(self, *index: Traced) -> Traced:
        return _in_python(super().item(*index))

    def tolist(self) -> Traced:
        return [row.tolist() if self.ndim > 1 else _in_python(row) for row in self] if self.ndim else self.item()


def _in_python(a: Traced) -> Traced:
    return a.item() if isinstance(a, Tracer | np.generic) else a


def _operator(name: str, operation: Operation, reflected: bool = False) -> Operation:
    def method(self: "Tracer", *others: Traced) -> Traced:
        args = (*others, self) if reflected else (self, *others)
        if others and type(others[0]) is not Tracer and isinstance(others[0], np.ndarray | list | tuple):
            return apply(name, *args)
        if others and (isinstance(others[0], Unsized) or getattr(type(others[0]), "__array_ufunc__", 0) is None):
            return NotImplemented
        is_ambiguous = name == "add" and self.kind in BOOLEANS and others[0].__class__ in BOOLEANS
        if is_ambiguous and PATCHED not in sys._getframe(1).f_globals:  # NumPy's `sum` may be counting them
            refuse("it adds booleans, in code that may mean either `or` or a count; convert them to floats")
        return _on_numbers(name, operation, *args)

    return method


def _operators(name: str, operation: Operation) -> tuple[Operation, Operation]:
    return _operator(name, operation), _operator(name, operation, reflected=True)


def _to_integer(name: str) -> Operation:
    return lambda self: cast(apply(name, cast(self, float)), int)


@numbers.Number.register
class Tracer(_Protocols):
    """A number that depends on the function's arguments. `kind` is the type that it would have, and claims to have."""

    __slots__ = ("inner", "kind")
    shape, ndim, size = (), 0, 1

    def __init__(self, inner: Node | Pair, kind: type | None = None) -> None:
        self.inner, self.kind = inner, kind or (np.complex128 if type(inner) is Pair else np.float64)

    __class__ = property(operator.attrgetter("kind"))
    __add__, __radd__ = _operators("add", operator.add)
    __sub__, __rsub__ = _operators("subtract", operator.sub)
    __mul__, __rmul__ = _operators("multiply", operator.mul)
    __truediv__, __rtruediv__ = _operators("divide", operator.truediv)
    __floordiv__, __rfloordiv__ = _operators("floor_divide", operator.floordiv)
    __mod__, __rmod__ = _operators("remainder", operator.mod)
    __pow__, __rpow__ = _operators("power", operator.pow)
    __and__, __rand__ = _operators("bitwise_and", operator.and_)
    __or__, __ror__ = _operators("bitwise_or", operator.or_)
    __xor__, __rxor__ = _operators("bitwise_xor", operator.xor)
    __lt__, __gt__ = _operators("less", operator.lt)
    __le__, __ge__ = _operators("less_equal", operator.le)
    __eq__, __ne__ = _operator("equal", operator.eq), _operator("not_equal", operator.ne)
    __neg__, __pos__ = _operator("negative", operator.neg), _operator("positive", operator.pos)
    __abs__, __invert__ = _operator("absolute", abs), _operator("invert", operator.invert)
    __floor__, __ceil__, __trunc__ = map(_to_integer, ("floor", "ceil", "trunc"))

    def __divmod__(self, other: Traced) -> tuple[Traced, Traced]:
        return self // other, self % other

    def __round__(self, digits: int | None = None) -> Traced:
        if digits is None:
            return _to_integer("rint")(self)
        if self.kind not in PYTHONS:
            return self.round(digits)
        if self.kind is complex or abs(digits) > 22:  # 10²² is the last exact power
            refuse(f"it rounds a {self.kind.__name__} to {digits} digits")
        return number(formulas.rounded(self.inner, digits, in_decimal=True), float if self.kind is float else int)

    def copy(self) -> "Tracer":
        return self

    def __deepcopy__(self, memo: object = None) -> "Tracer":
        return self

    def reshape(self, *shape: Traced) -> Traced:
        return dressed(plain(self).reshape(*shape))

    def __getitem__(self, key: Traced) -> Traced:
        return dressed(plain(self)[key])

    T, __copy__, __iter__ = property(copy), copy, None
    sum, prod, max, min = _method(np.sum), _method(np.prod), _method(np.max), _method(np.min)
    any, all, ravel = _method(np.any), _method(np.all), _method(np.ravel)

    def item(self) -> Traced:
        return cast(self, type(np.ones((), self.kind).item()))

    def __getattr__(self, name: str) -> Traced:
        """On an array of objects, NumPy's `sin` calls each entry's `sin`."""
        if name in REAL:
            return functools.partial(apply, name, self)
        if hasattr(self.kind, name) and not name.startswith("_") and may_catch():
            refuse(f"it uses the attribute {name} of a number")
        raise AttributeError(f"a traced number has no attribute {name!r}")

    def __bool__(self) -> bool:
        truth = cast(self, bool)
        return _tape().decide(operand(truth)) if type(truth) is Tracer else truth

    def __float__(self) -> float:
        refuse("it passes a value to code that needs a plain float")

    def __complex__(self) -> complex:
        refuse("it passes a value to code that needs a plain complex number")

    def __index__(self) -> int:
        refuse("it uses a value as an integer or an index")

    def __hash__(self) -> int:
        refuse("it uses a value as the key of a dict or a set")
