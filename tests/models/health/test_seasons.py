"""The default model on machines whose maps no physics of ours made, through new seasons, steps and daily use."""

import copy
import warnings
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import torch
from pandas.testing import assert_frame_equal

import torchprog as tp
from torchprog.data.year_simulation import simulate_year
from torchprog.errors import DataWarning, NotAvailableError, OptionError
from torchprog.preparation.steady import SteadyState
from torchprog.statespace.tracker import Tracker

pytestmark = pytest.mark.filterwarnings("error::torchprog.errors.TorchprogWarning")
DAY, FITTED = 48, 25


def months(machine="chiller", days=150, **options):
    """From late winter into summer."""
    return simulate_year(machine, days=150, minutes=30, first_day=50, seed=503, **options)[: days * DAY]


def as_log(frame):
    _, response, *conditions, _ = frame.columns
    return frame if response == "power" else tp.HealthLog.from_frame(frame, response=response, conditions=conditions)


def fitted(frame, **options):
    return tp.HealthModel(**options).fit(as_log(frame[: FITTED * DAY]))


def errors(frame, log):
    return frame.excess_power - np.interp(frame.time.astype(int), log.time.astype(int), log.true_excess)


@pytest.fixture(scope="module")
def model():
    return fitted(months())


@pytest.mark.parametrize("machine", ["chiller", "fan", "exchanger"])
def test_a_new_season_is_not_wear_and_wear_is_found_in_it(machine, model):
    model = model if machine == "chiller" else fitted(months(machine))
    healthy = model.predict(as_log(months(machine))).to_frame(as_known=True)
    assert healthy.p_degraded.max() < 0.1 and healthy.excess_power[120:].abs().max() < 0.015
    assert ((healthy.excess_power_lo < 0) & (healthy.excess_power_hi > 0)).mean() > 0.9
    health = model.predict(as_log(log := months(machine, wear=0.08, ramp=(40, 130))))
    for frame in (health.to_frame(), health.to_frame(as_known=True)):
        assert errors(frame, log)[120:].abs().max() < 0.015 and frame.p_degraded[-1200:].min() > 0.9
    assert health.steps().empty


def test_without_the_surface_that_season_passes_for_wear():
    log = months()
    frame = fitted(log, physics="gordon_ng", curvature=False, copula="independence").predict(log[::6]).to_frame()
    assert frame.excess_power.abs().max() > 0.03


def test_a_fault_and_a_cleaning_are_dated_sized_and_followed_and_leave_no_drift(model):
    log = months(days=70, steps=[(40.3, 0.06), (66, -0.12)])
    health = model.predict(log)
    steps, known = health.steps(), health.to_frame(as_known=True)
    days = (steps.time - log.time[0]) / pd.Timedelta(days=1)
    assert days.tolist() == pytest.approx([40.3, 66], abs=0.15)
    assert steps["size"].tolist() == pytest.approx([0.06, -0.12], abs=0.008)
    age = (known.time - log.time[0]) / pd.Timedelta(days=1)
    assert errors(known, log)[(age > 5) & ~age.between(40.3, 41.6) & ~age.between(66, 67.3)].abs().max() < 0.012
    ahead = health.forecast(horizon=30).to_frame().excess_power
    assert abs(ahead.iloc[-1] - ahead[0]) < 0.01
    assert f"{steps['size'][1]:+.1%} at {steps.time[1]}" in health.summary()


def test_a_step_whose_size_has_shrunk_to_the_noise_is_no_longer_named(model):
    stepped = copy.deepcopy(model).update(months(days=45, steps=[(40, 0.04)]))
    assert len(stepped.predict().steps()) == 1
    stepped._machines[""].trackers[-1].sizes[0] = 0.006, 0.002**2
    assert stepped.predict().steps().empty and "stepped" not in stepped.predict().summary()


def test_a_step_within_the_fitted_log_does_not_loosen_the_level():
    health = tp.HealthModel(physics="gordon_ng").fit(log := months(days=30, steps=[(18, -0.04)])).predict()
    assert health.steps()["size"].tolist() == pytest.approx([-0.04], abs=0.008)
    assert errors(health.to_frame(), log).abs().quantile(0.99) < 0.008


def test_fast_wear_is_a_drift_and_no_staircase(model):
    health = model.predict(log := months(days=60, wear=0.2, ramp=(40, 80)))
    ahead = health.forecast(horizon=10).to_frame().excess_power
    assert health.steps().empty and abs(errors(health.to_frame(), log).iloc[-1]) < 0.01
    assert ahead.iloc[-1] - ahead[0] == pytest.approx(0.05, abs=0.015)


def test_a_test_of_a_few_hours_is_not_blurred():
    log = simulate_year(days=0.25, minutes=1 / 6, first_day=150, steps=[(0.15, 0.05)], seed=1)
    health = tp.HealthModel(physics="gordon_ng").fit(log).predict()
    (step,) = health.steps().to_dict("records")
    assert health.readings.time.diff().median() == pd.Timedelta(minutes=5)
    assert abs(step["time"] - log.time[0] - pd.Timedelta(days=0.15)) < pd.Timedelta(minutes=10)
    assert step["size"] == pytest.approx(0.05, abs=0.01)
    assert len(tp.HealthModel(physics="gordon_ng", interval=30).fit(log).to_frame()) == 12


@pytest.mark.parametrize("sensor", ["load", "power", "t_cond"])
def test_a_frozen_sensor_is_set_aside_and_named(model, sensor):
    log = months(days=60)
    log.loc[2000:, sensor] = log.loc[2000, sensor]
    with pytest.warns(DataWarning, match=f"'{sensor}' from {log.time[2000]} to .* .880 rows"):
        health = model.predict(log)
    assert health.rows["frozen"] == 880 and health.frozen.sensor.tolist() == [sensor]
    assert health.to_frame().p_degraded.max() < 0.1 and "since then is not known" in health.summary()


def test_days_added_one_by_one_give_what_they_give_together_and_cost_their_own_rows(model, tmp_path):
    log = months(days=50, steps=[(42, 0.05)])
    log.loc[2110:2150, "load"], log.loc[2250:2260, ["power", "load"]] = log.load[2110], 0
    with pytest.warns(DataWarning, match="frozen"):
        whole, daily = model.predict(log), copy.copy(model).update(log[:1901])
        with (
            mock.patch.object(Tracker, "after", autospec=True, side_effect=Tracker.after) as filtered,
            mock.patch.object(SteadyState, "kinds", autospec=True, side_effect=SteadyState.kinds) as screened,
        ):
            for start in range(1901, len(log), 35):
                daily.save(tmp_path / "model.pt")
                daily = tp.load(tmp_path / "model.pt").update(log[start - 3 : start + 35])
            health = daily.predict()
            health.summary(), health.forecast(), health.to_frame(as_known=True)
    assert max(len(call.args[1].times) for call in screened.call_args_list) < 150
    assert sum(len(call.args[2].y) for call in filtered.call_args_list) < 1300 < 15 * len(health.readings) / 10
    assert health.rows == whole.rows and len(health.steps()) == 1
    for as_known in (True, False):
        assert_frame_equal(health.to_frame(as_known), whole.to_frame(as_known), atol=1e-8)


def test_a_response_that_falls_with_wear():
    log = as_log(months("fan", days=40, wear=-0.06, ramp=(10, 40)))
    model = tp.HealthModel().fit(log)
    assert "--worse lower" in model.predict().summary() and model.to_frame().p_degraded.max() < 0.1
    model.worse = "lower"
    health = model.predict()
    assert health.to_frame().iloc[-1][["excess_power", "p_degraded"]].tolist() == pytest.approx([-0.06, 1], abs=0.01)
    assert "change in current is -" in health.summary() and "below -3%" in health.summary()
    assert "power" not in health.summary() + health.forecast().summary()
    assert health.forecast(0.1).quantile(0.5) - health.readings.time.iloc[-1] < pd.Timedelta(days=30)
    with pytest.raises(NotAvailableError, match="COP"):
        health.cop_change()
    with pytest.raises(OptionError, match="Without physics"):
        tp.HealthModel(inference="gibbs").fit(log)


def test_a_response_that_changes_sign_is_measured_against_its_usual_size():
    log = months("exchanger", days=40)
    rise = log.difference - log.difference.median()
    log["difference"] = rise + 0.1 * np.interp(log.index, [10 * DAY, 40 * DAY], [0, 1])
    health = tp.HealthModel().fit(as_log(log)).predict()
    size = health.readings.power[health.readings.time <= health.baseline[1]].abs().mean()
    last = health.to_frame().iloc[-1]
    assert health.rows["off"] == 0 and last.excess_power_lo < 0.1 / size < last.excess_power_hi
    assert 0.92 < health.one_step_scores()["coverage"] < 0.98


def test_a_fan_may_stand_still_and_run_at_full_speed_and_its_logger_may_write_codes():
    log = months("fan", days=40)
    log.loc[log.index % DAY < 8, ["current", "speed"]] = 1.5, 0
    log.loc[20::DAY, "current"], log.loc[1500, "air"] = 65535, -9999
    top = log.speed.max()
    log.loc[1750:1770, ["current", "speed"]] = log.loc[log.speed == top, ["current", "speed"]].iloc[0].to_numpy()
    log.loc[1750:1770, "current"] *= np.random.default_rng(0).normal(1, 0.01, 21)
    with pytest.warns(DataWarning, match="impossible"):
        health = fitted(log).predict(as_log(log))
    assert health.rows["off"] == 320 and health.rows["glitches"] >= 40 and health.frozen.empty
    assert health.to_frame().excess_power.abs().max() < 0.015


def test_machines_fitted_across_the_cores_are_those_fitted_in_turn():
    plant = pd.concat([tp.simulate_chiller(days, seed=days).assign(unit=days) for days in (30, 40, 5)])
    with pytest.warns(DataWarning, match="5 steady readings"):
        frames = [tp.HealthModel(physics="gordon_ng").fit(plant, jobs=jobs).to_frame() for jobs in (1, 2)]
    assert_frame_equal(*frames, check_exact=True)


@pytest.mark.parametrize("version", [1, 2])
def test_an_old_file_keeps_the_papers_model_and_takes_new_readings(request, version):
    model = tp.load(request.config.rootpath / f"tests/fixtures/format_{version}/HealthModel.pt")
    before = model.to_frame(as_known=True)
    later = tp.simulate_chiller(days=10).assign(time=lambda log: log.time + pd.Timedelta(days=10))[-3:]
    after = model.update(later).to_frame(as_known=True)
    assert not model.surface and len(after) == 13
    assert_frame_equal(after[:10], before, atol=1e-8)
    with pytest.raises(NotAvailableError, match="no steps"):
        model.predict().steps()


def test_physics_that_gives_no_power_in_another_season_does_no_harm():
    rng, hours = np.random.default_rng(0), np.arange(80 * 24)
    outdoor = np.interp(hours, [480, 1600], [0, -12]) + 2 * np.sin(hours / 3.82) + np.sin(hours / 31)
    part = 0.75 + 0.03 * outdoor + 0.06 * np.sin(hours / 7)
    power = 200 * np.exp(0.03 * outdoor + 2.5 * (part - 0.75)) * rng.normal(1, 0.005, len(hours))
    time = pd.Timestamp("2025-08-01") + pd.to_timedelta(hours, "h")
    log = pd.DataFrame({"time": time, "power": power, "load": 1400 * part, "t_cond": 299 + outdoor, "t_evap": 280})
    health = tp.HealthModel(physics="gordon_ng").fit(log[:480]).predict(log)
    physics = health._map.physics
    assert physics(0 * physics.origin, torch.tensor(log.iloc[:, 2:].to_numpy())).min() < 0
    assert health.steps().empty and health.to_frame(as_known=True).excess_power.abs().max() < 0.015


def test_errors_that_grow_after_the_fit_widen_the_intervals(model):
    log = months(days=60)
    log.loc[1500:, "power"] *= np.random.default_rng(0).normal(1, 0.025, len(log) - 1500)
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        late = model.predict(log).one_step()[-400:]
    assert late.power.between(late.predicted_lo, late.predicted_hi).mean() > 0.85
