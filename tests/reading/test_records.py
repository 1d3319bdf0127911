"""The keywords for a plant's own records, each on a few rows whose answer is plain to see."""

import io
import tracemalloc

import numpy as np
import pandas as pd
import pytest

from torchprog import Fleet
from torchprog.errors import DataError, DataWarning, OptionError
from torchprog.reading.assembly.doubts import warn_of_late_records

pytestmark = pytest.mark.filterwarnings("error::torchprog.errors.DataWarning")


def table(text):
    return pd.read_csv(io.StringIO(text.replace(" | ", "\n")))


def lives(fleet):
    """Each life's age, followed by f(ailed), r(enewed), g(one) or nothing."""
    replaced, removed = (np.zeros(len(fleet)) if each is None else each for each in (fleet.replaced, fleet.removed))
    marks = np.select([fleet.failed, replaced > 0, removed > 0], ["f", "r", "g"], "")
    return " ".join(f"{age:g}{mark}" for age, mark in zip(fleet.age, marks, strict=True))


ORDERS = table(
    "unit,job,state,time,cost | A,new,done,2025-01-01,5 | A,look,done,2025-01-04,1 | A,fix,done,2025-01-11,9 | "
    "A,new,done,2025-01-11,2 | B,fix,done,2025-01-03,7 | B,fix,void,2025-01-05,0 | B,new,done,2025-01-08,5 | "
    "B,sold,done,2025-01-15,0 | B,look,done,2025-01-16,0 | A,fix,done,2025-01-13,3 | A,look,done,2025-01-21,1"
)
CODES = {"failed": "job", "failure_values": ["fix"], "renewal_values": ["new"], "where": {"state": ["done"]}}
BOOK = table("unit,part,time | A,fan,2025-01-11 | A,belt,2025-01-06 | B,fan,2025-01-21")
ASSETS = table("unit,installed,site | A,2025-01-01,x | B,2025-01-11,y | C,2025-01-16,x")
PARTS = {"events": BOOK, "assets": ASSETS, "all_failed": True, "component": "part"}
MARKED = table("unit,time,x,failed | A,1,1,0 | A,2,2,1 | A,3,0,1 | A,5,1,0 | A,6,3,1 | A,8,1,0 | B,4,1,0 | B,7,2,1")
STATES = table("time,x,state | 0,5,up | 4,3,down | 5,0,mending | 6,0,down | 8,5,up | 11,2,down | 12,0,down")
FOUND = table("seen,time,n | 0,10,2 | 10,20,1 | 20,,3")
WEAR = table("unit,time,a,b | 1,1,1,9 | 1,2,6,9 | 1,3,4,8 | 1,4,5,7 | 1,5,7,7 | 2,1,1,9 | 2,2,2,3 | 3,1,1,9 | 3,3,2,8")

READ = {
    "F and S": ({"events": table("time,failed | 5,F | 7,S | 9,Failed | 2,Suspended")}, "5f 7 9f 2"),
    "T and F": ({"events": table("time,failed | 5,T | 7,F")}, "5f 7"),
    "words for gone": ({"events": table("time,failed | 5,yes | 7,Scrapped | 8,sold | 9,no")}, "5f 7g 8g 9"),
    "a code in which 0 fails": ({"events": table("time,failed | 5,0 | 7,1"), "failure_values": 0}, "5f 7"),
    "counts": ({"events": table("time,failed,k | 5,1,2 | 6,1,0 | 7,0,1"), "count": "k"}, "5f 5f 7"),
    "life data with renewals": ({"events": table("time,failed | 5,F | 7,PM"), "renewal_values": "PM"}, "5f 7r"),
    "inspections": ({"events": FOUND, "last_good": "seen", "count": "n"}, "10f 10f 20f 20 20 20"),
    "open intervals": ({"events": FOUND.fillna(np.inf), "last_good": "seen", "ignore": "n"}, "10f 20f 20"),
    "work orders": ({"events": ORDERS, **CODES}, "10f 2f 8 5r 7g"),
    "codes with a full stop": ({"events": ORDERS.replace({"fix": "Fix.", "done": "done."}), **CODES}, "10f 2f 8 5r 7g"),
    "a part with a full stop": (
        PARTS | {"events": BOOK.assign(part=["fan.", "belt", "fan"])},
        "5f 15 10f 10 10 10f 0 5 5",
    ),
    "orders on several days": ({"events": ORDERS, **CODES, "merge_within": 2}, "10f 8 5r 7g"),
    "an earlier today": ({"events": ORDERS, **CODES, "as_of": "2025-01-11"}, "10f 0 5r 3"),
    "a later today": ({"events": ORDERS, **CODES, "as_of": pd.Timestamp("2025-01-31")}, "10f 2f 18 5r 7g"),
    "a later start": ({"events": ORDERS, **CODES, "observed_from": "2025-01-12"}, "2f 8 7g"),
    "one machine's log": ({"events": ORDERS.query("unit == 'A'").drop(columns="unit"), **CODES}, "10f 2f 8"),
    "a meter": (
        {"events": table("unit,time,failed | A,30,F | A,50,PM | B,20,S"), "renewal_values": "PM"},
        "30f 20r 0 20",
    ),
    "parts": (PARTS, "5f 15 10f 10 10 10f 0 5 5"),
    "parts of one site": (PARTS | {"where": {"site": "x"}}, "5f 10 10f 5 0 0"),
    "parts before a machine came": (PARTS | {"as_of": "2025-01-13"}, "5f 7 10f 2 2 2"),
    "a machine that is gone": (
        {
            "events": pd.concat([BOOK.assign(failed="yes"), table("unit,time,failed | A,2025-01-13,retired")]),
            "assets": ASSETS.head(2),
            "component": "part",
        },
        "5f 7g 10f 2g 10 10f 0",
    ),
    "a logbook of units that are not repaired": (
        {"events": BOOK.tail(2), "assets": ASSETS, "all_failed": True},
        "5f 10f 5",
    ),
    "a table of units, earlier": (
        {"events": ASSETS.assign(time="2025-01-21", failed=1), "as_of": "2025-01-13"},
        "12 2",
    ),
    "marks": ({"readings": MARKED, "repaired": True}, "2f 4f 2 7f"),
    "a mark on every row": ({"readings": MARKED.assign(failed=1)}, "8f 7f"),
    "marks on the last rows": ({"readings": MARKED.head(3)}, "3f"),
    "states": (
        {
            "readings": STATES,
            "failed": "state",
            "failure_values": "down",
            "repaired": True,
            "running_when": "state==up",
        },
        "4f 3f",
    ),
    "a limit": ({"readings": WEAR, "limit": "a>=5"}, "4f 2 3"),
    "two limits": ({"readings": WEAR, "limit": ["a>5", "b <= 3"]}, "5f 2f 3"),
    "a limit and a code": ({"readings": WEAR.replace({"b": {3: -9999}}), "limit": "b<2"}, "5 2 3"),
    "events beside a limit": (
        {"readings": WEAR, "events": table("unit,time,failed | 1,6,0 | 3,4,1"), "limit": ["a>5", "b<=3"]},
        "6 2f 4f",
    ),
    "durations": ({"readings": table("unit,time,x | A,1\u00a0days 12:00:00,1 | B,P2DT6H,2 | C,72:00,3")}, "1.5 2.25 3"),
}


@pytest.mark.parametrize("case", READ)
def test_records_give_their_lives(case):
    arguments, expected = READ[case]
    assert lives(Fleet.from_frames(**arguments)) == expected


def test_every_row_of_a_log_is_accounted_for_and_none_is_a_covariate():
    fleet = Fleet.from_frames(None, ORDERS, **CODES, as_of="2025-01-20")
    fates = {"failures": 2, "renewals": 1, "removals": 1, "started a clock": 2, "merged": 1, "ended no life": 2}
    assert fleet.ledger == {"events": fates | {"filtered": 1, "too late": 1}}
    assert (fleet.running().units, fleet.covariates, fleet.categories) == (("A",), (), {})
    assert "as_of" not in fleet.layout
    named = Fleet.from_frames(None, ORDERS.assign(size=ORDERS.unit.map({"A": 3, "B": 4})), **CODES, covariates="size")
    assert named.covariate_values[:, 0].tolist() == [3, 3, 3, 4, 4]


def test_a_logs_modes_are_those_of_its_failures():
    causes = ORDERS.assign(mode=ORDERS.job.map({"fix": "leak", "new": "plan", "look": "none"}))
    fleet = Fleet.from_frames(None, causes, **CODES)
    assert (fleet.modes, fleet.mode.tolist()) == (("leak",), [0, 0, -1, -1, -1])


def test_parts_are_named_and_carry_their_kind_their_machine_and_its_group():
    fleet = Fleet.from_frames(**PARTS, group="site").running()
    assert fleet.units == ("A/belt", "A/fan", "B/belt", "B/fan", "C/belt", "C/fan")
    assert (fleet.machines.tolist(), fleet.groups.tolist()) == (list("AABBCC"), list("xxyyxx"))
    assert {name: cells.tolist() for name, cells in fleet.categories.items()} == {"part": ["belt", "fan"] * 3}


def test_parts_with_readings_of_their_own_keep_them():
    readings = table("unit,part,time,x | A,fan,1,1 | A,belt,1,2 | A,fan,4,3 | A,belt,4,4")
    fleet = Fleet.from_frames(readings, table("unit,part,time | A,fan,2"), all_failed=True, component="part")
    assert (lives(fleet), fleet.values[:, 0].tolist()) == ("4 2f 2", [2, 4, 1, 3])


def test_a_part_whose_start_nobody_knows_teaches_nothing():
    with pytest.warns(DataWarning, match="Nothing tells when some parts of 'B'"):
        fleet = Fleet.from_frames(None, BOOK, all_failed=True, component="part")
    assert (lives(fleet), fleet.entry.tolist()) == ("15 10 0 0", [0, 0, 0, 0])
    with pytest.warns(DataWarning, match="Nothing tells"):
        fleet = Fleet.from_frames(None, BOOK, all_failed=True, component="part", observed_from="2025-01-01")
    assert (fleet.age[2], fleet.entry[2]) == (20, 20)


def test_memory_does_not_grow_with_parts_times_readings():
    readings = pd.DataFrame(np.random.default_rng(0).random((20_000, 8))).assign(unit="A", time=np.arange(20_000.0))
    peaks = []
    for parts in (2, 40):
        events = pd.DataFrame({"unit": "A", "part": range(parts), "time": 100.0 + np.arange(parts)})
        tracemalloc.start()
        running = Fleet.from_frames(readings, events, all_failed=True, component="part").running()
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.1 * peaks[0]
    assert (running.select([39]).values == readings.iloc[140:, :8]).all(axis=None)


def test_a_million_units_take_few_rows_and_keep_their_counts():
    rows = pd.DataFrame({"time": [5, 7, 9], "failed": [1, 1, 0], "count": [1, 40_001, 959_998]})
    with pytest.warns(DataWarning, match="--last-good"):
        fleet = Fleet.from_frames(None, rows, count="count")
    assert len(fleet) < 5000 and len(set(fleet.units)) == len(fleet)
    assert [fleet.weight[fleet.age == age].sum() for age in rows.time] == rows["count"].tolist()


def test_an_interval_lies_within_its_life_and_survives_the_way_through_frames():
    log = table("unit,failed,seen,time | A,1,4,10 | A,1,8,15 | A,0,19,")
    fleet = Fleet.from_frames(None, log, last_good="seen", repaired=True)
    assert (lives(fleet), fleet.sound.tolist()) == ("10f 5f 4", [4, 0, 4])
    plain = Fleet.from_frames(None, table("seen,time,failed | 2,6,1 | 3,,0 | 1,4,sold"), last_good="seen")
    again = Fleet.from_frames(*plain.to_frames())
    assert (lives(again), again.sound.tolist(), again.covariates) == ("6f 3 4g", [2, 3, 4], ())


def test_a_stalled_meter_yields_to_the_failure_and_a_unit_dead_on_arrival_stays():
    readings = table("unit,time,x,y,failed | A,50,1,1,0 | A,60,2,7,0 | A,60,9,,1 | B,0,4,4,1")
    with pytest.warns(DataWarning, match="'B' failed at the age 0"):
        fleet = Fleet.from_frames(readings[::-1], entry="first")
    assert (lives(fleet), fleet.entry.tolist(), fleet.values[1].tolist()) == ("60f 0f", [50, 0], [9, 7])


def test_rows_of_a_machine_that_is_down_are_no_readings_of_its_next_life():
    assert Fleet.from_frames(MARKED, repaired=True).values[:, 0].tolist() == [1, 2, 1, 3, 1, 1, 2]


def test_several_limits_are_modes_and_nothing_after_them_is_read():
    fleet = Fleet.from_frames(WEAR, limit=["A>=5", "b<=3"])
    assert (fleet.modes, fleet.mode.tolist(), fleet.lengths.tolist()) == (("a", "b"), [0, 1, -1], [4, 2, 2])
    assert fleet.limits == (("a", True, 5), ("b", False, 3))


def test_missing_values_and_standstill_are_no_readings():
    readings = table("time,x,rpm | 1,-9999.9,900 | 2,n.v.,950 | 3,0,20 | 4,5,-9999.9 | 5,6,1000")
    fleet = Fleet.from_frames(readings, missing=[-9999.9, "N.V."], running_when=["rpm > 100", "rpm<1e3"])
    np.testing.assert_array_equal(fleet.values, [[np.nan, 900], [np.nan, 950], [5, np.nan]])
    single = readings.tail(2).astype({"x": float, "rpm": np.float32})
    assert np.isnan(Fleet.from_frames(single, missing=-9999.9).values[0, 1])


def test_frames_with_two_levels_or_arrow_types_equal_plain_ones():
    plain = table("unit,time,x,y | 1,2025-01-01,1.5,2 | 1,2025-01-02,2.5,3 | 2,2025-01-01,3.5,4")
    plain["time"] = pd.to_datetime(plain.time)
    wide, assets = plain.pivot(index="time", columns="unit"), table("unit,installed | 1,2024-12-31 | 2,2024-12-30")
    with_units = plain.set_axis(pd.MultiIndex.from_arrays([plain.columns, ["", "", "mm", "K"]]), axis=1)
    arrow = plain.convert_dtypes(dtype_backend="pyarrow").astype({"time": "date32[pyarrow]"})
    expected = Fleet.from_frames(plain, assets=assets).to_frames()[0]
    for frame in (wide, wide.swaplevel(axis=1).rename_axis(None), with_units, arrow):
        found = Fleet.from_frames(frame, assets=assets).to_frames()[0]
        pd.testing.assert_frame_equal(found.astype({"unit": int}), expected)
    with pytest.warns(DataWarning, match="first level of the columns for machines"):
        assert len(Fleet.from_frames(wide.swaplevel(axis=1).rename_axis(columns=[None, None]), assets=assets)) == 2


@pytest.mark.parametrize(("form", "scale"), [("s", 1), ("ms", 10**3), ("us", 10**6), ("ns", 10**9)])
def test_times_since_1970_are_dates_when_named_and_a_warning_when_not(form, scale):
    readings = pd.DataFrame({"time": np.array([1_735_689_600, 1_735_711_200]) * scale, "x": [1, 2]})
    fleet = Fleet.from_frames(readings, assets=table("unit,installed | A,2024-12-31"), time_format=form)
    assert (fleet.units, fleet.times.tolist()) == (("A",), [1, 1.25])
    with pytest.warns(DataWarning, match=f"--time-format {form} "):
        Fleet.from_frames(readings)


def test_heaped_failures_draw_a_warning_and_others_none():
    life = np.random.default_rng(0).weibull(2, 200) * 300
    with pytest.warns(DataWarning, match="--last-good"):
        Fleet.from_frames(None, pd.DataFrame({"time": np.ceil(life / 100) * 100}), all_failed=True)
    start = pd.Timestamp("2020-01-01") + pd.to_timedelta(np.arange(200), unit="D")
    found = (start + pd.to_timedelta(life, unit="D")).to_period("Y").end_time.normalize()
    with pytest.warns(DataWarning, match="dates, as if"):
        Fleet.from_frames(None, pd.DataFrame({"time": found, "installed": start}), all_failed=True)
    for times in (np.ceil(life), np.ceil(life**3 / 1e7)):
        Fleet.from_frames(None, pd.DataFrame({"time": times}), all_failed=True)


def test_records_that_begin_late_in_life_draw_a_warning_unless_they_enter_then():
    readings = WEAR.assign(time=WEAR.time + 100)
    with pytest.warns(DataWarning, match="--entry first"):
        warn_of_late_records(Fleet.from_frames(readings))
    warn_of_late_records(Fleet.from_frames(readings, entry="first"))
    warn_of_late_records(Fleet.from_frames(WEAR))


REFUSED = {
    "an unnamed count": ({"events": table("time,failed,Qty | 5,1,1 | 7,0,30")}, "'Qty' of the events.*--count"),
    "a count among readings": ({"readings": table("time,failed,Count | 5,1,1 | 7,0,30")}, "--count.*--events"),
    "half a unit": (
        {"events": FOUND.assign(n=[1, 0.5, 1]), "last_good": "seen", "count": "n"},
        "row 2 of the events.*--count",
    ),
    "a slip in a code": ({"events": ORDERS, **CODES, "renewal_values": "nwe"}, "events has 'nwe'.*--renewal-values"),
    "no such failure": ({"events": ORDERS, **CODES, "failure_values": "X"}, "events has 'X'.*--failure-values"),
    "unknown codes": ({"events": ORDERS, "failed": "job"}, "first in row 1 of the events.*--failure-values"),
    "no such filter": ({"events": ORDERS, **CODES, "where": {"stat": "done"}}, "--where.*Did you mean 'state'"),
    "an empty filter": ({"events": ORDERS, **CODES, "where": {"state": "don"}}, "events has 'don'.*--where"),
    "a log as life data": ({"events": BOOK.drop(columns="unit"), "all_failed": True}, "--installed.*--unit"),
    "a logbook without its flag": ({"events": BOOK}, "--all-failed"),
    "a failure too soon": (
        PARTS | {"assets": ASSETS.assign(installed="2025-01-09")},
        "row 2 of the events.*--installed",
    ),
    "a unit's end too soon": (
        {"events": ASSETS.assign(time="2025-01-12", failed=1)},
        "--installed.*row 3 of the events",
    ),
    "a reversed interval": (
        {"events": FOUND.assign(seen=[0, 25, 20]), "last_good": "seen", "count": "n"},
        "row 2 of the events.*--last-good",
    ),
    "no part column": (PARTS | {"replacements": BOOK.drop(columns="part")}, "replacements have no column 'part'"),
    "other assets": (PARTS | {"assets": ASSETS.assign(unit=["X", "Y", "Z"])}, "No id is in both.*assets"),
    "no code column": (PARTS | {"alarms": BOOK}, "alarms have no column.*--alarm-code"),
    "a failure inside": ({"readings": MARKED}, "row 2 of the readings.*--repaired"),
    "ids under another name": ({"readings": WEAR.rename(columns={"unit": "Serial No"})}, "--unit.*'Serial No'"),
    "a pattern that fits no tag": (
        {"readings": WEAR.drop(columns="unit"), "tag_pattern": "{unit}.{sensor}"},
        "--tag-pattern.*none of the readings'",
    ),
    "the wrong form": ({"readings": WEAR.assign(time=1.7e12), "time_format": "s"}, "readings.*row 1.*--time-format ms"),
    "a form that fits nothing": ({"readings": WEAR, "time_format": "%d.%m.%Y"}, "readings fits.*--time-format"),
    "no such limit": ({"readings": WEAR, "limit": "c>1"}, "no sensor 'c'.*--limit"),
    "never running": ({"readings": STATES, "running_when": "state==on"}, "No row of the readings.*--running-when"),
}


@pytest.mark.parametrize("case", REFUSED)
def test_bad_records_are_refused_with_the_table_the_row_and_the_flag(case):
    arguments, message = REFUSED[case]
    with pytest.raises(DataError, match=message):
        Fleet.from_frames(**arguments)


@pytest.mark.parametrize(
    "keywords",
    [
        {"limit": "a==5"},
        {"limit": 0.3},
        {"running_when": "__import__('os').getcwd()"},
        {"running_when": "a > b"},
        {"tag_pattern": "{unit}{sensor}"},
        {"time_format": "days"},
        {"where": "a=1"},
        {"merge_within": -1},
        {"as_of": "2025-01-01"},
        {"all_failed": True, "failure_values": "F"},
        {"failure_values": "F", "renewal_values": "f"},
    ],
    ids=str,
)
def test_a_keyword_that_makes_no_sense_is_named(keywords):
    with pytest.raises(OptionError, match=list(keywords)[-1]):
        Fleet.from_frames(WEAR, **keywords)


def test_an_update_keeps_the_keywords_and_takes_a_new_today():
    fleet = Fleet.from_frames(None, ORDERS.head(4), **CODES, as_of="2025-01-14")
    assert lives(fleet.updated(as_of="2025-01-18")) == "10f 7"
    assert lives(fleet.updated(None, ORDERS.iloc[[9]])) == "10f 2f 1"
    worn = Fleet.from_frames(WEAR.query("time < 3"), limit="a>=7", missing=-1)
    assert lives(worn.updated(pd.concat([WEAR.query("time >= 3"), table("unit,time,a | 2,9,-1")]))) == "5f 9 3"
    units = Fleet.from_frames(WEAR, table("unit,time,failed,n | 1,5,0,7 | 2,2,0,8 | 3,3,0,9"), missing=-1)
    units = units.updated(table("unit,time,a | 3,6,1"), table("unit,time,failed | 2,4,scrapped"))
    assert (lives(units), units.covariate_values[:, 0].tolist()) == ("5 4g 6", [7, 8, 9])
