"""Which edits make a kernel compile again."""

import ast
import io
import os
import shutil
import subprocess
import sys
import tokenize
from pathlib import Path

import pytest

from fastest.kernels.base.cache import without_comments

ROOT = Path(__file__).parents[2]
CHECK = "import fastest as fe; fe.chaos.tent(2).orbit(0.3, 5)"


def tokens(source, skipped_lines=()):
    found = tokenize.generate_tokens(io.StringIO(source).readline)
    return [
        a.string.replace("\n", "\\n")
        for a in found
        if a.string.strip() and a.type != tokenize.COMMENT and a.start[0] not in skipped_lines
    ]


def test_the_key_of_each_kernel_holds_the_tokens_of_its_code_and_no_others():
    for file in (ROOT / "kernels").rglob("*.py"):
        source = file.read_text("utf-8")
        owners = ast.Module | ast.ClassDef | ast.FunctionDef
        docstrings = {
            a.body[0].lineno for a in ast.walk(ast.parse(source)) if isinstance(a, owners) and ast.get_docstring(a)
        }
        assert tokens(without_comments(source)) == tokens(source, docstrings), file


@pytest.mark.parametrize("edit", ["a = '#1'", 'a = "x"', 'a = """\n\n"""', "a = 2", " a = 1"])
def test_an_edit_to_the_code_changes_the_key(edit):
    others = "a = '#2'", 'a = "x "', 'a = """\n"""', "a = 1"
    assert without_comments(edit) not in map(without_comments, others)


def test_editing_a_comment_compiles_nothing_and_editing_a_callee_does(tmp_path):
    for folder in ("fastest", "kernels"):
        shutil.copytree(ROOT / folder, tmp_path / folder)

    def cached_after(old, new):
        file = tmp_path / "kernels" / "base" / "jit.py"
        text = file.read_text("utf-8")
        assert old in text
        file.write_text(text.replace(old, new, 1), "utf-8")
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        subprocess.run([sys.executable, "-c", CHECK], cwd=tmp_path, env=environment, check=True)
        return {file for file in (tmp_path / "cache").rglob("*") if file.is_file()}

    first = cached_after("", "")
    assert first
    assert cached_after("import numba\n", "# A comment.\n\nimport numba  # and another\n") == first
    assert cached_after('"""', '"""A longer\ndocstring. ') == first
    assert cached_after("import numba", "import os\nimport numba") > first
