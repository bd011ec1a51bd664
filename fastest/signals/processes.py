"""The named covariances. Each is that of z = H x for a Markov state x."""

import math

import numpy as np

from fastest.core import complexes
from fastest.core.arguments import Numbers, finite, number
from fastest.core.errors import refusing_overflow
from fastest.core.immutable import arguments_of, copied
from fastest.core.model import engine_of
from fastest.core.parameters import Parameters, core_shape, is_complex, product
from fastest.core.pickles import stored
from fastest.core.recording import current_recorder, is_traced, possibly, violated, zeros
from fastest.core.requests import Horizon
from fastest.core.varying import Varying
from fastest.kernels.base import threads
from fastest.kernels.base.path import step_count, window
from fastest.kernels.linear.riccati import Uncertainty
from fastest.linear.planner import Planner, Wants
from fastest.signals.covariance import Covariance, Part, Term, TermShape, TimeGrid
from fastest.signals.generators import Factors, previous
from fastest.statespace.model import StateSpace
from fastest.statespace.prior import stationary_cov
from fastest.tracing.tape import Untraceable

State = tuple[np.ndarray, np.ndarray, np.ndarray]

# The stationary covariance of z and its derivatives, in the time that makes the Matérn rate 1.
_MATERN = {0.5: np.eye(1), 1.5: np.eye(2), 2.5: np.array([[3, 0, -1], [0, 1, 0], [-1, 0, 3]]) / 3}


class _Markovian(Term):
    is_local = True

    def __init__(self, name: str, shape: TermShape) -> None:
        self._name, self._shape, self.is_complex = name, shape, shape.is_complex

    def __repr__(self) -> str:
        return f"{self._name}(...)"

    def shape(self, time_grid: TimeGrid) -> TermShape:
        return self._shape

    def state(self, time_grid: TimeGrid) -> State:
        raise NotImplementedError

    def factors(self, time_grid: TimeGrid) -> Factors:
        F, H, V = self.state(time_grid)
        W = product(V, H.mT)
        return Factors(F, F if H.size == 1 and not possibly(H != 1) else product(H, F), W, product(H, W))


@refusing_overflow
def _variance(name: str, value: Numbers, pseudo: Numbers, pseudo_name: str) -> tuple[np.ndarray, TermShape]:
    """A constant covariance, in real form."""
    value, pseudo = copied(name, value), copied(pseudo_name, pseudo)
    if isinstance(value, Varying) or isinstance(pseudo, Varying):
        raise TypeError(f"{name} and {pseudo_name} must be constant")
    shape, read = core_shape(value), Parameters(is_complex(value) or pseudo is not None)
    n = max(shape[0], 1) if shape else 1
    table = read.covariance(name, value, pseudo, n, "to be a covariance", pseudo_name=pseudo_name)
    return table, TermShape(n, n, not shape, read.is_complex)


def _exponential(rate: np.ndarray) -> np.ndarray:
    """exp(rate), on all threads: over uneven times it costs as much as the filter."""
    if is_traced(rate):
        return np.exp(rate)
    out = np.empty_like(rate)

    def work(steps: slice) -> None:
        with np.errstate(under="ignore"):
            np.exp(rate[steps], out=out[steps])

    threads.spread(work, len(rate), 5.0 * len(rate), width=64)
    return out


@stored("matern")
class _Matern(_Markovian):
    def __init__(self, name: str, order: float, variance: Numbers, scale: Numbers, pseudo: Numbers) -> None:
        self._variance, shape = _variance("variance", variance, pseudo, "pseudo")
        super().__init__(name, shape)
        if violated((scale := number("scale", scale)) <= 0):
            raise ValueError(f"scale must be positive; got {scale}")
        self._order, self._scale = order, np.maximum(scale / math.sqrt(2 * order), math.ulp(0.0))

    def state(self, time_grid: TimeGrid) -> State:
        V, identity = _MATERN[self._order], np.eye(self._variance.shape[-1])
        now = np.arange(2.0) if time_grid.times is None else time_grid.now
        rate = zeros((len(now), 1, 1), now, self._scale)
        with np.errstate(over="ignore", under="ignore"):
            np.subtract(now[:-1], now[1:], out=rate[1:, 0, 0])
            rate = np.divide(rate, self._scale, out=rate)[time_grid.times is None :]
        F = _exponential(rate)
        if (size := len(V)) > 1:
            # The drift is the companion matrix of (s + 1)^size: -I plus a nilpotent part, whose series ends.
            nilpotent = np.eye(size, k=1) + np.eye(size)
            nilpotent[-1] -= [math.comb(size, j) for j in range(size)]
            interval = np.minimum(-rate, 1e3)
            F = F * (np.eye(size) + interval * (nilpotent + interval * (nilpotent @ nilpotent / 2)))
        if len(identity) > 1:
            F = np.kron(F, identity)
        return F, np.eye(len(identity), F.shape[-1])[None], np.kron(V, self._variance)


@stored("wiener")
class _Wiener(_Markovian):
    def __init__(self, variance: Numbers, pseudo: Numbers) -> None:
        self._variance, shape = _variance("variance", variance, pseudo, "pseudo")
        super().__init__("wiener", shape)

    def state(self, time_grid: TimeGrid) -> State:
        if violated(time_grid.now[0] < 0):
            raise ValueError(
                f"times must not be negative for a Wiener process, which starts at 0; got {time_grid.now[0]}"
            )
        identity = np.eye(self._variance.shape[-1])[None]
        return identity, identity, time_grid.now[:, None, None] * self._variance


@stored("stationary term")
class _Stationary(_Markovian):
    def __init__(self, name: str, state: State, shape: TermShape) -> None:
        super().__init__(name, shape)
        self._state = state

    def state(self, time_grid: TimeGrid) -> State:
        return self._state


@stored("output term")
class Output(_Markovian):
    """The output of a state-space model without observation noise."""

    is_local = False

    def __init__(self, name: str, model: StateSpace, scalar: bool, times: np.ndarray | None = None) -> None:
        _, m, _, is_complex = engine_of(model).sizes
        super().__init__(name, TermShape(m, m, scalar, is_complex))
        self._model, self.times = model, times

    def has_tracers(self, time_grid: TimeGrid) -> bool:
        return any(is_traced(a) for a in arguments_of(self._model).values() if not isinstance(a, str))

    def _traced_state(self, steps: int) -> State:
        """The fit's scan carries V from step to step."""
        if any(isinstance(a, Varying) and a.by_step for a in arguments_of(self._model).values()):
            raise Untraceable("its parameters enter a state_space covariance with per_step matrices")
        system = engine_of(self._model).system(Horizon(0, 0))
        F, Q = system.form.F[0], system.form.Q[0]
        before, now = current_recorder().recursion(system.start.P[0], lambda V: F @ V @ F.T + Q)
        return system.form.F, system.form.C, np.stack([before] * (steps - 1) + [now])

    def state(self, time_grid: TimeGrid) -> State:
        if self.has_tracers(time_grid):
            return self._traced_state(time_grid.stop)
        system = engine_of(self._model).system(Horizon(time_grid.stop, time_grid.stop))
        form, skipped = system.form, 0 if system.constant_from else time_grid.start
        V, F, Q = system.start.P, form.F, form.Q
        with np.errstate(all="ignore"):  # the planner reports an overflow
            for bit in bin(skipped)[:1:-1]:  # F and Q span twice as many steps each round
                V = F @ V @ F.mT + Q if bit == "1" else V
                F, Q = F @ F, F @ Q @ F.mT + Q
        planner = Planner.uniform(system._replace(start=Uncertainty(V)), time_grid.stop - 1 - skipped, np.nan)
        V = planner.run(lambda planner: planner.plan(Wants(predicted=True))).states.P
        F, H = window((previous(form.F), form.C), time_grid.start, time_grid.stop)
        return F, H, window(V, time_grid.start - skipped)


def exponential(variance: Numbers, scale: float, pseudo: Numbers = None) -> Covariance:
    """variance · exp(-(t - s) / scale): the Ornstein–Uhlenbeck process. `pseudo` is its pseudo-variance.

    Here and in the other named covariances, a matrix `variance` gives a vector signal.
    """
    return Covariance((Part(_Matern("exponential", 0.5, variance, scale, pseudo)),))


def matern(order: float, variance: Numbers, scale: float) -> Covariance:
    """The Matérn covariance of order 0.5, 1.5 or 2.5, a function of √(2 order) (t - s) / scale."""
    if (order := number("order", order)) not in _MATERN:
        raise ValueError(f"order must be 0.5, 1.5 or 2.5; got {order}")
    return Covariance((Part(_Matern("matern", order, variance, scale, None)),))


def wiener(variance: Numbers, pseudo: Numbers = None) -> Covariance:
    """variance · s for s <= t: Brownian motion from time 0."""
    return Covariance((Part(_Wiener(variance, pseudo)),))


def _lags(name: str, value: Numbers, n: int) -> np.ndarray:
    lags = finite(name, [] if value is None else value)
    if lags.size and lags.shape[1:] != (n, n) and not (lags.ndim == 1 and n == 1):
        expected = "a sequence of numbers" if n == 1 else f"of shape (lags, {n}, {n})"
        raise ValueError(f"{name} must be {expected} to match noise; got shape {lags.shape}")
    return lags.reshape(-1, n, n)


@refusing_overflow
def arma(
    ar: Numbers,
    ma: Numbers,
    noise: Numbers,
    *,
    ar_conj: Numbers = None,
    ma_conj: Numbers = None,
    noise_pseudo: Numbers = None,
) -> Covariance:
    """The stationary z[k] = Σ ar[j] z[k-1-j] + e[k] + Σ ma[j] e[k-1-j], with Var(e) = `noise`. It counts steps.

    `ar_conj` and `ma_conj` act on the conjugates. With a matrix `noise`, each coefficient is a matrix.

    >>> fe.cov.arma([0.5], [], 0.75).dense([0, 1])
    array([[1. , 0.5],
           [0.5, 1. ]])
    """
    n, _, scalar, complex_noise = _variance("noise", noise, noise_pseudo, "noise_pseudo")[1]
    given = {"ar": ar, "ar_conj": ar_conj, "ma": ma, "ma_conj": ma_conj}
    a, a_conj, b, b_conj = lags = [_lags(name, value, n) for name, value in given.items()]
    complex_model = complex_noise or ar_conj is not None or ma_conj is not None or any(map(is_complex, lags))
    size = n * max(len(a), len(a_conj), len(b) + 1, len(b_conj) + 1)

    def column(lags: np.ndarray, first: int) -> np.ndarray:
        return np.pad(lags.reshape(-1, n), [(first, size - first - n * len(lags)), (0, 0)])

    # The first n states are z, and the others what the past adds to its next values.
    H = np.eye(n, size)
    F, G = column(a, 0) @ H + np.eye(size, k=n), column(b, n) + H.T
    if complex_model:
        F, G = complexes.lower_map(F, column(a_conj, 0) @ H), complexes.lower_map(G, column(b_conj, n))
        H, noise_pseudo = complexes.lower_map(H), 0.0 if noise_pseudo is None else noise_pseudo
    Q = G @ _variance("noise", noise, noise_pseudo, "noise_pseudo")[0] @ G.T
    V = stationary_cov(F[None], Q, "ar must be stationary, with its poles inside the unit circle")
    return Covariance((Part(_Stationary("arma", (F[None], H[None], V), TermShape(n, n, scalar, complex_model))),))


def state_space(F: Numbers, H: Numbers, Q: Numbers, P0: Numbers = "stationary") -> Covariance:
    """The covariance of z = H x, with x[k+1] = F x[k] + w, Cov(w) = Q and Cov(x[0]) = P0. It counts steps.

    The signal is scalar if `H` has one row. A complex state is proper.
    """
    F, H, Q = map(copied, "FHQ", (F, H, Q))
    P0 = P0 if isinstance(P0, str) else copied("P0", P0)
    model = StateSpace(F, H, Q, 0.0, P0=P0, Q_pseudo=0.0 if is_complex(H) else None)
    engine = engine_of(model)
    system, (_, m, _, complex_model) = engine.system(Horizon(0, 0)), engine.sizes
    if engine.trajectories is not None:
        raise TypeError("a covariance cannot be per_trajectory; only the channel's arguments can")
    if system.diffuse is not None:
        raise ValueError("P0 must be finite: a diffuse signal has no covariance")
    if isinstance(P0, str) and step_count(system.form.C) == 1:
        state = system.form.F, system.form.C, system.start.P
        return Covariance((Part(_Stationary("state_space", state, TermShape(m, m, m == 1, complex_model))),))
    return Covariance((Part(Output("state_space", model, m == 1)),))
