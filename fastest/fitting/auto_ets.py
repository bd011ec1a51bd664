"""The choice among exponential smoothing models."""

import dataclasses
import itertools

import numpy as np

from fastest.core.arguments import integer
from fastest.core.pickles import stored
from fastest.fitting.candidates import Block, Candidates, Choices, Progress
from fastest.fitting.ets import LONGEST_PERIOD, Ets, ets
from fastest.fitting.family import require_at_most
from fastest.fitting.moments import cycles, left_aligned, mean_square, rough_variance
from fastest.fitting.objective import varies
from fastest.fitting.result import Fit
from fastest.kernels.base import threads

SPARE = 4  # observations that a model needs beyond its parameters
# A slope that follows the last few errors fits the next step well, and misleads at any distance.
LARGEST_BETA = 0.1
NANOSECONDS = 5e4  # roughly, for each observation


@stored("auto ets")
@dataclasses.dataclass(frozen=True)
class AutoEts(Candidates):
    period: int

    def __str__(self) -> str:
        return f"auto_ets({self.period})"

    @property
    def families(self) -> list[Ets]:
        """Additive errors with a multiplicative season are left out: their forecasts have no finite variance."""
        seasons = (None, "A", "M") if self.period > 1 else (None,)
        kinds = itertools.product(seasons, (None, "A", "Ad"), "AM")
        return [Ets(e, t, s, self.period if s else 1) for s, t, e in kinds if (e, s) != ("A", "M")]

    def _suits(self, y: np.ndarray) -> dict[Ets, np.ndarray]:
        """The families that suit any series, each with the rows of those."""
        counts, is_positive, is_varied = (y == y).sum(axis=1), ~(y <= 0).any(axis=1), varies(y)
        has_seasons, found = np.isfinite(cycles(y, self.period)).sum(axis=1).min(axis=1) >= 2, {}
        for family in self.families:
            suits = is_varied & (counts >= len(family.names) + SPARE) & (has_seasons | (not family.seasonal))
            if len(rows := np.flatnonzero(suits & (is_positive | (not family._needs_positive)))):
                found[family] = rows
        return found

    @np.errstate(all="ignore")
    def _choose(self, block: Block, show: Progress) -> Choices:
        y, choices, suits = block.y, Choices(len(block.y)), self._suits(block.y)
        done = itertools.count(1)

        def fitted(family: Ets) -> Fit:
            some = block.take(suits[family])
            bounds = [(None, LARGEST_BETA if name == "beta" else None) for name in family.names]
            found = some.fit(family, family.start(some.y[..., None]), bounds)
            show(next(done) / len(suits))
            return found

        # A thread takes a whole family, since a round of searches costs the same Python however few they are.
        fits = threads.each(fitted, list(suits)[::-1], NANOSECONDS * y.size)[::-1]
        for (family, rows), found in zip(suits.items(), fits, strict=True):
            choices.offer(block, rows, family, found)
        if len(rows := np.flatnonzero(np.isinf(choices.score))):  # these get a random walk
            y = left_aligned(y[rows])[0]
            variance = np.where((variance := mean_square(np.diff(y))) >= 0, variance, rough_variance(y))
            params = np.column_stack([np.ones(len(y)), y[:, 0], variance])
            choices.fall_back(rows, ets(), params, (y == y).sum(axis=1))
        return choices


def auto_ets(period: int = 1) -> Candidates:
    """For `select`: the exponential smoothing models that suit each series, of 15 with a season of this period, or 6.

    Multiplicative ones need positive data, and seasonal ones two values of each season. Each is fitted from its
    `start`, and with beta <= 0.1.
    """
    period = integer("period", period, least=1)
    require_at_most("period", period, LONGEST_PERIOD, "use structural, with harmonics")
    return AutoEts(period)
