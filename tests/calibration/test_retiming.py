import torch

from torchprog.calibration.retiming import guide_horizons, overall, retimed
from torchprog.curves import Curves, survival_at


def test_a_target_twice_as_slow_doubles_the_life_under_every_mode():
    grid = torch.linspace(0, 6, 400, dtype=torch.float64)[None]
    guide = Curves(grid, (-((grid[:, None] / grid.new_tensor([[1], [2]])) ** 2)).exp(), grid.new_tensor([[0.3, 0.7]]))
    target, at = (2 * grid, overall(guide)[1]), grid.new_tensor([[1.0, 2.0, 5.0]])
    moved = retimed(guide, target)
    expected = (-((at / 2 / grid.new_tensor([[1], [2]])) ** 2)).exp()
    torch.testing.assert_close(survival_at(moved.horizons, moved.survival[0], at), expected, atol=1e-3, rtol=0)
    torch.testing.assert_close(guide_horizons(guide, target, at), at / 2)
