"""Simulating a nonlinear model in blocks of trajectories."""

import numpy as np

from fastest.core.errors import Status, warn_of_failures
from fastest.core.simulation import Draws
from fastest.kernels.base.matrix import ZERO
from fastest.kernels.base.path import select, window
from fastest.kernels.nonlinear.belief import Belief
from fastest.kernels.nonlinear.simulate import simulate
from fastest.kernels.random import Streams
from fastest.nonlinear.fates import status_of
from fastest.nonlinear.system import NonlinearSystem

PARTS = 8  # of each interval, in the simulation of a differential equation
STEPS = 1024  # simulated at a time; even, so that the random numbers do not depend on it


def drawn(system: NonlinearSystem, request: Draws, signal: np.ndarray, y: np.ndarray) -> Status:
    """Fill the tables `signal` and `y`."""
    count, steps = y.shape[:2]
    path, parts = system.path(count), 1 if system.setting.span is ZERO else PARTS
    beliefs: Belief = system.beliefs(count)

    def work(rows: slice) -> None:
        first, size = request.first + rows.start, rows.stop - rows.start
        w, v = (Streams(path, request.seed, first, size, purpose) for purpose in (0, 1))
        for start in range(0, steps, STEPS):
            setting, out = window((select(system.setting, rows), (signal[rows], y[rows])), start, start + STEPS)
            length = min(STEPS, steps - start)
            normals = w.normal(length * parts, system.states), v.normal(length, system.sensors)
            path.run(simulate, setting, *normals, steps - 1 - start, select(beliefs, rows), out)

    system.each(work, count, steps, parts)
    return status_of(beliefs.fate)


def draw(system: NonlinearSystem, request: Draws, signal: np.ndarray, y: np.ndarray) -> None:
    warn_of_failures(drawn(system, request, signal, y), len(y))
