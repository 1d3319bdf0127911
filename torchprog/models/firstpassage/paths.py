"""Wear as a path through cells, at one speed in each, and the first passage of a Brownian motion around it.

Wear is 0 for a new unit and 1 at the limit. The cells are narrow at first, where a little wear can take a long time.
"""

import torch
from torch import Tensor

CELLS = 28
END = 1.15  # Units that start low have further to go. The last cell has no end.
CROWDING = 1.5


def cell_edges(like: Tensor) -> Tensor:
    """Shape (cells + 1,)."""
    return END * torch.linspace(0, 1, CELLS + 1, dtype=like.dtype, device=like.device) ** CROWDING


class Paths:
    """Paths that leave zero at the age zero.

    Args:
        log_speed: In each cell, shape (..., cells).
    """

    def __init__(self, log_speed: Tensor) -> None:
        self.edges = cell_edges(log_speed)
        self.speed = log_speed.clamp(-14, 14).exp()
        self.dwell = self.edges.diff() / self.speed
        self.arrival = torch.nn.functional.pad(self.dwell[..., :-1].cumsum(-1), (1, 0))

    def wear(self, ages: Tensor) -> Tensor:
        """At ages of shape (..., ages)."""
        cell = self._cell(ages)
        return self.edges[cell] + self.speed.gather(-1, cell) * (ages - self.arrival.gather(-1, cell))

    def age(self, wear: Tensor) -> Tensor:
        """Invert `wear`."""
        cell = torch.searchsorted(self.edges[1:-1], wear.contiguous(), right=True)
        return self.arrival.gather(-1, cell) + (wear - self.edges[cell]) / self.speed.gather(-1, cell)

    def speed_at(self, ages: Tensor) -> Tensor:
        return self.speed.gather(-1, self._cell(ages))

    def spent(self, ages: Tensor) -> Tensor:
        """The time spent in each cell by each age, shape (..., ages, cells)."""
        longest = torch.nn.functional.pad(self.dwell[..., :-1], (0, 1), value=torch.inf)
        return (ages[..., None] - self.arrival[..., None, :]).clamp_min(0).minimum(longest[..., None, :])

    def jacobian(self, ages: Tensor) -> Tensor:
        """Of `wear` in the log speeds: the time saved in a cell is spent at the present speed."""
        return self.speed_at(ages)[..., None] * self.spent(ages)

    def _cell(self, ages: Tensor) -> Tensor:
        return (torch.searchsorted(self.arrival, ages.contiguous(), right=True) - 1).clamp_min(0)


def passage_survival(gap: Tensor, drifted: Tensor, variance: Tensor) -> Tensor:
    """The chance that a Brownian motion with drift has stayed under a level: the inverse Gaussian's tail.

    Args:
        gap: From its start to the level, positive.
        drifted: How far the drift alone has taken it.
        variance: That of the motion by then.
    """
    spread = (2 * variance).clamp_min(1e-200).sqrt()
    past = ((drifted - gap) / spread).clamp(-25, 25)
    # The reflected term, exp(2 gap drifted / variance) Φ(·), would overflow if it were written so.
    reflected = (-past.square()).exp() * torch.special.erfcx((drifted + gap) / spread)
    return ((torch.erfc(past) - reflected) / 2).clamp(1e-250, 1)
