"""The loop over groups of trajectories and chunks of steps. It is compiled once, for all steps and all sizes.

In a user's array each trajectory's numbers are adjacent, and in the workspace each number's lanes are. The loop
transposes a chunk of each input into the workspace, runs the step's program on it, and transposes the outputs back.
"""

import contextlib
import ctypes
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from llvmlite import ir
from numba.core import cgutils

from fastest.kernels.base import prefetch, transpose
from fastest.kernels.base.aliases import Builder, Operand
from fastest.kernels.base.lanes import DOUBLE, INDEX, VECTOR, WIDTH, shuffle, widen
from fastest.kernels.graph.emit import align_stack
from fastest.kernels.scan import native
from fastest.kernels.scan.workspace import (
    BUFFERS,
    BYTES,
    DIRECTION,
    END,
    INSTRUCTION,
    LONG,
    ROW,
    SLOT,
    WORD,
    is_halted,
    slot,
    word,
)

# When a table is moved: before and after the start is computed, for each chunk, and at the end. A PACKED table is in
# lanes already, and is used where it lies. So is a SHARED one, which is the same for all lanes. A SUMMED one is an
# output, whose sum over the lanes is added to its table. The tables that have steps come before the constants.
CONSTANT, RESUMED, INPUT, OUTPUT, RESULT, PACKED, SHARED, SUMMED, UNUSED = range(9)


class Transfer(NamedTuple):
    """How one table is moved. Trajectory i has its numbers at `address` + `stride` · `rows`[i]."""

    when: int
    size: int  # of a row
    place: int  # in the workspace
    address: int = 0
    stride: int = 0  # for a packed table, between groups
    rows: int = 0  # the address of that array, or 0 if `rows`[i] is i


class Job(NamedTuple):
    workspace: int
    transfers: int  # the address of their array
    tables: int
    first: int  # trajectory
    stop: int
    steps: int
    chunk: int
    begin: int  # the addresses of the three programs
    step: int
    end: int


@contextlib.contextmanager
def _range(builder: Builder, start: Operand, stop: Operand, step: int | Operand = 1) -> Iterator[Operand]:
    with cgutils.for_range_slice(builder, start, stop, LONG(step) if type(step) is int else step) as (index, _):
        yield index


def _smaller(builder: Builder, a: Operand, b: Operand) -> Operand:
    return builder.select(builder.icmp_signed("<", a, b), a, b)


def _apart(builder: Builder, arity: int, write: Callable[..., None]) -> Callable[..., None]:
    """A function of so many whole numbers, which is written once however often it is called."""
    function = ir.Function(builder.module, _of_numbers(arity), write.__name__)
    function.linkage = "internal"
    function.attributes.add("noinline")
    write(inner := ir.IRBuilder(function.append_basic_block()), *function.args)
    inner.ret_void()
    return lambda *args: builder.call(function, args)


def _run(builder: Builder, program: Operand, workspace: Operand) -> None:
    place = cgutils.alloca_once_value(builder, builder.inttoptr(program, WORD.as_pointer()))
    test, body, after = (builder.append_basic_block() for _ in range(3))
    builder.branch(test)
    builder.position_at_end(test)
    function = builder.load(builder.bitcast(builder.load(place), LONG.as_pointer()), align=4)
    builder.cbranch(cgutils.is_not_null(builder, function), body, after)
    builder.position_at_end(body)
    arguments = builder.gep(builder.load(place), [LONG(2)]), builder.inttoptr(workspace, BYTES)
    builder.store(builder.call(builder.inttoptr(function, INSTRUCTION.as_pointer()), arguments), place)
    builder.branch(test)
    builder.position_at_end(after)


def _transpose(builder: Builder, starts: list[Operand], buffer: Operand, length: Operand, inward: bool) -> None:
    """Move so many numbers of each lane: eight at a time, and then the rest."""
    whole = builder.and_(length, LONG(-WIDTH))
    for first, stop, size in ((LONG(0), whole, WIDTH), (whole, length, 1)):
        with _range(builder, first, stop, size) as i:
            rows = [builder.gep(start, [i]) for start in starts]
            slots = [slot(builder, buffer, builder.mul(builder.add(i, LONG(j)), LONG(SLOT))) for j in range(size)]
            if inward:
                for vector, place in zip(transpose.gather(builder, rows, size), slots, strict=True):
                    builder.store(vector, place)
            else:
                transpose.scatter(builder, rows, [builder.load(place) for place in slots])
            for row in rows * (size > 1):  # the processor is slow to find eight short streams by itself
                prefetch.request(builder, builder.gep(row, [length]), 0, prefetch.SECOND)


def _sums(builder: Builder, vectors: list[Operand]) -> Operand:
    """Lane j is the sum of the lanes of vector j. It is a transposition in which each round adds two halves."""
    while size := len(vectors) // 2:
        upper = [WIDTH + lane - size if lane & size else lane for lane in range(WIDTH)]
        halves = upper, [pick + size for pick in upper]
        pairs = zip(vectors[:size], vectors[size:], strict=True)
        vectors = [builder.fadd(*(shuffle(builder, a, b, picks) for picks in halves)) for a, b in pairs]
    return vectors[0]


def _add_lanes(builder: Builder, start: Operand, buffer: Operand, length: Operand, live: Operand) -> None:
    """Add to so many numbers the sums of the first `live` lanes of their slots."""
    whole, lanes = builder.and_(length, LONG(-WIDTH)), VECTOR([float(lane) for lane in range(WIDTH)])
    is_live = builder.fcmp_ordered("<", lanes, widen(builder, builder.sitofp(live, DOUBLE)))
    with builder.if_then(builder.icmp_signed("<", live, LONG(WIDTH))), _range(builder, LONG(0), length) as i:
        place = slot(builder, buffer, builder.mul(i, LONG(SLOT)))
        builder.store(builder.select(is_live, builder.load(place), VECTOR(None)), place)
    for first, stop, size in ((LONG(0), whole, WIDTH), (whole, length, 1)):
        with _range(builder, first, stop, size) as i:
            slots = [slot(builder, buffer, builder.mul(builder.add(i, LONG(j)), LONG(SLOT))) for j in range(size)]
            sums = _sums(builder, [builder.load(place) for place in slots] * (WIDTH // size))
            sums = sums if size > 1 else builder.extract_element(sums, INDEX(0))
            target = builder.bitcast(builder.gep(start, [i]), sums.type.as_pointer())
            builder.store(builder.fadd(builder.load(target, align=8), sums), target, align=8)


def _move(builder: Builder, *args: Operand) -> None:
    """Move so many rows of the tables whose time has come, for the group of trajectories that starts at `first`."""
    when, first, row, rows, job = *args[:4], Job(*args[4:])
    workspace, fields = builder.inttoptr(job.workspace, BYTES), builder.inttoptr(job.transfers, LONG.as_pointer())
    align_stack(builder.function)
    with _range(builder, LONG(0), job.tables) as j:
        at = builder.gep(fields, [builder.mul(j, LONG(len(Transfer._fields)))])
        table = Transfer(*[builder.load(builder.gep(at, [LONG(i)])) for i in range(len(Transfer._fields))])
        is_chunk = builder.or_(*(builder.icmp_signed("==", when, LONG(each)) for each in (INPUT, OUTPUT)))
        with builder.if_then(builder.and_(is_chunk, builder.icmp_signed("==", table.when, LONG(CONSTANT)))):
            builder.ret_void()
        skipped = builder.mul(row, table.size)
        with builder.if_then(builder.icmp_signed("==", table.when, LONG(PACKED))):
            group = builder.add(table.address, builder.mul(builder.sdiv(first, LONG(WIDTH)), table.stride))
            chunk = builder.add(group, builder.mul(skipped, LONG(SLOT)))
            builder.store(chunk, word(builder, workspace, builder.add(j, LONG(BUFFERS))))
        shared = builder.gep(builder.inttoptr(table.address, DOUBLE.as_pointer()), [skipped])
        with builder.if_then(builder.icmp_signed("==", table.when, LONG(SHARED))):
            builder.store(builder.ptrtoint(shared, LONG), word(builder, workspace, builder.add(j, LONG(BUFFERS))))
        buffer, length = builder.gep(workspace, [table.place]), builder.mul(rows, table.size)
        is_summed = builder.icmp_signed("==", table.when, LONG(SUMMED))
        with builder.if_then(builder.and_(is_summed, builder.icmp_signed("==", when, LONG(OUTPUT)))):
            _add_lanes(builder, shared, buffer, length, builder.sub(job.stop, first))
        with builder.if_then(builder.icmp_signed("==", table.when, when)):
            starts = []
            for lane in range(WIDTH):  # those past the last trajectory repeat it
                i = _smaller(builder, builder.add(first, LONG(lane)), builder.sub(job.stop, LONG(1)))
                chosen = cgutils.alloca_once_value(builder, i)
                with builder.if_then(cgutils.is_not_null(builder, table.rows)):
                    builder.store(builder.load(builder.gep(builder.inttoptr(table.rows, fields.type), [i])), chosen)
                start = builder.add(table.address, builder.mul(builder.load(chosen), table.stride))
                starts.append(builder.gep(builder.inttoptr(start, DOUBLE.as_pointer()), [skipped]))
            with builder.if_else(builder.icmp_signed("<=", when, LONG(INPUT))) as directions:
                for direction, inward in zip(directions, (True, False), strict=True):
                    with direction:
                        _transpose(builder, starts, buffer, length, inward)


def _write(builder: Builder, *args: Operand) -> None:
    job, zero, one = Job(*args), LONG(0), LONG(1)
    move, run = _apart(builder, 4 + len(job), _move), _apart(builder, 2, _run)
    workspace = builder.inttoptr(job.workspace, BYTES)
    is_backward = builder.icmp_signed("<", builder.load(word(builder, workspace, DIRECTION)), zero)
    with _range(builder, job.first, job.stop, WIDTH) as first:
        move(LONG(CONSTANT), first, zero, one, *job)
        run(job.begin, job.workspace)
        move(LONG(RESUMED), first, zero, one, *job)
        with _range(builder, zero, job.steps, job.chunk) as done:
            rows = _smaller(builder, job.chunk, builder.sub(job.steps, done))
            row = builder.select(is_backward, builder.sub(builder.sub(job.steps, done), rows), done)
            builder.store(builder.select(is_backward, builder.sub(rows, one), zero), word(builder, workspace, ROW))
            builder.store(builder.select(is_backward, LONG(-1), rows), word(builder, workspace, END))
            move(LONG(INPUT), first, row, rows, *job)
            run(job.step, job.workspace)
            move(LONG(OUTPUT), first, row, rows, *job)
            with builder.if_then(is_halted(builder, workspace)):
                builder.ret_void()
        run(job.end, job.workspace)
        move(LONG(RESULT), first, zero, one, *job)
    builder.ret_void()


def _write_in_turns(
    builder: Builder, run: Operand, first: Operand, stop: Operand, lengths: Operand, *jobs: Operand
) -> None:
    def number(array: Operand, i: Operand) -> Operand:
        return builder.load(builder.gep(builder.inttoptr(array, LONG.as_pointer()), [i]))

    each = [Job(*[number(job, LONG(i)) for i in range(len(Job._fields))]) for job in jobs]
    with _range(builder, first, stop, WIDTH) as start:
        end = _smaller(builder, builder.add(start, LONG(WIDTH)), stop)
        steps = cgutils.alloca_once_value(builder, LONG(0))
        with _range(builder, start, end) as i:
            length, most = number(lengths, i), builder.load(steps)
            builder.store(builder.select(builder.icmp_signed("<", most, length), length, most), steps)
        for job in each:
            args = job._replace(first=start, stop=end, steps=builder.load(steps))
            builder.call(builder.inttoptr(run, _of_numbers(len(job)).as_pointer()), args)
        with builder.if_then(is_halted(builder, builder.inttoptr(each[0].workspace, BYTES))):
            builder.ret_void()
    builder.ret_void()


def _of_numbers(count: int) -> ir.FunctionType:
    return ir.FunctionType(ir.VoidType(), [LONG] * count)


def _compiled(name: str, count: int, write: Callable[..., None]) -> Any:
    """A function of so many whole numbers. It releases the GIL."""
    return ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * count)(native.address(name, _of_numbers(count), write))


@functools.cache
def loop() -> Callable[..., None]:
    """The function of the fields of a `Job`."""
    return _compiled("loop", len(Job._fields), _write)


@functools.cache
def in_turns() -> Callable[..., None]:
    """The function of (first, stop, lengths, job, job), which takes each group through both jobs before the next.

    The last three are the addresses of arrays. A group is run for as many steps as the longest of its `lengths`.
    """
    address = native.address("loop", _of_numbers(len(Job._fields)), _write)
    return functools.partial(_compiled("in turns", 6, _write_in_turns), address)
