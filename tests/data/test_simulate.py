import numpy as np
import pytest
from scipy import integrate, stats

from torchprog.data.simulate import numerical_study


def test_lifetimes_follow_the_true_survival_functions():
    split = numerical_study(seed=3, train_units=1, test_units=150)
    case = split.at(20)
    levels = [
        split.truth.survival([unit], 20, rul).item() for unit, rul in zip(case.running.units, case.rul, strict=True)
    ]
    assert stats.kstest(levels, "uniform").pvalue > 0.01
    assert np.mean(case.rul - split.truth.mean_rul(case.running.units, 20)) == pytest.approx(0, abs=2)
    assert case.running.times.max() == 20


def test_true_survival_is_the_integral_of_the_papers_hazard():
    truth = numerical_study(train_units=1, test_units=1).truth
    (a, b, c), (d, e, f) = truth.coefficients[1]

    def hazard(t):
        signals = a + b * 0.3 * t**0.6 * np.sin(t) + c * t**2, d + e * t**1.5 + f * t**2
        return np.exp(-7 + 0.015 * t + 0.02 * signals[0] + 0.015 * signals[1])

    expected = np.exp(-integrate.quad(hazard, 20, 65, limit=200)[0])
    assert truth.survival([1], 20, np.array([45.0])).item() == pytest.approx(expected, rel=1e-4)
