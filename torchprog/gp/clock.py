"""The signals of LifeClock: smooth curves on the fraction of life s = t/T, fitted by variational EM.

    y_j(t) = Σ_d x_d a_zjd(t/T) + noise,    x = [1, w],    w ~ N(0, I), shared by a unit's sensors.

Each curve a is a cubic B-spline whose coefficients are the values of a Gaussian process at its knots. Everything has
a leading axis of ensemble members, which weight the training units differently. A mode may have several variants, each
with curves of its own, since units that fail in one way need not scatter normally about one path.
"""

import math
from functools import reduce
from typing import NamedTuple

import torch
from gpytorch.constraints import Interval
from torch import Tensor, nn
from torch.nn.functional import pad

from torchprog.gp.bins import Bins, whiten
from torchprog.gp.kernel import ConvolvedKernel
from torchprog.gp.sparse import invert

_ROUGH = 3e-4  # Relative variance of a coefficient's own noise, which lets a curve bend sharply where the data insist.
_LEAST_NOISE = 1e-5


class Candidates(NamedTuple):
    """Sufficient statistics of units under each of some lifetimes, with the errors whitened.

    Attributes:
        pairs: The upper triangle of ΦᵀΦ, shape (units, candidates, patterns, pairs).
        projection: Φᵀy, shape (units, candidates, sensors, functions).
        squares: yᵀy, shape (units, sensors).
        readings: The number of bins with readings, shape (units, sensors).
        pattern: That of `Bins`.
    """

    pairs: Tensor
    projection: Tensor
    squares: Tensor
    readings: Tensor
    pattern: list[int]

    def pooled(self, table: Tensor) -> Tensor:
        """Sum a table of shape (..., sensors, pairs) over the sensors of each pattern."""
        index = torch.tensor(self.pattern, device=table.device)
        return table.new_zeros(*table.shape[:-2], *self.pairs.shape[2:]).index_add_(-2, index, table)


class Group(NamedTuple):
    """Training units with equally many candidate lifetimes: one if they failed.

    Attributes:
        candidates: Their statistics.
        log_prior: Of each lifetime and mode, shape (units, candidates, modes).
        weight: In each member, shape (units, members).
    """

    candidates: Candidates
    log_prior: Tensor
    weight: Tensor


class Tables(NamedTuple):
    """The curves' coefficients over the noise variance, laid out for products with `Candidates`.

    Attributes:
        linear: Shape (curves, members, modes, sensors, functions).
        quadratic: Shape (entries of the curves' lower triangle, members, modes, sensors, pairs).
    """

    linear: Tensor
    quadratic: Tensor


class Moments(NamedTuple):
    """Sums over units of expected products with x. The first axes are members and modes."""

    pairs: Tensor
    projection: Tensor
    squares: Tensor
    readings: Tensor
    second: Tensor


class ClockSignals(nn.Module):
    """The parameters of the signal model, and the two steps of its EM.

    Args:
        members: Of the ensemble.
        modes: How many there are.
        variants: The number of sets of curves in each mode. The axis called modes runs over all of them.
        sensors: How many there are.
        rank: The length of w.
        functions: The number of B-splines.
        like: Gives the dtype and device.
    """

    coefficients: Tensor
    noise: Tensor
    triangle: Tensor
    lower: Tensor
    unpacked: Tensor
    log_shares: Tensor

    def __init__(
        self, members: int, modes: int, variants: int, sensors: int, rank: int, functions: int, like: Tensor
    ) -> None:
        super().__init__()
        curves = 1 + rank
        # For each sensor and curve, a latent process that is nearly constant and one that bends.
        bounds = Interval(like.new_tensor([2.0, 0.05]), like.new_tensor([20.0, 2.0]))
        self.kernel = ConvolvedKernel(1, 2, None, bounds, (sensors, curves)).to(like)
        self.kernel.latent_lengthscale = like.new_tensor([10.0, 0.3])
        self.kernel.width = like.new_tensor(0.02)
        self.log_amplitude = nn.Parameter(like.new_zeros(sensors, curves, 1, 1))
        self.register_buffer("triangle", torch.triu_indices(functions, functions, device=like.device), persistent=False)
        # Matrices over the curves are symmetric, so the large products are taken of their lower triangles alone.
        self.register_buffer("lower", torch.tril_indices(curves, curves, device=like.device), persistent=False)
        row, column = torch.arange(curves, device=like.device)[:, None], torch.arange(curves, device=like.device)
        unpacked = row.maximum(column) * (row.maximum(column) + 1) // 2 + row.minimum(column)
        self.register_buffer("unpacked", unpacked, persistent=False)
        self.register_buffer("log_shares", like.new_full((members, modes, variants), -math.log(variants)))
        self.register_buffer("noise", like.new_full((members, sensors), 0.5))
        start = torch.randn(members, modes * variants, sensors, curves, functions, dtype=like.dtype, device=like.device)
        self.register_buffer("coefficients", pad(0.1 * start[..., 1:, :].cumsum(-1), (0, 0, 1, 0)))

    def basis(self, fraction: Tensor, axis: int = -1) -> Tensor:
        """The B-splines at fractions of life, along a new axis. Knots are denser towards failure."""
        functions, s = self.coefficients.shape[-1], fraction.clamp(0, 1)
        position = (s * (1 + s) / 2 * (functions - 3) + 1).unsqueeze(axis)
        knots = torch.arange(functions, dtype=s.dtype, device=s.device).view(-1, *[1] * (-1 - axis))
        near = (position - knots).abs_().neg_().add_(2).clamp_min_(0)
        inner = (near - 1).clamp_min_(0).pow_(3)
        return near.pow_(3).sub_(inner, alpha=4).div_(6)

    def candidates(self, bins: Bins, life: Tensor, wander: float) -> Candidates:
        """Reduce binned readings under lifetimes of shape (units, candidates). `wander` is that of `whiten`."""
        basis = self.basis(bins.times[:, None] / life[..., None].clamp_min(1e-12), axis=-2)
        entries = (self.triangle[0] * basis.shape[2] + self.triangle[1]).expand(*life.shape, -1)
        sensors, pairs = len(bins.pattern), []
        projection, squares = life.new_empty(*life.shape, sensors, basis.shape[2]), life.new_empty(len(life), sensors)
        for pattern, weight in enumerate(bins.weight.unbind(-1)):
            own = [j for j, each in enumerate(bins.pattern) if each == pattern]
            rows, y = whiten(bins.times, weight, wander, basis.flatten(1, 2), bins.values[..., own].mT)
            x = rows.view_as(basis)
            pairs.append((x @ x.mT).flatten(2).gather(2, entries))
            projection[:, :, own], squares[:, own] = (rows @ y.mT).unflatten(1, x.shape[1:3]).mT, y.square().sum(2)
        readings = (bins.weight > 0).sum(1).to(life)[:, bins.pattern]
        return Candidates(torch.stack(pairs, 2), projection, squares, readings, bins.pattern)

    def tables(self, covariance: Tensor | None = None) -> Tables:
        """Of the coefficients' posterior mean, or with `covariance` (..., pairs, curves, curves)."""
        (p, q), (a, b) = self.triangle, self.lower
        mean, precision = self.coefficients.movedim(3, 0).contiguous(), 1 / self.noise[:, None, :, None]
        left, right = mean[..., p], mean[..., q]
        products = (left[a] * right[b]).addcmul_(left[b], right[a])
        if covariance is not None:
            covariance = covariance.movedim((-2, -1), (0, 1))
            products += covariance[a, b] + covariance[b, a]
        return Tables(mean * precision, products.mul_(precision * torch.where(p == q, 0.5, 1)))

    def condition(self, data: Candidates, tables: Tables) -> tuple[Tensor, Tensor, Tensor]:
        """Integrate w out. Each result ends in the axes (members, modes, units, candidates).

        The matrices are small and many, so their axes come first and each operation works on all of them.

        Returns:
            The log likelihood times the variant's share, and x's posterior mean and covariance.
        """
        last = [-2, -1]
        form = torch.tensordot(data.pooled(tables.quadratic), data.pairs, (last, last))[self.unpacked]
        linear = torch.tensordot(tables.linear, data.projection, (last, last))
        form[0].sub_(linear)
        form[:, 0].sub_(linear)
        form.diagonal()[..., 1:].add_(1)
        determinant = torch.ones_like(linear[0])
        for k in range(1, len(form)):  # The sweep operator (Goodnight, 1979).
            row = form[k].clone()
            scaled = row / row[k]
            form.addcmul_(scaled[:, None], row, value=-1)
            form[k], form[:, k], form[k, k] = scaled, scaled, -1 / row[k]
            determinant *= row[k]
        misfit = form[0, 0] + determinant.log() + self.constant(data).T[:, None, :, None]
        mean = form.neg_()[0].clone()
        mean[0], form[0], form[:, 0] = 1, 0, 0
        return self.log_shares.flatten(1)[..., None, None] - misfit / 2, mean, form

    def constant(self, data: Candidates) -> Tensor:
        """The terms of -2 log likelihood that no curve enters, less the whitening's own. Shape (units, members)."""
        return data.squares @ self.noise.reciprocal().T + data.readings @ torch.log(2 * math.pi * self.noise).T

    @torch.no_grad()
    def expect(self, groups: list[Group], tables: Tables) -> tuple[Moments, Tensor]:
        """The E-step. Returns the moments, and the units' summed bound, averaged over the members."""
        moments, bounds = zip(*(self._expect(group, tables) for group in groups), strict=True)
        summed = Moments._make(reduce(torch.add, parts) for parts in zip(*moments, strict=True))
        return summed, reduce(torch.add, bounds)

    def _expect(self, group: Group, tables: Tables) -> tuple[Moments, Tensor]:
        data = group.candidates
        log_likelihood, x, second = self.condition(data, tables)
        joint = log_likelihood + group.log_prior.movedim(-1, 0)
        evidence = joint.logsumexp((1, 3), keepdim=True)
        share = (joint - evidence).exp() * group.weight.T[:, None, :, None]
        share = share * (share > 1e-12)
        second.addcmul_(x[:, None], x).mul_(share)
        by_unit, pairs = share.sum(-1), torch.tensordot(second[self.lower[0], self.lower[1]], data.pairs, 2)
        moments = Moments(
            pairs[self.unpacked].movedim((0, 1), (-2, -1))[:, :, data.pattern],
            torch.tensordot(second[0], data.projection, 2).movedim(0, -2),
            by_unit @ data.squares,
            by_unit @ data.readings,
            second.sum((-2, -1)).movedim((0, 1), (-2, -1)),
        )
        return moments, (evidence[:, 0, :, 0] * group.weight.T).mean(0).sum()

    def prior(self) -> Tensor:
        """The prior covariance of each curve's coefficients, shape (sensors, curves, functions, functions)."""
        like, functions = self.noise, self.coefficients.shape[-1]
        knots = torch.linspace(0, 1, functions, dtype=like.dtype, device=like.device)[:, None]
        identity = torch.eye(functions, dtype=like.dtype, device=like.device)
        covariance = self.kernel.forward(knots, knots) + (_ROUGH * self.kernel.weight[..., 1:] ** 2 + 1e-6) * identity
        return (2 * self.log_amplitude).exp() * covariance

    def update(self, moments: Moments) -> tuple[Tables, Tensor, Tensor]:
        """The M-step. Returns the tables, a number with the marginal likelihood's gradient, and the divergence."""
        prior_precision, prior_log_det = invert(self.prior())
        with torch.no_grad():
            # Restandardising w moves its scale in one step, where plain EM would creep (Liu, Rubin and Wu, 1998).
            change = _standardiser(moments.second)[:, :, None]
            pairs = moments.pairs
            for _ in range(2):  # On both sides of these symmetric matrices.
                pairs = (pairs.flatten(2, 4) @ change[:, :, 0].mT).view(pairs.shape).mT
            solved = [
                self._solve(*member, prior_precision)
                for member in zip(pairs, change @ moments.projection, self.noise, strict=True)
            ]
            self.coefficients, covariance, own, log_det = map(torch.stack, zip(*solved, strict=True))
            units = moments.second[..., 0, 0].view_as(self.log_shares) + 1
            self.log_shares = (units / units.sum(-1, keepdim=True)).log()
            tables = self.tables(covariance)
            a, b = self.lower
            fit = (pairs.movedim((-2, -1), (0, 1))[a, b] * tables.quadratic).sum((2, 4))
            fit = torch.tensordot((2 - (a == b).to(fit)), fit, 1)
            fit = fit - 2 * torch.einsum("ekjap,aekjp->ej", change @ moments.projection, tables.linear)
            earlier, residual = self.noise, moments.squares.sum(1) + fit * self.noise
            self.noise = ((residual + 0.01) / (moments.readings.sum(1) + 0.1)).clamp_min(_LEAST_NOISE)
            ratio = (earlier / self.noise)[:, None, :, None]
            tables = Tables(tables.linear * ratio, tables.quadratic.mul_(ratio))
        # By Fisher's identity, the marginal likelihood has the gradient of the expected log prior.
        second = (own + self.coefficients[..., None] * self.coefficients[..., None, :]).mean(0)
        surprise = ((prior_precision * second).sum((-2, -1)) + prior_log_det).sum() / 2
        return tables, -surprise, surprise.detach() + (log_det.mean(0).sum() - self.coefficients[0].numel()) / 2

    def _solve(self, pairs: Tensor, projection: Tensor, noise: Tensor, prior_precision: Tensor) -> tuple[Tensor, ...]:
        """One member's posterior: its mean, covariance of each pair and within each curve, and log det precision."""
        (p, q), (curves, functions) = self.triangle, projection.shape[-2:]
        precision = pairs.new_zeros(*pairs.shape[:2], functions, curves, functions, curves)
        by_pair = precision.transpose(3, 4)
        by_pair[:, :, p, q] = by_pair[:, :, q, p] = pairs / noise[:, None, None, None]
        precision.diagonal(dim1=3, dim2=5).add_(prior_precision.movedim(1, -1))
        root = torch.linalg.cholesky_ex(precision.flatten(4).flatten(2, 3)).L
        covariance = torch.cholesky_inverse(root)
        mean = covariance @ (projection / noise[:, None, None]).mT.flatten(2)[..., None]
        covariance = covariance.unflatten(3, (functions, curves)).unflatten(2, (functions, curves))
        return (
            mean.view(*pairs.shape[:2], functions, curves).mT,
            covariance.transpose(3, 4)[:, :, p, q],
            covariance.diagonal(dim1=3, dim2=5).movedim(-1, 2),
            2 * root.diagonal(dim1=-2, dim2=-1).log().sum(-1),
        )


def _standardiser(second: Tensor) -> Tensor:
    """The linear map of x that gives w zero mean and unit covariance, from the sum of x xᵀ and one imagined unit."""
    identity = torch.eye(second.shape[-1], dtype=second.dtype, device=second.device)
    second = second + identity
    root = torch.linalg.cholesky_ex(second / second[..., :1, :1]).L
    return torch.linalg.solve_triangular(root, identity.expand_as(root), upper=False)
