import io
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import yaml
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import torchprog as tp
from torchprog.data.datasets import cmapss
from torchprog.errors import DataError, DataWarning, NotAvailableError, NotFittedError, OptionError
from torchprog.evaluation.scores import coverage, rmse
from torchprog.models.coxvarx.library import Library
from torchprog.models.coxvarx.outlook import Outlook
from torchprog.report import coxvarx as plots
from torchprog.timeseries.similarity import Matches

HOURS = 10  # Between readings.
HEAT = "heat $x^$"  # A name that matplotlib would take for a broken formula.


def loaded(units, seed, swing=6.0):
    """Wear grows by load / 5000 a reading, and a unit fails when it reaches 1. Load also heats a unit at once."""
    rng, tables = np.random.default_rng(seed), []
    for unit in range(units):
        load = rng.uniform(35, 85) + swing * lfilter([0.6], [1, -0.8], rng.normal(size=250))
        wear = (load / 5000 * rng.lognormal(0, 0.04)).cumsum()
        noise = rng.normal(0, 0.02, (2, 250))
        table = {"load": load, HEAT: 300 + 20 * (wear + noise[0]) + 0.1 * load, "_gap": 5 - wear + noise[1]}
        tables.append(pd.DataFrame({"unit": f"u{unit:02}", "time": HOURS * np.arange(1, 251)} | table)[wear < 1])
    return pd.concat(tables)


def fleet_of(readings, **keywords):
    return tp.Fleet.from_frames(readings, conditions=["load"], run_to_failure=True, **keywords)


@pytest.fixture(scope="module")
def model():
    return tp.CoxVARX().fit(fleet_of(loaded(40, 0)))


@pytest.fixture(scope="module")
def readings():
    return loaded(12, 1)


@pytest.fixture(scope="module")
def running(readings):
    return fleet_of(readings).at(300)


def test_a_heavier_plan_shortens_the_prognosis_as_the_physics_does(model, readings, running):
    wear = readings[readings.time <= 300].groupby("unit").load.sum().to_numpy() / 5000
    medians = [model.predict(running, planned={"load": load}).quantile(0.5).numpy() for load in (40, 60, 80)]
    assert (np.diff(medians, axis=0) < 0).all()
    for load, median in zip((40, 60, 80), medians, strict=True):
        assert np.mean(median / (HOURS * (1 - wear) * 5000 / load)) == pytest.approx(1, abs=0.2)


def test_the_effect_of_load_is_learned_where_no_unit_ever_changed_its_own():
    steady = tp.CoxVARX(calibrate=False).fit(fleet_of(loaded(30, 0, swing=0)))
    running = fleet_of(loaded(6, 1, swing=0)).at(200)
    light, heavy = (steady.predict(running, planned={"load": load}).mean() for load in (45, 75))
    assert (light > 1.3 * heavy).all()


def test_a_schedule_applies_to_its_own_unit_from_its_own_horizon(model, running):
    schedule = pd.DataFrame({"unit": "u03", "horizon": [200, 0], "load": [80, 40]})
    usual, planned = model.predict(running).mean(), model.predict(running, planned=schedule).mean()
    light, heavy = (model.predict(running, planned={"load": load}).mean()[3] for load in (40, 80))
    assert heavy < planned[3] < light
    assert_allclose(np.delete(planned.numpy(), 3), np.delete(usual.numpy(), 3))
    future = model.explain(running, "u03", planned=schedule).conditions.set_index("time").forecast
    assert_allclose(future[[310, 500, 510]], [40, 40, 80])
    assert torch.equal(model.predict(running).mean(), usual)


@pytest.mark.parametrize(
    ("planned", "cause"),
    [
        ({"speed": 3}, r"\['speed'\].*\['load'\]"),
        ({}, "one or more"),
        ([60], "dictionary or a DataFrame"),
        ({"load": "high"}, "finite numbers"),
        ({"load": np.inf}, "finite numbers"),
        ({"load": [50, 60]}, "finite numbers"),
        ({"load": np.nan}, "no value"),
        ({"load": 50, "horizon": -1}, "zero or more"),
        ({"load": 50, "unit": "nobody"}, "nobody"),
        (pd.DataFrame({"load": [50, 60]}), "same horizon"),
    ],
)
def test_a_bad_plan_is_refused(model, running, planned, cause):
    with pytest.raises(DataError, match=cause):
        model.predict(running, planned=planned)


def test_a_plan_beyond_experience_is_flagged(model, running):
    with pytest.warns(DataWarning, match="extrapolation"):
        model.predict(running, planned={"load": 200})


def test_intervals_cover_on_new_units(model):
    fleet = fleet_of(loaded(80, 2))
    ages = np.random.default_rng(0).integers(5, 50, 80) * HOURS
    prognosis = model.predict(fleet.at(ages))
    assert 0.82 <= coverage(prognosis, fleet.age - ages) <= 0.98
    assert model.calibration.gain > 0.3


@pytest.mark.filterwarnings("ignore:.*far older")
def test_a_unit_far_older_than_any_is_judged_by_its_recent_readings(model, readings):
    own = readings[readings.unit == "u00"][:-10]
    old = tp.Fleet.from_frames(pd.concat([own[:1], own.assign(time=own.time + 1e7)]), conditions=["load"])
    assert model.explain(old, "u00").matches.outlived.all()
    assert model.predict(old).quantile(0.5).item() == pytest.approx(10 * HOURS, rel=0.5)


def test_censored_units_serve_as_matches_and_do_not_shorten_the_prognosis():
    whole = fleet_of(loaded(30, 0))
    censored = replace(whole.at(850), failed=whole.age <= 850)
    model, gentle = tp.CoxVARX(calibrate=False).fit(censored), whole.select([whole.age.argmax()])
    matches = model.explain(gentle.at(400), gentle.units[0]).matches
    assert not matches.failed.any()
    assert matches.weight @ matches.rul_varx == pytest.approx(gentle.age[0] - 400, rel=0.25)


def test_a_silence_counts_as_life_used(model, running):
    later = replace(running, age=running.age + 100)
    assert_allclose(model.predict(running).quantile(0.5) - model.predict(later).quantile(0.5), 100, atol=15)


def test_path_deviations_equal_a_simulation():
    rng, horizon, draws = np.random.default_rng(0), 20, 4000
    x = rng.normal(size=(1, 100_000, 1))
    levels = lfilter([1], [1, -0.5], 0.8 * x + rng.normal(size=x.shape), axis=1).cumsum(1)
    library = Library.fit(("a",), np.array([True]), levels, x, np.array([1]), 1, 0)
    shock, offset = 0.7 ** np.arange(horizon), np.full(horizon, 0.3)
    outlook = Outlook(x, np.ones((1, horizon, 1)), shock[None, :, None], offset[None, :, None])
    paths = library.carry(levels, x, outlook, Matches(*np.zeros((4, 1, 1), dtype=int)), 1, 0)

    future = 1 + lfilter([1], [1, -0.7], rng.normal(size=(draws, horizon))) + 0.3 * rng.normal(size=(draws, 1))
    changes = lfilter([1], [1, -0.5], 0.8 * future + rng.normal(size=future.shape))
    simulated = (changes + np.diff(levels.ravel())[-1] * 0.5 ** np.arange(1, horizon + 1)).cumsum(1)
    assert_allclose(paths.mean[0, 0, 1:] - levels[0, -1], simulated.mean(0), rtol=0.05, atol=0.1)
    assert_allclose(paths.deviation[0, 0, 1:] ** 2, simulated.var(0) + 1, rtol=0.12)


def test_the_index_never_looks_ahead(model, readings, running):
    whole, early = model.reliability(fleet_of(readings)), model.reliability(running)
    pd.testing.assert_frame_equal(whole[whole.time <= 300].reset_index(drop=True), early)


def test_the_index_follows_by_hand_from_the_readings_and_the_tables():
    readings = loaded(10, 0).drop(columns="load")
    fleet = tp.Fleet.from_frames(readings, run_to_failure=True)
    model = tp.CoxVARX(calibrate=False).fit(fleet)
    sensors = readings.set_index(["unit", "time"])
    scaled = (sensors - sensors.min()) / (sensors.max() - sensors.min())
    smooth = scaled.groupby("unit").transform(lambda column: column.rolling(5, min_periods=1).mean())
    assert_allclose(model.prepare(fleet)[smooth.columns], smooth, atol=1e-5)
    description = model.describe()
    log_risk = (smooth - smooth.mean()) @ description.components[smooth.columns].T @ description.cox.coefficient
    assert_allclose(model.reliability(fleet)["index"], np.exp(-np.exp(log_risk)), atol=1e-5)


def test_the_reliability_functions_expect_the_failures_that_were_seen():
    fleet = fleet_of(loaded(15, 0))
    table = tp.CoxVARX(ties="breslow", calibrate=False).fit(fleet).reliability(fleet)
    assert -np.log(table.groupby("unit").reliability.last()).sum() == pytest.approx(15)


def test_an_explanation_is_in_the_users_units_and_agrees_with_the_prognosis(model, readings, running):
    explanation = model.explain(running, "u05")
    own = readings[(readings.unit == "u05") & (readings.time <= 300)]
    assert_allclose(explanation.conditions.dropna(subset="observed")[["time", "observed"]], own[["time", "load"]], 1e-5)
    matches, lives = explanation.matches, loaded(40, 0).groupby("unit").time.max()
    assert_allclose(matches.rul_similarity, lives[matches.index] - 300 - matches.lag)
    for name, match in matches.iterrows():
        path = explanation.paths[explanation.paths.match == name]
        assert path.time[path["index"] <= match.threshold].min() == 300 + match.rul_varx
    assert matches.weight @ matches.rul_varx == pytest.approx(model.predict(running).quantile(0.5)[5].item(), rel=0.15)


def test_a_static_covariates_hazard_ratio_is_per_unit_of_its_own():
    readings = loaded(15, 0)
    events = readings.groupby("unit", as_index=False).agg(time=("time", "max"), duty=("load", "mean"))
    fleets = (tp.Fleet.from_frames(readings, events.assign(failed=1, duty=events.duty * k)) for k in (1, 10))
    small, large = (tp.CoxVARX(calibrate=False).fit(fleet).describe().cox.loc["duty"] for fleet in fleets)
    assert small.coefficient > 0
    assert (large.coefficient * 10, large.z) == pytest.approx((small.coefficient, small.z))


def test_a_reloaded_model_explains_the_same(model, running, tmp_path):
    model.save(tmp_path / "model.pt")
    again = tp.load(tmp_path / "model.pt")
    tables = [[*each.describe()[:-1], *each.explain(running, "u00")[1:]] for each in (model, again)]
    for before, after in zip(*tables, strict=True):
        pd.testing.assert_frame_equal(before, after)
    assert again.calibration == model.calibration


def test_every_stage_is_drawn_with_the_users_names(model, running):
    description, explanation = model.describe(), model.explain(running, "u00")
    description = description._replace(links=description.links.assign(link=[True, False]))
    figures = {
        "age": plots.plot_prepared(model.prepare(running)),
        "heat": plots.plot_components(description),
        "PC1": plots.plot_hazard_ratios(description),
        "_gap": plots.plot_causal_graph(description),
        "radius": plots.plot_varx_fits(description),
        "u02": plots.plot_reliability(model.reliability(running.select(slice(3)))),
        explanation.matches.index[0]: plots.plot_matches(explanation),
        "load": plots.plot_conditions(explanation),
        "u00": plots.plot_paths(explanation),
    }
    for word, figure in figures.items():
        figure.savefig(drawing := io.StringIO(), format="svg")
        assert word in drawing.getvalue()
    assert len(figures["_gap"].axes[0].patches) == 1


@pytest.mark.parametrize(("units", "every"), [(1, 1), (2, 200), (4, 30), (6, 1)])
def test_a_tiny_fleet_with_one_sensor_and_no_conditions_is_a_plain_var(units, every):
    readings = loaded(units, 0)[["unit", "time", HEAT]]
    readings = readings[(readings.index - 3) % every == 0]
    fleet = tp.Fleet.from_frames(readings, loaded(units, 0).groupby("unit").time.max().reset_index().assign(failed=1))
    model = tp.CoxVARX().fit(fleet)
    assert (np.abs(np.log(model.predict(fleet.at(100)).mean().numpy() / (fleet.age - 100))) < 1).all()
    assert model.describe().links.empty
    explanation = model.explain(fleet.at(100), "u00")
    assert (explanation.matches.q == 0).all()
    with pytest.raises(NotAvailableError, match="no operating conditions"):
        plots.plot_conditions(explanation)


def test_questions_that_have_no_answer_say_why(model, running):
    with pytest.raises(NotFittedError):
        tp.CoxVARX().describe()
    with pytest.raises(OptionError, match="no unit 7"):
        model.explain(running, 7)
    with pytest.raises(DataError, match="no sensor readings"):
        model.explain(running.at(0), "u00")
    events = pd.DataFrame({"unit": ["u00", "unread"], "time": 5000, "failed": [0, 1]})
    with pytest.raises(DataError, match="failed unit with sensor readings"):
        tp.CoxVARX().fit(tp.Fleet.from_frames(loaded(1, 0), events))


@pytest.mark.parametrize(
    "option",
    [
        {"window": 0},
        {"variance": 90},
        {"ridge": -1},
        {"relaxation": 0},
        {"max_lag": "30"},
        {"grey": "x"},
        {"offset_weight": 2},
    ],
)
def test_a_bad_option_is_named(option):
    with pytest.raises(OptionError, match=next(iter(option))):
        tp.CoxVARX(**option)


@pytest.mark.filterwarnings("ignore::torchprog.errors.DataWarning")
class TestFD001:
    def test_the_defaults_are_accurate_and_calibrated(self, data_folder):
        split = cmapss("FD001", data_folder)
        case = split.at()
        prognosis = tp.CoxVARX().fit(split.train).predict(case.running)
        assert np.sqrt(np.mean((prognosis.mean().clamp_max(150).numpy() - case.rul) ** 2)) < 18.5
        assert 0.82 <= coverage(prognosis, case.rul) <= 0.97

    def test_the_papers_config_reaches_its_error_and_its_components(self, data_folder):
        split = cmapss("FD001", data_folder)
        config = yaml.safe_load((Path(__file__).parents[2] / "configs/coxvarx_paper.yaml").read_text())
        model = tp.CoxVARX(**config["model"]["init_args"], calibrate=False).fit(split.train)
        assert rmse(model.predict(split.at().running), split.at().rul, 150) < 23.35
        assert_allclose(model.describe().components.share, [0.76, 0.09, 0.06], atol=0.005)
