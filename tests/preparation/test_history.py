import numpy as np
import pandas as pd
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchprog import Fleet
from torchprog.preparation.history import has_readings, histories, latest_readings, window_step

LIKE = torch.zeros((), dtype=torch.float64)


@given(st.integers(0, 10_000))
def test_windows_are_those_of_a_loop_over_pandas(seed):
    random = np.random.default_rng(seed)
    table = pd.DataFrame(random.normal(size=(60, 2)), columns=["a", "b"]).mask(random.random((60, 2)) < 0.3)
    table = table.assign(unit=np.arange(60) % 3, time=random.uniform(0, 10, 60)).sort_values("time")
    fleet = Fleet.from_frames(table, pd.DataFrame({"unit": range(4), "time": 11, "failed": 0}))
    index, age = np.array([2, 0, 1, 3, 0]), random.uniform(0, 11, 5)
    found = histories(fleet, index, age, 4, 0.5, LIKE)
    for row, (unit, now) in enumerate(zip(index, age, strict=True)):
        known = table[(table.unit == unit) & (table.time <= now)].set_index("time")[["a", "b"]]
        for step in range(4):
            end = now - 0.5 * (3 - step - 1e-3)
            before = known[known.index <= end]
            inside = before[before.index > end - 0.5]
            last = before.ffill().tail(1).sum()
            np.testing.assert_allclose(found.window[row, step], inside.mean().fillna(last), atol=1e-12)
            np.testing.assert_array_equal(found.observed[row, step], inside.count() > 0)
        np.testing.assert_allclose(found.average[row], known.mean().fillna(0), atol=1e-12)
        np.testing.assert_array_equal(found.latest[row], last)
        assert has_readings(fleet, index, age)[row] == known.notna().any(axis=None)
    np.testing.assert_array_equal(latest_readings(fleet, index, age), found.latest)


def test_a_window_over_regular_readings_is_the_last_readings():
    fleet = Fleet.from_frames(pd.DataFrame({"unit": 1, "time": np.arange(1, 16) / 7, "x": np.arange(1.0, 16)}))
    found = histories(fleet, np.array([0, 0]), fleet.times[[14, 1]], 4, window_step(fleet), LIKE)
    assert found.window[..., 0].tolist() == [[12, 13, 14, 15], [0, 0, 1, 2]]
    assert found.observed[1, :, 0].tolist() == [0, 0, 1, 1]
