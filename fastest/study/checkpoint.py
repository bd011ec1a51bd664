"""The file from which a study resumes: a saved study of the trajectories so far, with their unmerged sums."""

import time
from typing import Any, NamedTuple

import numpy as np

from fastest.core import files
from fastest.core.simulation import Simulation
from fastest.kernels import moments
from fastest.study import storage
from fastest.study.result import Study
from fastest.study.score import Score
from fastest.study.tally import FIRST_BLOCK, ErrorMoments, Sums, Tally
from fastest.study.trial import Trial

FIRST_SECONDS, LATER_SECONDS = 1.0, 3.0  # between writes
ROUNDING = 1e-10  # by how much, relative to their size, the same scores may differ on another machine


class State(NamedTuple):
    tally: Tally
    seconds: float

    def study(self, trial: Trial) -> Study:
        total = self.tally.total()
        scores = {name: Score._of(total.moments[name], form, total.trajectories) for name, form in trial.forms.items()}
        return Study(scores, total.trajectories, trial.steps, trial.seed, self.seconds)


def _fingerprint(draws: Simulation, head: Sums) -> dict[str, np.ndarray]:
    """Numbers that tell studies apart, since a lambda has no stable name: the first block's draws and scores."""
    marks = {"draws": np.concatenate([np.abs(array).max(axis=0, initial=0).ravel() for array in draws])}
    for index, name in enumerate(sorted(head.moments)):
        table = head.moments[name].table
        rms = np.hypot(np.hypot(table[moments.BIAS], table[moments.BIAS_IMAG]), np.abs(table[moments.VARIANCE]) ** 0.5)
        marks |= {f"errors/{index}": rms, f"predicted/{index}": table[moments.PREDICTED]}
    return {f"checkpoint/{key}": mark for key, mark in marks.items()}


class Checkpoint:
    """One study's checkpoint. Nothing is written before the file is known to be absent, or this study's own."""

    def __init__(self, path: Any) -> None:
        self._path = files.writable("checkpoint", path)
        self._saved = storage.read(self._path) if self._path.exists() else None
        self._written: Tally | None = None
        self.seed = None if self._saved is None else Study._restore(self._saved).seed

    def resume(self, trial: Trial, draws: Simulation, begun: State, trajectories: int) -> State:
        """The state to go on from. `begun` holds the first block, whose `draws` are given."""
        self._trial, self._names = trial, sorted(trial.estimators)
        head = begun.tally.total()
        self._marked, self._marks = head.trajectories, _fingerprint(draws, head)
        state = begun if self._saved is None else self._recognised(self._saved, begun, trajectories)
        files.remove_drafts(self._path)
        if self._saved is None:
            self.write(state)
        self._due = time.monotonic() + FIRST_SECONDS
        return state

    def is_due(self) -> bool:
        return time.monotonic() >= self._due

    def write(self, state: State) -> None:
        if state.tally is self._written:
            return
        start, parts = time.monotonic(), state.tally.parts
        header, arrays = state.study(self._trial)._contents()
        header["checkpoint"] = {
            "largest_block": self._trial.largest_block,
            "spans": [part.trajectories for part in parts],
            "tail": state.tally.tail is not None,
            "scored": [[part.moments[name].scored for part in parts] for name in self._names],
        }
        for index, name in enumerate(self._names):
            arrays[f"checkpoint/moments/{index}"] = np.stack([part.moments[name].table for part in parts])
        storage.write(self._path, header, arrays | self._marks)
        self._written = state.tally
        self._due = start + max(LATER_SECONDS, 20 * (time.monotonic() - start))  # a slow disk takes at most 5%

    def _refusal(self, reason: str) -> ValueError:
        return ValueError(f"checkpoint {self._path} {reason}. It is left as it is; remove it, or give another path")

    def _recognised(self, saved: storage.Saved, begun: State, trajectories: int) -> State:
        study, trial = Study._restore(saved), self._trial
        if "checkpoint" not in saved.header:
            raise self._refusal("is a saved study, which lacks the sums to resume from")
        for what, theirs, ours in [
            ("seed", study.seed, trial.seed),
            ("steps", study.steps, trial.steps),
            ("estimators", sorted(study), self._names),
        ]:
            if theirs != ours:
                raise self._refusal(f"is of a different study: it has {what} {theirs}, not {ours}")
        if study.trajectories > trajectories:
            raise self._refusal(f"holds {study.trajectories:,} trajectories, more than the {trajectories:,} asked for")
        marks = self._marks
        if study.trajectories < self._marked:  # its first block was cut short, and its fingerprint with it
            marks = _fingerprint(*trial.begin(study.trajectories)[1:])
        with saved.checking():
            changed = [key for key, mark in marks.items() if not _agree(saved.arrays[key], mark)]
        if changed and changed[0].endswith("draws"):
            raise self._refusal("is of a different study: its model or inputs gave other draws")
        if changed:
            name = self._names[int(changed[0].rpartition("/")[2])]
            raise self._refusal(f"is of a different study: estimator {name!r} gave other results on the same draws")
        with saved.checking():
            tally, block = self._tally(saved, begun.tally.total()), saved.header["checkpoint"]["largest_block"]
            storage.expect(tally.trajectories == study.trajectories, "its sums do not cover its trajectories")
        if block != trial.largest_block:
            raise self._refusal(f"was written by fastest {study.version}, which adds up in another order")
        self._written = tally
        if tally.trajectories == trajectories:
            return State(tally, study.seconds)
        return State(Tally(tally.subtrees), study.seconds) if tally.trajectories >= FIRST_BLOCK else begun

    def _tally(self, saved: storage.Saved, head: Sums) -> Tally:
        entry = saved.header["checkpoint"]
        parts = [Sums(int(span), {}) for span in entry["spans"]]
        for index, name in enumerate(self._names):
            tables = saved.array(f"checkpoint/moments/{index}", "f", (len(parts), *head.moments[name].table.shape))
            for part, scored, table in zip(parts, entry["scored"][index], tables, strict=True):
                part.moments[name] = ErrorMoments(int(scored), table)
        return Tally(tuple(parts[:-1]), parts[-1]) if entry["tail"] else Tally(tuple(parts))


def _agree(saved: np.ndarray, mark: np.ndarray) -> bool:
    return saved.shape == mark.shape and np.allclose(saved, mark, rtol=ROUNDING, atol=0, equal_nan=True)
