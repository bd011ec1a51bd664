"""Python objects that a kernel receives at compile time: they live in its types, not in its data."""

from collections.abc import Sequence

from numba import types
from numba.core.imputils import lower_constant
from numba.extending import NativeValue, models, register_model, unbox

from fastest.kernels.base.aliases import Context, Kind, Signature

_BY_NAME: dict[str, "Static"] = {}
LINKED: dict[str, tuple["Static", tuple[Kind, ...]]] = {}  # what each symbol of a `routine` stands for


class Static:
    """A kernel is specialised, and cached on disk, by the `name` of such an argument.

    So the name must change whenever the meaning does, unless the meaning is set by the kernels' source.
    """

    def __init__(self, name: str) -> None:
        self.name = name
        self._numba_type_ = StaticType(name)
        _BY_NAME.setdefault(name, self)

    def __reduce__(self) -> tuple[object, ...]:
        return _named, (self.name,)

    def signature(self, context: Context, args: tuple[Kind, ...]) -> Signature:
        """The Numba signature of a call, for those that can be called."""
        return None


def _named(name: str) -> Static:
    return _BY_NAME[name]


class StaticType(types.Callable):
    @property
    def value(self) -> Static:
        return _named(self.name)

    def get_call_type(self, context: Context, args: Sequence[Kind], kws: object) -> Signature:
        return self.value.signature(context, tuple(args))

    def get_call_signatures(self) -> tuple[list[Signature], bool]:
        return [], True

    def get_impl_key(self, sig: Signature) -> Static:
        return self.value


register_model(StaticType)(models.OpaqueModel)
unbox(StaticType)(lambda kind, obj, c: NativeValue(c.context.get_dummy_value()))
lower_constant(StaticType)(lambda context, builder, kind, value: context.get_dummy_value())
