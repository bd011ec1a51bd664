"""Indexing an array by a mask or a whole number that is known only at run time. All entries take part, by `where`.

What is refused here may still be traced by branching on each entry of the mask: see `Tape.branches_on_masks`.
"""

import math
import operator
from typing import NoReturn

import numpy as np

from fastest.tracing.kinds import BOOLEANS, INTEGERS
from fastest.tracing.tape import may_catch
from fastest.tracing.tracers import (
    ROUTINES,
    Array,
    Traced,
    Tracer,
    Unsized,
    apply,
    as_view,
    call_ufunc,
    cast,
    kind_of,
    operand,
    plain,
    raise_if,
    refuse,
)

MOST_CHOICES = 512  # each costs a few operations at every step
_SELECTS = "it indexes with a mask, which gives an array of unknown length; np.where does not"


class Selection(Unsized, np.lib.mixins.NDArrayOperatorsMixin):
    """`values[mask]`, whose length is not known. It can go through ufuncs, and then be summed or assigned."""

    def __init__(self, values: Array, mask: Array) -> None:
        self.values, self.mask = values, mask

    @staticmethod
    def everywhere(a: Traced, mask: Array) -> Traced:
        """What a number, or a selection by this same mask, would be if all entries were chosen."""
        if type(a) is Selection and list(map(operand, a.mask.flat)) == list(map(operand, mask.flat)):
            return a.values
        if type(a) is Selection or np.ndim(plain(a)):
            refuse(_SELECTS)
        return a

    def __array_ufunc__(self: Traced, ufunc: np.ufunc, method: str, *args: Traced, **options: Traced) -> Traced:
        target = options.pop("out", [None])[0]
        if method != "__call__" or ufunc.signature or options or not (target is None or type(target) is Selection):
            refuse(_SELECTS)
        mask = next(a.mask for a in args if type(a) is Selection)
        result = Selection(mask, mask) if target is None else target
        result.values = call_ufunc(ufunc, method, *[Selection.everywhere(a, mask) for a in args])
        return result

    def sum(self, axis: None = None, out: None = None) -> Traced:
        return apply("where", self.mask, self.values, 0).sum()

    def __array__(self, *args: Traced, **options: Traced) -> NoReturn:
        refuse(_SELECTS)

    __len__ = __getitem__ = __getattr__ = __array__

    def __bool__(self) -> bool:
        refuse(_SELECTS)


def _is_masked_by(a: Array, key: Traced) -> bool:
    return type(key) is Array and key.shape == a.shape and kind_of(key) in BOOLEANS


def _choices(a: Array, key: Traced) -> tuple[list[tuple[Traced, Traced]], Traced]:
    """The keys that this one may be, each with the mask that says so; and the mask of its being out of range."""
    keys = key if type(key) is tuple else (key,)
    at = next(i for i, index in enumerate(keys) if type(index) in (Tracer, Array))
    if type(index := keys[at]) is Array:
        refuse(_SELECTS if kind_of(index) in BOOLEANS else "it uses an array of values as an index")
    if index.kind not in INTEGERS or any(b is None or b is ... or np.ndim(plain(b)) for b in keys[:at]):
        refuse("it uses a value as an integer or an index")
    if (n := a.shape[at]) > MOST_CHOICES:
        refuse(f"it uses a value as an index among more than {MOST_CHOICES} entries; pass them as u, or per_step")
    index = apply("where", index < 0, index + n, index)
    is_outside = ~((index >= 0) & (index < n))
    if may_catch():
        raise_if(operand(is_outside), IndexError("index is out of bounds"))
    return [((*keys[:at], k, *keys[at + 1 :]), index == k) for k in range(n)], is_outside


def _unless(is_outside: Traced, a: Traced) -> Traced:
    """NaN stands for Python's `IndexError`. A mask cannot hold it."""
    return a if kind_of(a) in BOOLEANS else cast(apply("where", is_outside, math.nan, a), kind_of(a))


def _read(a: Array, key: Traced) -> Traced:
    if _is_masked_by(a, key):
        return Selection(a.copy(), key.copy())
    (first, *others), is_outside = _choices(a, key)
    found = a[first[0]]
    for choice, mask in others:
        found = apply("where", mask, a[choice], found)
    return as_view(_unless(is_outside, found))


def _written(a: Array, key: Traced, value: Traced) -> Traced:
    """The whole of `a` after the assignment."""
    if _is_masked_by(a, key):
        return apply("where", key, Selection.everywhere(value, key), a)
    (choices, is_outside), a = _choices(a, key), a.copy()
    for choice, mask in choices:
        a[choice] = apply("where", mask, value, a[choice])
    return _unless(is_outside, a)


ROUTINES |= {operator.getitem: _read, operator.setitem: _written}
