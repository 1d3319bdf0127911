"""Fleets in which few units are at risk at a time: parts with alarms, counters, and failures that are pure chance."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import average_precision_score

import torchprog as tp
from torchprog.calibration.ages import graded_ages
from torchprog.models.stack.hazard import Hazard
from torchprog.models.stack.members import MEMBERS
from torchprog.preparation.counters import counter_scales, on_log_scale
from torchprog.preparation.summaries import recent_changes

pytestmark = pytest.mark.filterwarnings("ignore::torchprog.errors.DataWarning")


def plant(machines, seed):
    """Seals fail 5 to 15 hours after the code A and bearings after B, about every 2,000 hours. C means nothing."""
    random, events, alarms = np.random.default_rng(seed), [], []
    for machine in range(machines):
        for part, code in (("seal", "A"), ("bearing", "B")):
            times = np.cumsum(100 + random.exponential(1900, 12))
            for time in times[times < 6000]:
                events.append((machine, part, time, "broke"))
                alarms.append((machine, time - random.uniform(5, 15), code))
            events.append((machine, part, 6000.0, "renewed"))
        alarms += [(machine, time, "C") for time in random.uniform(0, 6000, 12)]
    return tp.Fleet.from_frames(
        None,
        pd.DataFrame(events, columns=["unit", "part", "time", "failed"]),
        component="part",
        failure_values=["broke"],
        renewal_values=["renewed"],
        alarms=pd.DataFrame(alarms, columns=["unit", "time", "code"]),
        alarm_code="code",
    )


def drives(units, seed):
    """One in eight starts to count faults, and then fails at 50 times the others' rate of 1 in 4,000 hours."""
    random, times = np.random.default_rng(seed), np.arange(0.0, 400, 20)
    onset = np.where(random.random(units) < 0.125, random.choice(times[1:], units), np.inf)
    life = np.minimum(random.exponential(4000, units), onset + random.exponential(4000 / 49, units))
    unit, step = np.nonzero(times < life[:, None])
    faults = np.where(times[step] >= onset[unit], np.ceil(random.lognormal(2, 2, units))[unit], 0)
    events = pd.DataFrame({"unit": range(units), "time": life.clip(max=400), "failed": life < 400})
    return tp.Fleet.from_frames(pd.DataFrame({"unit": unit, "time": times[step], "faults": faults}), events), onset


def test_graded_ages_crowd_before_failures_and_their_weights_undo_that():
    fleet = drives(1500, 0)[0]
    index, age, time = graded_ages(fleet, 4000, seed=0)
    soon = fleet.failed[index] & (fleet.age[index] - age < 10)
    assert time.sum() == pytest.approx(fleet.age.sum(), rel=0.02)
    assert time[soon].sum() == pytest.approx(fleet.age[fleet.failed].clip(max=10).sum(), rel=0.08)
    assert soon.mean() > 15 * time[soon].sum() / time.sum()


def test_stack_learns_which_code_warns_of_which_part_within_hours(tmp_path, monkeypatch):
    monkeypatch.delitem(MEMBERS, "Forest")  # It earns little here, and takes long.
    stack = tp.Stack().fit(plant(25, 0))
    stack.save(tmp_path / "stack.pt")
    test = plant(25, 1)
    index, age, time = graded_ages(test, 1500, seed=1)
    running = test.select(index).at(age)
    risk = 1 - tp.load(tmp_path / "stack.pt").predict(running).survival([15])[:, 0].numpy()
    failing, since = test.failed[index] & (test.age[index] - age < 15), test.alarms.since(index, age)
    since = since[:, [test.alarms.codes.index(f"alarm {code}") for code in "AB"]]
    warned = (since < 4) & (np.asarray(running.categories["part"])[:, None] == ["seal", "bearing"])
    other = (since < 4).any(1) & ~failing
    assert risk[warned.any(1)].mean() > 0.6 and risk[other].mean() < 0.15
    # A third of the last 15 hours passes before the alarm, when nobody could know.
    assert average_precision_score(failing, risk, sample_weight=time) > 0.6
    assert stack.weights_by_stage().Hazard.iloc[0] > 0.5


def test_the_hazard_recovers_the_risk_with_and_without_a_counted_fault():
    model, (test, onset) = Hazard().fit(drives(2000, 0)[0]), drives(1500, 1)
    alive = test.age > 200
    risk = 1 - model.predict(test.select(alive).at(200)).survival([20])[:, 0].numpy()
    assert risk[onset[alive] <= 200].mean() == pytest.approx(-np.expm1(-20 * 50 / 4000), rel=0.25)
    assert risk[onset[alive] > 200].mean() == pytest.approx(20 / 4000, rel=0.4)


def vintages(units, seed):
    """Watched from one day on, for 600 hours. Those that were then 200 to 300 hours old fail at 8 times the rate."""
    random = np.random.default_rng(seed)
    entry = random.uniform(1, 500, units)
    left = random.exponential(np.where((entry > 200) & (entry < 300), 500, 4000))
    unit, step = np.nonzero(np.arange(0, 600, 50) < left[:, None])
    readings = pd.DataFrame({"unit": unit, "time": entry[unit] + 50 * step, "heat": random.normal(size=len(unit))})
    events = {"unit": range(units), "time": entry + left.clip(max=600), "failed": left < 600, "entry": entry}
    return tp.Fleet.from_frames(readings, pd.DataFrame(events))


def test_the_hazard_finds_a_bad_vintage_by_its_entry_or_else_by_its_first_reading():
    model, test = Hazard().fit(vintages(2000, 0)), vintages(1000, 1)
    running = test.select(test.age > 520).at(520)
    prognosis, bad = model.predict(running), (running.entry > 200) & (running.entry < 300)
    risk = 1 - prognosis.survival([50])[:, 0].numpy()
    assert risk[bad].mean() == pytest.approx(-np.expm1(-50 / 500), rel=0.3)
    assert risk[~bad].mean() == pytest.approx(50 / 4000, rel=0.4)
    assert model.predict(replace(running, entry=0 * running.entry)).mean().equal(prognosis.mean())
    late = model.predict(replace(test.select(test.age > 800).at(800), entry=np.full((test.age > 800).sum(), 700.0)))
    assert late.to_frame().caution.str.contains("begins later").all()
    assert not prognosis.to_frame().caution.str.contains("begins later").any()


def test_a_few_chance_failures_keep_their_rate(monkeypatch):
    for name in ("LifeClock", "MFGPCox", "Network"):  # They take long.
        monkeypatch.delitem(MEMBERS, name)
    random = np.random.default_rng(5)
    life, end = random.exponential(30_000, 900), random.uniform(200, 600, 900)
    events = pd.DataFrame({"unit": range(900), "time": np.minimum(life, end), "failed": life < end})
    readings = events[["unit"]].merge(pd.DataFrame({"time": np.arange(0.0, 600, 100)}), how="cross")
    readings = readings[readings.time < readings.unit.map(events.time)]
    fleet = tp.Fleet.from_frames(readings.assign(heat=random.gamma(4, size=len(readings))), events)
    stack = tp.Stack().fit(fleet)
    risk = 1 - stack.predict(fleet.select(fleet.age > 200).at(200)).survival([200]).mean().item()
    assert stack.calibration.failures == events.failed.sum() < 20
    assert 0.6 < risk / (200 * events.failed.sum() / events.time.sum()) < 1.6
    assert stack.calibration.gain_low < 0 and stack.weights["AgeOnly"] > 0.5


def test_recent_changes_are_those_of_the_units_own_readings():
    readings = pd.DataFrame({"unit": [0, 0, 0, 0, 1], "time": [0.1, 0.5, 0.8, 0.9, 0.6], "x": [1, 3, 7, np.nan, 50]})
    found = recent_changes(tp.Fleet.from_frames(readings), np.array([0, 1, 1]), np.array([1.0, 0.6, 0.2]))
    expected = [[0.1, 7, 2, 0, 4, 6, 0.2], [0, 50, 50, 0, 0, 0, np.inf], [np.nan] * 6 + [np.inf]]
    np.testing.assert_allclose(found, expected)


def test_only_counters_at_rest_go_on_a_log_scale():
    readings = pd.DataFrame({"unit": 0, "time": range(8), "faults": [0] * 5 + [1, 1, 999], "heat": range(8)})
    fleet = tp.Fleet.from_frames(readings)
    expected = readings.assign(faults=np.log1p(readings.faults))[list(fleet.sensors)]
    np.testing.assert_allclose(on_log_scale(fleet.values, counter_scales(fleet)), expected)
