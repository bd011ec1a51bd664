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
    """Uniform draws: one for the trajectory, and two for each step."""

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


@jit
def transmit(
    law: Tables[ChannelLaw], uniforms: Tables[Uniforms], signal: Table, y: Table, latest: Table, halt: Flag
) -> None:
    """Turn the noise in `y` into the observations. `latest` holds what was sent at the step before."""
    for g in range(groups(y)):
        sent = latest[g, 0]
        for k in range(len(y)):
            y[g, k], sent = transmit_step(law[g, k], uniforms[g, k], signal[g, k], y[g, k], sent)
        latest[g, 0] = sent
        if halted(halt):
            return
