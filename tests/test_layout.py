"""What the source as a whole keeps to."""

import collections
import re
from pathlib import Path

import fastest as fe

PACKAGE = Path(fe.__file__).parent


def test_no_two_classes_share_a_name():
    files = collections.defaultdict(list)
    for file in PACKAGE.rglob("*.py"):
        for name in re.findall(r"^class _?(\w+)", file.read_text("utf-8"), re.MULTILINE):
            files[name].append(file.relative_to(PACKAGE).as_posix())
    assert len(files) > 100
    assert {name: places for name, places in files.items() if len(places) > 1} == {}


def test_the_package_needs_no_symbolic_link():
    """A clone on Windows has plain files in their place."""
    assert [path for path in [PACKAGE, *PACKAGE.rglob("*")] if path.is_symlink()] == []
