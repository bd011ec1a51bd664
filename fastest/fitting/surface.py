"""The surface that a fit descends: minus the log-likelihood, infinite where there is no model."""

import math
from collections.abc import Callable

import numpy as np

from fastest.kernels.base.matrix import EPSILON

MOST_NOISE = 1e-4  # beyond this a surface is rough, and has no minimum to speak of
NO_MODEL = (ValueError, ArithmeticError)


class Surface:
    """It remembers its values, and `x` is the lowest point so far.

    The bounds themselves are left out. With every variance at zero the first observations determine the others,
    which then count as missing, so the likelihood there is no limit of its neighbours'.
    """

    def __init__(self, loglik: Callable[[np.ndarray], float], x: np.ndarray, low: np.ndarray, high: np.ndarray) -> None:
        self._loglik, self.low, self.high = loglik, low, high
        self.x, self.lowest = x, -loglik(x)
        self._values = {x.tobytes(): self.lowest}
        self._measured = 0.0

    @property
    def noise(self) -> float:
        """The size of the rounding errors in a value."""
        return max(16 * EPSILON * max(abs(self.lowest), 1.0), self._measured)

    @property
    def is_rough(self) -> bool:
        return self._measured == MOST_NOISE

    def measure_noise(self, direction: np.ndarray) -> None:
        """A vague prior costs digits. Over steps this short, a third difference is nothing but their loss."""
        x = self.x
        values = [self(x + 2e-5 * k * direction) for k in range(-3, 4)]
        if max(values) < math.inf:  # one difference alone may be small by chance
            self._measured = min(abs(np.diff(values, 3)).max(), MOST_NOISE)

    def ignoring_bounds(self, x: np.ndarray) -> float:
        try:
            value = -self._loglik(x)
        except NO_MODEL:
            return math.inf
        return value if math.isfinite(value) else math.inf

    def __call__(self, x: np.ndarray) -> float:
        key = x.tobytes()
        if key not in self._values:
            self._values[key] = value = (
                self.ignoring_bounds(x) if ((self.low < x) & (x < self.high)).all() else math.inf
            )
            if value < self.lowest - self.noise:
                self.x, self.lowest = x, value
        return self._values[key]

    def forget(self) -> None:
        self._values = {self.x.tobytes(): self.lowest}

    def unit(self, x: np.ndarray, direction: np.ndarray) -> float:
        """The multiple of `direction` that changes the value by about 1, or as near to that as there are models.

        This scale owes nothing to the parameters' own sizes. At a minimum it is about one standard error.
        """
        # On a plateau one side may have no models where the other is still level. If all is level, any length will do.
        return next(filter(None, (self._unit(x, direction, signs) for signs in ((1, -1), (1,), (-1,)))), 1.0)

    def _unit(self, x: np.ndarray, direction: np.ndarray, signs: tuple[int, ...]) -> float | None:
        centre, length, short, long = self(x), 1.0, 0.0, math.inf
        target = max(1.0, 1e7 * EPSILON * abs(centre))
        for _ in range(30):
            changes = [abs(self(x + sign * length * direction) - centre) / target for sign in signs]
            change = max((c for c in changes if c < math.inf), default=math.inf)
            if 0.05 < change < 20:
                return length / math.sqrt(change)
            short, long = (length, long) if change < 1 else (short, length)
            if long < (2 if change == math.inf else 1.001) * short:  # a wall need not be found; a plateau's end must
                break
            length /= math.sqrt(min(max(change, 1e-8), 1e4))
            if short and long < math.inf and not 2 * short < length < long / 2:
                length = math.sqrt(short * long)
        return None if long == math.inf else short or length
