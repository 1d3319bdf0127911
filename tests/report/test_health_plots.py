import io

import numpy as np
import pytest

import torchprog as tp
from torchprog.data.chiller_simulation import simulate_chiller
from torchprog.report.health_plots import health_figures, plot_excess, plot_lambda


@pytest.fixture(scope="module")
def health():
    return tp.HealthModel(physics="two_state", curvature=False).fit(simulate_chiller(80).drop(range(30, 50))).predict()


def test_the_excess_is_drawn_with_a_break_where_the_machine_stood_still(health):
    line = plot_excess(health, limit=0.1).axes[0].lines[0].get_ydata()
    np.testing.assert_array_equal(line, np.insert(health.to_frame().excess_power.to_numpy(), 30, np.nan))


def test_lambda_stands_beside_the_four_families(health):
    lines = {line.get_label(): line.get_xydata()[1:].T for line in plot_lambda(health).axes[0].lines}
    u, lam = lines["independence"]
    np.testing.assert_allclose(lam, u * np.log(u))
    assert {"posterior mean", "Clayton", "Frank", "Ali-Mikhail-Haq"} < set(lines)


def test_physics_with_one_state_and_no_load_gets_the_figures_that_apply():
    def heater(t_cond, *, gain=0.2):
        return gain * t_cond

    figures = health_figures(tp.HealthModel(physics=heater).fit(simulate_chiller().assign(time=range(57))).predict())
    assert list(figures) == ["excess", "states", "parameters", "qq"]
    assert [axes.get_ylabel() for axes in figures["states"].axes] == ["gain", "gain_drift\n(per unit of time)"]
    assert figures["excess"].axes[1].get_xlabel() == "time (unit of time)"
    figures["excess"].savefig(io.BytesIO())
