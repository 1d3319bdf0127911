"""The sensors that have no limit, forecast as straight lines in wear with an intercept and a slope for each unit."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchprog.data.fleet import Fleet
from torchprog.models.firstpassage.series import Series
from torchprog.models.firstpassage.wear import Posterior

_EM_STEPS = 20
_VAGUE = (1.0, 9.0)  # The variances of intercept and slope of a standardised sensor, which count for one unit.


class Moments(NamedTuple):
    """Each unit's sums for a regression of each sensor on 1 and wear. The first axes are (sensors, units)."""

    gram: Tensor
    cross: Tensor
    square: Tensor
    readings: Tensor

    @classmethod
    def of(cls, fleet: Fleet, posterior: Posterior) -> "Moments":
        binned = np.array([Series.of(fleet, sensor).binned(len(fleet)) for sensor in fleet.sensors])
        times, values, count = torch.from_numpy(binned).unbind(1)
        seen, wear = (count > 0).to(times), torch.stack([posterior.smoothed(each)[0] for each in times])
        design = torch.stack([seen, seen * wear], 3)
        return cls(design.mT @ design, design.mT @ values[..., None], values.square().sum(2), seen.sum(2))


class Lines(NamedTuple):
    """The distribution of the units' lines.

    Attributes:
        mean: Shape (sensors, 1, 2, 1).
        covariance: Shape (sensors, 1, 2, 2).
        noise: The variance around a line, shape (sensors, 1, 1, 1).
    """

    mean: Tensor
    covariance: Tensor
    noise: Tensor

    @classmethod
    def fit(cls, moments: Moments) -> "Lines":
        """By EM (Laird and Ware, 1982)."""
        sensors, units = moments.readings.shape
        vague = moments.gram.new_tensor(_VAGUE).diag().expand(sensors, 1, 2, 2)
        lines = cls(vague.new_zeros(sensors, 1, 2, 1), vague, vague.new_ones(sensors, 1, 1, 1))
        for _ in range(_EM_STEPS):
            own, spread = lines._given(moments)
            mean = own.mean(1, keepdim=True)
            scatter = (spread + (own - mean) @ (own - mean).mT).sum(1, keepdim=True)
            fitted = ((spread + own @ own.mT) * moments.gram).sum((2, 3)) - 2 * (own * moments.cross).sum((2, 3))
            noise = ((moments.square + fitted).sum(1) + 0.01) / (moments.readings.sum(1) + 1)
            lines = cls(mean, (scatter + vague / units) / (units + 1), noise.view(-1, 1, 1, 1))
        return lines

    def forecast(self, moments: Moments, wear: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """The sensors' mean and variance, on a new last axis, from those of wear of shape (units, draws, horizons)."""
        own, spread = (each.permute(2, 3, 1, 0)[..., None, None, :] for each in self._given(moments))
        wear, variance = wear[..., None], variance[..., None]
        line = spread[0, 0] + 2 * spread[0, 1] * wear + spread[1, 1] * (wear**2 + variance)
        # What a line misses of the true curve cannot be told from noise, so the band allows for all of it.
        return own[0, 0] + own[1, 0] * wear, line + own[1, 0] ** 2 * variance + self.noise.flatten()

    def _given(self, moments: Moments) -> tuple[Tensor, Tensor]:
        precision = torch.linalg.inv(self.covariance)
        spread = torch.linalg.inv(precision + moments.gram / self.noise)
        return spread @ (precision @ self.mean + moments.cross / self.noise), spread
