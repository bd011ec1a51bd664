"""The base of every model: fixed arguments, readable as attributes."""

from typing import TYPE_CHECKING, Any, Self

import numpy as np

from fastest.core.arguments import FLOAT, Arguments, Numbers, frozen, numbers
from fastest.core.pickles import Contents
from fastest.core.varying import Varying


def copied(name: str, value: Numbers) -> Numbers:
    """A numeric argument as a model keeps it: a plain number, a read-only array, or as it came if wrapped."""
    if type(value) is np.ndarray and value.dtype is FLOAT and value.ndim:  # a fit builds thousands of models
        return frozen(value)
    if value is None or isinstance(value, (float, Varying)):
        return value
    array = numbers(name, value)
    return frozen(array) if array.ndim else array.item()


class Immutable:
    """An object that is a function of its constructor's arguments. Only those are pickled."""

    _arguments: Arguments

    def _keep(self, **arguments: Any) -> None:
        self.__dict__.update(arguments, _arguments=arguments)

    def replace(self, **changes: Any) -> Self:
        """A new object with some arguments changed."""
        if unknown := changes.keys() - self._arguments.keys():
            known = ", ".join(self._arguments)
            raise TypeError(f"{type(self).__name__} has no argument {min(unknown)}; it has {known}")
        return type(self)(**{**self._arguments, **changes})

    if TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any: ...

    def __setattr__(self, name: str, value: Numbers) -> None:
        if not name.startswith("_"):
            raise AttributeError(f"{type(self).__name__} is immutable; use replace({name}=...) for a changed one")
        self.__dict__[name] = value

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"{type(self).__name__} is immutable")

    def _stored(self) -> Contents | bytes:
        if not any(map(callable, self._arguments.values())):
            return self._arguments
        import cloudpickle  # a model's functions are often lambdas

        return cloudpickle.dumps(self._arguments)

    def __repr__(self) -> str:
        def brief(value: Numbers) -> str:
            if isinstance(value, np.ndarray):
                return repr(value.tolist()) if value.size <= 4 else f"<array of shape {value.shape}>"
            return repr(value)

        shown = [f"{name}={brief(value)}" for name, value in self._arguments.items() if value is not None]
        return f"{type(self).__name__}({', '.join(shown)})"


def arguments_of(thing: Immutable) -> Arguments:
    return thing._arguments
