"""LLVM's just-in-time compiler: from IR text to the addresses of machine code."""

import contextlib
import ctypes
import functools
import importlib
import importlib.util
import os
import signal
import sys
import threading
import weakref
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import numpy as np

# LLVM may call these of its own accord, and it aborts the process if it cannot find one.
_IMPLICIT = ("memcpy", "memmove", "memset", "floor", "ceil")
# Where NumPy's C structure holds an array's address. Asking from Python takes a microsecond.
DATA_FIELD = object.__basicsize__

lock = threading.RLock()
if hasattr(os, "register_at_fork"):  # a child must not inherit LLVM in the middle of a compilation
    os.register_at_fork(
        before=lock.acquire, after_in_parent=lock.release, after_in_child=lock.release
    )
_shared: dict[Hashable, "Code"] = {}
# Python ignores Ctrl-C during a finalizer. So none frees machine code: the garbage collector only
# appends to `_unused`, which runs no Python code, and the next compilation frees what is listed.
_resources: dict["weakref.ref[Code]", tuple[Any, Any]] = {}  # LLVM's engine and context
_unused: list["weakref.ref[Code]"] = []


class Unsupported(Exception):
    """The function cannot be compiled, or nothing can be on this machine."""


def enabled() -> bool:
    """Tell whether the user allows compiling."""
    return os.environ.get("ECOOBS_CC", "").strip().lower() != "none"


def started() -> bool:
    """Tell whether the one-off cost of loading LLVM has been paid."""
    return bool(_shared)


def expected() -> bool:
    """Tell whether code is likely to be compiled here, without the cost of loading LLVM."""
    return enabled() and importlib.util.find_spec("llvmlite") is not None


def available() -> bool:
    """Tell whether code can be compiled here. This loads LLVM."""
    with lock:
        return enabled() and _llvm() is not None


@functools.cache
def _c_library() -> ctypes.CDLL:
    # Elsewhere, the Python executable itself links the C and mathematics libraries.
    return ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None)


def c_function(name: str) -> int:
    """Give the address of a function of the C library. Calling by address needs no linker."""
    try:
        return _address(_c_library()[name])
    except (AttributeError, OSError):
        raise Unsupported(f"the C library has no {name}") from None


def _address(function: Any) -> int:
    return ctypes.cast(function, ctypes.c_void_p).value or 0


@functools.cache
def _llvm() -> Any:
    """Load llvmlite; None if it is missing or too old, or if executable memory is refused."""
    probe = np.empty(1)
    if sys.implementation.name != "cpython" or sys.maxsize < 2**32:
        return None
    if ctypes.c_size_t.from_address(id(probe) + DATA_FIELD).value != probe.ctypes.data:
        return None
    try:
        llvm = importlib.import_module("llvmlite.binding")
        if llvm.llvm_version_info < (20,):
            return None
        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        llvm.check_jit_execution()
        symbols = {name: c_function(name) for name in _IMPLICIT}
        if sys.platform == "win32":  # a stack frame larger than a page calls this
            symbols["__chkstk"] = _address(ctypes.CDLL("ntdll")["__chkstk"])
    except (ImportError, OSError, RuntimeError, AttributeError, Unsupported):
        return None
    for name, address in symbols.items():
        llvm.add_symbol(name, address)
    return llvm


def _target_machine(llvm: Any, optimize: bool) -> Any:
    """Describe this processor. With these options, llvmlite also handles Windows' object format."""
    triple = llvm.get_process_triple()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    return llvm.Target.from_triple(triple).create_target_machine(
        cpu=llvm.get_host_cpu_name(),
        features=features,
        opt=2 if optimize else 0,
        reloc="static" if triple.startswith("x86") else "default",
        codemodel="jitdefault",
        jit=True,
    )


class Code:
    """The machine code of a module, whose function ``routine`` is at `address` while this lives.

    Without `optimize`, it is ready several times sooner, runs slower, and gives the same bits.
    """

    def __init__(self, text: str, optimize: bool = True) -> None:
        with lock:
            llvm = _llvm()
            if llvm is None:
                raise Unsupported("llvmlite is not usable")
            with _interrupts_deferred():
                _free_unused()
                self.address = self._compile(llvm, text, optimize)

    def _compile(self, llvm: Any, text: str, optimize: bool) -> int:
        context = llvm.create_context()  # the global one would keep every constant for good
        module = llvm.parse_assembly(text, context)
        module.triple = llvm.get_process_triple()
        module.verify()  # invalid IR would abort the process
        engine = llvm.create_mcjit_compiler(module, _target_machine(llvm, optimize))
        _resources[weakref.ref(self, _unused.append)] = engine, context
        engine.finalize_object()
        return engine.get_function_address("routine")


def _free_unused() -> None:
    while _unused:
        for resource in _resources.pop(_unused.pop()):
            resource.close()


@contextlib.contextmanager
def _interrupts_deferred() -> Iterator[None]:
    """Deliver Ctrl-C at the end, as it would be lost in the finalizers of llvmlite's objects."""
    handler, received = signal.getsignal(signal.SIGINT), []
    if not callable(handler) or threading.current_thread() is not threading.main_thread():
        yield
        return
    signal.signal(signal.SIGINT, lambda number, frame: received.append(number))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if received:
            signal.raise_signal(signal.SIGINT)


def shared(write: Callable[..., str], *arguments: Hashable) -> int:
    """Give the address of the routine ``write(*arguments)``, which is compiled once a process."""
    key = (write, *arguments)
    with lock:
        if key not in _shared:
            _shared[key] = Code(write(*arguments))
        return _shared[key].address
