import math

import pytest
import torch

from torchprog.survival.baseline import Baseline
from torchprog.survival.hazard import cumulative_hazard, exposure_nodes


@pytest.mark.parametrize("slope", [-3.0, 1e-9, 0.5, 40.0])
def test_a_gompertz_hazard_is_integrated_exactly_on_a_coarse_grid(slope):
    times = torch.tensor([0, 0.3, 0.3, 1.0, 1.5], dtype=torch.float64)
    expected = math.exp(-2) * torch.expm1(slope * times) / slope
    torch.testing.assert_close(cumulative_hazard(-2 + slope * times, times), expected)


def test_the_nodes_integrate_a_steep_hazard_from_entry_and_end_at_the_end():
    entry, end = torch.tensor([[0.0, 0.4], [1.0, 1.3]], dtype=torch.float64)
    ages, weights = exposure_nodes(entry, end)
    torch.testing.assert_close((weights * (90 * ages).exp()).sum(1), ((90 * end).exp() - (90 * entry).exp()) / 90)
    assert torch.equal(ages[:, -1], end)
    assert (weights > 0).all()


def test_the_spline_is_weibull_outside_its_knots():
    baseline = Baseline("spline", torch.tensor([0.6, 0.9, 1.0, 1.2, 1.8], dtype=torch.float64))
    ages = torch.tensor([0.1, 0.2, 0.4, 2, 4, 8], dtype=torch.float64)
    slopes = baseline(ages)[:, 2].diff() / math.log(2)
    assert slopes[[0, 1, 3, 4]].tolist() == pytest.approx([1 / math.log(3)] * 2 + [0, 0])
