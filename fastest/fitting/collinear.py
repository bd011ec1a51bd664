"""Inputs whose coefficients the data cannot determine, because diffuse states or other inputs explain them."""

import dataclasses
from typing import NamedTuple

import numpy as np

from fastest.core.errors import warn
from fastest.core.pickles import stored
from fastest.fitting.moments import differenced
from fastest.kernels.base.matrix import EPSILON

# What is left of an input is rounding if it is below these shares of its size and of its spread. The second allows for
# an input such as the sine of a date, which has the rounding errors of its large argument.
OF_SIZE = 32 * EPSILON
OF_SPREAD = 1e-9


class Response(NamedTuple):
    """How the one sensor of a model responds to the start of some states: the columns of H Fᵏ."""

    F: np.ndarray
    H: np.ndarray
    states: np.ndarray  # the mask of those states

    def over(self, steps: int) -> np.ndarray:
        """(steps, those states), with twice the rows each round."""
        rows, power = self.H.reshape(1, -1), self.F
        while len(rows) < steps and self.states.any():
            rows, power = np.vstack([rows, rows @ power]), power @ power
        return rows[:steps, self.states] if self.states.any() else np.zeros((steps, 0))


def _rounding(u: np.ndarray) -> np.ndarray:
    """For each column. NaN is a gap."""
    high, low = np.fmax.reduce(u, axis=-2, initial=-np.inf), np.fmin.reduce(u, axis=-2, initial=np.inf)
    return OF_SIZE * np.maximum(high, -low) + OF_SPREAD * (high - low)


def vanishes(u: np.ndarray, lags: list[int]) -> np.ndarray:
    """Whether differences leave only rounding of each input in u, (series, T, inputs). NaN is a gap."""
    return np.fmax.reduce(abs(differenced(u, lags)), axis=1, initial=0.0) <= 2 ** len(lags) * _rounding(u)


def is_explained(u: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Whether each column of u is, but for rounding, a combination of the columns of `basis`."""
    left, size = u, abs(basis).max(axis=0, initial=0.0)
    if size.any() and np.isfinite(size).all():
        basis = basis[:, size > 0] / size[size > 0]
        centre = u[:1]  # a large constant would cost the rest its digits
        parts = np.column_stack([np.ones(len(u)), u - centre])
        parts -= basis @ np.linalg.lstsq(basis, parts)[0]
        left = parts[:, 1:] + centre * parts[:, :1] * (abs(parts[:, 0]).max() > OF_SPREAD)
    return abs(left).max(axis=0, initial=0.0) <= _rounding(u)


@np.errstate(all="ignore")
def drop_collinear_inputs(
    response: Response | None, lags: list[int], y: np.ndarray, u: np.ndarray | None
) -> np.ndarray | None:
    """The table u, with zeros for an input that the diffuse states explain where y is seen, as a level does a constant.

    The likelihood is the same, but rounding no longer gives it a gradient by that coefficient. `response` is that of
    the diffuse states. Differences at the `lags` remove all that those explain, which clears most inputs quickly.
    """
    if u is None or response is None or not response.states.any():
        return u
    is_seen, basis = ~np.isnan(y[..., 0, 0]), None
    inputs = np.broadcast_to(u[..., 0], (len(y), *u.shape[-3:-1]))
    is_suspect, explained = np.ones((len(y), inputs.shape[2]), bool), np.zeros((len(y), inputs.shape[2]), bool)
    if lags:
        is_suspect = vanishes(np.where(is_seen[..., None], inputs, np.nan), lags)
    known: dict[object, np.ndarray] = {}  # series that share their inputs and their gaps share the answer
    for i in np.flatnonzero(is_suspect.any(axis=1) & is_seen.any(axis=1)):
        basis = response.over(y.shape[1]) if basis is None else basis
        if (key := i if u.ndim > 3 else is_seen[i].tobytes()) not in known:
            known[key] = is_explained(inputs[i, is_seen[i]], basis[is_seen[i]])
        explained[i] = known[key]
    return np.ascontiguousarray(np.where(explained[:, None], 0.0, inputs))[..., None] if explained.any() else u


@stored("undetermined inputs")
@dataclasses.dataclass(frozen=True)
class UndeterminedInputs:
    """The check that a fitted model makes of its forecasts, if the fit has left some parameter undetermined."""

    columns: np.ndarray  # the inputs whose coefficients were fitted
    has_constant: bool  # whether an offset was too
    steps: int  # of the fitted data
    response: tuple[np.ndarray, ...] | None  # the fields of a `Response`

    @np.errstate(all="ignore")
    def __call__(self, y: np.ndarray, u: np.ndarray) -> None:
        """Warn if, in these tables, an input departs from a relation that it kept throughout the fit."""
        steps, known = u.shape[-3], min(self.steps, y.shape[1])
        basis = Response(*self.response).over(steps) if self.response else np.zeros((steps, 0))
        basis = np.column_stack([basis, np.ones((steps, int(self.has_constant)))])
        is_used = np.ones((len(y), steps), bool)
        is_used[:, : y.shape[1]] = ~np.isnan(y[..., 0]).all(axis=2)
        if u.ndim < 4:
            is_used = np.unique(is_used, axis=0)
        for used, inputs in zip(is_used, np.broadcast_to(u[..., 0], (len(is_used), *u.shape[-3:-1])), strict=True):
            fitted, others = used & (np.arange(steps) < known), basis
            for j in self.columns:
                column = inputs[:, j, None]
                if not (fitted.any() and is_explained(column[fitted], others[fitted])[0]):
                    others = np.column_stack([others, column])
                elif not is_explained(column[used], others[used])[0]:
                    warn(
                        f"the fit could not determine the effect of input {j + 1}, and this forecast depends on it: "
                        "its mean is arbitrary, and its variance too small"
                    )
                    return
