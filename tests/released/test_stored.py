"""Whatever release 0.1.0 stored opens, and goes on to the numbers that the release gave."""

import contextlib
import pickle
import pickletools
import shutil

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastest as fe
from released import cases

PICKLES, NUMBERS = (dict(np.load(cases.FOLDER / f"{name}.npz")) for name in ("pickles", "numbers"))
NUMBERS |= np.load(cases.FOLDER / "spline.npz")


def assert_as_released(key, found):
    expected = [array for name, array in NUMBERS.items() if name.rpartition("/")[0] == key]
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


def test_a_pickle_from_a_later_release_is_refused():
    restore, (kind, version, contents) = cases.models()["scalar"].stream().__reduce__()
    with pytest.raises(ValueError, match="upgrade"):
        restore(kind, version + 1, contents)
