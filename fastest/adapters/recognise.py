"""Recognising another library's objects by the names of their classes."""

import functools
from typing import Any, TypeAlias

Foreign: TypeAlias = Any  # what a user passes as an object of another library


@functools.lru_cache(maxsize=64)
def _ancestors(kind: type) -> frozenset[tuple[str, str]]:
    return frozenset((cls.__module__.partition(".")[0], cls.__name__) for cls in kind.__mro__)


def is_a(value: Foreign, library: str, name: str) -> bool:
    kind: type = type(value)
    return (library, name) in _ancestors(kind)


def require_filter(kf: Foreign, library: str) -> None:
    if not is_a(kf, library, "KalmanFilter"):
        got = f"{type(kf).__module__.partition('.')[0]}'s {type(kf).__name__}"
        raise TypeError(f"kf must be {library}'s linear KalmanFilter; got {got}")
