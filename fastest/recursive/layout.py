"""The shapes and types of a step's state and outputs, and their form as a flat list of real numbers."""

import math
import numbers
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from fastest.core.arguments import Shape, Values
from fastest.kernels.graph.node import Entry
from fastest.tracing.pairs import Pair, paired, parts
from fastest.tracing.tracers import Traced, captured, from_operands, operands

Tree: TypeAlias = Any  # a number, an array, or tuples, named tuples and dicts of them
_KINDS = {"b": np.bool_, "i": np.int64, "u": np.int64, "f": np.float64, "c": np.complex128}
_WORDS = {np.bool_: "boolean", np.int64: "real", np.float64: "real", np.complex128: "complex"}
_ORDER = list(_WORDS)


class Leaf(NamedTuple):
    """One number or array."""

    shape: Shape
    kind: type

    @classmethod
    def of(cls, name: str, value: Traced) -> "Leaf":
        if (type(value) is np.ndarray or issubclass(type(value), np.generic)) and value.dtype.kind in _KINDS:
            return cls(value.shape, _KINDS[value.dtype.kind])
        array = np.array(value, object)
        if not all(isinstance(a, numbers.Number | np.bool_) or getattr(a, "ndim", 1) == 0 for a in array.flat):
            got = "rows of different lengths" if any(map(np.ndim, array.flat)) else f"{value!r:.40}"
            raise TypeError(f"{name} must be a number or an array of numbers; got {got}")
        kinds = {(a.item() if isinstance(a, np.ndarray) else a).__class__ for a in array.flat}
        return cls(array.shape, _KINDS.get(np.result_type(*kinds or [float]).kind, np.float64))

    @property
    def size(self) -> int:
        """In real numbers."""
        return math.prod(self.shape) * (1 + (self.kind is np.complex128))

    @property
    def inexact(self) -> "Leaf":
        """With real numbers in place of whole or boolean ones."""
        return self.widened(Leaf(self.shape, np.float64))

    def __str__(self) -> str:
        return f"a {_WORDS[self.kind]} {f'array of shape {self.shape}' if self.shape else 'number'}"

    def holds(self, other: "Leaf") -> bool:
        return self.shape == other.shape and _ORDER.index(self.kind) >= _ORDER.index(other.kind)

    def is_like(self, other: "Leaf") -> bool:
        """Whole numbers count as real."""
        return str(self) == str(other)

    def widened(self, other: "Leaf") -> "Leaf":
        return self if self.holds(other) else other

    def reals(self, value: Values) -> np.ndarray:
        return np.array(value, complex if self.kind is np.complex128 else float).reshape(-1).view(float)

    def values(self, reals: np.ndarray) -> Values:
        """The inverse, along the last axis. It shares the memory where it can."""
        with np.errstate(invalid="ignore"):
            found = reals.view(complex) if self.kind is np.complex128 else reals.astype(self.kind, copy=False)
        return found.reshape(reals.shape[:-1] + self.shape)[()]

    def entries(self, value: Traced) -> list[Entry]:
        """`reals` in a trace."""
        found = map(captured, operands(value)[0].flat)
        return [part for a in found for part in parts(paired(a))] if self.kind is np.complex128 else list(found)

    def tracers(self, entries: Sequence[Entry]) -> Traced:
        """`values` in a trace."""
        found = map(Pair, entries[::2], entries[1::2]) if self.kind is np.complex128 else entries
        return from_operands(np.fromiter(found, object).reshape(self.shape), self.kind)[()]


def _members(tree: Tree) -> Mapping[Any, Tree] | None:
    """None for a leaf. A list is an array, if it can be one."""
    if isinstance(tree, Mapping):
        return tree
    if isinstance(tree, tuple):
        return dict(zip(tree._fields, tree, strict=True)) if hasattr(tree, "_fields") else dict(enumerate(tree))
    if isinstance(tree, list) and len({np.array(a, object).shape for a in tree}) > 1:
        return dict(enumerate(tree))
    return None


def _label(name: str, kind: type, key: object) -> str:
    return f"{name}.{key}" if hasattr(kind, "_fields") else f"{name}[{key!r}]"


class Layout(NamedTuple):
    """Of a tree. `members` is a `Leaf`, or holds the layout of each member by its key."""

    name: str
    container: type | None
    members: Any

    @classmethod
    def of(cls, name: str, tree: Tree) -> "Layout":
        if (members := _members(tree)) is None:
            return cls(name, None, Leaf.of(name, tree))
        kind = dict if isinstance(tree, Mapping) else type(tree)
        return cls(name, kind, tuple((key, cls.of(_label(name, kind, key), a)) for key, a in members.items()))

    def leaves(self) -> list[tuple[str, Leaf]]:
        if self.container is None:
            return [(self.name, self.members)]
        return [leaf for _, member in self.members for leaf in member.leaves()]

    @property
    def size(self) -> int:
        return sum(leaf.size for _, leaf in self.leaves())

    def with_leaves(self, leaves: Iterator[Leaf]) -> "Layout":
        if self.container is None:
            return self._replace(members=next(leaves))
        return self._replace(members=tuple((key, member.with_leaves(leaves)) for key, member in self.members))

    def flattened(self, tree: Tree) -> list[Traced]:
        """The leaves of a tree that is meant to have this layout. A sequence may stand for a tuple of any kind."""
        if self.container is None:
            return [tree]
        keys = [key for key, _ in self.members]
        if self.container is dict and isinstance(tree, Mapping) and tree.keys() == set(keys):
            members = [tree[key] for key in keys]
        elif self.container is not dict and isinstance(tree, tuple | list) and len(tree) == len(keys):
            members = list(tree)
        else:
            expected = f"a dict of {keys}" if self.container is dict else f"a tuple of {len(keys)}"
            sequence = f"a {type(tree).__name__} of {len(tree)}" if isinstance(tree, tuple | list) else None
            got = f"a dict of {list(tree)}" if isinstance(tree, Mapping) else sequence or Leaf.of(self.name, tree)
            raise ValueError(f"{self.name} must stay {expected}; step returned {got}")
        return [
            leaf for (_, layout), member in zip(self.members, members, strict=True) for leaf in layout.flattened(member)
        ]

    def tree(self, leaves: Iterator[Traced]) -> Tree:
        """The inverse."""
        if self.container is None:
            return next(leaves)
        members = {key: member.tree(leaves) for key, member in self.members}
        if self.container is dict:
            return members
        return self.container(**members) if hasattr(self.container, "_fields") else self.container(members.values())

    def checked(self, tree: Tree) -> Iterator[tuple[Leaf, Traced]]:
        """Each leaf with its value, which must fit it."""
        for (name, leaf), value in zip(self.leaves(), self.flattened(tree), strict=True):
            if not leaf.holds(found := Leaf.of(name, value)):
                raise Widened(name, found) if leaf.is_like(found) else changed(name, leaf, found)
            yield leaf, value

    def reals(self, tree: Tree) -> np.ndarray:
        return np.concatenate([np.empty(0), *(leaf.reals(value) for leaf, value in self.checked(tree))])

    def entries(self, tree: Tree) -> list[Entry]:
        return [a for leaf, value in self.checked(tree) for a in leaf.entries(value)]

    def _parts(self, flat: Any) -> Iterator[tuple[Leaf, Any]]:
        first = 0
        for _, leaf in self.leaves():
            yield leaf, flat[first : (first := first + leaf.size)]

    def values(self, reals: np.ndarray) -> Tree:
        return self.tree(leaf.values(part.copy()) for leaf, part in self._parts(reals))

    def tracers(self, entries: Sequence[Entry]) -> Tree:
        return self.tree(leaf.tracers(part) for leaf, part in self._parts(entries))


class Widened(Exception):
    """What has held whole numbers so far has met a real one. The arguments are its name, and the new `Leaf`."""


def changed(name: str, old: Leaf, new: Leaf) -> Exception:
    kind = ValueError if old.shape != new.shape else TypeError
    hint = ": give start the type that it will have" * (kind is TypeError and name.startswith("state"))
    return kind(f"{name} must keep its shape and type. It is {old}, and step returned {new}{hint}")
