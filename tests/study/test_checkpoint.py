"""A study resumes to the same bits however it was stopped, and never harms a file that is not its own."""

import _thread
import errno
import itertools
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from study_models import Walk, assert_same_bits, raw, shrunk

import fastest as fe
from fastest.study import checkpoint

ESTIMATORS = {"raw": raw, "shrunk": shrunk}


def study(trajectories=700, **changes):
    return fe.monte_carlo(
        **{"model": Walk(), "steps": 6, "estimators": ESTIMATORS} | changes, trajectories=trajectories
    )


class Counting(Walk):
    drawn = 0

    def simulate(self, steps, trajectories, seed, **options):
        self.drawn += trajectories
        return super().simulate(steps, trajectories, seed, **options)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "study.checkpoint"


@given(st.lists(st.integers(1, 20) | st.integers(1, 600) | st.sampled_from([8, 64, 96, 512]), min_size=2, max_size=3))
def test_asking_for_more_trajectories_extends_a_study_to_the_same_bits(tmp_path_factory, counts):
    path = tmp_path_factory.mktemp("extend") / "study.npz"
    for count in sorted(counts):
        assert_same_bits(study(count, checkpoint=path), study(count))
        assert_same_bits(fe.Study.load(path), study(count))


def test_finished_work_is_not_done_again(path):
    study(1024, checkpoint=path)
    content, model = path.read_bytes(), Counting()
    study(1024, model=model, checkpoint=path)
    assert (model.drawn, path.read_bytes()) == (8, content)
    study(1100, model=model, checkpoint=path)
    assert model.drawn == 8 + 8 + 76
    assert list(path.parent.iterdir()) == [path]


def test_the_order_of_the_estimators_does_not_matter(path):
    backwards = dict(reversed(ESTIMATORS.items()))
    study(100, checkpoint=path)
    assert_same_bits(study(estimators=backwards, checkpoint=path), study(estimators=backwards))


def test_a_study_without_a_seed_resumes_with_the_one_it_drew(path):
    seed = study(100, seed=None, checkpoint=path).seed
    assert_same_bits(study(seed=None, checkpoint=path), study(seed=seed))


def test_failed_trajectories_and_infinite_variances_resume_too(path):
    def rough(y):
        return fe.Estimate(np.where(y > 2, np.nan, 1j * y), np.broadcast_to(np.inf, y.shape), np.arange(6), True)

    estimators = {"rough": rough, "lost": lambda y: np.nan * y}
    study(100, estimators=estimators, checkpoint=path)
    assert_same_bits(study(estimators=estimators, checkpoint=path), study(estimators=estimators))


@pytest.mark.parametrize(
    ("stop", "error"), [(lambda: 1 / 0, RuntimeError), (_thread.interrupt_main, KeyboardInterrupt)]
)
def test_an_error_or_ctrl_c_keeps_the_work_so_far(ctrl_c, path, stop, error):
    once = itertools.count()

    def stopping(y):
        if len(y) >= 256:
            time.sleep(0.3)
            if not next(once):
                stop()
        return y

    with pytest.raises(error):
        study(10**6, estimators=ESTIMATORS | {"raw": stopping}, checkpoint=path)
    assert fe.Study.load(path).trajectories >= 256
    assert_same_bits(study(5000, checkpoint=path), study(5000))


def test_a_checkpoint_is_written_before_the_second_block_and_then_from_time_to_time(path, monkeypatch):
    monkeypatch.setattr(checkpoint, "FIRST_SECONDS", 0.01)
    seen = set()

    def watching(y):
        seen.add(fe.Study.load(path).trajectories if path.exists() else None)
        time.sleep(0.02)
        return y

    study(estimators={"raw": watching}, checkpoint=path)
    assert {None, 8} < seen


SCRIPT = """
import os, signal, sys
import fastest as fe
from fastest.study import checkpoint
from study_models import Walk, raw, shrunk

checkpoint.FIRST_SECONDS = checkpoint.LATER_SECONDS = 0.0
{prelude}
fe.monte_carlo(Walk(), 6, 10**9, {{"raw": raw, "shrunk": shrunk}}, checkpoint=sys.argv[1])
"""
DIE_WHILE_WRITING = """
writes = []
def fsync(descriptor):
    writes.append(descriptor)
    if len(writes) == 3:
        os.ftruncate(descriptor, 1000)
        os.kill(os.getpid(), signal.SIGKILL)
os.fsync = fsync
"""


def start(path, prelude=""):
    folders = os.pathsep.join([str(Path(fe.__file__).parents[1]), str(Path(__file__).parents[1])])
    command = [sys.executable, "-c", SCRIPT.format(prelude=prelude), str(path)]
    return subprocess.Popen(command, env=os.environ | {"PYTHONPATH": folders}, stderr=subprocess.DEVNULL)


def assert_resumes(path):
    count = fe.Study.load(path).trajectories + 1001
    assert_same_bits(study(count, checkpoint=path), study(count))
    assert list(path.parent.iterdir()) == [path]


def test_a_study_killed_while_writing_its_checkpoint_resumes_to_the_same_bits(path):
    assert start(path, DIE_WHILE_WRITING).wait(120) == -signal.SIGKILL
    assert len(list(path.parent.iterdir())) == 2
    assert_resumes(path)


@pytest.mark.parametrize("sent", [signal.SIGKILL, signal.SIGINT])
def test_a_process_stopped_by_a_signal_resumes_to_the_same_bits(path, sent):
    with start(path, "signal.signal(signal.SIGINT, signal.default_int_handler)") as process:
        try:
            while process.poll() is None and not (path.exists() and fe.Study.load(path).trajectories > 1000):
                time.sleep(0.01)
            process.send_signal(sent)
            assert process.wait(60) == -sent
        finally:
            process.kill()
    assert_resumes(path)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"seed": 1}, "seed 0, not 1"),
        ({"steps": 7}, "steps 6, not 7"),
        ({"model": Walk(noise=1.000001)}, "other draws"),
        ({"model": Walk(shape=(2,))}, "other draws"),
        ({"estimators": {"raw": raw}}, "estimators"),
        ({"estimators": {"raw": shrunk, "shrunk": raw}}, "estimator 'raw' gave other results"),
        ({"estimators": {"raw": raw, "shrunk": lambda y: 0.9000001 * y}}, "estimator 'shrunk' gave other results"),
        ({"trajectories": 99}, "holds 100 trajectories, more than the 99"),
    ],
)
def test_a_checkpoint_of_a_different_study_is_refused_and_left_alone(path, changes, message):
    study(100, checkpoint=path)
    content = path.read_bytes()
    with pytest.raises(ValueError, match=f"checkpoint .*{message}"):
        study(checkpoint=path, **changes)
    assert path.read_bytes() == content


@pytest.mark.parametrize(
    "spoil",
    [
        lambda path: path.write_text("my thesis"),
        lambda path: path.write_bytes(b""),
        lambda path: path.write_bytes(path.read_bytes()[:-100]),
        lambda path: fe.Study.load(path).save(path),
    ],
    ids=["foreign", "empty", "cut short", "saved study"],
)
def test_a_file_that_is_no_checkpoint_is_refused_and_left_alone(path, spoil):
    study(100, checkpoint=path)
    spoil(path)
    content = path.read_bytes()
    with pytest.raises(ValueError, match="saved study"):
        study(checkpoint=path)
    assert path.read_bytes() == content


def test_a_full_disk_costs_one_warning_and_not_the_study(path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    study(100, checkpoint=path)
    monkeypatch.setattr(checkpoint, "FIRST_SECONDS", 0.0)
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        with pytest.warns(RuntimeWarning, match="could not be written.*No space") as caught:
            assert_same_bits(study(checkpoint=path), study())
    assert (len(caught), fe.Study.load(path).trajectories) == (1, 100)
    assert_resumes(path)


def test_the_folder_is_synced_after_the_rename(path, monkeypatch):
    synced = []
    monkeypatch.setattr(os, "fsync", lambda file: synced.append((os.fstat(file).st_ino, path.exists())))
    study(8, checkpoint=path)
    assert synced == [(path.stat().st_ino, False), (path.parent.stat().st_ino, True)]


def test_an_unwritable_checkpoint_is_reported_before_any_work(tmp_path):
    model = Counting()
    for path, error in [(tmp_path / "no" / "file", FileNotFoundError), (tmp_path, IsADirectoryError), (3, TypeError)]:
        with pytest.raises(error, match="checkpoint"):
            study(model=model, checkpoint=path)
    assert model.drawn == 0


@pytest.mark.filterwarnings("ignore:checkpoint .* will try again")
@pytest.mark.parametrize("refused", [range(1, 4), range(12)])
def test_a_file_that_a_reader_holds_open_as_on_windows_is_tried_again(refused, tmp_path, monkeypatch):
    attempts, replace = itertools.count(), Path.replace

    def held_open(draft, target):
        if next(attempts) in refused:
            raise PermissionError(13, "Access is denied")
        return replace(draft, target)

    monkeypatch.setattr(Path, "replace", held_open)
    monkeypatch.setattr("fastest.core.files.RETRY_SECONDS", [0.0] * 8)
    fe.monte_carlo(Walk(), 3, 40, {"raw": raw}, checkpoint=tmp_path / "file")
    assert fe.Study.load(tmp_path / "file").trajectories == 40
