"""From LLVM's instructions to machine code in this process, by way of the disk cache.

A scan is written as instructions already, so it skips Numba's typing, which is most of a kernel's time to compile. It
uses Numba's LLVM, and its choice of processor.
"""

import functools
import hashlib
from collections.abc import Callable

from llvmlite import binding, ir
from numba import config
from numba.core.codegen import get_host_cpu_features
from numba.core.compiler_lock import global_compiler_lock

from fastest.kernels.base import cache, interrupts

_SOURCES = "fastest.kernels.scan.scan"  # which imports all that writes code
_addresses: dict[str, int] = {}


@functools.cache
def processor() -> tuple[str, str]:
    """Its name and its features."""
    name = binding.get_host_cpu_name() if config.CPU_NAME is None else config.CPU_NAME
    return name, get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES


def _new_machine() -> binding.TargetMachine:
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    target, (name, features) = binding.Target.from_default_triple(), processor()
    relocation = "static" if target.name.startswith("x86") else "pic" if target.name.startswith("ppc") else "default"
    return target.create_target_machine(name, features, opt=2, reloc=relocation, codemodel="jitdefault", jit=True)


_machine = functools.cache(_new_machine)


@functools.cache
def _engine() -> binding.ExecutionEngine:
    machine = _new_machine()  # which the engine will own
    return binding.create_mcjit_compiler(binding.parse_assembly(""), machine)


def _compiled(module: ir.Module) -> bytes:
    machine = _machine()
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    parsed, options = binding.parse_assembly(str(module)), binding.create_pipeline_tuning_options(speed_level=1)
    options.loop_unrolling = options.loop_vectorization = options.loop_interleaving = False
    passes = binding.create_pass_builder(machine, options)
    passes.getModulePassManager().run(parsed, passes)
    return machine.emit_object(parsed)


def _symbol(name: str) -> str:
    return "scan_" + hashlib.sha256(repr((name, processor())).encode()).hexdigest()[:32]


def address(name: str, kind: ir.FunctionType, write: Callable[..., None], only_if_cached: bool = False) -> int:
    """Of the function whose body is `write(builder, *arguments)`. Its name must tell it from all others.

    With `only_if_cached` it is 0 for a function that would have to be compiled.
    """
    if name not in _addresses:
        with global_compiler_lock, interrupts.deferred():
            symbol = _symbol(name)
            if not (found := _engine().get_function_address(symbol)):
                if (code := cache.load(symbol, [_SOURCES])) is None:
                    if only_if_cached:
                        return 0
                    function = ir.Function(ir.Module(), kind, symbol)
                    write(ir.IRBuilder(function.append_basic_block()), *function.args)
                    cache.save(symbol, [_SOURCES], code := _compiled(function.module))
                _engine().add_object_file(binding.ObjectFileRef.from_data(code))
                _engine().finalize_object()
                found = _engine().get_function_address(symbol)
            _addresses[name] = found
    return _addresses[name]
