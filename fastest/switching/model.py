"""A model that switches between others."""

from collections.abc import Sequence

import numpy as np

from fastest.core import simulation
from fastest.core.arguments import Numbers
from fastest.core.immutable import copied
from fastest.core.model import Model, engine_of
from fastest.core.pickles import stored
from fastest.core.simulation import Simulation
from fastest.nonlinear.angles import Declared
from fastest.nonlinear.draw import draw
from fastest.nonlinear.lowering import FunctionEngine
from fastest.nonlinear.model import Nonlinear
from fastest.statespace.engine import StateSpaceEngine
from fastest.statespace.model import StateSpace
from fastest.switching.chain import Chain
from fastest.switching.engine import ModeEngine, SwitchingEngine
from fastest.tracing.tape import current


def _mode(name: str, model: object) -> ModeEngine:
    if not isinstance(model, StateSpace | Nonlinear):
        raise TypeError(f"models must hold StateSpace or Nonlinear models; {name} is a {type(model).__name__}")
    engine = engine_of(model)
    if isinstance(engine, FunctionEngine):
        if model.method == "particle":
            raise ValueError(f'{name} has method="particle", but a mode must carry a mean and a covariance')
        return engine
    assert isinstance(engine, StateSpaceEngine)
    if engine.whole.diffuse is not None:
        raise ValueError(f"{name} has a diffuse P0, under which modes cannot be compared: give a finite one")
    if engine.whole.form.W.any():
        raise ValueError(f"{name} has an S, which would tie the sensors of one mode to the move of the next")
    return engine


@stored("switching")
class Switching(Model):
    """A state that follows one of `models` at each step, as a Markov chain chooses.

    `transition[i, j]` is the chance of mode j after mode i. `initial` is the distribution at step 0, by default the
    stationary one. The mode at step k chooses that step's sensors and the move into it; at step 0, the prior. The
    estimators are the interacting multiple model filter and its smoother. They give the modes' `probabilities`,
    (..., rows, modes).

    >>> calm = fe.StateSpace(F=1.0, H=1.0, Q=0.01, R=1.0, P0=1.0)
    >>> model = fe.Switching([calm, calm.replace(Q=25.0)], [[0.95, 0.05], [0.5, 0.5]])
    >>> model.filter([0.0, 0.0, 9.0]).probabilities.argmax(axis=-1)
    array([0, 0, 1])
    """

    _engine: SwitchingEngine

    def __init__(self, models: Sequence[StateSpace | Nonlinear], transition: Numbers, initial: Numbers = None) -> None:
        if not isinstance(models, list | tuple):
            raise TypeError(f"models must be a list of StateSpace or Nonlinear models; got {type(models).__name__}")
        if not models:
            raise ValueError("models must hold at least one model; got none")
        if current.get() is not None:  # a fit that is tracing its `build` wants only the arguments
            self._keep(models=tuple(models), transition=transition, initial=initial)
            return
        modes = [_mode(f"models[{j}]", model) for j, model in enumerate(models)]
        self._engine = SwitchingEngine(modes, Chain.of(transition, initial, len(modes)))
        self._keep(
            models=tuple(models), transition=copied("transition", transition), initial=copied("initial", initial)
        )

    @property
    def angles(self) -> Declared:
        """The sensors that any mode declares as angles."""
        return self._engine.angles

    @property
    def state_angles(self) -> Declared:
        """The states that any mode declares as angles."""
        return self._engine.state_angles

    def simulate(
        self, steps: int, trajectories: int | None = None, seed: int | None = None, *, first: int = 0, u: Numbers = None
    ) -> Simulation:
        """The states and observations of trajectories `first`, `first` + 1, ...

        Trajectory i depends on (seed, i) alone. Without `trajectories` there is one, with no leading axis.
        """
        engine = self._engine
        asked = simulation.draws(steps, trajectories, seed, first, engine.trajectories)
        asked, table = simulation.with_inputs(engine, asked, u)
        result, signal, y = simulation.empty_simulation(asked, engine.sizes)
        draw(engine.simulator(asked, table), asked, signal, y)
        return result

    def modes(
        self, steps: int, trajectories: int | None = None, seed: int | None = None, *, first: int = 0
    ) -> np.ndarray:
        """The modes, (trajectories, steps), that `simulate` goes through with these arguments."""
        asked = simulation.draws(steps, trajectories, seed, first, self._engine.trajectories)
        return self._engine.chain.draw(asked).reshape(*asked.lead, asked.steps)
