"""Few failures or none, known limits, and whole groups held out."""

import math

import numpy as np
import pandas as pd
import pytest
import torch
from lifelines import LogLogisticAFTFitter

import torchprog as tp
from torchprog.calibration.heldout import assign_folds
from torchprog.data.wear_simulation import wearing_fleet
from torchprog.errors import DataError, DataWarning
from torchprog.models.lifeclock.outofbag import bootstrap
from torchprog.models.stack.members import MEMBERS
from torchprog.models.stack.regression import Regression
from torchprog.survival.accelerated import Outcomes, fit_accelerated

pytestmark = pytest.mark.filterwarnings("ignore::torchprog.errors.DataWarning")


def marked(units, seed, effect=0.4, noise=10):
    """Each unit is read once, when new. The first of its sensors tells its life, and the others nothing."""
    random = np.random.default_rng(seed)
    x = random.normal(size=(units, 1 + noise))
    life = 100 * np.exp(effect * x[:, 0] + 0.1 * random.normal(size=units))
    readings = pd.DataFrame(x).add_prefix("x").assign(unit=range(units), time=1.0)
    return tp.Fleet.from_frames(readings, pd.DataFrame({"unit": range(units), "time": life, "failed": 1}))


def only(monkeypatch, *names):
    for name in set(MEMBERS) - {*names, "AgeOnly"}:
        monkeypatch.delitem(MEMBERS, name)


def test_the_unpenalised_regression_is_lifelines_under_censoring_and_delayed_entry():
    random = np.random.default_rng(0)
    x, entry = random.normal(size=500), random.uniform(0.01, 1, 500)
    life = np.exp(0.5 * x + 0.3 * random.logistic(size=500))
    table = pd.DataFrame({"x": x, "entry": entry, "end": np.minimum(life, entry + 1), "failed": life < entry + 1})
    table = table[life > entry]
    peer = LogLogisticAFTFitter().fit(table, "end", "failed", entry_col="entry").params_
    start, end = torch.tensor(table[["entry", "end"]].to_numpy()).log().T
    design, outcomes = (
        torch.tensor(table.assign(one=1.0)[["one", "x"]].to_numpy()),
        torch.tensor(table.failed.to_numpy()),
    )
    zero = design.new_zeros(3)
    found = fit_accelerated(
        design, design[:, :1], Outcomes(start, end, end, outcomes), design[:, 0], zero + 1e-6, start=zero
    )
    expected = [peer["alpha_", "Intercept"], peer["alpha_", "x"], -peer["beta_", "Intercept"]]
    np.testing.assert_allclose(found, expected, atol=0.01)


def test_the_regression_finds_the_one_good_feature_among_many():
    test = marked(300, 1)
    fits = [Regression().fit(marked(30, seed)) for seed in range(4)]
    found = pd.DataFrame([tp.score(model.predict(test.at(1)), test.age - 1) for model in fits]).mean()
    best = 0.1 * test.age.mean() / math.sqrt(math.pi)  # The CRPS of the true law.
    assert found["crps"] < 1.6 * best and found["coverage"] > 0.8


def test_sensors_that_tell_nothing_get_little_weight_and_no_claim_of_gain(monkeypatch):
    only(monkeypatch, "Forest")
    stacks = [tp.Stack().fit(marked(7, seed, effect=0, noise=3)) for seed in range(3)]
    assert min(stack.weights["AgeOnly"] for stack in stacks) > 0.7
    assert all(stack.calibration.gain_low <= 0.01 for stack in stacks)


def test_a_real_gain_lies_in_its_interval(monkeypatch):
    only(monkeypatch, "Regression")
    stack = tp.Stack().fit(fleet := marked(25, 2, noise=1))
    test = marked(400, 3, noise=1)
    test, ages = test.select(test.age > 40), 40
    own, yardstick = (
        tp.score(model.predict(test.at(ages)), test.age - ages) for model in (stack, tp.AgeOnly().fit(fleet))
    )
    assert 0.3 < stack.calibration.gain_low < 1 - own["crps"] / yardstick["crps"] < stack.calibration.gain_high


def test_with_no_failure_stack_is_first_passage(tmp_path):
    young = wearing_fleet("square", 8, until=40)
    with pytest.warns(DataWarning, match="of the way to the limit"):
        tp.Stack().fit(young).save(tmp_path / "stack.pt")
    stack = tp.load(tmp_path / "stack.pt")
    found, expected = stack.predict(young), tp.FirstPassage().fit(young).predict(young)
    torch.testing.assert_close(found.quantile([0.1, 0.9]), expected.quantile([0.1, 0.9]), rtol=1e-3, atol=0)
    assert stack.weights["FirstPassage"] == 1 and "of the way to its limit" in found.cautions[0]
    assert found.survival_band([30])[0].isfinite().all() and found.forecast([30]).mean.isfinite().all()
    with pytest.raises(DataError, match="--limit"):
        tp.Stack().fit(young.changed(limits=()))


def test_a_known_limit_sharpens_the_last_stretch(monkeypatch):
    only(monkeypatch, "Forest", "FirstPassage")
    train, test = wearing_fleet("exponential", 10), wearing_fleet("exponential", 60, seed=1)
    told, untold = (tp.Stack().fit(each) for each in (train, train.changed(limits=())))
    errors = [tp.score(model.predict(test.at(test.age - 6)), np.full(60, 6.0))["crps"] for model in (told, untold)]
    assert errors[0] < 0.6 * errors[1]


def batches(sizes):
    """The sensor tells life sharply within a batch, but each batch has an offset of its own."""
    fleet, batch = marked(sum(sizes), 4, noise=0), np.repeat(np.arange(len(sizes)), sizes)
    life = fleet.age * np.exp(0.4 * np.linspace(-1, 1, len(sizes)))[batch]
    return fleet.changed(
        age=life,
        groups=batch.astype(str).astype(object),
        covariates=("made",),
        covariate_values=(batch[:, None] % 2 + 0.0),
    )


@pytest.mark.parametrize("sizes", [[9, 7], [5, 9, 2, 4, 6, 3, 3]])
def test_folds_and_bootstrap_members_leave_out_whole_groups(sizes):
    fleet = batches(sizes)
    folds = pd.Series(assign_folds(fleet, 3, 0))
    assert (folds.groupby(fleet.groups).nunique() == 1).all() and folds.nunique() == min(3, len(sizes))
    assert np.ptp(folds.value_counts()) <= 3
    unseen = pd.DataFrame(bootstrap(fleet, 9, 0) == 0)
    assert (unseen.groupby(fleet.groups).nunique() == 1).all(axis=None)
    assert unseen.sum(axis=1).nunique() == 1 and unseen.any(axis=1).all() and not unseen.all().any()


def test_holding_out_groups_widens_the_answer_to_how_far_groups_differ(monkeypatch):
    only(monkeypatch, "Regression")
    fleet = batches([20, 20])
    grouped, plain = (tp.Stack().fit(each) for each in (fleet, fleet.changed(groups=None)))
    widths = [model.predict(fleet.at(1)).quantile([0.05, 0.95]).diff().mean() for model in (grouped, plain)]
    assert widths[0] > 2 * widths[1] and grouped.calibration.gain < plain.calibration.gain - 0.1
    with pytest.warns(DataWarning, match="one group"):
        tp.Stack().fit(fleet.select(slice(0, 8)))
