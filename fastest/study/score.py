"""How one estimator did in a study."""

import dataclasses
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from fastest.core.pickles import stored
from fastest.kernels import moments

if TYPE_CHECKING:
    from fastest.study.tally import ErrorMoments
    from fastest.study.trial import Layout

ARRAYS = ("mse", "stderr", "predicted", "bias", "variance")


class Figures(NamedTuple):
    """A score at one entry, or averaged over all: then `bias` is a root mean square, so that the sum still holds."""

    mse: float
    stderr: float
    predicted: float | None
    bias: complex
    variance: float


@stored("score")
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Score:
    """The errors e = estimate − truth of one estimator. Each array is shaped like one trajectory's estimate.

    `mse` is the mean of |e|², `stderr` its standard error, `bias` the mean of e, and `variance` is mse − |bias|².
    `predicted` is the mean error variance that the estimator itself reported, or None. `steps` holds the step of
    each row, or in a sweep the parameter's value. `failed` trajectories were not finite, and are left out.
    """

    mse: np.ndarray
    stderr: np.ndarray
    predicted: np.ndarray | None
    bias: np.ndarray
    variance: np.ndarray
    steps: np.ndarray
    failed: int
    _average_stderr: float  # of mse.mean()

    @classmethod
    def _of(cls, sums: "ErrorMoments", form: "Layout", trajectories: int) -> "Score":
        table, scored = sums.table, sums.scored
        with np.errstate(all="ignore"):
            # The errors were finite, so a spread that is NaN has overflowed.
            variance, square_variance = (
                np.where(np.isnan(row), np.inf, np.maximum(row, 0))
                for row in table[[moments.VARIANCE, moments.SQUARE_VARIANCE]]
            )
            bias = table[moments.BIAS] + 1j * table[moments.BIAS_IMAG] if form.is_complex else table[moments.BIAS]
            mse = variance + np.abs(bias) ** 2
            stderr = np.sqrt(square_variance / (scored - 1)) if scored > 1 else np.full_like(mse, np.inf)

        def shaped(row: np.ndarray) -> np.ndarray:
            return row[:-1].reshape(form.shape).copy() if scored else np.full(form.shape, np.nan, row.dtype)

        predicted = shaped(table[moments.PREDICTED]) if form.has_var else None
        arrays = shaped(mse), shaped(stderr), predicted, shaped(bias), shaped(variance)
        return cls(*arrays, np.array(form.steps), trajectories - scored, float(stderr[-1]) if scored else np.nan)

    def _figures(self, at: Any = None) -> Figures:
        """At the one entry that `at` indexes, or on average."""
        if at is not None:
            arrays = (getattr(self, field) for field in ARRAYS)
            return Figures._make(None if array is None else array[at].item() for array in arrays)
        with np.errstate(over="ignore"):
            predicted = None if self.predicted is None else self.predicted.mean()
            bias = np.sqrt(np.mean(np.abs(self.bias) ** 2))
            return Figures(self.mse.mean(), self._average_stderr, predicted, bias, self.variance.mean())

    def __repr__(self) -> str:
        return f"Score(mse=<array of shape {self.mse.shape}, mean {self._figures().mse:.4g}>, failed={self.failed})"
