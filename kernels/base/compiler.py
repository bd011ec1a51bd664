"""Numba's compiler, without the work that these kernels do not need. Deep ones then take half the time.

Where a private method of Numba's has gone, its override here is never called, and compiling is only slower.
"""

import gc
from typing import Any, ClassVar

from llvmlite import ir
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

from fastest.kernels.base.aliases import Context, Kind, Signature

# No kernel has an array expression, a `with`, an inner function or an overload to inline.
_UNUSED = {"nopython_rewrites", "inline_closure_likes", "inline_overloads", "with_lifting"}


class _Typing:
    """A typing context that remembers: inference asks of each call many times, and each answer tries every overload."""

    _known: ClassVar[dict[object, Signature]] = {}

    def __init__(self, context: Context) -> None:
        self._context = context

    def __getattr__(self, name: str) -> object:
        return getattr(self._context, name)

    def resolve_function_type(self, function: object, args: tuple[Kind, ...], keywords: dict[str, Kind]) -> Signature:
        key = function, *args, *dict(keywords).items()
        if (signature := self._known.get(key)) is None:
            signature = self._known[key] = self._context.resolve_function_type(function, args, keywords)
        return signature


class _Library(JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        """The passes on the whole module do nearly all that these would, but may not vectorise `a if c else b`."""
        module.data_layout = self._codegen._data_layout


class _Loops(_Library):
    """Loops that are vector code as written, over a few chunks: unrolling or vectorising them would only slow them."""

    def add_ir_module(self, module: ir.Module) -> None:
        for function in module.functions:
            if not function.is_declaration:
                function.attributes.add("optsize")
                function.attributes.add("noimplicitfloat")  # no vectoriser, whose masked stores are slow on AMD
        super().add_ir_module(module)


class KernelCompiler(Compiler):
    library: type = _Library

    def define_pipelines(self) -> list[Any]:
        self.state.library = self.library(self.state.targetctx.codegen(), self.state.func_id.func_qualname)
        self.state.library.enable_object_caching()
        (pipeline,) = super().define_pipelines()
        pipeline.passes = [step for step in pipeline.passes if step[0].name() not in _UNUSED]
        pipeline.finalize()
        self.state.typingctx = _Typing(self.state.typingctx)
        return [pipeline]

    def compile_extra(self, function: object) -> object:
        """The collector would walk the growing graphs again and again, and find nothing to free."""
        collects = gc.isenabled()
        gc.disable()
        try:
            return super().compile_extra(function)
        finally:
            if collects:
                gc.enable()


class RoutineCompiler(KernelCompiler):
    library = _Loops
