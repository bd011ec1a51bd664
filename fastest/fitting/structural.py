"""Structural models: a level, a slope and seasons that wander, with regressors and noise."""

import dataclasses
import functools
import itertools
import math
from typing import NamedTuple

import numpy as np

from fastest.core.arguments import Numbers, flag, integer, number
from fastest.core.estimate import Components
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


class Season(NamedTuple):
    period: float
    harmonics: int | None  # None for a state for each step of the period but one

    @property
    def frequencies(self) -> list[float]:
        """In cycles a step."""
        return [j / self.period for j in range(1, (self.harmonics or int(self.period // 2)) + 1)]

    def blocks(self) -> list[np.ndarray]:
        """Of F. The first state of each is observed."""
        if self.harmonics is None:
            size = int(self.period) - 1
            return [np.vstack([-np.ones(size), np.eye(size - 1, size)])]
        blocks = []
        for j in range(1, self.harmonics + 1):
            c, s = math.cos(math.tau * j / self.period), math.sin(math.tau * j / self.period)
            blocks.append(np.array([[-1.0]] if 2 * j == self.period else [[c, s], [-s, c]]))
        return blocks


class States(NamedTuple):
    """All of a model that does not depend on its parameters."""

    F: np.ndarray
    H: np.ndarray
    noises: dict[int, int]  # for each state that has noise, which of the variances after "noise" it has
    P0: Numbers
    components: Components


@stored("structural family")
@dataclasses.dataclass(frozen=True)
class Structural(Family):
    """The state is (level, slope, season...). `seasonal` and `harmonics` are tuples if they were given as lists."""

    slope: bool
    seasonal: Numbers
    harmonics: Numbers
    inputs: int

    def __str__(self) -> str:
        seasons = [f"season {period:g}" + f" of {count} harmonics" * bool(count) for period, count in self._seasons]
        return " + ".join(["level", *["slope"] * self.slope, *seasons, *[f"{self.inputs} inputs"] * bool(self.inputs)])

    @property
    def _seasons(self) -> list[Season]:
        if isinstance(self.seasonal, tuple):
            return list(map(Season, self.seasonal, self.harmonics))
        return [] if self.seasonal is None else [Season(self.seasonal, self.harmonics)]

    @property
    def _suffixes(self) -> list[str]:
        """What tells the seasons' names apart."""
        return [str(j + 1) * isinstance(self.seasonal, tuple) for j in range(len(self._seasons))]

    @property
    def _variances(self) -> int:  # type: ignore[override]
        return 2 + self.slope + len(self._seasons)

    @functools.cached_property
    def names(self) -> tuple[str, ...]:  # type: ignore[override]
        inputs = [f"input{j + 1}" for j in range(self.inputs)]
        return (*inputs, "noise", "level", *["slope"] * self.slope, *[f"seasonal{j}" for j in self._suffixes])

    @property
    def _differences(self) -> list[int]:
        (period, harmonics), *others = self._seasons or [Season(1, None)]
        return [] if harmonics or others else [int(period)] + [1] * self.slope

    @functools.cached_property
    def _states(self) -> States:
        """Data cannot tell apart two harmonics of one frequency, so the second starts at zero, and is not diffuse."""
        blocks, n = [np.tri(1 + self.slope).T], 1 + self.slope
        noises, is_diffuse = {i: i for i in range(n)}, [True] * n
        components: Components = {name: (i,) for i, name in enumerate(("level", "slope")[:n])}
        taken = [f for season in self._seasons if not season.harmonics for f in season.frequencies]
        for j, (season, suffix) in enumerate(zip(self._seasons, self._suffixes, strict=True)):
            observed = []
            for block, frequency in zip(season.blocks(), season.frequencies, strict=False):
                noises |= dict.fromkeys(range(n, n + (len(block) if season.harmonics else 1)), 1 + self.slope + j)
                is_repeat = bool(season.harmonics) and any(math.isclose(frequency, f, rel_tol=1e-12) for f in taken)
                is_diffuse += [not is_repeat] * len(block)
                blocks.append(block)
                observed.append(n)
                n += len(block)
            taken += season.frequencies
            components[f"season{suffix}"] = tuple(observed)
            if suffix:
                components["season"] = (*components.pop("season", ()), *observed)
        F, H, first = np.zeros((n, n)), np.zeros((1, n)), 0
        for block in blocks:
            F[first : first + len(block), first : first + len(block)], H[0, first] = block, 1.0
            first += len(block)
        P0 = "diffuse" if all(is_diffuse) else np.diag(np.where(is_diffuse, np.inf, 0.0))
        return States(F, H, noises, P0, components)

    def _model(self, params: Traced) -> StateSpace:
        F, H, noises, P0, components = self._states
        Q, (noise, *variances) = np.zeros(F.shape, params.dtype), params[self.inputs :]
        for state, j in noises.items():
            Q[state, state] = variances[j]
        model = StateSpace(F, H, Q, noise, P0=P0, D=params[None, : self.inputs] if self.inputs else None)
        model._components = components
        return model

    def _guesses(self, y: np.ndarray, u: np.ndarray) -> list[np.ndarray]:
        seasons = self._seasons
        lags = [1, round(min(season.period for season in seasons))] if seasons else [1]
        X = differenced(u, lags)
        X = np.concatenate([X, np.ones((*X.shape[:2], int(self.slope and not seasons)))], axis=-1)
        slopes, w = regress(differenced(y, lags), X.mT)
        variance = mean_square(w) / len(lags)
        variance = np.where(variance > 0, variance, rough_variance(y))
        shares = [
            [row[name] for name in ("noise", "level", "slope")[: 2 + self.slope]]
            + [row["seasonal"] / (season.harmonics or 1) ** 2 for season in seasons]
            for row in FRACTIONS[: 1 + self.slope]
        ]
        return [np.column_stack([slopes[:, : self.inputs], np.outer(variance, row)]) for row in shares]


def _season(period: Numbers, harmonics: Numbers) -> Season:
    if (period := number("seasonal", period)) < 2:
        raise ValueError(f"seasonal must be a period of at least 2 steps; got {period:g}")
    if harmonics is not None:
        harmonics = integer("harmonics", harmonics, least=1, most=int(period // 2))
    elif period % 1:
        raise ValueError(f"seasonal must be a whole number, unless harmonics is given; got {period:g}")
    return Season(period, harmonics)


def _several(periods: Numbers, harmonics: Numbers) -> list[Season]:
    harmonics = [None] * len(periods) if harmonics is None else harmonics
    if np.shape(np.array(harmonics, object)) != (len(periods),):
        raise ValueError(
            f"harmonics must have a number or None for each of the {len(periods)} periods; got {harmonics}"
        )
    seasons = list(map(_season, periods, harmonics))
    for a, b in itertools.combinations([int(season.period) for season in seasons if not season.harmonics], 2):
        if math.gcd(a, b) > 1:
            raise ValueError(
                f"seasons of {a} and {b} steps cannot be told apart, since both hold one of {math.gcd(a, b)}: "
                "give harmonics for one of them"
            )
    return seasons


def structural(*, slope: bool = False, seasonal: Numbers = None, harmonics: Numbers = None, inputs: int = 0) -> Family:
    """The family of a level in noise, with a `slope`, a season of this period, and so many `inputs`.

    The season sums to zero but for its noise; or it is so many `harmonics`, and then its period need not be whole.
    For several seasons both are lists. The limit is 2,500 states. Estimates have `take("level")`, and so on.

    >>> fe.families.structural(slope=True, seasonal=12).names
    ('noise', 'level', 'slope', 'seasonal')
    >>> fe.families.structural(seasonal=[7, 365.25], harmonics=[None, 6]).names
    ('noise', 'level', 'seasonal1', 'seasonal2')
    """
    if seasonal is None:
        if harmonics is not None:
            raise ValueError("harmonics needs a period: give seasonal too")
        seasons = []
    elif np.ndim(np.array(seasonal, object)) == 1:
        seasons = _several(seasonal, harmonics)
        seasonal, harmonics = tuple(one.period for one in seasons), tuple(one.harmonics for one in seasons)
    else:
        seasons = [_season(seasonal, harmonics)]
        seasonal, harmonics = seasons[0]
    states = 1 + flag("slope", slope) + sum(2 * count if count else int(period) - 1 for period, count in seasons)
    require_at_most(
        f"the states for this {'harmonics' if harmonics else 'seasonal'}", states, MOST_STATES, "use a few harmonics"
    )
    return Structural(flag("slope", slope), seasonal, harmonics, integer("inputs", inputs, most=MOST_INPUTS))
