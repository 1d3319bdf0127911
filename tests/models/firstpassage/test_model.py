import numpy as np
import pandas as pd
import pytest
import torch

import torchprog as tp
from torchprog.curves import Curves
from torchprog.data.wear_simulation import wearing_fleet
from torchprog.errors import DataError, DataWarning
from torchprog.evaluation import scores
from torchprog.reading.rules import Limit

pytestmark = pytest.mark.filterwarnings("ignore::torchprog.errors.DataWarning")


def judged(model, fleet, step=25):
    """Predictions at ages that know no lifetime, and the true RULs."""
    index, steps = np.nonzero(fleet.age[:, None] > step * np.arange(1, 12))
    ages = step * (steps + 1.0)
    return model.predict(fleet.select(index).at(ages)), fleet.age[index] - ages


def rebuilt(fleet, readings=lambda table: table, events=lambda table: table):
    tables = fleet.to_frames()
    return tp.Fleet.from_frames(readings(tables[0]), events(tables[1])).changed(limits=fleet.limits)


@pytest.fixture(scope="module")
def fleet():
    return wearing_fleet("square", 24)


@pytest.fixture(scope="module")
def others():
    return wearing_fleet("square", 40, seed=1)


@pytest.fixture(scope="module")
def model(fleet):
    return tp.FirstPassage().fit(fleet)


def test_it_is_calibrated_and_gets_sharp_near_the_limit(model, fleet, others):
    prognosis, rul = judged(model, others)
    assert 0.82 < scores.coverage(prognosis, rul) < 0.98
    assert scores.crps(prognosis, rul) < 0.55 * scores.crps(*judged(tp.AgeOnly().fit(fleet), others))
    assert scores.mae(model.predict(others.at(others.age - 5)), np.full(40, 5)) < 1


@pytest.mark.parametrize("course", ["exponential", "crack", "slowing", "jumps"])
def test_with_no_failure_few_units_fail_before_their_interval(course):
    young = wearing_fleet(course, 20, until=40)
    young = young.select(~young.failed)
    pit = scores.pit(*judged(tp.FirstPassage().fit(young), wearing_fleet(course, 40, seed=1)))
    assert (pit < 0.05).mean() <= 0.15
    assert (pit > 0.95).mean() <= 0.15


def test_the_less_training_saw_the_wider_the_answer_and_it_says_so():
    running, widths = wearing_fleet("steady", 10, until=15, seed=1), []
    for until in (15, 35, None):
        prognosis = tp.FirstPassage().fit(wearing_fleet("steady", 12, until)).predict(running)
        low, high = prognosis.quantile([0.05, 0.95]).T
        widths.append((high / low).median())
        assert all(("of the way to its limit" in each) == bool(until) for each in prognosis.cautions)
    assert widths[0] > 1.1 * widths[1] > 1.1**2 * widths[2]
    with pytest.warns(DataWarning, match="No training unit has gone more than [12].% of the way"):
        tp.FirstPassage().fit(running)


def test_one_unit_alone_gets_an_answer():
    whole = wearing_fleet("exponential", 5)
    for k in range(5):
        unit = whole.select([k]).at(0.8 * whole.age[k])
        low, high = tp.FirstPassage().fit(unit).predict(unit).quantile([0.05, 0.95])[0]
        assert 0.03 < low / whole.age[k] < 0.2 < high / whole.age[k] < 1.5


def test_a_covariate_sets_the_pace_of_a_new_unit(model, fleet):
    new = fleet.select([0, 0]).renewed().changed(covariate_values=np.array([[-2.0], [2.0]]))
    light, heavy = model.predict(new).quantile(0.5)
    assert (light / heavy).log() == pytest.approx(4 * 0.15, abs=0.3)


def test_noise_is_told_from_wear_and_the_forecast_holds_the_true_path():
    model = tp.FirstPassage().fit(wearing_fleet("square", 24, noise=0.08))
    assert model.summary().noise["wear"] == pytest.approx(0.08, rel=0.15)
    noisy, clean = (wearing_fleet("square", 60, noise=noise, seed=1) for noise in (0.08, 0))
    alive = clean.age > 80
    true = np.column_stack([clean.select(alive).values[clean.select(alive).times == age, 0] for age in (40, 60, 80)])
    _, mean, lower, upper = model.predict(noisy.select(alive).at(60)).forecast([-20, 0, 20], 0.9)
    assert (((lower[..., 0].numpy() < true) & (true < upper[..., 0].numpy())).mean(0) > 0.75).all()
    assert np.abs(mean[:, :2, 0].numpy() - true[:, :2]).mean() < 0.03


def test_a_sensor_without_a_limit_is_forecast_from_wear(fleet):
    hot = rebuilt(fleet, lambda table: table.assign(heat=50 + table.unit - 30 * table.wear))
    forecast = tp.FirstPassage().fit(hot).predict(hot.at(60)).forecast([10])
    heat, wear = forecast.mean[:, 0].T
    assert (heat - (50 + torch.arange(24) - 30 * wear)).abs().max() < 1.5


def test_a_falling_sensor_gives_the_same_answer(model, fleet):
    falling = fleet.changed(values=5 - 2 * fleet.values, limits=(Limit("wear", False, 3.0),))
    found = tp.FirstPassage().fit(falling).predict(falling.at(50)).mean()
    torch.testing.assert_close(found, model.predict(fleet.at(50)).mean(), rtol=1e-3, atol=1e-3)


def two_limits(seed):
    first, second = wearing_fleet("square", 24, seed=seed), wearing_fleet("slowing", 24, seed=seed + 10)
    end = np.minimum(first.age, second.age)
    readings = first.at(end).to_frames()[0].merge(second.to_frames()[0].rename(columns={"wear": "play"}))
    events = pd.DataFrame({"unit": range(24), "time": end, "failed": 1})
    fleet = tp.Fleet.from_frames(readings, events.assign(mode=np.where(first.age < second.age, "worn", "loose")))
    return fleet.changed(limits=(Limit("wear", True, 1.0), Limit("play", True, 1.0)))


def test_several_limits_compete_as_modes():
    training, test = two_limits(0), two_limits(1)
    model = tp.FirstPassage().fit(training)
    prognosis = model.predict(test.at(test.age - 15))
    assert prognosis.modes == ["loose", "worn"]
    assert scores.mode_accuracy(prognosis, tp.Truth.from_fleet(test, prognosis)) > 0.85
    assert scores.mae(prognosis, np.full(24, 15)) < 3
    horizons = torch.tensor([[10.0, 15.0, 20.0]]).double().expand(24, -1)
    survival, weight = model.predict_draws(test.at(test.age - 15), horizons, 0)
    assert ((weight[..., None] * survival).sum((1, 2)) - prognosis.survival(horizons)).abs().max() < 0.1
    assert tp.FirstPassage().fit(training.at(50)).mode_labels == ("play", "wear")


@pytest.mark.parametrize("limits", [(), (Limit("wear", True, 1.2),), (Limit("wear", True, 0.9),)])
def test_failures_correct_a_limit_or_stand_in_for_one(limits, fleet, others):
    with_noise = lambda each: rebuilt(each, lambda table: table.assign(hum=np.sin(table.index**2)))  # noqa: E731
    model = tp.FirstPassage().fit(with_noise(fleet).changed(limits=limits))
    assert model.summary().fails_at["wear"] == pytest.approx(1, abs=0.03)
    assert scores.mae(model.predict(with_noise(others).at(others.age - 10)), np.full(40, 10)) < 2


def test_failures_far_short_of_the_limit_are_a_mode_of_their_own():
    fleet = wearing_fleet("square", 60)
    struck = np.where(np.arange(60) % 3 == 0, np.linspace(5, 50, 60), fleet.age)
    with pytest.warns(DataWarning, match="20 of the 60 failures came well short"):
        model = tp.FirstPassage().fit(fleet.at(struck).changed(failed=fleet.failed))
    new = model.predict(fleet.select([1]).renewed())
    assert new.modes == ["wear", "other"]
    assert 1 - new.survival([50]).item() == pytest.approx(1 / 3, abs=0.1)
    assert model.summary().fails_sd["wear"] < 0.02


def test_failures_found_at_inspection_do_not_move_the_limit(fleet):
    found, sound = np.ceil(fleet.age / 30) * 30, np.ceil(fleet.age / 30) * 30 - 30
    inspected = fleet.at(sound).changed(age=found, last_good=sound, failed=fleet.failed)
    row = tp.FirstPassage().fit(inspected).summary().loc["wear"]
    assert row.fails_at == pytest.approx(1, abs=0.02)
    assert row.fails_sd < 0.03


def test_records_that_begin_late_are_followed_back(fleet, others):
    def late(each):
        return rebuilt(each, lambda table: table[table.time >= 44], lambda table: table.assign(entry=44))

    prognosis, rul = judged(tp.FirstPassage().fit(late(fleet)), late(others), step=60)
    assert scores.coverage(prognosis, rul) > 0.8
    assert scores.crps(prognosis, rul) < 7


def test_a_unit_past_its_limit_is_due_and_a_silent_one_is_not_sure_to_be(model, others):
    running = others.select([0]).at(others.age[0] - 1)
    past = model.predict(running.changed(values=1.3 * running.values))
    assert past.quantile(0.9) < 3
    assert "wear is past its limit" in past.cautions[0]
    silent = model.predict(others.select([0]).at(30).changed(age=2.5 * others.age[:1]))
    assert silent.quantile(0.95) > 30


def test_held_out_curves_are_like_those_of_a_fit_without_the_unit(model, fleet):
    new = fleet.renewed()
    grid, survival = model.held_out_curves(fleet, new, np.arange(24))
    held, own = tp.Prognosis(new.units, new.age, Curves(grid, survival[:, None])), model.predict(new)
    assert 1.02 < scores.crps(held, fleet.age) / scores.crps(own, fleet.age) < 1.3


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda fleet: fleet.changed(limits=(Limit("wear", False, 1.0),)), "whether its sign should be >="),
        (lambda fleet: fleet.at(40).changed(limits=()), "--limit"),
        (lambda fleet: fleet.at(10).changed(age=fleet.age, failed=fleet.failed, limits=()), "no failed unit has"),
        (lambda fleet: rebuilt(fleet, lambda table: table.assign(hum=table.wear, wear=0)), "has not moved yet"),
    ],
)
def test_a_fleet_that_it_cannot_use_is_refused_with_the_reason(change, message, fleet):
    with pytest.raises(DataError, match=message):
        tp.FirstPassage().fit(change(fleet))
