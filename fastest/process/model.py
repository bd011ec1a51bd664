"""`Process`: a model that is given by how it starts, moves and is observed."""

from collections.abc import Callable
from typing import Any

from fastest.core import simulation
from fastest.core.arguments import Numbers, finite, frozen, integer, require_function
from fastest.core.estimate import Estimate
from fastest.core.model import Model, Out
from fastest.core.pickles import stored
from fastest.core.requests import FixedPoint, Request, Smooth
from fastest.core.simulation import Simulation
from fastest.process.engine import ProcessEngine
from fastest.process.python import SIGNATURES
from fastest.recursive.layout import Leaf

Function = Callable[..., Any]


def _kept_start(start: Numbers) -> Numbers:
    """Whole numbers stay whole, since they may be indices."""
    if callable(start):
        return start
    if start is None or len((leaf := Leaf.of("start", start)).shape) > 1 or not leaf.size:
        raise TypeError(f"start must be a number, a vector, or a function of rng that gives one; got {start!r:.40}")
    finite("start", start)
    kept = leaf.values(leaf.reals(start))
    return frozen(kept) if leaf.shape else kept.item()


@stored("process")
class Process(Model):
    """Any Markov process, written for one trajectory in plain NumPy. It is compiled, and runs on all cores.

        x[0] = start(rng)        y[k] = observe(x[k], k, u[k], rng)        x[k+1] = move(x[k], k, u[k], rng)

    The state is a number or a vector, and `start` may be one. `u` is that step's input as (p,), or None. `rng` has
    these methods of NumPy's generator: random, uniform, integers, choice, normal, standard_normal, multivariate_normal,
    standard_t, laplace, exponential, gamma and poisson. `signal(x)` is what is estimated, by default the state.

    With `log_density(y, x, t, u)`, the logarithm of the density of y given x, it has the estimators of a particle
    filter, with so many `particles` drawn from `seed` and the data.

    >>> walk = fe.Process(0, lambda x, t, u, rng: x + rng.choice([-1, 1]), lambda x, t, u, rng: rng.poisson(abs(x)))
    >>> x, y = walk.simulate(steps=3, trajectories=1000, seed=1)
    >>> np.unique(x[:, 2])
    array([-2.,  0.,  2.])
    """

    _engine: ProcessEngine  # type: ignore[assignment]

    def __init__(
        self,
        start: Function | Numbers,
        move: Function,
        observe: Function,
        *,
        signal: Function | None = None,
        log_density: Function | None = None,
        particles: int = 1000,
        seed: int | None = 0,
    ) -> None:
        functions = {"move": move, "observe": observe, "signal": signal, "log_density": log_density}
        for name, function in functions.items():
            if function is not None or name in ("move", "observe"):
                require_function(name, function, f"of ({', '.join(SIGNATURES[name])})")
        particles, seed = integer("particles", particles, least=1), simulation.checked_seed(seed)
        self._keep(start=_kept_start(start), **functions, particles=particles, seed=seed)
        self._engine = ProcessEngine(self._arguments)

    def simulate(
        self, steps: int, trajectories: int | None = None, seed: int | None = None, *, first: int = 0, u: Numbers = None
    ) -> Simulation:
        """The signals and observations of trajectories `first`, `first` + 1, ...

        Trajectory i depends on (seed, i) alone. Without `trajectories` there is one, with no leading axis. One in which
        a draw gets an invalid argument, or the signal overflows, is NaN from there on, with a warning.
        """
        return self._engine.simulate(*self._engine.inputs_of(simulation.draws(steps, trajectories, seed, first), u))

    def _default_estimators(self) -> dict[str, Function]:
        if self.log_density is None:
            raise TypeError("estimators must be given, since a Process without a log_density has no filter")
        return {"filter": self.filter}

    def _estimate(self, request: Request, y: Numbers, u: Numbers, cov: bool, out: Out) -> Estimate:
        if isinstance(request, FixedPoint) or (isinstance(request, Smooth) and request.lag is None):
            raise ValueError("a Process smooths only over a lag, since move has no density: use smooth(y, lag=10)")
        return super()._estimate(request, y, u, cov, out)
