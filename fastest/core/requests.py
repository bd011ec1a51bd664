"""What a caller can ask of an engine. A request is a record, so a study or a fit can see what it is."""

import dataclasses
from typing import NamedTuple

import numpy as np

from fastest.core.arguments import flag, integer


class Horizon(NamedTuple):
    """The steps for which a call needs the model's matrices."""

    steps: int
    sensed: int  # the steps for which it needs the sensors' matrices too
    backward: bool = False
    first: int = 0  # the step that the system and the inputs start from


class Request:
    """One kind of estimate. The argument `steps` of each method is the length of the data."""

    observations = False  # whether y is estimated, and not the state or the signal
    backward = False  # whether time runs from the last step to the first

    def checked(self, steps: int) -> "Request":
        """The simplest request that means the same. Engines get only these."""
        return self

    def rows(self, steps: int) -> range | np.ndarray:
        """The step that each row of the result estimates."""
        return range(steps)

    def horizon(self, steps: int) -> Horizon:
        return Horizon(steps, steps, self.backward)

    def passes(self, steps: int) -> int:
        """About how many steps of work each step of the data takes."""
        return 1


@dataclasses.dataclass(frozen=True)
class Filter(Request):
    backward: bool = False

    def checked(self, steps: int) -> Request:
        flag("backward", self.backward)
        return self


@dataclasses.dataclass(frozen=True)
class Predict(Request):
    ahead: int = 1
    observations: bool = False
    backward: bool = False

    def checked(self, steps: int) -> Request:
        observations, backward = flag("observations", self.observations), flag("backward", self.backward)
        ahead = min(integer("ahead", self.ahead, least=int(observations)), max(steps, 1))
        return Predict(ahead, observations, backward) if ahead else Filter(backward)

    def passes(self, steps: int) -> int:
        return self.ahead


@dataclasses.dataclass(frozen=True)
class Forecast(Request):
    steps: int
    observations: bool = False

    def checked(self, steps: int) -> Request:
        return Forecast(integer("steps", self.steps), flag("observations", self.observations))

    def rows(self, steps: int) -> range:
        return range(steps, steps + self.steps)

    def horizon(self, steps: int) -> Horizon:
        return Horizon(steps + self.steps, steps + self.steps * self.observations)

    def passes(self, steps: int) -> int:
        return 1 + self.steps


@dataclasses.dataclass(frozen=True)
class Smooth(Request):
    lag: int | None = None  # None for all the data

    def checked(self, steps: int) -> Request:
        return Smooth(None if self.lag is None or integer("lag", self.lag) >= steps else int(self.lag))

    def passes(self, steps: int) -> int:
        return 2 + (self.lag or 0)


@dataclasses.dataclass(frozen=True)
class FixedPoint(Request):
    at: int

    def checked(self, steps: int) -> Request:
        if (at := integer("at", self.at)) >= steps:
            raise ValueError(f"at must be one of the {steps} steps of y, counted from 0; got {at}")
        return FixedPoint(at)

    def rows(self, steps: int) -> np.ndarray:
        return np.full(steps - self.at, self.at)

    def passes(self, steps: int) -> int:
        return 2


@dataclasses.dataclass(frozen=True)
class Innovations(Request):
    observations = True


@dataclasses.dataclass(frozen=True)
class Likelihood(Request):
    """Its mean is one number for each trajectory."""
