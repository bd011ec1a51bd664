"""Whatever a release stored opens, and goes on to the numbers that the release gave."""

import contextlib
import pickle
import pickletools
import shutil

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastest as fe
from released import cases, versioned

PICKLES, NUMBERS = (dict(np.load(cases.FOLDER / f"{name}.npz")) for name in ("pickles", "numbers"))
NUMBERS |= np.load(cases.FOLDER / "spline.npz")
VERSIONED, VERSIONED_NUMBERS = (dict(np.load(versioned.FOLDER / f"{name}.npz")) for name in ("pickles", "numbers"))


def assert_as_released(key, found, numbers=NUMBERS):
    expected = [array for name, array in numbers.items() if name.rpartition("/")[0] == key]
    for ours, theirs in zip(found, expected, strict=True):
        assert np.shape(ours) == theirs.shape
        assert_allclose(np.asarray(ours) + 0, theirs + 0, rtol=1e-10, atol=1e-13)


@pytest.mark.parametrize("key", PICKLES)
def test_a_released_pickle_goes_on_and_can_be_pickled_again(key):
    again = pickle.dumps(pickle.loads(PICKLES[key].tobytes()))
    for stored in (PICKLES[key].tobytes(), again):
        with cases.solving_exactly() if key == cases.SPLINE else contextlib.nullcontext():
            assert_as_released(key, cases.going_on(key, pickle.loads(stored)))
    named = {text for _, text, _ in pickletools.genops(again) if isinstance(text, str) and text.startswith("fastest")}
    assert named == {"fastest"}


@pytest.mark.parametrize("name", cases.models())
def test_a_new_model_has_the_released_draws_and_estimates(name):
    assert_as_released(f"model/{name}", cases.going_on(f"model/{name}", cases.models()[name]))


def test_a_released_checkpoint_resumes(tmp_path):
    checkpoint = shutil.copy(cases.FOLDER / "checkpoint.npz", tmp_path)
    assert fe.Study.load(checkpoint).trajectories == 100
    assert_as_released("resumed", cases.going_on("study/", cases.study(300, checkpoint=checkpoint)))


@pytest.mark.parametrize("key", VERSIONED)
def test_a_versioned_pickle_goes_on(key):
    assert_as_released(key, versioned.going_on(key, pickle.loads(VERSIONED[key].tobytes())), VERSIONED_NUMBERS)


@pytest.mark.parametrize("key", ["study/level", "sweep/noise"])
def test_a_file_of_the_second_release_opens(key):
    study = fe.Study.load(versioned.FOLDER / f"{key.partition('/')[0]}.npz")
    assert_as_released(key, versioned.going_on(key, study), VERSIONED_NUMBERS)


def test_a_released_checkpoint_of_a_sweep_resumes(tmp_path):
    checkpoint = shutil.copy(versioned.FOLDER / "checkpoint.npz", tmp_path)
    assert fe.Study.load(checkpoint).run(noise=2.0).trajectories == 100
    resumed = versioned.sweep(300, checkpoint=checkpoint)
    assert_as_released("resumed", versioned.going_on("sweep/", resumed), VERSIONED_NUMBERS)


def test_a_pickle_from_a_later_release_is_refused():
    restore, (kind, version, contents) = cases.models()["scalar"].stream().__reduce__()
    with pytest.raises(ValueError, match="upgrade"):
        restore(kind, version + 1, contents)
