"""The container of saved studies and checkpoints: an `.npz` archive of a JSON header and plain arrays."""

import contextlib
import json
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from fastest.core import files

FORMAT, FORMAT_VERSION = "fastest study", 3

Header: TypeAlias = dict[str, Any]  # what JSON can hold
Arrays: TypeAlias = dict[str, np.ndarray]


def expect(condition: object, complaint: str) -> None:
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
    header: Header
    arrays: Arrays

    def checking(self) -> contextlib.AbstractContextManager[None]:
        """Inside this, an error means that the file is not what it claims to be."""
        return _checking(self.path)

    def array(self, key: str, kinds: str, shape: tuple[int, ...] | None = None) -> np.ndarray:
        """An array of one of NumPy's `kinds`, in the native type of that kind."""
        array = self.arrays[key]
        expect(array.dtype.kind in kinds and shape in (None, array.shape), f"{key} has the wrong type or shape")
        native = {"i": np.int64, "f": float, "c": complex}.get(array.dtype.kind, array.dtype.newbyteorder("="))
        return array.astype(native, order="C", copy=False)

    def runs(self) -> list["Saved"]:
        """The points of a sweep, each as if it were a file of its own."""
        runs = [Saved(self.path, dict(header), {}) for header in self.header.get("runs", ())]
        for key, array in self.arrays.items():
            if key.startswith("runs/"):
                _, index, rest = key.split("/", 2)
                runs[int(index)].arrays[rest] = array
        return runs


def write(path: Path, header: Header, arrays: Arrays, version: int) -> None:
    entries: Header = {"format": FORMAT, "format_version": version, "header": json.dumps(header)}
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
