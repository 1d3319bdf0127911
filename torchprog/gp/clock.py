"""The signals of LifeClock: smooth curves on the fraction of life s = t/T, fitted by variational EM.

    y_j(t) = Σ_d x_d a_zjd(t/T) + noise,    x = [1, w],    w ~ N(0, I), shared by a unit's sensors.

Each curve a is a cubic B-spline whose coefficients are the values of a Gaussian process at its knots. Everything has
a leading axis of ensemble members, which weight the training units differently. A mode may have several variants, each
with curves of its own, since units that fail in one way need not scatter normally about one path.
"""

import math
from collections.abc import Sequence
from functools import partial, reduce
from typing import NamedTuple

import torch
from gpytorch.constraints import Interval
from torch import Tensor, nn
from torch.nn.functional import pad

from torchprog.cores import in_parallel, pieces
from torchprog.gp.bins import Bins, whiten
from torchprog.gp.clock_layout import blocks, layouts, take
from torchprog.gp.kernel import ConvolvedKernel
from torchprog.gp.sparse import invert

_ROUGH = 3e-4  # Relative variance of a coefficient's own noise, which lets a curve bend sharply where the data insist.
_LEAST_NOISE = 1e-5
_IN_CACHE = 12_000  # Units times candidates times sets of curves in one piece of an E-step on the CPU.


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

    def of_units(self, units: slice) -> "Candidates":
        return Candidates(
            self.pairs[units], self.projection[units], self.squares[units], self.readings[units], self.pattern
        )

    def pooled(self, table: Tensor) -> Tensor:
        """Sum a table of shape (..., sensors, pairs) over the sensors of each pattern."""
        if table.shape[-2] == self.pairs.shape[2]:  # It is summed already, or no two sensors share a pattern.
            return table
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
    square: Tensor
    crossed: Tensor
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
        for name, index in layouts(curves, functions, like.device).items():
            self.register_buffer(name, index, persistent=False)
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

    def tables(self) -> Tables:
        """Of the coefficients' posterior mean."""
        mean = self.coefficients.flatten(-2)
        first, second = self.crossed // mean.shape[-1], self.crossed % mean.shape[-1]
        return self._tables((mean[..., first] * mean[..., second]).sum(-3))

    def _tables(self, products: Tensor) -> Tables:
        """From the coefficients' two `crossed` products, summed. Shape (members, modes, sensors, entries, pairs)."""
        precision, (p, q) = 1 / self.noise[:, None, :, None], self.triangle
        quadratic = products.movedim(3, 0) * (precision * torch.where(p == q, 0.5, 1))
        return Tables((self.coefficients.movedim(3, 0) * precision).contiguous(), quadratic.contiguous())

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
        return Moments._make(_summed(moments)), reduce(torch.add, bounds)

    def _expect(self, group: Group, tables: Tables) -> tuple[Moments, Tensor]:
        data, (units, candidates, _) = group.candidates, group.log_prior.shape
        most = _IN_CACHE // (candidates * self.log_shares.numel()) if self.noise.is_cpu else units
        work = partial(self._sums, group, tables._replace(quadratic=data.pooled(tables.quadratic)))
        pairs, projection, *rest, bound = _summed(in_parallel(work, pieces(units, most)))
        pairs = pairs[self.unpacked].movedim((0, 1), (-2, -1))[:, :, data.pattern]
        return Moments(pairs, projection.movedim(0, -2), *rest), bound

    def _sums(self, group: Group, tables: Tables, units: slice) -> tuple[Tensor, ...]:
        """The moments of some of a group's units, still packed, and their bound."""
        data, weight = group.candidates.of_units(units), group.weight[units].T
        log_likelihood, x, second = self.condition(data, tables)
        joint = log_likelihood + group.log_prior[units].movedim(-1, 0)
        evidence = joint.logsumexp((1, 3), keepdim=True)
        share = (joint - evidence).exp() * weight[:, None, :, None]
        share = share * (share > 1e-12)
        second.addcmul_(x[:, None], x).mul_(share)
        by_unit = share.sum(-1)
        return (
            torch.tensordot(second[self.lower[0], self.lower[1]], data.pairs, 2),
            torch.tensordot(second[0], data.projection, 2),
            by_unit @ data.squares,
            by_unit @ data.readings,
            second.sum((-2, -1)).movedim((0, 1), (-2, -1)),
            (evidence[:, 0, :, 0] * weight).mean(0).sum(),
        )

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
            change = _standardiser(moments.second)
            members = list(zip(moments.pairs, moments.projection, change, self.noise, strict=True))
            solved = in_parallel(lambda member: self._solve(*member, prior_precision), members)
            self.coefficients, products, own, fit, log_det = map(torch.stack, zip(*solved, strict=True))
            units = moments.second[..., 0, 0].view_as(self.log_shares) + 1
            self.log_shares = (units / units.sum(-1, keepdim=True)).log()
            residual = moments.squares.sum(1) + fit
            self.noise = ((residual + 0.01) / (moments.readings.sum(1) + 0.1)).clamp_min(_LEAST_NOISE)
        # By Fisher's identity, the marginal likelihood has the gradient of the expected log prior.
        surprise = ((prior_precision * own.mean(0)).sum((-2, -1)) + prior_log_det).sum() / 2
        divergence = surprise.detach() + (log_det.mean(0).sum() - self.coefficients[0].numel()) / 2
        return self._tables(products), -surprise, divergence

    def _solve(
        self, pairs: Tensor, projection: Tensor, change: Tensor, noise: Tensor, prior: Tensor
    ) -> tuple[Tensor, ...]:
        """One member's posterior, from its moments and the prior precision.

        Returns:
            The mean; the products for `_tables`; the second moments within each curve; each sensor's expected squared
            residuals less yᵀy; and the log determinant of the precision.
        """
        shape, projection = projection.shape[-2:], (change[:, None] @ projection).flatten(-2)
        for _ in range(2):  # On both sides of these symmetric matrices.
            pairs = (pairs.flatten(1, 3) @ change.mT).view(pairs.shape).mT
        gram = take(pairs.flatten(2), self.square)
        precision = gram / noise[:, None, None]
        blocks(precision, shape).add_(prior)
        root = torch.linalg.cholesky_ex(precision, upper=True).L
        second = torch.cholesky_inverse(root, upper=True).mT
        mean = (second @ (projection / noise[:, None])[..., None])[..., 0]
        second.addcmul_(mean[..., None], mean[..., None, :])
        fit = torch.linalg.vecdot(gram.flatten(2), second.flatten(2)) - 2 * torch.linalg.vecdot(mean, projection)
        return (
            mean.unflatten(-1, shape),
            take(second.flatten(2), self.crossed).sum(2),
            blocks(second, shape),
            fit.sum(0),
            2 * root.diagonal(dim1=-2, dim2=-1).log().sum(-1),
        )


def _summed(parts: Sequence[Sequence[Tensor]]) -> list[Tensor]:
    return [reduce(torch.add, each) for each in zip(*parts, strict=True)]


def _standardiser(second: Tensor) -> Tensor:
    """The linear map of x that gives w zero mean and unit covariance, from the sum of x xᵀ and one imagined unit."""
    identity = torch.eye(second.shape[-1], dtype=second.dtype, device=second.device)
    second = second + identity
    root = torch.linalg.cholesky_ex(second / second[..., :1, :1]).L
    return torch.linalg.solve_triangular(root, identity.expand_as(root), upper=False)
