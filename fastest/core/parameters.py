"""Reading a model's parameters into tables: (steps, rows, columns), or with trajectories before that."""

import functools
import math
from collections.abc import Collection

import numpy as np

from fastest.core import complexes
from fastest.core.arguments import FLOAT, Arguments, Numbers, Shape, all_finite, finite
from fastest.core.matching import Names, series_order
from fastest.core.recording import current_recorder, is_traced, zeros
from fastest.core.varying import Varying
from fastest.kernels.base.path import step_count
from fastest.kernels.linear import definite

WRAP_IT = "; wrap a parameter that varies in per_step or per_trajectory"
_COMPLEX_ONLY = ("_conj", "_pseudo")


@functools.lru_cache(maxsize=8)
def identity(rows: int, columns: int) -> np.ndarray:
    """A table that all callers share, so none may write to it."""
    return np.eye(rows, columns)[None]


def core_shape(value: Numbers) -> Shape:
    """The shape of a parameter at one step of one trajectory."""
    if isinstance(value, Varying):
        return value.values.shape[value.by_step + value.by_trajectory :]
    return getattr(value, "shape", ())


def is_complex(value: Numbers) -> bool:
    if isinstance(value, np.ndarray):
        return value.dtype.kind == "c" or (value.dtype.kind == "O" and np.iscomplexobj(value))
    return is_complex(value.values) if isinstance(value, Varying) else isinstance(value, complex)


def says_complex(arguments: Arguments, of_the_state: Collection[str]) -> bool:
    """Whether any argument makes a model complex."""
    named = [
        name
        for name, value in arguments.items()
        if value is not None and (is_complex(value) or name.endswith(_COMPLEX_ONLY))
    ]
    if named and set(named).isdisjoint(of_the_state):
        raise ValueError(
            f"{named[0]} makes the observations complex, but nothing says whether the state is: give Q_pseudo=0 "
            "for a proper complex state, or Q_pseudo=Q and P0_pseudo=P0 for a real one"
        )
    return bool(named)


def first_of(table: np.ndarray) -> np.ndarray:
    """The matrix of step 0 of trajectory 0, if there is one."""
    return table[(0,) * (table.ndim - 2)] if table.size else np.zeros(table.shape[-2:])


def with_steps(table: np.ndarray, steps: int) -> np.ndarray:
    """A table with `steps` steps, repeating its last if need be. A constant stays as it is."""
    if step_count(table) in (1, steps):
        return table
    if step_count(table) > steps:
        return table[..., :steps, :, :]
    return table.take(np.arange(steps), axis=-3, mode="clip")


def extended(*tables: np.ndarray) -> list[np.ndarray]:
    """Tables with their last steps repeated to the length of the longest, so that they broadcast."""
    steps = max(map(step_count, tables))
    return [with_steps(table, steps) for table in tables]


def aligned(*tables: np.ndarray) -> list[np.ndarray]:
    """Tables cut to the steps that they all have, so that they broadcast."""
    steps = min((count for count in map(step_count, tables) if count > 1), default=1)
    return [with_steps(table, steps) for table in tables]


def block(rows: list[list[Numbers]]) -> np.ndarray:
    """One table from a grid of tables, `extended` as need be. A 0 is a block of zeros."""
    if len(rows) == len(rows[0]) == 1:
        return rows[0][0]
    steps = max(step_count(a) for row in rows for a in row if isinstance(a, np.ndarray) and a.ndim > 2)
    rows = [[with_steps(a, steps) if np.ndim(a) > 2 else a for a in row] for row in rows]
    heights = [next(a.shape[-2] for a in row if isinstance(a, np.ndarray)) for row in rows]
    widths = [next(a.shape[-1] for a in column if isinstance(a, np.ndarray)) for column in zip(*rows, strict=True)]
    given = [a for row in rows for a in row if isinstance(a, np.ndarray)]
    lead = np.broadcast_shapes(*[a.shape[:-2] for a in given])
    out = zeros((*lead, sum(heights), sum(widths)), *given)
    for i, row in enumerate(rows):
        for j, a in enumerate(row):
            if isinstance(a, np.ndarray):
                top, left = sum(heights[:i]), sum(widths[:j])
                out[..., top : top + heights[i], left : left + widths[j]] = a
    return out


def diagonal_blocks(tables: list[np.ndarray]) -> np.ndarray:
    return block([[table if i == j else 0 for j in range(len(tables))] for i, table in enumerate(tables)])


def product(*tables: np.ndarray) -> np.ndarray:
    """The matrix product of tables, step by step."""
    result, *others = extended(*tables)
    for table in others:
        result = result * table if result.shape[-1] == 1 else result @ table
    return result


def total(*tables: np.ndarray) -> np.ndarray:
    return functools.reduce(np.add, extended(*tables))


def classify_covariances(table: np.ndarray, first: int = 0) -> tuple[int, str]:
    """Classify covariances by `definite.classify`, which may tidy them in place. The text locates a bad one."""
    if is_traced(table):
        current_recorder().require_covariances(table)
        return definite.DEFINITE, ""
    n = table.shape[-1]
    verdict, index = definite.classify(table if table.ndim == 3 else table.reshape(-1, n, n), np.empty((n + 1, n)))
    if verdict <= definite.SINGULAR:
        return verdict, ""
    trajectory, step = divmod(index, step_count(table))
    return verdict, f" at step {first + step}" * (step_count(table) > 1) + f" of trajectory {trajectory}" * (
        table.ndim > 3
    )


def require_steps(name: str, has: int, needed: int) -> None:
    if has < needed:
        raise ValueError(f"{name} must have at least {needed} steps for this call; it has {has}")


class Parameters:
    """Reads the parameters of one model, and records the steps and trajectories of those that vary."""

    def __init__(self, is_complex: bool = False) -> None:
        self.is_complex = is_complex
        self.trajectories: int | None = None
        self.steps: dict[str, int] = {}  # of each per_step parameter
        self.singular: set[str] = set()  # the covariances that are singular somewhere
        self.series: Names = None  # the labels of the trajectories, from the first parameter that has them
        self._batched = ""

    def require_steps(self, name: str, steps: int) -> None:
        require_steps(name, self.steps.get(name, steps), steps)

    def note_varying(self, name: str, value: Varying, constant: bool = False) -> Shape:
        """Returns the leading axes of its table."""
        shape = value.values.shape
        if value.by_step:
            if constant:
                raise ValueError(f"{name} describes step 0 alone and cannot be per_step")
            self.steps[name] = shape[value.by_trajectory]
        if value.by_trajectory:
            if self.trajectories not in (None, shape[0]):
                raise ValueError(f"{name} has {shape[0]} trajectories, but {self._batched} has {self.trajectories}")
            self.trajectories, self._batched = shape[0], name
        return (*shape[: value.by_trajectory], self.steps[name] if value.by_step else 1)

    def read(
        self, name: str, value: Numbers, shape: Shape, why: str, *, also: Shape | None = None, constant: bool = False
    ) -> np.ndarray:
        """A new table of matrices of this shape, or of columns if `shape` has one axis.

        A number fills a column, or the diagonal of a square matrix. `also` is another shape to accept.
        `why` finishes the sentence that refuses a wrong shape.
        """
        # A fit reads thousands of plain matrices and numbers.
        if type(value) is np.ndarray and value.shape == shape and value.dtype is FLOAT and all_finite(value):
            return (value[None] if len(shape) > 1 else value[None, :, None]).copy()
        if isinstance(value, float) and shape[0] == shape[-1] == 1:
            return finite(name, value).reshape(1, 1, 1)
        if isinstance(value, Varying) and value.series is not None:
            self.series = value.series if self.series is None else self.series
            if (order := series_order(name, value.series, self.series, "the other parameters")) is not None:
                value = value.take(order, 0)
        core, rows, columns = core_shape(value), shape[0], shape[1] if len(shape) > 1 else 1
        lead = self.note_varying(name, value, constant) if isinstance(value, Varying) else (1,)
        array = finite(name, value.values if isinstance(value, Varying) else value)
        if core in (shape, also):
            table = array.reshape(*lead, rows, columns).copy()
        elif core == () and (len(shape) == 1 or rows == columns or not array.any()):
            table = array.reshape(*lead, 1, 1) * (np.ones((rows, 1)) if len(shape) == 1 else identity(rows, columns))
        else:
            hint = WRAP_IT * (len(core) > len(shape))
            hint = "; for a diagonal matrix use np.diag" if core == (rows,) == (columns,) else hint
            raise ValueError(f"{name} must have shape {shape} {why}; got {core or 'a number'}{hint}")
        return table if lead[-1] else np.zeros((*lead[:-1], 1, rows, columns))

    def vector(self, name: str, value: Numbers, size: int, why: str, *, constant: bool = False) -> np.ndarray:
        """A real table of columns; zero if left out."""
        if value is None:
            return np.zeros((1, size * (1 + self.is_complex), 1))
        table = self.read(name, value, (size,), why, constant=constant)
        return complexes.lower_vector(table) if self.is_complex else table

    def pair(
        self,
        names: tuple[str, str],
        values: tuple[Numbers, Numbers],
        shape: Shape,
        why: str,
        *,
        also: Shape | None = None,
        constant: bool = False,
    ) -> np.ndarray:
        """The real table of a map, from the matrix and the one that acts on the conjugate."""
        table = self.read(names[0], values[0], shape, why, also=also, constant=constant)
        if not self.is_complex:
            return table
        if values[1] is None:
            return complexes.lower_map(table)
        other = self.read(names[1], values[1], shape, why, also=also, constant=constant)
        return complexes.lower_map(*aligned(table, other))

    def covariance(
        self,
        name: str,
        value: Numbers,
        pseudo: Numbers,
        size: int,
        why: str,
        *,
        constant: bool = False,
        pseudo_name: str = "",
    ) -> np.ndarray:
        """The real table of a covariance, checked, from it and its pseudo-covariance."""
        if isinstance(value, float) and not is_traced(value) and 0 < value < math.inf and not self.is_complex:
            return identity(size, size) * value
        shape, names = (size, size), (name, pseudo_name or f"{name}_pseudo")
        table = self.pair(names, (value, None), shape, why, constant=constant)
        verdict, place = classify_covariances(table)
        if verdict == definite.ASYMMETRIC:
            raise ValueError(f"{name} must be {'Hermitian' if self.is_complex else 'symmetric'}, and is not{place}")
        if verdict == definite.INDEFINITE:
            raise ValueError(f"{name} must be positive semidefinite; it has a negative variance or eigenvalue{place}")
        if pseudo is not None:
            table = self.pair(names, (value, pseudo), shape, why, constant=constant)
            verdict, place = classify_covariances(table)
            if verdict == definite.ASYMMETRIC:
                raise ValueError(f"{names[1]} must be symmetric, and is not{place}")
            if verdict == definite.INDEFINITE:
                raise ValueError(f"{names[1]} is too large for {name}{place}: no random variable has these moments")
        if verdict == definite.SINGULAR:
            self.singular.add(name)
        return table / 2 if self.is_complex else table


def wrapped(table: np.ndarray, scalar: bool = False, column: bool = False, by_step: bool = True) -> Numbers:
    """A table as the argument that would be read into it."""
    values = table[..., 0, 0] if scalar else table[..., 0] if column else table
    by_trajectory = table.ndim > 3
    values = values if by_step else values[:, 0] if by_trajectory else values[0]
    return Varying(values, by_trajectory, by_step) if by_trajectory or by_step else values
