"""Lanes that are computed only in a rare case, by a function apart, so that the usual case pays for a test alone."""

from collections.abc import Callable, Sequence

from llvmlite import ir
from numba.core import cgutils

from fastest.kernels.base import lanes
from fastest.kernels.base.aliases import Builder, Operand
from fastest.kernels.base.lanes import DOUBLE, Entry, Lane, any_lane

Remedy = Callable[..., list[Entry]]


def _apart(module: ir.Module, name: str, remedy: Remedy, kind: ir.Type, arguments: int, results: int) -> ir.Function:
    """The remedy as a function, which is written once however often it is called."""
    name = f"{name}_{'narrow' if kind == DOUBLE else 'wide'}_{arguments}"
    if name not in module.globals:
        function = ir.Function(module, ir.FunctionType(ir.ArrayType(kind, results), [kind] * arguments), name)
        function.linkage = "internal"
        function.attributes.add("noinline")
        builder = ir.IRBuilder(function.append_basic_block())
        given = [Lane("input", wide=kind != DOUBLE) for _ in function.args]
        found = remedy(*given)
        value = lanes.emit(builder, found, {a.number: arg for a, arg in zip(given, function.args, strict=True)})
        builder.ret(cgutils.pack_array(builder, [value(a, kind != DOUBLE) for a in found]))
    return module.globals[name]


def mend(
    name: str, mask: Entry, remedy: Remedy, tries: Sequence[float], fixed: list[Entry], entries: list[Entry]
) -> list[Entry]:
    """`entries`. But if any lane of `mask` is set, they become `remedy(a, *fixed, *entries)` for each a of `tries`.

    The remedy runs on all lanes, so it must leave the sound ones as they are. `name` tells it from any other.
    """

    def write(builder: Builder, flags: Operand, *operands: Operand) -> list[Operand]:
        context, usual = operands[len(tries) : -len(entries)], operands[-len(entries) :]
        function = _apart(builder.module, name, remedy, flags.type, 1 + len(fixed) + len(entries), len(entries))
        before, mended = builder.block, usual
        with builder.if_then(any_lane(builder, builder.fcmp_ordered("!=", flags, flags.type(None))), likely=False):
            for a in operands[: len(tries)]:
                mended = cgutils.unpack_tuple(builder, builder.call(function, [a, *context, *mended]))
            inside = builder.block
        joined = [builder.phi(flags.type) for _ in entries]
        for phi, old, new in zip(joined, usual, mended, strict=True):
            phi.add_incoming(old, before)
            phi.add_incoming(new, inside)
        return joined

    results = Lane(write, mask, *tries, *fixed, *entries)
    return [Lane(lambda _, found, i=i: found[i], results) for i in range(len(entries))]
