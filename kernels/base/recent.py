"""A cache of the values that were used last."""

import threading
from collections.abc import Callable
from typing import Generic, TypeVar

Key = TypeVar("Key")
Value = TypeVar("Value")


class Recent(Generic[Key, Value]):
    """Unlike `functools.lru_cache`, it can make a value from more than its key. Any thread may use it."""

    def __init__(self, size: int) -> None:
        self._size, self._values, self._lock = size, dict[Key, Value](), threading.Lock()

    def get(self, key: Key, make: Callable[[], Value]) -> Value:
        with self._lock:
            if key in self._values:
                self._values[key] = value = self._values.pop(key)
                return value
        value = make()
        with self._lock:
            if len(self._values) >= self._size:
                del self._values[next(iter(self._values))]
            return self._values.setdefault(key, value)
