"""The neural baselines and their training. What holds for every model is in test_contract.py."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import LambdaCallback
from scipy import stats

import torchprog as tp
from torchprog.data.simulate import numerical_study
from torchprog.errors import ConvergenceWarning, DataError, NotAvailableError, OptionError
from torchprog.evaluation import scores
from torchprog.evaluation.truth import Truth
from torchprog.models.deepbrch import Branches
from torchprog.models.neural.model import Outcome, example_ages
from torchprog.preparation.schema import Schema
from torchprog.testing import fleets
from torchprog.training.loop import default_trainer

pytestmark = pytest.mark.filterwarnings("ignore::torchprog.errors.DataWarning")
QUICK = {"window": 8, "patience": 4, "batch_size": 96, "learning_rate": 0.02}
NEURAL = ["DeepBrch", "DeepSurv", "NNJoint"]
BASIS = {"sensor_1": ["1", "t**0.6 * sin(t)", "t**0.8 * cos(t)", "t", "t**2"], "sensor_2": ["1", "t**1.5", "t**2"]}


@pytest.fixture(scope="module")
def split():
    """A third of the training units are censored, and half of the rest unlabelled."""
    split = numerical_study(seed=1, train_units=25, test_units=30)
    cut = np.arange(50) % 3 == 0
    train = split.train.at(np.where(cut, np.random.default_rng(0).uniform(40, 160, 50), math.inf))
    failed = train.age == split.train.age
    mode = np.where(failed & (np.arange(50) % 2 == 0), split.train.mode, -1)
    return replace(split, train=replace(train, failed=failed, mode=mode))


@pytest.mark.parametrize(
    "model",
    [
        tp.DeepBrch(**QUICK),
        tp.DeepBrch(objective="squared_error", **QUICK),
        tp.DeepSurv(**QUICK),
        tp.NNJoint(**QUICK),
        tp.NNJoint(BASIS, history="whole", **QUICK),
    ],
    ids=["DeepBrch", "squared error", "DeepSurv", "NNJoint", "whole histories"],
)
def test_sensors_beat_age_alone(split, model):
    case = split.at(60)
    truth = Truth(case.rul, mode=case.mode)
    ours, yardstick = (each.fit(split.train).predict(case.running) for each in (model, tp.AgeOnly()))
    assert scores.mae(ours, truth) < 0.75 * scores.mae(yardstick, truth)
    assert scores.mode_accuracy(ours, truth) > 0.8
    assert ours.has_distribution == (getattr(model, "objective", None) != "squared_error")


def test_rows_to_the_next_reading_rank_the_units_that_are_about_to_fail():
    fleet = fleets.plain(None).fleet()
    prognosis = tp.DeepSurv(carry="to_next", **QUICK).fit(fleet).predict(fleet.select(fleet.age > 80).at(80))
    assert scores.concordance(prognosis, Truth.from_fleet(fleet, prognosis)) > 0.75


def test_the_true_basis_forecasts_the_signals_and_is_saved(split, tmp_path):
    tp.NNJoint(BASIS, **QUICK).fit(split.train).save(tmp_path / "model.pt")
    running, horizons = split.at(50).running.select(slice(0, None, 6)), np.arange(1.0, 11)
    prognosis = tp.load(tmp_path / "model.pt").predict(running)
    true = np.array([split.truth.signals(unit, 50 + horizons) for unit in running.units])
    _, mean, lower, upper = prognosis.forecast(horizons)
    assert np.abs(mean.numpy() - true).mean() < 0.6
    assert ((lower.numpy() < true) & (true < upper.numpy())).mean() > 0.85
    early = tp.load(tmp_path / "model.pt").predict(running.at(5))
    widths = [torch.sub(*each.survival_band([100 - age])).abs().mean() for each, age in ((early, 5), (prognosis, 50))]
    assert widths[0] > 2 * widths[1] > 0


def test_a_branchs_likelihood_is_a_truncated_log_normal():
    logits, centre, spread = torch.tensor([[[0.0, 1.0]], [[0.05, 0.7]], [[0.8, 0.2]]]).double().expand(3, 4, 2)
    branches, law = Branches(logits, centre, spread), stats.lognorm([0.8, 0.2], -0.1, centre[0].numpy() + 0.1)
    prior = logits[0].softmax(0).numpy()
    density, survival = prior * law.pdf(0.3) / law.sf(0), prior * law.sf(0.3) / law.sf(0)
    outcome = Outcome(centre.new_full([4], 0.3), torch.tensor([True, True, False, False]), torch.tensor([1, -1, 0, -1]))
    expected = -np.log([density[1], density.sum(), survival[0], survival.sum()])
    np.testing.assert_allclose(tp.DeepBrch().loss(branches, outcome), expected, rtol=1e-6)
    grid, curves, _ = tp.DeepBrch().curves(branches)
    np.testing.assert_allclose(curves[0].T, law.sf(grid[0, :, None]) / law.sf(0), atol=1e-7)


def test_squared_error_learns_the_capped_rul_and_gives_no_distribution():
    fleet = fleets.plain(None).fleet()
    prognosis = tp.DeepBrch(objective="squared_error", cap=20, **QUICK).fit(fleet).predict(fleet.at(30))
    np.testing.assert_allclose(prognosis.mean(), 20, atol=4)
    with pytest.raises(NotAvailableError):
        prognosis.quantile(0.5)


def test_examples_do_not_give_the_lifetime_away():
    """Lifetimes are exponential, so an example's RUL must have their mean, at a reading or between two."""
    life = np.random.default_rng(0).exponential(3, 4000)
    lengths = life.astype(int)
    times = np.concatenate([np.arange(1.0, each + 1) for each in lengths])
    fleet = fleets.plain(None).fleet().select(np.zeros(4000, dtype=int))
    offsets, ones = np.append(0, lengths.cumsum()), np.ones((len(times), 1))
    fleet = replace(fleet, offsets=offsets, times=times, values=ones, condition_values=ones[:, :0], age=life)
    index, age = example_ages(fleet, 10, seed=0)
    for chosen in (age % 1 == 0, age % 1 > 0):
        assert chosen.mean() > 0.3
        assert (life[index] - age)[chosen].mean() == pytest.approx(life.mean(), rel=0.04)


@pytest.mark.parametrize("name", NEURAL)
@pytest.mark.filterwarnings("ignore::torchprog.errors.ConvergenceWarning")
def test_batches_with_no_failure_are_ordinary(name):
    fleet = fleets.plain(None).fleet().select(np.arange(240) % 12)
    model = getattr(tp, name)(max_epochs=1, window=4, batch_size=64).fit(replace(fleet, failed=np.arange(240) == 7))
    assert model.predict(fleet.select([0]).at(20)).mean() > 50


def test_a_resumed_run_ends_where_an_unbroken_one_does(tmp_path):
    fleet = fleets.awkward().fleet()
    unbroken = tp.DeepBrch(**QUICK).fit(fleet)
    restart = tp.Restart(tmp_path, seconds=0)
    with pytest.warns(ConvergenceWarning):
        tp.DeepBrch(**QUICK).fit(fleet, default_trainer(max_epochs=3, callbacks=[restart]))
    epochs = []
    note = LambdaCallback(on_train_epoch_start=lambda trainer, _: epochs.append(trainer.current_epoch))
    resumed = tp.DeepBrch(**QUICK).fit(fleet, default_trainer(callbacks=[restart, note]))
    assert epochs[0] == 3
    torch.testing.assert_close(resumed.network.state_dict(), unbroken.network.state_dict(), rtol=0, atol=0)


@pytest.mark.parametrize("name", NEURAL)
@pytest.mark.filterwarnings("ignore::torchprog.errors.ConvergenceWarning")
def test_a_folder_trains_the_network_that_the_fleet_in_memory_does(name, tmp_path, monkeypatch):
    readings, events = fleets.plain("erosion")
    readings.to_parquet(tmp_path / "readings.parquet")
    fleet = tp.Fleet.from_frames(readings, events)
    # The scales come from a sample, which must be smaller than the folder for the rest to be streamed.
    monkeypatch.setattr("torchprog.training.stream.sample_failures", lambda failed, seed: np.arange(11))
    schema = Schema.fit(fleet)
    monkeypatch.setattr(Schema, "fit", lambda _: schema)
    whole, streamed = (
        getattr(tp, name)(max_epochs=2, window=4).fit(each) for each in (fleet, tp.FleetFolder(tmp_path, events))
    )
    torch.testing.assert_close(*(each.predict(fleet.at(40)).mean() for each in (streamed, whole)), rtol=0.01, atol=0)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("DeepBrch", {"window": 0}),
        ("DeepBrch", {"cap": 125}),
        ("DeepBrch", {"held_out": 20}),
        ("DeepSurv", {"hidden": 32}),
        ("DeepSurv", {"learning_rate": "fast"}),
        ("NNJoint", {"basis": "t"}),
        ("NNJoint", {"basis": {"wear": ["open(t)"]}}),
    ],
)
def test_bad_options_are_refused(name, options):
    with pytest.raises(OptionError):
        getattr(tp, name)(**options)


def test_what_cannot_be_fitted_is_named():
    fleet = fleets.plain(None).fleet()
    with pytest.raises(OptionError, match="waer"):
        tp.NNJoint({"waer": ["1", "t"]}).fit(fleet)
    with pytest.raises(OptionError, match="not finite"):
        tp.NNJoint(["1", "log(t - 50)"]).fit(fleet)
    with pytest.raises(DataError, match="two units"):
        tp.DeepBrch().fit(fleet.select([0]))
