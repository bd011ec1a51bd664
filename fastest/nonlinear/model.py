"""Nonlinear models, in discrete and in continuous time."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fastest import memory, simulation
from fastest.data import Data
from fastest.immutable import copied
from fastest.inputs import input_table
from fastest.kernels.base.matrix import ZERO
from fastest.kernels.base.path import window
from fastest.kernels.nonlinear.setting import POINT, TANGENT, UNSCENTED
from fastest.linear import system as linear
from fastest.linear.system import Horizon
from fastest.model import Model
from fastest.nonlinear import driver, estimators
from fastest.nonlinear.lowering import NUMERIC, first_of, lower
from fastest.nonlinear.stream import NonlinearStream
from fastest.nonlinear.system import System
from fastest.simulation import Simulation
from fastest.stream import Stream

Function = Callable[..., Any]
UNROLLED_FLOW = 8  # states; an integration step holds seven evaluations of the covariance's equation


class FunctionModel(Model):
    """What `Nonlinear` and `ContinuousDiscrete` share."""

    _estimators, _ends_filtered = estimators, True

    def _define(self, **given: Any) -> None:
        for name in ("P0", "P0_pseudo"):
            if isinstance(given[name], str):
                raise ValueError(f"{name} of a nonlinear model must be a finite covariance; got {given[name]!r:.40}")
        self._keep(**given | {name: copied(name, given[name]) for name in NUMERIC})
        self._lowered = lower(self._arguments)
        self._sizes, self._trajectories = self._lowered.sizes, self._lowered.parameters.trajectories

    def _system(self, horizon: Horizon) -> System:
        """The steps from `horizon.first` to `horizon.steps`."""
        system, _, parameters, times, _ = self._lowered
        first, stop, is_flow = horizon.first, horizon.steps, system.setting.rtol is not ZERO
        visited = max(stop - 1, horizon.sensed)
        for name in parameters.steps:
            parameters.require_steps(name, {"Q": stop - 1, "R": horizon.sensed, "n": visited}[name[0]])
        if times is None:
            memory.require(8 * (stop - first))
            t = np.arange(first, max(stop, first + 1), dtype=float)
        elif len(times) < (needed := stop if is_flow else visited):
            raise ValueError(f"times must have at least {needed} entries for this call; it has {len(times)}")
        else:
            t = times[first : max(stop, first + 1)] if len(times) > first else np.zeros(1)
        span = np.diff(t, append=t[-1]).reshape(-1, 1, 1) if is_flow else ZERO
        setting = window(system.setting, first, max(stop, first + 1))
        return system._replace(setting=setting._replace(t=np.array(t).reshape(-1, 1, 1), span=span))

    def _bound(self, system: System, u: Any) -> System:
        """The system with its functions, for this table of inputs."""
        setting, n = system.setting, system.states
        is_flow, points = setting.span is not ZERO, n if setting.method is UNSCENTED else 1
        large = max(n, system.sensors) > linear.UNROLLED_PLAN or (is_flow and n > UNROLLED_FLOW)
        like = np.empty(0) if u is ZERO else first_of(u)[:, 0]
        copies = points * (7 if is_flow else 1), points
        (f, h), large, callbacks = self._lowered.compiler.compile(setting.t[:, 0, 0], like, copies, large)
        if u is not ZERO and not u.shape[-3]:
            u = np.zeros((1, *u.shape[-2:]))
        return system._replace(setting=setting._replace(f=f, h=h, u=u), large=large, callbacks=callbacks)

    def _stretch(self, horizon: Horizon, u: Any) -> System:
        return self._bound(self._system(horizon), u)

    def _driven(self, system: System, u: Any, horizon: Horizon, lead: tuple[int, ...]) -> tuple[System, Any]:
        table = ZERO
        if u is not None:
            table, lead = input_table(u, horizon.steps, None, lead, self._sizes.is_complex)
            if not table.shape[-2]:
                raise ValueError(f"u must have at least one column; got shape {np.shape(u)}")
            if self._trajectories is not None and lead != (self._trajectories,):
                raise ValueError(f"u must have one leading axis of {self._trajectories} trajectories, or none")
        return self._bound(system, table), lead

    def _solve(
        self, system: Any, estimator: Any, data: Data, mean: np.ndarray, has_cov: bool, backward: bool = False
    ) -> Any:
        return driver.solve(system, estimator, data, mean, has_cov)

    def simulate(
        self, steps: int, trajectories: int | None = None, seed: int | None = None, *, first: int = 0, u: Any = None
    ) -> Simulation:
        """The states and observations of trajectories `first`, `first` + 1, ...

        Trajectory i depends on (seed, i) alone. Without `trajectories` there is one, with no leading axis.
        """
        request = simulation.matching(simulation.request(steps, trajectories, seed, first), self._trajectories)
        horizon = Horizon(request.steps, request.steps)
        system = self._system(horizon)
        setting = system.setting._replace(method=POINT if system.setting.span is ZERO else TANGENT, nominal=ZERO)
        system = system._replace(setting=setting, start=system.start._replace(X=ZERO, anchor=ZERO))
        system, lead = self._driven(system, u, horizon, request.lead)
        request = simulation.driven(request, lead)
        result, signal, y = simulation.blank(request, *self._sizes)
        driver.draw(system, request, signal, y)
        return result

    def stream(self, trajectories: int | None = None) -> Stream:
        """An online filter: `update(y_k)` returns that step's `Estimate`, and `forecast(steps)` looks ahead."""
        return NonlinearStream(self, trajectories)


class Nonlinear(FunctionModel):
    """A nonlinear model, real or complex, with n states and m sensors.

        x[k+1] = f(x, t, u) + w[k]      Cov(w) = Q
        y[k]   = h(x, t, u) + v[k]      Cov(v) = R

    `f` and `h` are plain NumPy functions. They get x as (n,), or as a number if `x0` is one; `times[k]`, or else
    k; and that step's input as (p,), or None. They are compiled with their Jacobians, unless a real model gives
    its own. `method` is "extended", "unscented", or "linearized" about `nominal`, (T, n), which by default is the
    noise-free path from `x0`. A trajectory that diverges is NaN from there on, with a warning.

    >>> model = fe.Nonlinear(lambda x, t, u: x, lambda x, t, u: x**2, Q=0.0, R=4.0, x0=1.0, P0=1.0)
    >>> model.filter([5.0]).mean
    array([2.])
    """

    def __init__(
        self,
        f: Function,
        h: Function,
        Q: Any,
        R: Any,
        *,
        x0: Any,
        P0: Any,
        method: str = "extended",
        times: Any = None,
        nominal: Any = None,
        f_jacobian: Function | None = None,
        h_jacobian: Function | None = None,
        Q_pseudo: Any = None,
        R_pseudo: Any = None,
        P0_pseudo: Any = None,
    ) -> None:
        self._define(**_given(locals()))


class ContinuousDiscrete(FunctionModel):
    """A differential equation that is read at `times`.

        dx/dt = f(x, t, u) + w(t)       Q is the spectral density of w
        y[k]  = h(x, t, u) + v[k]       Cov(v) = R

    The input is held between samples, and each integration step keeps its relative error below `rtol`. The
    other arguments are those of `Nonlinear`.

    >>> model = fe.ContinuousDiscrete(lambda x, t, u: -x**2, lambda x, t, u: x, 0, 1, times=[0, 1, 3], x0=1, P0=0)
    >>> model.forecast([], 3).mean.round(6)
    array([1.  , 0.5 , 0.25])
    """

    def __init__(
        self,
        f: Function,
        h: Function,
        Q: Any,
        R: Any,
        *,
        times: Any,
        x0: Any,
        P0: Any,
        method: str = "extended",
        nominal: Any = None,
        f_jacobian: Function | None = None,
        h_jacobian: Function | None = None,
        Q_pseudo: Any = None,
        R_pseudo: Any = None,
        P0_pseudo: Any = None,
        rtol: float = 1e-9,
    ) -> None:
        if times is None:
            raise TypeError("times must be the increasing sample times; got None")
        self._define(**_given(locals()))


def _given(arguments: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in arguments.items() if name != "self"}
