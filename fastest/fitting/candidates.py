"""What `select` chooses from, and the best that has been found for each series."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fastest.core.arguments import Numbers, Values
from fastest.core.errors import failures_are_counted, setting, warn
from fastest.fitting.criteria import criteria
from fastest.fitting.family import Family
from fastest.fitting.fit import fit
from fastest.fitting.result import Fit

Progress = Callable[[float], None]  # is told what share of a block is done
_FIELDS = "params", "stderr", "loglik", "nobs", "converged"  # of a `Fit`


class Block(NamedTuple):
    """Some series of a fleet, each with an observation and none infinite."""

    y: np.ndarray  # (series, T)
    u: np.ndarray | None  # (series, T, inputs)
    criterion: str

    def take(self, rows: np.ndarray, steps: int | None = None) -> "Block":
        return self._replace(y=self.y[rows, :steps], u=None if self.u is None else self.u[rows, :steps])

    def fit(self, family: Family, start: Numbers = None, bounds: Numbers = None, each: bool = True) -> Fit:
        """It does not warn: most fits will lose."""
        with setting(failures_are_counted, True):
            return fit(family, self.y[..., None], start, bounds=bounds, u=self.u if family.inputs else None, each=each)

    def score(self, loglik: np.ndarray, nobs: np.ndarray, k: int) -> np.ndarray:
        """The criterion. It is infinite for a series that is too short, whichever it is, and without a likelihood."""
        score = getattr(criteria(loglik, nobs, k), self.criterion)
        return np.where(np.isfinite(score) & (nobs > k + 1), score, np.inf)


class Choices:
    """A model for each series, or None. Rows of `params` and `stderr` end in NaN."""

    def __init__(self, count: int) -> None:
        self.families = np.full(count, None, object)
        self.params, self.stderr = np.empty((2, count, 0))
        self.loglik, self.score = np.full(count, np.nan), np.full(count, np.inf)
        self.nobs, self.converged = np.zeros(count, int), np.zeros(count, bool)

    @property
    def lacks_model(self) -> np.ndarray:
        return ~self.families.astype(bool)

    def assign(self, rows: np.ndarray, **fields: Values) -> None:
        for name, values in fields.items():
            if name in ("params", "stderr"):
                width = max(getattr(self, name).shape[1], values.shape[1])
                setattr(self, name, _widened(getattr(self, name), width))
                values = _widened(values, width)
            getattr(self, name)[rows] = values

    def offer(self, block: Block, rows: np.ndarray, family: Family, found: Fit) -> None:
        """The family's fit of these series is kept where it is the best so far, or the first that gives a model."""
        score = block.score(found.loglik, found.nobs, len(family.names))
        is_first = self.lacks_model[rows] & (found.nobs > 0) & np.isfinite(found.params).all(axis=1)
        kept = (score < self.score[rows]) | is_first
        fields = {name: getattr(found, name)[kept] for name in _FIELDS}
        self.assign(rows[kept], families=family, score=score[kept], **fields)

    def fall_back(self, rows: np.ndarray, family: Family, params: np.ndarray, nobs: np.ndarray) -> None:
        """Give these series a model that no search has found, unless their numbers overflow."""
        families = np.where(np.isfinite(params).all(axis=1), np.array(family), None)  # type: ignore[call-overload]
        self.assign(rows, families=families, params=params, stderr=params * np.nan, nobs=nobs)
        self.assign(rows, loglik=np.nan, score=np.inf, converged=False)


def _widened(a: np.ndarray, width: int) -> np.ndarray:
    return a if a.shape[1] == width else np.pad(a, ((0, 0), (0, width - a.shape[1])), constant_values=np.nan)


class Candidates:
    """A set of families, and the way to search it."""

    takes_inputs = False

    def _choose(self, block: Block, show: Progress) -> Choices:
        """A series that none suits gets the simplest that is valid, if any is, with an infinite score."""
        raise NotImplementedError


@dataclasses.dataclass(frozen=True)
class Listed(Candidates):
    families: tuple[Family, ...]

    @property
    def takes_inputs(self) -> bool:  # type: ignore[override]
        return any(family.inputs for family in self.families)

    def _choose(self, block: Block, show: Progress) -> Choices:
        choices = Choices(len(block.y))
        for done, family in enumerate(sorted(self.families, key=lambda family: len(family.names)), 1):
            choices.offer(block, np.arange(len(block.y)), family, block.fit(family))
            show(done / len(self.families))
        return choices

    def _choose_one(self, block: Block) -> Choices:
        """With parameters that all the series share."""
        y, choices = block.y, Choices(1)
        families = sorted(self.families, key=lambda family: len(family.names))
        families = [family for family in families if not (family._needs_positive and (y <= 0).any())] or families
        fits = [block.fit(family, each=False) for family in families]
        scores = [block.score(found.loglik, found.nobs, len(found.params)) for found in fits]
        found = fits[best := int(np.argmin(scores))]
        if not found.converged:
            warn(f"the fit of the best candidate, {families[best]}, has not converged")
        fields = {name: np.array([getattr(found, name)]) for name in _FIELDS}
        choices.assign(np.arange(1), families=families[best], score=scores[best], **fields)
        return choices
