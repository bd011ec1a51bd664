"""Running the points of a study, with its progress bar and its checkpoint."""

import collections
import contextlib
import itertools
import time
from collections.abc import Callable, Iterator, Sequence

from fastest.core.arguments import Numbers, flag
from fastest.core.errors import warn
from fastest.core.progress import progress_bar
from fastest.core.simulation import checked_seed
from fastest.kernels.steps.scoring import Key
from fastest.study.checkpoint import Checkpoint
from fastest.study.checks import require_outputs
from fastest.study.cores import one_core
from fastest.study.point import Point
from fastest.study.result import Setting, Study, described
from fastest.study.schedule import Goal, advance, first_blocks
from fastest.study.tally import FIRST_BLOCK
from fastest.study.trial import Trial
from fastest.study.workers import Pool, check_executor, start_workers


@contextlib.contextmanager
def naming_setting(setting: Setting) -> Iterator[None]:
    """Say at which point of a sweep an error arose."""
    try:
        yield
    except Exception as error:
        if setting:
            error.add_note(f"in the sweep's run with {described(setting)}")
        raise


def _warn_of_invalid_covariances(points: Sequence[Point]) -> None:
    counts = collections.Counter[str]()
    for point in points:
        for sums, name in itertools.product(point.progress.tally.parts, point.trial.estimators):
            counts[name] += sums.of[Key("errors", name)].invalid
    for name, count in (+counts).items():
        warn(
            f"estimator {name!r} gave a variance that is negative or NaN, or an indefinite covariance, in {count:,} of "
            f"{sum(point.done for point in points):,} trajectories: they count as failed, and are left out"
        )


class Runner:
    """One executor, one progress bar and one checkpoint, for all the points of a study."""

    def __init__(self, goal: Goal, seed: Numbers, executor: Pool, progress: Numbers, checkpoint: Numbers) -> None:
        check_executor(executor)
        self._goal, self._executor = goal, executor
        self._bar = None if progress is None else flag("progress", progress)
        self._file = None if checkpoint is None else Checkpoint(checkpoint)
        self.seed = checked_seed(self._file.seed if seed is None and self._file is not None else seed)

    def begin(self, trials: Sequence[tuple[Setting, Trial]]) -> list[Point]:
        """Run each trial's first block, so that a mistake shows before the long work. The very first compiles here."""
        (setting, trial), count = trials[0], min(self._goal.trajectories, FIRST_BLOCK)
        with one_core(), naming_setting(setting):
            start = time.perf_counter()
            points = [Point(setting, trial, trial.begin(count), time.perf_counter() - start)]
        (sums := points[0].first_block.sums).merge(sums)  # it compiles too, and that is no part of the study's time
        if len(trials) > 1:
            with (
                start_workers(self._executor, points[0].first_block.info.block_bytes) as workers,
                contextlib.closing(first_blocks(workers, [trial for _, trial in trials[1:]], count)) as results,
            ):
                for setting, trial in trials[1:]:
                    with naming_setting(setting):
                        points.append(Point(setting, trial, *next(results)))
        require_outputs(trials[0][1].options, (a for point in points for a in point.first_block.info.layouts.values()))
        return points

    def finish(self, points: Sequence[Point], result: Callable[[], Study]) -> Study:
        """`result` gives the study of the points as they stand."""
        goal, file, total = self._goal, self._file, self._goal.trajectories * len(points)
        with one_core():
            if file is not None:
                file.resume(points, goal, result)
            try:
                with (
                    progress_bar(self._bar, total - sum(map(goal.left, points)), total) as show,
                    start_workers(
                        self._executor, max(point.first_block.info.block_bytes for point in points)
                    ) as workers,
                    contextlib.closing(advance(workers, points, goal)) as advancing,
                ):
                    for left in advancing:
                        show(total - left)
                        if file is not None and file.is_due():
                            file.write()
            finally:
                if file is not None:
                    file.write()
        _warn_of_invalid_covariances(points)
        return result()
