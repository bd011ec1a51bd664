"""A disk cache of compiled kernels that survives edits, damage, races and read-only folders.

Numba's own cache misses an edit to a callee in another file, and two processes can race on its index.
Here each specialisation is one checksummed file, renamed into place and named by all that it depends on.
"""

import contextlib
import hashlib
import os
import pickle
import sys
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import caching, compiler, serialize
from numba.core.runtime import rtsys

from fastest.kernels.base.aliases import Context, Signature

_CHECKSUM_BYTES = hashlib.sha256().digest_size


def _build_name() -> str:
    """A digest of the kernels' source and of the tools that compile it."""
    tools = (sys.version, numba.__version__, llvmlite.__version__, np.__version__)
    digest = hashlib.sha256(repr(tools).encode())
    for source in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(source.read_bytes())
    return digest.hexdigest()[:16]


_BUILD = _build_name()  # now, while the files are those being imported


def _folder() -> Path:
    root = numba.config.CACHE_DIR or os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return Path(root, "fastest", _BUILD)


class DiskCache(caching.NullCache):
    """The cache of one function, as a Numba dispatcher expects it."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._name = f"{function.__module__}.{function.__qualname__}"

    def _file(self, arguments: Any, codegen: Any) -> Path:
        settings = (codegen.magic_tuple(), numba.config.BOUNDSCHECK, int(numba.config.OPT))
        key = repr((self._name, [str(kind) for kind in arguments], settings))
        return _folder() / hashlib.sha256(key.encode()).hexdigest()[:32]

    def load_overload(self, sig: Signature, target_context: Context) -> Any:
        try:
            content = self._file(sig, target_context.codegen()).read_bytes()
        except OSError:
            return None
        checksum, payload = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
        if hashlib.sha256(payload).digest() != checksum:
            return None
        rtsys.initialize(target_context)  # all that machine code needs; a full refresh would import half of SciPy
        return compiler.CompileResult._rebuild(target_context, *pickle.loads(payload))

    def save_overload(self, sig: Signature, cres: Any) -> None:
        if cres.library.has_dynamic_globals:  # it holds addresses of this process
            return
        payload = serialize.dumps(cres._reduce())
        file = self._file(sig, cres.codegen)
        draft = file.with_suffix(f".{uuid.uuid4().hex}")
        try:
            file.parent.mkdir(parents=True, exist_ok=True)
            draft.write_bytes(hashlib.sha256(payload).digest() + payload)
            draft.replace(file)
        except OSError:
            with contextlib.suppress(OSError):
                draft.unlink()
