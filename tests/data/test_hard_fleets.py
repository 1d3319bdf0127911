import numpy as np
import pytest
from scipy.stats import kstest, kurtosis

from torchprog.data.hard_fleets import HARD_FLEETS, hard_fleet
from torchprog.errors import OptionError


@pytest.mark.parametrize("name", HARD_FLEETS)
def test_test_units_are_new_running_units_with_life_left(name):
    split = hard_fleet(name, train_units=6, test_units=12)
    case = split.at()
    assert (len(split.train), len(case.running)) == (6, 12)
    assert not set(split.train.units) & set(split.test.units)
    assert (case.rul > 0).all() and np.isfinite(split.train.values).all()
    assert (split.train.times <= split.train.age[split.train.owner]).all()


def test_prediction_ages_say_nothing_of_the_lifetime_beyond_survival():
    split = hard_fleet("sparse", train_units=2000, test_units=600)
    lives, case = np.sort(split.train.age), split.at()
    outliving = [len(lives) - np.searchsorted(lives, age) for age in (split.test.age, case.running.age)]
    assert kstest(outliving[0] / outliving[1], "uniform").pvalue > 0.01


def test_a_seed_fixes_the_training_units_whatever_the_number_of_test_units():
    one, same, other = (hard_fleet("jumps", seed, 5, units).train for seed, units in [(1, 3), (1, 9), (2, 3)])
    assert np.array_equal(one.values, same.values)
    assert not np.array_equal(one.age, other.age)


def test_each_fleet_is_hard_in_the_way_that_it_is_named_for():
    train = {name: hard_fleet(name, test_units=1).train for name in HARD_FLEETS}
    assert train["censored"].failed.mean() == pytest.approx(0.3, abs=0.01)
    assert len(train["few_units"]) == 15
    assert train["sparse"].lengths.mean() == pytest.approx(5, abs=0.5)
    assert train["dense"].lengths.mean() == pytest.approx(10_000, rel=0.1)
    assert len(train["useless_sensors"].sensors) == 20
    early = {name: fleet.values[fleet.times < 40, 0] for name, fleet in train.items()}
    assert kurtosis(early["heavy_tails"]) > 10
    assert np.corrcoef(early["correlated_noise"][1:], early["correlated_noise"][:-1])[0, 1] > 0.7
    assert not train["three_modes"].modes
    assert np.bincount(hard_fleet("three_modes", train_units=1, test_units=90).test.mode, minlength=3).min() > 15


def test_an_unknown_name_lists_the_known_ones():
    with pytest.raises(OptionError, match="late_onset"):
        hard_fleet("easy")
