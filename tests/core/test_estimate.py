"""An estimate as a pandas table and as a plot."""

import copy
import datetime
import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from junk import JUNK, outcome_is_finite_or_a_clear_error
from matplotlib.figure import Figure

import fastest as fe


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def scalar(steps, labels=None):
    steps = np.array(steps, int)
    return fe.Estimate(10.0 + steps, np.full(len(steps), 4.0), steps, True, labels=labels)


def vector():
    return fe.Estimate(
        np.arange(6.0).reshape(3, 2), np.broadcast_to([[4.0, 1], [1, 9]], (3, 2, 2)), np.arange(3), False
    )


def band(ax, index=0):
    """The lowest and the highest point of a band."""
    heights = np.concatenate([path.vertices[:, 1] for path in ax.collections[index].get_paths()])
    return pytest.approx((heights.min(), heights.max()), abs=1e-3)


def test_a_scalar_estimate_has_the_columns_mean_and_std_by_step():
    expected = pd.DataFrame({"mean": [13.0, 14.0], "std": 2.0}, pd.Index([3, 4], name="step"))
    pd.testing.assert_frame_equal(scalar([3, 4]).to_frame(), expected)


def test_a_vector_estimate_has_its_components_on_a_second_level():
    frame = vector().to_frame()
    assert frame.columns.tolist() == [("mean", 0), ("mean", 1), ("std", 0), ("std", 1)]
    assert frame.to_numpy().tolist() == [[0, 1, 2, 3], [2, 3, 2, 3], [4, 5, 2, 3]]


def test_a_frame_has_no_std_without_covariances():
    assert list(fe.Estimate(np.zeros(2), None, np.arange(2), True).to_frame()) == ["mean"]


def test_an_estimate_of_no_rows_or_with_no_axis_of_rows_makes_a_frame():
    assert scalar([], pd.date_range("2020", periods=0)).to_frame().shape == (0, 2)
    assert fe.Estimate(np.ones(2), 4 * np.eye(2), 7, False).to_frame().loc[7].tolist() == [1, 1, 2, 2]


REGULAR = [
    pd.RangeIndex(10, 50, 5, name="range"),
    pd.Index(list(range(1990, 2006, 2)), name="year"),
    pd.Index(np.arange(8, 0, -1, dtype=np.int64)),
    pd.Index(0.1 * np.arange(8) + 1871),
    pd.date_range("2020-01-31", periods=8, freq="ME", name="month"),
    pd.date_range("2021-03-24", periods=8, freq="D", tz="Europe/Madrid"),
    pd.DatetimeIndex(pd.date_range("2020-01-01", periods=8, freq="QS").tolist()),
    pd.bdate_range("2024-01-01", periods=8),
    pd.period_range("2020Q2", periods=8, freq="Q"),
    pd.period_range("2020-01", periods=16, freq="M")[::2],
    pd.timedelta_range("1s", periods=8, freq="250ms"),
    pd.Index([datetime.date(2000 + i, 1, 1) for i in range(8)]),
]


@pytest.mark.parametrize("index", REGULAR, ids=lambda index: str(index.dtype))
def test_the_index_of_the_data_is_kept_and_a_forecast_continues_it(index):
    pd.testing.assert_index_equal(scalar(range(5), index[:5]).to_frame().index, index[:5])
    pd.testing.assert_index_equal(scalar([2, 2, 2], index[:5]).to_frame().index, index[[2, 2, 2]])
    continued = scalar([5, 6, 7], index[:5]).to_frame().index
    pd.testing.assert_series_equal(continued.to_series(index=[0, 1, 2]), index[5:].to_series(index=[0, 1, 2]))
    scalar([5, 6, 7], index[:5]).plot().figure.canvas.draw()


@pytest.mark.parametrize(
    "index",
    [
        pd.Index([1, 2, 4]),
        pd.Index([0.0, 1.0, 2.1]),
        pd.Index([5, 5, 5]),
        pd.Index(["a", "b", "c"]),
        pd.to_datetime(["2020-01-01", "2020-01-02", "2020-01-09"]),
        pd.to_datetime(["2020-01-01", None, "2020-01-03"]),
        pd.PeriodIndex(["2020", "2021", "2025"], freq="Y"),
        pd.MultiIndex.from_product([["a"], [1, 2, 3]]),
    ],
    ids=lambda index: str(index.dtype),
)
def test_a_forecast_from_an_irregular_index_is_labelled_by_step(index):
    pd.testing.assert_index_equal(scalar(range(3), index).to_frame().index, index)
    pd.testing.assert_index_equal(scalar([3, 4], index).to_frame().index, pd.Index([3, 4], name="step"))
    scalar(range(3), index).plot().figure.canvas.draw()


@pytest.mark.parametrize("method", ["to_frame", "plot"])
def test_a_batch_is_refused_with_the_way_out(method):
    with pytest.raises(ValueError, match=rf"{method} needs one trajectory; got 3.*y\[i\]"):
        getattr(fe.Estimate(np.zeros((3, 3)), None, np.arange(3), True), method)()


def test_a_plot_shows_the_mean_and_its_band_on_the_axes_given():
    _, ax = plt.subplots()
    assert scalar([3, 4]).plot(ax) is ax
    assert ax.lines[0].get_xydata().tolist() == [[3, 13], [4, 14]]
    assert band(ax) == (13 - 1.96 * 2, 14 + 1.96 * 2)


def test_a_plot_shows_every_component_or_the_one_asked_for():
    assert [line.get_label() for line in vector().plot().lines] == ["component 0", "component 1"]
    assert band(vector().plot(component=1)) == (1 - 1.96 * 3, 5 + 1.96 * 3)
    with pytest.raises(ValueError, match="component must be at most 1"):
        vector().plot(component=2)
    with pytest.raises(TypeError, match="ax must be Matplotlib axes"):
        vector().plot(plt.figure())


def test_each_part_of_a_complex_estimate_has_its_own_band():
    ax = fe.Estimate(np.full(2, 1 + 5j), np.full(2, 5.0), np.arange(2), True, np.full(2, 3 + 1j)).plot()
    assert band(ax, 0) == (1 - 1.96 * 2, 1 + 1.96 * 2)
    assert band(ax, 1) == (5 - 1.96, 5 + 1.96)


def test_an_infinite_variance_leaves_a_gap():
    ax = fe.Estimate(np.zeros(3), np.array([np.inf, 1, 1]), np.arange(3), True).plot()
    assert band(ax) == (-1.96, 1.96)
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), [np.nan, 0, 0])


def test_a_fixed_point_estimate_is_drawn_against_the_last_step_observed():
    ax = scalar([2, 2, 2], pd.RangeIndex(1990, 1995, name="year")).plot()
    assert (ax.lines[0].get_xdata().tolist(), ax.get_xlabel()) == ([1992, 1993, 1994], "last year observed")


@pytest.mark.parametrize("components", [[2, 0], [1], slice(1, None), [True, False, True], (-1, -1), 1, -1])
def test_components_are_taken_with_their_covariances(components):
    rng = np.random.default_rng(0)
    mean, cov, pseudo = (rng.normal(size=(*shape, 2)) @ [1, 1j] for shape in [(2, 4, 3), (4, 3, 3), (2, 4, 3, 3)])
    whole = fe.Estimate(mean, np.broadcast_to(cov @ cov.conj().mT, pseudo.shape), np.arange(4), False, pseudo)
    S = np.eye(3)[list(components) if isinstance(components, tuple) else components]
    taken = whole.take(components)
    np.testing.assert_allclose(taken.mean, mean @ S.T)
    np.testing.assert_allclose(taken.cov, S @ whole.cov @ S.T)
    np.testing.assert_allclose(taken.pseudo_cov, S @ pseudo @ S.T)
    np.testing.assert_allclose(taken.std, whole.std @ S.T)
    assert taken.cov.strides[0] == 0


def test_a_component_keeps_its_labels_and_a_scalar_estimate_has_one():
    index = pd.Index([1990, 1991])
    assert scalar([0, 1], index).take([0]).cov.shape == (2, 1, 1)
    pd.testing.assert_frame_equal(scalar([0, 1], index).take([0]).take(0).to_frame(), scalar([0, 1], index).to_frame())
    assert fe.Estimate(np.array([1.0, 2.0]), np.diag([4.0, 9.0]), 7, False).take(1).std == 3
    assert fe.Estimate(np.ones((3, 2)), None, np.arange(3), False).take([1]).cov is None


@given(st.dictionaries(st.sampled_from(["component", "label", "truth", "band"]), JUNK, min_size=1, max_size=2))
def test_any_options_give_a_plot_or_a_clear_error(options):
    def plot(**options):
        return [len(vector().plot(Figure().subplots(), **options).lines)]

    assert outcome_is_finite_or_a_clear_error(plot, options, list(options))


@given(JUNK)
def test_any_components_give_an_estimate_or_a_clear_error(components):
    assert outcome_is_finite_or_a_clear_error(lambda: [vector().take(components).cov], {}, ["components"])


@pytest.mark.parametrize("changes", [{}, {"Q_pseudo": 0.05}])
def test_a_shared_covariance_stays_shared_in_a_pickle_and_in_copies(changes):
    estimate = fe.StateSpace(0.9, 1, 0.1, 0.5, P0=1, **changes).filter(np.ones((200, 50)))
    assert len(pickle.dumps(estimate)) < 1.05 * estimate.mean.nbytes
    for twin in (pickle.loads(pickle.dumps(estimate)), copy.copy(estimate), copy.deepcopy(estimate)):
        assert twin.cov.strides[0] == 0
        np.testing.assert_equal([twin.cov, twin.pseudo_cov], [estimate.cov, estimate.pseudo_cov])
