"""Structural models: a level, a slope and a season that wander, with regressors and noise."""

import dataclasses
import functools
import math

import numpy as np

from fastest.core.arguments import Numbers, flag, integer, number
from fastest.core.pickles import stored
from fastest.fitting.family import MOST_INPUTS, MOST_STATES, Family, require_at_most
from fastest.fitting.moments import differenced, mean_square, regress, rough_variance
from fastest.statespace.model import StateSpace
from fastest.tracing.tracers import Traced

# The likelihood often has several maxima, which differ in the component that explains the variation. The starts are
# these fractions of the variance of the differenced series.
FRACTIONS = [
    {"noise": 0.2, "level": 0.2, "slope": 1e-3, "seasonal": 0.02},
    {"noise": 0.2, "level": 0.01, "slope": 0.05, "seasonal": 0.02},
]


@stored("structural family")
@dataclasses.dataclass(frozen=True)
class Structural(Family):
    """The state is (level, slope, season...)."""

    slope: bool
    seasonal: float | None
    harmonics: int | None
    inputs: int

    @property
    def _variances(self) -> int:  # type: ignore[override]
        return 2 + self.slope + (self.seasonal is not None)

    @functools.cached_property
    def names(self) -> tuple[str, ...]:  # type: ignore[override]
        inputs = [f"input{j + 1}" for j in range(self.inputs)]
        return (*inputs, "noise", "level", *["slope"] * self.slope, *["seasonal"] * (self.seasonal is not None))

    @property
    def _differences(self) -> list[int]:
        return [] if self.harmonics else [int(self.seasonal or 1)] + [1] * self.slope

    def _seasons(self) -> list[np.ndarray]:
        """The blocks of F. The first state of each is observed."""
        if self.seasonal is None:
            return []
        if self.harmonics is None:
            size = int(self.seasonal) - 1
            return [np.vstack([-np.ones(size), np.eye(size - 1, size)])]
        blocks = []
        for j in range(1, self.harmonics + 1):
            c, s = math.cos(math.tau * j / self.seasonal), math.sin(math.tau * j / self.seasonal)
            blocks.append(np.array([[-1.0]] if 2 * j == self.seasonal else [[c, s], [-s, c]]))
        return blocks

    def _model(self, params: Traced) -> StateSpace:
        blocks, trend = [np.tri(1 + self.slope).T, *self._seasons()], 1 + self.slope
        n = sum(map(len, blocks))
        F, H, Q, first = np.zeros((n, n)), np.zeros((1, n)), np.zeros((n, n), params.dtype), 0
        for block in blocks:
            F[first : first + len(block), first : first + len(block)], H[0, first] = block, 1.0
            first += len(block)
        noise, *variances = params[self.inputs :]
        for i in range(n if self.harmonics else len(variances)):
            Q[i, i] = variances[min(i, trend)]
        return StateSpace(F, H, Q, noise, P0="diffuse", D=params[None, : self.inputs] if self.inputs else None)

    def _guesses(self, y: np.ndarray, u: np.ndarray) -> list[np.ndarray]:
        lags = [1] if self.seasonal is None else [1, round(self.seasonal)]
        X = differenced(u, lags)
        X = np.concatenate([X, np.ones((*X.shape[:2], int(self.slope and self.seasonal is None)))], axis=-1)
        slopes, w = regress(differenced(y, lags), X.mT)
        variance = mean_square(w) / len(lags)
        variance = np.where(variance > 0, variance, rough_variance(y))
        sharing = np.array(
            [(self.harmonics or 1) ** 2 if name == "seasonal" else 1 for name in self.names[self.inputs :]]
        )
        shares = [[row[name] for name in self.names[self.inputs :]] / sharing for row in FRACTIONS[: 1 + self.slope]]
        return [np.column_stack([slopes[:, : self.inputs], np.outer(variance, row)]) for row in shares]


def structural(
    *, slope: bool = False, seasonal: Numbers = None, harmonics: int | None = None, inputs: int = 0
) -> Family:
    """The family of a level in noise, with a `slope`, a season of this period, and so many `inputs`.

    The season sums to zero but for its noise; or it is so many `harmonics`, and then its period need not be whole.
    The limit is 2,500 states.

    >>> fe.families.structural(slope=True, seasonal=12).names
    ('noise', 'level', 'slope', 'seasonal')
    """
    if seasonal is not None and (seasonal := number("seasonal", seasonal)) < 2:
        raise ValueError(f"seasonal must be a period of at least 2 steps; got {seasonal:g}")
    if harmonics is not None:
        if seasonal is None:
            raise ValueError("harmonics needs a period: give seasonal too")
        harmonics = integer("harmonics", harmonics, least=1, most=int(seasonal // 2))
    elif seasonal is not None and seasonal % 1:
        raise ValueError(f"seasonal must be a whole number, unless harmonics is given; got {seasonal:g}")
    states = 1 + flag("slope", slope) + (2 * harmonics if harmonics else int(seasonal or 1) - 1)
    require_at_most(
        f"the states for this {'harmonics' if harmonics else 'seasonal'}", states, MOST_STATES, "use a few harmonics"
    )
    return Structural(flag("slope", slope), seasonal, harmonics, integer("inputs", inputs, most=MOST_INPUTS))
