"""A fleet that is updated row by row equals the fleet of the whole tables."""

import pandas as pd
import pytest

from torchprog import Fleet
from torchprog.data.pumps import pump_tables
from torchprog.errors import DataError, DataWarning, OptionError

pytestmark = pytest.mark.filterwarnings("error::torchprog.errors.DataWarning")

READINGS = pd.DataFrame({"id": [1, 1, 2], "hours": [1, 2, 1], "heat": [1.0, 2, 3], "load": [5.0, 6, 7]})
EVENTS = pd.DataFrame({"id": [1, 2], "hours": [2, 3], "broke": [0, 1], "mode": [None, "wear"], "site": ["a", "b"]})
LAYOUT = {"unit": "id", "time": "hours", "failed": "broke", "conditions": ["load"]}
FLEET = Fleet.from_frames(READINGS, EVENTS, **LAYOUT)


def assert_same(a, b):
    assert (a.conditions, a.layout) == (b.conditions, b.layout)
    for left, right in zip(a.to_frames(), b.to_frames(), strict=True):
        pd.testing.assert_frame_equal(left, right)


def test_new_readings_move_ages_on_and_new_units_join():
    today = pd.DataFrame({"ID": [1, 1, 3], "hours": [2, 4, 1], "Heat": [2.0, 8, 9]})
    whole = pd.concat([READINGS, today.rename(columns=str.lower)])
    events = pd.concat([EVENTS.assign(hours=[4, 3]), pd.DataFrame({"id": [3], "hours": 1, "broke": 0})])
    assert_same(FLEET.updated(today), Fleet.from_frames(whole, events, **LAYOUT))
    assert FLEET.age.tolist() == [2, 3]
    assert FLEET.updated(today.head(0)) is FLEET


def test_an_events_row_sets_the_outcome_and_keeps_what_it_leaves_out():
    event = pd.DataFrame({"id": [1], "hours": 6, "broke": "yes", "mode": "leak"})
    expected = Fleet.from_frames(READINGS, EVENTS.assign(hours=[6, 3], broke=1, mode=["leak", "wear"]), **LAYOUT)
    assert_same(FLEET.updated(None, event), expected)
    assert_same(FLEET.updated(READINGS.tail(1), event), expected)


def test_dated_rows_keep_the_installation_dates():
    readings, events = pump_tables(2, 3)
    late, failed = readings.groupby("unit").cumcount(ascending=False) < 2, events["failed"] == "yes"
    before = events.assign(time=readings[~late].groupby("unit")["time"].max().to_numpy(), failed="no", mode=None)
    news = events.loc[failed, ["unit", "time", "failed", "mode"]]
    fleet = Fleet.from_frames(readings[~late], before).updated(readings[late].astype({"time": str}), news)
    assert_same(fleet, Fleet.from_frames(readings, events))


def test_readings_after_a_failure_and_changed_values_are_not_taken_in_silence():
    with pytest.warns(DataWarning, match="after failure"):
        assert_same(FLEET.updated(READINGS.tail(1).assign(hours=9)), FLEET)
    with pytest.raises(DataError, match="two different values"):
        FLEET.updated(READINGS.assign(heat=0))
    with pytest.raises(DataError, match="all as dates"):
        FLEET.updated(READINGS.head(1).assign(hours="2025-01-01"))


@pytest.mark.parametrize(("events", "keywords"), [(EVENTS, {"repaired": True}), (EVENTS.assign(installed=0.5), {})])
def test_a_fleet_whose_clock_is_not_its_age_is_read_again(events, keywords):
    today = pd.DataFrame({"id": [1], "hours": [5], "heat": [2.0], "load": [1.0]})
    fleet = Fleet.from_frames(READINGS, events, **LAYOUT, **keywords)
    assert fleet.updated(today).running().age.tolist() == [3 if keywords else 4.5]
    with pytest.raises(OptionError, match="Update the whole fleet"):
        fleet.running().updated(today)
