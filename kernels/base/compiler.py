"""Numba's compiler, without the passes that our kernels do not need. Deeply nested kernels compile in half the time.

Where a private method of Numba's has gone, its override here is never called, and compiling is only slower.
"""

import gc
from typing import Any, ClassVar

from llvmlite import ir
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

from fastest.kernels.base import interrupts
from fastest.kernels.base.aliases import Context, Kind, Signature
from fastest.kernels.base.lowering import REPLACED_PASSES, extreme_signature

# No kernel has an array expression, a `with`, an inner function or an overload to inline.
_SKIPPED_PASSES = {"nopython_rewrites", "inline_closure_likes", "inline_overloads", "with_lifting"}


class _CachedTyping:
    """A typing context with a cache. Type inference resolves each call many times, and tries every overload anew."""

    _known: ClassVar[dict[object, Signature]] = {}

    def __init__(self, context: Context) -> None:
        self._context = context

    def __getattr__(self, name: str) -> object:
        return getattr(self._context, name)

    def resolve_function_type(self, function: object, args: tuple[Kind, ...], keywords: dict[str, Kind]) -> Signature:
        interrupts.raise_pending()
        key = function, *args, *dict(keywords).items()
        if (signature := self._known.get(key)) is None:
            signature = extreme_signature(function, args)
            signature = self._known[key] = signature or self._context.resolve_function_type(function, args, keywords)
        return signature


class _Library(JITCodeLibrary):
    def add_ir_module(self, module: ir.Module) -> None:
        interrupts.raise_pending()  # the last chance before LLVM, which cannot be interrupted
        super().add_ir_module(module)

    def _optimize_functions(self, module: Any) -> None:
        """Skip the passes on each function. Those on the module do as much, but may not vectorise `a if c else b`."""
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        """Numba first runs a round of passes that only serves to remove reference counts."""
        try:
            self._final_module.get_function("NRT_incref")
        except NameError:
            manager = self._codegen._module_pass_manager()
            passes, *builder = manager if isinstance(manager, tuple) else (manager,)  # Numba 0.61 has no builder
            passes.run(self._final_module, *builder)
        else:
            super()._optimize_final_module()


class _UnvectorisedLibrary(_Library):
    """For short loops that are already written with vectors: unrolling or vectorising would only slow them."""

    def add_ir_module(self, module: ir.Module) -> None:
        for function in module.functions:
            if not function.is_declaration:
                function.attributes.add("optsize")
                function.attributes.add("noimplicitfloat")  # no vectoriser, whose masked stores are slow on AMD
        super().add_ir_module(module)


class _InlineLibrary(_UnvectorisedLibrary):
    """For code that is copied into its callers. It is optimised there, and needs no machine code of its own."""

    def _optimize_final_module(self) -> None:
        self._shared_module = self._final_module.clone()
        for module, linkage in ((self._shared_module, "linkonce_odr"), (self._final_module, "available_externally")):
            for function in module.functions:
                if not function.is_declaration:
                    function.linkage = linkage


class KernelCompiler(Compiler):
    library: type = _Library

    def define_pipelines(self) -> list[Any]:
        self.state.library = self.library(self.state.targetctx.codegen(), self.state.func_id.func_qualname)
        self.state.library.enable_object_caching()
        (pipeline,) = super().define_pipelines()
        pipeline.passes = [
            (REPLACED_PASSES.get(step, step), description)
            for step, description in pipeline.passes
            if step.name() not in _SKIPPED_PASSES
        ]
        pipeline.finalize()
        self.state.typingctx = _CachedTyping(self.state.typingctx)
        return [pipeline]

    def compile_extra(self, function: object) -> object:
        """Compile with the garbage collector off: it would walk the growing graphs often, and find nothing to free."""
        interrupts.raise_pending()
        was_enabled = gc.isenabled()
        gc.disable()
        try:
            return super().compile_extra(function)
        finally:
            gc.collect(0)  # while the garbage is still in the processor's cache
            if was_enabled:
                gc.enable()


class RoutineCompiler(KernelCompiler):
    library = _UnvectorisedLibrary


class InlineCompiler(KernelCompiler):
    library = _InlineLibrary
