"""The linear state-space model."""

import functools

import numpy as np

from fastest.core import memory, simulation
from fastest.core.arguments import Numbers, Values, integer
from fastest.core.immutable import copied
from fastest.core.panel import Panel
from fastest.core.pickles import Contents, stored
from fastest.core.requests import Horizon
from fastest.core.simulation import Simulation
from fastest.core.varying import is_symbolic, is_tracing
from fastest.linear.draw import Source, draw
from fastest.linear.model import LinearModel
from fastest.statespace import gradient, posterior, raising, steady
from fastest.statespace.deferred import BlockEngine, is_deferred
from fastest.statespace.engine import StateSpaceEngine
from fastest.statespace.reach import reaches_all
from fastest.statespace.strict import StrictStateSpace


@stored("state space")
class StateSpace(LinearModel):
    """A linear model, real or complex, with n states and m sensors.

        x[k+1] = F x[k] + F_conj conj(x[k]) + B u[k] + state_offset + w[k]     Cov(w) = Q, Cov(w[k], v[k]) = S
        y[k]   = H x[k] + H_conj conj(x[k]) + D u[k] + obs_offset   + v[k]     Cov(v) = R

    `x0` and `P0` describe step 0 before y[0] is seen. `P0` is a covariance, "stationary" or "diffuse"; an
    `inf` on its diagonal makes that state diffuse. A number as a covariance or as `H` multiplies the identity.
    A parameter that varies is wrapped in `per_step` or `per_trajectory`. `X_pseudo` is E[a aᵀ] where `X` is E[a aᴴ].

    >>> model = fe.StateSpace(F=0.95, H=1.0, Q=0.1, R=0.5, P0="stationary")
    >>> x, y = model.simulate(steps=200, trajectories=1000, seed=1)
    >>> model.smooth(y).mean.shape
    (1000, 200)
    """

    def __init__(
        self,
        F: Numbers,
        H: Numbers,
        Q: Numbers,
        R: Numbers,
        *,
        P0: Numbers,
        x0: Numbers = None,
        S: Numbers = None,
        B: Numbers = None,
        D: Numbers = None,
        state_offset: Numbers = None,
        obs_offset: Numbers = None,
        F_conj: Numbers = None,
        H_conj: Numbers = None,
        Q_pseudo: Numbers = None,
        R_pseudo: Numbers = None,
        S_pseudo: Numbers = None,
        P0_pseudo: Numbers = None,
    ) -> None:
        given = {
            "F": F, "H": H, "Q": Q, "R": R, "P0": P0, "x0": x0, "S": S, "B": B, "D": D,
            "state_offset": state_offset, "obs_offset": obs_offset, "F_conj": F_conj, "H_conj": H_conj,
            "Q_pseudo": Q_pseudo, "R_pseudo": R_pseudo, "S_pseudo": S_pseudo, "P0_pseudo": P0_pseudo,
        }  # fmt: skip
        if is_tracing.get() and any(map(is_symbolic, given.values())):  # a fit wants only the arguments
            self._keep(**given)
            return
        for name, value in given.items():
            if value is not None and not (isinstance(value, str) and name.startswith("P0")):
                given[name] = copied(name, value)
        if is_deferred(given):
            vars(self).update(given, _arguments=given, _batch_engine=BlockEngine(given))
        else:
            vars(self).update(given, _arguments=given, _engine=StateSpaceEngine(given))

    def _stored(self) -> Contents:
        return self._arguments | ({"components": self._components} if self._components else {})

    @classmethod
    def _restored(cls, version: int, contents: Contents) -> "StateSpace":
        model = cls(**{name: value for name, value in contents.items() if name != "components"})
        model._components = contents.get("components")
        return model

    @functools.cached_property
    def _engine(self) -> StateSpaceEngine:  # type: ignore[override]
        """With deferred arguments, this is made only for a method that cannot go by blocks."""
        return StateSpaceEngine(self._arguments)

    def simulate(
        self, steps: int, trajectories: int | None = None, seed: int | None = None, *, first: int = 0, u: Numbers = None
    ) -> Simulation:
        """The states and observations of trajectories `first`, `first` + 1, ...

        Trajectory i depends on (seed, i) alone. Without `trajectories` there is one, with no leading axis.
        """
        if self._engine.whole.diffuse is not None:
            raise ValueError("a diffuse P0 cannot be simulated: give a finite one with replace(P0=...)")
        engine = self._engine
        asked, table = simulation.with_inputs(
            engine, simulation.draws(steps, trajectories, seed, first, engine.trajectories), u
        )
        system = engine.system(Horizon(asked.steps, asked.steps), table)
        result, signal, y = simulation.empty_simulation(asked, engine.sizes)
        draw(Source(system.dynamics, *engine.roots, system.x0), asked, signal, y)
        return result

    def reversed(self, steps: int) -> "StateSpace":
        """The model of the same `steps` states and observations, run from the last step to the first.

        Its filter on `y` reversed in time estimates each state from future data only.
        """
        steps = integer("steps", steps, least=1)
        system = self._engine.tables(Horizon(steps, steps))
        memory.require(64 * steps * (self._engine.trajectories or 1) * system.states**2, "the model", "use fewer steps")
        if system.form.W.any() or self.B is not None or self.D is not None:
            raise ValueError("a model with S, or with inputs through B or D, cannot be reversed")
        if system.diffuse is not None:
            raise ValueError("a model with a diffuse P0 cannot be reversed: its states have no covariance")
        return StateSpace(**raising.arguments(raising.reversed_system(system, steps), self._engine.sizes))

    def strictly_linear(self) -> LinearModel:
        """The best estimators that do not use conj(y). Those of a real model are its own."""
        return StrictStateSpace(self) if self._engine.sizes.is_complex else self

    def sample(self, y: Numbers, draws: int, seed: int | None = None, *, u: Numbers = None) -> np.ndarray:
        """Draws of the whole path given y, (draws, ..., T, n). More draws from one seed extend fewer.

        >>> model = fe.StateSpace(F=1.0, H=1.0, Q=1.0, R=0.0, P0="diffuse")
        >>> model.sample([2.0, np.nan, 4.0], draws=1000, seed=1).mean(axis=0).round(1)
        array([2., 3., 4.])
        """
        if isinstance(y, Panel):
            return self._sample_panel(y, draws, seed, u)
        return posterior.sample(self._matched(y)._engine, y, draws, seed, u)

    def loglik_gradient(self, y: Numbers, u: Numbers = None) -> tuple[Values, gradient.Gradient]:
        """`loglik`, and its exact gradient by each argument of a real model, in that argument's full shape.

        For a covariance it is the symmetric G with d loglik = sum(G * dQ). A prior that is stationary or diffuse has
        no entry, nor have B and D without inputs.

        >>> loglik, gradient = fe.StateSpace(F=0.0, H=0.0, Q=0.0, R=1.0, P0=0.0).loglik_gradient([1.0, 3.0])
        >>> print(gradient["R"], gradient["obs_offset"])
        4.0 4.0
        """
        model, y, u = self._padded(y, u) if isinstance(y, Panel) else (self._matched(y), y, u)
        return gradient.loglik_gradient(model, model._engine, model._arguments, y, u)

    def _require_constant(self, method: str, names: str) -> None:
        for name, steps in self._engine.parameters.steps.items():
            if name.partition("_")[0] in names.split() and steps != 1:
                raise ValueError(f"{method} needs a constant {name}; got one that is per_step")

    def steady_state(self) -> steady.SteadyState:
        """The limits of the filter gain and of the predicted and filtered covariances, shaped like one step's.

        >>> gain, predicted_cov, filtered_cov = fe.StateSpace(F=1.0, H=1.0, Q=1.0, R=2.0, P0=1.0).steady_state()
        >>> print(f"{gain:.3f} {predicted_cov:.3f} {filtered_cov:.3f}")
        0.500 2.000 1.000
        """
        self._require_constant("steady_state", "F H Q R S")
        return steady.steady_state(self._engine.whole, self._engine.sizes, self._engine.trajectories)

    def is_observable(self) -> Values:
        """Whether noise-free observations would determine the state. `per_trajectory` parameters give an array.

        >>> fe.StateSpace(F=[[1, 1], [0, 1]], H=[0, 1], Q=1.0, R=1.0, P0=1.0).is_observable()
        False
        """
        self._require_constant("is_observable", "F H")
        form = self._engine.whole.form
        return reaches_all(form.F.mT, form.C.mT, self._engine.trajectories)

    def is_controllable(self) -> Values:
        """Whether the inputs can steer the state anywhere. `per_trajectory` parameters give an array.

        >>> fe.StateSpace(F=[[1, 1], [0, 1]], B=[0, 1], H=1.0, Q=1.0, R=1.0, P0=1.0).is_controllable()
        True
        """
        self._require_constant("is_controllable", "F B")
        if self._engine.B is None:
            raise ValueError("is_controllable needs a model with an input matrix B; this one has none")
        return reaches_all(self._engine.whole.form.F, self._engine.B, self._engine.trajectories)
