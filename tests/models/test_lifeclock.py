from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch

import torchprog as tp
from torchprog.errors import DataWarning
from torchprog.models.lifeclock.intake import Intake, choose_intake


def clock_fleet(units, seed, noise=0.05, gap=4.0, memory=0.0):
    """Wear is the cube of the fraction of life. `size` shortens life, and `memory` correlates the noise."""
    random = np.random.default_rng(seed)
    size = random.normal(size=units)
    life, times = 100 * np.exp(0.15 * random.normal(size=units) - 0.2 * size), np.arange(gap, 400, gap)
    errors = random.normal(size=(units, len(times)))
    for step in range(1, len(times)):
        errors[:, step] = memory * errors[:, step - 1] + np.sqrt(1 - memory**2) * errors[:, step]
    unit, step = np.nonzero(times < life[:, None])
    wear = (times[step] / life[unit]) ** 3 + noise * errors[unit, step]
    readings = pd.DataFrame({"unit": unit, "time": times[step], "wear": wear})
    return tp.Fleet.from_frames(readings, pd.DataFrame({"unit": range(units), "time": life, "failed": 1, "size": size}))


def small():
    return tp.LifeClock(rank=2, variants=1)


def scores(model, fleet, age=70):
    alive = fleet.select(fleet.age > age)
    return tp.score(model.predict(alive.at(age)), alive.age - age)


@pytest.fixture(scope="module")
def model():
    return small().fit(clock_fleet(80, seed=0))


def test_it_is_nearly_as_sharp_as_the_true_posterior_and_reports_its_own_calibration(model):
    test = clock_fleet(300, seed=1)
    test = test.select(test.age > 70)
    life, running = np.linspace(70.01, 300, 2000), test.at(70)
    times, wear = running.times[:17], running.values.reshape(len(test), 17)
    log_posterior = -(((wear[:, None] - (times / life[:, None]) ** 3) / 0.05) ** 2).sum(-1) / 2 - np.log(life)
    log_posterior -= ((np.log(life / 100) + 0.2 * test.covariate_values) / 0.15) ** 2 / 2
    best = torch.tensor(log_posterior).softmax(-1).numpy() @ life
    found = scores(model, test)
    assert found["rmse"] < 1.15 * np.sqrt(np.mean((best - test.age) ** 2))
    assert found["coverage"] == pytest.approx(0.9, abs=0.06)
    assert model.calibration.coverage == pytest.approx(0.9, abs=0.05)
    assert model.calibration.gain > 0.3


def test_correlated_noise_is_modelled_and_keeps_the_coverage(model):
    options = {"noise": 0.08, "gap": 0.25, "memory": 0.99}
    dense = small().fit(clock_fleet(60, seed=2, **options))
    assert dense.parts.intake.wander > max(model.parts.intake.wander, 0.3)
    assert scores(dense, clock_fleet(250, seed=3, **options))["coverage"] == pytest.approx(0.9, abs=0.07)


def with_idle_sensors(fleet, seed):
    """Six more sensors, each with a level and a drift of the unit's own."""
    random = np.random.default_rng(seed)
    level, drift = random.normal(size=(2, len(fleet), 6))[:, fleet.owner]
    idle = level + drift * np.sin(fleet.times / 20 + level.T).T / 3 + 0.1 * random.normal(size=level.shape)
    return replace(fleet, sensors=("wear", *"abcdef"), values=np.hstack([fleet.values, idle]))


def test_idle_sensors_cost_nothing_and_are_still_forecast(model):
    cluttered = small().fit(with_idle_sensors(clock_fleet(80, seed=0), 0))
    assert cluttered.idle_sensors == list("abcdef") and model.idle_sensors == []
    test = clock_fleet(200, seed=1)
    assert scores(cluttered, with_idle_sensors(test, 1))["crps"] == pytest.approx(scores(model, test)["crps"], rel=0.02)
    unit = with_idle_sensors(test, 1).select([0]).at(50)
    forecast = cluttered.predict(unit).forecast([5])
    np.testing.assert_allclose(forecast.mean[0, 0, :6], unit.values[:, 1:].mean(0), atol=1e-4)
    assert (forecast.upper > forecast.lower).all()


def test_clipping_spikes_lowers_the_error(monkeypatch):
    def knocked(fleet):
        return replace(fleet, values=fleet.values + 3 * (np.random.default_rng(0).random(fleet.values.shape) < 0.02))

    fleet, test = knocked(clock_fleet(60, seed=0, gap=1)), knocked(clock_fleet(200, seed=1, gap=1))
    monkeypatch.setattr(tp.LifeClock, "screens", False)  # The screen would take the spikes out first.
    clipped = scores(small().fit(fleet), test)["crps"]
    monkeypatch.setattr("torchprog.models.lifeclock.intake.spike_limits", lambda fleet: np.array([np.inf]))
    assert clipped < 0.7 * scores(small().fit(fleet), test)["crps"]


def test_a_change_of_intake_is_kept_only_if_it_lowers_the_held_out_loss():
    fleet, guess = with_idle_sensors(clock_fleet(40, seed=0), 0), np.ones((40, 1))
    assert choose_intake(fleet, guess, lambda intake: intake.wander - len(intake.sensors)) == Intake.plain(7)
    chosen = choose_intake(fleet, guess, lambda intake: abs(intake.wander - 5) + len(intake.sensors))
    assert (chosen.sensors, chosen.wander) == ([0], 4)


def test_censored_and_late_entering_units_do_not_bias_it(model):
    fleet, random = clock_fleet(400, seed=4), np.random.default_rng(0)
    entry = random.uniform(0, 90, 400) * (random.random(400) < 0.5)
    seen = replace(fleet, entry=entry).select(fleet.age > entry)
    cut = seen.at(seen.entry + random.uniform(20, 120, len(seen)))
    readings, events = replace(cut, failed=cut.age == seen.age).to_frames()
    readings = readings[readings.time >= readings.unit.map(events.set_index("unit").entry)]
    partial = small().fit(tp.Fleet.from_frames(readings, events))
    new = pd.DataFrame({"unit": [1, 2], "time": 0, "failed": 0, "size": [-1.0, 1.0]})
    median = partial.predict(tp.Fleet.from_frames(None, new)).quantile(0.5)
    np.testing.assert_allclose(median, 100 * np.exp([0.2, -0.2]), rtol=0.08)
    test = clock_fleet(200, seed=5)
    assert scores(partial, test)["crps"] < 1.2 * scores(model, test)["crps"]


def test_the_forecast_band_holds_the_true_wear(model):
    test = clock_fleet(60, seed=6)
    test = test.select(test.age > 80)
    forecast = model.predict(test.at(65)).forecast([-20, 15])
    true = torch.tensor((np.array([45, 80]) / test.age[:, None]) ** 3)[..., None]
    assert ((forecast.lower < true) & (true < forecast.upper)).double().mean() > 0.85
    assert (forecast.mean - true).abs().mean() < 0.04


def test_it_warns_when_there_are_too_few_failures_to_tell():
    with pytest.warns(DataWarning, match="With 3 failures, there are too few"):
        assert small().fit(clock_fleet(3, seed=0)).calibration.failures == 3


def test_failures_found_at_inspection_teach_nearly_as_much_as_dated_ones(model):
    fleet = clock_fleet(80, seed=0)
    sound = 60 * np.floor(fleet.age / 60)
    found, test = small().fit(fleet.changed(age=sound + 60, last_good=sound)), clock_fleet(200, seed=1)
    own, dated = scores(found, test), scores(model, test)
    assert own["crps"] < 1.6 * dated["crps"] and own["coverage"] > 0.82


def test_ages_that_training_never_saw_get_a_wide_answer_and_late_entry_makes_no_mode():
    fleet = clock_fleet(400, seed=4, gap=2)
    entry = np.random.default_rng(0).uniform(105, 135, 400)
    readings, events = fleet.changed(entry=entry).select(fleet.age > entry + 3).to_frames()
    seen = readings[readings.time >= readings.unit.map(events.set_index("unit").entry)]
    model = tp.LifeClock(rank=2, members=3).fit(tp.Fleet.from_frames(seen, events))
    young = fleet.select(slice(0, 60))
    low, median, high = model.predict(young.at(20)).quantile([0.05, 0.5, 0.95]).T.numpy()
    assert model.mode_labels == ("any",) and 40 < np.median(median) < 160
    assert ((low < young.age - 20) & (young.age - 20 < high)).mean() > 0.9
    old = young.select([0]).renewed().changed(age=np.array([3 * fleet.age.max()]))
    assert model.predict(old).quantile(0.95) > 50


def test_rare_failures_are_not_multiplied():
    random = np.random.default_rng(1)
    life = random.exponential(3000, 200)
    events = pd.DataFrame({"unit": range(200), "time": life.clip(max=100), "failed": life < 100})
    readings = pd.DataFrame({"unit": range(200), "time": 0.0, "wear": random.normal(size=200)})
    fleet = tp.Fleet.from_frames(readings, events)
    model = tp.LifeClock(rank=1, functions=4, members=3).fit(fleet)
    risk = 1 - model.predict(fleet.at(0)).survival([100]).mean()
    assert 0.6 < risk / events.failed.mean() < 1.6
