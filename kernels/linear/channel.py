"""Drawing a channel that may lose the signal or deliver it late."""

from typing import NamedTuple

from fastest.kernels.base.algebra import algebra
from fastest.kernels.base.aliases import Flag, Table, Tables
from fastest.kernels.base.jit import jit
from fastest.kernels.base.matrix import Matrix, where
from fastest.kernels.base.table import groups
from fastest.kernels.base.threads import halted


class ChannelLaw(NamedTuple):
    gain: Matrix
    uncertain: Matrix  # the probability that a trajectory ever loses the signal
    presence: Matrix  # the probability of the signal at each step of such a trajectory
    delay: Matrix


class Uniforms(NamedTuple):
    """Uniform draws: one for the trajectory, and two for each step. Sensors that fail independently have their own."""

    uncertain: Matrix
    presence: Matrix
    delay: Matrix


@algebra
def transmit_step(
    law: ChannelLaw, uniforms: Uniforms, z: Matrix, noise: Matrix, earlier: Matrix
) -> tuple[Matrix, Matrix]:
    present = (uniforms.uncertain > law.uncertain) | (uniforms.presence < law.presence)
    sent = where(present, law.gain @ z, 0.0) + noise
    return where(uniforms.delay < law.delay, earlier, sent), sent


@algebra
def _later(uniforms: Uniforms, chance: Matrix, older: Matrix, newer: Matrix) -> Matrix:
    return where(uniforms.delay < chance, older, newer)


@jit
def transmit(
    law: Tables[ChannelLaw],
    at_least: Table,
    uniforms: Tables[Uniforms],
    signal: Table,
    y: Table,
    latest: Table,
    halt: Flag,
) -> None:
    """Turn the noise in `y` into the observations. `latest` holds what was sent 1, 2, ... steps before.

    For each step in turn, `at_least` has the chances of a delay of at least 1, 2, ... steps.
    """
    lags = len(latest)
    last = len(at_least) // lags - 1  # which stands for the later steps
    for g in range(groups(y)):
        for k in range(len(y)):
            earlier = latest[g, 0]
            for d in range(1, lags):
                earlier = _later(uniforms[g, k], at_least[g, min(k, last) * lags + d], latest[g, d], earlier)
            for d in range(lags - 1, 0, -1):
                latest[g, d] = latest[g, d - 1]
            y[g, k], latest[g, 0] = transmit_step(law[g, k], uniforms[g, k], signal[g, k], y[g, k], earlier)
        if halted(halt):
            return
