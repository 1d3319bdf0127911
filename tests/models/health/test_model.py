"""What HealthModel answers."""

import warnings

import numpy as np
import pandas as pd
import pytest
import torch
import yaml

import torchprog as tp
from torchprog.data.chiller_simulation import simulate_chiller
from torchprog.data.healthlog import HealthLog
from torchprog.errors import ConvergenceWarning, DataError, DataWarning, NotAvailableError, OptionError
from torchprog.statespace.kalman import kalman_filter
from torchprog.statespace.smoother import backward_chain, sample_paths

pytestmark = pytest.mark.filterwarnings("error::torchprog.errors.TorchprogWarning")
HIDDEN = simulate_chiller(60, 6, drift=0.08, warming=-3, seed=100)


@pytest.fixture(scope="module")
def hidden():
    return tp.HealthModel().fit(HIDDEN).predict()


@pytest.fixture(scope="module")
def weather():
    return tp.HealthModel().fit(simulate_chiller(60, 6, drift=0, warming=9, machine="three_state", seed=101)).predict()


def test_a_drift_that_the_weather_hides_is_found(hidden):
    frame, parts = hidden.to_frame(), hidden.cop_change()[-20:].mean()
    assert list(frame) == "time excess_power excess_power_lo excess_power_hi p_degraded entropy leak resistance".split()  # noqa: SIM905
    assert (frame.excess_power - HIDDEN.true_excess).abs().max() < 0.015 and frame.p_degraded.iloc[-1] > 0.99
    assert abs(parts.change) < 0.03 and parts.health == pytest.approx(-0.07, abs=0.015) and parts.weather > 0.04


def test_weather_alone_is_not_called_degradation(weather):
    parts = weather.cop_change()[-20:].mean()
    assert parts.change < -0.15 and parts.weather == pytest.approx(parts.change, abs=0.03) and abs(parts.health) < 0.02
    assert max(weather.to_frame(known).p_degraded.max() for known in (False, True)) < 0.5
    assert weather.forecast().quantile(0.5) is None
    assert weather.extrapolated == ["t_cond"] and "baseline's t_cond" in weather.summary()


def test_the_physics_that_made_the_log_is_chosen(hidden, weather):
    assert hidden.physics == "gordon_ng" and weather.physics in ("two_state", "three_state")
    assert not hidden.extrapolated
    assert 0.92 < hidden.one_step_scores()["coverage"] < 0.98


def test_curvature_keeps_a_part_load_curve_from_passing_for_wear():
    log = simulate_chiller(60, 6, drift=0, warming=14, noise=0.002, disturbance=0, machine="curves", seed=102)
    errors = [
        tp.HealthModel(physics="gordon_ng", **x).fit(log).to_frame().excess_power.abs().max()
        for x in ({}, {"surface": False}, {"curvature": False})
    ]
    assert max(errors[:2]) < min(0.01, errors[2] / 2)


@pytest.fixture(scope="module")
def paper():
    return tp.HealthModel(physics="gordon_ng", curvature=False).fit(HIDDEN).predict()


def test_the_interval_is_that_of_sampled_paths(paper):
    model = paper._model(paper._draws)
    paths = sample_paths(backward_chain(model, kalman_filter(model, paper._y)), 150, torch.Generator().manual_seed(0))
    power = paper._physics(paths, paper._physics.reference).flatten(0, 1)[..., 0].numpy()
    low, high = np.quantile(power / power[:, :24].mean(1, keepdims=True) - 1, [0.025, 0.975], axis=0)
    np.testing.assert_allclose(paper.to_frame()[["excess_power_lo", "excess_power_hi"]].T, [low, high], atol=0.0015)


def test_hindsight_ends_where_the_filter_does(hidden):
    pd.testing.assert_series_equal(hidden.to_frame().iloc[-1], hidden.to_frame(as_known=True).iloc[-1], atol=5e-4)


def test_the_forecast_finds_when_the_drift_reaches_the_limit(hidden):
    forecast = hidden.forecast(0.12)
    truth = HIDDEN.time.iloc[0] + pd.Timedelta(days=60 * (1.12 * 1.004 - 1) / 0.08)
    assert forecast.quantile(0.05) < truth < forecast.quantile(0.9)
    assert abs(forecast.quantile(0.5) - truth) < pd.Timedelta(days=10)
    frame = forecast.to_frame()
    assert frame.p_passed.is_monotonic_increasing and frame.p_passed[0] == 0
    assert frame.excess_power[0] == pytest.approx(hidden.to_frame().excess_power.iloc[-1], abs=1e-3)
    assert "already above 2%" in hidden.forecast(0.02, horizon=7).summary()
    assert hidden.forecast(horizon="48h").times[-1] == HIDDEN.time.iloc[-1] + pd.Timedelta(days=2)


def test_parameters_and_drifts_are_in_the_users_units(hidden):
    draws, states = hidden.parameters(), hidden.states()
    assert draws.weight @ np.hypot(draws.noise, draws.disturbance) == pytest.approx(0.0112 * 53, rel=0.15)
    change = states.resistance.iloc[-1] - states.resistance[0]
    assert states.resistance_drift.mean() * 60 == pytest.approx(change, rel=0.1)
    assert hidden.residuals().drop(columns="sample").std().between(0.85, 1.15).all()


def test_only_the_sampler_has_chains_to_diagnose(hidden):
    with pytest.raises(NotAvailableError, match="gibbs"):
        hidden.diagnostics()


def test_a_sudden_fault_is_found_and_a_passing_one_is_not():
    log = simulate_chiller(60, 6, drift=0, disturbance=0.01, seed=103)
    log.loc[80:82, "power"] *= 1.06
    log.loc[170:, "power"] *= 1.06
    frame = tp.HealthModel(physics="gordon_ng").fit(log).to_frame()
    assert frame.p_degraded[:150].max() < 0.9 < frame.p_degraded[200:].min()


def test_the_gibbs_sampler_agrees_with_the_gradient_fit_and_says_when_it_is_short():
    log, options = simulate_chiller(machine="three_state"), {"physics": "two_state", "curvature": False}
    with pytest.warns(ConvergenceWarning, match="R-hat"):
        sampled = tp.HealthModel(inference="gibbs", sweeps=40, **options).fit(log).predict()
    columns = ["excess_power", "excess_power_lo", "excess_power_hi"]
    np.testing.assert_allclose(
        sampled.to_frame()[columns], tp.HealthModel(**options).fit(log).to_frame()[columns], atol=0.006
    )
    checks = sampled.diagnostics()
    assert {"noise", "drift_level", "copula_6"} < set(checks.index) and 1.01 < checks.r_hat.max() < 2


@pytest.mark.parametrize(
    "options", [{"order": 2, "copula": "clayton"}, {"copula": "independence", "disturbance": False}]
)
@pytest.mark.parametrize("curvature", [True, False])
def test_other_dynamics_find_the_drift_too(options, curvature):
    model = tp.HealthModel(physics="gordon_ng", curvature=curvature, **options).fit(HIDDEN)
    assert model.to_frame().excess_power.iloc[-1] == pytest.approx(0.076, abs=0.015)


@pytest.mark.parametrize("curvature", [True, False])
def test_a_baseline_of_dates(curvature):
    model = tp.HealthModel(physics="gordon_ng", curvature=curvature, baseline=("2025-03-28", "2025-04-03")).fit(HIDDEN)
    assert model.to_frame().excess_power.iloc[[0, -1]].tolist() == pytest.approx([-0.038, 0.038], abs=0.012)
    known = model.to_frame(as_known=True)
    assert known.time[0] == pd.Timestamp("2025-03-28") and known.notna().all().all()
    with pytest.raises(DataError, match="holds no steady reading"):
        tp.HealthModel(baseline=("2020-01-01", "2020-02-01")).fit(HIDDEN)


def test_a_log_without_noise_or_weather_is_fitted():
    log = pd.DataFrame({"time": range(40), "power": 50.0, "load": 220.0, "t_cond": 299.0, "t_evap": 280.0})
    assert tp.HealthModel().fit(log).to_frame().iloc[:, 1:5].abs().max().max() < 0.01


def exchanger(duty, flow, *, fouling=0.01):
    return duty / flow / -torch.expm1(-1 / (flow * (0.05 / flow**0.8 + fouling)))


def test_another_machine_is_one_function_and_its_code_is_not_saved(tmp_path):
    rng = np.random.default_rng(0)
    duty, flow, fouling = rng.uniform(150, 300, 150), rng.uniform(20, 40, 150), np.linspace(0.02, 0.026, 150)
    approach = exchanger(torch.tensor(duty), torch.tensor(flow), fouling=torch.tensor(fouling)).numpy()
    frame = pd.DataFrame({"time": range(150), "kW": duty, "flow": flow, "dT": approach * rng.normal(1, 0.005, 150)})
    log = HealthLog.from_frame(frame, response="dT", conditions={"flow": "flow", "duty": "kW"})
    model = tp.HealthModel(physics=exchanger).fit(log)
    np.testing.assert_allclose(model.to_frame().fouling, fouling, rtol=0.01)
    with pytest.raises(NotAvailableError, match="load"):
        model.predict().cop_change()
    model.save(tmp_path / "model.pt")
    loaded = tp.load(tmp_path / "model.pt")
    with pytest.raises(OptionError, match=r"model\.physics = exchanger"):
        loaded.predict()
    loaded.physics = exchanger
    pd.testing.assert_frame_equal(loaded.to_frame(), model.to_frame())


@pytest.mark.parametrize(("number", "most"), [(1, 4.2), (2, 3.0)])
def test_the_field_logs_are_predicted_an_hour_ahead(data_folder, request, number, most):
    data = yaml.safe_load((request.config.rootpath / f"configs/chiller_{number}.yaml").read_text())["data"]["init_args"]
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        log = HealthLog.read(data_folder / data["log"], **data["columns"])
        scores = tp.HealthModel().fit(log).predict().one_step_scores()
    assert scores["rmse"] < most and 0.92 < scores["coverage"] < 0.97
