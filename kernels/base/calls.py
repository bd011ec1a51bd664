"""The code for the algebra of large matrices: a sequence of calls to `dense`.

A step has hundreds of them, and the time to compile it goes with its instructions and branches. So each is a single
instruction: arrays lie in slots on the stack, and a call that follows a failure does nothing.
"""

import collections
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from llvmlite import ir
from numba import types
from numba.core import callconv, cgutils

from fastest.kernels.base import dense
from fastest.kernels.base.aliases import Builder, Context, Kernel, Kind, Operand
from fastest.kernels.base.matrix import Large
from fastest.kernels.graph.node import Node, ordered

ARRAY, _REAL = types.float64[:, ::1], types.float64


class _Failure(NamedTuple):
    """As much of Numba's status of a call as it needs to pass an exception on."""

    code: Operand
    excinfoptr: Operand


def call(context: Context, builder: Builder, function: Kernel, kinds: list[Kind], args: Sequence[Operand]) -> Operand:
    """Call a function of `dense`."""
    return function.call(context, builder, function.signature(context, tuple(kinds)), args)


def _apart(builder: Builder, name: str, write: Callable[..., None], *args: Operand) -> None:
    """Call the function whose body is `write(builder, *args)`. A module has one of each name."""
    if name not in builder.module.globals:
        function = ir.Function(builder.module, ir.FunctionType(ir.VoidType(), [a.type for a in args]), name)
        function.linkage = "internal"
        function.attributes.add("noinline")
        write(inner := ir.IRBuilder(function.append_basic_block()), *function.args)
        inner.ret_void()
    builder.call(builder.module.globals[name], args)


def _attempt(
    context: Context, function: Kernel, kinds: list[Kind], builder: Builder, failure: Operand, *args: Operand
) -> None:
    """The last argument is the slot of the result, which holds no array after a failure."""
    *operands, out = args
    builder.store(out.type.pointee(None), out)
    with builder.if_then(cgutils.is_null(builder, builder.extract_value(builder.load(failure), 0)), likely=True):
        given = [builder.load(a) if kind is ARRAY else a for kind, a in zip(kinds, operands, strict=True)]
        status, value = function.attempt(context, builder, function.signature(context, tuple(kinds)), given)
        with builder.if_else(status.is_error, likely=False) as (failed, succeeded):
            with failed:
                builder.store(cgutils.make_anonymous_struct(builder, [status.code, status.excinfoptr]), failure)
            with succeeded:
                builder.store(value, out)


def _wanted_whole(steps: dict[Large, tuple[Any, ...]], results: list[Large]) -> set[Large]:
    """The nodes of which more is read than the lower triangle."""
    whole = set(results)
    for node, (function, *operands) in reversed(steps.items()):
        if function in (dense.symmetric, dense.diagonal):
            continue
        terms = 0 if node in whole else {dense.add: 2, dense.subtract: 2, dense.add_product: 1}.get(function, 0)
        whole.update(a for a in operands[terms:] if isinstance(a, Large))
    return whole


def _schedule(results: list[Large]) -> dict[Large, tuple[Any, ...]]:
    """The function and the arguments of each node. A product that is only added to something joins that sum."""
    steps = {node: (node.op, *node.args) for node in ordered(results) if isinstance(node, Large)}
    uses = collections.Counter([*results, *(a for node in steps for a in node.args if isinstance(a, Large))])
    for node in [node for node in steps if node.op in (dense.add, dense.subtract)]:
        for other, term in [node.args] if node.op is dense.subtract else [node.args, node.args[::-1]]:
            if term.op is dense.product and uses[term] == 1:
                sign = 1.0 if node.op is dense.add else -1.0
                steps[node] = (dense.add_product, other, other.op != "input", sign, *term.args)
                del steps[term]
                break
    whole = _wanted_whole(steps, results)
    return {
        node: (*step, node not in whole) if step[0] in (dense.product, dense.add_product) else step
        for node, step in steps.items()
        if node.op != "input"
    }


def emit(context: Context, builder: Builder, results: list[Operand], values: dict[Node, Operand]) -> list[Operand]:
    """Add to `values` the arrays that `results` need. Returns those that the caller must release."""
    if not (steps := _schedule(results)):
        return []
    last_use = {a: node for node, step in steps.items() for a in step[1:] if isinstance(a, Large)}
    slots = {a: cgutils.alloca_once_value(builder, values[a]) for a in last_use if a not in steps}
    nothing = ir.Constant.literal_struct([callconv.errcode_t(0), callconv.excinfo_ptr_t(None)])
    failure, free = cgutils.alloca_once_value(builder, nothing), list[Operand]()

    def release(builder: Builder, slot: Operand) -> None:
        context.nrt.decref(builder, ARRAY, builder.load(slot))

    def operand(a: Any, kind: Kind) -> Operand:
        return slots[a] if kind is ARRAY else values[a] if isinstance(a, Node) else context.get_constant(kind, a)

    for node, (function, *operands) in steps.items():
        kinds = [ARRAY if isinstance(a, Large) else types.boolean if isinstance(a, bool) else _REAL for a in operands]
        slots[node] = free.pop() if free else cgutils.alloca_once(builder, context.get_value_type(ARRAY))
        name = f"{function.name}{kinds}"
        write = functools.partial(_attempt, context, function, kinds)
        _apart(builder, name, write, failure, *map(operand, operands, kinds), slots[node])
        for done in dict.fromkeys(a for a in operands if isinstance(a, Large) and last_use[a] is node):
            if done in steps and done not in results:  # at once: the next array reuses warm memory
                free.append(slots.pop(done))
                _apart(builder, "release", release, free[-1])
    status = _Failure(*cgutils.unpack_tuple(builder, builder.load(failure), 2))
    with cgutils.if_unlikely(builder, cgutils.is_not_null(builder, status.code)):
        context.call_conv.return_status_propagate(builder, status)
    owned = {node: builder.load(slot) for node, slot in slots.items() if node in steps}
    values.update(owned.items())
    return list(owned.values())
