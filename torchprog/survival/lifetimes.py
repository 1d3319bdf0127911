"""A fleet's lifetime distribution from ages alone: a smooth hazard, with the uncertainty of a small sample in it.

The log-hazard is a line plus a Gaussian process on a warped log-age axis. On bins of age the likelihood is Poisson,
which takes censoring and delayed entry exactly, and whose cost does not grow with the fleet. A failure that was found
at an inspection adds the probability of its interval.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchprog.curves import Curves, interpolate
from torchprog.survival.intervals import failing_slopes, log_failing, positive_part

GRID = 161  # Points of a survival curve.
_BINS = 96
_FEATURES = 30
_DRAWS = 512
# Amplitude and length scale of the Gaussian process, and their prior weight.
_KERNELS = (
    (0.0, 1.0, 3.0),
    (0.7, 1.5, 2.0),
    (2.0, 2.0, 2.0),
    (5.0, 2.5, 1.0),
    (0.7, 0.6, 1.0),
    (2.0, 0.7, 1.0),
    (5.0, 0.9, 0.5),
    (1.5, 0.25, 0.3),
    (4.0, 0.3, 0.3),
)
_BANDWIDTHS = (0.1, 0.2, 0.4, 0.8, 1.6, 100.0)


class Lifetimes(NamedTuple):
    """A hazard that is constant within bins of age, and beyond the last bin.

    Attributes:
        edges: Increasing from zero, shape (bins + 1,).
        hazard: Positive, shape (bins,).
        shares: P(mode | failure in the bin), shape (modes, bins).
    """

    edges: Tensor
    hazard: Tensor
    shares: Tensor

    def cumulative_hazard(self, age: Tensor) -> Tensor:
        """At ages of any shape."""
        within = interpolate(self.edges, self._at_edges(), age.flatten()).view_as(age)
        return within + self.hazard[-1] * (age - self.edges[-1]).clamp_min(0)

    def age_at(self, cumulative: Tensor) -> Tensor:
        """Invert `cumulative_hazard`."""
        at_edges = self._at_edges()
        within = interpolate(at_edges, self.edges, cumulative.flatten()).view_as(cumulative)
        return within + (cumulative - at_edges[-1]).clamp_min(0) / self.hazard[-1]

    def curves(self, age: Tensor) -> Curves:
        """The prognosis of units that have reached `age`, shape (units,)."""
        age = age.clamp_max(self.edges[-1])[:, None]  # The tail has no memory.
        levels = survival_levels(age)
        ages = self.age_at(self.cumulative_hazard(age) - levels.log())
        middle = torch.cat([(ages[:, 1:] + ages[:, :-1]) / 2, ages[:, -1:]], 1)
        shares = self.shares[:, torch.bucketize(middle, self.edges[1:-1])].movedim(0, 1)
        mass = levels - torch.cat([levels[1:], levels.new_zeros(1)])
        later = (shares * mass).flip(-1).cumsum(-1).flip(-1)
        return Curves((ages - ages[:, :1]).cummax(-1).values, later / later[..., :1], later[..., 0])

    def _at_edges(self) -> Tensor:
        return torch.cat([self.edges[:1], (self.hazard * self.edges.diff()).cumsum(0)])


def survival_levels(like: Tensor) -> Tensor:
    """`GRID` probabilities that fall from 1 to nearly 0, crowded at both ends."""
    scores = torch.linspace(4, -4, GRID - 1, dtype=like.dtype, device=like.device)
    return torch.cat([scores.new_ones(1), torch.special.ndtr(scores)])


def fit_lifetimes(
    age: Tensor,
    failed: Tensor,
    entry: Tensor,
    mode: Tensor,
    modes: int,
    seed: int = 0,
    *,
    weight: Tensor | None = None,
    sound: Tensor | None = None,
) -> Lifetimes:
    """The posterior predictive distribution of a new unit's lifetime and mode.

    Args:
        age: Lifetime, or age at censoring. Shape (units,), as are the other tensors.
        failed: At least one is true.
        entry: Age at which observation began.
        mode: Index of the mode, negative where unlabelled.
        modes: Their number, at least one.
        seed: Of the quasi-random posterior draws.
        weight: How many like units each stands for.
        sound: Where it is below `age`, the unit failed at some time between the two.
    """
    weight = torch.ones_like(age) if weight is None else weight
    sound = age if sound is None else sound.clamp(entry, age).where(failed, age)
    late = sound < age
    edges, axis = _bins(sound[failed], age[failed], weight[failed], age.max())
    index = torch.bucketize((sound + age) / 2, edges[1:-1])
    events = torch.bincount(index, weight * (failed & ~late), _BINS)
    exposure = (_time_lived(sound, weight, edges) - _time_lived(entry, weight, edges)).diff().clamp_min(0)
    # Where no unit was watched from new, all that is known of youth is that units get through it: one is imagined to.
    exposure += edges.clamp_max(entry.min()).diff()
    # A failure at the moment of entry would otherwise call for an infinite hazard.
    exposure = torch.maximum(exposure, 0.01 * events * edges.diff())
    windows, found = _windows(sound[late], age[late], weight[late], edges)
    hazards, log_weight = _posterior(axis, events, exposure, windows, found, seed)
    cumulative = torch.nn.functional.pad((hazards * edges.diff()).cumsum(-1), (1, 0))
    hazard = -(log_weight[:, None] - cumulative).logsumexp(0).diff() / edges.diff()
    hazard = hazard.clamp_min(1e-9 * weight[failed].sum() / (exposure + found @ windows).sum())
    # Past the oldest unit only the most optimistic draws survive, and the hazard would fall for want of data.
    oldest = int(torch.bucketize(age.max(), edges[1:-1]))
    hazard = torch.cat([hazard[:oldest], hazard[oldest:].cummax(0).values])
    labelled = mode >= 0
    counts = torch.bincount(mode.clamp_min(0) * _BINS + index, weight * (labelled & failed), modes * _BINS)
    overall = torch.bincount(mode.clamp_min(0), weight * labelled, modes) + 0.5
    return Lifetimes(edges, hazard, _mode_shares(axis, counts.view(modes, _BINS), overall / overall.sum()))


def _bins(sound: Tensor, age: Tensor, weight: Tensor, oldest: Tensor) -> tuple[Tensor, Tensor]:
    """Edges in age, and midpoints on an axis that is log-age among the failures and compresses the outliers."""
    failures = float(weight.sum())
    if (late := sound < age).any():  # An interval stands at two ages, so that the bins resolve it.
        age = torch.cat([sound.lerp(age, 0.85), sound.lerp(age, 0.15)[late]])
        weight = torch.cat([weight / (1 + late), weight[late] / 2])
    logs, order = age.clamp_min(1e-6 * oldest).log().sort()
    ranks = logs.new_tensor([0.16, 0.5, 0.84]) * (failures - 1)
    below, above = (
        logs[torch.searchsorted(weight[order].cumsum(0), ranks.floor() + step).clamp_max(len(logs) - 1)]
        for step in (0.5, 1.5)
    )
    low, centre, high = below.lerp(above, ranks.frac())
    spread = ((high - low) / 2).clamp_min(max(0.5 / failures, 0.005))
    first, last = (2 * torch.asinh((end - centre) / spread / 2) for end in (logs[0], oldest.log()))
    axis = torch.linspace(float(first) - 3, float(last) + 1.5, _BINS + 1, dtype=age.dtype, device=age.device)
    edges = (centre + 2 * spread * torch.sinh(axis[1:] / 2)).clamp(-300, 300).exp()
    edges = edges + 1e-12 * oldest * torch.arange(1, _BINS + 1, device=age.device)
    return torch.cat([edges.new_zeros(1), edges]), (axis[1:] + axis[:-1]) / 2


def _time_lived(age: Tensor, weight: Tensor, edges: Tensor) -> Tensor:
    """The weighted sum over units of min(age, edge), at each edge."""
    ordered, order = age.sort()
    below = torch.searchsorted(ordered, edges)
    units, time = torch.nn.functional.pad(torch.stack([weight[order], weight[order] * ordered]).cumsum(1), (1, 0))
    return time[below] + (units[-1] - units[below]) * edges


def _windows(start: Tensor, end: Tensor, weight: Tensor, edges: Tensor) -> tuple[Tensor, Tensor]:
    """Merge intervals whose ends lie in the same bins. Gives their time in each bin (windows, bins), and weights."""
    first, last = (torch.bucketize(each, edges[1:-1]) for each in (start, end))
    kinds, which = (first * _BINS + last).unique(return_inverse=True)
    found, start, end = (
        weight.new_zeros(len(kinds)).index_add(0, which, each) for each in (weight, weight * start, weight * end)
    )
    return edges.clamp((start / found)[:, None], (end / found)[:, None]).diff(), found


def _posterior(
    axis: Tensor, events: Tensor, exposure: Tensor, windows: Tensor, found: Tensor, seed: int
) -> tuple[Tensor, Tensor]:
    """Importance-sample around each kernel's Laplace approximation: hazards (draws, bins) and their log-weights."""
    amplitude, length, prior = axis.new_tensor(_KERNELS).T[..., None, None]
    spectrum, vectors = torch.linalg.eigh(torch.exp(-0.5 * ((axis[:, None] - axis) / length) ** 2))
    smooth = amplitude * (vectors * spectrum[:, None].clamp_min(0).sqrt()).flip(-1)[..., :_FEATURES]
    line = torch.stack([torch.full_like(axis, 10.0), 1.5 * axis], -1)
    features = torch.cat([line.expand(len(smooth), -1, -1), smooth], -1)
    at_risk = exposure + found @ windows / 2
    offset = 0.5 * axis + ((events.sum() + found.sum()) / (at_risk * (0.5 * axis).exp()).sum()).log()

    def log_joint(weights: Tensor) -> tuple[Tensor, Tensor]:
        log_hazard = (offset + weights @ features.mT).clamp_max(200)
        hazard = log_hazard.exp()
        likelihood = log_hazard @ events - hazard @ exposure + log_failing(hazard @ windows.T) @ found
        return likelihood - 0.5 * weights.square().sum(-1), hazard

    identity = torch.eye(features.shape[-1], dtype=axis.dtype, device=axis.device)
    step_sizes = axis.new_tensor([1, 0.5, 0.2, 0.05, 0.01, 1e-3, 0])[:, None]
    best = axis.new_zeros(len(features), 1, features.shape[-1])
    for _ in range(100):
        hazard = log_joint(best)[1]
        first, second = failing_slopes(hazard @ windows.T)
        expected, within = hazard * (exposure - (found * first) @ windows), (hazard * windows) @ features
        information = (features.mT * expected) @ features + (within.mT * found * second) @ within
        factor = torch.linalg.cholesky(identity + (positive_part(information) if len(found) else information))
        gradient = (events - expected) @ features - best
        step = torch.cholesky_solve(gradient.mT, factor).mT
        if (step * gradient).sum(-1).max() < 1e-6:
            break
        trials = best + step_sizes * step
        best = trials.take_along_dim(log_joint(trials)[0].argmax(-1)[:, None, None], 1)

    with torch.device("cpu"):  # The Sobol engine runs nowhere else.
        uniform = torch.quasirandom.SobolEngine(len(identity), scramble=True, seed=seed).draw(_DRAWS, dtype=axis.dtype)
    noise = torch.special.ndtri(uniform.to(axis).clamp(1e-9, 1 - 1e-9))
    joint, hazards = log_joint(best + torch.linalg.solve_triangular(factor, noise, upper=False, left=False))
    log_volume = -factor.diagonal(dim1=-2, dim2=-1).log().sum(-1, keepdim=True)
    log_weight = joint + 0.5 * noise.square().sum(-1) + log_volume + prior[..., 0].log()
    return hazards.flatten(0, 1), log_weight.flatten().log_softmax(0)


def _mode_shares(axis: Tensor, counts: Tensor, overall: Tensor) -> Tensor:
    """Kernel-smoothed shares by age, averaged over bandwidths by their leave-one-out likelihood."""
    seen = axis[counts.sum(0) > 0]
    if len(seen):
        axis = axis.clamp(seen[0], seen[-1])  # Beyond the labelled failures, the nearest of them speak.
    kernel = torch.exp(-0.5 * ((axis[:, None] - axis) / axis.new_tensor(_BANDWIDTHS)[:, None, None]) ** 2)
    near = counts @ kernel + 0.5 * overall[:, None]
    total = near.sum(1, keepdim=True)
    held_out = torch.where(counts > 0, (near - 1) / (total - 1), 1.0)
    weight = (counts * held_out.log()).sum((1, 2)).softmax(0)
    return (weight[:, None, None] * near / total).sum(0)
