"""A progress bar for long work."""

import contextlib
import sys
from collections.abc import Callable, Iterator


def _is_watched() -> bool:
    """Whether a person sees the bar: in a notebook or on a terminal, but not in a pipe or a log."""
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    try:
        return hasattr(shell, "kernel") or sys.stderr.isatty()
    except (AttributeError, OSError, ValueError):  # a host has closed stderr, or replaced it with None or a logger
        return False


@contextlib.contextmanager
def progress_bar(
    wanted: bool | None, done: int, total: int, unit: str = "trajectories", delay: float = 0.0
) -> Iterator[Callable[[int], object]]:
    """A function that shows how many are done, after `delay` seconds. A bar that nobody asked for is cleared."""
    if not (_is_watched() if wanted is None else wanted):
        yield lambda _: None
        return
    from tqdm import tqdm

    style = {"unit": f" {unit}", "unit_scale": True, "dynamic_ncols": True, "smoothing": 0.05, "delay": delay}
    with tqdm(total=total, initial=done, leave=bool(wanted), **style) as bar:
        yield lambda now: bar.update(now - bar.n)
