"""The models of the family `ets`, and the engine that runs them on the scan."""

from typing import TYPE_CHECKING

import numpy as np

from fastest.core import simulation
from fastest.core.arguments import Numbers, numbers, position, real
from fastest.core.engine import Batch, Outcome
from fastest.core.errors import Status
from fastest.core.estimate import Estimate
from fastest.core.immutable import copied
from fastest.core.model import Model, Out
from fastest.core.pickles import stored
from fastest.core.requests import Forecast, Horizon, Innovations, Likelihood, Predict, Request
from fastest.core.simulation import Simulation
from fastest.core.sizes import Sizes
from fastest.core.stream import Stream
from fastest.core.varying import Varying
from fastest.kernels.base import threads
from fastest.kernels.base.lanes import WIDTH
from fastest.kernels.base.path import Path
from fastest.kernels.random import Streams
from fastest.kernels.scan.scan import RESUME, Rows, Table
from fastest.kernels.steps import ets

if TYPE_CHECKING:
    from fastest.fitting.ets import Ets

BLOCK_FLOATS = 2**20
ONLY_OBSERVATIONS = "an exponential smoothing model estimates only its observations: use predict or forecast"


class EtsEngine:
    """`params` is the step's table, with one row or one for each trajectory."""

    sizes, inputs, diverges = Sizes(1, 1, True, False), 0, True

    def __init__(self, shape: ets.Shape, params: np.ndarray, trajectories: int | None) -> None:
        self.shape, self.params, self.trajectories = shape, params, trajectories

    def system(self, horizon: Horizon, u: np.ndarray | None = None) -> None:
        return None

    def stream(self, model: object, trajectories: int | None) -> Stream:
        raise TypeError(ONLY_OBSERVATIONS)

    def _one_step(self, constants: dict[str, Table], y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the variance of each observation, from those before it."""
        mean, variance = np.empty(y.shape), np.empty(y.shape)
        ets.predictor(self.shape)(len(y), y.shape[1], constants | {"y": y, "mean": mean, "variance": variance})
        return mean, variance

    def _ahead(self, params: np.ndarray, first: np.ndarray, y: np.ndarray, ahead: int) -> tuple[np.ndarray, np.ndarray]:
        """The same from `ahead` steps before. Each step's state starts a forecast, as a trajectory of its own."""
        (count, steps, _), scan = y.shape, ets.predictor(self.shape, keeps_states=True)
        states = np.empty((count, origins := steps - ahead + 1, scan.states))
        scan(count, origins, {"params": params, "first": first, "y": y[:, :origins], "states": states})
        rows = np.arange(count).repeat(origins)
        constants: dict[str, Table] = {"params": Rows(params, rows), "first": Rows(first, rows)}
        constants[RESUME] = states.reshape(len(rows), -1)
        found = self._one_step(constants, np.full((len(rows), ahead, 1), np.nan))
        mean, variance = (a.reshape(count, origins, ahead, 1) for a in found)
        return np.hstack([mean[:, 0, :-1], mean[:, :, -1]]), np.hstack([variance[:, 0, :-1], variance[:, :, -1]])

    @np.errstate(all="ignore")
    def _block(self, request: Request, params: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        steps, is_seen = y.shape[1], y == y
        first = is_seen.argmax(axis=1).astype(float) if steps else np.zeros((len(y), 1))
        if isinstance(request, Predict) and request.ahead > 1:
            return self._ahead(params, first, y, request.ahead)
        if isinstance(request, Forecast):
            y = np.pad(y, ((0, 0), (0, request.steps), (0, 0)), constant_values=np.nan)
        mean, variance = self._one_step({"params": params, "first": first}, y)
        if isinstance(request, Likelihood):
            terms = np.where(is_seen, np.log(2 * np.pi * variance) + (y - mean) ** 2 / variance, 0.0)
            return (total := -terms.sum(axis=1, keepdims=True) / 2), total
        skipped = steps * isinstance(request, Forecast)
        return (y - mean if isinstance(request, Innovations) else mean[:, skipped:]), variance[:, skipped:]

    def run(self, request: Request, system: None, batch: Batch) -> Outcome:
        if not isinstance(request, Predict | Forecast | Innovations | Likelihood):
            raise TypeError(ONLY_OBSERVATIONS)
        y, mean, variance = batch.y[..., 0], batch.mean[..., 0], np.empty(batch.mean.shape[:3])
        params = np.broadcast_to(self.params, (len(y), self.shape.size))
        floats = max(y.shape[1], 1) * (request.passes(y.shape[1]) + 4 * self.shape.size)
        for block in threads.blocks(len(y), max(BLOCK_FLOATS // floats, WIDTH)):
            mean[block], variance[block] = self._block(request, params[block], np.ascontiguousarray(y[block]))
        is_lost = ~np.isfinite(variance) | (np.isinf if isinstance(request, Innovations) else _is_not_finite)(mean)
        failed = is_lost.any(axis=(1, 2)) & ~np.isnan(params).any(axis=1) | np.isinf(y).any(axis=(1, 2))
        status: Status = dict.fromkeys(np.flatnonzero(failed).tolist(), "a state overflowed, or a divisor was zero")
        return Outcome(variance[..., None] if batch.has_cov else None, status)


def _is_not_finite(a: np.ndarray) -> np.ndarray:
    return ~np.isfinite(a)


@stored("exponential smoothing")
class ExponentialSmoothing(Model):
    """What the `family` gives for these `params`, which may be `per_trajectory`. A row of NaN gives NaN.

    It has `loglik`, `innovations`, `diagnostics`, `simulate`, `predict` and `forecast`. All are of the observations.
    """

    _engine: EtsEngine

    def __init__(self, family: "Ets", params: Numbers) -> None:
        self._keep(family=family, params=copied("params", params))
        values, is_each = real("params", numbers("params", np.asarray(self.params))), isinstance(params, Varying)
        if values.shape[is_each:] != (len(family.names),) or (is_each and params.by_step):
            raise ValueError(f"params must hold {', '.join(family.names)}; got shape {values.shape}")
        if (wrong := ~np.isfinite(values) & ~np.isnan(values).all(axis=-1, keepdims=True)).any():
            raise ValueError(f"params must be finite; {position('params', wrong)} is {values[wrong][0]}")
        family._require_variances("params", values)
        self._engine = EtsEngine(family._shape, family._table(np.atleast_2d(values)), len(values) if is_each else None)

    def _estimate(self, request: Request, y: Numbers, u: Numbers, cov: bool, out: Out) -> Estimate:
        if isinstance(request, Predict):
            request = Predict(request.ahead, observations=True)
        return super()._estimate(request, y, u, cov, out)

    def simulate(
        self, steps: int, trajectories: int | None = None, seed: int | None = None, *, first: int = 0
    ) -> Simulation:
        """The one-step means, as the signal, and the observations. Trajectory i depends on (seed, i) alone."""
        engine = self._engine
        asked = simulation.draws(steps, trajectories, seed, first, engine.trajectories)
        result, signal, y = simulation.empty_simulation(asked, engine.sizes)
        if y.size:
            normal = Streams(Path(False), asked.seed, asked.first, asked.count).normal(asked.steps, 1)
            tables = {"params": engine.params, "normal": normal[..., 0], "mean": signal[..., 0], "y": y[..., 0]}
            ets.simulator(engine.shape)(asked.count, asked.steps, tables)
        return result
