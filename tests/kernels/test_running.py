"""Threads, processes, Ctrl-C and the disk cache."""

import multiprocessing
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numba
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import fastest as fe
from fastest.kernels.base import threads
from fastest.kernels.base.jit import jit

MODEL = fe.StateSpace(0.9, 1.0, 0.1, 0.5, P0=1.0)
ROOT = Path(fe.__file__).parents[1]
FILTER = """
import fastest as fe
fe.StateSpace(0.5, 1, 0.75, 1, P0="stationary")  # a kernel that calls routines
print(fe.Recursion(lambda x, y, t, u: (x + y, {"mean": x}), 1.0).filter([1, 1]).mean)  # and a scan
"""


def python(code, **environment):
    environment = {**os.environ, "PYTHONPATH": str(ROOT), **environment}
    command = [sys.executable, "-W", "error", "-c", code]
    return subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True)


def printed(process):
    with process:
        output = process.communicate(timeout=300)[0]
    assert process.returncode == 0
    return output.strip()


@pytest.fixture(scope="module")
def y():
    y = MODEL.simulate(500, 2001, seed=0).observations
    y[::7, ::13] = np.nan
    return y


def smoothed(y):
    return MODEL.smooth(y).mean


def test_results_do_not_depend_on_the_number_of_threads(y):
    before, results = threads.count(), []
    try:
        for count in (1, 2, 5):
            fe.set_threads(count)
            estimate = MODEL.replace().smooth(y)
            results.append([estimate.mean, estimate.cov, MODEL.simulate(500, 2001, seed=0).signal])
    finally:
        fe.set_threads(before)
    assert_array_equal(results[0], results[1])
    assert_array_equal(results[0], results[2])


def test_several_threads_can_call_one_model(y):
    parts = [y[:, :steps] for steps in (500, 100, 300) * 4]
    expected = list(map(smoothed, parts))
    with ThreadPoolExecutor(4) as pool:
        for ours, alone in zip(pool.map(smoothed, parts), expected, strict=True):
            assert_array_equal(ours, alone)


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.parametrize("method", sorted({"fork", "spawn"} & set(multiprocessing.get_all_start_methods())))
def test_a_child_process_works_after_the_parent_has(y, method):
    expected = smoothed(y)
    with multiprocessing.get_context(method).Pool(1) as pool:
        assert_array_equal(pool.apply_async(smoothed, [y]).get(timeout=300), expected)


@pytest.mark.parametrize("cov", [True, False])
def test_ctrl_c_ends_a_call_that_would_take_hours_and_the_library_still_works(cov):
    process = python(f"""
import numpy as np, signal, fastest as fe
signal.signal(signal.SIGINT, signal.default_int_handler)
fe.set_threads(1)  # so the next long call can start only when the kernel has really stopped
model, y = fe.StateSpace(1, 1, 0, 1, P0=1), np.ones(4_000_000)
model.smooth(y[:9], lag=2)
try:
    print("started", flush=True)
    model.smooth(y, lag=2_000_000, cov={cov})
except KeyboardInterrupt:
    print(model.filter(y).mean[0])
""")
    assert process.stdout.readline() == "started\n"
    time.sleep(1)
    process.send_signal(signal.SIGINT)
    assert printed(process) == "0.5"


@pytest.mark.parametrize("rate", ["-2e4 * (x - 1)", "-x * [1][int(t) * 0]"])
def test_ctrl_c_ends_a_long_integration_also_of_a_python_function(rate):
    process = python(f"""
import numpy as np, signal, warnings, fastest as fe
signal.signal(signal.SIGINT, signal.default_int_handler)
warnings.simplefilter("ignore")
fe.set_threads(1)
y = np.ones(1_000_000)
model = fe.ContinuousDiscrete(lambda x, t, u: {rate}, lambda x, t, u: x, 1, 1, times=np.arange(1e6), x0=0, P0=1)
model.filter(y[:2])
try:
    print("started", flush=True)
    model.filter(y)
except KeyboardInterrupt:
    print(model.filter(y[:9]).mean[0])
""")
    assert process.stdout.readline() == "started\n"
    time.sleep(1)
    process.send_signal(signal.SIGINT)
    assert printed(process) == "0.5"


def test_the_cache_survives_a_race_and_damage_and_is_used(tmp_path):
    racing = [python(FILTER, NUMBA_CACHE_DIR=str(tmp_path)) for _ in range(3)]
    assert [printed(process) for process in racing] == ["[1. 2.]"] * 3
    files = [file for file in tmp_path.rglob("*") if file.is_file()]
    for i, file in enumerate(files):
        content = file.read_bytes()
        file.write_bytes(content[:100] if i % 2 else content[:-500] + bytes(500))
    assert printed(python(FILTER, NUMBA_CACHE_DIR=str(tmp_path))) == "[1. 2.]"
    stamps = [file.stat().st_mtime_ns for file in files]
    assert printed(python(FILTER, NUMBA_CACHE_DIR=str(tmp_path))) == "[1. 2.]"
    assert files
    assert stamps == [file.stat().st_mtime_ns for file in files]


def test_a_home_folder_that_cannot_be_written_is_no_obstacle(tmp_path):
    (home := tmp_path / "home").touch()  # a file in place of the folder stops root too
    assert printed(python(FILTER, HOME=str(home), XDG_CACHE_HOME="", NUMBA_CACHE_DIR="")) == "[1. 2.]"


def test_a_numba_that_has_dropped_a_name_that_the_cache_uses_compiles_without_it(tmp_path, monkeypatch):
    def compiled():
        kernel = jit(lambda a: a + 1)
        assert kernel(1) == 2
        return not kernel.stats.cache_hits

    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    result, codegen = "numba.core.compiler.CompileResult", "numba.core.codegen.CPUCodegen"
    for name in (f"{result}._reduce", f"{codegen}.magic_tuple"):
        with monkeypatch.context() as patch:
            patch.delattr(name)
            assert compiled()
    assert not list(tmp_path.iterdir())
    assert compiled()
    assert not compiled()
    for name in (f"{result}._rebuild", "numba.core.runtime.rtsys"):
        with monkeypatch.context() as patch:
            patch.delattr(name)
            assert compiled()


def test_with_numba_switched_off_a_model_that_needs_it_says_so():
    code = """
import fastest as fe
y = [0.1, 0.2]
for call in (
    lambda: fe.StateSpace(1, 1, 0, 1, P0=1).filter(y),
    lambda: fe.SignalModel(fe.cov.wiener(1.0), noise=1.0, times=[1, 2]).filter(y),
    lambda: fe.chaos.tent(2).estimate(y),
):
    try:
        call()
    except RuntimeError as error:
        print(error)
"""
    assert printed(python(code, NUMBA_DISABLE_JIT="1")).count("cannot run with NUMBA_DISABLE_JIT set") == 3


def test_import_compiles_nothing_and_loads_nothing_heavy(tmp_path):
    heavy = "{'pandas', 'matplotlib', 'dask', 'distributed', 'tqdm', 'scipy.linalg', 'scipy.optimize'}"
    code = f"import sys, fastest; print({heavy} & set(sys.modules))"
    assert printed(python(code, NUMBA_CACHE_DIR=str(tmp_path))) == "set()"
    assert not list(tmp_path.iterdir())
