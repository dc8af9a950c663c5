"""How kernels are compiled, and how their machine code is cached.

No fast-math flag is set and every fused multiply-add is written out. A lane's bits therefore depend on
its own inputs alone, whatever the optimiser does with the loop around it.

Some of Numba's private parts are overridden, to compile sooner and to survive a damaged cache. Wherever a
version of Numba lacks one of them, plain Numba takes its place.
"""

import gc
import hashlib
import pickle
import re
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import llvmlite.binding
import numba
from numba import config, njit, typeof, types
from numba.core import caching, codegen, cpu, event, serialize
from numba.core.compiler import Compiler

from trajsim.kernels.digest import DIGITS, SOURCE_DIGEST

Kernel = Callable[..., Any]

_PROCESSOR = config.CPU_NAME or llvmlite.binding.get_host_cpu_name()
FEATURES = config.CPU_FEATURES or ""
with suppress(RuntimeError):  # on some systems LLVM cannot tell
    FEATURES += llvmlite.binding.get_host_cpu_features().flatten() * (config.CPU_FEATURES is None)

# Compiling makes millions of objects that stay. At its usual pace, the garbage collector adds a tenth.
_OBJECTS_BETWEEN_COLLECTIONS = 100_000

# Numba looks for closures and for arithmetic on whole arrays, which kernels lack. That adds a twentieth.
_IDLE_PASSES = "inline_closure_likes", "nopython_rewrites"

# Kernels allocate nothing, so they can do without Numba's reference counting and its atomic instructions.
_SAVINGS = {"_nrt": False, "no_cfunc_wrapper": True}
_OPTIONS = {"nogil": True, "error_model": "numpy"}
_OPTIONS |= {name: on for name, on in _SAVINGS.items() if hasattr(getattr(cpu, "CPUTargetOptions", 0), name)}


def _private(module: Any, name: str) -> Any:
    """A private class of Numba's to derive from. If it is gone, making the derived one is a TypeError."""
    return getattr(module, name, object)


class _ChecksummedCode(_private(caching, "CompileResultCacheImpl")):  # type: ignore[misc]
    """Damaged machine code would load without complaint, and then crash or compute wrongly."""

    def reduce(self, compiled: Any) -> tuple[bytes, bytes]:
        code = serialize.dumps(super().reduce(compiled))
        return hashlib.sha256(code).digest(), code

    def rebuild(self, context: Any, stored: tuple[bytes, bytes]) -> Any:
        checksum, code = stored
        if hashlib.sha256(code).digest() != checksum:
            raise ValueError("the cached kernel is damaged")
        return super().rebuild(context, pickle.loads(code))


class _ForgivingCache(_private(caching, "FunctionCache")):  # type: ignore[misc]
    """Whatever is wrong with the cache costs a compilation, and nothing more."""

    _impl_class = _ChecksummedCode

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            compiled = super().load_overload(signature, context)
        except Exception:  # unpickling a damaged file can raise nearly anything
            with suppress(OSError):
                self.flush()
            return None
        # Two processes that save different signatures at once may both take the same file number.
        return compiled if compiled and compiled.signature.args == tuple(signature) else None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(Exception):  # a full disk, or a damaged index that may not be replaced
            super().save_overload(signature, compiled)


def _attach_cache(kernel: Any) -> None:
    """Cache a Numba dispatcher on disk, under a name that says all that its machine code depends on.

    Numba names the files after the function. It overlooks edits to callees in other files, and it numbers
    the code of different processors without a lock, so that one could be left with the other's.
    """
    target = f"{llvmlite.binding.get_process_triple()} {FEATURES} {numba.__version__} {llvmlite.__version__}"
    target_digest = hashlib.sha256(target.encode()).hexdigest()[:DIGITS]
    kernel.py_func.__qualname__ += re.sub(r"\W", "_", f"_{SOURCE_DIGEST}_{_PROCESSOR}_{target_digest}")
    with suppress(RuntimeError):  # neither the package nor the home folder is writable
        kernel.enable_caching()
        with suppress(AttributeError, TypeError):
            kernel._cache = _ForgivingCache(kernel.py_func)


def can_compile() -> bool:
    """False under NUMBA_DISABLE_JIT. The kernels' vector types exist only in compiled code."""
    return not config.DISABLE_JIT


class _CalleeLibrary(_private(codegen, "JITCodeLibrary")):  # type: ignore[misc]
    """Code that is only ever linked into a caller, which optimises it and makes the machine code.

    Numba would do both for the callee too, and again for each caller on the way up.
    """

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True
        self._get_module_for_linking()  # Numba keeps this copy for the callers
        for function in self._final_module.functions:
            if not function.is_declaration:
                function.linkage = "available_externally"  # for which LLVM emits nothing
        super()._finalize_final_module()


class _VectorLibrary(_private(codegen, "JITCodeLibrary")):  # type: ignore[misc]
    """Code that is written in vectors already. Unrolling or vectorising its loops only makes it longer."""

    def _optimize_final_module(self) -> None:
        try:
            options = llvmlite.binding.create_pipeline_tuning_options(speed_level=3)
            options.loop_unrolling = options.loop_vectorization = False
            passes = llvmlite.binding.create_pass_builder(self._codegen._tm, options)
            passes.getModulePassManager().run(self._final_module, passes)
        except (AttributeError, TypeError):
            super()._optimize_final_module()


class CalleeCompiler(Compiler):
    """The `pipeline_class` of a function that only other kernels call."""

    library_class: Any = _CalleeLibrary

    def define_pipelines(self) -> Any:
        pipelines = super().define_pipelines()
        with suppress(AttributeError, TypeError):
            pipelines[0].passes[:] = [
                each for each in pipelines[0].passes if each[0].name() not in _IDLE_PASSES
            ]
        return pipelines

    def compile_extra(self, function: Kernel) -> Any:
        with suppress(AttributeError, TypeError):
            library = self.library_class(self.state.targetctx.codegen(), function.__qualname__)
            needed = "_finalized", "_final_module", "_get_module_for_linking"
            if all(hasattr(library, name) for name in needed):
                library.enable_object_caching()
                self.state.library = library
        return super().compile_extra(function)


class VectorCompiler(CalleeCompiler):
    """The `pipeline_class` of an entry kernel that is written in vectors."""

    library_class = _VectorLibrary


def _callee(function: Kernel, **options: Any) -> Kernel:
    """Numba would compile it anew for each constant argument. LLVM makes use of the constants anyway."""
    kernel = njit(no_cpython_wrapper=True, pipeline_class=CalleeCompiler, **options, **_OPTIONS)(function)
    if template := getattr(kernel, "get_call_template", None):
        kernel.get_call_template = lambda args, kws: template(tuple(map(types.unliteral, args)), kws)
    return kernel


def inline(function: Kernel) -> Kernel:
    """A function that is expanded into its caller."""
    return _callee(function, forceinline=True)


def routine(function: Kernel) -> Kernel:
    """A loop that other kernels call."""
    return _callee(function, forceinline=False)


def merged(function: Kernel) -> Kernel:
    """Glue that is compiled as part of its caller, since each level of calls compiles all below it again."""
    return _callee(function, inline="always")


def entry(function: Kernel, **options: Any) -> Any:
    """A kernel that Python calls. It is compiled on first use, and cached on disk if there is a place."""
    kernel = njit(**options, **_OPTIONS)(function)
    if can_compile():
        _attach_cache(kernel)
    return kernel


def prepare(kernel: Any, arguments: tuple[Any, ...], announce: Callable[[], None]) -> None:
    """Load an entry kernel for these arguments. If it has to be compiled, call `announce` first."""

    class Listener(event.Listener):
        def on_start(self, started: Any) -> None:
            if started.data["dispatcher"] is kernel:
                announce()

        def on_end(self, ended: Any) -> None:
            pass

    usual = gc.get_threshold()
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    try:
        with event.install_listener("numba:compile", Listener()):
            kernel.compile(tuple(map(typeof, arguments)))
    finally:
        gc.set_threshold(*usual)
