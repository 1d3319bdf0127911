"""A drawn plant of repaired machines with parts, written as each kind of export, reads back as the same lives."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torchprog import Fleet

pytestmark = pytest.mark.filterwarnings("error::torchprog.errors.DataWarning")

ORIGIN, DAYS = pd.Timestamp("2023-12-13"), 60


class Plant(NamedTuple):
    """`lives` have a machine, a part, a start, an end and how it came. All times are days."""

    installed: dict
    lives: pd.DataFrame
    readings: pd.DataFrame
    alarms: pd.DataFrame
    random: np.random.Generator


def draw(seed, parts):
    random = np.random.default_rng(seed)
    installed = {f"M{i}": int(random.integers(10)) for i in range(1, random.integers(3, 6))}
    lives, readings, alarms = [], [], []
    for machine, first in installed.items():
        for part in parts:
            # The first machine has a failure and a renewal of each part, so that every code occurs.
            ends = np.sort(random.choice(range(first + 1, DAYS), 2 if machine == "M1" else random.integers(4), False))
            kinds = ["failed", "renewed"] if machine == "M1" else random.choice(["failed", "renewed"], len(ends))
            spans = zip([first, *ends], [*ends, DAYS], [*kinds, "running"], strict=True)
            lives += [(machine, part, *span) for span in spans]
        readings += [(machine, day, *random.normal(size=2).round(3)) for day in range(first, DAYS + 1)]
        alarms += [(machine, day, random.choice(["E1", "E2"])) for day in random.choice(range(first, DAYS), 4, False)]
    return Plant(
        installed,
        pd.DataFrame(lives, columns=["unit", "part", "start", "time", "kind"]),
        pd.DataFrame(readings, columns=["unit", "time", "heat", "hum"]),
        pd.DataFrame(alarms, columns=["unit", "time", "code"]),
        random,
    )


def date(days):
    return ORIGIN + pd.to_timedelta(days, unit="D")


def dated(frame):
    return frame.assign(time=date(frame["time"]))


def ended(plant, *kinds):
    return dated(plant.lives[plant.lives.kind.isin(kinds)]).drop(columns="start")


def work_orders(plant):
    orders = ended(plant, "failed", "renewed").assign(status="done", cost=9.5)
    orders["kind"] = orders.kind.map({"failed": "CM", "renewed": "PM"})
    noise = [
        orders[orders.kind == "CM"].assign(kind="PM"),
        orders.assign(cost=1.0),
        orders.assign(time=orders.time - pd.Timedelta(hours=5), status="cancelled"),
        orders.assign(time=orders.time - pd.Timedelta(hours=7), kind="look"),
    ]
    keywords = {"failed": "kind", "failure_values": "CM", "renewal_values": ["PM"], "where": {"status": "done"}}
    return {"events": pd.concat([orders, *noise])}, keywords


def logbook(plant):
    events = ended(plant, "failed").drop(columns="kind").assign(remark="noisy, then seized")
    changes = pd.concat([ended(plant, "renewed"), ended(plant, "failed").iloc[::2]]).drop(columns="kind")
    return {"events": events, "replacements": changes.rename(columns={"part": "item"})}, {"all_failed": True}


def marks_among_the_readings(plant):
    marks = ended(plant, "failed", "renewed").merge(dated(plant.readings))
    readings = pd.concat([dated(plant.readings).assign(kind="fine"), marks])
    return {"readings": readings}, {"failed": "kind", "failure_values": ["failed"], "renewal_values": ["renewed"]}


def tags_as_columns(plant):
    wide = dated(plant.readings).pivot(index="time", columns="unit")
    wide.columns = [f"site/{unit}/{sensor}.PV" for sensor, unit in wide.columns]
    wide = wide.reset_index().assign(time=(wide.index - pd.Timestamp(0)) // pd.Timedelta(milliseconds=1))
    return wide, {"tag_pattern": "*/{unit}/{sensor}.PV", "time_format": "ms"}


def tags_as_rows(plant):
    long = plant.readings.melt(["unit", "time"], var_name="tag")
    long = long.assign(
        tag=long.tag + "@" + long.pop("unit"), time=long.time + (ORIGIN - pd.Timestamp("1899-12-30")).days
    )
    return long, {"tag_pattern": "{sensor}@{unit}", "time_format": "excel"}


def patterned_times(plant):
    return plant.readings.assign(time=date(plant.readings.time).dt.strftime("%d%m%y")), {"time_format": "%d%m%y"}


def with_codes_and_standstill(plant):
    readings = dated(plant.readings).assign(state="on")
    stopped = readings.assign(time=readings.time - pd.Timedelta(hours=1), heat=0.0, state="off")
    coded = readings.assign(heat=-9999, hum=65535)
    return pd.concat([readings, stopped, coded]), {"running_when": "state != off", "missing": [-9999, 65535]}


READINGS = [tags_as_columns, tags_as_rows, patterned_times, with_codes_and_standstill]


def tables_of(plant, events, readings=None):
    tables, keywords = events(plant)
    if "readings" not in tables:
        tables["readings"], more = readings(plant) if readings else (dated(plant.readings), {})
        keywords |= more
    tables["assets"] = pd.DataFrame({"unit": list(plant.installed), "installed": date(list(plant.installed.values()))})
    if plant.lives.part.nunique() > 1:
        keywords["component"] = ["part", "item"]
    else:
        tables = {title: table.drop(columns=["part", "item"], errors="ignore") for title, table in tables.items()}
    return {title: table.sample(frac=1, random_state=plant.random) for title, table in tables.items()}, keywords


def assert_lives(fleet, plant, today=DAYS, since=0):
    lives = plant.lives[(plant.lives.start <= today) & (plant.lives.time >= since)]
    lives = lives.assign(kind=lives.kind.where(lives.time <= today, "running"), time=lives.time.clip(upper=today))
    assert fleet.age.tolist() == (lives.time - lives.start).tolist()
    assert fleet.failed.tolist() == (lives.kind == "failed").tolist()
    assert fleet.entry.tolist() == (since - lives.start).clip(0).tolist()
    assert fleet.installed.tolist() == date(lives.start).tolist()
    running = lives[lives.kind == "running"]
    names = running.unit + "/" + running.part if fleet.component else running.unit
    assert (list(fleet.running().units), fleet.covariates) == (names.tolist(), ())
    heat, owner, times = fleet.values[:, fleet.sensors.index("heat")], fleet.owner, fleet.times
    for i, life in enumerate(lives.itertuples()):
        rows = plant.readings[plant.readings.unit == life.unit]
        rows = rows[rows.time.between(life.start + (life.start > plant.installed[life.unit]), life.time)]
        assert (times[owner == i].tolist(), heat[owner == i].tolist()) == ([*rows.time - life.start], [*rows.heat])


plants = st.builds(draw, st.integers(0, 10**6), st.sampled_from([["pump"], ["belt", "seal"], ["belt", "fan", "seal"]]))
logs = st.sampled_from([work_orders, logbook, marks_among_the_readings])


@pytest.mark.parametrize(
    ("events", "readings"),
    [(marks_among_the_readings, None), *((each, other) for each in (work_orders, logbook) for other in READINGS)],
)
@settings(max_examples=4)
@given(plant=plants)
def test_every_kind_of_export_gives_the_drawn_lives(plant, events, readings, tmp_path_factory):
    tables, keywords = tables_of(plant, events, readings)
    assert_lives(Fleet.from_frames(**tables, **keywords), plant)
    folder = tmp_path_factory.mktemp("export")
    for title, table in tables.items():
        table.to_csv(folder / f"{title}.csv", index=False)
    assert_lives(Fleet.read(**{title: folder / f"{title}.csv" for title in tables}, **keywords), plant)


@settings(max_examples=12)
@given(plants, st.sampled_from([work_orders, logbook]), st.integers(30, DAYS), st.integers(0, 30))
def test_a_window_of_the_records_gives_the_lives_in_it(plant, events, today, since):
    tables, keywords = tables_of(plant, events)
    if plant.lives[plant.lives.time <= today].query("kind != 'running'").part.nunique() == plant.lives.part.nunique():
        fleet = Fleet.from_frames(**tables, **keywords, as_of=date(today), observed_from=str(date(since)))
        assert_lives(fleet, plant, today, since)


@settings(max_examples=10)
@given(plants, logs, st.integers(45, DAYS))
def test_an_update_gives_the_lives_of_the_whole_records(plant, events, day):
    tables, keywords = tables_of(plant, events)
    first = tables["assets"].unit.map(
        plant.lives.query("unit == 'M1' and kind != 'running'").groupby("unit").time.max()
    )
    cut = date(max(day, first.max()))
    old = {title: table[table.time <= cut] if "time" in table else table for title, table in tables.items()}
    new = {title: table[table.time > cut - pd.Timedelta(days=3)] for title, table in tables.items() if "time" in table}
    assert_lives(Fleet.from_frames(**old, **keywords).updated(**new), plant)


@settings(max_examples=8)
@given(plants, st.booleans())
def test_alarm_signals_are_fading_counts_of_what_came_before(plant, read):
    tables, keywords = tables_of(plant, logbook)
    tables |= {"alarms": dated(plant.alarms)} | ({} if read else {"readings": None})
    fleet = Fleet.from_frames(**tables, **keywords, alarm_memory=2, as_of=date(DAYS))
    machine, start = plant.lives.unit.to_numpy()[fleet.owner], plant.lives.start.to_numpy()[fleet.owner]
    for j, name in enumerate(fleet.alarms.codes):
        own = plant.alarms[plant.alarms.code == name.removeprefix("alarm ")]
        ago = (start + fleet.times)[:, None] - own.time.to_numpy()
        ago = np.where((machine[:, None] == own.unit.to_numpy()) & (ago >= 0), ago, np.inf)
        signal = fleet.values[:, fleet.sensors.index(name)]
        np.testing.assert_allclose(signal, np.log1p(np.exp(-ago / 2).sum(1)), atol=1e-6)
        np.testing.assert_allclose(fleet.alarms.since(fleet.owner, fleet.times)[:, j], ago.min(1), atol=1e-6)
        assert fleet.alarms.within(fleet.owner, fleet.times, 7.25)[:, j].tolist() == (ago < 7.25).sum(1).tolist()
    everyone, late = np.arange(len(fleet)), np.full(len(fleet), 1e3)
    assert (fleet.at(0).alarms.within(everyone, late, 1e3 - 1e-3) == 0).all()
    assert np.isinf(fleet.renewed().alarms.since(everyone, late)).all()
