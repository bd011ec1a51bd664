"""The passes over time that the estimators are made of, for any filter: `gaussian` or `imm`.

A filter is a module with `step`, `move` and `read`. Each function here is a step for `scan.matrices`.
"""

from types import ModuleType
from typing import NamedTuple

from fastest.kernels.base.aliases import Rule
from fastest.kernels.base.matrix import Matrix, observed
from fastest.kernels.nonlinear.angles import wrapped
from fastest.kernels.scan.matrices import Outputs, only_if
from fastest.kernels.steps.gaussian import Reading
from fastest.kernels.steps.scoring import distance


class Filter(NamedTuple):
    kind: ModuleType
    rule: Rule  # of the Riccati step
    setting: Matrix
    observations: bool | None = None  # whether predictions are of y or of the state; None if there are none


class Progress(NamedTuple):
    belief: Matrix
    status: Matrix  # of the first prediction that has failed
    loglik: Matrix  # so far


def begin(now: Filter, start: Progress) -> Progress:
    return start._replace(belief=start.belief.mirrored())


def _outputs(reading: Reading) -> Outputs:
    return {"mean": lambda: reading.mean, "cov": lambda: reading.cov, "chances": lambda: reading.chances}


def _nis(now: Filter, y: Matrix, state: Progress) -> Matrix:
    """The normalised innovation squared, over the entries that are observed."""
    expected = now.kind.read(now.setting, state.belief, state.status, True)
    return distance(wrapped(y - expected.mean, now.setting.angle_masks.sensors), expected.cov, observed(y))


def filtering(now: Filter, datum: tuple[Matrix, Matrix], state: Progress) -> tuple[Progress, Outputs]:
    """The datum is y, and whether a transition follows. The estimates are the predictions, if any are asked for."""
    belief, outputs = now.kind.step(now.rule, now.setting, state.belief, *datum)
    outputs = {**outputs, "predicted": lambda: state.belief, "nis": lambda: _nis(now, datum[0], state)}
    status = state.status
    if now.observations is not None:
        reading = now.kind.read(now.setting, state.belief, status, now.observations)
        outputs, status = {**outputs, **_outputs(reading)}, reading.status
    loglik = None if state.loglik is None else state.loglik + outputs["loglik"]()
    return Progress(belief, status, loglik), outputs


def forecasting(now: Filter, moves: Matrix, state: Progress) -> tuple[Progress, Outputs]:
    reading = now.kind.read(now.setting, state.belief, state.status, now.observations)
    belief = only_if(moves, lambda: now.kind.move(now.setting, state.belief), state.belief)
    return Progress(belief, reading.status, None), _outputs(reading)


def moving(now: Filter, belief: Matrix, state: tuple[()]) -> tuple[tuple[()], Outputs]:
    """Each of a table of predictions, one step further."""
    return state, {"predicted": lambda: now.kind.move(now.setting, belief.mirrored())}


def reading(now: Filter, belief: Matrix, status: Matrix) -> tuple[Matrix, Outputs]:
    """Of a table of predictions."""
    found = now.kind.read(now.setting, belief.mirrored(), status, now.observations)
    return found.status, _outputs(found)
