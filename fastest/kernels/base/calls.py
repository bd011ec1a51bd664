"""The code for the algebra of large matrices: a sequence of calls to `dense`."""

import collections
from collections.abc import Sequence
from typing import Any

from numba import types
from numba.core import cgutils

from fastest.kernels.base import dense, lanes
from fastest.kernels.base.aliases import Builder, Context, Operand
from fastest.kernels.base.matrix import Large

ARRAY = types.float64[:, ::1]


def call(
    context: Context, builder: Builder, function: Operand, kinds: list[Operand], args: Sequence[Operand]
) -> Operand:
    """Call a function of `dense`. Inlining its loops at every call would only lengthen compilation."""
    function.compile(tuple(kinds))
    compiled = function.overloads[tuple(kinds)]
    context.add_linking_libs([compiled.library])
    callee, result = context.declare_function(builder.module, compiled.fndesc), compiled.signature.return_type
    status, value = context.call_conv.call_function(builder, callee, result, kinds, args, attrs=("noinline",))
    with cgutils.if_unlikely(builder, status.is_error):
        context.call_conv.return_status_propagate(builder, status)
    return value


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
    steps = {node: (node.op, *node.args) for node in lanes.needed(results) if isinstance(node, Large)}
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


def emit(context: Context, builder: Builder, results: list[Operand], values: dict[int, Operand]) -> list[Operand]:
    """Add to `values` the arrays that `results` need. Returns those that the caller must release."""
    steps, kept, owned = _schedule(results), set(results), {}
    last_use = {a: node for node, step in steps.items() for a in step[1:] if isinstance(a, Large)}
    for node, (function, *operands) in steps.items():
        kinds, args = [], []
        for a in operands:
            kinds.append(ARRAY if isinstance(a, Large) else types.boolean if isinstance(a, bool) else types.float64)
            args.append(values[a.number] if isinstance(a, lanes.Node) else context.get_constant(kinds[-1], a))
        values[node.number] = owned[node] = call(context, builder, function, kinds, args)
        for done in [a for a in owned if a not in kept and last_use[a] is node]:
            context.nrt.decref(builder, ARRAY, owned.pop(done))  # at once: the next array reuses warm memory
    return list(owned.values())
