"""All that a function can read besides its arguments. While that stays the same, so does its trace."""

import dis
import functools
import types
from collections.abc import Hashable, Iterable, Mapping

import numpy as np

from fastest.core.immutable import Immutable
from fastest.core.varying import Varying
from fastest.tracing.patch_globals import LIBRARIES, Anything, names_in

MOST_OBJECTS, MOST_BYTES = 2000, 1 << 20  # beyond these it is quicker to trace again
_ATOMS = type(None), bool, int, str, bytes, range, type(...), np.dtype, types.CodeType
_FIXED = LIBRARIES | {"fastest", "numba"}  # whose modules, classes and functions are taken not to change
_REFLECTING = {"globals", "vars", "eval", "exec", "getattr", "__dict__", "modules"}  # these reach what no name shows


class Unknown(Exception):
    """An object whose contents cannot be seen."""


def _is_fixed(name: object) -> bool:
    return str(name).partition(".")[0] in _FIXED


@functools.lru_cache(maxsize=256)
def _imports(code: types.CodeType) -> tuple[str, ...]:
    own = [step.argval for step in dis.get_instructions(code) if step.opname == "IMPORT_NAME"]
    return (*own, *(name for inner in code.co_consts if isinstance(inner, types.CodeType) for name in _imports(inner)))


class _Walk:
    def __init__(self) -> None:
        self._seen: dict[int, tuple[int, Anything]] = {}
        self.names: set[str] = set()  # that any function met so far uses
        self.modules: list[types.ModuleType] = []  # a user's own, of which only those names count

    def each(self, values: Iterable[Anything]) -> Hashable:
        return tuple(map(self.key, values))

    def key(self, value: Anything) -> Anything:
        if isinstance(value, _ATOMS):
            return type(value), value
        if isinstance(value, float | complex | np.generic):
            return type(value), repr(value)
        if id(value) in self._seen:
            return self._seen[id(value)][0]
        self._seen[id(value)] = len(self._seen), value
        if len(self._seen) > MOST_OBJECTS:
            raise Unknown
        return type(value), self._contents(value)

    def _contents(self, value: Anything) -> Hashable:
        if type(value) is np.ndarray and value.dtype != object and value.nbytes <= MOST_BYTES:
            return value.shape, value.dtype, value.tobytes()
        if isinstance(value, types.ModuleType):
            self.modules += [] if _is_fixed(value.__name__) else [value]
            return value
        if isinstance(value, types.FunctionType):
            return self._function(value)
        if isinstance(value, types.MethodType | types.BuiltinFunctionType):
            return getattr(value, "__qualname__", ""), self.each([getattr(value, "__func__", None), value.__self__])
        if isinstance(value, functools.partial):
            return self.each([value.func, value.args, value.keywords])
        if isinstance(value, property | staticmethod | classmethod):
            return self.key(value.fget if isinstance(value, property) else value.__func__)
        if isinstance(value, type):
            return value, () if _is_fixed(value.__module__) else self._members(value)
        if isinstance(value, np.ufunc | type(np.sum)) and not value.__name__.endswith("(vectorized)"):
            return value
        if isinstance(value, Immutable):
            return self.key(value._arguments)
        if type(value).__module__.startswith("numba.") and hasattr(value, "py_func"):
            return self.key(value.py_func)
        own = () if _is_fixed(type(value).__module__) else self.each([type(value), getattr(value, "__dict__", None)])
        if isinstance(value, tuple | list | set | frozenset | dict | types.MappingProxyType):
            return own, self.each([*value, *value.values()] if isinstance(value, Mapping) else value)
        if isinstance(value, types.SimpleNamespace) or type(value) is Varying:
            return self.key(vars(value))
        is_plain = all(base is object or not _is_fixed(base.__module__) for base in type(value).__mro__)
        if own and is_plain and hasattr(value, "__dict__") and not hasattr(value, "__slots__"):
            return own
        raise Unknown

    def _members(self, cls: type) -> Hashable:
        special = ("__repr__", "__new__", "__getnewargs__", "__eq__", "__setattr__", "__delattr__")  # often generated
        members = {
            name: a
            for name, a in vars(cls).items()
            if not name.startswith("__") or (isinstance(a, types.FunctionType) and name not in special)
        }
        descriptors = ("_tuplegetter", "member_descriptor", "_abc_data")  # these only say where an object keeps things
        return self.each([*cls.__bases__, *(a for a in members.values() if type(a).__name__ not in descriptors)])

    def _function(self, function: Anything) -> Hashable:
        try:
            cells = [cell.cell_contents for cell in function.__closure__ or ()]
        except ValueError:  # an empty one
            raise Unknown from None
        if _is_fixed(module := function.__globals__.get("__name__")):  # but it may be a decorator's wrapper
            inside = cells if module.startswith("fastest") else [getattr(function, "__wrapped__", None)]
            return function.__code__ if module.startswith("fastest") else function, self.each(inside)
        names = tuple(names_in(function.__code__))
        if not _REFLECTING.isdisjoint(names) or not all(map(_is_fixed, _imports(function.__code__))):
            raise Unknown
        self.names.update(names)
        used = [function.__globals__[name] for name in names if name in function.__globals__]
        return function.__code__, self.each(
            [*used, *cells, function.__defaults__, function.__kwdefaults__, vars(function)]
        )


def fingerprint(*values: Anything) -> Hashable | None:
    """Equal for functions and data that must behave alike. None if there is no telling."""
    walk, keys, done = _Walk(), [], set()
    try:
        keys.append(walk.each(values))
        while pending := [(m, name) for m in walk.modules for name in sorted(walk.names) if (m, name) not in done]:
            done.update(pending)
            keys.append(walk.each(vars(module).get(name) for module, name in pending))
    except (Unknown, RecursionError):
        return None
    return tuple(keys)
