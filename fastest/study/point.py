"""One run of a study while it is under way: a plain study has one, and a sweep has one for each setting."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from fastest.core.arguments import Numbers, Shape, frozen, numbers, real
from fastest.study.result import Report, Setting, Study
from fastest.study.summary import relative_stderr, score_of
from fastest.study.tally import FIRST_BLOCK, Sums, Tally
from fastest.study.trial import FirstBlock, Trial

FIRST_CHECK = 1024  # the trajectories at which the precision is first checked; then at each power of two


class Progress(NamedTuple):
    """A run's sums so far. It is immutable, so an interrupt never finds it half changed."""

    tally: Tally
    seconds: float
    precisions: tuple[tuple[int, float], ...] = ()  # the trajectories at each check, and the precision then

    def with_precision(self) -> "Progress":
        """With the present precision recorded, if a check is due."""
        if (count := self.tally.trajectories) < FIRST_CHECK or count.bit_count() > 1:
            return self
        return self._replace(precisions=(*self.precisions, (count, relative_stderr(self.tally.total()))))

    def enough_at(self, precision: float | None) -> int | None:
        """The number of trajectories at which this precision was first reached."""
        return next((count for count, found in self.precisions if precision and found <= precision), None)


def checked_curve(name: str, curve: Numbers, shapes: list[Shape]) -> np.ndarray:
    """A reference of one of these shapes. A number takes the first."""
    array = real(f"references[{name!r}]", numbers(f"references[{name!r}]", curve))
    if array.shape not in shapes and (array.ndim or curve is None):
        expected = " or ".join(map(str, dict.fromkeys(shapes)))
        raise ValueError(f"references[{name!r}] must be shaped like an mse, {expected}; got {array.shape}")
    return frozen(array if array.ndim else np.broadcast_to(array, shapes[0]))


class Point:
    def __init__(self, setting: Setting, trial: Trial, first_block: FirstBlock, seconds: float) -> None:
        self.setting, self.trial, self.first_block = setting, trial, first_block
        self.progress = Progress(Tally().add(first_block.sums, first_block.sums.trajectories == FIRST_BLOCK), seconds)
        self.least_rate = FIRST_BLOCK / max(seconds, 1e-6) * bool(first_block.info.fused)  # trajectories a second
        self.references: dict[str, np.ndarray] = {}
        self._latest: tuple[Progress, Study] | None = None

    @property
    def done(self) -> int:
        return self.progress.tally.trajectories

    def set_references(self, references: Mapping[str, Numbers]) -> None:
        layouts = self.first_block.info.layouts.values()
        shapes = [layout.shape for layout in layouts] + [each.grid[:1] for each in layouts if self.trial.options.parts]
        self.references = {name: checked_curve(name, curve, shapes) for name, curve in references.items()}
        self._latest = None

    def add(self, sums: Sums, whole: bool, seconds: float) -> None:
        """The first block's time is mostly compilation, so it counts only while there is no other."""
        tally, before, precisions = self.progress
        seconds += before * (tally.trajectories > FIRST_BLOCK)
        self.progress = Progress(tally.add(sums, whole), seconds, precisions).with_precision()

    def study(self) -> Study:
        """The result so far."""
        progress, trial = self.progress, self.trial
        if self._latest is None or self._latest[0] is not progress:
            total, info = progress.tally.total(), self.first_block.info
            scores = {name: score_of(total, name, layout, trial.options) for name, layout in info.layouts.items()}
            times = getattr(trial.model, "times", None)
            is_timed = isinstance(times, np.ndarray) and times.ndim == 1 and times.dtype.kind == "f"
            by_step = trial.truth is None or any(len(score.steps) == trial.steps > 1 for score in scores.values())
            report = Report(
                row="step" if by_step else "entry",
                times=tuple(np.asarray(times)[: trial.steps + info.beyond].tolist()) if is_timed else (),
            )
            fields = {"trajectories": total.trajectories, "steps": trial.steps, "seed": trial.seed}
            self._latest = progress, Study(scores, self.references, report, seconds=progress.seconds, **fields)  # type: ignore[arg-type]
        return self._latest[1]
