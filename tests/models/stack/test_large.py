"""What Stack leaves out to save time: survivors that add nothing, and members that are plainly behind."""

import numpy as np
import pandas as pd
import pytest
import torch

import torchprog as tp
from torchprog.calibration.pool import held_out
from torchprog.models.lifeclock import LifeClock
from torchprog.models.stack import sketch, thinning, trials
from torchprog.models.stack.members import MEMBERS
from torchprog.models.stack.sketch import Sketch

pytestmark = pytest.mark.filterwarnings("ignore::torchprog.errors.DataWarning")


def only(monkeypatch, *names):
    for name in set(MEMBERS) - {*names, "AgeOnly"}:
        monkeypatch.delitem(MEMBERS, name)


def flagged(units, seed):
    """A twentieth of the units is flagged from new, and fails at 30 times the others' rate of 1 in 5,000 hours."""
    random = np.random.default_rng(seed)
    flag = random.random(units) < 0.05
    life = random.exponential(np.where(flag, 5000 / 30, 5000))
    events = pd.DataFrame({"unit": range(units), "time": life.clip(max=100), "failed": life < 100})
    return pd.DataFrame({"unit": range(units), "time": 0.0, "flag": 1.0 * flag}), events


@pytest.mark.parametrize("from_files", [False, True])
def test_thinned_survivors_keep_every_failure_and_the_true_risk(monkeypatch, tmp_path, from_files):
    only(monkeypatch, "Hazard")
    monkeypatch.setattr(thinning, "FIRST_SURVIVORS", 1000)
    monkeypatch.setattr(thinning, "MOST_UNITS", 4000)
    readings, events = flagged(12_000, 0)
    readings.to_parquet(tmp_path / "all.parquet")
    fleet = tp.FleetFolder(tmp_path, events) if from_files else tp.Fleet.from_frames(readings, events)
    tp.Stack().fit(fleet).save(tmp_path / "stack.pt")
    stack = tp.load(tmp_path / "stack.pt")
    assert f"all {events.failed.sum()} failures and " in str(stack) and stack._sample.survivors < 4000
    new = tp.Fleet.from_frames(pd.DataFrame({"unit": [0, 1], "time": 1.0, "flag": [0.0, 1.0]}))
    risk = 1 - stack.predict(new).survival([50])[:, 0]
    np.testing.assert_allclose(risk, -np.expm1(-50 / np.array([5000, 5000 / 30])), rtol=0.25)


def test_too_many_failures_thin_the_fleet_alike(monkeypatch):
    monkeypatch.setattr(thinning, "MOST_UNITS", 1500)
    readings, events = flagged(6000, 0)
    sample, said = thinning.thinned(tp.Fleet.from_frames(readings, events.assign(failed=events.unit % 4 > 0)), 2, 0)
    assert 1000 <= len(sample) <= 1500 and sample.weight[sample.failed].max() == 1
    assert np.average(sample.failed, weights=sample.weight) == pytest.approx(0.75, abs=0.01)
    assert str(said).startswith(f"It learned from {sample.failed.sum():,} of 4,500 failures")


def test_the_survivors_grow_only_while_that_helps(monkeypatch):
    monkeypatch.setattr(thinning, "FIRST_SURVIVORS", 8)
    sample, _ = thinning.thinned(tp.Fleet.from_frames(*flagged(4000, 1)), 2, 0)
    assert 8 < (~sample.failed).sum() < 2000


def test_a_sketch_that_is_plainly_behind_is_not_fitted_whole(monkeypatch, tmp_path):
    only(monkeypatch, "LifeClock", "Hazard", "MFGPCox")
    readings, events = flagged(1500, 0)
    events = events.assign(flag=readings.flag)
    noise = readings[["unit", "time"]].assign(heat=np.random.default_rng(0).normal(size=len(readings)))
    monkeypatch.setattr(trials.Trials, "_plainly_behind", lambda self, name: True)
    stack = tp.Stack().fit(fleet := tp.Fleet.from_frames(noise, events))
    assert type(stack.members["LifeClock"]) is Sketch and "MFGPCox" not in stack.members
    stack.save(tmp_path / "stack.pt")
    some = fleet.running().select(np.arange(5))
    before, after = (model.predict(some).forecast([10]).mean for model in (stack, tp.load(tmp_path / "stack.pt")))
    torch.testing.assert_close(before, after)


def test_where_the_curves_tell_the_life_the_whole_clock_is_fitted_and_no_random_hazard(monkeypatch):
    only(monkeypatch, "LifeClock", "Forest", "MFGPCox")
    monkeypatch.setattr(sketch, "_LARGE", 20)
    monkeypatch.setattr(trials, "_FOR_FOREST", 20)
    monkeypatch.setattr(tp.MFGPCox, "fit", lambda *_: pytest.fail("MFGPCox was fitted"))
    random = np.random.default_rng(0)
    life = random.lognormal(4, 0.3, 40)
    unit, time = np.nonzero(np.arange(200) < life[:, None])
    readings = pd.DataFrame({"unit": unit, "time": time, "wear": random.normal(time / life[unit], 0.02)})
    stack = tp.Stack(modes=1).fit(tp.Fleet.from_frames(readings, run_to_failure=True))
    assert type(stack.members["LifeClock"]) is LifeClock and stack.weights["LifeClock"] > 0.5


@pytest.mark.parametrize(("own", "behind"), [(0.95, True), (0.85, False)])
def test_behind_means_under_half_of_the_best_gain(own, behind):
    fleet = tp.Fleet.from_frames(*flagged(600, 0))
    held, positions = held_out(fleet, 0)
    by_age = np.random.default_rng(0).gamma(9, size=len(positions))
    scores = {"AgeOnly": by_age, "Hazard": 0.8 * by_age, "LifeClock": own * by_age}
    assert trials.Trials(fleet, held, positions, {}, None, 0, scores=scores)._plainly_behind("LifeClock") == behind
