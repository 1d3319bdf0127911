import math

import numpy as np
import pytest
import torch
from scipy import optimize, stats

from torchprog.curves import Curves, Draws, Signals
from torchprog.errors import FitError, NotAvailableError, OptionError
from torchprog.prognosis import Prognosis

GRID = torch.linspace(0, 30, 3001, dtype=torch.float64)[None]
MEANS, PROBS = torch.tensor([5.0, 20.0], dtype=torch.float64), torch.tensor([[0.3, 0.7]], dtype=torch.float64)


def mixture(**parts):
    """Two exponential modes, of which the grid holds only a part."""
    curves = Curves(GRID, torch.exp(-GRID / MEANS[:, None])[None], PROBS)
    return Prognosis(["a"], [4], curves, modes=["fast", "slow"], sensors=["x"], **parts)


def test_an_exponential_lifetime_has_its_closed_forms_beyond_the_grid_too():
    prognosis = Prognosis(["a"], [0], Curves(GRID, torch.exp(-GRID / 20)[None]))
    assert prognosis.tail_mass.item() == pytest.approx(math.exp(-1.5))
    assert prognosis.mean().item() == pytest.approx(20)
    for cap in (0, 7.123, 50):
        assert prognosis.mean(cap).item() == pytest.approx(20 * -math.expm1(-cap / 20))
    assert prognosis.quantile([0.1, 0.99])[0].tolist() == pytest.approx(
        [-20 * math.log(0.9), 20 * math.log(100)], rel=1e-5
    )
    assert prognosis.survival([-1, 0, 10, 80])[0].tolist() == pytest.approx([1, 1, math.exp(-0.5), math.exp(-4)])
    assert stats.kstest(prognosis.sample(2000)[:, 0], stats.expon(scale=20).cdf).pvalue > 0.01


def test_the_overall_curve_is_the_mixture_of_the_modes():
    prognosis = mixture()
    assert prognosis.survival(10).item() == pytest.approx(0.3 * math.exp(-2) + 0.7 * math.exp(-0.5))
    assert prognosis.mean(mode="fast").item() == pytest.approx(5)
    assert list(prognosis.to_frame()) == [
        "unit",
        "age",
        "rul_mean",
        "rul_q05",
        "rul_q50",
        "rul_q95",
        "p_fast",
        "p_slow",
        "caution",
    ]


def test_the_band_weights_draws_by_their_mode():
    values = torch.linspace(0, 0.5, 1001, dtype=torch.float64)
    survival = torch.stack([values, values + 0.5])[None, :, :, None]
    prognosis = mixture(draws=lambda *_: Draws(survival, torch.full((1, 2, 1001), 1 / 1001, dtype=torch.float64)))
    assert [end.item() for end in prognosis.survival_band(10, 0.9)] == pytest.approx([1 / 12, 1 - 1 / 28], abs=1e-3)
    assert [end.item() for end in prognosis.survival_band(10, 0.9, mode="slow")] == pytest.approx(
        [0.525, 0.975], abs=1e-3
    )


def test_the_forecasts_band_is_that_of_the_normal_mixture():
    mean = MEANS.view(1, 2, 1, 1)
    forecast = mixture(signals=lambda *_: Signals(mean, mean / 5, PROBS[..., None])).forecast([1], 0.9)

    def quantile(level):
        return optimize.brentq(lambda x: 0.3 * stats.norm.cdf(x, 5, 1) + 0.7 * stats.norm.cdf(x, 20, 2) - level, 0, 40)

    np.testing.assert_allclose(
        [part.item() for part in forecast[1:]], [15.5, quantile(0.05), quantile(0.95)], atol=1e-3
    )


def test_what_a_model_cannot_give_is_an_error():
    point = Prognosis([1], [0], Curves(torch.tensor([[9.0]], dtype=torch.float64), None))
    assert point.mean(cap=5).item() == 5
    assert list(point.to_frame()) == ["unit", "age", "rul_mean", "p_any", "caution"]
    for ask in (point.quantile, point.survival, point.survival_band, point.forecast):
        with pytest.raises(NotAvailableError):
            ask(0.5)


def test_bad_arguments_and_broken_curves_are_named():
    prognosis = mixture()
    with pytest.raises(OptionError, match="between 0 and 1"):
        prognosis.quantile(95)
    with pytest.raises(OptionError, match="no mode 'other'"):
        prognosis.survival(1, mode="other")
    with pytest.raises(FitError, match="unit 'b'"):
        Prognosis(["b"], [0], Curves(GRID, GRID[None] * torch.nan))
