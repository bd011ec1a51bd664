"""SciPy's BLAS, called by a symbol name so that the kernels which use it can be cached."""

import functools
from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

_SYMBOL = "fastest_dgemm"


@functools.cache
def link() -> None:
    """Bind the symbol. This must come before a kernel that uses `gemm` is compiled or loaded."""
    binding.add_symbol(_SYMBOL, get_cython_function_address("scipy.linalg.cython_blas", "dgemm"))


@intrinsic
def gemm(_: Any, A: Any, B: Any, flip: Any, out: Any) -> Any:
    """out = A B, or Aᵀ B, for C-ordered arrays. Fortran sees their transposes, so the factors change places."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        arrays = [context.make_array(signature.args[i])(context, builder, args[i]) for i in (0, 1, 3)]
        a, b, c = [
            [builder.trunc(size, ir.IntType(32)) for size in cgutils.unpack_tuple(builder, array.shape)]
            for array in arrays
        ]
        plain = cgutils.int8_t(ord("N"))
        letter = builder.select(args[2], cgutils.int8_t(ord("T")), plain)
        inner = builder.select(args[2], a[0], a[1])
        one, zero = ir.DoubleType()(1), ir.DoubleType()(0)
        values = [plain, letter, c[1], c[0], inner, one, arrays[1].data, b[1], arrays[0].data, a[1]]
        values += [zero, arrays[2].data, c[1]]
        pointers = [v if v.type.is_pointer else cgutils.alloca_once_value(builder, v) for v in values]
        kind = ir.FunctionType(ir.VoidType(), [p.type for p in pointers])
        builder.call(cgutils.get_or_insert_function(builder.module, kind, _SYMBOL), pointers)

    return types.none(A, B, types.boolean, out), build
