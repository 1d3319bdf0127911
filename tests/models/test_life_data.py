"""Records with no readings: counts, failures found at inspection, covariates, and units that entered old."""

import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from lifelines import WeibullAFTFitter, WeibullFitter
from scipy import stats

import torchprog as tp
from torchprog.calibration.heldout import HeldOut
from torchprog.models.stack.regression import Covariates

LAW = stats.weibull_min(2.2, scale=100)


def fleet_of(time, failed=1, count=None, sound=None, **columns):
    events = pd.DataFrame({"unit": range(len(time)), "time": time, "failed": failed, **columns})
    with warnings.catch_warnings(action="ignore"):  # Of heaped failures, whose intervals come next.
        fleet = tp.Fleet.from_frames(None, events)
    return fleet.changed(count=count and np.array(count), last_good=sound)


def inspected(life, every=60, until=180, **columns):
    """Each unit is seen at multiples of `every`. Also gives lifelines' bounds."""
    failed, sound = life < until, np.minimum(every * np.floor(life / every), until)
    bounds = pd.DataFrame({"low": sound.clip(1e-9), "high": np.where(failed, sound + every, np.inf), **columns})
    return fleet_of(sound + every * failed, failed, sound=sound, **columns), bounds


def failing(model, ages, **columns):
    new = fleet_of(np.zeros(max(map(len, columns.values()), default=1)), 0, **columns)
    return 1 - model.predict(new).survival(ages).numpy()


@pytest.mark.parametrize("model", [tp.AgeOnly(), tp.CoxPH(penalizer=0, ties="breslow")], ids=["AgeOnly", "CoxPH"])
def test_a_count_is_as_good_as_so_many_rows(model):
    random = np.random.default_rng(0)
    time, failed, load, count = (
        LAW.rvs(30, random),
        random.random(30) < 0.6,
        random.random(30),
        random.integers(1, 9, 30),
    )
    counted = failing(model.fit(fleet_of(time, failed, list(count), load=load)), [50, 90], load=[0.2, 0.8])
    rows = fleet_of(time.repeat(count), failed.repeat(count), load=load.repeat(count))
    np.testing.assert_allclose(counted, failing(model.fit(rows), [50, 90], load=[0.2, 0.8]), atol=1e-4)


def test_counts_weigh_in_the_held_out_scores():
    """Exponential lives, of which the short ones are merged ten to a row."""
    life = np.sort(np.random.default_rng(0).exponential(size=6000))
    merged = fleet_of(np.append(life[5:4000:10], life[4000:]), count=[10] * 400 + [1] * 2000)
    held, grid = HeldOut(merged, 3, 0), torch.linspace(0, 12, 300, dtype=torch.float64)
    assert held.crps(grid, torch.exp(-grid)).sum() / held.weight.sum() == pytest.approx(0.5, abs=0.03)
    assert held.coverage(grid, torch.exp(-grid)) == pytest.approx(0.9, abs=0.015)
    assert held.failures > 4000


@pytest.mark.filterwarnings("error::torchprog.errors.DataWarning")
def test_stack_learns_a_covariate_from_a_million_units_in_a_few_rows():
    edges, rows = np.arange(0.0, 11), []
    for plant, scale in (("north", 100), ("south", 50)):
        counts = np.diff(stats.weibull_min(2.2, scale=scale).cdf(np.append(edges, np.inf))) * 500_000
        ends = zip(edges, np.append(edges[1:], 10), counts, strict=True)
        rows += [(low, high, low < high, max(round(count / 4), 1), plant) for low, high, count in ends] * 4
    sound, time, failed, count, plant = zip(*rows, strict=True)
    stack = tp.Stack().fit(fleet_of(time, failed, count, np.array(sound), plant=plant))
    expected = stats.weibull_min(2.2, scale=np.array([[100], [50]])).cdf([5, 10])
    np.testing.assert_allclose(failing(stack, [5, 10], plant=["north", "south"]), expected, rtol=0.25)
    assert stack.calibration.failures == pytest.approx(17_400, rel=0.05)


@pytest.mark.parametrize("model", [tp.AgeOnly, tp.Stack])
def test_intervals_give_lifelines_interval_censored_fit(model):
    fleet, bounds = inspected(LAW.rvs(600, np.random.default_rng(1)))
    expected = (
        WeibullFitter().fit_interval_censoring(bounds.low, bounds.high).cumulative_density_at_times([45, 90, 150])
    )
    fitted = model().fit(fleet)
    np.testing.assert_allclose(failing(fitted, [45, 90, 150])[0], expected, atol=0.03)
    if model is tp.Stack:
        assert fitted.calibration.coverage == pytest.approx(0.9, abs=0.03)


def test_the_regression_on_covariates_is_lifelines_under_intervals():
    random = np.random.default_rng(2)
    load = random.normal(size=800)
    fleet, bounds = inspected(LAW.rvs(800, random) * np.exp(-0.4 * load), load=load)
    peer = WeibullAFTFitter().fit_interval_censoring(bounds, "low", "high")
    expected = 1 - peer.predict_survival_function(pd.DataFrame({"load": [-1, 1]}), times=[40, 100]).T
    np.testing.assert_allclose(failing(Covariates().fit(fleet), [40, 100], load=[-1, 1]), expected, atol=0.025)


def test_the_held_out_log_loss_is_that_of_the_interval():
    fleet, _ = inspected(np.random.default_rng(3).exponential(100, 300))
    held, grid = HeldOut(fleet, 2, 0), torch.linspace(0, 900, 2000, dtype=torch.float64)
    sound, found = (np.exp(-(each[held.index] - held.running.age).clip(0) / 100) for each in (fleet.sound, fleet.age))
    expected = -np.log(np.where(held.failed, sound - found, found))
    np.testing.assert_allclose(held.log_loss(grid, torch.exp(-grid / 100)), expected, atol=0.02)


def test_a_fleet_watched_only_when_old_leaves_youth_wide_open():
    random = np.random.default_rng(4)
    life, entry = random.lognormal(np.log(50), 0.4, 2000), random.uniform(60, 80, 2000)
    life, entry = life[life > entry], entry[life > entry]
    model = tp.AgeOnly().fit(fleet_of(np.minimum(life, entry + 10), life < entry + 10, entry=entry))
    low, median, high = model.predict(fleet_of([0.0], 0)).quantile([0.05, 0.5, 0.95])[0]
    assert low < 25 < median < 80 < high


@pytest.mark.parametrize(
    ("name", "age", "share"),
    [("BearingCage", 2000, 0.027), ("ShockAbsorber", 20_000, 0.30), ("HeatExchanger", 3, 0.060)],
)
def test_stack_lies_within_the_weibull_fits_interval_on_meekers_data(data_folder, name, age, share):
    table = pd.read_csv(data_folder / "records" / "meeker" / f"{name}.csv", skipinitialspace=True)
    table = table.loc[table.index.repeat(table.get("Count", 1))]
    failed = ~table["Censoring Indicator"].isin(["Censored", "Right"]).to_numpy()
    sound = table.iloc[:, 0].to_numpy(float)
    time = np.where(failed, table.get("Years Upper", sound), sound)
    peer = WeibullFitter(alpha=0.1).fit_interval_censoring(sound.clip(1e-9), np.where(failed, time, np.inf))
    assert peer.cumulative_density_at_times(age).item() == pytest.approx(share, rel=0.03)
    # The delta method, on the logarithm of the cumulative hazard.
    slopes = np.array([-peer.rho_ / peer.lambda_, np.log(age / peer.lambda_)])
    margin = 1.645 * np.sqrt(slopes @ peer.variance_matrix_.to_numpy() @ slopes)
    low, high = -np.expm1(-((age / peer.lambda_) ** peer.rho_) * np.exp([-margin, margin]))
    fleet = fleet_of(time, failed, sound=sound, **({"plant": table.Plant.to_numpy()} if "Plant" in table else {}))
    risk = 1 - tp.Stack().fit(fleet).predict(fleet.renewed()).survival([age]).mean().item()
    assert low < risk < high
