import itertools

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import integrate, optimize, stats

import torchprog as tp
from torchprog.curves import Curves
from torchprog.errors import NotAvailableError, OptionError
from torchprog.planning.spares import count_distribution

WEAR, RANDOM = stats.weibull_min(3, scale=100), stats.expon(scale=100)
TERMS = {"planned_cost": 1, "unplanned_cost": 10, "window": 10}


def prognosis_of(ages, lives, probs=None, successor=True, **keywords):
    """Units of known lifetime distributions, one a mode."""
    grid, age = np.linspace(0, 1500, 6001), np.array(ages, dtype=float)[:, None]
    survival = np.stack([np.exp(life.logsf(age + grid) - life.logsf(age)) for life in lives], 1)
    mode_probs = None if probs is None else torch.tensor(probs, dtype=torch.float64)
    curves = Curves(torch.tensor(grid).expand(len(age), -1), torch.tensor(survival), mode_probs)
    as_new = (lambda: prognosis_of(0 * age[:, 0], lives, probs, False, **keywords)) if successor else None
    return tp.Prognosis(range(len(age)), age[:, 0], curves, as_new=as_new, **keywords)


def best_fixed_age(life, failure_cost):
    def rate(age):
        return (life.sf(age) + failure_cost * life.cdf(age)) / integrate.quad(life.sf, 0, age)[0]

    return optimize.minimize_scalar(rate, bounds=(1, 300)).x


@pytest.mark.parametrize("failure_cost", [2, 10, 1000])
def test_with_age_alone_every_unit_is_replaced_at_barlow_and_hunters_age(failure_cost):
    best = best_fixed_age(WEAR, failure_cost)
    ages = [0, 0.9 * best, 2 * best]
    units = tp.plan(prognosis_of(ages, [WEAR]), planned_cost=1, unplanned_cost=failure_cost, window=best / 5).units
    np.testing.assert_allclose(units["replace_at"], [best, best, 2 * best], rtol=0.02)
    assert units["due"].tolist() == [False, True, True]
    np.testing.assert_allclose(units["risk"], 1 - WEAR.sf(np.add(ages, best / 5)) / WEAR.sf(ages), rtol=0.02)


@pytest.mark.parametrize(("life", "failure_cost"), [(RANDOM, 10), (WEAR, 1)])
def test_a_replacement_that_gains_nothing_is_not_planned(life, failure_cost):
    units = tp.plan(prognosis_of([0, 50, 120], [life]), **TERMS | {"unplanned_cost": failure_cost}).units
    assert units["replace_in"].isna().all()
    assert not units["due"].any() and not units["saving"].any()


def test_a_prognosis_with_no_successor_is_planned_on_the_units_own_life():
    units = tp.plan(prognosis_of([0], [WEAR], successor=False), **TERMS).units
    assert units["replace_at"][0] == pytest.approx(best_fixed_age(WEAR, 10), rel=0.02)


def test_each_mode_has_its_own_cost():
    prognosis = prognosis_of([0, 0], [WEAR, WEAR], [[1, 0], [0, 1]], modes=["Seal", 2])
    units = tp.plan(prognosis, **TERMS | {"unplanned_cost": {"2": 50, "seal": 3}}).units
    np.testing.assert_allclose(units["replace_at"], [best_fixed_age(WEAR, 3), best_fixed_age(WEAR, 50)], rtol=0.02)
    with pytest.raises(OptionError, match=r"each of the model's modes \('Seal', 2\)"):
        tp.plan(prognosis, **TERMS | {"unplanned_cost": {"seal": 3}})


def test_spares_agree_with_simulated_windows():
    random = np.random.default_rng(0)
    ages, probs, lives = random.uniform(0, 60, 60), random.dirichlet([1, 1], 60), [WEAR, RANDOM]
    units, spares = tp.plan(prognosis_of(ages, lives, probs, modes=["wear", "random"]), **TERMS | {"window": 20})
    assert 0 < units["due"].sum() < 60
    mode = (random.random((20_000, 60)) < probs[:, 1]).astype(int)
    fails = np.choose(mode, [life.isf(random.random(mode.shape) * life.sf(ages)) for life in lives]) < ages + 20
    for name, taken in (("failures", fails), ("parts", fails | units["due"].to_numpy())):
        counts = np.array([(taken & (mode == 0)).sum(1), (taken & (mode == 1)).sum(1), taken.sum(1)])
        np.testing.assert_allclose(spares[name], counts.mean(1), rtol=0.02)
        np.testing.assert_allclose(spares[[f"{name}_lo", f"{name}_hi"]].T, np.quantile(counts, [0.05, 0.95], 1), atol=1)
    assert spares["mode"].tolist() == ["wear", "random", "all"]


@pytest.mark.parametrize("chances", [[0.3], [0.1, 1, 0.5, 0, 0.75]])
def test_the_count_distribution_equals_enumeration(chances):
    expected = np.zeros(len(chances) + 1)
    for outcome in itertools.product([0, 1], repeat=len(chances)):
        expected[sum(outcome)] += np.where(outcome, chances, np.subtract(1, chances)).prod()
    np.testing.assert_allclose(count_distribution(np.array(chances)), expected, atol=1e-12)


def test_a_calendar_gives_dates():
    installed = pd.DatetimeIndex(["2025-01-01"])
    units = tp.plan(prognosis_of([80], [WEAR], installed=installed), **TERMS).units
    assert units["replace_on"].tolist() == [pd.Timestamp("2025-03-22")]


@pytest.mark.parametrize(
    "wrong", [{"planned_cost": 0}, {"unplanned_cost": np.nan}, {"unplanned_cost": "9"}, {"window": -1}, {"level": 90}]
)
def test_wrong_terms_are_refused(wrong):
    with pytest.raises(OptionError):
        tp.plan(prognosis_of([0], [WEAR]), **TERMS | wrong)


def test_a_point_predictor_gives_no_plan():
    with pytest.raises(NotAvailableError, match="only a point"):
        tp.plan(tp.Prognosis(["a"], [1], Curves(torch.ones(1, 1, dtype=torch.float64), None)), **TERMS)
