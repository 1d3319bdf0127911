"""Archimedean copulas of two variables, written in terms of λ = φ / φ′ for the generator φ (Lambert, 2007)."""

import math
from abc import ABC, abstractmethod
from typing import Self

import torch
from torch import Tensor, nn

EDGE = 1e-9


class Copula(nn.Module, ABC):
    """The base of the copulas.

    Points have the shape (..., points). The parameters may have leading axes too, which broadcast with them.

    Attributes:
        raw: Unconstrained parameters with a standard normal prior, shape (..., parameters). The first one sets the
            strength of the dependence.
    """

    raw: Tensor

    def __init__(self, raw: list[float]) -> None:
        super().__init__()
        self.raw = nn.Parameter(torch.tensor(raw, dtype=torch.float64))

    @abstractmethod
    def lam(self, u: Tensor) -> Tensor:
        """λ(u), which is negative inside (0, 1) and zero at both ends."""

    @abstractmethod
    def kendall_density(self, u: Tensor) -> Tensor:
        """1 - λ′(u), the density of C(U, V)."""

    @abstractmethod
    def log_generator(self, u: Tensor) -> Tensor:
        """log φ(u), up to a constant."""

    @abstractmethod
    def inverse(self, log_generator: Tensor) -> Tensor:
        """The inverse of `log_generator`."""

    def at(self, raw: Tensor) -> Self:
        """This copula with other parameters, through which gradients flow."""
        other = object.__new__(type(self))
        other.__dict__ = self.__dict__ | {"_parameters": {}, "raw": raw}
        return other

    def cdf(self, u: Tensor, v: Tensor) -> Tensor:
        """C(u, v), equation 18."""
        inside = self.inverse(torch.logaddexp(self.log_generator(_inside(u)), self.log_generator(_inside(v))))
        return torch.minimum(inside, torch.minimum(u, v))

    def log_density(self, u: Tensor, v: Tensor) -> Tensor:
        """The logarithm of one factor of equation 31."""
        both = _inside(torch.cat(torch.broadcast_tensors(u, v), -1))
        (a, b), (lam_u, lam_v) = self.log_generator(both).chunk(2, -1), self.lam(both).chunk(2, -1)
        total = torch.logaddexp(a, b)
        c = self.inverse(total).clamp(min=EDGE**4)
        return (-self.kendall_density(c) * self.lam(c) / (lam_u * lam_v)).log() + a + b - 2 * total

    def forward(self, u: Tensor, v: Tensor) -> Tensor:
        return self.log_density(u, v)

    def density(self, u: Tensor, v: Tensor) -> Tensor:
        return self.log_density(u, v).exp()

    @torch.no_grad()
    def sample(self, points: int, generator: torch.Generator | None = None) -> tuple[Tensor, Tensor]:
        """Draw C(U, V), whose CDF is u - λ(u), and split its generator evenly at random (Genest and Rivest, 1993)."""
        shape = 2, *self.raw.shape[:-1], points
        level, share = _inside(torch.rand(shape, generator=generator, dtype=self.raw.dtype, device=self.raw.device))
        c = torch.full_like(level, 0.5)
        for halving in range(2, 44):
            c = c + torch.sign(level - c + self.lam(c)) * 2.0**-halving
        total = self.log_generator(c)
        return self.inverse(total + share.log()), self.inverse(total + (-share).log1p())

    def kendall_tau(self) -> Tensor:
        """1 + 4∫λ, by the midpoint rule."""
        return 1 + 4 * self.lam(self._grid(0.00025, 0.99975, 2000)).mean(-1)

    def covariance(self, scale_u: Tensor | float = 1.0, scale_v: Tensor | float = 1.0, nodes: int = 41) -> Tensor:
        """Hoeffding's covariance (equation 30) under normal margins. With the default scales it is the correlation."""
        u = torch.special.ndtr(self._grid(-5, 5, nodes))
        rows, columns = torch.triu_indices(nodes, nodes, device=u.device)
        generator = self.log_generator(u)
        gap = self.inverse(torch.logaddexp(generator[..., rows], generator[..., columns])) - u[rows] * u[columns]
        correlation = (gap * (1 + (rows != columns))).sum(-1) * (10 / (nodes - 1)) ** 2
        return scale_u * scale_v * correlation.clamp(-0.999, 0.999)

    def log_prior(self) -> Tensor:
        return -self.raw.square().sum(-1) / 2

    def fit(self, u: Tensor, v: Tensor, weight: float = 1.0) -> Self:
        """Move to the posterior mode (equation 33) given points of shape (points,), each of which counts `weight`."""
        optimiser = torch.optim.LBFGS([self.raw], max_iter=60, tolerance_change=1e-4, line_search_fn="strong_wolfe")

        def loss() -> Tensor:
            optimiser.zero_grad()
            value = -weight * self.log_density(u, v).sum() - self.log_prior()
            value.backward()
            return value.detach()

        if self.raw.numel():
            optimiser.step(loss)
            optimiser.zero_grad()
        return self

    def _grid(self, start: float, end: float, points: int) -> Tensor:
        return torch.linspace(start, end, points, dtype=self.raw.dtype, device=self.raw.device)


class Independence(Copula):
    """C(u, v) = uv."""

    def __init__(self) -> None:
        super().__init__([])

    def lam(self, u: Tensor) -> Tensor:
        return torch.xlogy(u, u) + self.raw.sum(-1, keepdim=True)

    def kendall_density(self, u: Tensor) -> Tensor:
        return -u.log()

    def log_generator(self, u: Tensor) -> Tensor:
        return (-u.log()).log() + self.raw.sum(-1, keepdim=True)

    def inverse(self, log_generator: Tensor) -> Tensor:
        return (-log_generator.exp()).exp()


class Clayton(Copula):
    """φ(u) = (u^-θ - 1) / θ with θ > 0: positive dependence, strongest among low values."""

    def __init__(self, theta: float = 0.5) -> None:
        if not theta > 0:
            raise ValueError(f"Clayton's theta must be positive, not {theta}.")
        super().__init__([math.log(2 * theta)])

    @property
    def theta(self) -> Tensor:
        return self.raw.exp() / 2

    def lam(self, u: Tensor) -> Tensor:
        return u * (self.theta * u.log()).expm1() / self.theta

    def kendall_density(self, u: Tensor) -> Tensor:
        return -(1 + 1 / self.theta) * (self.theta * u.log()).expm1()

    def log_generator(self, u: Tensor) -> Tensor:
        power = -self.theta * u.log()
        return power + (-(-power).expm1()).log()

    def inverse(self, log_generator: Tensor) -> Tensor:
        return (nn.functional.logsigmoid(-log_generator) / self.theta).exp()


class Frank(Copula):
    """φ(u) = -log((e^-θu - 1) / (e^-θ - 1)): dependence of either sign, alike in both tails."""

    def __init__(self, theta: float = 0.0) -> None:
        super().__init__([theta / 3])

    @property
    def theta(self) -> Tensor:
        # The formulas are 0/0 at independence.
        return 3 * self.raw + 2e-6 * (self.raw.abs() < 3e-7)

    def lam(self, u: Tensor) -> Tensor:
        return -self._generator(u.clamp(min=EDGE**4)) * (self.theta * u).expm1() / self.theta

    def kendall_density(self, u: Tensor) -> Tensor:
        return self._generator(u) * (self.theta * u).exp()

    def log_generator(self, u: Tensor) -> Tensor:
        return self._generator(u).log()

    def inverse(self, log_generator: Tensor) -> Tensor:
        generator, theta = log_generator.exp(), self.theta
        return -_log((-generator).exp() * (-theta).expm1(), (-generator - theta).exp() - (-generator).expm1()) / theta

    def _generator(self, u: Tensor) -> Tensor:
        theta, whole = self.theta, (-self.theta).expm1()
        return -_log((-theta).exp() * (theta * (1 - u)).expm1() / whole, (-theta * u).expm1() / whole)


class AliMikhailHaq(Copula):
    """φ(u) = log((1 - θ(1 - u)) / u) with -1 < θ < 1: weak dependence of either sign."""

    def __init__(self, theta: float = 0.0) -> None:
        if not -1 < theta < 1:
            raise ValueError(f"Ali-Mikhail-Haq's theta must lie between -1 and 1, not {theta}.")
        super().__init__([math.atanh(theta)])

    @property
    def theta(self) -> Tensor:
        return self.raw.tanh().clamp(max=1 - EDGE)

    def lam(self, u: Tensor) -> Tensor:
        return -self._generator(u.clamp(min=EDGE**4)) * u * (1 + u * self.theta / (1 - self.theta))

    def kendall_density(self, u: Tensor) -> Tensor:
        return self._generator(u) * (1 + 2 * u * self.theta / (1 - self.theta))

    def log_generator(self, u: Tensor) -> Tensor:
        return self._generator(u).log()

    def inverse(self, log_generator: Tensor) -> Tensor:
        return 1 / (1 + log_generator.exp().expm1() / (1 - self.theta))

    def _generator(self, u: Tensor) -> Tensor:
        return ((1 - self.theta) * (1 - u) / u).log1p()


def _inside(u: Tensor) -> Tensor:
    return u.clamp(EDGE, 1 - EDGE)


def _log(less_one: Tensor, value: Tensor) -> Tensor:
    """The logarithm of a number that is given in two ways, from whichever has kept its digits."""
    return torch.where(value > 0.5, less_one.clamp(min=-0.75).log1p(), value.log())
