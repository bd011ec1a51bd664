"""Exponential smoothing, as in Hyndman, Koehler, Ord and Snyder (2008): a recursion on the one-step error e = y - μ.

With the level l, the slope b, the trend T = l + φ b, and the season s of this step:

    additive season         μ = T + s      l ← T + α e          b ← φ b + β e          s ← s + γ e
    multiplicative season   μ = T s        l ← T + α e / s      b ← φ b + β e / s      s ← s + γ e / T

e has the variance σ², or σ² μ² if errors are multiplicative. A model without a slope has b = β = 0.

Where y is missing, as in a forecast, e is unknown. The state moves as if it were zero, and its covariance P grows:
P ← F P F' + g g' Var(e), with g the gains above. That is exact unless the season is multiplicative. An observation is
taken to make the state known again.
"""

import functools
import math
from typing import NamedTuple

from fastest.kernels.graph.node import Entry, Graph, Node, equal, less, log, select, sqrt
from fastest.kernels.scan.gradient import Gradient
from fastest.kernels.scan.recurrence import Recurrence
from fastest.kernels.scan.scan import Scan


class Shape(NamedTuple):
    """The table "params" holds α, β, γ, φ, l, b, all seasons but the last, and σ²."""

    error: str
    seasonal: str | None
    period: int  # 1 without a season

    @property
    def size(self) -> int:
        return 6 + self.period


class State(NamedTuple):
    level: Entry
    slope: Entry
    seasons: list[Entry]  # from this step's on

    @property
    def entries(self) -> list[Entry]:
        return [self.level, self.slope, *self.seasons]


class Step:
    """The nodes of one step, from its parameters and its state."""

    def __init__(self, shape: Shape) -> None:
        self.shape, self.graph = shape, Graph()
        self.params = self.graph.inputs(shape.size)
        alpha, beta, gamma, self.phi, level, slope, *seasons, self.variance = self.params
        total = shape.period if shape.seasonal == "M" else 0.0
        self.start = State(level, slope, [*seasons, total - sum(seasons, 0.0)])
        level, slope, *seasons = self.graph.inputs(2 + shape.period)
        self.state, self.trend = State(level, slope, seasons), level + self.phi * slope
        self.loadings: tuple[Entry, Entry]  # the derivatives of μ by the trend and by the season
        if shape.seasonal == "M":
            self.mean, self.loadings = self.trend * seasons[0], (seasons[0], self.trend)
            self.gains = alpha * (inverse := 1.0 / seasons[0]), beta * inverse, gamma / self.trend
        else:
            season = 1.0 if shape.seasonal else 0.0
            self.mean, self.loadings = self.trend + season * seasons[0], (1.0, season)
            self.gains = alpha, beta, season * gamma

    def error_variance(self, spread: Entry = 0.0) -> Entry:
        """`spread` is the variance of μ."""
        return self.variance * (self.mean * self.mean + spread) if self.shape.error == "M" else self.variance

    def following(self, e: Entry) -> State:
        (_, slope, (season, *others)), (a, b, c) = self.state, self.gains
        return State(self.trend + a * e, self.phi * slope + b * e, [*others, season + c * e])

    def covariance(self) -> tuple[list[Node], list[Entry], Entry]:
        """The entries of P that reach μ, their values after a gap, and the variance of y."""
        (ll, lb, bb), phi, (a, b, c), (w, z) = self.graph.inputs(3), self.phi, self.gains, self.loadings
        ls, bs, ss = (self.graph.inputs(self.shape.period) for _ in range(3))
        Tb, Ts = lb + phi * bb, [x + phi * y for x, y in zip(ls, bs, strict=True)]
        TT = ll + phi * (lb + Tb)
        spread = w * w * TT + 2.0 * w * z * Ts[0] + z * z * ss[0]
        noise = self.error_variance(spread)

        def rotated(values: list[Entry], gain: Entry) -> list[Entry]:
            return [*values[1:], values[0] + gain * c * noise]

        trend = [TT + a * a * noise, phi * Tb + a * b * noise, phi * phi * bb + b * b * noise]
        seasons = [*rotated(Ts, a), *rotated([phi * x for x in bs], b), *rotated(ss, c)]
        return [ll, lb, bb, *ls, *bs, *ss], [*trend, *seasons], spread + noise


def filtering(shape: Shape, has_gaps: bool) -> Recurrence:
    """Without `has_gaps`, the likelihood is right only if no observation follows a gap.

    With it, the state waits for the step of the first observation, which is in the table "first".
    """
    step = Step(shape)
    y, first, wait = step.graph.inputs(3)
    is_seen = equal(y, y)
    e = select(is_seen, y - step.mean, 0.0)
    state, start, following = step.state.entries, step.start.entries, step.following(e).entries
    variance = step.error_variance()
    if has_gaps:
        P, grown, variance = step.covariance()
        state, start = state + P, start + [0.0] * len(P)
        following += [select(is_seen, 0.0, entry) for entry in grown]
        following = [select(less(0.0, wait), old, new) for old, new in zip(state, following, strict=True)]
        state, start, following = [*state, wait], [*start, first], [*following, wait - 1.0]
    loglik = select(is_seen, -0.5 * (log(math.tau * variance) + e * (1.0 / variance) * e), 0.0)
    outputs = {"loglik": [loglik], "mean": [step.mean], "variance": [variance]}
    return Recurrence({"params": step.params, "first": [first]}, {"y": [y]}, state, start, following, outputs, {})


@functools.lru_cache(maxsize=64)
def gradient(shape: Shape, has_gaps: bool) -> Gradient:
    return Gradient(filtering(shape, has_gaps), "loglik", ["params"], ["y"])


@functools.lru_cache(maxsize=64)
def predictor(shape: Shape, keeps_states: bool = False) -> Scan:
    """The "mean" and the "variance" of each observation. Or else the "states", from which that scan can be resumed."""
    r = filtering(shape, True)
    moments = {name: r.outputs[name] for name in ("mean", "variance")}
    return Scan(r._replace(outputs={"states": list(r.state)} if keeps_states else moments))


@functools.lru_cache(maxsize=64)
def simulator(shape: Shape) -> Scan:
    """The "mean" and "y" of each step, from a standard "normal"."""
    step = Step(shape)
    (normal,) = step.graph.inputs(1)
    e = sqrt(step.variance) * normal * (step.mean if shape.error == "M" else 1.0)
    state, start, following = step.state.entries, step.start.entries, step.following(e).entries
    outputs = {"mean": [step.mean], "y": [step.mean + e]}
    return Scan(Recurrence({"params": step.params}, {"normal": [normal]}, state, start, following, outputs, {}))
