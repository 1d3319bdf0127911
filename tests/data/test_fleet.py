import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from torchprog import Fleet
from torchprog.errors import DataError, DataWarning, OptionError

pytestmark = pytest.mark.filterwarnings("error::torchprog.errors.DataWarning")

READINGS = pd.DataFrame(
    {"unit": ["P10", "P2", "P2", "P10"], "time": [2, 3, 1, 1], "heat": [4.0, 2, 1, 3], "load": [0.4, 0.2, 0.1, 0.3]}
)
EVENTS = pd.DataFrame({"unit": ["P10", "P2"], "time": [5, 3], "failed": [0, 1], "mode": [None, "wear"]})


def assert_same(a, b):
    for left, right in zip(a.to_frames(), b.to_frames(), strict=True):
        pd.testing.assert_frame_equal(left, right)


def test_the_tables_become_sorted_arrays():
    fleet = Fleet.from_frames(
        READINGS, EVENTS.assign(entry=[1, None], size=[7, 8], site=["a", None]), conditions="load"
    )
    assert (fleet.units, fleet.sensors, fleet.conditions, fleet.modes) == (
        ("P2", "P10"),
        ("heat",),
        ("load",),
        ("wear",),
    )
    expected = {"offsets": [0, 2, 4], "times": [1, 3, 1, 2], "values": [[1], [2], [3], [4]], "age": [3, 5]}
    expected |= {"failed": [True, False], "mode": [0, -1], "entry": [0, 1], "covariate_values": [[8], [7]]}
    for name, values in expected.items():
        assert getattr(fleet, name).tolist() == values
    assert fleet.select([1, 0]).categories["site"].tolist() == ["a", ""]
    assert_same(Fleet.from_frames(*fleet.to_frames(), conditions=fleet.conditions), fleet)


def test_the_users_frames_are_neither_changed_nor_shared():
    readings = READINGS.astype({"time": float}).sort_values(["unit", "time"], ascending=[False, True])
    before = readings.copy()
    fleet = Fleet.from_frames(readings)
    fleet.values[:], fleet.times[:] = 0, 0
    pd.testing.assert_frame_equal(readings, before)


def test_ids_and_modes_stay_plain_python_values():
    events = pd.DataFrame({"unit": [10, 2, 3], "time": 4, "failed": 1, "mode": [2, np.nan, 1]})
    fleet = Fleet.from_frames(None, events)
    assert (fleet.units, fleet.modes) == ((2, 3, 10), (1, 2))
    assert {type(label) for label in (*fleet.units, *fleet.modes)} == {int}
    assert Fleet.from_frames(None, events.assign(unit=["10", "2", "003"])).units == ("2", "003", "10")


def test_without_events_units_are_running_or_failed_at_their_last_reading():
    assert Fleet.from_frames(READINGS).age.tolist() == [3, 2]
    assert not Fleet.from_frames(READINGS).failed.any()
    assert Fleet.from_frames(READINGS, run_to_failure=True).failed.all()
    assert Fleet.from_frames(READINGS, EVENTS.head(1), run_to_failure=True).failed.tolist() == [True, False]


@pytest.mark.parametrize("readings", [None, pd.DataFrame(), READINGS.head(0), READINGS.query("unit == 'P2'")])
def test_a_unit_with_no_readings_is_ordinary(readings):
    fleet = Fleet.from_frames(readings, EVENTS)
    assert (fleet.lengths[1], fleet.age[1]) == (0, 5)


@pytest.mark.parametrize("empty", [np.nan, None, ""])
def test_a_wholly_empty_sensor_is_kept(empty):
    fleet = Fleet.from_frames(READINGS.assign(load=empty))
    assert fleet.sensors == ("heat", "load")
    assert np.isnan(fleet.values[:, 1]).all()


@pytest.mark.parametrize("cells", [["Bad"] * 4, ["0.4", "Bad", "Bad", "I/O Timeout"], [0.4, "odd", 0.1, 0.3]])
def test_a_sensor_with_status_text_is_kept(cells):
    with pytest.warns(DataWarning, match="'load' has text"):
        assert Fleet.from_frames(READINGS.assign(load=cells)).sensors == ("heat", "load")


def test_a_covariate_with_status_text_stays_a_number():
    with pytest.warns(DataWarning, match="'size' has text"):
        assert Fleet.from_frames(READINGS, EVENTS.assign(size=["7", "#VALUE!"])).covariates == ("size",)


def test_keywords_name_other_columns():
    readings = READINGS.rename(columns={"unit": "Serial No", "time": "hours"}).assign(row=range(4))
    events = EVENTS.set_axis(["asset", "end", "broke", "cause"], axis=1).assign(order=[71, 72])
    names = {"unit": "serial_no", "time": "hours", "event_unit": "asset", "event_time": "end", "failed": "broke"}
    fleet = Fleet.from_frames(readings, events, mode="cause", ignore=["row", "order"], **names)
    assert_same(fleet, Fleet.from_frames(READINGS, EVENTS))
    assert set(fleet.ignored) == {"row", "order"}


@pytest.mark.parametrize("flags", [["no", "Yes "], ["FALSE", "TRUE"], [False, True], ["0", "1"], [0.0, 1.0]])
def test_failed_may_be_spelt_in_words(flags):
    assert Fleet.from_frames(READINGS, EVENTS.assign(failed=flags)).failed.tolist() == [True, False]


def test_two_spellings_of_a_mode_are_one_mode():
    events = pd.DataFrame({"unit": range(5), "time": 1, "failed": 1, "mode": ["Wear", "wear ", "wear", "NA", "Leak"]})
    fleet = Fleet.from_frames(None, events)
    assert (fleet.modes, fleet.mode.tolist()) == (("Leak", "wear"), [1, 1, 1, -1, 0])


def test_one_table_may_hold_the_outcome_mode_and_covariates():
    table = READINGS.assign(failed=[0, 1, 0, 0], mode=[None, "wear", "wear", None], size=[7, 8, 8, 7])
    fleet = Fleet.from_frames(table, covariates=["size"])
    assert_same(fleet, Fleet.from_frames(READINGS, EVENTS.assign(time=[2, 3], size=[7, 8])))


def test_the_long_form_equals_the_wide_one():
    wide = READINGS.assign(load=[0.4, np.nan, 0.1, 0.3])
    long = wide.melt(["unit", "time"], var_name="tag").dropna()
    assert_same(Fleet.from_frames(pd.concat([long, long.head(3)])[::-1], EVENTS), Fleet.from_frames(wide, EVENTS))
    renamed = long.rename(columns={"tag": "point", "value": "pv"})
    assert_same(Fleet.from_frames(renamed, tag="point", value="pv"), Fleet.from_frames(wide))
    with pytest.raises(DataError, match="two different values of 'heat'"):
        Fleet.from_frames(pd.concat([long, long.head(1).assign(value=9)]))


@pytest.mark.parametrize(("how", "value"), [("mean", 5), ("min", 4), ("max", 6)])
def test_two_values_at_one_time_are_merged_when_asked(how, value):
    readings = pd.concat([READINGS, READINGS.head(1).assign(heat=6, load=np.nan)])
    assert Fleet.from_frames(readings, duplicates=how).values[-1].tolist() == [value, 0.4]


DATED = pd.DataFrame({"unit": 1, "time": ["02/01/2025 12:00", "03/01/2025 00:00"], "heat": [1, 2]})
INSTALLED = pd.DataFrame({"unit": [1], "time": ["13/01/2025"], "failed": 1, "installed": "2024-12-31"})


def test_dates_become_days_since_installation_and_one_table_settles_the_others_order():
    fleet = Fleet.from_frames(DATED, INSTALLED.assign(entry="2025-01-02"))
    assert (fleet.times.tolist(), fleet.age.tolist(), fleet.entry.tolist()) == ([2.5, 3], [13], [2])
    assert fleet.select([0, 0]).installed.tolist() == [pd.Timestamp("2024-12-31")] * 2
    assert_same(Fleet.from_frames(*fleet.to_frames()), fleet)


def test_a_date_column_and_a_time_of_day_column_are_joined():
    split = DATED.assign(Date=DATED["time"].str[:10], time=DATED["time"].str[11:])
    assert_same(Fleet.from_frames(split, INSTALLED), Fleet.from_frames(DATED, INSTALLED))


def test_dates_without_a_zone_are_local_to_those_with_one():
    times = pd.to_datetime(DATED["time"], dayfirst=True).dt.tz_localize("Asia/Tokyo")
    assert Fleet.from_frames(DATED.assign(time=times), INSTALLED).times.tolist() == [2.5, 3]


def test_without_an_installation_date_age_counts_from_the_first_reading():
    with pytest.warns(DataWarning, match="no installation date"):
        assert Fleet.from_frames(DATED, day_first=True).times.tolist() == [0, 0.5]


def test_each_events_row_of_a_repaired_unit_ends_a_life():
    readings = pd.DataFrame({"unit": "A", "time": [1, 4, 5, 9, 12], "heat": [1.0, 2, 3, 4, 5]})
    events = pd.DataFrame({"unit": "A", "time": [10, 4, 4], "failed": [0, 1, 1], "mode": [None, "wear", "wear"]})
    fleet = Fleet.from_frames(readings, events, repaired=True)
    assert fleet.units == ("A (life 1)", "A (life 2)", "A")
    assert (fleet.age.tolist(), fleet.times.tolist()) == ([4, 6, 2], [1, 4, 1, 5, 2])
    assert (fleet.failed.tolist(), fleet.replaced.tolist()) == ([True, False, False], [True, True, False])
    restarted = readings.assign(time=fleet.times, life=[1, 1, 2, 2, 10])
    numbered = pd.DataFrame(
        {"unit": "A", "life": [1, 2, 10], "time": [4, 6, 2], "failed": [1, 0, 0], "mode": ["wear", "", ""]}
    )
    assert_same(Fleet.from_frames(restarted, numbered), fleet)


def test_a_repaired_units_installation_date_may_stand_on_every_row():
    events = pd.concat([INSTALLED.assign(time="2025-01-02 18:00"), INSTALLED])
    fleet = Fleet.from_frames(DATED, events, repaired=True, day_first=True)
    assert fleet.installed.tolist() == [pd.Timestamp("2024-12-31"), pd.Timestamp("2025-01-02 18:00")]
    assert fleet.age.tolist() == [2.75, 10.25]


WARNED = {
    "no events row": (READINGS, EVENTS.head(1), "Units 'P2' have readings but no events row", "failed", [0, 0]),
    "look-alike ids": (READINGS, EVENTS.assign(unit=["p-010", "P2"]), "'p-010' as 'P10'", "lengths", [2, 2]),
    "a misspelt id": (READINGS, EVENTS.assign(unit=["Q10", "P2"]), "'P10'.*'Q10'.*misspelt", "lengths", [2, 2, 0]),
    "readings after failure": (
        READINGS,
        EVENTS.assign(time=[5, 2]),
        "1 readings after failure.*'P2'.*--repaired",
        "times",
        [1, 1, 2],
    ),
    "a stale events row": (READINGS, EVENTS.assign(time=[1, 3]), "later than the unit's events row", "age", [3, 1]),
    "a negative time": (READINGS.assign(time=[2, 3, -1, 1]), EVENTS, "before the age 0", "times", [3, 1, 2]),
    "an empty time": (READINGS.assign(time=[2, 3, None, 1]), EVENTS, "lack a unit or a time", "times", [3, 1, 2]),
    "an empty outcome": (READINGS, EVENTS.assign(failed=[None, 1]), "'P10' have an empty cell", "failed", [1, 0]),
    "a mode for running": (
        READINGS,
        EVENTS.assign(mode=["ok", "wear"]),
        "No failed unit has the mode 'ok'",
        "mode",
        [0, -1],
    ),
    "a text column": (READINGS.assign(note="fine"), EVENTS, "'note' holds text", "sensors", ["heat", "load"]),
    "a failure at birth": (None, EVENTS.assign(time=0), "'P2' failed at the age 0", "failed", [True, False]),
    "coded dates": (None, EVENTS.assign(time=[45700, 45800]), "spreadsheet's day numbers", "age", [45800, 45700]),
}


@pytest.mark.parametrize("case", WARNED)
def test_a_flaw_with_an_obvious_treatment_gets_a_warning(case):
    readings, events, message, field, values = WARNED[case]
    with pytest.warns(DataWarning, match=message):
        assert_array_equal(getattr(Fleet.from_frames(readings, events), field), values)


def test_zeros_that_a_spreadsheet_stripped_are_restored():
    with pytest.warns(DataWarning, match="spell 2 ids differently"):
        fleet = Fleet.from_frames(READINGS.assign(unit=[10, 2, 2, 10]), EVENTS.assign(unit=["010", "002"]))
    assert (fleet.units, fleet.lengths.tolist()) == (("002", "010"), [2, 2])


REFUSED = {
    "no time": (READINGS.rename(columns={"time": "tyme"}), None, {}, "no column 'time'. Did you mean 'tyme'.*--time"),
    "no failed": (READINGS, EVENTS.drop(columns="failed"), {}, "events have no column 'failed'"),
    "no event time": (READINGS, EVENTS.drop(columns="time"), {}, "--event-time"),
    "no such mode column": (READINGS, EVENTS, {"mode": "cause"}, "no column 'cause'"),
    "no such sensor": (READINGS, EVENTS, {"sensors": ["heet"]}, "Did you mean 'heat'"),
    "no such covariate": (READINGS, EVENTS, {"covariates": ["size"]}, "'size'"),
    "a covariate that varies": (READINGS, EVENTS, {"covariates": ["load"]}, "several values of 'load'"),
    "a condition in words": (
        READINGS.assign(load="high"),
        None,
        {"conditions": ["load"]},
        "each of its states a number",
    ),
    "no id in common": (READINGS, EVENTS.assign(unit=["A", "B"]), {}, "No id is in both"),
    "two values": (READINGS.assign(time=1), None, {}, "Unit 'P2' has two different values of 'heat'.*--duplicates"),
    "two events rows": (READINGS, pd.concat([EVENTS, EVENTS.assign(time=9)]), {}, "'P10' has several.*--repaired"),
    "an unknown outcome": (READINGS, EVENTS.assign(failed=[0, 2]), {}, "'failed' holds 2"),
    "a failure with no time": (READINGS, EVENTS.assign(time=[5, None]), {}, "'P2' failed, but have no time"),
    "a negative age": (None, EVENTS.assign(time=-1), {}, "negative age"),
    "an infinite age": (READINGS, EVENTS.assign(time=[np.inf, 3]), {}, "'time' holds inf"),
    "entry after the end": (READINGS, EVENTS.assign(entry=4), {}, "'P2' have an entry later"),
    "dates and numbers": (DATED, INSTALLED.assign(time=9), {"day_first": True}, "all times as dates"),
    "ids on the first row only": (READINGS.assign(unit=["P2", None, None, None]), None, {}, "3 of the 4 rows"),
    "a path": ("readings.csv", None, {}, "Fleet.read"),
    "nothing": (None, None, {}, "no rows"),
}


@pytest.mark.parametrize("case", REFUSED)
def test_bad_input_is_refused_with_its_cause(case):
    readings, events, keywords, message = REFUSED[case]
    with pytest.raises(DataError, match=message):
        Fleet.from_frames(readings, events, **keywords)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"sensor": ["heat"]}, "Did you mean 'sensors'"),
        ({"duplicates": "last"}, "must be one of"),
        ({"run_to_failure": "no"}, "True or False"),
        ({"ignore": ["heet"]}, "named in ignore"),
    ],
)
def test_a_wrong_keyword_is_refused(keywords, message):
    with pytest.raises(OptionError, match=message):
        Fleet.from_frames(READINGS, **keywords)


def test_a_fleet_at_an_age_holds_nothing_later():
    fleet = Fleet.from_frames(READINGS, EVENTS)
    then, new = fleet.at(2), fleet.renewed()
    assert (then.times.tolist(), then.age.tolist(), then.failed.any(), then.mode.max()) == (
        [1, 1, 2],
        [2, 2],
        False,
        -1,
    )
    assert (new.units, new.age.tolist(), new.lengths.tolist()) == (fleet.units, [0, 0], [0, 0])
