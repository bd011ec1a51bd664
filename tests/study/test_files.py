"""Saved studies open again, for ever, and nothing else opens as one."""

import json
import os
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from study_models import EVERYTHING, Fixed, Walk, assert_same_bits, assert_scores, raw

import fastest as fe
from fastest.recipes import NamedStudy

VERSION_1 = Path(__file__).parents[1] / "data" / "study-version-1.npz"
VERSION_2 = VERSION_1.with_name("study-version-2.npz")
CHECKPOINT_2 = VERSION_1.with_name("checkpoint-version-2.npz")
CHECKPOINT_3 = VERSION_1.with_name("checkpoint-version-3.npz")


class Table:
    """The model of the version-1 file: four trajectories of a zero signal."""

    def simulate(self, steps, trajectories, seed, first):
        return np.zeros((4, 2)), np.array([[1.0, 2], [3, -2], [-1, 0], [9, 4]])


def claiming(y):
    return fe.Estimate(y, np.broadcast_to([20.0, 5.0], y.shape), np.arange(2), True)


def test_a_version_1_file_opens():
    study = fe.Study.load(VERSION_1)
    assert (study.trajectories, study.steps, study.seed, study.seconds, study.version) == (4, 2, 2**70, 2.0, "0.1.0")
    first, second = study["raw"], study["turned"]
    np.testing.assert_allclose([first.mse, first.bias, first.variance], [[23, 6], [3, 1], [14, 5]])
    np.testing.assert_allclose(first.stderr**2, [1132 / 3, 12])
    np.testing.assert_allclose([second.mse, second.bias], [[11 / 3, 8 / 3], [1j, 0]])
    assert (first.predicted.tolist(), first.failed, second.predicted, second.failed) == ([20, 5], 0, None, 1)
    assert all(word in str(study) for word in ("A title", "bound", "A finding."))


ERRORS = np.array([[1.0, 2], [3, -2], [-1, 0], [9, 4]] * 50)


def tabled(trajectories, spy=lambda gain, y: None, **options):
    """The sweep of the version-2 files, which are never written again.

    One is its result for four trajectories. The other is its checkpoint for 200, when an error at trajectory 48 of the
    second point stopped it.
    """

    def setup(gain):
        return Fixed(ERRORS), {"raw": claiming, "scaled": lambda y: spy(gain, y) or gain * y}

    options |= {"measure": EVERYTHING, "components": {"it": [0]}, "references": {"bound": [1, 2]}}
    return fe.sweep(setup, {"gain": [2, 3]}, 2, trajectories, **options)


@pytest.mark.parametrize(("path", "counts"), [(VERSION_2, [4, 4]), (CHECKPOINT_2, [200, 48])])
def test_a_version_2_file_opens(path, counts):
    study = fe.Study.load(path)
    run = study.run(gain=3)
    assert [study.run(gain=2).trajectories, run.trajectories] == counts
    np.testing.assert_allclose([study["scaled"].mse, study.references["bound"]], [[58, 130.5], [1, 2]])
    np.testing.assert_allclose([run["raw"].nees, run["raw"].coverage], [[23 / 20, 6 / 5], [0.75, 1]])
    np.testing.assert_allclose([run.difference("scaled", "raw").mean, run["raw"].of("it").mse], [[184, 48], [23, 6]])
    np.testing.assert_allclose(run["raw"].quantile(0.5), [2, 2], rtol=0.01)


def test_an_unfinished_version_2_checkpoint_resumes_where_it_stopped(tmp_path):
    seen = []
    resumed = tabled(200, lambda gain, y: seen.extend([gain] * len(y)), checkpoint=shutil.copy(CHECKPOINT_2, tmp_path))
    assert (seen.count(2), seen.count(3)) == (8, 8 + 200 - 48)  # by the first eight it knows its study
    assert_scores(resumed.run(gain=3)["scaled"], 3 * ERRORS)
    for gain in (2, 3):
        assert_same_bits(resumed.run(gain=gain), tabled(200).run(gain=gain))


def counted(trajectories, **options):
    """The study of the version-3 file, which is its checkpoint for 16 trajectories and is never written again."""
    own = fe.Recursion(lambda _, y, t, u: ((), {"mean": y, "large": y > 2.5, "pair": [y, y if y else np.nan]}), ())
    return fe.monte_carlo(Fixed(ERRORS), 2, trajectories, {"own": own.filter}, measure=["large", "pair"], **options)


def test_a_version_3_file_opens_and_resumes(tmp_path):
    score = fe.Study.load(CHECKPOINT_3)["own"]
    np.testing.assert_allclose(score.average("large"), [[0.5, 0.25], np.sqrt(np.array([1 / 4, 3 / 16]) / 15)])
    np.testing.assert_allclose(score.average("pair").mean, [[3, 3], [1, 4 / 3]])
    resumed = counted(200, checkpoint=shutil.copy(CHECKPOINT_3, tmp_path))["own"]
    np.testing.assert_allclose(resumed.average("pair"), counted(200)["own"].average("pair"), rtol=1e-13)


def test_a_saved_study_has_the_same_bits_at_exactly_the_path_given(tmp_path):
    names = {"a/b": raw, "": raw, "ñ 中\n": lambda y: 1j * y}
    study = fe.monte_carlo(Walk(shape=(2,)), 4, 30, names, seed=None)
    study.save(str(tmp_path / "no suffix"))
    assert [path.name for path in tmp_path.iterdir()] == ["no suffix"]
    assert_same_bits(fe.Study.load(tmp_path / "no suffix"), study)
    assert_same_bits(pickle.loads(pickle.dumps(study)), study)
    with np.load(tmp_path / "no suffix", allow_pickle=False) as archive:
        header = json.loads(archive["header"].item())
        assert (archive["format_version"], header["version"], header["seed"]) == (1, fe.__version__, study.seed)
        np.testing.assert_array_equal(archive["scores/2/bias"], study["ñ 中\n"].bias)


def test_sweeps_of_several_cases_are_one_file(tmp_path):
    swept = fe.sweep(lambda n: (Walk(), {"raw": raw}), {"n": [2, 5]}, lambda n: n, 20, at=-1, references={"b": [1, 2]})
    study = NamedStudy(lambda **_: ({"one": swept, "two": swept.run(n=5)}, ["Found."]), (1,), True, False, "").run()
    study.save(tmp_path / "study.npz")
    loaded = fe.Study.load(tmp_path / "study.npz")
    assert_same_bits(loaded, study)
    assert (loaded._report, loaded._reports) == (study._report, study._reports)


def test_saving_keeps_links_and_permissions(tmp_path):
    target, link = tmp_path / "target", tmp_path / "link"
    target.touch(0o600)
    link.symlink_to(target)
    fe.Study.load(VERSION_1).save(link)
    assert (link.is_symlink(), target.stat().st_mode & 0o777, fe.Study.load(target).trajectories) == (True, 0o600, 4)


def test_a_save_that_fails_leaves_the_old_file(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError("No space left on device")

    path = tmp_path / "study.npz"
    path.write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        fe.Study.load(VERSION_1).save(path)
    assert (list(tmp_path.iterdir()), path.read_text()) == ([path], "old")


def test_only_a_regular_file_is_replaced(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(PermissionError, match="not a regular file"):
        fe.Study.load(VERSION_1).save(tmp_path / "pipe")


def rewritten(path, **changes):
    with np.load(VERSION_1) as archive:
        np.savez(path, **{key: value for key, value in (dict(archive) | changes).items() if value is not None})
    return path


def test_a_newer_file_asks_for_an_upgrade(tmp_path):
    with pytest.raises(ValueError, match=r"format version 4, newer .*upgrade"):
        fe.Study.load(rewritten(tmp_path / "new.npz", format_version=4, header=None))


@pytest.mark.parametrize(
    "changes",
    [
        {"format": None},
        {"format_version": 0},
        {"header": "[]"},
        {"header": "{"},
        {"scores/0/predicted": None},
        {"scores/0/bias": np.zeros(3)},
        {"scores/1/steps": np.array(["a", "b"])},
        {"references/0": np.zeros(7)},
    ],
    ids=str,
)
def test_a_foreign_or_inconsistent_archive_is_refused(tmp_path, changes):
    with pytest.raises(ValueError, match=r"other\.npz is damaged, or is not a saved study"):
        fe.Study.load(rewritten(tmp_path / "other.npz", **changes))


def test_loading_never_unpickles(tmp_path):
    class Trap:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "sprung"),)

    (tmp_path / "plain").write_bytes(pickle.dumps(Trap()))
    for path in (tmp_path / "plain", rewritten(tmp_path / "inside.npz", header=np.array([Trap()]))):
        with pytest.raises(ValueError, match="not a saved study"):
            fe.Study.load(path)
    assert not (tmp_path / "sprung").exists()


@given(st.randoms(use_true_random=False))
def test_a_damaged_file_is_refused_unless_the_damage_is_harmless(tmp_path_factory, random):
    path, content = tmp_path_factory.mktemp("damage") / "study.npz", bytearray(VERSION_1.read_bytes())
    path.write_bytes(content[: random.randrange(len(content))])
    with pytest.raises(ValueError, match="damaged"):
        fe.Study.load(path)
    content[random.randrange(len(content))] ^= 1 << random.randrange(8)
    path.write_bytes(content)
    try:
        outcome = fe.Study.load(path)
    except ValueError as error:
        outcome = str(error)
    if isinstance(outcome, str):
        assert "damaged" in outcome
    else:
        assert_same_bits(outcome, fe.Study.load(VERSION_1))


@pytest.mark.parametrize("call", [fe.Study.load, lambda path: fe.Study.load(VERSION_1).save(path)])
def test_a_bad_path_gets_a_clear_error(tmp_path, call):
    for value in (None, 3, b"study.npz"):
        with pytest.raises(TypeError, match="path must be the path of a file"):
            call(value)
    with pytest.raises(FileNotFoundError, match="nowhere"):
        call(tmp_path / "nowhere" / "study.npz")
    with pytest.raises(IsADirectoryError):
        call(tmp_path)
