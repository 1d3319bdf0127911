import math

import numpy as np
import pandas as pd
import pytest
import torch
from lifelines import KaplanMeierFitter

from torchprog.calibration.heldout import HeldOut, assign_folds, kaplan_meier, landmarks
from torchprog.data.fleet import Fleet

GRID = torch.linspace(0, 12, 300, dtype=torch.float64)


def exponential_fleet(units, censor):
    random = np.random.default_rng(0)
    life, end = random.exponential(size=units), random.exponential(censor, units)
    return Fleet.from_frames(
        None, pd.DataFrame({"unit": range(units), "time": np.minimum(life, end), "failed": life < end})
    )


def test_kaplan_meier_is_lifelines_under_delayed_entry():
    fleet = exponential_fleet(80, 2)
    entry = fleet.age * np.random.default_rng(1).random(80) * (np.arange(80) % 2)
    times, survival = kaplan_meier(fleet.age, fleet.failed, entry)
    np.testing.assert_allclose(
        survival[1:], KaplanMeierFitter().fit(fleet.age, fleet.failed, entry=entry).predict(times)
    )


def test_folds_spread_the_failures():
    fleet = exponential_fleet(50, 0.3)
    assert np.ptp(np.bincount(assign_folds(fleet, 4, 0)[fleet.failed])) <= 1


def test_landmarks_do_not_leak_the_lifetime():
    """An exponential life has no memory, unless the ages were chosen by looking at it."""
    fleet = exponential_fleet(4000, 1e9)
    index, age = landmarks(fleet, 3, 0)
    assert len(index) == pytest.approx(12000, rel=0.02)
    for part in (age < 0.5, age > 1):
        assert (fleet.age[index] - age)[part].mean() == pytest.approx(1, abs=0.07)


def test_without_censoring_the_crps_is_its_closed_form():
    held = HeldOut(exponential_fleet(200, 1e9), 1, 0)
    np.testing.assert_allclose(held.crps(GRID, torch.exp(-GRID)), held.rul + 2 * np.exp(-held.rul) - 1.5, atol=3e-3)


def test_under_censoring_the_scores_prefer_the_truth_and_coverage_is_nominal():
    held = HeldOut(exponential_fleet(4000, 2), 1, 0)
    curves = torch.exp(-GRID / torch.tensor([0.75, 1, 1.35])[:, None, None])
    assert held.crps(GRID, curves).mean(1).argmin() == held.log_loss(GRID, curves).mean(1).argmin() == 1
    assert held.crps(GRID, curves[1]).mean() == pytest.approx(0.5, abs=0.04)
    assert held.coverage(GRID, curves[1]) == pytest.approx(0.9, abs=0.025)
    assert held.coverage(GRID, torch.exp(-3 * GRID)) == pytest.approx(0.95 ** (1 / 3) - math.pow(0.05, 1 / 3), abs=0.03)


def test_records_of_no_length_or_that_end_before_others_enter_leave_the_scores_alone():
    life = 1 + np.random.default_rng(0).exponential(size=500)
    events = pd.DataFrame({"unit": range(502), "time": [0, 0.5, *life], "entry": [0, 0] + [1] * 500})
    held = HeldOut(Fleet.from_frames(None, events.assign(failed=events.unit > 1)), 2, 0)
    assert held.crps(GRID, torch.exp(-GRID)).mean() == pytest.approx(0.5, abs=0.05)
