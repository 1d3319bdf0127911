import numpy as np
import pandas as pd
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.decomposition import PCA

from torchprog.timeseries.preparation import Components, MinMax, difference, moving_average, on_grid, stationarity

NAN = np.nan


def test_the_grid_averages_a_step_and_carries_forward_only():
    values = np.array([[1, NAN], [3, NAN], [NAN, 7], [5, 5]])
    panel = on_grid(np.array([0, 0, 0, 2]), np.array([1, 1, 3, 0]), values, np.array([4, -1, 1]), np.array([8, 9]))
    assert_allclose(panel[0], [[NAN, NAN], [2, 9], [2, 9], [2, 7], [2, 7]])
    assert np.isnan(panel[1]).all()
    assert_allclose(panel[2, :, 0], [5, 5, NAN, NAN, NAN])


@given(st.integers(1, 15), st.integers(0, 5))
def test_the_moving_average_equals_a_trailing_window_in_pandas(window, start):
    panel = np.random.default_rng(window).normal(size=(1, 12, 2))
    panel[:, :start] = panel[:, 10:] = NAN
    expected = pd.DataFrame(panel[0]).rolling(window, min_periods=1).mean().where(np.isfinite(panel[0]))
    assert_allclose(moving_average(panel, window)[0], expected)


def test_columns_are_differenced_as_often_as_they_were_summed():
    noise = np.random.default_rng(0).normal(size=(5, 150))
    panel = np.dstack([noise, noise.cumsum(1), noise.cumsum(1).cumsum(1), 0 * noise])
    orders, _ = stationarity(panel)
    assert orders.tolist() == [0, 1, 2, 0]
    assert_allclose(difference(panel, orders)[:, 2:, :3], np.dstack([noise[:, 2:]] * 3), atol=1e-9)


def test_records_too_short_to_test_are_differenced_once():
    orders, p = stationarity(np.random.default_rng(0).normal(size=(3, 6, 2)))
    assert orders.tolist() == [1, 1]
    assert np.isnan(p).all()


def test_scaling_keeps_to_the_training_range():
    scaling = MinMax.fit(np.array([[2, 5], [NAN, 5], [6, 5]]))
    assert_allclose(scaling.apply(np.array([[4, 5], [10, 5]])), [[0.5, 0], [2, 0]])


def test_components_equal_scikit_learns():
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(200, 6)) @ rng.normal(size=(6, 6)) + 3
    ours, peer = Components.fit(rows, 0.9), PCA(0.9).fit(rows)
    assert_allclose(ours.shares, peer.explained_variance_ratio_)
    assert_allclose(ours.apply(rows), peer.transform(rows), atol=1e-9)
