"""Writing a graph as LLVM instructions: vector ones for wide nodes and scalar ones elsewhere, with the same bits."""

import functools
from collections.abc import Callable, Iterable
from typing import Any

from llvmlite import ir
from numba.core import cgutils

from fastest.kernels.base.aliases import Builder, Operand
from fastest.kernels.base.lanes import DOUBLE, INDEX, VECTOR, WIDTH, any_lane, is_set, named, widen
from fastest.kernels.graph.elementary import EXPANSIONS, GUARD
from fastest.kernels.graph.function import Function, Loop
from fastest.kernels.graph.node import COMPARISONS, MARKERS, Entry, Graph, Node, Operation, ordered

Source = Operand | Callable[[], Operand]  # a value, or a function that loads it where it is first needed


@functools.cache
def expansion(op: str, arity: int) -> Function:
    return Function(inputs := Graph().inputs(arity), [EXPANSIONS[op](*inputs)])


def _guarded(builder: Builder, name: str, mask: Operand, fast: Operand, *operands: Operand) -> Operand:
    """`fast`, but where `mask` is set the C library's function, which is called lane by lane."""
    function = cgutils.get_or_insert_function(builder.module, ir.FunctionType(DOUBLE, [DOUBLE] * len(operands)), name)
    result = cgutils.alloca_once_value(builder, fast)
    with builder.if_then(any_lane(builder, mask), likely=False):
        if mask.type == DOUBLE:
            builder.store(builder.call(function, operands), result)
        else:
            with cgutils.for_range(builder, INDEX(WIDTH), intp=INDEX) as loop:
                exact = builder.call(function, [builder.extract_element(a, loop.index) for a in operands])
                builder.store(builder.insert_element(builder.load(result), exact, loop.index), result)
            builder.store(builder.select(is_set(builder, mask), builder.load(result), fast), result)
    return builder.load(result)


def instruction(builder: Builder, op: Operation, args: list[Operand]) -> Operand:
    """One operation on values of one width."""
    if callable(op):
        return op(builder, *args)
    if op in ("fadd", "fsub", "fmul", "fdiv", "fneg"):
        return getattr(builder, op)(*args)
    if op in COMPARISONS:
        return builder.uitofp(builder.fcmp_ordered(op, *args), args[0].type)
    if op == "select":
        return builder.select(is_set(builder, args[0]), *args[1:])
    if op in MARKERS:
        return args[0]
    if op == "vector":
        return args
    if op == "dot":
        first, *others = zip(*args, strict=True)
        return functools.reduce(
            lambda total, pair: named(builder, "fmuladd", *pair, total), others, builder.fmul(*first)
        )
    if op in EXPANSIONS:
        return call(builder, expansion(op, len(args)), args, args[0].type == VECTOR)[0]
    if op.startswith(GUARD):
        return _guarded(builder, op.removeprefix(GUARD), *args)
    if op.startswith("bits."):  # the 64 bits of each operand as an integer
        word = ir.VectorType(ir.IntType(64), WIDTH) if args[0].type == VECTOR else ir.IntType(64)
        return builder.bitcast(getattr(builder, op[5:])(*[builder.bitcast(a, word) for a in args]), args[0].type)
    return named(builder, op, *args)


def align_stack(function: ir.Function) -> None:
    """LLVM spills vectors to a stack that it aligns to 16 bytes, where many straddle two cache lines."""
    function.attributes.add("nounwind")  # as all kernels are; llvmlite writes no alignment without another attribute
    function.attributes.alignstack = 8 * WIDTH


class Emitter:
    """The values of the nodes written so far. With `all_wide`, every node is wide. A loop also ends when `halted()`."""

    def __init__(
        self,
        builder: Builder,
        inputs: dict[Node, Source],
        all_wide: bool = False,
        halted: Callable[[], Operand] | None = None,
    ) -> None:
        self._builder, self._all_wide, self._halted = builder, all_wide, halted
        self._values: dict[Node, Any] = dict(inputs)

    def value(self, a: Entry, wide: bool) -> Operand:
        if not isinstance(a, Node):
            return VECTOR([float(a)] * WIDTH) if wide else DOUBLE(float(a))
        if a.op == "vector":
            return [self.value(entry, wide) for entry in a.args]
        if callable(found := self._values[a]):
            found = self._values[a] = found()
        return widen(self._builder, found) if wide and isinstance(found, ir.Value) else found

    def write(self, nodes: Iterable[Node]) -> None:
        for node in nodes:
            wide = node.wide or self._all_wide
            if wide:
                align_stack(self._builder.function)
            if node.op == "item":
                self._values[node] = self._values[node.args[0]][node.args[1]]
            elif type(node.op) is Loop:
                self._values[node] = self._loop(node.op, [self.value(a, wide) for a in node.args], wide)
            elif node.op != "vector":
                self._values[node] = instruction(self._builder, node.op, [self.value(a, wide) for a in node.args])

    def _loop(self, loop: Loop, args: list[Operand], wide: bool) -> list[Operand]:
        builder, before = self._builder, self._builder.block
        test, body, after = (builder.append_basic_block() for _ in range(3))
        builder.branch(test)
        builder.position_at_end(test)
        carried = [builder.phi(a.type) for a in args[: loop.carried]]
        goes_on = any_lane(builder, carried[0])
        builder.cbranch(
            goes_on if self._halted is None else builder.and_(goes_on, builder.not_(self._halted())), body, after
        )
        builder.position_at_end(body)
        following = call(builder, loop.body, [*carried, *args[loop.carried :]], wide, self._halted)
        for phi, first, later in zip(carried, args, following, strict=False):
            phi.add_incoming(first, before)
            phi.add_incoming(later, builder.block)
        builder.branch(test)
        builder.position_at_end(after)
        return carried


def call(
    builder: Builder,
    function: Function,
    args: Iterable[Source],
    wide: bool,
    halted: Callable[[], Operand] | None = None,
) -> list[Operand]:
    """Write a function in place, all at one width."""
    emitter = Emitter(builder, dict(zip(function.inputs, args, strict=True)), wide, halted)
    emitter.write(function.nodes)
    return [emitter.value(a, wide) for a in function.outputs]


def emit(builder: Builder, results: list[Entry], inputs: dict[Node, Operand]) -> Callable[[Entry, bool], Operand]:
    """Write the code for `results`. Returns a function that gives the LLVM value of one, wide or narrow."""
    emitter = Emitter(builder, inputs)
    emitter.write(ordered(results, inputs))
    return emitter.value
