"""Lanes: a number of each of eight trajectories, as one LLVM vector, and the instructions that move and test them."""

from collections.abc import Iterable

from llvmlite import ir
from numba.core import cgutils

from fastest.kernels.base.aliases import Builder, Operand

WIDTH = 8
DOUBLE = ir.DoubleType()
VECTOR = ir.VectorType(DOUBLE, WIDTH)
INDEX = ir.IntType(32)


def shuffle(builder: Builder, a: Operand, b: Operand, picks: Iterable[int]) -> Operand:
    """Chosen entries of the vectors `a` and `b` laid end to end."""
    mask = [INDEX(pick) for pick in picks]
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(INDEX, len(mask)), mask))


def widen(builder: Builder, value: Operand, width: int = WIDTH) -> Operand:
    """`value` in every lane."""
    if value.type != DOUBLE:
        return value
    first = builder.insert_element(ir.VectorType(DOUBLE, width)(ir.Undefined), value, INDEX(0))
    return shuffle(builder, first, first, [0] * width)


def named(builder: Builder, name: str, *args: Operand) -> Operand:
    """LLVM's function of this name, on floats or on vectors."""
    kind = args[0].type
    name = f"llvm.{name}.{'' if kind == DOUBLE else f'v{kind.count}'}f64"
    function = cgutils.get_or_insert_function(builder.module, ir.FunctionType(kind, [kind] * len(args)), name)
    return builder.call(function, args)


def is_set(builder: Builder, mask: Operand) -> Operand:
    """A mask or a number as LLVM's flags, which are set where it is not zero."""
    return builder.fcmp_unordered("!=", mask, mask.type(None)) if mask.type in (DOUBLE, VECTOR) else mask


def any_lane(builder: Builder, mask: Operand) -> Operand:
    flags = is_set(builder, mask)
    packed = builder.bitcast(flags, ir.IntType(WIDTH)) if isinstance(flags.type, ir.VectorType) else flags
    return builder.icmp_unsigned("!=", packed, packed.type(0))
