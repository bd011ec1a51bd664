"""Nonlinear models, in discrete and in continuous time."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fastest.core import simulation
from fastest.core.arguments import Arguments, Numbers, Values, integer
from fastest.core.estimate import Estimate
from fastest.core.immutable import copied
from fastest.core.inputs import input_table
from fastest.core.model import Model, Out
from fastest.core.panel import Panel
from fastest.core.pickles import stored
from fastest.core.requests import Horizon, Request, Smooth
from fastest.core.simulation import Simulation
from fastest.core.sizes import shaped_covariances
from fastest.nonlinear import backward
from fastest.nonlinear.bound import bound
from fastest.nonlinear.draw import draw
from fastest.nonlinear.lowering import NUMERIC, FunctionEngine
from fastest.nonlinear.particles import ParticleEngine
from fastest.tracing.tape import current

Function = Callable[..., Any]


class FunctionModel(Model):
    """What `Nonlinear` and `ContinuousDiscrete` share."""

    _engine: FunctionEngine

    def _define(self, **given: Any) -> None:
        if current.get() is not None:  # a fit that is tracing its `build` wants only the arguments
            self._keep(**given)
            return
        for name in ("P0", "P0_pseudo"):
            if isinstance(given[name], str):
                raise ValueError(f"{name} of a nonlinear model must be a finite covariance; got {given[name]!r:.40}")
        functions = [name for name in ("Q", "R") if callable(given[name])]
        given |= {name: copied(name, given[name]) for name in NUMERIC if name not in functions}
        is_particle = isinstance(given["method"], str) and given["method"] == "particle"
        self._engine = engine = (ParticleEngine if is_particle else FunctionEngine)(given)
        self._keep(**given | {"angles": engine.angles, "state_angles": engine.state_angles})

    def simulate(
        self, steps: int, trajectories: int | None = None, seed: int | None = None, *, first: int = 0, u: Numbers = None
    ) -> Simulation:
        """The states and observations of trajectories `first`, `first` + 1, ...

        Trajectory i depends on (seed, i) alone. Without `trajectories` there is one, with no leading axis.
        """
        engine = self._engine
        asked, table = simulation.with_inputs(
            engine, simulation.draws(steps, trajectories, seed, first, engine.trajectories), u
        )
        system = engine.simulator(Horizon(asked.steps, asked.steps), table)
        result, signal, y = simulation.empty_simulation(asked, engine.sizes)
        draw(system, asked, signal, y)
        return result


@stored("nonlinear")
class Nonlinear(FunctionModel):
    """A nonlinear model, real or complex, with n states and m sensors.

        x[k+1] = f(x, t, u) + w[k]      Cov(w) = Q
        y[k]   = h(x, t, u) + v[k]      Cov(v) = R

    `f` and `h` are plain NumPy functions. They get x as (n,), or as a number if `x0` is one; `times[k]`, or else
    k; and that step's input as (p,), or None. They are compiled with their Jacobians, unless a real model gives
    its own. `Q` and `R` may be such functions too. `angles` and `state_angles` list the sensors and the states that
    are angles in radians. A trajectory that diverges is NaN from there on, with a warning.

    `method` is "extended", "iterated", "second_order", "unscented"; "linearized" about `nominal`, (T, n), by default
    the noise-free path from `x0`; or "particle", with so many `particles` drawn from `seed` and the data.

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
        angles: Numbers = None,
        state_angles: Numbers = None,
        particles: int = 1000,
        seed: int | None = 0,
    ) -> None:
        particles, seed = integer("particles", particles, least=1), simulation.checked_seed(seed)
        self._define(**_given(locals()))

    def _estimate(self, request: Request, y: Numbers, u: Numbers, cov: bool, out: Out) -> Estimate:
        if isinstance(self._engine, ParticleEngine) and isinstance(request, Smooth) and request.lag is None:
            self._engine.require_density()
            request = backward.Paths(self.particles, self.seed)
        return super()._estimate(request, y, u, cov, out)

    def sample(self, y: Numbers, draws: int, seed: int | None = None, *, u: Numbers = None) -> np.ndarray:
        """Draws of the whole path given y, (draws, ..., T, n), for particles. More draws from one seed extend fewer.

        >>> model = fe.Nonlinear(lambda x, t, u: x, lambda x, t, u: x, 1.0, 1.0, x0=0.0, P0=1.0, method="particle")
        >>> model.sample([0.5, np.nan, 1.0], draws=20, seed=1).shape
        (20, 3)
        """
        if not isinstance(self._engine, ParticleEngine):
            raise ValueError(f'sample needs method="particle"; got method="{self.method}"')
        self._engine.require_density()
        if isinstance(y, Panel):
            return self._sample_panel(y, draws, seed, u)
        model, data = self._read(y)
        return backward.sample(model._engine, data, draws, seed, u)

    def crlb(self, steps: int, trajectories: int = 10_000, seed: int | None = 0, *, u: Numbers = None) -> Values:
        """The posterior Cramér–Rao bound, (steps, n, n): no filter has a smaller mean square error.

        Its expectations are averages over so many simulated `trajectories`.

        >>> fe.Nonlinear(lambda x, t, u: x, lambda x, t, u: x, Q=0.0, R=1.0, x0=0.0, P0=1.0).crlb(3).round(3)
        array([0.5  , 0.333, 0.25 ])
        """
        engine = self._engine
        if engine.noise_functions:
            raise ValueError(f"crlb needs a covariance {engine.noise_functions[0]} that is not a function")
        if engine.trajectories is not None:
            raise ValueError("crlb is the bound of one model; this one has per_trajectory parameters")
        asked = simulation.draws(steps, integer("trajectories", trajectories, least=1), seed, 0)
        table, lead = input_table(engine, u, asked.steps, ())
        if lead:
            raise ValueError(f"u must be shared by all trajectories, ({asked.steps}, p); got leading axes {lead}")
        bounds, _ = shaped_covariances(bound(engine, asked, table), (), engine.sizes.axis(), engine.sizes.is_complex)
        return bounds.copy()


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
        angles: Numbers = None,
        state_angles: Numbers = None,
    ) -> None:
        if times is None:
            raise TypeError("times must be the increasing sample times; got None")
        self._define(**_given(locals()))


def _given(arguments: Arguments) -> Arguments:
    return {name: value for name, value in arguments.items() if name not in ("self", "__class__")}
