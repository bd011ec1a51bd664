"""The objective of a `build` whose model is a scan: its gradient comes from the graph of its step."""

from collections.abc import Callable

import numpy as np

from fastest.core.arguments import Numbers
from fastest.core.model import Model
from fastest.core.scanned import ScannedLikelihood
from fastest.fitting.objective import Cost, Report
from fastest.fitting.region import Region
from fastest.fitting.trace_check import check
from fastest.fitting.traced_model import Build
from fastest.kernels.base import threads
from fastest.kernels.base.lanes import WIDTH
from fastest.kernels.scan.gradient import TOTAL, BoundGradient, Gradient, by
from fastest.kernels.scan.scan import Rows
from fastest.nonlinear.model import ContinuousDiscrete, Nonlinear
from fastest.nonlinear.parametrised import nonlinear_likelihood
from fastest.recursive import built
from fastest.recursive.model import Recursion
from fastest.signals import built as signals
from fastest.signals.model import SignalModel
from fastest.statespace import built as state_spaces
from fastest.statespace.model import StateSpace
from fastest.switching.model import Switching
from fastest.switching.parametrised import switching_likelihood
from fastest.tracing.tape import Untraceable

_KINDS: dict[type, Callable[..., ScannedLikelihood]] = {
    Recursion: built.likelihood,
    Nonlinear: nonlinear_likelihood,
    ContinuousDiscrete: nonlinear_likelihood,
    Switching: switching_likelihood,
    SignalModel: signals.likelihood,
    StateSpace: state_spaces.likelihood,
}


def _kind(model: object) -> type | None:
    """A user's subclass may have a likelihood of its own."""
    return type(model) if type(model) in _KINDS else None


def is_scanned(model: object) -> bool:
    """Whether the scan is its first choice. A `StateSpace` has a gradient kernel of its own."""
    return _kind(model) not in (None, StateSpace)


def scanned_likelihood(build: Build, params: np.ndarray, model: object, y: Numbers, u: Numbers) -> ScannedLikelihood:
    """`model` is what `build` gives for `params`. It raises `Untraceable` if there is no scan."""
    if (kind := _kind(model)) is None:
        raise Untraceable(f"it returns a {type(model).__name__}")
    found = _KINDS[kind](build, params, model, y, u)
    if isinstance(model, Model):  # a recursion checks its own trace
        check(found, build, params, model, y, u)
    return found


def cost_of(likelihood: ScannedLikelihood) -> Cost:
    return Cost(likelihood.data.steps * likelihood.gradient.nanoseconds / WIDTH, 0, WIDTH)


class ScannedObjective:
    """An `Objective` with a series for each of `rows`."""

    def __init__(self, likelihood: ScannedLikelihood, region: Region, rows: np.ndarray) -> None:
        self._likelihood, self._region, self._rows = likelihood, region, rows
        gradient, vector, tables, data, _ = likelihood
        self._bound = None
        if threads.count() == 1 and isinstance(gradient, Gradient):  # as for each block of a fleet
            self._bound = BoundGradient(gradient, vector, tables, np.broadcast_to(data.steps, rows.max(initial=0) + 1))

    def choose(self, series: np.ndarray) -> None:
        index = self._rows[series].astype(np.int64)
        if self._bound is None:
            self._tables = {name: Rows(a, index) if len(a) > 1 else a for name, a in self._likelihood.tables.items()}
        else:
            self._bound.choose(index)

    def _params(self, x: np.ndarray) -> np.ndarray:
        params = np.empty((len(x), len(self._region.low)))
        params[:] = self._region.low
        params[:, self._region.free] = x
        return params

    def __call__(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        gradient, vector, _, data, _ = self._likelihood
        params = self._params(x)
        if self._bound is None:
            total, found = np.empty(len(x)), np.empty(params.shape)
            gradient(len(x), data.steps, self._tables | {vector: params, TOTAL: total[:, None], by(vector): found})
        else:
            total, found = self._bound(params)
        return -total, np.ascontiguousarray(-found[:, self._region.free])

    def report(self, x: np.ndarray) -> Report:
        params, free = self._params(x), self._region.free
        jacobian = np.broadcast_to(np.eye(len(free))[:, free], (*params.shape, x.shape[1]))
        return Report(params, jacobian, -self(x)[0], np.ones(len(x), bool), np.zeros(len(x), bool))
