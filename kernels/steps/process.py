"""A process that is given by random functions: its step for a simulation, and what the particle filter asks of it.

x[0] = start()        y[k] = observe(x[k], k, u[k])        x[k+1] = move(x[k], k, u[k])        z[k] = signal(x[k])
"""

import math
from collections.abc import Iterator
from typing import ClassVar, NamedTuple

from fastest.kernels import laws
from fastest.kernels.base.matrix import ZERO, Matrix, column_sums, equal, finite, small, where
from fastest.kernels.base.static import Static
from fastest.kernels.graph.elementary import bits
from fastest.kernels.graph.function import Function
from fastest.kernels.graph.node import Node
from fastest.kernels.nonlinear.angles import NO_ANGLES, AngleMasks
from fastest.kernels.random import Normals, next_normals, next_words
from fastest.kernels.scan.matrices import Outputs

# A trajectory's status is a fault plus FAULTS times its step. Faults above NOT_FINITE name an argument of a draw.
NOT_FINITE, FAULTS = 1.0, 64.0


class RandomProgram(Static):
    """A function of its arguments, so many `normals` and `words`, and some constants. Its last result is a fault."""

    _made: ClassVar[dict[str, "RandomProgram"]] = {}

    def __init__(self, name: str, function: Function, normals: int, words: int) -> None:
        super().__init__(name)
        self.function, self.normals, self.words = function, normals, words

    @classmethod
    def of(cls, function: Function, normals: int, words: int) -> "RandomProgram":
        """Equal programs are one object, by which their machine code is found."""
        name = f"random_{function.digest}_{normals}_{words}"
        return cls._made.get(name) or cls._made.setdefault(name, cls(name, function, normals, words))


class Noise(NamedTuple):
    normals: Iterator[Node]
    words: Iterator[Node]


NO_NOISE = Noise(iter(()), iter(()))


class RandomFunction(NamedTuple):
    code: RandomProgram
    constants: Matrix  # with one to spare, since a table cannot be empty

    def __call__(self, noise: Noise, *arguments: Matrix) -> tuple[Matrix, Matrix]:
        """Its values, and its fault."""
        given = [a for matrix in arguments if matrix is not ZERO for a in matrix.flat]
        given += [next(noise.normals) for _ in range(self.code.normals)]
        given += [next(noise.words) for _ in range(self.code.words)]
        found = small(self.code.function([*given, *self.constants[:-1, 0]])).T
        return found[:-1], found[-1:]


class Functions(NamedTuple):
    start: RandomFunction
    move: RandomFunction
    observe: RandomFunction
    signal: RandomFunction


class State(NamedTuple):
    status: Matrix  # of the steps so far. It comes first, so that a run can keep it alone
    next_status: Matrix  # also of the move after them
    x: Matrix
    t: Matrix
    generator: Normals


def begin(now: Functions, generator: Matrix) -> State:
    generator, normals = next_normals(generator, now.start.code.normals)
    generator, words = next_words(generator, now.start.code.words)
    x, fault = now.start(Noise(normals.flat, iter(words)))
    return State(small([[0.0]]), fault, x, small([[0.0]]), Normals.of(generator))


def step(now: Functions, u: Matrix, state: State) -> tuple[State, Outputs]:
    """A NaN in y is a gap, and no failure."""
    x, t, codes = state.x, state.t, (now.observe.code, now.move.code)
    generator, normals = state.generator.take(sum(code.normals for code in codes))
    following, words = next_words(generator.state, sum(code.words for code in codes))
    noise = Noise(normals.flat, iter(words))

    def failing(status: Matrix, fault: Matrix) -> Matrix:
        return where(status, status, where(fault, fault + FAULTS * t, 0.0))

    (y, fault), (z, _) = now.observe(noise, x, t, u), now.signal(noise, x)
    is_lost = ~finite(column_sums(z)) | column_sums(equal(abs(y), math.inf))
    status = failing(state.next_status, where(fault, fault, is_lost & NOT_FINITE))
    moved, fault = now.move(noise, x, t, u)
    after = State(status, failing(status, fault), moved, t + 1.0, generator._replace(state=following))
    return after, {"signal": lambda: where(status, math.nan, z), "y": lambda: where(status, math.nan, y)}


def _hashed(normal: Matrix, purpose: int) -> Noise:
    """A particle is given only normals. The bits of its first one seed all other numbers that it needs."""
    words = laws.words_from(bits("add", normal[0, 0], purpose))
    return Noise(laws.normals_from(words), words)


def _on_lanes(A: Matrix, like: Matrix) -> Matrix:
    """A function may return a constant, which each particle must get a copy of."""
    return where(like[:1], A, A)


class ParticleModel(NamedTuple):
    """It stands in for a `Setting` in the particle filter. It has no additive noises."""

    functions: Functions
    log_density: RandomFunction
    t: Matrix
    u: Matrix
    step: Matrix
    Q: Matrix = ZERO
    R: Matrix = ZERO
    angle_masks: AngleMasks = NO_ANGLES

    def born(self, normal: Matrix) -> Matrix:
        x, fault = self.functions.start(_hashed(normal, 0))
        return _on_lanes(where(fault, math.nan, x), normal)

    def moved(self, x: Matrix, normal: Matrix) -> tuple[Matrix, Matrix]:
        """With the fault."""
        moved, fault = self.functions.move(_hashed(normal, 0)._replace(normals=normal.flat), x, self.t, self.u)
        return _on_lanes(moved, normal), fault

    def density(self, y: Matrix, x: Matrix) -> Matrix:
        return self.log_density(NO_NOISE, y, x, self.t, self.u)[0]

    def target(self, x: Matrix) -> Matrix:
        return self.functions.signal(NO_NOISE, x)[0]

    def observed(self, x: Matrix, normal: Matrix) -> Matrix:
        y, fault = self.functions.observe(_hashed(normal, 1 << 32), x, self.t, self.u)
        return where(fault, math.nan, y)
