"""SciPy's BLAS, called by a symbol name so that the kernels which use it can be cached."""

import functools
from collections.abc import Sequence

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

from fastest.kernels.base import interrupts
from fastest.kernels.base.aliases import Builder, Context, Intrinsic, Kind, Operand, Signature

_SYMBOL = "fastest_dgemm"


@functools.cache
@interrupts.deferred()  # an import of SciPy that is cut short cannot always be repeated
def link() -> None:
    """Bind the symbol. This must come before a kernel that uses `gemm` is compiled or loaded."""
    binding.add_symbol(_SYMBOL, get_cython_function_address("scipy.linalg.cython_blas", "dgemm"))


@intrinsic
def gemm(_: Context, alpha: Kind, A: Kind, B: Kind, flip: Kind, beta: Kind, out: Kind) -> Intrinsic:
    """out = alpha A B + beta out, or with Aᵀ. Fortran sees C-ordered arrays transposed, so the factors swap."""

    def build(context: Context, builder: Builder, signature: Signature, args: Sequence[Operand]) -> None:
        arrays = [context.make_array(signature.args[i])(context, builder, args[i]) for i in (1, 2, 5)]
        a, b, c = [
            [builder.trunc(size, ir.IntType(32)) for size in cgutils.unpack_tuple(builder, array.shape)]
            for array in arrays
        ]
        plain = cgutils.int8_t(ord("N"))
        letter = builder.select(args[3], cgutils.int8_t(ord("T")), plain)
        inner = builder.select(args[3], a[0], a[1])
        values = [plain, letter, c[1], c[0], inner, args[0], arrays[1].data, b[1], arrays[0].data, a[1]]
        values += [args[4], arrays[2].data, c[1]]
        pointers = [v if v.type.is_pointer else cgutils.alloca_once_value(builder, v) for v in values]
        kind = ir.FunctionType(ir.VoidType(), [p.type for p in pointers])
        builder.call(cgutils.get_or_insert_function(builder.module, kind, _SYMBOL), pointers)

    return types.none(types.float64, A, B, types.boolean, types.float64, out), build
