"""A filter in which some matrices are a traced function of a fit's parameters, and of the inputs."""

import dataclasses
import math
from typing import NamedTuple

from fastest.kernels.base.matrix import Matrix, kept, where
from fastest.kernels.nonlinear.noise import flawed
from fastest.kernels.nonlinear.program import ModelFunction
from fastest.kernels.scan.matrices import Outputs
from fastest.kernels.steps import passes
from fastest.kernels.steps.passes import Progress


@dataclasses.dataclass(frozen=True)
class Slot:
    """It stands in for a table. The matrix is among the function's results, from the `first` on."""

    first: int
    rows: int
    columns: int
    is_covariance: bool


class Parametrised(NamedTuple):
    filter: passes.Filter
    function: ModelFunction
    params: Matrix
    u: Matrix

    def filled(self, tree: Matrix) -> Matrix:
        """With a matrix for each `Slot`. A covariance that is none becomes NaN."""
        results = self.function.values(self.params, self.params, self.u)  # it makes no use of t

        def fill(member: Matrix) -> Matrix:
            if isinstance(member, tuple):
                return tuple.__new__(type(member), map(fill, member))
            if not isinstance(member, Slot):
                return member
            A = kept(results[member.first : member.first + member.rows * member.columns].reshape(member.rows, -1))
            if member.is_covariance:
                A[:1, :1] = where(flawed(A), math.nan, A[:1, :1])
            return A

        return fill(tree)


def begin(now: Parametrised, start: Progress) -> Progress:
    return passes.begin(*now.filled((now.filter, start)))


def filtering(now: Parametrised, datum: tuple[Matrix, Matrix], state: Progress) -> tuple[Progress, Outputs]:
    return passes.filtering(now.filled(now.filter), datum, state)
