"""Compile LLVM IR for this processor, cache the machine code on disk, and load it."""

import hashlib
import threading
from contextlib import suppress

import llvmlite.binding as llvm

from toolkit.files import get_cache_directory, write_atomically

_LLVM_LOCK = threading.Lock()
_CHECKSUM_SIZE = 32


def load_module(source: str) -> llvm.ExecutionEngine:
    """Return `source` as machine code, which lives as long as the returned object."""
    with _LLVM_LOCK:
        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        platform = llvm.get_process_triple(), _get_host_cpu(), llvm.llvm_version_info
        key = _compute_checksum(repr((source, platform)).encode()).hex()
        path = get_cache_directory() / "kernels" / f"{key}.bin"
        cached = b""
        with suppress(OSError):
            cached = path.read_bytes()
        checksum, code = cached[:_CHECKSUM_SIZE], cached[_CHECKSUM_SIZE:]
        if checksum != _compute_checksum(code):  # missing or corrupt
            code = _create_target_machine().emit_object(_parse_module(source))
            with suppress(OSError):  # without a cache, the next process compiles again
                write_atomically(path, _compute_checksum(code) + code)
        library = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _create_target_machine())
        library.add_object_file(llvm.ObjectFileRef.from_data(code))
        library.finalize_object()
        return library


def emit_assembly(source: str) -> str:
    """Return the assembly of the machine code that `load_module` makes from `source`."""
    with _LLVM_LOCK:
        return str(_create_target_machine().emit_assembly(_parse_module(source)))


def _compute_checksum(content: bytes) -> bytes:
    return hashlib.sha256(content).digest()


def _get_host_cpu() -> tuple[str, str]:
    try:
        return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot list the features on every system
        return llvm.get_host_cpu_name(), ""


def _create_target_machine() -> llvm.TargetMachine:
    cpu, features = _get_host_cpu()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(cpu, features, codemodel="jitdefault", jit=True)


def _parse_module(source: str) -> llvm.ModuleRef:
    """Return the module unoptimised: LLVM's IR passes take long, and gain little on this code."""
    machine = _create_target_machine()
    module = llvm.parse_assembly(source)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    return module
