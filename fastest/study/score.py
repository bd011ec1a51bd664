"""How one estimator did in a study."""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from fastest.core.arguments import Numbers, finite, numbers, real
from fastest.core.pickles import stored
from fastest.study.histogram import Histogram

ARRAYS = ("mse", "stderr", "predicted", "bias", "variance")


@stored("difference")
class Difference(NamedTuple):
    """One estimator's squared error minus another's on the same draws: its mean, and the standard error of that."""

    mean: np.ndarray
    stderr: np.ndarray


@stored("average")
class Average(NamedTuple):
    """The mean of an output over the trajectories, and the standard error of that."""

    mean: np.ndarray
    stderr: np.ndarray


@stored("score details")
class Details(NamedTuple):
    """What a score holds beside its public arrays."""

    average_stderr: float  # of mse.mean()
    histogram: Histogram | None
    parts: Mapping[str, "Score"]
    components: tuple[int, ...]  # that a part is made of
    differences: Mapping[str, tuple[Difference, float]]  # by the other estimator, with the stderr of the average
    averages: Mapping[str, tuple[Average, float]] = {}  # likewise, by the output


@stored("score")
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Score:
    """The errors e = estimate − truth of one estimator. Each array is shaped like one trajectory's estimate.

    `mse` is the mean of |e|², `stderr` its standard error, `bias` the mean of e, and `variance` is mse − |bias|².
    `predicted` is the mean error variance that the estimator itself reported, or None. `steps` holds the step of
    each row, or in a sweep the parameter's value. `failed` trajectories are left out: they were not finite, or had a
    variance that is negative or NaN. In `collapsed` ones a particle filter collapsed, and they are scored all the same.

    If they were measured, `nees` is each row's mean of eᵀ P⁻¹ e, `nees_band` its 95% limits for an honest estimator,
    and `coverage` the share of errors within the 95% interval that the estimator reported.
    """

    mse: np.ndarray
    stderr: np.ndarray
    predicted: np.ndarray | None
    bias: np.ndarray
    variance: np.ndarray
    steps: np.ndarray
    failed: int
    nees: np.ndarray | None = None
    nees_band: tuple[float, float] | None = None
    coverage: np.ndarray | None = None
    collapsed: int = 0
    _details: Details = dataclasses.field(kw_only=True)

    def __setstate__(self, state: dict[str, object]) -> None:
        """For the pickles of release 0.1.0."""
        self.__dict__.update(state, _details=Details(state["_average_stderr"], None, {}, (), {}))  # type: ignore[arg-type]

    @property
    def rmse(self) -> np.ndarray:
        """The root of `mse`."""
        return np.sqrt(self.mse)

    def of(self, part: str) -> "Score":
        """The score of the squared length of a part of the error that `components` named. Its arrays are (rows,)."""
        parts = self._details.parts
        if not isinstance(part, str) or part not in parts:
            known = f"it has {', '.join(map(repr, parts))}" if parts else "give the study components={name: indices}"
            raise ValueError(f"the score has no part {part!r:.40}; {known}")
        return parts[part]

    def average(self, name: str) -> Average:
        """The `mean` of "nis", or of an output of a `Recursion`, at each step, and its `stderr`.

        It is over the trajectories that did not fail, and in which the output is not NaN at that step.

        >>> model = fe.StateSpace(F=0.95, H=1.0, Q=0.1, R=0.5, P0="stationary")
        >>> mean, stderr = fe.monte_carlo(model, 50, 10_000, measure=["nis"])["filter"].average("nis")
        >>> bool(np.all(abs(mean - 1) < 5 * stderr))
        True
        """
        averages = self._details.averages
        if not isinstance(name, str) or name not in averages:
            hint = f"it has {', '.join(map(repr, averages))}" if averages else "that needs measure=, and such an output"
            raise ValueError(f"the score has no average of {name!r:.40}; {hint}")
        return averages[name][0]

    def _histogram(self, method: str) -> Histogram:
        if self._details.histogram is None:
            raise ValueError(f'{method} needs a study with measure=["quantiles"]')
        return self._details.histogram

    def quantile(self, q: Numbers) -> np.ndarray:
        """The quantile of |e| to 1% of its value, shaped like `mse`. Several `q` give a leading axis."""
        histogram, shares = self._histogram("quantile"), real("q", finite("q", q))
        if ((shares < 0) | (shares > 1)).any():
            raise ValueError(f"q must be between 0 and 1; got {q!r:.40}")
        return histogram.quantile(shares, self.mse.size).reshape(shares.shape + self.mse.shape)

    def beyond(self, limit: Numbers) -> np.ndarray:
        """The share of |e| above a limit, or above a limit for each entry, shaped like `mse`.

        It is exact for some limit within 1/64 of the one given. `failed` trajectories are not counted.
        """
        histogram, limits = self._histogram("beyond"), real("limit", numbers("limit", limit))
        if not (limits >= 0).all():
            raise ValueError(f"limit must be at least 0; got {limit!r:.40}")
        if limits.shape != self.mse.shape[self.mse.ndim - limits.ndim :]:
            raise ValueError(f"limit must be a number, or have shape {self.mse.shape}; got {limits.shape}")
        return histogram.beyond(np.broadcast_to(limits, self.mse.shape).flatten()).reshape(self.mse.shape)

    def __repr__(self) -> str:
        with np.errstate(over="ignore"):
            return f"Score(mse=<array of shape {self.mse.shape}, mean {self.mse.mean():.4g}>, failed={self.failed})"


def details(score: Score) -> Details:
    return score._details


def by_row(score: Score, array: np.ndarray) -> np.ndarray:
    """One of a score's arrays, as (rows, entries of a row)."""
    return np.reshape(array, (len(score.steps), -1))
