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
from torchprog.gp.clock_curves import CurvePosterior, solve_curves
from torchprog.gp.clock_layout import blocks, layouts, take
from torchprog.gp.kernel import ConvolvedKernel
from torchprog.gp.sparse import invert

_ROUGH = 3e-4  # Relative variance of a coefficient's own noise, which lets a curve bend sharply where the data insist.
_LEAST_NOISE = 1e-5
_IN_CACHE = 12_000  # Units times candidates times sets of curves in one piece of an E-step on the CPU.
_TOGETHER = 160  # Sensors times sets of curves in one piece of an M-step.


class Candidates(NamedTuple):
    """Sufficient statistics of units under each of some lifetimes, with the errors whitened.

    Attributes:
        pairs: The upper triangle of ΦᵀΦ, shape (units, candidates, patterns, pairs).
        projection: Φᵀy, shape (units, candidates, functions, sensors).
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
        linear: Shape (curves, members, modes, functions, sensors).
        quadratic: Shape (entries of the curves' lower triangle, members, modes, sensors, pairs), or summed over the
            sensors where no unit has a gap.
    """

    linear: Tensor
    quadratic: Tensor


class Moments(NamedTuple):
    """Sums over units of expected products with x. The first axes are members and modes, and then sensors.

    Where no unit has a gap, one sensor's `pairs` stand for all.
    """

    pairs: Tensor
    projection: Tensor
    squares: Tensor
    readings: Tensor
    second: Tensor

    def for_each_sensor(self) -> "Moments":
        return self._replace(pairs=self.pairs.expand(-1, -1, self.squares.shape[-1], -1, -1, -1))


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
        functions, s = self.coefficients.shape[-1], fraction.clamp(0, 1).unsqueeze(axis)
        position = s.addcmul_(s, s).mul_((functions - 3) / 2)
        first = position.floor().nan_to_num_().clamp_max_(functions - 4)  # Of the four that are not zero.
        right, left = position.sub_(first), 1 - position
        shape = [functions if k == axis % s.ndim else size for k, size in enumerate(s.shape)]
        basis, index = s.new_zeros(shape), first.long()
        for near, outer, inner in ((left, 0, 2), (right, 3, 1)):
            square = near.square()
            cube = (square * near).div_(6)
            basis.narrow(axis, outer, functions - 3).scatter_(axis, index, cube)
            basis.narrow(axis, inner, functions - 3).scatter_(axis, index, cube.mul_(3).sub_(square).add_(2 / 3))
        return basis

    def candidates(self, bins: Bins, life: Tensor, wander: float) -> Candidates:
        """Reduce binned readings under lifetimes of shape (units, candidates). `wander` is that of `whiten`."""
        basis = self.basis(bins.times[:, None] / life[..., None].clamp_min(1e-12), axis=-2)
        entries, parts, order = self.triangle[0] * basis.shape[2] + self.triangle[1], [], []
        for pattern, weight in enumerate(bins.weight.unbind(-1)):
            own = [j for j, each in enumerate(bins.pattern) if each == pattern]
            rows, y = whiten(bins.times, weight, wander, basis.flatten(1, 2), bins.values[..., own].mT)
            x = rows.view_as(basis)
            projection = (rows @ y.mT).unflatten(1, x.shape[1:3])
            parts.append((take((x @ x.mT).flatten(2), entries[None]), projection, y.square().sum(2)))
            order += own
        pairs, projection, squares = parts[0]
        if len(parts) > 1:
            back, columns = torch.tensor(order, device=life.device).argsort(), list(zip(*parts, strict=True))
            pairs = torch.cat(columns[0], 2)
            projection, squares = (take(torch.cat(each, -1), back) for each in columns[1:])
        readings = (bins.weight > 0).sum(1).to(life)[:, bins.pattern]
        return Candidates(pairs, projection, squares, readings, bins.pattern)

    def tables(self, covariance: Tensor | None = None, summed: bool = False) -> Tables:
        """Of the coefficients' mean, and their `covariance` within each curve. `summed` suits units with no gap."""
        mean, precision, (p, q) = self.coefficients, 1 / self.noise[:, None, :, None, None], self.triangle
        linear, sensors = mean * precision, (1, -1) if summed else (-1, 1)
        second = linear.flatten(-2).unflatten(2, sensors).mT @ mean.flatten(-2).unflatten(2, sensors)
        if covariance is not None:
            blocks(second, mean.shape[-2:]).add_((covariance * precision[..., None]).unflatten(2, sensors).sum(3))
        quadratic = take(second.flatten(-2), self.crossed).sum(-3).mul_(torch.where(p == q, 0.5, 1))
        return Tables(linear.movedim(3, 0).mT.contiguous(), quadratic.movedim(3, 0).contiguous())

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
        pairs = pairs[self.unpacked].movedim((0, 1), (-2, -1))
        pairs = pairs[:, :, data.pattern] if any(data.pattern) else pairs
        return Moments(pairs, projection.mT.movedim(0, -2), *rest), bound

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
            solve = partial(self._solve, moments, prior_precision)
            runs = pieces(len(self.noise), _TOGETHER // self.noise.shape[1] // moments.second.shape[1])
            solved = in_parallel(solve, runs if self.noise.is_cpu else [slice(None)])
            found = CurvePosterior._make(map(torch.cat, zip(*solved, strict=True)))
            self.coefficients = mean = found.mean
            own = (found.covariance + mean[..., None] * mean[..., None, :]).sum(1).mean(0)
            units = moments.second[..., 0, 0].view_as(self.log_shares) + 1
            self.log_shares = (units / units.sum(-1, keepdim=True)).log()
            residual = (moments.squares + found.fit).sum(1)
            self.noise = ((residual + 0.01) / (moments.readings.sum(1) + 0.1)).clamp_min(_LEAST_NOISE)
        # By Fisher's identity, the marginal likelihood has the gradient of the expected log prior.
        surprise = ((prior_precision * own).sum((-2, -1)) + mean.shape[1] * prior_log_det).sum() / 2
        divergence = surprise.detach() + (found.log_det.mean(0).sum() - mean[0].numel()) / 2
        return self.tables(found.covariance, summed=moments.pairs.shape[2] == 1), -surprise, divergence

    def _solve(self, moments: Moments, prior: Tensor, members: slice) -> CurvePosterior:
        """Restandardising w moves its scale in one step, where plain EM would creep (Liu, Rubin and Wu, 1998)."""
        root, pairs = _spread(moments.second[members])[:, :, None], moments.pairs[members]
        identity = torch.eye(root.shape[-1], dtype=root.dtype, device=root.device)
        change = torch.linalg.solve_triangular(root, identity, upper=False)
        for _ in range(2):  # On both sides of these symmetric matrices.
            pairs = (pairs.flatten(2, 4) @ change[:, :, 0].mT).view(pairs.shape).mT
        gram, start = take(pairs.flatten(3), self.square), root.mT @ self.coefficients[members]
        return solve_curves(gram, change @ moments.projection[members], self.noise[members], prior, start)


def _summed(parts: Sequence[Sequence[Tensor]]) -> list[Tensor]:
    return [reduce(torch.add, each) for each in zip(*parts, strict=True)]


def _spread(second: Tensor) -> Tensor:
    """The linear map that makes x of a standard w, from the sum of x xᵀ and one imagined unit."""
    second = second + torch.eye(second.shape[-1], dtype=second.dtype, device=second.device)
    return torch.linalg.cholesky_ex(second / second[..., :1, :1]).L
