import numpy as np
import pandas as pd
import pytest
from scipy import stats

from torchprog import AgeOnly, Fleet
from torchprog.errors import NotAvailableError


def fleet_of(time, failed=1, **columns):
    return Fleet.from_frames(None, pd.DataFrame({"unit": range(len(time)), "time": time, "failed": failed, **columns}))


def test_recovers_the_law_under_censoring_and_delayed_entry():
    random, law = np.random.default_rng(0), stats.weibull_min(2.5, scale=100)
    life, entry = law.rvs(6000, random), random.uniform(-40, 90, 6000).clip(0)
    life, entry = life[life > entry], entry[life > entry]
    end = entry + random.exponential(60, len(life))
    model = AgeOnly().fit(fleet_of(np.minimum(life, end), life <= end, entry=entry))
    ages, horizons = np.array([0.0, 60, 110]), np.array([10.0, 30, 60, 100])
    expected = law.sf(ages[:, None] + horizons) / law.sf(ages)[:, None]
    np.testing.assert_allclose(model.predict(fleet_of(ages, 0)).survival(horizons), expected, atol=0.025)


@pytest.mark.parametrize("law", [stats.weibull_min(3), stats.lognorm(0.3), stats.expon()])
def test_intervals_from_fifteen_units_are_calibrated(law):
    random, new = np.random.default_rng(0), fleet_of([0.0], 0)
    ends = [AgeOnly().fit(fleet_of(law.rvs(15, random))).predict(new).quantile([0.05, 0.95])[0] for _ in range(25)]
    assert 0.85 < np.diff(law.cdf(np.array(ends))).mean() < 0.95


def test_the_modes_of_a_running_unit_follow_its_age():
    random = np.random.default_rng(0)
    early = np.arange(200) < 60
    life = np.where(early, 100, 200) * random.lognormal(0, 0.05, 200)
    labels = np.where(random.random(200) < 0.3, None, np.where(early, "early", "late"))
    prognosis = AgeOnly().fit(fleet_of(life, mode=labels)).predict(fleet_of([0.0, 150.0], 0))
    np.testing.assert_allclose(prognosis.mode_probs[:, 0], [0.3, 0], atol=0.04)
    assert prognosis.quantile(0.5, mode="early")[0] == pytest.approx(100, rel=0.05)
    assert prognosis.survival([125, 170]).diff()[0].abs() < 0.03
    with pytest.raises(NotAvailableError):
        prognosis.survival_band([1])


def test_the_tail_neither_ends_nor_rejuvenates():
    life = stats.weibull_min(4, scale=100).rvs(30, np.random.default_rng(0))
    mean = AgeOnly().fit(fleet_of(life)).predict(fleet_of(life.max() * np.array([0.5, 1, 2, 1e6]), 0)).mean()
    assert (mean.diff() < 1e-6).all()
    assert 1 < mean[-1] < 20


@pytest.mark.parametrize(
    ("time", "failed"),
    [([50.0], 1), ([50.0] * 9, 1), ([50.0, 5, 80, 900], [1, 0, 0, 0]), ([1e-3, 40, 50, 60, 5e4], 1)],
)
def test_degenerate_fleets_get_a_finite_spread(time, failed):
    low, high = AgeOnly().fit(fleet_of(time, failed)).predict(fleet_of([0.0], 0)).quantile([0.02, 0.98])[0]
    assert 0 <= low < 60 and 50 < high < 1e7
