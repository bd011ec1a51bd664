"""A sweep is the plain studies of its points, run as one."""

import inspect
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import assume, given
from junk import JUNK, outcome_is_finite_or_a_clear_error
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from study_models import EVERYTHING, Fixed, Walk, assert_same_bits, assert_scores, raw

import fastest as fe

GRID = {"noise": [0.5, 2.0, 4.0], "gain": [0.9, 1]}


def setup(noise, gain=0.9):
    def claiming(y):
        return fe.Estimate(gain * y, np.broadcast_to(noise * np.eye(2), (*y.shape, 2)), np.arange(y.shape[1]), False)

    return Walk(noise, (2,)), {"raw": raw, "scaled": claiming}


OPTIONS = {"seed": 3, "measure": EVERYTHING, "components": {"both": [0, 1]}}


@pytest.fixture(scope="module")
def study():
    return fe.sweep(setup, GRID, 4, 150, **OPTIONS)


def errors(noise, gain=0.9):
    x, y = Walk(noise, (2,)).simulate(4, 150, 3)
    return gain * y - x, y - x


def test_each_point_is_the_plain_study_of_its_model(study):
    model, estimators = setup(2.0, 1)
    assert_same_bits(study.run(gain=1, noise=2), fe.monte_carlo(model, 4, 150, estimators, **OPTIONS))
    assert list(study) == [(f"gain={gain}", name) for gain in (0.9, 1) for name in estimators]
    with pytest.raises(ValueError, match=r"no run with noise=3, gain=1; it has noise=\[0.5, 2.0, 4.0\]"):
        study.run(noise=3, gain=1)
    with pytest.raises(TypeError, match="each of noise, gain; got noise"):
        study.run(noise=2)


def test_a_row_is_the_average_of_a_point(study):
    score, (e, other) = study["gain=0.9", "scaled"], errors(2.0)
    gap = (e**2 - other**2).mean(axis=(1, 2))
    assert score.steps.tolist() == GRID["noise"]
    assert_allclose([score.mse[1], score.stderr[1]], [np.mean(e**2), stats.sem(np.mean(e**2, axis=(1, 2)))])
    assert_allclose([score.nees[1], score.of("both").mse[1]], [np.mean(e**2), 2 * np.mean(e**2)])
    assert_allclose(score.quantile(0.8)[1], np.quantile(abs(e), 0.8), rtol=0.01)
    difference = study.difference(("gain=0.9", "scaled"), ("gain=0.9", "raw"))
    assert_allclose(np.array(difference)[:, 1], [gap.mean(), stats.sem(gap)])


@pytest.mark.parametrize("at", [-1, (2, 1)])
def test_a_row_may_be_one_entry_of_a_point(at):
    curves = {"along": np.ones((3, 2)[: 3 - np.size(at)]), "each": lambda noise: noise * np.arange(8).reshape(4, 2)}
    study = fe.sweep(setup, {"noise": GRID["noise"]}, 4, 150, at=at, references=curves, **OPTIONS)
    score, run = study["scaled"], study.run(noise=4)["scaled"]
    for field in ("mse", "stderr", "bias", "coverage"):
        assert_array_equal(getattr(score, field)[2], getattr(run, field)[at])
    assert_array_equal(score.quantile(0.3)[2], run.quantile(0.3)[at])
    assert_array_equal(score.of("both").mse[2], run.of("both").mse[np.ravel(at)[0]])
    assert_array_equal(study.references["each"][2], 4 * np.arange(8).reshape(4, 2)[at])
    assert_array_equal(study.references["along"], curves["along"])
    assert f"errors at step {np.ravel(at)[0] % 4}" in str(study)


def test_a_frame_has_a_column_for_each_parameter(study):
    frame = study.to_frame().set_index(["gain", "estimator", "noise"])
    assert len(frame) == 12
    assert frame.loc[(1, "scaled", 2.0), "mse"] == study["gain=1", "scaled"].mse[1]


def test_values_may_be_words_and_the_steps_may_depend_on_them(tmp_path):
    study = fe.sweep(lambda size: (Walk(), {"raw": raw}), {"size": ["a", "long"]}, lambda size: len(size), 9)
    study.save(tmp_path / "study")
    loaded = fe.Study.load(tmp_path / "study")
    assert (loaded["raw"].steps.tolist(), loaded.steps, loaded.run(size="long").steps) == (["a", "long"], None, 4)


def test_the_truth_and_the_inputs_may_depend_on_the_parameters():
    options = {"estimators": {"first": lambda y, u: y[:, 0]}, "u": lambda push: np.full(3, push)}
    x, y = Walk().simulate(3, 50, 0, u=np.full(3, 5))
    for truth, true in [(lambda *, push: push, 5), (lambda push: push[:, 0], x[:, 0])]:
        study = fe.sweep(lambda push: Walk(), {"push": [1, 5]}, 3, 50, truth=truth, **options)
        assert_scores(study.run(push=5)["first"], y[:, 0] - true)


def test_close_values_are_told_apart_and_found_in_spite_of_rounding():
    study = fe.sweep(setup, {"noise": [0.1 + 0.2, 0.30000001, 1 + 2**-52, 1.0]}, 2, 9)
    for asked, index in [(0.3, 0), (0.30000001, 1), (1.0, 3)]:
        assert study.run(noise=asked)["raw"].mse.mean() == study["raw"].mse[index]
    assert len({line.split()[1] for line in str(study).splitlines() if line.startswith("raw")}) == 4


def test_the_points_run_side_by_side():
    """Each estimator waits for those of two other points: in the first block, and in the only other."""
    meeting, first = threading.Barrier(3, timeout=30), threading.get_ident()

    def waiting(y):
        if threading.get_ident() != first:
            meeting.wait()
        return y

    with ThreadPoolExecutor(3) as pool:
        study = fe.sweep(lambda i: (Walk(), {"raw": waiting if i else raw}), {"i": range(4)}, 2, 16, executor=pool)
    assert len(set(study["raw"].mse)) == 1


def test_a_sweep_resumes_in_the_middle_of_a_point(study, tmp_path):
    path, seen, last = tmp_path / "checkpoint", [], Walk(4.0, (2,)).simulate(4, 1, 3, first=64)[1]

    def watched(noise, gain, fails=False):
        def spy(y):
            seen.append((noise, gain, len(y)))
            return 1 / 0 if fails and noise == 4.0 and np.array_equal(y[:1], last) else y

        model, estimators = setup(noise, gain)
        return model, estimators | {"raw": spy}

    with pytest.raises(RuntimeError, match="ZeroDivisionError"):
        fe.sweep(lambda **point: watched(**point, fails=True), GRID, 4, 150, checkpoint=path, **OPTIONS)
    assert [fe.Study.load(path).run(noise=noise, gain=0.9).trajectories for noise in GRID["noise"]] == [150, 150, 64]
    seen.clear()
    assert_same_bits(fe.sweep(watched, GRID, 4, 150, checkpoint=path, **OPTIONS), study)
    assert [sum(n for *point, n in seen if point == [noise, 0.9]) for noise in GRID["noise"]] == [8, 8, 8 + 88]
    assert_same_bits(fe.Study.load(path).run(noise=4, gain=1), study.run(noise=4, gain=1))


def test_a_checkpoint_takes_more_values_but_refuses_another_sweep(tmp_path):
    def swept(values, made=setup, **options):
        return fe.sweep(made, {"noise": values}, 4, 20, **options)

    swept([1, 2], checkpoint=(path := tmp_path / "checkpoint"))
    assert_same_bits(swept([1, 2, 3], checkpoint=path), swept([1, 2, 3]))
    content = path.read_bytes()
    for call, message in [
        (lambda: swept([1, 2], checkpoint=path), "has a run with noise=3"),
        (lambda: swept([1, 2, 3], lambda noise: setup(min(noise, 2)), checkpoint=path), "at noise=3: .*other draws"),
        (lambda: fe.monte_carlo(Walk(), 4, 20, {"raw": raw}, checkpoint=path), "has a run with noise=1"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    assert path.read_bytes() == content


def test_each_point_stops_at_its_own_precision():
    model = Fixed(np.random.default_rng(0).normal(size=(20_000, 2)))
    study = fe.sweep(lambda power: (model, {"e": lambda y: y**power}), {"power": [2, 1]}, 2, 20_000, precision=0.04)
    assert [study.run(power=power).trajectories for power in (2, 1)] == [4096, 1024]
    assert str(study).startswith("2 runs of 1,024 to 4,096 trajectories")


def test_an_error_in_setup_names_its_point():
    with pytest.raises(ZeroDivisionError, match="run with noise=0"):
        fe.sweep(lambda noise: setup(1 / noise), {"noise": [1, 0]}, 4, 20)


class Still:
    def simulate(self, steps, trajectories, seed, **_):
        return np.zeros((2, trajectories, steps)).tolist()


ARGUMENTS = [*inspect.signature(fe.sweep).parameters.keys() - {"checkpoint"}, "values", "curve"]


@pytest.mark.parametrize("name", sorted(ARGUMENTS))
@given(JUNK)
def test_a_bad_argument_gets_an_error_that_names_it(name, value):
    def call(**given):
        return [score.steps for score in fe.sweep(**given).values()]

    estimators = {"raw": lambda y, u=None: y}
    arguments = {"setup": lambda a: Still(), "parameters": {"a": [1, 2]}, "steps": 3, "trajectories": 9}
    wrapped = {"values": {"parameters": {"a": value}}, "curve": {"references": {"bound": value}}}
    assume(not (name in ("steps", "trajectories") and isinstance(value, int) and value > 3))
    given = arguments | {"estimators": estimators} | wrapped.get(name, {name: value})
    assert outcome_is_finite_or_a_clear_error(call, given, [name, "parameters", "references"])


@given(JUNK)
def test_a_bad_question_to_a_study_gets_an_error_that_says_what_it_has(study, value):
    assume(not (isinstance(value, int | float) and value in GRID["noise"]))
    for call, error, message in [
        (lambda: study[value], KeyError, "no estimator"),
        (lambda: study.difference(("gain=1", "raw"), ("gain=1", value)), KeyError, "no estimator"),
        (lambda: study.of(value), ValueError, "it has 'both'"),
        (lambda: study.run(noise=value, gain=1), ValueError, "it has noise="),
    ]:
        with pytest.raises(error, match=message):
            call()
