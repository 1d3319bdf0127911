import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from torchprog.timeseries.similarity import match


def padded(*curves):
    width = max(map(len, curves))
    return np.array([np.r_[curve, np.full(width - len(curve), np.nan)] for curve in curves])


@given(st.integers(0, 999), st.integers(1, 10), st.integers(0, 30), st.sampled_from([1, 0.1]))
def test_matches_equal_a_search_by_loops(seed, length, max_lag, offset_weight):
    rng = np.random.default_rng(seed)
    curve, records = rng.random(length), [rng.random(size) for size in (5, 11, 12, 20, 25)]

    def distance(apart):
        return np.sqrt(apart.var() + offset_weight * apart.mean() ** 2)

    found = sorted(
        min((distance(curve - record[lag : lag + length]), i, lag) for lag in lags)
        for i, record in enumerate(records)
        if (lags := range(min(max_lag + 1, len(record) - length)))
    )
    matches = match(curve[None], padded(*records), 3, max_lag, offset_weight)
    assert_allclose(np.c_[matches.distance[0], matches.record[0], matches.step[0] + 1 - length], found[:3], atol=1e-8)
    similarity = np.exp(-(np.array(found)[:3, 0] ** 2) / 0.1)
    assert_allclose(matches.weights(0.1)[0], similarity / similarity.sum(), atol=1e-8)


def test_a_unit_that_outlives_the_records_is_matched_on_its_recent_past():
    wear = np.linspace(1, 0, 40)
    matches = match(np.r_[np.ones(100), wear[:30]][None], padded(wear**3, wear), 2, 5)
    assert matches.outlived.all()
    assert (matches.record[0, 0], matches.step[0, 0]) == (1, 29)


def test_a_late_entrant_is_compared_where_it_was_seen():
    wear = np.linspace(1, 0, 40)
    matches = match(np.r_[np.full(10, np.nan), wear[13:20]][None], padded(wear**3, wear), 1, 5)
    assert (matches.record[0, 0], matches.step[0, 0]) == (1, 19)


def test_weights_survive_underflow_and_an_empty_curve():
    matches = match(np.array([[50.0], [np.nan]]), padded(np.ones(5), np.zeros(5)), 2, 1)
    assert_allclose(matches.weights(0.002), [[1, 0], [0, 0]])
