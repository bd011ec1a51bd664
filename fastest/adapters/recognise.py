"""Telling another library's objects by the names of their classes."""

from typing import Any

from fastest.core.arguments import Numbers


def is_a(value: Numbers, library: str, name: str) -> bool:
    return any(cls.__name__ == name and cls.__module__.partition(".")[0] == library for cls in type(value).__mro__)


def require_filter(kf: Any, library: str) -> None:
    if not is_a(kf, library, "KalmanFilter"):
        got = f"{type(kf).__module__.partition('.')[0]}'s {type(kf).__name__}"
        raise TypeError(f"kf must be {library}'s linear KalmanFilter; got {got}")
