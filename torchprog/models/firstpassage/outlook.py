"""Each unit's possible futures on the way to one limit, and the survival function of several causes together."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from scipy import special
from torch import Tensor
from torch.special import ndtr, ndtri

from torchprog.arrays import Floats
from torchprog.curves import Curves, interpolate
from torchprog.models.firstpassage.paths import Paths, cell_edges, passage_survival
from torchprog.models.firstpassage.priors import SPEEDS, STATE
from torchprog.models.firstpassage.records import Records
from torchprog.models.firstpassage.wear import Posterior, Wear

_PLAIN, _RARE = 72, 12  # Draws: ordinary ones, and those of each rare kind.
# The chance that the pace changes in a way that the model does not know, and the spread of that change.
_SURPRISE_SHARE, _SURPRISE = 0.02, 0.7
_KNEE_SHARE, _KNEE_GAIN = 0.15, 2.5  # The chance of a knee beyond what training saw, and what it adds to log speed.
_POINTS = 48
_SMOOTHING = 0.01  # Of the passage time, so that a few draws give a smooth curve.


class Normals(NamedTuple):
    """The random numbers that all units share.

    Attributes:
        values: Shape (draws, state + 2), with a column for the wear and one for the rate of jumps. The first is
            stratified and has Student's tails.
        surprise: Added to the log speeds, shape (draws,).
        knee: The share of the unseen way after which a knee sets in, infinite where none does. Shape (draws,).
        weight: Shape (draws,).
    """

    values: Tensor
    surprise: Tensor
    knee: Tensor
    weight: Tensor


@lru_cache(maxsize=16)
def _normals(seed: int, freedom: int) -> tuple[Floats, ...]:
    random = np.random.default_rng(seed)
    half = random.standard_normal((_PLAIN // 2, STATE + 2))
    half = np.linalg.qr(half)[0] * np.sqrt(len(half))  # With their mirror images, these have exact moments.
    values = np.vstack([half, -half[::-1], half[: 2 * _RARE]])
    levels, even = np.sin(np.linspace(0, np.pi / 2, _PLAIN + 1)) ** 2, (np.arange(_RARE) + 0.5) / _RARE
    mixed = even[5 * np.arange(_RARE) % _RARE]
    values[:, 0] = special.stdtrit(freedom, np.r_[(levels[1:] + levels[:-1]) / 2, mixed, mixed])
    surprise = np.r_[np.zeros(_PLAIN), _SURPRISE * special.ndtri(even), np.zeros(_RARE)]
    knee = np.r_[np.full(_PLAIN + _RARE, np.inf), even**2]
    rare = np.repeat([_SURPRISE_SHARE, _KNEE_SHARE], _RARE) / _RARE
    return values, surprise, knee, np.r_[np.diff(levels) * (1 - rare.sum()), rare]


def _knees(onset: Tensor, worn: Tensor, wear: Wear) -> Tensor:
    """What knees add to the log speeds of draws that have come as far as `worn`. Shape (units, draws, cells)."""
    known, unseen = worn.maximum(wear.reach), (1 - wear.seen).clamp_min(0)
    beyond = cell_edges(worn)[1:] - known - onset[:, None] * (1 - known).clamp_min(1e-9)
    return _KNEE_GAIN * (2 * unseen).clamp_max(1) * (beyond / 0.15).clamp(0, 1)


class Outlook:
    """Draws of each unit's path from its last reading on. Given one, the passage is inverse Gaussian.

    Args:
        wear: What was learned.
        records: Of running units.
        jump_size: That of the `Gauge`.
        seed: Of the draws.

    Attributes:
        weight: Of each draw, given that the unit has survived to its age. Shape (units, draws).
        prior_weight: The same if it is not known to have, shape (draws,).
    """

    def __init__(self, wear: Wear, records: Records, jump_size: float, seed: int) -> None:
        normals = Normals(*map(records.wear.new_tensor, _normals(seed, min(wear.units + 3, 10))))
        self.posterior, self.age, self.last = Posterior(wear, records), records.sound[:, None], records.times[:, -2:-1]
        mean, covariance = self.posterior.joint(self.last)
        mean[:, -1] += records.jumped[:, -2]
        draws = mean[:, None] + self._deviations(mean, covariance, normals.values[:, :-1])
        variance = covariance[:, -1, -1] + covariance[:, -2, -2] - 2 * covariance[:, -1, -2]
        gap = _positive(1 + draws[..., -2] - draws[..., -1], 1 + mean[:, -2:-1] - mean[:, -1:], variance[:, None])
        self._level, log_speed = draws[..., -1:], draws[..., 1 : STATE - 1]
        self._worn = self.posterior.path(self.last, log_speed).clamp_min(0)[..., None]
        self._paths = Paths(log_speed + normals.surprise[:, None] + _knees(normals.knee, self._worn, wear))
        self._start, self._jump_size = self._paths.age(self._worn), jump_size
        doubt = records.jump_doubt[:, None]
        pace = (doubt * normals.values[:, -1] - doubt**2 / 2 + normals.surprise).exp()
        self._jump_drift = (records.jump_drift[:, None] * pace)[..., None]
        # A jump passes the limit with some to spare, so a diffusion that stands for jumps has further to go.
        share = self._jump_drift / (self._jump_drift + self._paths.speed_at(self._start))
        self._gap = gap[..., None] + share * jump_size / 2
        self._blur = (_SMOOTHING**2 + _SURPRISE**2 * (normals.surprise != 0).to(gap))[:, None]
        self._alive = self._survival(torch.zeros_like(self.age))
        weight = normals.weight * self._alive[..., 0]
        self.weight, self.prior_weight = weight / weight.sum(1, keepdim=True), normals.weight

    def draws(self, horizons: Tensor) -> Tensor:
        """Survival at horizons of shape (units, horizons). Shape (units, draws, horizons)."""
        return (self._survival(horizons) / self._alive).clamp_max(1)

    def survival(self, horizons: Tensor) -> Tensor:
        return (self.weight[:, None] @ self.draws(horizons))[:, 0]

    def grid(self) -> Tensor:
        """Horizons that are dense where the draws pass the limit, shape (units, points)."""
        diffusion = self.posterior.scales.diffusion**2 + self._jump_size
        spread = (1 + self._blur + diffusion / self._gap).log().sqrt()
        offsets = spread.new_tensor([-3.0, -1.5, -0.5, 0.5, 1.5, 3.0])
        ways = self._gap * (spread * offsets - spread**2 / 2).exp()
        ends = (self._paths.age(self._worn + ways) - self._start).clamp_min(1e-12)
        ends, waited = 1 / (1 / ends + self._jump_drift / ways), (self.age - self.last)[..., None]
        # A draw that is overdue passes soon.
        ends = torch.where(ends > waited, ends - waited, 0.01 * ends * offsets.exp()).flatten(1).sort(1).values
        ranks = torch.linspace(0, torch.pi / 2, _POINTS - 3).to(ends).sin() ** 2 * (ends.shape[1] - 1)
        ends = interpolate(torch.arange(ends.shape[1]).to(ends), ends, ranks)
        return torch.cat([0 * ends[:, :1], ends[:, :1] / 2, ends, 1.5 * ends[:, -1:]], 1)

    def forecast(self, horizons: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and variance of the true wear in each draw, shape (units, draws, horizons)."""
        ages, (drifted, spread) = self.age + horizons, self._growth(horizons)
        mean, variance = self.posterior.smoothed(ages.clamp_min(0).minimum(self.last))
        past = (ages < self.last)[:, None]
        return mean[:, None].where(past, self._level + drifted), variance[:, None].where(past, spread)

    def _survival(self, horizons: Tensor) -> Tensor:
        drifted, variance = self._growth(horizons)
        return passage_survival(self._gap, drifted, variance + self._blur * self._gap * drifted)

    def _growth(self, horizons: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and variance of the wear that is added after the last reading."""
        since = (horizons + self.age - self.last).clamp(0, 1e12)[:, None]
        path, jumps = (self._paths.wear(self._start + since) - self._worn).clamp_min(0), self._jump_drift * since
        return path + jumps, self.posterior.scales.diffusion**2 * path + self._jump_size * jumps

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
