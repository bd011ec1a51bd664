"""A study as the header and the arrays of a file, and back."""

from types import UnionType

import numpy as np

from fastest.core import files
from fastest.core.arguments import Numbers
from fastest.kernels.measures import BINS, OCTAVES
from fastest.study import storage
from fastest.study.histogram import Histogram
from fastest.study.result import Name, Report, Study, contents_of
from fastest.study.score import ARRAYS, Average, Details, Difference, Score, details
from fastest.study.storage import Arrays, Header, Saved, expect

_PUBLIC_FIELDS: dict[str, type | UnionType] = {
    "trajectories": int,
    "steps": int | None,
    "seed": int,
    "seconds": int | float,
    "version": str,
}
_FIRST_FORMAT = {"name", "failed", "predicted"}  # all that it knows of a score


def _packed_score(score: Score, folder: str, arrays: Arrays) -> Header:
    """Adds the score's arrays to `arrays`."""
    more = details(score)
    fields = {field: getattr(score, field) for field in (*ARRAYS, "steps", "nees", "coverage")}
    fields["average_stderr"] = np.array(more.average_stderr)
    if more.histogram is not None:
        fields |= {"histogram/keys": more.histogram.keys, "histogram/counts": more.histogram.counts}
    for kind, pairs in {"differences": more.differences, "averages": more.averages}.items():
        for i, (pair, average) in enumerate(pairs.values()):
            named = {"mean": pair[0], "stderr": pair[1], "average_stderr": np.array(average)}
            fields |= {f"{kind}/{i}/{field}": array for field, array in named.items()}
    arrays |= {f"{folder}/{field}": array for field, array in fields.items() if array is not None}
    parts = enumerate(more.parts.items())
    optional = {
        "collapsed": score.collapsed,
        "nees_band": score.nees_band,
        "coverage": score.coverage is not None,
        "histogram": more.histogram and {"scored": more.histogram.scored},
        "differences": list(more.differences),
        "averages": list(more.averages),
        "components": more.components,
        "parts": [{"name": name} | _packed_score(part, f"{folder}/parts/{i}", arrays) for i, (name, part) in parts],
    }
    entry = {"failed": score.failed, "predicted": score.predicted is not None}
    return entry | {key: value for key, value in optional.items() if value}


def packed(study: Study) -> tuple[Header, Arrays]:
    contents = contents_of(study)
    arrays = {f"references/{index}": curve for index, curve in enumerate(contents.references.values())}
    header: Header = {field: getattr(study, field) for field in _PUBLIC_FIELDS} | {"report": contents.report._asdict()}
    header["references"] = list(contents.references)
    header["scores"] = [
        {"name": name} | _packed_score(score, f"scores/{index}", arrays)
        for index, (name, score) in enumerate(study.items())
    ]
    if contents.reports:
        header["cases"] = {case: report._asdict() for case, report in contents.reports}
    for index, (setting, run) in enumerate(contents.runs):
        inner, numbers = packed(run)
        header.setdefault("runs", []).append(inner | {"setting": setting})
        arrays |= {f"runs/{index}/{key}": array for key, array in numbers.items()}
    return header, arrays


def version_of(header: Header, arrays: Arrays) -> int:
    """The oldest format that holds all of a study, so that the most releases can read it."""
    if any("averages" in entry for each in [header, *header.get("runs", ())] for entry in each["scores"]):
        return 3
    plain = all(entry.keys() == _FIRST_FORMAT for entry in header["scores"]) and arrays["scores/0/mse"].ndim
    return 1 if plain and header.keys().isdisjoint({"runs", "cases"}) and header["report"]["row"] != "entry" else 2


def histogram_in(saved: Saved, folder: str, scored: int, entries: int) -> Histogram:
    keys = saved.array(f"{folder}/keys", "i")
    expect((np.diff(keys, prepend=-1, append=entries * OCTAVES) > 0).all(), f"{folder}/keys are out of order")
    return Histogram(int(scored), keys, saved.array(f"{folder}/counts", "iu", (len(keys), BINS)))


def _score(saved: Saved, folder: str, entry: Header) -> Score:
    shape = saved.arrays[f"{folder}/mse"].shape
    rows = shape[:1] or (1,)

    def array(field: str, kinds: str = "f", shape: tuple[int, ...] = shape) -> np.ndarray:
        return saved.array(f"{folder}/{field}", kinds, shape)

    def difference(at: str) -> tuple[Difference, float]:
        return Difference(array(f"{at}/mean"), array(f"{at}/stderr")), float(array(f"{at}/average_stderr", shape=()))

    def average(at: str) -> tuple[Average, float]:
        own = rows + saved.arrays[f"{folder}/{at}/mean"].shape[1:]
        mean, stderr = (array(f"{at}/{field}", shape=own) for field in Average._fields)
        return Average(mean, stderr), float(array(f"{at}/average_stderr", shape=()))

    counted, band, mse = entry.get("histogram"), entry.get("nees_band"), array("mse")
    more = Details(
        float(array("average_stderr", shape=())),
        histogram_in(saved, f"{folder}/histogram", counted["scored"], mse.size) if counted else None,
        {part["name"]: _score(saved, f"{folder}/parts/{i}", part) for i, part in enumerate(entry.get("parts", ()))},
        tuple(entry.get("components", ())),
        {other: difference(f"differences/{i}") for i, other in enumerate(entry.get("differences", ()))},
        {output: average(f"averages/{i}") for i, output in enumerate(entry.get("averages", ()))},
    )
    return Score(
        mse=mse,
        stderr=array("stderr"),
        predicted=array("predicted") if entry["predicted"] else None,
        bias=array("bias", "fc"),
        variance=array("variance"),
        steps=array("steps", "ifbU" if saved.header["report"]["parameter"] else "if", rows),
        failed=int(entry["failed"]),
        collapsed=int(entry.get("collapsed", 0)),
        nees=array("nees", shape=rows) if band else None,
        nees_band=(float(band[0]), float(band[1])) if band else None,
        coverage=array("coverage") if entry.get("coverage") else None,
        _details=more,
    )


def _key(name: Name) -> Name:
    return name if isinstance(name, str) else tuple(name)


def _as_tuples(value: object) -> object:
    return tuple(map(_as_tuples, value)) if isinstance(value, list) else value


def _report(entry: Header) -> Report:
    shown = (entry.get(field, default) for field, default in Report._field_defaults.items())
    return Report._make(map(_as_tuples, shown))


def _study(saved: Saved) -> Study:
    header = saved.header
    scores = {_key(entry["name"]): _score(saved, f"scores/{i}", entry) for i, entry in enumerate(header["scores"])}
    references = {_key(name): saved.array(f"references/{i}", "f") for i, name in enumerate(header["references"])}
    shapes = {each.mse.shape for score in scores.values() for each in (score, *details(score).parts.values())}
    expect(all(curve.shape in shapes for curve in references.values()), "a reference fits no score")
    for field, kind in _PUBLIC_FIELDS.items():
        expect(isinstance(header[field], kind), f"its {field} is {header[field]!r:.40}")
    reports = [(case, _report(entry)) for case, entry in header.get("cases", {}).items()]
    runs = [(dict(run.header["setting"]), _study(run)) for run in saved.runs()]
    fields = {field: header[field] for field in _PUBLIC_FIELDS}
    study = Study(scores, references, _report(header["report"]), reports, runs, **fields)
    repr(study)  # whatever does not fit together fails here, and not in the user's hands
    return study


def unpacked(saved: Saved) -> Study:
    with saved.checking():
        return _study(saved)


def save(study: Study, path: Numbers) -> None:
    header, arrays = packed(study)
    storage.write(files.writable("path", path), header, arrays, version_of(header, arrays))


def load(path: Numbers) -> Study:
    return unpacked(storage.read(files.checked_path("path", path)))
