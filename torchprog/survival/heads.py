"""The Bayesian heads as Pyro models: Dirichlet-multinomial modes, and a Cox model for each mode.

Their variational parameters are ordinary module parameters, so nothing enters Pyro's global parameter store.
"""

from typing import Literal, NamedTuple

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor, nn

from torchprog.survival.baseline import Baseline
from torchprog.survival.intervals import log_failing

Guide = Literal["joint", "mean_field"]

MAX_LOG_HAZARD = 25.0
_DRIFT_SCALE = 10.0
_RATE_PRIOR = (1.0, 0.05)  # Shape and rate of the paper's Gamma prior on ρ, for ages in units of a typical life.


class Exposure(NamedTuple):
    """What the heads know of some units.

    Attributes:
        design: The hazard's regressors at each node of `exposure_nodes`, shape (units, modes, nodes, coefficients).
        weight: The nodes' weights, shape (units, nodes). The last node is the end of the record.
        failed: One or zero, shape (units,).
        evidence: Log likelihood of each mode from the signals and the label, shape (units, modes).
        window: Where failures were found at inspection, the nodes' weights in the interval in which the unit failed,
            as `record_nodes` gives them. They are zero for any other unit.
        copies: Where a record stands for several like units, how many, shape (units,).
    """

    design: Tensor
    weight: Tensor
    failed: Tensor
    evidence: Tensor
    window: Tensor | None = None
    copies: Tensor | None = None

    @classmethod
    def joined(cls, pieces: list["Exposure"]) -> "Exposure":
        return cls._make(None if field[0] is None else torch.cat(field) for field in zip(*pieces, strict=True))

    def counted(self, terms: Tensor) -> Tensor:
        """Terms of shape (..., units, any), each times the number of units that its record stands for."""
        return terms if self.copies is None else terms * self.copies[:, None]

    def log_likelihood(self, coefficients: Tensor) -> Tensor:
        """Of each record under each mode, from coefficients (..., modes, coefficients). Shape (..., units, modes)."""
        log_hazard = torch.einsum("ukqc,...kc->...ukq", self.design, coefficients)
        # Past the limit the hazard grows linearly, so that a wild draw neither overflows nor loses its gradient.
        capped = log_hazard.clamp(-100, MAX_LOG_HAZARD)
        hazard = capped.exp() * (1 + (log_hazard - MAX_LOG_HAZARD).clamp_min(0))
        failing = log_hazard[..., -1]
        if self.window is not None:
            failing = log_failing((hazard * self.window[:, None]).sum(-1)).where(self.window[:, -1:] > 0, failing)
        return self.failed[:, None] * failing - (hazard * self.weight[:, None]).sum(-1) + self.evidence


class ModeHead(nn.Module):
    """The modes' shares Π ~ Dirichlet(1), with a Dirichlet guide."""

    def __init__(self, modes: int, like: Tensor) -> None:
        super().__init__()
        self.log_concentration = nn.Parameter(like.new_zeros(modes))

    @property
    def shares(self) -> Tensor:
        """The posterior predictive probability of each mode."""
        return self.log_concentration.softmax(-1)

    def model(self) -> Tensor:
        return pyro.sample("shares", dist.Dirichlet(torch.ones_like(self.log_concentration), validate_args=False))

    def guide(self) -> None:
        pyro.sample("shares", dist.Dirichlet(self.log_concentration.exp(), validate_args=False))


class CoxHead(nn.Module):
    """For each mode, log h(t) = log h₀(t) + γᵀx + βᵀf(t), with normal priors on all coefficients.

    Sensors that wear together are nearly collinear, and a fleet has few failures. So β = c·d + e, where d is the
    direction in which the mode's signals drift over life, c is free, and e is shrunk as far as the evidence favours.

    The guide is written in coordinates that `start` whitens, in which one learning rate suits every fleet.

    Args:
        baseline: The basis of log h₀.
        modes: How many there are.
        covariates: The length of x.
        signals: The length of f.
        guide: "joint" is normal with a full covariance. "mean_field" is the paper's: every coefficient is
            independent, and the exponential baseline's ρ has a Gamma prior and guide.
        point: Whether γ and β are point estimates, as in the paper.
    """

    drift: Tensor
    centre: Tensor
    prior_scale: Tensor
    origin: Tensor
    axes: Tensor
    root: Tensor

    def __init__(
        self, baseline: Baseline, modes: int, covariates: int, signals: int, guide: Guide = "joint", point: bool = False
    ) -> None:
        super().__init__()
        self.baseline, self.signals, self.joint = baseline, signals, guide == "joint"
        self.gamma_rate = not self.joint and baseline.name == "exponential"
        effects = baseline.knots.new_tensor([1.0] * covariates + [_DRIFT_SCALE] * bool(signals) + [1.0] * signals)
        scale = torch.cat([baseline.prior_scale(), effects])
        self.random = len(scale) - (len(effects) if point else 0)
        self.register_buffer("prior_scale", scale)
        self.register_buffer("drift", scale.new_zeros(modes, signals))
        self.register_buffer("centre", scale.new_zeros(modes, len(scale)))
        self.register_buffer("origin", scale.new_zeros(modes, len(scale)))
        self.register_buffer("axes", scale.expand(modes, -1).diag_embed())
        self.register_buffer("root", self.axes[:, : self.random, : self.random].clone())
        self.shift = nn.Parameter(torch.zeros_like(self.origin))
        self.stretch = nn.Parameter(torch.zeros_like(self.root))

    def regressors(self, ages: Tensor, covariates: Tensor, signals: Tensor | None = None) -> Tensor:
        """Join ages (units, nodes), covariates (units, covariates) and signals (units, modes, nodes, signals).

        Returns:
            Shape (units, modes, nodes, coefficients), not yet less `centre`.
        """
        shape = (len(ages), len(self.origin), ages.shape[1], -1)
        parts = [self.baseline(ages)[:, None].expand(shape), covariates[:, None, None].expand(shape)]
        return torch.cat(parts if signals is None else [*parts, signals @ self.drift[..., None], signals], -1)

    def split(self, coefficients: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The baseline's coefficients, γ and β, from shape (..., modes, coefficients)."""
        first, last = self.baseline.functions, coefficients.shape[-1] - self.signals - bool(self.signals)
        beta = coefficients[..., last + 1 :] + coefficients[..., last : last + 1] * self.drift
        return coefficients[..., :first], coefficients[..., first:last], beta

    def start(self, mode: Tensor, precision: Tensor, growth: float = 1) -> None:
        """Start the guide at a Laplace approximation, from a sample that is `growth` times smaller than the fleet."""
        self.origin = mode
        self.axes = _covariance_root(precision)
        own = growth * precision[:, : self.random, : self.random]
        if self.joint:
            self.root = _covariance_root(own)
        else:
            self.root = own.diagonal(dim1=-2, dim2=-1).rsqrt().diag_embed()

    def location(self) -> Tensor:
        """The coefficients' posterior mean, shape (modes, coefficients)."""
        mean = self.origin + (self.axes @ self.shift[..., None])[..., 0]
        if self.gamma_rate:
            floor = self.root[:, 1, 1:2]
            mean = torch.cat(
                [mean[:, :1], floor * (nn.functional.softplus(mean[:, 1:2] / floor) + 0.5), mean[:, 2:]], -1
            )
        return mean

    def model(self) -> Tensor:
        """Returns the coefficients, shape (..., modes, coefficients)."""
        scale = self.prior_scale.expand_as(self.origin)
        point = self.location()[:, self.random :]
        _factor("point_prior", -(point / scale[:, self.random :]).square().sum() / 2)
        if self.gamma_rate:
            shape, rate = (torch.full_like(scale[:, :1], value) for value in _RATE_PRIOR)
            slope = pyro.sample("slope", dist.Gamma(shape, rate, validate_args=False).to_event(2))
        else:
            slope = None
        normal = dist.Normal(0, scale[:, self._normal_columns()], validate_args=False)
        return self._assemble(pyro.sample("coefficients", normal.to_event(2)), slope)

    def guide(self) -> None:
        mean, root, gamma = self._posterior()
        if gamma is not None:
            pyro.sample("slope", gamma.to_event(2))
        normal = dist.MultivariateNormal(mean, scale_tril=root, validate_args=False)
        pyro.sample("coefficients", normal.to_event(1))

    def draw(self, noise: Tensor) -> Tensor:
        """Turn standard normal noise of shape (draws, 1, coefficients) into draws (draws, modes, coefficients)."""
        mean, root, gamma = self._posterior()
        values = mean + (root @ noise[..., self._normal_columns(), None])[..., 0]
        return self._assemble(values, None if gamma is None else gamma.sample((len(noise),)))

    def _normal_columns(self) -> list[int]:
        return [column for column in range(self.random) if not (self.gamma_rate and column == 1)]

    def _posterior(self) -> tuple[Tensor, Tensor, dist.Gamma | None]:
        """The normal coefficients' mean and root of the covariance, and the law of the slope if that is a Gamma."""
        stretch = self.stretch.diagonal(dim1=-2, dim2=-1).exp().diag_embed()
        if self.joint:
            stretch = stretch + self.stretch.tril(-1) / self.random**0.5
        mean, root, columns = self.location(), self.root @ stretch, self._normal_columns()
        normal = mean[:, columns], root[:, columns][..., columns]
        if not self.gamma_rate:
            return *normal, None
        rate = mean[:, 1:2] / root[:, 1, 1:2] ** 2
        return *normal, dist.Gamma(mean[:, 1:2] * rate, rate, validate_args=False)

    def _assemble(self, normal: Tensor, slope: Tensor | None) -> Tensor:
        point = self.location()[:, self.random :].expand(*normal.shape[:-1], -1)
        return torch.cat([normal, point] if slope is None else [normal[..., :1], slope, normal[..., 1:], point], -1)


class Heads(nn.Module):
    """The joint model of a unit's mode and lifetime. Modes that are not known are summed over.

    A record counts from its entry, so the shares are those among the units that came under observation.
    """

    def __init__(self, cox: CoxHead) -> None:
        super().__init__()
        self.cox, self.modes = cox, ModeHead(len(cox.origin), cox.origin)

    def model(self, data: Exposure, scale: float = 1) -> None:
        joint = self.modes.model().log()[..., None, :] + data.log_likelihood(self.cox.model())
        _factor("records", scale * data.counted(joint.logsumexp(-1, keepdim=True)).sum((-2, -1)))

    def guide(self, data: Exposure, scale: float = 1) -> None:
        self.modes.guide()
        self.cox.guide()


def _factor(name: str, log_density: Tensor) -> None:
    """`pyro.factor`, without the check of its argument that waits for the device."""
    nothing = torch.zeros_like(log_density)
    pyro.sample(name, dist.Delta(nothing, log_density, validate_args=False), obs=nothing)


def _covariance_root(precision: Tensor) -> Tensor:
    """The lower Cholesky factor of the inverse, without forming that."""
    upper = torch.linalg.cholesky(precision.flip(-2, -1)).flip(-2, -1)
    identity = torch.eye(precision.shape[-1], dtype=precision.dtype, device=precision.device)
    return torch.linalg.solve_triangular(upper.mT, identity, upper=False)
