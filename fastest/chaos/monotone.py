"""Maps with curved branches."""

from collections.abc import Callable

import numpy as np

from fastest.chaos import checks, work
from fastest.chaos.interpolation import evaluate, interpolate
from fastest.chaos.map import EstimateArrays, Map
from fastest.core.arguments import Numbers, frozen
from fastest.core.pickles import stored
from fastest.kernels.chaos import curved, orbits
from fastest.kernels.chaos.branches import LOGISTIC, SINE, SPLINE


class Curved(Map):
    _methods = ("exhaustive",)
    _step_time = 50.0

    def _iterate(self, x: np.ndarray) -> None:
        # A compiled sine or spline differs from NumPy's in the last place, and an orbit would soon show it.
        orbits.forwards_in_python(self._formula, self.edges[0], self.edges[-1], x)

    def _fit(self, job: EstimateArrays) -> tuple[int, int] | None:
        nanoseconds = 100 * self._step_time * job.y.shape[1]
        return work.over_rows(curved.fit, self._kernel_map, job, nanoseconds)

    def _search(self, job: EstimateArrays, method: str) -> None:
        advice = 'give the itinerary, or use a piecewise-linear map, for which method="envelope" has no such limit'
        nodes = self._tree_size(job.y.shape[1] - 1, "an exhaustive search", advice)
        nanoseconds = (100 + nodes) * self._step_time * job.y.shape[1]  # if little can be cut
        work.over_rows(curved.search, self._kernel_map, job, nanoseconds)


@stored("piecewise-monotone map")
class PiecewiseMonotone(Curved):
    """The map `function`, which must be continuous and monotone between neighbouring `edges`.

    `function` is ordinary Python, of an array or of one number. It may jump at an edge. No derivative or inverse is
    needed: they come from polynomials that match it to rounding.

    >>> cubic = fe.chaos.PiecewiseMonotone(lambda x: 4 * x**3 - 3 * x, [-1, -0.5, 0.5, 1])
    >>> cubic.count_itineraries(4)
    81
    """

    def __init__(self, function: Callable[[Numbers], Numbers], edges: Numbers) -> None:
        if not callable(function):
            raise TypeError(f"function must be callable; got {function!r:.40}")
        edges, branches = checks.initial_branches(edges)
        branches["kind"] = SPLINE
        self._keep(function=function, edges=frozen(edges))
        self._set_branches(branches, interpolate(function, branches))

    def _formula(self, x: np.ndarray) -> np.ndarray:
        fx = evaluate(self.function, x)
        if not np.isfinite(fx).all():  # at a point that the interpolation did not visit
            checks.stays_inside(self._branches, self._locate(x), x, fx)
        return fx


class Unimodal(Curved):
    """A map of [0, 1] that peaks in the middle, and whose inverse the kernels know."""

    edges = frozen(np.array([0.0, 0.5, 1.0]))

    def _set_kind(self, kind: int, factor: float) -> None:
        _, branches = checks.initial_branches(self.edges)
        branches["kind"], branches["a"], branches["sign"] = kind, factor, [1, -1]
        self._set_branches(branches, np.empty((0, 0)))


@stored("logistic map")
class Logistic(Unimodal):
    _iterate = Map._iterate  # the compiled formula has NumPy's bits

    def __init__(self, rate: float) -> None:
        self._keep(rate=checks.parameter("rate", rate, 0, 4, closed=True))
        self._set_kind(LOGISTIC, self.rate)

    def _formula(self, x: np.ndarray) -> np.ndarray:
        return self.rate * x * (1 - x)


@stored("sine map")
class Sine(Unimodal):
    def __init__(self, height: float) -> None:
        self._keep(height=checks.parameter("height", height, 0, 1, closed=True))
        self._set_kind(SINE, self.height)

    def _formula(self, x: np.ndarray) -> np.ndarray:
        return self.height * np.sin(np.pi * x)


def logistic(rate: float) -> Logistic:
    """`rate * x * (1 - x)` on [0, 1], for 0 < rate <= 4.

    >>> fe.chaos.logistic(4).orbit(0.125, 3)
    array([0.125   , 0.4375  , 0.984375])
    """
    return Logistic(rate)


def sine(height: float) -> Sine:
    """`height * sin(pi * x)` on [0, 1], for 0 < height <= 1.

    >>> fe.chaos.sine(0.75).orbit(0.5, 3).round(3)
    array([0.5 , 0.75, 0.53])
    """
    return Sine(height)
