"""Parts of kernels that only other kernels call.

Numba copies a callee into each caller and optimises it there again, and compiles it anew for each literal argument.
A deep kernel then takes several times as long to compile as its parts do. A `routine` is compiled once for each set of
types and called by its address, and an `inline` one is copied into its caller. Both take only positional arguments.
"""

import hashlib
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import binding
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin

from fastest.kernels.base.aliases import Builder, Context, Kernel, Kind, Operand, Signature
from fastest.kernels.base.compiler import InlineCompiler, KernelCompiler, RoutineCompiler
from fastest.kernels.base.jit import jit
from fastest.kernels.base.static import LINKED, Static


def _without_literals(kind: Kind) -> Kind:
    if isinstance(kind, types.BaseAnonymousTuple):
        return types.BaseTuple.from_types([_without_literals(member) for member in kind])
    return types.unliteral(kind)


class Routine(Static):
    def __init__(self, function: Callable[..., Any], compiler: type, is_inline: bool = False) -> None:
        super().__init__(f"{function.__module__}.{function.__qualname__}")
        self.py_func, self._dispatcher, self._is_inline = function, jit(function, compiler), is_inline
        getattr(self._dispatcher, "targetoptions", {}).update(no_cpython_wrapper=True, forceinline=is_inline)
        lower_builtin(self, types.VarArg(types.Any))(self.call)

    def _compiled(self, kinds: tuple[Kind, ...]) -> Any:
        self._dispatcher.compile(kinds)
        return self._dispatcher.overloads[kinds]

    def signature(self, context: Context, args: tuple[Kind, ...]) -> Signature:
        return self._compiled(tuple(map(_without_literals, args))).signature

    def address(self, kinds: tuple[Kind, ...]) -> int:
        """The address in this process of the machine code for these argument types."""
        compiled = self._compiled(kinds)
        return compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)

    def link(self, kinds: tuple[Kind, ...]) -> str:
        """Bind a symbol, which is the same in every process, to the code for these types."""
        symbol = "fastest_" + hashlib.sha256(repr((self.name, [str(kind) for kind in kinds])).encode()).hexdigest()[:32]
        if symbol not in LINKED:
            binding.add_symbol(symbol, self.address(kinds))
            LINKED[symbol] = self, kinds
        return symbol

    def attempt(self, context: Context, builder: Builder, signature: Signature, args: Sequence[Operand]) -> Any:
        """Emit a call, and return Numba's error status and the value."""
        kinds, result = tuple(signature.args), signature.return_type
        if self._is_inline:
            context.add_linking_libs([(compiled := self._compiled(kinds)).library])
            callee = context.declare_function(builder.module, compiled.fndesc)
        else:
            kind = context.call_conv.get_function_type(result, kinds)
            callee = cgutils.get_or_insert_function(builder.module, kind, self.link(kinds))
        return context.call_conv.call_function(builder, callee, result, kinds, args)

    def call(self, context: Context, builder: Builder, signature: Signature, args: Sequence[Operand]) -> Operand:
        status, value = self.attempt(context, builder, signature, args)
        with cgutils.if_unlikely(builder, status.is_error):
            context.call_conv.return_status_propagate(builder, status)
        return value


def routine(function: Callable[..., Any]) -> Kernel:
    return Routine(function, RoutineCompiler)


def inline(function: Callable[..., Any]) -> Kernel:
    return Routine(function, InlineCompiler, is_inline=True)


def vectorised(function: Callable[..., Any]) -> Kernel:
    """A routine of plain loops over arrays, which LLVM is to unroll and vectorise."""
    return Routine(function, KernelCompiler)
