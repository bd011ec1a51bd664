"""The log-likelihood of whatever a fit's `build` returns, as a scan that takes the parameters as a table."""

from collections.abc import Callable, Mapping
from typing import NamedTuple, Protocol

import numpy as np

from fastest.core.data import Data
from fastest.kernels.scan.scan import Table


class Differentiable(Protocol):
    """What a fit uses of a scan's `Gradient`."""

    nanoseconds: float

    def prepare(self, groups: float, steps: int) -> None: ...

    def __call__(self, count: int, steps: int, tables: Mapping[str, Table]) -> None: ...


class ScannedLikelihood(NamedTuple):
    gradient: Differentiable
    vector: str  # the name of the parameters' table
    tables: dict[str, np.ndarray]  # all the others, each shared or with a row for each series
    data: Data
    models: Callable[[np.ndarray], object] | None  # for rows of parameters, if there is a way but building each
