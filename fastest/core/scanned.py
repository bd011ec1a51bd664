"""The log-likelihood of whatever a fit's `build` returns, as a scan that takes the parameters as a table."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fastest.core.data import Data
from fastest.kernels.scan.gradient import Gradient


class ScannedLikelihood(NamedTuple):
    gradient: Gradient
    vector: str  # the name of the parameters' table
    tables: dict[str, np.ndarray]  # all the others, each shared or with a row for each series
    data: Data
    models: Callable[[np.ndarray], object]  # one model, with a trajectory for each row of parameters
