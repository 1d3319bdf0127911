from dataclasses import replace

import numpy as np
import pytest
import torch
from sklearn.tree import ExtraTreeRegressor

import torchprog as tp
from torchprog.calibration.pool import held_out
from torchprog.data.hard_fleets import hard_fleet
from torchprog.evaluation.scores import coverage, crps
from torchprog.models.stack.forest import Forest
from torchprog.models.stack.network import Network
from torchprog.models.stack.regression import Regression

SPLIT = hard_fleet("sparse", 100, 400, 500)
CASE = SPLIT.at()


@pytest.fixture(scope="module", params=[Forest, Network])
def model(request):
    return request.param().fit(SPLIT.train)


def test_it_beats_age_alone_and_is_calibrated(model):
    prognosis = model.predict(CASE.running)
    assert crps(prognosis, CASE.rul) < 0.88 * crps(tp.AgeOnly().fit(SPLIT.train).predict(CASE.running), CASE.rul)
    assert coverage(prognosis, CASE.rul) == pytest.approx(0.9, abs=0.045)


def test_censoring_and_delayed_entry_do_not_bias_it(model):
    random = np.random.default_rng(0)
    entry = random.uniform(-150, 200, 400).clip(0)
    end = entry + random.uniform(20, 300, 400)
    seen = replace(SPLIT.train.at(end), failed=SPLIT.train.age <= end, entry=entry).select(SPLIT.train.age > entry)
    assert seen.failed.mean() < 0.6
    means = [each.predict(CASE.running).mean(250).mean().item() for each in (type(model)().fit(seen), model)]
    assert means[0] == pytest.approx(means[1], rel=0.08)


def test_held_out_curves_score_like_new_units(model):
    own, positions = held_out(SPLIT.train, seed=0)
    new, _ = held_out(hard_fleet("sparse", 101, 600, 1).train, seed=0)
    expected = new.crps(*model.predict(new.running)._curve()).mean().item()
    assert own.crps(*model.held_out_curves(SPLIT.train, own.running, positions)).mean().item() == pytest.approx(
        expected, rel=0.12
    )


def test_a_unit_long_unread_is_not_taken_to_be_as_healthy_as_it_was(model):
    read = SPLIT.train.select(slice(0, 50)).at(50)
    soon, late = (model.predict(replace(read, age=read.age + wait)).mean() for wait in (50, 120))
    assert (late < soon).float().mean() > 0.9


def test_a_unit_with_no_readings_gets_the_prognosis_of_its_age(model):
    new = CASE.running.select([0]).renewed()
    torch.testing.assert_close(
        model.predict(new).mean(), tp.AgeOnly().fit(SPLIT.train).predict(new).mean(), rtol=0.01, atol=0
    )


def test_it_predicts_the_same_alone_and_after_saving(model, tmp_path):
    model.save(tmp_path / "model.pt")
    alone = tp.load(tmp_path / "model.pt", type(model)).predict(CASE.running.select([499, 7]))
    torch.testing.assert_close(alone.mean(), model.predict(CASE.running).mean()[[499, 7]])


def test_the_forest_walks_its_saved_trees_as_scikit_learn_does(monkeypatch):
    calls, apply = [], ExtraTreeRegressor.apply

    def recorded(tree, features, **options):
        calls.append((features, apply(tree, features, **options)))
        return calls[-1][1]

    monkeypatch.setenv("OMP_NUM_THREADS", "1")  # The trees are then grown in their order.
    monkeypatch.setattr(ExtraTreeRegressor, "apply", recorded)
    forest = Forest().fit(SPLIT.train.select(slice(0, 10)))
    features = calls[0][0]
    walked = forest._leaves(features[None], np.zeros(len(features), int), np.arange(len(features)))
    leaves = np.column_stack([leaf for _, leaf in calls[: walked.shape[1]]])
    assert np.array_equal(walked - forest._learned["root"][: walked.shape[1]].numpy(), leaves)


def test_a_learner_fits_the_same_on_the_groundwork_of_another():
    fleet, common, first, second = SPLIT.train.select(slice(0, 40)), [], Regression(), Forest()
    first.common = second.common = common
    first.fit(fleet), second.fit(fleet)
    assert len(common) == 1
    torch.testing.assert_close(second.predict(CASE.running).mean(), Forest().fit(fleet).predict(CASE.running).mean())
