"""In a clone, this points `fastest.kernels` at the top-level folder `kernels/`.

It is not installed: `package-dir` in pyproject.toml puts that folder in its place.
"""

from pathlib import Path

__path__ = [str(Path(__file__).parents[2] / "kernels")]
