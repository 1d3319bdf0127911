import numpy as np
import pytest
import statsmodels.api as sm

from torchprog.timeseries.granger import granger
from torchprog.timeseries.preparation import moving_average

# 0 drives 1 and 3, and 1 drives 2. One input drives 4 and, a step later, 5.
LINKS = np.zeros((6, 6), dtype=bool)
LINKS[[0, 0, 1], [1, 3, 2]] = True
OTHERS = ~LINKS & ~np.eye(6, dtype=bool)


def simulate(seed, units=20, steps=40):
    rng = np.random.default_rng(seed)
    x, y = rng.normal(size=(units, steps, 1)), rng.normal(size=(units, steps, 6))
    y[..., 4] += x[..., 0]
    y[:, 1:, 5] += x[:, :-1, 0]
    for t in range(1, steps):
        y[:, t] += y[:, t - 1] @ (0.4 * np.eye(6) + 0.4 * LINKS)
    return y, x


@pytest.mark.parametrize("order", [1, 2])
def test_statistics_equal_two_regressions_in_statsmodels(order):
    y, x = simulate(0)
    ours, clustered = granger(y, x, order), granger(y, x, order, clustered=True)

    def design(sources):
        parts = [np.roll(y[..., sources], lag, 1) for lag in range(1, order + 1)]
        parts += [np.roll(x, lag, 1) for lag in range(order + 1)]
        return sm.add_constant(np.vstack(np.dstack(parts)[:, order:]))

    for source, target in [(0, 1), (0, 2), (4, 5)]:
        values = y[:, order:, target].ravel()
        model = sm.OLS(values, design(np.arange(6)))
        full, reduced = model.fit(), sm.OLS(values, design(np.arange(6) != source)).fit()
        assert (ours.statistic[source, target], ours.p[source, target]) == pytest.approx(
            full.compare_f_test(reduced)[:2], rel=1e-5
        )
        assert ours.strength[source, target] == pytest.approx(np.log(reduced.ssr / full.ssr), rel=1e-5)
        groups = {"groups": np.repeat(np.arange(20), 40 - order), "use_correction": False}
        dropped = np.eye(len(full.params))[1 + source + 6 * np.arange(order)]
        wald = model.fit(cov_type="cluster", cov_kwds=groups).f_test(dropped).fvalue
        assert clustered.statistic[source, target] == pytest.approx(wald * (20 - order) / 20, rel=1e-5)


@pytest.mark.parametrize("clustered", [False, True])
def test_a_known_graph_is_recovered_with_false_links_at_the_nominal_rate(clustered):
    found = np.array([granger(*simulate(seed), clustered=clustered).p < 0.05 for seed in range(150)])
    assert found[:, LINKS].all()
    assert found[:, OTHERS].mean() == pytest.approx(0.05, abs=0.012)


def test_only_the_clustered_test_keeps_its_level_on_smoothed_differences():
    y = np.diff(moving_average(np.random.default_rng(0).normal(size=(60, 150, 40)), 5), axis=1)
    plain, clustered = (granger(y, y[..., :0], clustered=flag).flows(0.05)[0].mean() / 39 for flag in (False, True))
    assert plain > 0.09
    assert clustered == pytest.approx(0.05, abs=0.017)


def test_the_root_has_the_only_net_outflow():
    assert granger(*simulate(0)).drivers(1e-4).tolist() == [0]


@pytest.mark.parametrize("clustered", [False, True])
def test_a_repeated_or_constant_series_adds_no_predictability(clustered):
    y, x = simulate(0)
    tests = granger(np.dstack([y, y[..., 0], np.ones_like(x)]), x, clustered=clustered)
    assert (tests.p[[0, 6, 7]] > 0.9).all()
    assert tests.p[1, 2] < 1e-6
