"""Settings of the whole process."""

import os

from fastest.core import quotas
from fastest.core.arguments import integer
from fastest.kernels.base import threads


def set_threads(n: int) -> None:
    """Use `n` threads from now on. Results do not change.

    The default is `NUMBA_NUM_THREADS`, or else all the cores that the process may use, within its CPU quota.
    """
    threads.set_count(integer("n", n, least=1, most=4096))


def keep_to_quota() -> None:
    """Use no more threads than the CPU quota allows. Numba counts only the cores that a process may run on."""
    if "NUMBA_NUM_THREADS" not in os.environ and (cores := quotas.cores()):
        threads.set_count(min(threads.count(), cores))


keep_to_quota()
