"""The online form of a recursion."""

import functools
import math

import numpy as np

from fastest.core.arguments import Numbers
from fastest.core.data import as_table, refuse_infinity
from fastest.core.estimate import Estimate
from fastest.core.inputs import step_input
from fastest.core.pickles import Contents, stored
from fastest.core.simulation import lead_of
from fastest.core.stream import in_order, observation_shapes, one_observation
from fastest.recursive.engine import RecursionEngine, estimated, holds_complex, tell_of_failures


@stored("recursion-stream")
class RecursionStream:
    """For one trajectory or many. It is picklable, and its memory does not grow.

    `step` is the step that the next `update` estimates. A call that raises leaves the stream as it was.
    """

    def __init__(self, model: object, engine: RecursionEngine, trajectories: int | None) -> None:
        self._model, self._engine, self._lead = model, engine, lead_of(trajectories, engine.trajectories)
        self._step, self._state = 0, np.empty((math.prod(self._lead), 0))
        self._is_complex, self._failed = False, set[int]()

    @property
    def step(self) -> int:
        return self._step

    def _stored(self) -> Contents:
        trajectories = len(self._state) if self._lead else None
        progress = {"step": self._step, "state": self._state, "is_complex": self._is_complex, "failed": self._failed}
        return {"model": self._model, "trajectories": trajectories} | progress

    @staticmethod
    def _restored(version: int, contents: Contents) -> "RecursionStream":
        stream = contents["model"].stream(contents["trajectories"])
        vars(stream).update({f"_{name}": contents[name] for name in ("step", "state", "is_complex", "failed")})
        return stream

    def update(self, y: Numbers, u: Numbers = None) -> Estimate:
        """Take in this step's observation, with a leading axis if there are trajectories, and return its estimate."""
        engine, count, m = self._engine, len(self._state), self._engine.sensors or 1
        y, u = (in_order(name, a, engine.parameters.series) for name, a in (("y", y), ("u", u)))
        given = one_observation(y, observation_shapes(self._lead, m, engine.trajectories is not None))
        refuse_infinity(given)
        is_complex = self._is_complex or given.dtype.kind == "c"  # a gap may come as a plain NaN
        given = np.where(np.isnan(given), complex(np.nan, np.nan), given) if is_complex else given
        table = as_table(np.ascontiguousarray(np.broadcast_to(given.reshape(-1, 1, m), (count, 1, m))))
        inputs = None if u is None else step_input(engine.reader(holds_complex("u", u)), u, self._lead, None)
        call = engine.call(table, inputs, holds_complex("u", u), self._step)
        needs = functools.partial(estimated, has_cov=True)
        runner = engine.runner(call, needs)
        leaves, size = needs(runner.layouts), runner.layouts.state.size
        if self._step and size != self._state.shape[1]:
            raise ValueError("the shape or the type of the state has changed since the last update")
        state = self._state.copy() if self._step else np.zeros((count, size))
        outputs = {name: np.empty((count, 1, leaf.size)) for name, leaf in leaves.items()}
        status = engine.run(runner, call, given, outputs, state)
        tell_of_failures({i: cause for i, cause in status.items() if i not in self._failed}, count)
        found = {name: leaf.values(outputs[name].reshape(*self._lead, leaf.size)) for name, leaf in leaves.items()}
        self._state, self._is_complex, self._failed, self._step = state, is_complex, set(status), self._step + 1
        return Estimate(found["mean"], found.get("cov"), self._step - 1, not leaves["mean"].shape)

    def __repr__(self) -> str:
        return f"<stream at step {self._step}{f' of {len(self._state)} trajectories' * bool(self._lead)}>"
