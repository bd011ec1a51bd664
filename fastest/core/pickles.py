"""The one form of a pickle: `fastest._restore(kind, version, contents)`.

The contents are public arguments, or plain numbers. No module or class is named, so those are free to move. A kind's
name, and the keys of its contents, are a format: to change them, raise the version and convert in `_restored`.
"""

import dataclasses
import pickle
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

Contents: TypeAlias = dict[str, Any]
Class = TypeVar("Class", bound=type)

_KINDS: dict[str, tuple[type, int]] = {}


def _restore(kind: str | type, version: int, contents: Contents | bytes) -> object:
    """The kind of a user's own subclass is that class."""
    cls, latest = (kind, version) if isinstance(kind, type) else _KINDS.get(kind, (object, 0))
    if version > latest:
        raise ValueError(f"this {kind} was pickled by a later fastest: pip install --upgrade fastest-estimation")
    if isinstance(contents, bytes):
        contents = dict(pickle.loads(contents))
    return cls._restored(version, contents) if hasattr(cls, "_restored") else cls(**contents)


_restore.__module__ = "fastest"


def _contents(thing: Any) -> Contents | bytes:
    if hasattr(thing, "_stored"):
        return thing._stored()
    if isinstance(thing, tuple):
        return dict(zip(thing._fields, thing, strict=True))  # type: ignore[attr-defined]
    return {field.name: getattr(thing, field.name) for field in dataclasses.fields(thing)}


def stored(kind: str, version: int = 1) -> Callable[[Class], Class]:
    """Pickle a class as this kind: by its `_stored()` and `_restored(version, contents)`, or else by its fields."""

    def register(cls: Class) -> Class:
        def reduce(self: object) -> tuple[object, ...]:
            is_ours = type(self).__module__.startswith("fastest.")
            return _restore, (kind if is_ours else type(self), version, _contents(self))

        _KINDS[kind] = cls, version
        cls.__reduce__ = reduce  # type: ignore[method-assign, assignment]
        return cls

    return register
