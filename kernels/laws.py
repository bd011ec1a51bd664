"""Random variates on the lanes, each from one standard normal or from one or two words of 64 random bits.

A sampler that rejects runs a SplitMix64 generator of its own, which its word seeds. So it takes the same numbers from
its trajectory's generator however often it rejects, and no lane's draw depends on another's.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

from fastest.kernels.graph.elementary import bits, log_of_normal
from fastest.kernels.graph.function import while_loop
from fastest.kernels.graph.maths import exp
from fastest.kernels.graph.node import Entry, Node, apply, at_most, divide, equal, less, log, select, sqrt
from fastest.kernels.random import GOLDEN, MIXERS, box_muller, on_circle, uniform_of

MANY = 10.0  # from this mean on, a Poisson count is drawn by rejection
_TABLED = 8  # counts below this have the error of Stirling's formula in a table


def split_mix(state: Node) -> tuple[Node, Node]:
    """The next state of a SplitMix64 generator, and its word."""
    z = state = bits("add", state, GOLDEN)
    for shift, odd in zip((30, 27), MIXERS, strict=True):
        z = bits("mul", bits("xor", z, bits("lshr", z, shift)), odd)
    return state, bits("xor", z, bits("lshr", z, 31))


def words_from(state: Node) -> Iterator[Node]:
    while True:
        state, word = split_mix(state)
        yield word


def normals_from(words: Iterator[Node]) -> Iterator[Node]:
    while True:
        yield from box_muller(next(words), next(words))


def _exponential(word: Node) -> Entry:
    return -log_of_normal(uniform_of(word))


def _student(first: Node, second: Node, df: Entry) -> Entry:
    """√(ν (U^(-2/ν) - 1)) cos 2πV, which is Bailey's polar method without its rejection."""
    return sqrt(df * apply("expm1", _exponential(first) * divide(2.0, df))) * on_circle(second)[0]


def _is_size(a: Entry) -> Entry:
    """A sampler would never accept for any other."""
    return at_most(0.0, a) * less(a, math.inf)


def _gamma(word: Node, shape: Entry, is_needed: Entry) -> Entry:
    """By Marsaglia and Tsang's rejection from a cubed normal. Below the shape 1, Γ(a) is Γ(a + 1) U^(1/a)."""
    d = select(less(shape, 1.0), shape + 1.0, shape) - 1 / 3
    c = divide(1.0, sqrt(9.0 * d))

    def attempt(values: list[Node]) -> list[Entry]:
        state, first = split_mix(values[1])
        state, second = split_mix(state)
        state, third = split_mix(state)
        z, u = box_muller(first, second)[0], uniform_of(third)
        root = 1.0 + c * z
        v = root * root * root
        is_near = u < 1.0 - 0.0331 * (z * z) * (z * z)
        is_below = log_of_normal(u) < 0.5 * z * z + d * (1.0 - v + log_of_normal(abs(v)))
        return [equal((v > 0.0) * (is_near + is_below), 0.0), state, d * v]

    state, spare = split_mix(word)
    value = while_loop([is_needed * _is_size(shape), state, 0.0], attempt)[2]
    return value * exp(select(less(shape, 1.0), -divide(_exponential(spare), shape), 0.0))


def _log_poisson(k: Node, mean: Entry) -> Entry:
    """log P(k), as a deviance and Stirling's formula: k log(mean) - log k! would cancel for a large mean."""
    n = select(k < 1.0, 1.0, k)
    inverse = 1.0 / n
    square = inverse * inverse
    error = inverse * (1 / 12 - square * (1 / 360 - square * (1 / 1260 - square * (1 / 1680))))
    for j in range(1, _TABLED):
        error = select(equal(n, float(j)), math.lgamma(j + 1) - j * math.log(j) + j - math.log(math.tau * j) / 2, error)
    deviance = n * apply("log1p", (n - mean) / mean) - (n - mean)
    return select(k < 1.0, -mean, -deviance - 0.5 * log(math.tau * n) - error)


def _poisson(word: Node, mean: Entry, is_needed: Entry) -> Entry:
    """By adding up the probabilities, or for a large mean by Hörmann's transformed rejection (PTRS)."""

    def next_count(values: list[Node]) -> list[Entry]:
        _, k, p, rest = values
        p = p * (mean / (k + 1.0))
        return [(p < rest) * (p > 1e-18), k + 1.0, p, rest - p]

    def attempt(values: list[Node]) -> list[Entry]:
        state, first = split_mix(values[1])
        state, second = split_mix(state)
        u, v = uniform_of(first) - 0.5, uniform_of(second)
        edge = 0.5 - abs(u)
        k = apply("floor", (2.0 * a / edge + b) * u + large + 0.43)
        height = v * (1.1239 + divide(1.1328, b - 3.4)) / (a / (edge * edge) + b)
        return [equal((k >= 0.0) * (log(height) <= _log_poisson(k, large)), 0.0), state, k]

    is_few, is_needed = less(mean, MANY), is_needed * _is_size(mean)
    none, large = exp(-select(is_few, mean, 0.0)), select(is_few, MANY, mean)
    rest = uniform_of(word) - none
    few = while_loop([is_needed * is_few * (rest > 0.0), 0.0, none, rest], next_count)[1]
    b = 0.931 + 2.53 * sqrt(large)
    a = 0.02483 * b - 0.059
    return select(is_few, few, while_loop([is_needed * (1.0 - is_few), word, 0.0], attempt)[2])


class Law(NamedTuple):
    """`sample` takes so many normals and words, and then the law's parameters."""

    sample: Callable[..., Entry]
    normals: int = 0
    words: int = 1
    loops: bool = False  # then it also takes a mask of the lanes that need a draw

    def drawn(self, normals: Iterator[Node], words: Iterator[Node], is_needed: Entry, *parameters: Entry) -> Entry:
        noise = [next(normals) for _ in range(self.normals)] + [next(words) for _ in range(self.words)]
        return self.sample(*noise, *parameters, *[is_needed] * self.loops)


# By the names that NumPy's generator has for them.
LAWS = {
    "random": Law(uniform_of),
    "standard_normal": Law(lambda normal: normal, normals=1, words=0),
    "standard_exponential": Law(_exponential),
    "standard_t": Law(_student, words=2),
    "standard_gamma": Law(_gamma, loops=True),
    "poisson": Law(_poisson, loops=True),
}
