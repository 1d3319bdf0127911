from dataclasses import replace

import numpy as np
import pytest
import torch

import torchprog as tp
from torchprog.data.hard_fleets import hard_fleet
from torchprog.errors import DataWarning, FitError, NotAvailableError, NotFittedError, OptionError
from torchprog.evaluation.scores import coverage, crps
from torchprog.models.stack.members import MEMBERS
from torchprog.models.stack.network import Network

SPLIT = hard_fleet("three_modes", 100, 36, 200)
CASE = SPLIT.at()
FEW = CASE.running.select(slice(0, 8))
SMALL = hard_fleet("sparse", 100, 12, 1).train


@pytest.fixture(scope="module")
def stack():
    return tp.Stack(modes=3).fit(SPLIT.train)


def break_down(monkeypatch, *names):
    def fail(*_):
        raise FitError("The loss is not finite.")

    for name in names:
        monkeypatch.setattr(MEMBERS[name].model, "_fit", fail)


def test_it_beats_age_alone_and_reports_so(stack):
    prognosis, age_only = (model.predict(CASE.running) for model in (stack, tp.AgeOnly().fit(SPLIT.train)))
    gain = 1 - crps(prognosis, CASE.rul) / crps(age_only, CASE.rul)
    assert gain > 0.1 and 0.1 < stack.calibration.gain < 0.4
    assert coverage(prognosis, CASE.rul) > 0.8 and stack.calibration.coverage == pytest.approx(0.9, abs=0.05)
    assert stack.calibration.failures == 36


def test_it_says_which_members_it_leans_on(stack):
    weights = stack.weights
    assert set(weights) == set(MEMBERS) and sum(weights.values()) == pytest.approx(1)
    assert list(weights.values()) == sorted(weights.values(), reverse=True)
    assert f"leans on {next(iter(weights))} (" in str(stack)
    stages = stack.weights_by_stage()
    assert np.allclose(stages.sum(axis=1), 1) and 5 < stages.index[0] < stages.index[-1] < 300


def test_the_modes_are_the_guides_and_their_curves_average_to_the_pool(stack):
    standard = stack.standardise(FEW)
    members = {name: member.predict(standard) for name, member in stack.members.items()}
    grid, survival = stack._pool.mix([members[name]._curve() for name in stack._pooled])
    prognosis = stack.predict(FEW)
    torch.testing.assert_close(prognosis.mode_probs, members[stack.guide].mode_probs)
    torch.testing.assert_close(prognosis.survival(grid * stack.schema.time_scale), survival, atol=2e-3, rtol=0)
    assert list(stack.mode_summary().index) == prognosis.modes and len(prognosis.modes) == 3


def test_the_draws_behind_the_band_centre_on_the_pooled_curve(stack):
    prognosis = stack.predict(FEW)
    horizons = prognosis.quantile([0.2, 0.5, 0.8])
    survival, weight = prognosis._draws(np.arange(len(FEW)), horizons)
    mean = (survival * (weight * prognosis.mode_probs[..., None])[..., None]).sum((1, 2))
    torch.testing.assert_close(mean, mean.new_tensor([0.8, 0.5, 0.2]).expand_as(mean), atol=0.08, rtol=0)


def forecast_error(stack):
    """The mean distance of the latest readings from the forecast of them, and from their mean over the units."""
    running = CASE.running.select(CASE.running.lengths > 20).select(slice(0, 30))
    latest = np.mean([running.values[running.offsets[1:] - k] for k in range(1, 6)], 0)
    error = np.abs(stack.predict(running).forecast([-4]).mean[:, 0].numpy() - latest).mean()
    return error, np.abs(latest - latest.mean(0)).mean()


def test_the_forecast_passes_through_the_latest_readings_in_their_own_units(monkeypatch):
    monkeypatch.setattr("torchprog.models.lifeclock.intake._WANDERS", (1.0,))  # A forecast leaves the wander out.
    assert forecast_error(tp.Stack(modes=3).fit(SPLIT.train))[0] < 0.07


def test_the_forecast_follows_the_unit_whatever_is_taken_for_wander(stack):
    error, spread = forecast_error(stack)
    assert error < 0.7 * spread


def test_members_of_no_weight_are_not_kept_and_a_reloaded_stack_is_the_same(stack, tmp_path):
    stack.save(tmp_path / "stack.pt")
    loaded = tp.load(tmp_path / "stack.pt")
    leader = stack._pooled[stack._pool.leader]
    assert set(loaded.members) == {name for name, weight in stack.weights.items() if weight} | {stack.guide, leader}
    assert (loaded.weights, loaded.calibration) == (stack.weights, stack.calibration)
    assert loaded.predict(FEW).to_frame().equals(stack.predict(FEW).to_frame())


def test_it_goes_on_without_members_that_break_down_and_warns_of_few_failures(monkeypatch):
    break_down(monkeypatch, "LifeClock", "MFGPCox", "Network", "Regression")
    with pytest.warns(DataWarning) as caught:
        stack = tp.Stack().fit(SMALL)
    text = " ".join(str(each.message) for each in caught)
    assert "without LifeClock" in text and "without MFGPCox" in text and "With 12 failures" in text
    assert stack.weights["Forest"] + stack.weights["AgeOnly"] == pytest.approx(1)
    prognosis = stack.predict(SMALL.at(60))
    assert prognosis.mean().isfinite().all() and not prognosis.has_band
    with pytest.raises(NotAvailableError):
        stack.mode_summary()


def test_a_member_that_breaks_down_only_on_the_whole_fleet_is_replaced(monkeypatch):
    break_down(monkeypatch, "LifeClock", "Network", "Forest", "Regression")

    def only_folds(self, fleet, trainer):
        if len(fleet) == len(SMALL):
            raise FitError("The loss is not finite.")
        self._lifetimes = tp.AgeOnly().fit(fleet)._lifetimes

    monkeypatch.setattr(tp.MFGPCox, "_fit", only_folds)
    monkeypatch.setattr(tp.MFGPCox, "_curves", tp.AgeOnly._curves)
    with pytest.warns(DataWarning) as caught:
        stack = tp.Stack().fit(SMALL)
    assert any("without MFGPCox" in str(each.message) for each in caught)
    assert stack.guide == "AgeOnly" and stack.weights["AgeOnly"] == 1


def test_with_no_sensor_that_varies_it_predicts_from_age():
    with pytest.warns(DataWarning) as caught:
        stack = tp.Stack().fit(replace(SMALL, values=0 * SMALL.values))
    assert any("age alone" in str(each.message) for each in caught)
    expected = tp.AgeOnly().fit(SMALL).predict(SMALL.at(60)).quantile(0.5)
    torch.testing.assert_close(stack.predict(SMALL.at(60)).quantile(0.5), expected, rtol=0.01, atol=0)


def test_mistakes_are_the_users_to_mend_and_are_not_survived():
    with pytest.raises(OptionError, match="modes"):
        tp.Stack(modes=0)
    with pytest.raises(OptionError, match="modes=50"):
        tp.Stack(modes=50).fit(SMALL)
    with pytest.raises(NotFittedError):
        _ = tp.Stack().weights


@pytest.mark.parametrize(("rivals", "thorough"), [((), False), (("LifeClock", "Forest", "Regression"), True)])
def test_the_network_trains_longer_only_where_it_has_much_of_the_weight(monkeypatch, rivals, thorough):
    for name in ("MFGPCox", *rivals):
        monkeypatch.delitem(MEMBERS, name)
    tried, fit = [], Network._fit
    monkeypatch.setattr(Network, "_fit", lambda self, *given: tried.append(self.thorough) or fit(self, *given))
    tp.Stack(modes=1).fit(hard_fleet("sparse", 100, 60, 1).train)
    assert tried == [False, True][: 1 + thorough]
