from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch

from torchprog import AgeOnly, Fleet
from torchprog.curves import Curves
from torchprog.errors import DataError, OptionError
from torchprog.evaluation import scores
from torchprog.evaluation.backtest import Protocol, backtest
from torchprog.evaluation.compare import compare
from torchprog.evaluation.truth import Truth
from torchprog.models.base import Model


def make_fleet(units=60, seed=0, censored=True):
    """The sensor reads the unit's lifetime, with an error that is the same all through its life."""
    random = np.random.default_rng(seed)
    life = 100 * random.weibull(3, units) + 5
    end = np.minimum(life, random.uniform(30, 300, units)) if censored else life
    entry = np.where(random.random(units) < 0.2, 25.0, 0) * (end > 30)
    readings = pd.DataFrame({"unit": np.repeat(range(units), 40), "time": np.tile(np.arange(0.0, 200, 5), units)})
    readings["hint"] = (life + random.normal(0, 5, units))[readings.unit]
    events = pd.DataFrame({"unit": range(units), "time": end, "failed": end == life, "entry": entry})
    readings = readings[readings.time.between(entry[readings.unit], end[readings.unit])]
    return Fleet.from_frames(readings, events.assign(mode=np.where(life > 90, "late", "early")))


class Reader(Model):
    def __init__(self, bias=0.0, log=None):
        self.bias, self.log = bias, log

    def predict(self, fleet, seed=0):
        if self.log is not None:
            self.log.append((self.trained_on, fleet))
        return super().predict(fleet, seed)

    def _fit(self, fleet, trainer):
        self.trained_on = set(fleet.units)

    def _curves(self, fleet, seed):
        life = fleet.values[fleet.offsets[:-1], 0] * self.schema.sensors.scale[0] + self.schema.sensors.mean[0]
        return Curves(torch.tensor((life + self.bias) / self.schema.time_scale - fleet.age)[:, None].clamp_min(0), None)

    _state = _restore = None


class Broken(Reader):
    def _fit(self, fleet, trainer):
        raise RuntimeError("out of\nluck")


def test_a_model_sees_neither_the_unit_in_training_nor_its_future():
    fleet, log = make_fleet(), []
    model = Reader(log=log)
    rows = backtest(model, fleet, ages=[20, 50, 80]).predictions
    assert not hasattr(model, "schema")
    for trained_on, running in log:
        assert len(trained_on) == 48 and not trained_on & set(running.units)
        assert running.times.max() <= running.age.min() == running.age.max()
        assert not running.failed.any() and (running.mode == -1).all()
    for age in (20, 50, 80):
        assert rows[rows.age == age].unit.tolist() == np.flatnonzero((fleet.entry <= age) & (fleet.age > age)).tolist()


def test_the_ages_do_not_follow_a_units_own_lifetime():
    fleet = make_fleet()
    longer = replace(fleet, age=fleet.age + 7 * (np.arange(60) == 3))
    ages = [[each.age for each in Protocol(one).landmarks] for one in (fleet, longer)]
    assert ages[0] == ages[1]
    assert ages[0][:3] == [20, 40, 60]


def test_the_true_model_is_calibrated_in_a_backtest_under_censoring():
    coverage = backtest(AgeOnly(), make_fleet(400)).scores().loc["coverage"]
    assert coverage.lower < 0.9 < coverage.upper < coverage.lower + 0.08


def test_the_scores_at_one_age_are_those_of_the_prognosis():
    train, test = make_fleet(), make_fleet(seed=1)
    found = backtest(AgeOnly(), train, test=test, ages=[30, 60]).by_age().loc[60]
    prognosis = AgeOnly().fit(train).predict(test.select(test.age > 60).at(60))
    expected = scores.score(prognosis, Truth.from_fleet(test, prognosis))
    assert len(found) == 11
    assert found.drop("units").to_dict() == pytest.approx({name: expected[name] for name in found.index[1:]})


@pytest.fixture(scope="module")
def comparison():
    models = {"good": Reader(), "broken": Broken(), "$a^$ late": Reader(bias=30), "twin": Reader(bias=0.2)}
    return compare(models, make_fleet(censored=False), progress=False)


def test_intervals_resample_units_rather_than_predictions(comparison):
    rows, mae = comparison.backtests["good"].predictions, comparison.backtests["good"].scores().loc["mae"]
    by_unit = (rows.error.abs() - mae.estimate).groupby(rows.unit).sum()
    cluster_error = np.sqrt((by_unit**2).sum()) / len(rows)
    assert cluster_error > 2 * rows.error.abs().sem()
    assert mae.upper - mae.lower == pytest.approx(2 * 1.96 * cluster_error, rel=0.15)


def test_a_difference_is_paired(comparison):
    table, difference = comparison.table(), comparison.difference("good", "twin", "mae")
    assert difference.estimate == pytest.approx(table.mae["good"] - table.mae["twin"])
    assert 0 < difference.upper - difference.lower < 0.1 * (table.mae_hi["good"] - table.mae_lo["good"])
    with pytest.raises(OptionError, match="no score 'coverage'"):
        comparison.difference("good", "AgeOnly", "coverage")


def test_age_only_is_always_a_row_and_a_failure_stops_no_other_model(comparison):
    table = comparison.table()
    assert list(table.index[2:]) == ["AgeOnly", "$a^$ late", "broken"]
    assert table.status["broken"] == "failed: RuntimeError: out of luck"
    assert table.gain_lo["good"] > 0.5 and table.gain_hi["$a^$ late"] < 0
    assert table.concordance["AgeOnly"] == 0.5
    assert "broken failed: RuntimeError" in str(comparison)


def test_the_plots_show_the_models_that_have_something_to_show(comparison, tmp_path):
    plots = comparison.plots()
    assert len(plots["predicted_vs_true"].axes) == len(plots["error_by_age"].axes[0].lines) == 4
    assert [text.get_text() for text in plots["calibration"].legends[0].texts] == ["AgeOnly"]
    plots["error_by_age"].savefig(tmp_path / "plot.png")


@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({"folds": 1}, OptionError),
        ({"ages": [-1]}, OptionError),
        ({"ages": [1e4]}, DataError),
        ({"cap": 0}, OptionError),
    ],
)
def test_bad_protocols_are_refused(options, error):
    with pytest.raises(error):
        compare([], make_fleet(10), **options)
