"""Simulating a `SignalModel`: the Gaussian signal and noises first, then the channel."""

from typing import NamedTuple

import numpy as np

from fastest.core.errors import refusing_overflow
from fastest.core.parameters import block, diagonal_blocks, product, total, with_steps
from fastest.core.simulation import Draws
from fastest.core.spectrum import root
from fastest.kernels.base import threads
from fastest.kernels.base.lanes import WIDTH
from fastest.kernels.base.path import FEW, Path, mapped, select, step_count, window
from fastest.kernels.linear.apply import Dynamics
from fastest.kernels.linear.channel import ChannelLaw, Uniforms, transmit
from fastest.kernels.linear.simulate import Roots
from fastest.kernels.random import Streams
from fastest.linear import draw, system
from fastest.linear.planner import Planner, Wants
from fastest.signals import generators
from fastest.signals.channel import Channel
from fastest.signals.covariance import Part, TimeGrid
from fastest.signals.generators import Factors

UNIFORMS = 1 << 17  # drawn at a time, so that they are used from the cache
STEPS = 2048  # the most that are drawn at a time


class NoiseDriven(NamedTuple):
    """A process C x + D e, where x ← F x + G e from x = 0, for independent standard normals e."""

    F: np.ndarray
    G: np.ndarray
    C: np.ndarray
    D: np.ndarray


def _innovations(factors: Factors, steps: int) -> NoiseDriven:
    """The innovations form of a process, from the Kalman filter that observes it without noise."""
    own = generators.as_system(generators.seen_directly(factors), exact=True)
    plan = Planner.uniform(own, steps, 0.0).run(lambda planner: planner.plan(Wants(density=True))).plan
    weights = plan.density.w.mT
    D = np.linalg.inv(plan.density.T) * np.divide(1, np.sqrt(weights), out=np.zeros(weights.shape), where=weights > 0)
    return NoiseDriven(factors.F, plan.gains.G @ D, factors.C, D)


def _part(part: Part, time_grid: TimeGrid, is_complex: bool) -> NoiseDriven:
    state = part.term.state(time_grid)
    if state is None:
        return _innovations(part.factors(time_grid, is_complex), time_grid.stop)
    # A Markov state is drawn directly: the innovations of a smooth signal can be smaller than its rounding.
    (F, H, V), (inner, outer) = state, part.embeddings(time_grid, is_complex)
    Q = total(V, -product(F, generators.after_step_0(generators.previous(V)), F.mT))
    G = root(Q, like=with_steps(V, step_count(Q))) * np.sqrt(part.weight)
    return NoiseDriven(inner(F), inner(G), outer(product(H, F)), outer(product(H, G)))


def _correlated(
    channel: Channel, time_grid: TimeGrid, noise: np.ndarray, into_z: np.ndarray, into_v: np.ndarray
) -> NoiseDriven:
    """The signal and the white noise as one process, [z; v]."""
    z = channel.factors("signal", time_grid)
    parts = [Factors(z.F, product(into_z, z.C), product(z.W, into_z.mT), diagonal_blocks([z.Z, noise]))]
    for name, left, right, weight in (("cov_zv", into_z, into_v, 1.0), ("cov_vz", into_v, into_z, 0.0)):
        if name in channel.covariances:
            F, C, W, Z = channel.factors(name, time_grid)
            now = weight * product(left, Z, right.mT)
            parts.append(Factors(F, product(left, C), product(W, right.mT), now + now.mT))
    return _innovations(generators.summed(parts), time_grid.stop)


@refusing_overflow
def source(channel: Channel, time_grid: TimeGrid) -> draw.Source:
    """A source whose signal is z, and whose observations are the sum of the noises."""
    noise, is_complex = window(channel.effects.noise, 0, time_grid.stop), channel.sizes.is_complex
    m, n = channel.effects.gain.shape[-2:]
    into_z, into_v = np.eye(n + m, n)[None], np.eye(n + m, m, -n)[None]

    def parts(name: str, into: np.ndarray) -> list[tuple[np.ndarray, NoiseDriven]]:
        channel.factors(name, time_grid)  # which checks them
        return [(into, _part(part, time_grid, is_complex)) for part in channel.covariances[name].parts]

    if white := channel.covariances.keys().isdisjoint({"cov_zv", "cov_vz"}):
        found = parts("signal", into_z)
    else:
        found = [(np.eye(n + m)[None], _correlated(channel, time_grid, noise, into_z, into_v))]
    found += parts("coloured", into_v) if "coloured" in channel.covariances else []
    F, G = diagonal_blocks([p.F for _, p in found]), diagonal_blocks([p.G for _, p in found])
    C, D = block([[product(into, p.C) for into, p in found]]), block([[product(into, p.D) for into, p in found]])
    if white:
        G, D = block([[G, np.zeros((G.shape[-2], m))]]), block([[D, product(into_v, root(noise))]])
    origin = np.zeros((1, F.shape[-1], 1))
    dynamics = Dynamics(F, C[..., n:, :], C[..., :n, :], origin, np.zeros((1, m, 1)))
    roots = Roots(G, D[..., n:, :], D[..., :n, :])
    return mapped(np.ascontiguousarray, draw.Source(dynamics, roots, np.zeros((1, *F.shape[-2:])), origin))


def law(channel: Channel, steps: int) -> ChannelLaw:
    """The gain and the probabilities by which the channel is simulated. Those of a delay are of each lag or more."""
    gain, _, p, again, delay = window(channel.effects, 0, max(steps, 1))
    uncertain = np.ones((1, p.shape[-2], 1))
    if again is not None:
        first, a = p[..., :1, :, :], again[..., :1, :, :]
        if (p != first).any() or (again != a).any() or (a < first).any():
            raise ValueError(
                "simulate has no law for these probabilities: it needs presence <= presence_again, both the same "
                "at every step"
            )
        # Some trajectories draw each presence independently, and the others always have the signal.
        with np.errstate(divide="ignore", invalid="ignore"):
            p = np.where(first < 1, first * (1 - a) / (1 - first), 1.0)
            uncertain = np.where(p < 1, (1 - first) / (1 - p), 1.0)
    return ChannelLaw(gain, uncertain, p, generators.at_least(generators.within_series(delay)))


def has_one_draw(channel: Channel) -> bool:
    """Whether one draw decides the presence of all sensors, and one more whether they are a step late."""
    return channel.effects.presence.shape[-2:] == channel.effects.delay.shape[-2:] == (1, 1)


def apply_channel(law: ChannelLaw, request: Draws, signal: np.ndarray, y: np.ndarray, parts: int) -> None:
    """Put `signal` through the channel, adding it to the noise in `y`. A sensor is `parts` entries of that."""
    (count, steps, m, _), lags = y.shape, law.delay.shape[-1]
    large = max(m, signal.shape[2]) > system.UNROLLED_APPLY
    path = Path(count > FEW and not large, large)
    losses, delays = (max(table.shape[-2] // parts, 1) for table in (law.presence, law.delay))  # the draws of a step

    def by_entry(uniforms: np.ndarray) -> np.ndarray:
        return uniforms.repeat(parts, axis=2) if parts > 1 and uniforms.shape[2] > 1 else uniforms

    def work(rows: slice) -> None:
        size = rows.stop - rows.start
        streams = Streams(path, request.seed, request.first + rows.start, size, purpose=1)
        whole, latest = by_entry(streams.uniform(1, losses)), path.scratch(size, lags, m)
        latest.fill(0.0)
        for start in range(0, steps, STEPS):
            uniforms = streams.uniform(min(STEPS, steps - start), losses + delays)
            draws = Uniforms(whole, by_entry(uniforms[:, :, :losses]), by_entry(uniforms[:, :, losses:]))
            now, z, out = window((select(law, rows), signal[rows], y[rows]), start, start + STEPS)
            by_lag = np.ascontiguousarray(now.delay.mT)[..., None]  # (..., steps, lags, rows, 1)
            at_least = path.pack(by_lag.reshape(*by_lag.shape[:-4], -1, *by_lag.shape[-2:]))
            now = mapped(path.pack, now._replace(delay=by_lag[..., 0, :, :]))
            path.run(transmit, now, at_least, draws, z, out, latest)

    most = UNIFORMS // ((losses + delays) * min(max(steps, 1), STEPS))
    threads.spread(work, count, count * steps * (losses + delays + m * float(lags)), width=WIDTH, most=most)
