"""The data layer of the health model: how the scaled health states move, and the priors on how much.

Time is in lengths of the fitted log, and the response in its typical size, so the priors hold for any machine.
"""

import math
from collections.abc import Callable, Sequence

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchprog.statespace.copulas import AliMikhailHaq, Clayton, Copula, Frank, Independence
from torchprog.statespace.kalman import StateSpace
from torchprog.statespace.regression import Moves
from torchprog.statespace.sde import LinearSDE
from torchprog.statespace.spline import SplineCopula

COPULAS: dict[str, Callable[[], Copula]] = {
    "spline": SplineCopula,
    "clayton": Clayton,
    "frank": Frank,
    "amh": AliMikhailHaq,
    "independence": Independence,
}

# Medians of the log-normal priors on standard deviations, and their common spread.
_NOISE, _WANDER, _DRIFT, _DISTURBANCE, _SPREAD = 0.01, 0.005, 0.02, 0.005, 1.5
# Standard deviations at the start. The level's drift has a wide one, so that a steady drift is not shrunk.
_FIRST_COORDINATE, _FIRST_DRIFT, _FIRST_TILT_DRIFT, _CURVATURE = 0.2, 0.2, 0.01, 1.0
# A tilt moves by this share of what the level does.
_TILT = 0.2
_LONGEST_DISTURBANCE = 0.05
# The prior median of the rate at which a state reverts, if that is learned.
_RATE = 10.0
# Soft walls in the prior. The noise's keeps the posterior proper on a log without any. The tilts' stop them from
# following the physics' errors from hour to hour, which would be carried to the reference conditions as wear.
_LEAST_NOISE, _MOST_TILT_WANDER, _MOST_TILT_DRIFT = 1e-3, 0.007, 0.02

# Beside a learned surface, and with a year as the unit of time: the least that the level wanders and its drift changes.
_LEAST_WANDER, _LEAST_DRIFT = 0.004, 0.08
# There the surface gives the first dependence on the conditions, and the tilts only how it has changed since.
_FIRST_TILT = 0.002


class Dynamics(nn.Module):
    """Maps parameters to a state-space model on a given sequence of gaps.

    The state holds the coordinates (level, tilts), their derivatives if the order is above one, their drifts, a
    passing disturbance of the response, which is an Ornstein-Uhlenbeck process, and last the constant curvatures.

    The parameters are the logarithms of the standard deviations (noise; each coordinate's wander; each drift's), of
    the rates μⱼ^(1/(order - j)) if they are learned, and of the disturbance's standard deviation; then
    the logit of the disturbance's duration, and the copula's. The copula links the drifts of the level
    and the first tilt.

    Args:
        gaps: The time before each reading, shape (steps,).
        step: The usual gap in the fitted log.
        count: The number of health states.
        order: Of their differential equation.
        copula: One of `COPULAS`.
        disturbance: Whether there is one.
        exact: Whether to discretise exactly, or to first order as in equation 28.
        curvatures: How many the physics has.
        mu: The coefficients μ₀ to μₙ₋₁ of equation 2, which all states share; "learn"; or None for zeros.
        bounds: Whether the prior has its walls.

    Attributes:
        names: Of the parameters before the copula's.
        free: How many parameters the likelihood is asked for: those, and the copula's strength.
        pair: The two linked drifts among the states.
    """

    gaps: Tensor
    index: Tensor
    each_index: Tensor
    transition: Tensor
    noises: Tensor
    first_variance: Tensor
    prior_mean: Tensor
    prior_scale: Tensor
    walls: Tensor
    given: Tensor

    def __init__(
        self,
        gaps: Tensor,
        step: float,
        count: int,
        order: int,
        copula: str,
        disturbance: bool,
        exact: bool,
        curvatures: int,
        mu: Sequence[float] | str | None = None,
        bounds: bool = True,
    ) -> None:
        super().__init__()
        self.count, self.disturbance, self.lasting = count, disturbance, count * (order + 1)
        self.curvatures, self.order, self.learns_mu = curvatures, order, isinstance(mu, str)
        self.pair = slice(self.lasting - count, self.lasting - count + 2)
        self.copula = COPULAS[copula if count > 1 else "independence"]().to(gaps.device)
        self.longest = max(_LONGEST_DISTURBANCE, 2 * step)
        self.coordinates = ["level", *(f"tilt_{i}" for i in range(1, count))]
        self.names = ["noise", *(f"{kind}_{name}" for kind in ("wander", "drift") for name in self.coordinates)]
        shares = [1.0] + [_TILT] * (count - 1)
        medians = [_NOISE, *(size * share for size in (_WANDER, _DRIFT) for share in shares)]
        if self.learns_mu:
            self.names += [f"mu_{j}" for j in range(order)]
            medians += [_RATE] * order
        if disturbance:
            self.names += ["disturbance", "duration"]
            medians += [_DISTURBANCE, math.sqrt(step / self.longest)]
        linked = self.copula.raw.numel()
        self.free = len(self.names) + min(linked, 1)

        gaps, index = gaps.unique(return_inverse=True)
        given = gaps.new_tensor([0.0] * order if mu is None or isinstance(mu, str) else mu)
        transition, noises = _unit_moves(gaps, given, exact)
        first = [_FIRST_COORDINATE] * count + ([_FIRST_DRIFT] + [_FIRST_TILT_DRIFT] * (count - 1)) * order
        walls = [(_LEAST_NOISE, -2)]
        for most in (_MOST_TILT_WANDER, _MOST_TILT_DRIFT):
            walls += [(1, 0)] + [(most, 4)] * (count - 1)
        walls = walls if bounds else []
        buffers = {
            "walls": gaps.new_tensor(walls + [(1, 0)] * (len(medians) + linked - len(walls))).T,
            "given": given,
            "gaps": gaps,
            "index": index if len(gaps) > 1 else index[:1],
            "each_index": index,
            "transition": _kron(transition, torch.eye(count, dtype=gaps.dtype, device=gaps.device)),
            "noises": noises,
            "first_variance": gaps.new_tensor(first).square(),
            "prior_mean": F.pad(gaps.new_tensor(medians).log(), (0, linked)),
            "prior_scale": gaps.new_tensor([_SPREAD] * len(medians) + [1.0] * linked),
        }
        for name, value in buffers.items():
            self.register_buffer(name, value, persistent=False)

    def log_priors(self, parameters: Tensor) -> Tensor:
        """Each parameter's log prior, up to a constant."""
        return -((parameters - self.prior_mean) / self.prior_scale).square() / 2 - self._wall(parameters)

    def prior_precision(self, parameters: Tensor) -> Tensor:
        """The negative second derivatives of `log_priors`."""
        return self.prior_scale**-2 + self.walls[1] ** 2 * self._wall(parameters)

    def _wall(self, parameters: Tensor) -> Tensor:
        place, steepness = self.walls
        return (steepness * (parameters - place.log())).exp() / 2

    def link(self, parameters: Tensor) -> Copula:
        return self.copula.at(parameters[..., len(self.names) :])

    def duration(self, parameters: Tensor) -> Tensor:
        """The disturbance's time constant. It is bounded, so that a change that lasts counts as one of health."""
        return self.longest * parameters[..., len(self.names) - 1].sigmoid()

    def mu(self, parameters: Tensor) -> Tensor:
        """The coefficients of equation 2, shape (..., order) if they are learned."""
        if not self.learns_mu:
            return self.given
        start = 1 + 2 * self.count
        return (parameters[..., start : start + self.order] * torch.arange(self.order, 0, -1).to(parameters)).exp()

    def forward(self, parameters: Tensor) -> StateSpace:
        """The model for parameters of shape (..., parameters). Its design shows the disturbance only."""
        model = self.by_gap(parameters)
        transition, noise = (x[..., self.index, :, :] for x in (model.transition, model.state_noise))
        return model._replace(transition=transition, state_noise=noise)

    def by_gap(self, parameters: Tensor) -> StateSpace:
        """The same with one step for each distinct gap."""
        count, scales = self.count, parameters[..., : len(self.names)].exp()
        wander, drift = (scales[..., start : start + count].square().diag_embed() for start in (1, 1 + count))
        if count > 1:
            link = self.link(parameters).covariance(scales[..., 1 + count], scales[..., 2 + count], nodes=31)
            drift = drift + F.pad(link[..., None, None].expand(*link.shape, 2, 2).triu(1), (0, count - 2) * 2)
            drift = drift + drift.triu(1).mT
        transition, noises, mu = self.transition, self.noises, self.mu(parameters)
        if self.learns_mu:
            transition, noises = _unit_moves(self.gaps, mu, exact=True)
            transition = _kron(transition, torch.eye(count).to(transition))
        noise = _kron(noises[0], wander[..., None, :, :]) + _kron(noises[1], drift[..., None, :, :])
        # A state that reverts comes to rest at β/μ₀, which must be as free as the state itself.
        rest = mu[..., :1].square() * self.first_variance[:count]
        first = (self.first_variance + F.pad(rest, (self.lasting - count, 0))).diag_embed()
        design = first.new_zeros(1, 1, self.lasting)
        if self.disturbance:
            decay, variance = -self.gaps / self.duration(parameters)[..., None], scales[..., -2].square()
            transition = _append(transition, decay.exp()[..., None])
            noise = _append(noise, (-variance[..., None] * (2 * decay).expm1())[..., None])
            first, design = _append(first, variance[..., None]), F.pad(design, (0, 1), value=1)
        ones = first.new_ones(self.curvatures)
        transition, noise = _append(transition, ones), _append(noise, 0 * ones)
        first, design = _append(first, _CURVATURE**2 * ones), F.pad(design, (0, self.curvatures))
        moves = transition, noise
        return StateSpace(torch.zeros_like(design[0, 0]), first, *moves, design, scales[..., None, :1].square())

    def residuals(self, model: StateSpace, y: Tensor, paths: Tensor) -> Tensor:
        """The noise that sampled paths imply, in standard deviations. Under the model each is standard normal.

        Returns:
            Shape (..., steps - 1, 1 + moving states): of the readings, then of each state but the curvatures.
        """
        moves = (x.expand(*x.shape[:-3], y.shape[-2], -1, -1)[..., 1:, :, :] for x in model[2:4])
        transition, state_noise = moves
        steps = paths[..., 1:, :] - (transition @ paths[..., :-1, :, None])[..., 0]
        errors = ((y - (model.design @ paths[..., None])[..., 0]) / model.noise.sqrt())[..., 1:, :]
        steps = steps / state_noise.diagonal(dim1=-2, dim2=-1).sqrt()
        return torch.cat([errors, steps[..., : self.lasting + self.disturbance]], -1)

    def linked(self, residuals: Tensor) -> tuple[Tensor, Tensor]:
        """The increments of the two linked drifts, with the uniform margins that equation 31 needs."""
        start = 1 + self.lasting - self.count
        return torch.special.ndtr(residuals[..., start]), torch.special.ndtr(residuals[..., start + 1])


class SlowDynamics(Dynamics):
    """The dynamics beside a learned surface, which must hold for far longer than the fitted log.

    A healthy log does not show that wear will never begin, so the level keeps a least freedom. And a tilt looks like
    the surface of a new season, so the tilts move as little in a year as they otherwise would in the log.

    Args:
        years: The length of the fitted log. The other arguments are those of `Dynamics`.
    """

    def __init__(
        self, gaps: Tensor, step: float, count: int, order: int, copula: str, disturbance: bool, years: float
    ) -> None:
        super().__init__(gaps, step, count, order, copula, disturbance, exact=True, curvatures=0)
        # The priors' medians must stay where the filter's arithmetic holds.
        share = min(max(years, 0.02), 1)
        self.prior_mean[1] += math.log(share) / 2  # Else a short log's passing disturbances pass for wander.
        for start, least, power in ((1, _LEAST_WANDER, 0.5), (1 + count, _LEAST_DRIFT, 1.5)):
            tilts, floor = slice(start + 1, start + count), least * max(years, 0.02) ** power
            self.walls[:, start] = self.walls.new_tensor([floor, -6])
            self.prior_mean[start] = self.prior_mean[start].clamp(min=math.log(floor))
            self.walls[0, tilts] *= _TILT * share**power
            self.prior_mean[tilts] += math.log(_TILT * share**power)
        first = self.first_variance.view(-1, count)
        first[0, 1:], first[1:, 1:] = _FIRST_TILT**2, first[1:, 1:] * (_TILT * share) ** 2

    @torch.no_grad()
    def moves(self, parameters: Tensor) -> Moves:
        """The model for parameters of shape (draws, parameters), as arrays, with one transition for each gap."""
        model = self.by_gap(parameters)
        shape = len(parameters), *model.state_noise.shape[-3:]
        transition, noise = (x.expand(shape).transpose(0, 1).contiguous().cpu().numpy() for x in model[2:4])
        first = model.initial_cov.expand(shape[:1] + shape[2:]).cpu().numpy()
        return Moves(first, transition, noise, self.each_index.cpu().numpy(), model.noise.flatten().cpu().numpy())


def _unit_moves(gaps: Tensor, mu: Tensor, exact: bool) -> tuple[Tensor, Tensor]:
    """One coordinate's transition, and its noise under a unit wander and under a unit drift. The rest is linear."""
    order = mu.shape[-1]
    zeros, one = gaps.new_zeros(1, order), gaps.new_ones(1, 1)
    wander, drift = (LinearSDE.of_order(zeros, one * share, one * (1 - share)) for share in (1, 0))
    diffusion = torch.stack([wander.diffusion, drift.diffusion]).view(2, *[1] * (mu.ndim - 1), order + 1, order + 1)
    sde = LinearSDE(wander.feedback - F.pad(mu[..., None, :], (0, 1, order - 1, 1)), diffusion)
    transition, noises = sde.discretise(gaps)
    return transition[0], noises if exact else sde.diffusion[:, None] * gaps[:, None, None]


def _kron(a: Tensor, b: Tensor) -> Tensor:
    return (a[..., :, None, :, None] * b[..., None, :, None, :]).flatten(-4, -3).flatten(-2)


def _append(matrix: Tensor, corner: Tensor) -> Tensor:
    return F.pad(matrix, (0, corner.shape[-1]) * 2) + F.pad(corner.diag_embed(), (matrix.shape[-1], 0) * 2)
