"""What the plots share."""

from types import ModuleType
from typing import Any, TypeAlias

import numpy as np

from fastest.core import extras

Axes: TypeAlias = Any  # Matplotlib's, or an array of them
BAND = 1.959963984540054  # standard deviations on each side that hold 95% of a normal law


def pyplot() -> ModuleType:
    return extras.require("matplotlib.pyplot", "plotting")


def is_fixed_point(steps: np.ndarray) -> bool:
    return len(steps) > 1 and bool((steps == steps[0]).all())


def positions(steps: np.ndarray) -> np.ndarray:
    """A fixed-point smoother estimates one step in every row, so it is drawn against the last step that it saw."""
    return steps + np.arange(len(steps)) if is_fixed_point(steps) else steps


def checked_label(label: object) -> str | None:
    if not (label is None or isinstance(label, str)):
        raise TypeError(f"label must be a string; got {label!r:.40}")
    return label


def checked_axes(ax: Axes, count: int = 1, each: str = "case and part") -> list[Axes]:
    """`count` Matplotlib axes: those given, or else a grid of new ones."""
    if ax is None:
        columns = 2 if count == 4 else min(count, 3)
        rows = -(-count // columns)
        size = (8.0, 4.2) if count == 1 else (4.4 * columns, 3.3 * rows + 0.7)
        figure = pyplot().figure(figsize=size, layout="constrained")
        return [figure.add_subplot(rows, columns, index + 1) for index in range(count)]
    kind = extras.require("matplotlib.axes", "plotting").Axes
    given = list(np.array(ax, dtype=object).flat)
    if len(given) != count or not all(isinstance(axes, kind) for axes in given):
        expected = "Matplotlib axes" if count == 1 else f"{count} Matplotlib axes, one for each {each}"
        raise TypeError(f"ax must be {expected}; got {ax!r:.60}")
    return given
