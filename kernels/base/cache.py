"""A disk cache of compiled kernels that survives edits, damage, races and read-only folders.

Numba's own cache misses an edit to a callee in another file, and two processes can race on its index.
Here each specialisation is one checksummed file, renamed into place and named by all that it depends on.
It needs private names of Numba's. Where one has gone or changed, kernels are compiled without it.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import re
import sys
import uuid
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba import types

from fastest.kernels.base.aliases import Context, Kernel, Kind, Signature
from fastest.kernels.base.records import ReferenceType
from fastest.kernels.base.static import LINKED, StaticType

_CHECKSUM_BYTES = hashlib.sha256().digest_size
_UNAVAILABLE = OSError, ImportError, AttributeError, TypeError  # an unusable folder, or a changed Numba
_ROOT = Path(__file__).parents[1]
# Read now, while the files are those being imported.
_SOURCES = {
    ".".join(("fastest.kernels", *file.relative_to(_ROOT).with_suffix("").parts)): file.read_text("utf-8")
    for file in _ROOT.rglob("*.py")
}
_IMPORT = re.compile(r"^ *from (fastest\.kernels[\w.]*) import (\([^)]*|.*)", re.MULTILINE)
_LEXEME = re.compile(
    r"""(?P<docstring>(?:\A|(?<=:\n))[ ]*"{3}.*?"{3}$)
      | (?P<string>"{3}.*?"{3} | "(?:\\.|[^"\\])*" | '(?:\\.|[^'\\])*')
      | \#[^\n]*""",
    re.VERBOSE | re.DOTALL | re.MULTILINE,
)


@functools.cache
def without_comments(source: str) -> str:
    """The code without comments, docstrings and blank lines. A parser would add a tenth of a second to each start."""
    code = _LEXEME.sub(lambda found: (found["string"] or "").replace("\n", "\\n"), source)
    return "\n".join(filter(None, map(str.rstrip, code.splitlines())))


def _members(package: str, names: str) -> list[str]:
    return [f"{package}.{name}" for name in re.findall(r"\w+", names)]


@functools.cache
def _imports(module: str) -> list[str]:
    found = _IMPORT.findall(without_comments(_SOURCES[module]))
    return [name for package, names in found for name in (package, *_members(package, names))]


def _modules(kind: Kind) -> Iterator[str]:
    """The modules whose code a kernel runs because it has an argument of this type."""
    if isinstance(kind, types.BaseTuple):
        yield getattr(kind, "instance_class", tuple).__module__
        for member in kind:
            yield from _modules(member)
    elif isinstance(kind, ReferenceType):
        yield from _modules(kind.record)
    elif isinstance(kind, StaticType):
        yield from (type(kind.value).__module__, kind.name.rpartition(".")[0])


def _sources(modules: list[str]) -> list[str]:
    """The code of these modules, and of all that they import."""
    if not _SOURCES:  # as in a zip file
        raise OSError("without its source, a kernel cannot be told from that of another version")
    found = {}
    while modules:
        if (module := modules.pop()) in _SOURCES and module not in found:
            found[module] = without_comments(_SOURCES[module])
            modules += _imports(module)
    return [found[module] for module in sorted(found)]


def _folder() -> Path:
    root = numba.config.CACHE_DIR or os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    tools = (sys.version, numba.__version__, llvmlite.__version__, np.__version__)
    return Path(root, "fastest", hashlib.sha256(repr(tools).encode()).hexdigest()[:16])


def _file(key: str, modules: list[str]) -> Path:
    return _folder() / hashlib.sha256("".join([key, *_sources(modules)]).encode()).hexdigest()[:32]


def load(key: str, modules: list[str]) -> bytes | None:
    """What was saved under this key, while these modules of the kernels, and all that they import, had this code."""
    with contextlib.suppress(OSError):
        content = _file(key, modules).read_bytes()
        checksum, payload = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
        if hashlib.sha256(payload).digest() == checksum:
            return payload
    return None


def save(key: str, modules: list[str], payload: bytes) -> None:
    with contextlib.suppress(OSError):
        file = _file(key, modules)
        draft = file.with_suffix(f".{uuid.uuid4().hex}")
        file.parent.mkdir(parents=True, exist_ok=True)
        try:
            draft.write_bytes(hashlib.sha256(payload).digest() + payload)
            draft.replace(file)
        finally:
            draft.unlink(missing_ok=True)


class DiskCache:
    """The cache of one function, as a Numba dispatcher expects it."""

    def __init__(self, dispatcher: Kernel) -> None:
        self._module, self._name = dispatcher.py_func.__module__, dispatcher.py_func.__qualname__
        self._replaced = getattr(dispatcher, "_cache", None)

    def __getattr__(self, name: str) -> object:
        """Other methods go to Numba's null cache, which does nothing."""
        return getattr(self._replaced, name)

    def _key(self, arguments: Sequence[Kind], codegen: Any) -> tuple[str, list[str]]:
        settings = (codegen.magic_tuple(), numba.config.BOUNDSCHECK, int(numba.config.OPT))
        modules = [self._module, *(module for kind in arguments for module in _modules(kind))]
        return repr((self._module, self._name, [str(kind) for kind in arguments], settings)), modules

    def load_overload(self, sig: Signature, target_context: Context) -> object:
        with contextlib.suppress(*_UNAVAILABLE):
            from numba.core.compiler import CompileResult
            from numba.core.runtime import rtsys

            if payload := load(*self._key(sig, target_context.codegen())):
                rtsys.initialize(target_context)  # all that machine code needs; a full refresh imports half of SciPy
                routines, contents = pickle.loads(payload)
                for routine, kinds in routines:
                    routine.link(kinds)
                return CompileResult._rebuild(target_context, *contents)
        return None

    def save_overload(self, sig: Signature, cres: Any) -> None:
        with contextlib.suppress(*_UNAVAILABLE):
            from numba.core.serialize import dumps

            if not cres.library.has_dynamic_globals:  # those are addresses of this process
                routines = [LINKED[f.name] for f in cres.library._final_module.functions if f.name in LINKED]
                save(*self._key(sig, cres.codegen), dumps((routines, cres._replace(type_annotation=None)._reduce())))
