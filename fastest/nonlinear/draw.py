"""Simulating a nonlinear model in blocks of trajectories."""

import numpy as np

from fastest.core.errors import Status, warn_of_failures
from fastest.core.simulation import Draws
from fastest.kernels.base.matrix import ZERO
from fastest.kernels.base.path import FEW, Path, select, window
from fastest.kernels.random import Streams
from fastest.kernels.scan.matrices import Job
from fastest.kernels.steps import simulate
from fastest.kernels.steps.simulate import Law
from fastest.nonlinear.failures import status_of
from fastest.nonlinear.system import NonlinearSystem, transitions

PARTS = 8  # of each interval, in the simulation of a differential equation
STEPS = 1024  # simulated at a time; even, so that the random numbers do not depend on it


def drawn(system: NonlinearSystem, request: Draws, signal: np.ndarray, y: np.ndarray) -> Status:
    """Fill the tables `signal` and `y`."""
    count, steps = y.shape[:2]
    n, parts = system.states, 1 if system.setting.span is ZERO else PARTS
    path, beliefs = Path(count > FEW and not system.is_eager), system.beliefs(count)

    def work(rows: slice) -> None:
        first, size, own = request.first + rows.start, rows.stop - rows.start, system.part(rows)
        w, v = (Streams(path, request.seed, first, size, purpose) for purpose in (0, 1))
        end = Law(select(beliefs, rows), np.empty((size, 1, n, n)))
        for start in range(0, steps, STEPS):
            setting, out = window((own.setting, (signal[rows], y[rows])), start, start + STEPS)
            length, moves = min(STEPS, steps - start), w.normal(min(STEPS, steps - start) * parts, n)
            normals = moves.reshape(len(moves), length, parts, n, *moves.shape[4:]), v.normal(length, system.sensors)
            data = *normals, transitions(length, steps - 1 - start)
            job = Job(simulate.step, setting, data, end.belief if start else own.start, length, simulate.begin)
            job.run(size, {"signal": out[0], "y": out[1]}, end, system.is_eager)

    system.each(work, count, steps, parts)
    return status_of(beliefs.status)


def draw(system: NonlinearSystem, request: Draws, signal: np.ndarray, y: np.ndarray) -> None:
    warn_of_failures(drawn(system, request, signal, y), len(y))
