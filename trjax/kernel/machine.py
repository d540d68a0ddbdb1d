"""The processor, and LLVM: compiling a kernel, loading it, and registering it with XLA."""

import contextlib
import ctypes
import functools
import hashlib
import importlib.resources
import itertools
import threading
from typing import Any, NamedTuple

import jax

from . import interrupts
from .cache import cached
from .kinds import Unsupported

# XLA takes subnormal numbers for zero on a CPU, but the threads of its pool need not.
_MODES = {
    "x86_64": """
define internal i64 @flush_subnormals() {
  %place = alloca i32
  call void @llvm.x86.sse.stmxcsr(ptr %place)
  %old = load i32, ptr %place
  %mode = zext i32 %old to i64
  %new = or i64 %mode, 32832
  call void @restore_mode(i64 %new)
  ret i64 %mode
}
define internal void @restore_mode(i64 %mode) {
  %place = alloca i64
  store i64 %mode, ptr %place
  call void @llvm.x86.sse.ldmxcsr(ptr %place)
  ret void
}""",
    "aarch64": """
define internal i64 @flush_subnormals() {
  %mode = call i64 @llvm.aarch64.get.fpcr()
  %new = or i64 %mode, 16777216
  call void @restore_mode(i64 %new)
  ret i64 %mode
}
define internal void @restore_mode(i64 %mode) {
  call void @llvm.aarch64.set.fpcr(i64 %mode)
  ret void
}""",
}
_FROM_PYTHON = (
    *("PyMem_RawCalloc", "PyMem_RawMalloc", "PyMem_RawFree", "PyOS_getsig", "PyOS_setsig"),
    *("PyErr_CheckSignals", "PyEval_SetTrace"),
    *("PyGILState_Ensure", "PyGILState_Release", "PyObject_CallNoArgs", "Py_DecRef"),
)
_LOCK = threading.RLock()
_LOADED: dict[str, Any] = {}  # XLA keeps a handler for good, so its code must stay too
_LIBRARIES = itertools.count()  # LLVM never forgets a name, even that of a load that failed


class Processor(NamedTuple):
    triple: str
    name: str
    features: str

    @property
    def family(self) -> str:
        return self.triple.split("-")[0].replace("arm64", "aarch64")

    @property
    def vector_bytes(self) -> int:
        features = set(self.features.split(","))
        if self.family == "aarch64":
            return 16
        if self.family != "x86_64" or not {"+avx2", "+fma"} <= features:
            raise Unsupported("the kernel needs a processor with AVX2 and FMA, or with NEON")
        return 64 if {"+avx512f", "+avx512dq", "+avx512vl", "+avx512bw"} <= features else 32

    @property
    def attributes(self) -> str:
        """Those of each function."""
        bits = 8 * self.vector_bytes
        width = f'"prefer-vector-width"="{bits}" "min-legal-vector-width"="{bits}"'
        # Without a frame pointer, LLVM spills vectors to places that straddle cache lines.
        return f'nounwind {width} "probe-stack"="inline-asm" "frame-pointer"="non-leaf"'


@functools.cache
def _llvm() -> Any:
    try:
        import llvmlite.binding as llvm
    except (ImportError, OSError) as error:
        raise Unsupported(f"the kernel needs llvmlite, which did not load ({error})") from error
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    return llvm


@functools.cache
def host() -> Processor:
    llvm = _llvm()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # some systems do not list them
        features = ""
    return Processor(llvm.get_process_triple(), llvm.get_host_cpu_name(), features)


def machine_code(text: str, processor: Processor, assembly: bool = False) -> bytes:
    """The graph has no common subexpressions or dead code, so LLVM's optimiser is left out."""
    llvm = _llvm()
    target = llvm.Target.from_triple(processor.triple).create_target_machine(
        processor.name, processor.features, opt=1, reloc="pic", codemodel="small", jit=True
    )
    header = f'target triple = "{processor.triple}"\ntarget datalayout = "{target.target_data}"\n'
    with llvm.parse_assembly(header + text, llvm.create_context()) as module:
        module.verify()
        passes = llvm.create_new_module_pass_manager()
        passes.add_always_inliner_pass()
        passes.add_global_dead_code_eliminate_pass()
        passes.add_sroa_pass()
        passes.run(module, llvm.create_pass_builder(target, llvm.create_pipeline_tuning_options()))
        return target.emit_assembly(module).encode() if assembly else target.emit_object(module)


def runtime_text(processor: Processor) -> str:
    shared = importlib.resources.files(__package__).joinpath("runtime.ll").read_text()
    return shared + _MODES[processor.family]


@functools.cache
def _toolchain() -> str:
    """What else decides the machine code for a text: LLVM, and how this file drives it."""
    versions = importlib.import_module("llvmlite").__version__, _llvm().llvm_version_info
    return (
        repr(versions) + importlib.resources.files(__package__).joinpath("machine.py").read_text()
    )


def compiled(text: str, processor: Processor, assembly: bool = False) -> bytes:
    """`machine_code`, from the cache on disk if it is there."""
    key = _toolchain() + repr((processor, assembly)) + text
    return cached(key, lambda: machine_code(text, processor, assembly))


def _load(text: str, imports: dict[str, Any], exports: list[str]) -> Any:
    llvm = _llvm()
    if "" not in _LOADED:
        _LOADED[""] = llvm.create_lljit_compiler(use_jit_link=True, suppress_errors=True)
    builder = llvm.JITLibraryBuilder().add_object_img(compiled(text, host()))
    for symbol, address in imports.items():
        builder.import_symbol(symbol, address)
    for symbol in exports:
        builder.export_symbol(symbol)
    try:
        return builder.link(_LOADED[""], f"library{next(_LIBRARIES)}")
    except RuntimeError as error:  # some systems forbid executable memory
        raise Unsupported(f"this system did not load the kernel ({error})") from error


def _runtime() -> Any:
    if "runtime" not in _LOADED:
        address = lambda name: ctypes.cast(getattr(ctypes.pythonapi, name), ctypes.c_void_p).value
        imports = {name: address(name) for name in _FROM_PYTHON}
        library = _load(runtime_text(host()), imports, ["trjax_handle", "python", "tracer"])
        handler, *objects = _LOADED["signals"] = interrupts.for_runtime(library["tracer"])
        (ctypes.c_size_t * 4).from_address(library["python"])[:] = [handler, *map(id, objects)]
        _LOADED["runtime"] = library
    return _LOADED["runtime"]


def register(text: str) -> str:
    """The name under which XLA calls the kernel. It is a digest of the code, so a compiled
    program from a cache can only meet the kernel that it was compiled with."""
    name = "trjax_" + hashlib.sha256(text.encode()).hexdigest()[:32]
    jax.devices("cpu")  # or JAX would put it off, and a refusal would keep the CPU from starting
    with _LOCK:
        if name not in _LOADED:
            imports = {"trjax_handle": _runtime()["trjax_handle"]}
            library = _load(text, imports, ["handler", "alone"])
            handler = ctypes.CFUNCTYPE(ctypes.c_void_p, ctypes.c_void_p)(library["handler"])
            jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(handler), platform="cpu")
            _LOADED[name] = library
    return name


def return_free_memory() -> None:
    """The GNU C library keeps what is freed inside its heap, unless it is asked for it."""
    with contextlib.suppress(AttributeError):
        ctypes.pythonapi.malloc_trim(ctypes.c_size_t(0))


@functools.cache
def alone(name: str) -> Any:
    """A registered kernel as a function of its scratch memory, its inputs and its outputs, which
    solves one problem on the caller's thread."""
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 3)(_LOADED[name]["alone"])
