"""Each estimator of a switching model, as what it does with a block."""

import numpy as np

from fastest.core.requests import Filter, Forecast, Innovations, Likelihood, Predict, Request
from fastest.kernels.base.aliases import Table
from fastest.kernels.base.path import window
from fastest.kernels.switching import imm
from fastest.kernels.switching.imm import Mixture, Written
from fastest.nonlinear.block import Block
from fastest.nonlinear.estimators import subtract_from_y


def _sweep(block: Block, **outputs: Table) -> None:
    """Run the filter from the start, and write the outputs that are not None."""
    n, modes = block.system.states, len(block.end.beliefs)
    none = Written(block.table(0, n), block.table(0, n, n), block.table(0, modes), block.beliefs(0), block.table(0, 1))
    block.restart()
    out = none._replace(**{name: table for name, table in outputs.items() if table is not None})
    block.path.run(imm.run, block.rule, block.system.setting, block.y, block.end, out)


def _look_ahead(block: Block, first: int, predicted: Mixture, ahead: int, skip: int, observations: bool) -> None:
    size, fates = block.mean.shape[2], np.zeros(block.end.fate.shape)
    out = block.mean, block.table(0, size, size) if block.cov is None else block.cov, block.chances, fates
    read = imm.read_observation if observations else imm.read_state
    block.path.run(imm.look_ahead, read, window(block.system.setting, first), predicted, ahead, skip, out)
    np.copyto(block.end.fate, fates, where=block.end.fate == 0)


def _predict(block: Block, ahead: int, observations: bool) -> None:
    _sweep(block, predicted=(predicted := block.beliefs(block.steps)))
    if block.steps:
        _look_ahead(block, 0, predicted, ahead, 0, observations)


def estimate(request: Request, block: Block) -> None:
    match request:
        case Filter():
            _sweep(block, mean=block.mean, cov=block.cov, chances=block.chances)
        case Likelihood():
            block.mean[...] = 0.0
            _sweep(block, loglik=block.mean)
        case Predict(ahead, observations):
            _predict(block, ahead, observations)
        case Innovations():
            _predict(block, 1, True)
            subtract_from_y(block.y, block.mean, block.system)
        case Forecast(steps, observations):
            _sweep(block)
            behind = min(block.steps, 1)
            _look_ahead(block, block.steps - behind, block.end, steps + 1, behind, observations)
