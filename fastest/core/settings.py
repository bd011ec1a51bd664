"""Settings of the whole process."""

from fastest.core.arguments import integer
from fastest.kernels.base import threads


def set_threads(n: int) -> None:
    """Use `n` threads from now on. The default is `NUMBA_NUM_THREADS`, or all cores. Results do not change."""
    threads.set_count(integer("n", n, least=1, most=4096))
