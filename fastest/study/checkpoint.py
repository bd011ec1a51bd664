"""The file from which a study resumes: a saved study of the trajectories so far, with their unmerged sums."""

import time
from collections.abc import Callable, Sequence

import numpy as np

from fastest.core import files
from fastest.core.arguments import Numbers
from fastest.core.errors import warn
from fastest.kernels import moments
from fastest.kernels.steps.scoring import Key
from fastest.study import archive, storage
from fastest.study.histogram import Histogram
from fastest.study.point import Point, Progress
from fastest.study.result import Study, described
from fastest.study.schedule import Goal
from fastest.study.storage import Arrays, Header, Saved
from fastest.study.tally import FIRST_BLOCK, Sums, Tally
from fastest.study.trial import FirstBlock

FIRST_SECONDS, LATER_SECONDS = 1.0, 3.0  # between writes
ROUNDING = 1e-10  # by how much, relative to their size, the same scores may differ on another machine
_COUNTS = ("collapsed", "invalid")  # fields of `ErrorMoments` that older files lack


def _fingerprint(first_block: FirstBlock) -> Arrays:
    """Numbers that tell studies apart, since a lambda has no stable name: the first block's draws and scores."""
    parts = {"draws": first_block.extremes}
    for index, name in enumerate(sorted(first_block.info.layouts)):
        table = first_block.sums.of[Key("errors", name)].table
        rms = np.hypot(np.hypot(table[moments.BIAS], table[moments.BIAS_IMAG]), np.abs(table[moments.VARIANCE]) ** 0.5)
        parts |= {f"errors/{index}": rms, f"predicted/{index}": table[moments.PREDICTED]}
    return {f"checkpoint/{key}": array for key, array in parts.items()}


def _agree(saved: np.ndarray, array: np.ndarray) -> bool:
    return saved.shape == array.shape and np.allclose(saved, array, rtol=ROUNDING, atol=0, equal_nan=True)


def _keys(point: Point) -> list[Key]:
    """The order of the sums in a file. Each estimator's moments come first, and are all that format 1 has."""
    return sorted(point.first_block.sums.of, key=lambda key: (key != Key("errors", key.name), key))


def _measure_header(point: Point) -> Header:
    measures, parts = point.trial.options
    return {"measure": sorted(measures), "components": {part: list(chosen) for part, chosen in parts.items()}}


def _packed(point: Point) -> tuple[Header, Arrays]:
    tally, _, precisions = point.progress
    arrays, keys = _fingerprint(point.first_block), _keys(point)
    for index, key in enumerate(keys):
        sums = [part.of[key] for part in tally.parts]
        if key.measure == "quantiles":
            for span, (_, pages, counts) in enumerate(sums):
                folder = f"checkpoint/histograms/{index}/{span}"
                arrays |= {f"{folder}/keys": pages, f"{folder}/counts": counts}
        else:
            arrays[f"checkpoint/moments/{index}"] = np.stack([each.table for each in sums])
    entry = {
        "largest_block": point.first_block.info.largest_block,
        "spans": [part.trajectories for part in tally.parts],
        "tail": tally.tail is not None,
        "scored": [[part.of[key].scored for part in tally.parts] for key in keys],
        "precisions": precisions,
    }
    for field in _COUNTS:
        entry[field] = [[getattr(part.of[key], field, 0) for part in tally.parts] for key in keys]
    return entry | _measure_header(point), arrays


def _tally(saved: Saved, point: Point) -> Tally:
    entry = saved.header["checkpoint"]
    parts = [Sums(int(span), {}) for span in entry["spans"]]
    for index, (key, counts) in enumerate(zip(_keys(point), entry["scored"], strict=True)):
        like = point.first_block.sums.of[key]
        for span, (part, scored) in enumerate(zip(parts, counts, strict=True)):
            if isinstance(like, Histogram):
                entries = int(np.prod(point.first_block.info.layouts[key.name].grid))
                part.of[key] = archive.histogram_in(saved, f"checkpoint/histograms/{index}/{span}", scored, entries)
            else:
                tables = saved.array(f"checkpoint/moments/{index}", "f", (len(parts), *like.table.shape))
                more = {
                    name: int(entry[name][index][span]) for name in _COUNTS if name in entry and name in like._fields
                }
                part.of[key] = type(like)(int(scored), tables[span], **more)
    return Tally(tuple(parts[:-1]), parts[-1]) if entry["tail"] else Tally(tuple(parts))


class Checkpoint:
    """One study's checkpoint. Nothing is written before the file is known to be absent, or this study's own."""

    def __init__(self, path: Numbers) -> None:
        self._path = files.writable("checkpoint", path)
        self._saved = storage.read(self._path) if self._path.exists() else None
        self._written: list[Tally] = []
        self._has_warned = False
        self.seed = None if self._saved is None else archive.unpacked(self._saved).seed

    def resume(self, points: Sequence[Point], goal: Goal, result: Callable[[], Study]) -> None:
        """Load the file's sums into points that have run their first block. `result` gives the study so far."""
        self._points, self._result = points, result
        if self._saved is not None:
            by_setting = {frozenset(point.setting.items()): point for point in points}
            for saved in self._saved.runs() or [self._saved]:
                setting = saved.header.get("setting", {})
                if (point := by_setting.get(frozenset(setting.items()))) is None:
                    has = f"has a run with {described(setting)}" if setting else "is not a sweep"
                    raise self._refusal(f"is of a different study: it {has}")
                self._require_same_study(saved, point)
                point.progress = self._progress(saved, point, goal)
                if point.done <= saved.header["trajectories"]:
                    self._written.append(point.progress.tally)
            self._saved = None
        files.remove_drafts(self._path)
        self.write()
        self._due = time.monotonic() + FIRST_SECONDS

    def is_due(self) -> bool:
        return time.monotonic() >= self._due

    def write(self) -> None:
        """A file that cannot be written, as on a full disk, does not stop the study. The next write tries again."""
        start, tallies = time.monotonic(), [point.progress.tally for point in self._points]
        if list(map(id, tallies)) == list(map(id, self._written)):
            return
        header, arrays = archive.packed(self._result())
        for index, (point, own) in enumerate(zip(self._points, header.get("runs", [header]), strict=True)):
            own["checkpoint"], sums = _packed(point)
            arrays |= {f"runs/{index}/" * (own is not header) + key: array for key, array in sums.items()}
        try:
            storage.write(self._path, header, arrays, archive.version_of(header, arrays))
        except OSError as error:
            self._due = time.monotonic() + LATER_SECONDS
            if not self._has_warned:
                self._has_warned = True
                warn(f"checkpoint {self._path} could not be written, so the study goes on and will try again: {error}")
            return
        self._written = tallies
        self._due = start + max(LATER_SECONDS, 20 * (time.monotonic() - start))  # a slow disk takes at most 5%

    def _refusal(self, reason: str) -> ValueError:
        return ValueError(f"checkpoint {self._path} {reason}. It is left as it is; remove it, or give another path")

    def _require_same_study(self, saved: Saved, point: Point) -> None:
        header, trial, first_block = saved.header, point.trial, point.first_block
        if not isinstance(entry := header.get("checkpoint"), dict):
            raise self._refusal("is a saved study, which lacks the sums to resume from")
        different = "is of a different study" + f" at {described(point.setting)}" * bool(point.setting)
        names = sorted(trial.estimators)
        for what, theirs, ours in [
            ("seed", header["seed"], trial.seed),
            ("steps", header["steps"], trial.steps),
            ("estimators", sorted(score["name"] for score in header["scores"]), names),
            *((what, entry.get(what, type(ours)()), ours) for what, ours in _measure_header(point).items()),
        ]:
            if theirs != ours:
                raise self._refusal(f"{different}: it has {what} {theirs}, not {ours}")
        if header["trajectories"] < first_block.sums.trajectories:  # its first block was cut short
            first_block = trial.begin(header["trajectories"])
        elif header["trajectories"] > first_block.sums.trajectories < FIRST_BLOCK:
            return  # it holds more than is asked for
        with saved.checking():
            changed = [key for key, array in _fingerprint(first_block).items() if not _agree(saved.arrays[key], array)]
            block = entry["largest_block"]
        if changed and changed[0].endswith("draws"):
            raise self._refusal(f"{different}: its model or inputs gave other draws")
        if changed:
            name = names[int(changed[0].rpartition("/")[2])]
            or_truth = ", or the truth is another" * (trial.truth is not None)
            raise self._refusal(f"{different}: estimator {name!r} gave other results on the same draws{or_truth}")
        if block != first_block.info.largest_block:
            raise self._refusal(f"was written by fastest {header['version']}, which adds up in another order")

    def _progress(self, saved: Saved, point: Point, goal: Goal) -> Progress:
        held = saved.header["trajectories"]
        with saved.checking():
            precisions = tuple((int(n), float(found)) for n, found in saved.header["checkpoint"].get("precisions", ()))
            progress = Progress(_tally(saved, point), saved.header["seconds"], precisions)
            storage.expect(progress.tally.trajectories == held, "its sums do not cover its trajectories")
        progress = progress if precisions else progress.with_precision()  # release 0.1.0 recorded none
        if held > goal.trajectories:
            raise self._refusal(f"holds {held:,} trajectories, more than the {goal.trajectories:,} asked for")
        if held > (enough := progress.enough_at(goal.precision) or held):
            raise self._refusal(f"holds {held:,} trajectories, more than the {enough:,} that this precision needs")
        if held == goal.trajectories:
            return progress
        return progress._replace(tally=Tally(progress.tally.subtrees)) if held >= FIRST_BLOCK else point.progress
