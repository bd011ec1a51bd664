"""Unusual ways to run: from a zip file, after the main thread has ended, and with Ctrl-C during a compile."""

import collections
import os
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

from fastest.kernels.base import threads

ROOT = Path(__file__).parents[2]


def printed(code, cwd=ROOT, **environment):
    command, environment = [sys.executable, "-c", code], os.environ | {"PYTHONPATH": str(ROOT)} | environment
    done = subprocess.run(command, env=environment, cwd=cwd, capture_output=True, text=True, timeout=600, check=False)
    assert (done.returncode, done.stderr) == (0, ""), done.stderr
    return done.stdout.strip()


def test_ctrl_c_at_any_moment_of_the_first_compile_leaves_the_call_working(tmp_path):
    code = """
import _thread, signal, sys, threading, fastest as fe
signal.signal(signal.SIGINT, signal.default_int_handler)

def dropped(report):  # in any program, Python drops an interrupt that meets a finalizer or a weak reference's callback
    is_pythons = report.exc_type is KeyboardInterrupt and "ctypes" not in (report.err_msg or "")  # as LLVM's are
    sent.clear() if is_pythons else sys.__unraisablehook__(report)

def call():
    return fe.StateSpace(1, 1, 0, 1, P0=1).smooth([2, 4]).mean

sys.unraisablehook = dropped
heard = 0
for attempt in range(40):
    timer, sent = threading.Timer(0.005 * 1.15**attempt, lambda: (sent.append(1), _thread.interrupt_main())), []
    try:
        timer.start()
        call()
        timer.cancel()
        timer.join()
        assert not sent, "an interrupt was swallowed"
        break
    except KeyboardInterrupt:
        heard += 1
print(heard > 3, call(), signal.getsignal(signal.SIGINT) is signal.default_int_handler)
"""
    assert printed(code, NUMBA_CACHE_DIR=str(tmp_path)) == "True [2. 2.] True"


@pytest.mark.parametrize("first", ["import fastest", ""])
def test_a_thread_can_go_on_after_the_main_one_has_ended(first):
    code = f"""
import threading
{first}

def work():
    threading.main_thread().join()
    import numpy as np, fastest as fe
    fe.set_threads(2)
    model = fe.StateSpace(1, 1, 0, 1, P0=1)
    print(model.filter(np.ones((64, 100_000))).mean[:, 0].sum(), fe.monte_carlo(model, 5, 100).trajectories)

threading.Thread(target=work).start()
"""
    assert printed(code) == "32.0 100"


def test_two_versions_in_zip_files_each_run_their_own_code(tmp_path):
    for version in (1, 2):
        with zipfile.ZipFile(archive := tmp_path / f"{version}.zip", "w") as file:
            for folder, inside in (("fastest", "fastest"), ("kernels", "fastest/kernels")):
                for source in (ROOT / folder).rglob("*.py"):
                    if source.parent != ROOT / "fastest" / "kernels":
                        file.write(source, f"{inside}/{source.relative_to(ROOT / folder).as_posix()}")
            kernel = f"from fastest.kernels.base.jit import jit\nversion = jit(lambda: {version})"
            file.writestr("fastest/kernels/probe.py", kernel)
        code = "from fastest.kernels import probe; print(probe.version())"
        assert printed(code, tmp_path, PYTHONPATH=str(archive), NUMBA_CACHE_DIR=str(tmp_path / "cache")) == str(version)


def test_each_item_is_run_once_however_the_threads_race(monkeypatch):
    """Only a Python without the GIL races within one call of `next` or `popleft`."""
    monkeypatch.setattr(threads, "_count", 8)
    seen = collections.deque()
    threads.each(seen.append, range(200_000), 1e9)
    assert sorted(seen) == list(range(200_000))
