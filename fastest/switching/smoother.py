"""The smoothers of a switching model, as passes over what its filter has kept."""

import numpy as np

from fastest.core import memory
from fastest.core.requests import Request, Smooth
from fastest.kernels.base.aliases import Table
from fastest.kernels.base.path import FEW, Path, arrays, mapped, window
from fastest.kernels.nonlinear.belief import DIVERGED
from fastest.kernels.scan.matrices import Job
from fastest.kernels.steps import imm_smoother
from fastest.kernels.steps.imm_smoother import Smoothed, SmoothedMixture
from fastest.nonlinear import estimators
from fastest.nonlinear.block import Block
from fastest.nonlinear.system import transitions


def _history(block: Block, like: Table, path: Path) -> Table:
    """Tables of such matrices, for every step."""
    count, size = len(block.y), sum(A.shape[-2] * A.shape[-1] for A in arrays(like))
    memory.require(8 * size * block.steps * max(count, path.width), "the filter's history", "use fewer steps at a time")
    return mapped(lambda A: path.scratch(count, block.steps, *A.shape[-2:]), like)


def _smooth(block: Block, lag: int | None) -> None:
    system, count, steps = block.system, len(block.y), block.steps
    path = Path(lag is None and count > FEW and not system.is_eager)
    block.filter({"filtered": (filtered := _history(block, block.end, path))})
    data = filtered, transitions(steps, steps - 1)
    if lag is None:
        job = Job(imm_smoother.step, system.setting, data, block.end, steps, imm_smoother.begin)
        job.run(count, block.estimates, eagerly=system.is_eager, backward=True)
        return
    modes = tuple(Smoothed(belief.x, belief.P, np.zeros(belief.P.shape)) for belief in filtered.beliefs)
    later: Table = SmoothedMixture(modes, np.exp(filtered.logs), filtered.status)
    for remaining in reversed(range(lag)):
        outputs = {"smoothed": _history(block, later, path)} if remaining else block.estimates
        job = Job(imm_smoother.lagging, system.setting, (*data, window(later, 1)), (), steps)
        job.run(count, outputs, eagerly=system.is_eager)
        later = outputs.get("smoothed", later)


def estimate(request: Request, block: Block) -> None:
    if isinstance(request, Smooth) and request.lag != 0 and block.steps:
        _smooth(block, request.lag)
        block.fail(DIVERGED * np.isnan(block.mean[:, :, :1]).any(axis=1, keepdims=True))
    else:
        estimators.estimate(request, block)
