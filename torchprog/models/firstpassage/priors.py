"""How fleets, and the units of one fleet, differ in their wear.

A unit's state is its wear at the age 0, its log speed in each cell, and how far beyond 1 it fails, in this order.
The fleet's effects are the mean state, then each covariate's effect on the pace, and then its effect on the bend.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchprog.models.firstpassage.paths import CELLS, CROWDING, END, cell_edges
from torchprog.models.firstpassage.records import Gauge

STATE = CELLS + 2
SPEEDS = slice(1, -1)
# The trend in log speed that may set in where the training records end. Wear gathers speed more often than it slows.
_UNSEEN_MEAN, _UNSEEN_SPREAD = 0.5, 1.0
_UNSEEN_WANDER = 0.8  # A random walk beside it: a unit that has passed there unchanged may still change later.


class Scales(NamedTuple):
    """The standard deviations that are learned.

    Attributes:
        start: Between units, of the wear at the age 0.
        pace: Between units, of the log speed over all cells.
        onset: Between units, of the log speed in the first cell: some lie still for a while.
        smooth: Of the slow wander of a unit's log speed.
        length: The length scale of that wander, as a share of the cells.
        rough: Of its quick wander.
        fading: The factor by which wander is less in the last cell than in the first.
        diffusion: Of the Brownian motion around the path, on the way from 0 to 1.
        noise: Of one reading.
        floor: Of the error that a bin's readings share.
        threshold: Between units, of the wear at failure.
        shape: Of the fleet's log speed around a plain trend.
        covariate: Of a covariate's effect on the pace.
        bend: Of its effect on how the speed changes with wear.
    """

    start: Tensor
    pace: Tensor
    onset: Tensor
    smooth: Tensor
    length: Tensor
    rough: Tensor
    fading: Tensor
    diffusion: Tensor
    noise: Tensor
    floor: Tensor
    threshold: Tensor
    shape: Tensor
    covariate: Tensor
    bend: Tensor


def scale_prior(gauge: Gauge) -> tuple[Tensor, Tensor]:
    """The mean and standard deviation of the logarithm of each of the `Scales`."""
    table = {
        "start": (0.03, 1.5),
        "pace": (0.4, 0.6),
        "onset": (0.3, 1.0),
        "smooth": (0.2, 0.7),
        "length": (0.4, 0.4),
        "rough": (0.1, 1.0),
        "fading": (1.0, 0.5),
        "diffusion": (0.03, 1.5),
        "noise": (gauge.noise, 1.0),
        "floor": (gauge.noise / 4, 1.0),
        "threshold": (max(gauge.noise / 2, 0.002), 1.5) if gauge.given else (0.1, 0.7),
        "shape": (0.25, 0.6),
        "covariate": (0.2, 1.0),
        "bend": (0.1, 1.0),
    }
    median, spread = torch.tensor([table[name] for name in Scales._fields], dtype=torch.float64).T
    return median.log(), spread.clone()


def unit_covariance(scales: Scales) -> Tensor:
    """Of a unit's state around the fleet's mean, shape (state, state)."""
    place = (_centres(scales.pace) / END) ** (1 / CROWDING)
    distance, size = (place[:, None] - place).abs(), scales.fading ** (0.5 - place)
    wander = scales.smooth**2 * _matern(distance / scales.length) + scales.rough**2 * torch.exp(-distance / 0.1)
    speeds = scales.pace**2 + size[:, None] * wander * size + torch.diag(scales.onset**2 * (place == place[0]))
    return torch.block_diag(scales.start**2, speeds, scales.threshold**2)


def effect_covariance(scales: Scales, covariates: int) -> Tensor:
    """The prior of the fleet's effects. Its trends are wear that grows exponentially, and as a power of age."""
    wear = _centres(scales.pace)
    place, power = (wear / END) ** (1 / CROWDING), torch.log(wear + 0.005) + 1
    trends = 2.0**2 + 1.0**2 * torch.outer(wear - 0.5, wear - 0.5) + 0.3**2 * torch.outer(power, power)
    shape = scales.shape**2 * _matern((place[:, None] - place).abs() / 0.4) + torch.diag(1e-6 + (wear == wear[0]))
    slopes = torch.stack([scales.covariate, scales.bend]).repeat_interleave(covariates) ** 2
    return torch.block_diag(wear.new_tensor(0.3**2), trends + shape, scales.threshold**2, slopes.diag())


def unseen_change(reach: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and covariance of what may befall a state beyond the wear that training saw, such as a knee."""
    beyond = torch.nn.functional.pad((_centres(reach) - reach).clamp_min(0), (1, 1))
    later = torch.minimum(beyond[:, None], beyond)
    return _UNSEEN_MEAN * beyond, _UNSEEN_SPREAD**2 * torch.outer(beyond, beyond) + _UNSEEN_WANDER**2 * later


def effect_design(covariates: Tensor) -> Tensor:
    """Maps the fleet's effects to each unit's mean state. Shape (units, state, effects)."""
    wear = _centres(covariates)
    forms = torch.nn.functional.pad(torch.stack([torch.ones_like(wear), 2 * wear - 1], 1), (0, 0, 1, 1))
    own = (forms[..., None] * covariates[:, None, None]).flatten(2)
    return torch.cat([torch.eye(STATE).to(own).expand(len(own), -1, -1), own], 2)


def _centres(like: Tensor) -> Tensor:
    edges = cell_edges(like)
    return (edges[1:] + edges[:-1]) / 2


def _matern(distance: Tensor) -> Tensor:
    return (1 + math.sqrt(3) * distance) * torch.exp(-math.sqrt(3) * distance)
