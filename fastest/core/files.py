"""Files that are either written whole or left as they were."""

import contextlib
import os
import shutil
import time
import uuid
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from fastest.core.arguments import Numbers

RETRY_SECONDS = (0.01, 0.03, 0.1, 0.2, 0.4, 0.4, 0.4, 0.5)


def checked_path(name: str, value: Numbers) -> Path:
    if not isinstance(value, str | os.PathLike):
        raise TypeError(f"{name} must be the path of a file; got {value!r:.40}")
    return Path(os.path.expanduser(value))


def _draft(path: Path, tag: str) -> Path:
    """A hidden name beside `path`. It holds a digest of the name, which may itself be as long as names can be."""
    return path.with_name(f".fastest-{zlib.crc32(os.fsencode(path.name)):08x}-{tag}.draft")


def writable(name: str, value: Numbers) -> Path:
    """The path, once it is known that `replacing` can write there."""
    path = checked_path(name, value)
    try:
        if path.is_dir():
            raise IsADirectoryError(0, "it is a folder")
        if path.exists() and not (path.is_file() and os.access(path, os.W_OK)):
            raise PermissionError(0, "it is read-only, or not a regular file")
        if not path.parent.is_dir():
            raise FileNotFoundError(0, f"there is no folder {path.parent}")
        draft = _draft(path.resolve(), uuid.uuid4().hex)
        draft.touch()
        draft.unlink(missing_ok=True)
    except OSError as error:
        raise type(error)(f"{name}: cannot write {path}: {error.strerror}") from None
    return path


def _sync_folder(folder: Path) -> None:
    """Make a rename outlive a power cut, on the systems that can."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _rename(draft: Path, path: Path) -> None:
    """Windows refuses to replace a file while a reader or a virus scanner has it open, so wait a little for them."""
    for seconds in RETRY_SECONDS:
        with contextlib.suppress(PermissionError):
            draft.replace(path)
            return
        time.sleep(seconds)
    draft.replace(path)


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` once it is complete and on the disk."""
    path = path.resolve()  # write through a link, not over it
    draft = _draft(path, uuid.uuid4().hex)
    try:
        with draft.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        with contextlib.suppress(OSError):
            shutil.copymode(path, draft)
        _rename(draft, path)
        _sync_folder(path.parent)
    finally:
        draft.unlink(missing_ok=True)


def remove_drafts(path: Path) -> None:
    """Remove what killed processes left behind while replacing `path`."""
    path = path.resolve()
    for draft in path.parent.glob(_draft(path, "*").name):
        draft.unlink(missing_ok=True)
