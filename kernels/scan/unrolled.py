"""A stage as straight machine code: one instruction of a program, with the state in registers from step to step."""

import functools
import hashlib

import numpy as np

from fastest.kernels.base.aliases import Builder, Operand
from fastest.kernels.graph.emit import call
from fastest.kernels.scan import native
from fastest.kernels.scan.workspace import (
    DIRECTION,
    END,
    INSTRUCTION,
    LONG,
    ROW,
    SLOT,
    Cell,
    Place,
    Program,
    Stage,
    is_halted,
    row_of,
    shared_number,
    slot,
    word,
    words,
)


def _write(stage: Stage, builder: Builder, operands: Operand, workspace: Operand) -> None:
    rows: dict[int, Operand] = {}

    def pointer(place: Place) -> Operand:
        if isinstance(place, Cell):
            return slot(builder, rows[place.table], LONG(SLOT * place.entry))
        return slot(builder, workspace, LONG(place))

    def load(place: Place) -> Operand:
        if isinstance(place, Cell) and place.is_shared:
            return shared_number(builder, rows[place.table], LONG(place.width * place.entry))
        return builder.load(pointer(place))

    def store(values: list[Operand], places: list[Place]) -> None:
        for value, place in zip(values, places, strict=True):
            builder.store(value, pointer(place))

    carried, halted = stage.carried, functools.partial(is_halted, builder, workspace)
    others = [functools.partial(load, place) for place in stage.inputs[carried:]]
    if not stage.repeats:
        store(call(builder, stage.function, others, True, halted), stage.outputs)
        builder.ret(operands)
        return
    first, end, direction = (builder.load(word(builder, workspace, index)) for index in (ROW, END, DIRECTION))
    tables = {
        (place.table, place.size * place.width) for place in [*stage.inputs, *stage.outputs] if isinstance(place, Cell)
    }
    starts = {table: row_of(builder, workspace, LONG(table), LONG(0), LONG(0)) for table, _ in sorted(tables)}
    initial = [first, *map(load, stage.inputs[:carried])]
    before, body, after = builder.block, builder.append_basic_block(), builder.append_basic_block()
    builder.branch(body)
    builder.position_at_end(body)
    row, *state = phis = [builder.phi(value.type) for value in initial]
    for table, length in sorted(tables):
        rows[table] = builder.gep(starts[table], [builder.mul(row, LONG(length))])
    found = call(builder, stage.function, [*state, *others], True, halted)
    store(found[carried:], stage.outputs[carried:])
    following = [builder.add(row, direction), *found[:carried]]
    for phi, old, new in zip(phis, initial, following, strict=True):
        phi.add_incoming(old, before)
        phi.add_incoming(new, builder.block)
    builder.cbranch(builder.icmp_signed("==", following[0], end), after, body)
    builder.position_at_end(after)
    store(found[:carried], stage.outputs[:carried])
    builder.ret(operands)


def unrolled(stage: Stage, size: int, only_if_cached: bool) -> Program | None:
    """None if the code is not in the cache, and is not to be compiled."""
    name = hashlib.sha256(repr((stage.function.digest, stage[1:])).encode()).hexdigest()
    address = native.address(name, INSTRUCTION, functools.partial(_write, stage), only_if_cached)
    return Program(np.array([*words(address), 0, 0], np.int32), size, {}) if address else None
