"""The container of saved studies and checkpoints: an `.npz` archive of a JSON header and plain arrays."""

import contextlib
import json
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fastest.core import files

FORMAT, FORMAT_VERSION = "fastest study", 1


def expect(condition: Any, complaint: str) -> None:
    if not condition:
        raise ValueError(complaint)


@contextlib.contextmanager
def _checking(path: Path) -> Iterator[None]:
    """Damage shows as nearly any exception, from the archive, its compression, NumPy, JSON or our own checks."""
    try:
        yield
    except Exception as error:
        detail = f"it has no {error}" if isinstance(error, KeyError) else str(error) or type(error).__name__
        raise ValueError(f"{path} is damaged, or is not a saved study: {detail}") from error


class Saved(NamedTuple):
    path: Path
    header: dict[str, Any]
    arrays: dict[str, np.ndarray]

    def checking(self) -> contextlib.AbstractContextManager[None]:
        """Inside this, an error means that the file is not what it claims to be."""
        return _checking(self.path)

    def array(self, key: str, kinds: str, shape: tuple[int, ...]) -> np.ndarray:
        """An array of one of NumPy's `kinds`, in the native type of that kind."""
        array = self.arrays[key]
        expect(array.dtype.kind in kinds and array.shape == shape, f"{key} has the wrong type or shape")
        return array.astype({"i": np.int64, "f": float, "c": complex}[array.dtype.kind], order="C", copy=False)


def write(path: Path, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
    entries: dict[str, Any] = {"format": FORMAT, "format_version": FORMAT_VERSION, "header": json.dumps(header)}
    entries.update(arrays)
    with files.replacing(path) as file:
        np.savez(file, **entries)


def read(path: Path) -> Saved:
    with path.open("rb") as file, _checking(path):
        expect(zipfile.is_zipfile(file), "it is not a complete .npz archive")
        with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
            expect("format" in archive and str(archive["format"]) == FORMAT, "it was not written by Study.save")
            expect(archive.zip is not None and archive.zip.testzip() is None, "a checksum does not match")
            version = int(archive["format_version"])
            expect(version >= 1, f"it has format version {version}")
            if version <= FORMAT_VERSION:
                return Saved(path, dict(json.loads(str(archive["header"]))), dict(archive))
    raise ValueError(
        f"{path} has format version {version}, newer than the {FORMAT_VERSION} that this fastest reads: "
        "pip install --upgrade fastest-estimation"
    )
