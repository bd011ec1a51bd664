"""The linear state-space model."""

import functools
from typing import Any

import numpy as np

from fastest import memory, simulation
from fastest.arguments import integer
from fastest.immutable import copied
from fastest.kernels.base.matrix import ZERO
from fastest.kernels.base.path import step_count
from fastest.kernels.linear.simulate import Roots
from fastest.linear.draw import Source, draw, root
from fastest.linear.model import LinearModel
from fastest.linear.system import Horizon, System
from fastest.parameters import block, fitted
from fastest.simulation import Simulation
from fastest.statespace import posterior, raising, steady
from fastest.statespace.lowering import OF_TRANSITIONS, lower
from fastest.statespace.reach import reaches_all
from fastest.statespace.strict import StrictStateSpace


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
        F: Any,
        H: Any,
        Q: Any,
        R: Any,
        *,
        P0: Any,
        x0: Any = None,
        S: Any = None,
        B: Any = None,
        D: Any = None,
        state_offset: Any = None,
        obs_offset: Any = None,
        F_conj: Any = None,
        H_conj: Any = None,
        Q_pseudo: Any = None,
        R_pseudo: Any = None,
        S_pseudo: Any = None,
        P0_pseudo: Any = None,
    ) -> None:
        given = {"F": F, "H": H, "Q": Q, "R": R, "P0": P0, "x0": x0, "S": S, "B": B, "D": D}
        given |= {"state_offset": state_offset, "obs_offset": obs_offset, "F_conj": F_conj, "H_conj": H_conj}
        given |= {"Q_pseudo": Q_pseudo, "R_pseudo": R_pseudo, "S_pseudo": S_pseudo, "P0_pseudo": P0_pseudo}
        for name, value in given.items():
            if value is not None and not (isinstance(value, str) and name.startswith("P0")):
                given[name] = copied(name, value)
        self._keep(**given)
        self._lowered = lower(given)
        self._sizes, self._trajectories = self._lowered.sizes, self._lowered.parameters.trajectories
        self._input_maps = self._lowered.B, self._lowered.D

    def _system(self, horizon: Horizon) -> System:
        parameters = self._lowered.parameters
        for name in parameters.steps:
            parameters.require_steps(name, horizon.steps - 1 if name in OF_TRANSITIONS else horizon.sensed)
        return self._lowered.system

    @functools.cached_property
    def _roots(self) -> tuple[Roots, np.ndarray]:
        """The factors of the noises and of the prior. w is drawn given v, so the last step needs no Q or S."""
        form, start = self._lowered.system.form, self._lowered.system.start
        steps = max(map(step_count, (form.Q, form.W, form.D)))
        Q, S, v = fitted(form.Q, steps), fitted(form.W, steps), fitted(root(form.D), steps)
        shared = np.zeros(S.shape[-2:])[None]
        if S.any():  # S = shared vᵀ
            size = np.linalg.norm(v, axis=-1, keepdims=True)
            size[size == 0] = 1.0
            shared = (S / size.mT) @ np.linalg.pinv(v / size, rtol=1e-9).mT
        w = block([[shared, root(Q - shared @ shared.mT, like=Q)]])
        return Roots(w, block([[v, np.zeros((1, v.shape[-1], Q.shape[-1]))]]), ZERO), root(start.P)

    def simulate(
        self, steps: int, trajectories: int | None = None, seed: int | None = None, *, first: int = 0, u: Any = None
    ) -> Simulation:
        """The states and observations of trajectories `first`, `first` + 1, ...

        Trajectory i depends on (seed, i) alone. Without `trajectories` there is one, with no leading axis.
        """
        if self._lowered.system.start.R is not ZERO:
            raise ValueError("a diffuse P0 cannot be simulated: give a finite one with replace(P0=...)")
        request = simulation.matching(simulation.request(steps, trajectories, seed, first), self._trajectories)
        horizon = Horizon(request.steps, request.steps)
        system, lead = self._driven(self._system(horizon), u, horizon, request.lead)
        request = simulation.driven(request, lead)
        result, signal, y = simulation.blank(request, *self._sizes)
        draw(Source(system.dynamics, *self._roots, system.x0), request, signal, y)
        return result

    def reversed(self, steps: int) -> "StateSpace":
        """The model of the same `steps` states and observations, run from the last step to the first.

        Its filter on `y` reversed in time estimates each state from future data only.
        """
        steps = integer("steps", steps, least=1)
        system = self._system(Horizon(steps, steps))
        memory.require(64 * steps * (self._trajectories or 1) * system.states**2, "the model", "use fewer steps")
        if system.form.W.any() or self.B is not None or self.D is not None:
            raise ValueError("a model with S, or with inputs through B or D, cannot be reversed")
        if system.start.R is not ZERO:
            raise ValueError("a model with a diffuse P0 cannot be reversed: its states have no covariance")
        return StateSpace(**raising.arguments(raising.reversed_system(system, steps), self._sizes))

    def strictly_linear(self) -> LinearModel:
        """The best estimators that do not use conj(y). Those of a real model are its own."""
        return StrictStateSpace(self) if self._sizes.is_complex else self

    def sample(self, y: Any, draws: int, seed: int | None = None, *, u: Any = None) -> np.ndarray:
        """Draws of the whole path given y, (draws, ..., T, n). More draws from one seed extend fewer.

        >>> model = fe.StateSpace(F=1.0, H=1.0, Q=1.0, R=0.0, P0="diffuse")
        >>> model.sample([2.0, np.nan, 4.0], draws=1000, seed=1).mean(axis=0).round(1)
        array([2., 3., 4.])
        """
        return posterior.sample(self, y, draws, seed, u)

    def _require_constant(self, method: str, names: str) -> None:
        for name, steps in self._lowered.parameters.steps.items():
            if name.partition("_")[0] in names.split() and steps != 1:
                raise ValueError(f"{method} needs a constant {name}; got one that is per_step")

    def steady_state(self) -> steady.SteadyState:
        """The limits of the filter gain and of the predicted and filtered covariances, shaped like one step's.

        >>> gain, predicted_cov, filtered_cov = fe.StateSpace(F=1.0, H=1.0, Q=1.0, R=2.0, P0=1.0).steady_state()
        >>> print(f"{gain:.3f} {predicted_cov:.3f} {filtered_cov:.3f}")
        0.500 2.000 1.000
        """
        self._require_constant("steady_state", "F H Q R S")
        return steady.steady_state(self._lowered.system, self._sizes, self._trajectories)

    def is_observable(self) -> Any:
        """Whether noise-free observations would determine the state. `per_trajectory` parameters give an array.

        >>> fe.StateSpace(F=[[1, 1], [0, 1]], H=[0, 1], Q=1.0, R=1.0, P0=1.0).is_observable()
        False
        """
        self._require_constant("is_observable", "F H")
        form = self._lowered.system.form
        return reaches_all(form.F.mT, form.C.mT, self._trajectories)

    def is_controllable(self) -> Any:
        """Whether the inputs can steer the state anywhere. `per_trajectory` parameters give an array.

        >>> fe.StateSpace(F=[[1, 1], [0, 1]], B=[0, 1], H=1.0, Q=1.0, R=1.0, P0=1.0).is_controllable()
        True
        """
        self._require_constant("is_controllable", "F B")
        if self._lowered.B is None:
            raise ValueError("is_controllable needs a model with an input matrix B; this one has none")
        return reaches_all(self._lowered.system.form.F, self._lowered.B, self._trajectories)
