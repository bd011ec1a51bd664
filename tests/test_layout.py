"""The layout of a clone, and what is installed from it."""

import tomllib
from pathlib import Path

from fastest.kernels.base import jit

ROOT = Path(__file__).parents[1]
FOLDERS = ROOT / "fastest", ROOT / "kernels"


def test_the_kernels_come_from_the_top_level_folder():
    assert Path(jit.__file__) == ROOT / "kernels" / "base" / "jit.py"


def test_every_package_is_installed_and_inside_fastest():
    found = {".".join(file.parent.relative_to(ROOT).parts) for folder in FOLDERS for file in folder.rglob("*.py")}
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["tool"]["setuptools"]["packages"]
    assert set(listed) == {name if name.startswith("fastest") else f"fastest.{name}" for name in found}


def test_a_clone_needs_no_symbolic_link():
    """A clone on Windows has plain files in their place."""
    assert [path for folder in FOLDERS for path in [folder, *folder.rglob("*")] if path.is_symlink()] == []
