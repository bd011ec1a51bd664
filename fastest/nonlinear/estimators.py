"""Each estimator, as what it does with a block. The smoothers are the linear ones, on the filter's linearisations."""

import numpy as np

from fastest.core.requests import Filter, FixedPoint, Forecast, Innovations, Likelihood, Predict, Request, Smooth
from fastest.kernels.base.path import window
from fastest.kernels.linear.apply import accumulate, backward
from fastest.linear import covariances
from fastest.nonlinear.angles import wrap_table
from fastest.nonlinear.block import Block, Linearizer
from fastest.nonlinear.system import NonlinearSystem


def subtract_from_y(y: np.ndarray, predicted: np.ndarray, system: NonlinearSystem) -> None:
    """Turn predicted observations into innovations."""
    with np.errstate(over="ignore", invalid="ignore"):
        np.subtract(y, predicted, out=predicted)
    wrap_table(predicted, system.setting.circles.sensors, system.path(len(y)))


def _predict(block: Block, ahead: int, observations: bool) -> None:
    if ahead == 1 and not observations:
        block.sweep(predicts=True, mean=block.mean, cov=block.cov)
        return
    predicted = block.beliefs(block.steps)
    block.sweep(predicted=predicted)
    if block.steps:
        block.look_ahead(0, predicted, ahead, 0, observations)


def _smooth(block: Block, lag: int) -> None:
    planner = Linearizer(block, block.mean)
    smoother_gains = covariances.lagged(planner, block.cov, lag).plan.smoother_gains
    block.path.run(backward, smoother_gains, planner.trail.nu, lag, np.zeros(block.end.x.shape), block.mean)
    wrap_table(block.mean, block.system.setting.circles.states, block.path)


def _fix(block: Block, at: int) -> None:
    planner = Linearizer(block, block.table(block.steps, block.mean.shape[2]))
    _, gains, _ = covariances.fixed_point(planner, block.cov, at)
    block.path.run(accumulate, gains, *window((planner.trail.nu, planner.filtered), at), block.mean)
    wrap_table(block.mean, block.system.setting.circles.states, block.path)


def estimate(request: Request, block: Block) -> None:
    match request:
        case Filter() | Smooth(0):
            block.sweep(mean=block.mean, cov=block.cov)
        case Likelihood():
            block.mean[...] = 0.0
            block.sweep(loglik=block.mean)
        case Predict(ahead, observations):
            _predict(block, ahead, observations)
        case Innovations():
            _predict(block, 1, True)
            subtract_from_y(block.y, block.mean, block.system)
        case Forecast(steps, observations):
            block.sweep()
            behind = block.system.setting.behind(block.steps)
            block.look_ahead(block.steps - behind, block.end, steps + 1, behind, observations)
        case Smooth(lag) if block.steps:
            _smooth(block, block.steps if lag is None else lag)
        case FixedPoint(at):
            _fix(block, at)
