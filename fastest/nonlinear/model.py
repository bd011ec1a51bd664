"""Nonlinear models, in discrete and in continuous time."""

from collections.abc import Callable
from typing import Any

from fastest.core import simulation
from fastest.core.arguments import Arguments, Numbers
from fastest.core.immutable import copied
from fastest.core.model import Model
from fastest.core.pickles import stored
from fastest.core.requests import Horizon
from fastest.core.simulation import Simulation
from fastest.nonlinear.draw import draw
from fastest.nonlinear.lowering import NUMERIC, FunctionEngine

Function = Callable[..., Any]


class FunctionModel(Model):
    """What `Nonlinear` and `ContinuousDiscrete` share."""

    _engine: FunctionEngine

    def _define(self, **given: Any) -> None:
        for name in ("P0", "P0_pseudo"):
            if isinstance(given[name], str):
                raise ValueError(f"{name} of a nonlinear model must be a finite covariance; got {given[name]!r:.40}")
        self._keep(**given | {name: copied(name, given[name]) for name in NUMERIC})
        self._engine = FunctionEngine(self._arguments)

    def simulate(
        self, steps: int, trajectories: int | None = None, seed: int | None = None, *, first: int = 0, u: Numbers = None
    ) -> Simulation:
        """The states and observations of trajectories `first`, `first` + 1, ...

        Trajectory i depends on (seed, i) alone. Without `trajectories` there is one, with no leading axis.
        """
        engine = self._engine
        asked, table = simulation.driven(
            engine, simulation.draws(steps, trajectories, seed, first, engine.trajectories), u
        )
        system = engine.simulator(Horizon(asked.steps, asked.steps), table)
        result, signal, y = simulation.blank(asked, engine.sizes)
        draw(system, asked, signal, y)
        return result


@stored("nonlinear")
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
        Q: Numbers,
        R: Numbers,
        *,
        x0: Numbers,
        P0: Numbers,
        method: str = "extended",
        times: Numbers = None,
        nominal: Numbers = None,
        f_jacobian: Function | None = None,
        h_jacobian: Function | None = None,
        Q_pseudo: Numbers = None,
        R_pseudo: Numbers = None,
        P0_pseudo: Numbers = None,
    ) -> None:
        self._define(**_given(locals()))


@stored("continuous-discrete")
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
        Q: Numbers,
        R: Numbers,
        *,
        times: Numbers,
        x0: Numbers,
        P0: Numbers,
        method: str = "extended",
        nominal: Numbers = None,
        f_jacobian: Function | None = None,
        h_jacobian: Function | None = None,
        Q_pseudo: Numbers = None,
        R_pseudo: Numbers = None,
        P0_pseudo: Numbers = None,
        rtol: float = 1e-9,
    ) -> None:
        if times is None:
            raise TypeError("times must be the increasing sample times; got None")
        self._define(**_given(locals()))


def _given(arguments: Arguments) -> Arguments:
    return {name: value for name, value in arguments.items() if name != "self"}
