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
    wrap_table(predicted, system.setting.angle_masks.sensors)


def _smooth(block: Block, lag: int) -> None:
    planner = Linearizer(block, block.mean)
    smoother_gains = covariances.lagged(planner, block.cov, lag).plan.smoother_gains
    block.path.run(backward, smoother_gains, planner.nu, lag, np.zeros(block.end.x.shape), block.mean)
    wrap_table(block.mean, block.system.setting.angle_masks.states)


def _fix(block: Block, at: int) -> None:
    planner = Linearizer(block, block.table(block.steps, block.mean.shape[2]))
    _, gains, _ = covariances.fixed_point(planner, block.cov, at)
    block.path.run(accumulate, gains, *window((planner.nu, planner.filtered), at), block.mean)
    wrap_table(block.mean, block.system.setting.angle_masks.states)


def estimate(request: Request, block: Block) -> None:
    match request:
        case Filter() | Smooth(0):
            block.filter(block.estimates)
        case Likelihood():
            block.filter({}, loglik=block.mean)
        case Predict(1, observations):
            block.filter(block.estimates, observations)
        case Predict(ahead, observations):
            block.predict(ahead, observations)
        case Innovations():
            block.filter(block.estimates, observations=True)
            subtract_from_y(block.y, block.mean, block.system)
        case Forecast(_, observations):
            block.filter({})
            block.forecast(observations)
        case Smooth(lag) if block.steps:
            _smooth(block, block.steps if lag is None else lag)
        case FixedPoint(at):
            _fix(block, at)
