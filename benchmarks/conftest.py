"""The fixture `race`, the options, and the printed figures. `harness.py` says how to write a benchmark."""

import math
import sys

import pytest
from harness import Race

from fastest.kernels.base import path
from fastest.kernels.scan import loop
from fastest.kernels.scan.scan import Scan

REPORT = []


def pytest_addoption(parser):
    parser.addoption("--effort", type=int, default=1, help="this many times the turns, for steadier figures")
    parser.addoption("--without-lanes", action="store_true", help="one trajectory at a time, to see the guards fail")
    parser.addoption("--whole-survey", action="store_true", help="survey all the fits, not a sample of them")


def pytest_configure(config):
    config.addinivalue_line("markers", "quick: the selection that covers each main job in a few minutes")
    config.addinivalue_line("filterwarnings", "ignore:Benchmark fixture was not used")  # by a case that ended early


def one_at_a_time(scan, programs, transfers, steps, direction, rows, run=Scan._run):
    """A scan has no other width, so each trajectory is run in a group of its own. Packed tables must keep theirs."""
    is_packed = (transfers[:, 0] == loop.PACKED).any()
    for part in [rows] if is_packed else [slice(i, i + 1) for i in range(rows.start, rows.stop)]:
        run(scan, programs, transfers, steps, direction, part)


def one_in_turn(first, stop, *others, in_turns=loop.in_turns):
    for i in range(first, stop):
        in_turns()(i, i + 1, *others)


@pytest.fixture(autouse=True)
def without_lanes(request, monkeypatch):
    """Every batch counts as too few trajectories for the lanes. Other processes keep theirs."""
    if request.config.getoption("--without-lanes"):
        few = path.FEW
        for name, module in list(sys.modules.items()):
            if name.startswith("fastest.") and vars(module).get("FEW") == few:
                monkeypatch.setattr(module, "FEW", math.inf)
        monkeypatch.setattr("fastest.nonlinear.particles.Path", lambda _, large: path.Path(False, large))
        monkeypatch.setattr(Scan, "_run", one_at_a_time)
        monkeypatch.setattr(loop, "in_turns", lambda: one_in_turn)


@pytest.fixture
def race(benchmark, request):
    yield (race := Race(benchmark, request.config.getoption("--effort")))
    if race.figures:
        REPORT.extend([f"{request.node.name}: {race.title}", *(f"    {figure}" for figure in race.figures)])


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    """A guard fails a test at its end, so that its other figures are still measured."""
    result = yield
    if "race" in item.funcargs and (failed := [str(f) for f in item.funcargs["race"].figures if f.fails]):
        pytest.fail("\n".join(failed), pytrace=False)
    return result


def pytest_terminal_summary(terminalreporter):
    if REPORT:
        terminalreporter.section("figures, goals and guards")
        for line in REPORT:
            terminalreporter.line(line)
