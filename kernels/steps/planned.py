"""The steps of a linear model for a scan: drawing from it, and filtering with gains that were planned beforehand.

They share their algebra with the kernels of `simulate`, `channel` and `apply`, and round where those store a matrix.
"""

from typing import NamedTuple

from fastest.kernels.base.matrix import Matrix, column_sums, filled, kept, small
from fastest.kernels.base.path import mapped
from fastest.kernels.linear.apply import Dynamics, affine, innovation, next_state, times
from fastest.kernels.linear.channel import ChannelLaw, Uniforms, transmit_step
from fastest.kernels.linear.factor import squared
from fastest.kernels.linear.form import Density
from fastest.kernels.linear.simulate import Roots, simulate_step
from fastest.kernels.random import Normals, next_normals, uniform_pair
from fastest.kernels.scan.matrices import Outputs


class Source(NamedTuple):
    dynamics: Dynamics
    roots: Roots
    law: ChannelLaw | None


class Start(NamedTuple):
    """The first state is x0 + root e. A channel that neither loses nor delays has no generator of uniforms."""

    root: Matrix
    x0: Matrix
    normals: Matrix
    uniforms: Matrix


class Drawn(NamedTuple):
    x: Matrix
    sent: Matrix  # the last observation, before any delay
    normals: Normals
    uniforms: Matrix
    uncertain: Matrix  # the uniform draw of the whole trajectory


def begin(now: Source, start: Start) -> Drawn:
    generator, normal = next_normals(start.normals, len(start.x0))
    uniforms, pair = (None, small([[0.5]])) if start.uniforms is None else uniform_pair(start.uniforms)
    x = affine(start.root, normal, start.x0)
    return Drawn(x, filled(now.dynamics.d, 0.0), Normals.of(generator), uniforms, pair[:1])


def drawing(now: Source, datum: tuple[()], state: Drawn) -> tuple[Drawn, Outputs]:
    normals, normal = state.normals.take(now.roots.w.shape[1])
    z, y, x = mapped(kept, simulate_step(now.dynamics, now.roots, state.x, normal))
    state = state._replace(x=x, normals=normals)
    if now.law is not None:
        uniforms, pair = (None, small([[0.5]] * 2)) if state.uniforms is None else uniform_pair(state.uniforms)
        y, sent = transmit_step(now.law, Uniforms(state.uncertain, pair[:1], pair[1:]), z, y, state.sent)
        state = state._replace(sent=sent, uniforms=uniforms)
    return state, {"signal": lambda: z, "y": lambda: y}


class PlannedFilter(NamedTuple):
    dynamics: Dynamics
    G: Matrix
    M: Matrix  # or None, to predict
    density: Density | None


def filtering(now: PlannedFilter, y: Matrix, x: Matrix) -> tuple[Matrix, Outputs]:
    """A gap makes the state NaN."""
    nu, predicted = mapped(kept, (innovation(now.dynamics, x, y, small([[1.0]])), times(now.dynamics.L, x)))
    outputs = {"mean": lambda: predicted if now.M is None else affine(now.M, nu, predicted), "nu": lambda: nu}
    if (density := now.density) is not None:
        outputs["nis"] = lambda: column_sums(density.w * squared(density.T @ nu))
    return next_state(now.dynamics, x, now.G, nu), outputs
