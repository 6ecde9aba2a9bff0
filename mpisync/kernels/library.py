"""Load compiled kernels from a cache of object files, compiling them when they are missing.

A warm start never imports numba. A file's name is a digest of everything that went into it, so it cannot be stale;
it appears by an atomic rename and carries a checksum, so any number of ranks may start cold at once.
"""

import ctypes
import hashlib
import os
import uuid
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path

import llvmlite
import llvmlite.binding as llvm
import numpy as np
from numpy.typing import NDArray

from mpisync.kernels.target import target

CHECKSUM_BYTES = 32


class Library:
    def __init__(self, object_code: bytes) -> None:
        self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), target().machine())
        self._engine.add_object_file(llvm.ObjectFileRef.from_data(object_code))
        self._engine.finalize_object()
        self._functions: dict[str, Callable[..., int]] = {}

    def call(self, name: str, job: NDArray[np.void]) -> int:
        if name not in self._functions:
            prototype = ctypes.CFUNCTYPE(ctypes.c_int, *[ctypes.c_void_p] * 3)
            self._functions[name] = prototype(self._engine.get_function_address(name))
        result, exception = ctypes.c_int64(), ctypes.c_void_p()
        if self._functions[name](ctypes.byref(result), ctypes.byref(exception), job.ctypes.data):
            raise RuntimeError(f"the compiled function {name} raised an exception")
        return result.value


@cache
def load_library(name: str) -> Library:
    object_code = _read_cached(name)
    if object_code is None:
        from mpisync.kernels import compiler

        object_code = target().machine().emit_object(compiler.build_module(compiler.entry_points(name)))
        _write_cached(name, object_code)
    return Library(object_code)


def cached_names() -> list[str]:
    return sorted(path.name.rpartition("-")[0] for path in cache_folder().glob(_cache_path("*").name))


def cache_folder() -> Path:
    if chosen := os.environ.get("MPISYNC_CACHE_DIR"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "mpisync")


@cache
def _build_digest() -> str:
    digest = hashlib.sha256(repr((target(), llvmlite.__version__)).encode())
    for source in sorted(Path(__file__).parent.glob("*.py")):
        digest.update(source.read_bytes())
    return digest.hexdigest()[:20]


def _cache_path(name: str) -> Path:
    return cache_folder() / f"{name}-{_build_digest()}.o"


def _read_cached(name: str) -> bytes | None:
    try:
        content = _cache_path(name).read_bytes()
    except OSError:
        return None
    checksum, object_code = content[:CHECKSUM_BYTES], content[CHECKSUM_BYTES:]
    return object_code if hashlib.sha256(object_code).digest() == checksum else None


def _write_cached(name: str, object_code: bytes) -> None:
    """A cache that cannot be written costs only the time to compile again."""
    path = _cache_path(name)
    draft = path.with_suffix(f".{uuid.uuid4().hex}.draft")
    with suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            draft.write_bytes(hashlib.sha256(object_code).digest() + object_code)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
