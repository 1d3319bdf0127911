"""Each unit's possible futures on the way to one limit, and the survival function of several causes together."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from scipy import stats
from torch import Tensor
from torch.special import ndtr, ndtri

from torchprog.curves import Curves, interpolate
from torchprog.models.firstpassage.paths import Paths, passage_survival
from torchprog.models.firstpassage.priors import SPEEDS, STATE
from torchprog.models.firstpassage.records import Records
from torchprog.models.firstpassage.wear import Posterior, Wear

_PLAIN, _SURPRISES = 80, 16
_SURPRISE_SHARE = 0.02  # The chance that the pace changes in a way that the model does not know.
_POINTS = 48
_SMOOTHING = 0.01  # Of the passage time, so that a few draws give a smooth curve.


class Normals(NamedTuple):
    """The random numbers that all units share.

    Attributes:
        values: Shape (draws, state + 1). The first column is stratified and has Student's tails.
        surprise: Added to the log speeds, shape (draws,).
        weight: Shape (draws,).
    """

    values: Tensor
    surprise: Tensor
    weight: Tensor


@lru_cache(maxsize=16)
def _normals(seed: int, freedom: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    random = np.random.default_rng(seed)
    half = random.standard_normal((_PLAIN // 2, STATE + 1))
    half = np.linalg.qr(half)[0] * np.sqrt(len(half))  # With their mirror images, these have exact moments.
    plain = np.vstack([half, -half[::-1]])
    levels = np.sin(np.linspace(0, np.pi / 2, _PLAIN + 1)) ** 2
    plain[:, 0] = stats.t.ppf((levels[1:] + levels[:-1]) / 2, freedom)
    surprise = np.r_[np.zeros(_PLAIN), stats.norm.ppf((np.arange(_SURPRISES) + 0.5) / _SURPRISES)]
    weight = np.r_[np.diff(levels) * (1 - _SURPRISE_SHARE), np.full(_SURPRISES, _SURPRISE_SHARE / _SURPRISES)]
    return np.vstack([plain, half[:_SURPRISES]]), surprise, weight


class Outlook:
    """Draws of each unit's path from its last reading on. Given one, the passage is inverse Gaussian.

    Args:
        wear: What was learned.
        records: Of running units.
        seed: Of the draws.

    Attributes:
        weight: Of each draw, given that the unit has survived to its age. Shape (units, draws).
        prior_weight: The same if it is not known to have, shape (draws,).
    """

    def __init__(self, wear: Wear, records: Records, seed: int) -> None:
        normals = Normals(*map(records.wear.new_tensor, _normals(seed, min(wear.units + 3, 10))))
        self.posterior, self.age, self.last = Posterior(wear, records), records.sound[:, None], records.times[:, -2:-1]
        mean, covariance = self.posterior.joint(self.last)
        draws = mean[:, None] + self._deviations(mean, covariance, normals.values)
        variance = covariance[:, -1, -1] + covariance[:, -2, -2] - 2 * covariance[:, -1, -2]
        gap = _positive(1 + draws[..., -2] - draws[..., -1], 1 + mean[:, -2:-1] - mean[:, -1:], variance[:, None])
        self._gap, self._level, log_speed = gap[..., None], draws[..., -1:], draws[..., 1 : STATE - 1]
        self._worn = self.posterior.path(self.last, log_speed).clamp_min(0)[..., None]
        self._paths = Paths(log_speed + normals.surprise[:, None])
        self._start = self._paths.age(self._worn)
        self._diffusion = wear.scales.diffusion**2 + _SMOOTHING**2 * self._gap
        self._alive = passage_survival(self._gap, self._drifted(torch.zeros_like(self.age)), self._diffusion)
        weight = normals.weight * self._alive[..., 0]
        self.weight, self.prior_weight = weight / weight.sum(1, keepdim=True), normals.weight

    def draws(self, horizons: Tensor) -> Tensor:
        """Survival at horizons of shape (units, horizons). Shape (units, draws, horizons)."""
        return (passage_survival(self._gap, self._drifted(horizons), self._diffusion) / self._alive).clamp_max(1)

    def survival(self, horizons: Tensor) -> Tensor:
        return (self.weight[:, None] @ self.draws(horizons))[:, 0]

    def grid(self) -> Tensor:
        """Horizons that are dense where the draws pass the limit, shape (units, points)."""
        spread = (1 + self._diffusion / self._gap).log().sqrt()
        offsets = spread.new_tensor([-3.0, -1.5, -0.5, 0.5, 1.5, 3.0])
        ends = self._paths.age(self._worn + self._gap * (spread * offsets - spread**2 / 2).exp()) - self._start
        waited = (self.age - self.last)[..., None]
        # A draw that is overdue passes soon, on a scale that only the wait sets.
        ends = torch.where(ends > waited, ends - waited, 0.01 * ends * (2 * offsets).exp().sqrt())
        ends = ends.flatten(1).sort(1).values
        ranks = torch.linspace(0, torch.pi / 2, _POINTS - 3).to(ends).sin() ** 2 * (ends.shape[1] - 1)
        ends = interpolate(torch.arange(ends.shape[1]).to(ends), ends, ranks)
        return torch.cat([0 * ends[:, :1], ends[:, :1] / 2, ends, 1.5 * ends[:, -1:]], 1)

    def forecast(self, horizons: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and variance of the true wear in each draw, shape (units, draws, horizons)."""
        ages, drifted = self.age + horizons, self._drifted(horizons)
        mean, variance = self.posterior.smoothed(ages.clamp_min(0).minimum(self.last))
        past, diffusion = (ages < self.last)[:, None], self.posterior.scales.diffusion**2
        return mean[:, None].where(past, self._level + drifted), variance[:, None].where(past, diffusion * drifted)

    def _drifted(self, horizons: Tensor) -> Tensor:
        since = (horizons + self.age - self.last).clamp(0, 1e12)
        return (self._paths.wear(self._start + since[:, None]) - self._worn).clamp_min(0)

    def _deviations(self, mean: Tensor, covariance: Tensor, normals: Tensor) -> Tensor:
        """Turn the draws, so that their stratified column lies along the direction in which the passage time grows."""
        root = torch.linalg.cholesky_ex(covariance + 1e-9 * torch.eye(mean.shape[1]).to(mean)).L
        paths, gap = self.posterior.model.paths, (1 + mean[:, -2:-1] - mean[:, -1:]).clamp_min(1e-3)
        end = paths.age(paths.wear(self.last) + gap)
        slope, slowness = torch.zeros_like(mean), 1 / paths.speed_at(end)
        slope[:, :STATE][:, SPEEDS] = (paths.spent(self.last) - paths.spent(end))[:, 0]
        slope[:, -2:] = torch.cat([slowness, -slowness], 1)
        mirror = torch.nn.functional.normalize(slope[:, None] @ root, dim=2)
        mirror[..., 0] -= 1
        mirror = torch.nn.functional.normalize(mirror, dim=2)
        return normals @ (root - 2 * (root @ mirror.mT) * mirror).mT


def competing(grid: Tensor, survivals: Sequence[Tensor]) -> Curves:
    """The curves of independent causes, of which the first to strike ends the life and names the mode."""
    each = torch.stack(list(survivals), 1).clamp(1e-250, 1).cummin(2).values
    if len(survivals) == 1:
        return Curves(grid, each)
    overall, hazard = each.prod(1, keepdim=True), -each.log().diff() + 1e-200
    share = hazard / hazard.sum(1, keepdim=True)
    falls = torch.cat([-overall.diff() * share, overall[..., -1:] * share[..., -1:]], 2)
    # A cause that cannot come first keeps a trace of the overall curve, so that its own is defined.
    later = falls.flip(2).cumsum(2).flip(2) + 1e-12 * overall
    return Curves(grid, later / later[..., :1], later[..., 0] / later[..., 0].sum(1, keepdim=True))


def _positive(draws: Tensor, mean: Tensor, variance: Tensor) -> Tensor:
    """Map normal draws, quantile by quantile, to that distribution cut off at zero: the unit had not failed."""
    scale = variance.clamp_min(1e-10).sqrt()
    score, centre = ((draws - mean) / scale).clamp(-7, 7), (mean / scale).clamp_min(-4)
    return (scale * (centre - ndtri(ndtr(centre) * ndtr(-score)))).clamp_min(1e-6)
