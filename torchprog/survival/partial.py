"""Cox's partial likelihood over start-stop rows, its derivatives for a linear log-risk, and the baseline hazard."""

from __future__ import annotations

import copy
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from torchprog.errors import DataError, OptionError

Ties = Literal["efron", "breslow"]


class RiskSets:
    """Which rows are at risk at each failure time. Build it once; it does not depend on the log-risks.

    A row is at risk at t if start < t <= stop, so delayed entry is a first row that starts late.

    The usual running sum adds a row when it starts and subtracts it when it stops, and so loses every digit once one
    risk has been 1e16 times the others. Here a row's range of failure times is cut at a power of two into the end of
    one block and the beginning of the next (a disjoint sparse table), and sums over both only ever add.

    Args:
        start: Shape (rows,), in any order.
        stop: Shape (rows,).
        failed: Whether the row ends in a failure, shape (rows,). None need do so.
        ties: How failures at one time share their risk set.
        weight: How many like units each row stands for. Under Efron's rule they take their mean discount.

    Attributes:
        times: The distinct failure times, increasing.
        failures: The rows that fail, in order of time.
        deaths: How many units each of them stands for.
        slot: Index into `times` of each failure.
        discount: The share of the tied failures' risk that has left the set at each failure.
        used: Whether a row is in any risk set, shape (rows,).
    """

    def __init__(
        self, start: Tensor, stop: Tensor, failed: Tensor, ties: Ties = "efron", weight: Tensor | None = None
    ) -> None:
        if ties not in ("efron", "breslow"):
            raise OptionError(f"ties must be 'efron' or 'breslow', not {ties!r}.")
        _check_rows(start, stop, failed)
        start, stop = start.double().contiguous(), stop.double().contiguous()
        failures = failed.nonzero()[:, 0]
        self.failures = failures[stop[failures].argsort(stable=True)]
        self.times, self.slot = stop[self.failures].unique_consecutive(return_inverse=True)
        self.weight, self.deaths = weight, stop.new_ones(len(failures)) if weight is None else weight[self.failures]
        tied = self.sum_by_time(self.deaths)
        rank = self.deaths.cumsum(0) - (self.deaths + 1) / 2 - (tied.cumsum(0) - tied)[self.slot]
        self.discount = rank / tied[self.slot] * (ties == "efron")

        first = torch.searchsorted(self.times, start, right=True)
        last = torch.searchsorted(self.times, stop, right=True) - 1
        self.used = first <= last
        # One more than the highest bit in which the two ends differ, and 0 where they are the same.
        depth = torch.frexp((first ^ last).double()).exponent.long() * self.used
        present = torch.bincount(depth, minlength=1) > 0
        self._widths = [(1 << level) // 2 for level in present.nonzero()[:, 0].tolist()]
        self._padded = 1 << max(len(self.times) - 1, 0).bit_length()
        # Places in a flat table of widths by times. One more place takes what belongs to no risk set.
        origin, nowhere = (present.cumsum(0) - 1)[depth] * self._padded, len(self._widths) * self._padded
        self._first, self._last = (origin + first).where(self.used, nowhere), (origin + last).where(depth > 0, nowhere)

    def to(self, device: torch.device | str) -> RiskSets:
        """A copy on a device. Lightning calls this on a batch."""
        moved = copy.copy(self)
        vars(moved).update({name: part.to(device) for name, part in vars(self).items() if isinstance(part, Tensor)})
        return moved

    def sum_at_risk(self, values: Tensor) -> Tensor:
        """Sum values of shape (rows, ...) over each risk set. Shape (times, ...)."""
        zeros = values.new_zeros(len(self._widths) * self._padded + 1, *values.shape[1:])
        firsts = zeros.index_add(0, self._first, values)
        lasts = zeros.index_add(0, self._last, values) if any(self._widths) else zeros
        total = zeros[:1]
        for width, first, last in zip(
            self._widths, firsts.split(self._padded), lasts.split(self._padded), strict=False
        ):
            total = total + _cumsum_in_blocks(first, width) + _cumsum_in_blocks(last.flip(0), width).flip(0)
        return total[: len(self.times)]

    def sum_while_at_risk(self, values: Tensor) -> Tensor:
        """Sum values of shape (times,) over the times at which each row is at risk. Shape (rows,)."""
        values, nowhere = torch.nn.functional.pad(values, (0, self._padded - len(values))), values.new_zeros(1)
        onwards = [_cumsum_in_blocks(values.flip(0), width).flip(0) for width in self._widths]
        so_far = [_cumsum_in_blocks(values, width) for width in self._widths]
        return torch.cat([*onwards, nowhere])[self._first].add_(torch.cat([*so_far, nowhere])[self._last])

    def sum_by_time(self, values: Tensor) -> Tensor:
        """Sum values of shape (failures, ...) over tied failures. Shape (times, ...)."""
        return values.new_zeros(len(self.times), *values.shape[1:]).index_add(0, self.slot, values)

    def sum_at_failures(self, values: Tensor) -> Tensor:
        """Sum values of shape (rows, ...) over each failure's risk set, less its discount. Shape (failures, ...)."""
        discount = self.discount.reshape(-1, *[1] * (values.ndim - 1))
        return self.sum_at_risk(values)[self.slot] - discount * self.sum_by_time(values[self.failures])[self.slot]


class Derivatives(NamedTuple):
    """The log partial likelihood, its gradient of shape (columns,) and its Hessian of shape (columns, columns)."""

    value: Tensor
    gradient: Tensor
    hessian: Tensor


class BaselineHazard(NamedTuple):
    """The jumps of the cumulative hazard at log-risk zero, each of shape (times,).

    A unit with log-risk r has the jumps `exp(log_jumps + r)`. As logarithms they hold for any offset of the log-risks.
    """

    times: Tensor
    log_jumps: Tensor

    def cumulative(self, ages: Tensor) -> Tensor:
        """The cumulative hazard at ages of any shape: a step function, flat after the last failure."""
        steps = torch.nn.functional.pad(self.log_jumps.exp().cumsum(0), (1, 0))
        return steps[torch.searchsorted(self.times, ages.contiguous(), right=True)]


def log_partial_likelihood(log_risk: Tensor, sets: RiskSets) -> Tensor:
    """The sum over failures, in float64 and differentiable. With no failure it is zero, and so is its gradient.

    Args:
        log_risk: Shape (rows,), or (rows, ...) for several models at once.
        sets: The rows' risk sets.

    Returns:
        Shape (), or (...).
    """
    shifted, risk, _ = _risks(log_risk, sets)
    return (shifted[sets.failures] - sets.sum_at_failures(risk).log()).movedim(0, -1) @ sets.deaths


def linear_derivatives(x: Tensor, coefficients: Tensor, sets: RiskSets) -> Derivatives:
    """The likelihood of the log-risk `x @ coefficients` and its derivatives, in time linear in the rows.

    Args:
        x: Float64, best centred, shape (rows, columns).
        coefficients: Shape (columns,).
        sets: The rows' risk sets.
    """
    shifted, risk, _ = _risks(x @ coefficients, sets)
    total = sets.sum_at_failures(risk)
    weighted = risk[:, None] * x
    means = sets.sum_at_failures(weighted) / total[:, None]
    # Summing by row, not by risk set, needs no matrix of second moments for each failure time.
    exposure = sets.sum_while_at_risk(sets.sum_by_time(sets.deaths / total))
    exposure[sets.failures] -= sets.sum_by_time(sets.deaths * sets.discount / total)[sets.slot]
    return Derivatives(
        sets.deaths @ (shifted[sets.failures] - total.log()),
        sets.deaths @ (x[sets.failures] - means),
        (means.T * sets.deaths) @ means - x.T @ weighted.mul_(exposure[:, None]),
    )


def baseline_hazard(log_risk: Tensor, sets: RiskSets) -> BaselineHazard:
    """Breslow's estimator, with Efron's correction if `sets` has it. A row counts only once it has started."""
    _, risk, shift = _risks(log_risk, sets)
    return BaselineHazard(sets.times, sets.sum_by_time(sets.deaths / sets.sum_at_failures(risk)).log() - shift)


def _risks(log_risk: Tensor, sets: RiskSets) -> tuple[Tensor, Tensor, Tensor]:
    """The log-risks less the largest that is ever at risk, their weighted exponentials, and that largest."""
    if len(log_risk) != len(sets.used):
        raise DataError(f"There are {len(log_risk)} log-risks for {len(sets.used)} rows.")
    log_risk = log_risk.double().where(sets.used.reshape(-1, *[1] * (log_risk.ndim - 1)), -torch.inf)
    shift = log_risk.detach().amax(0) if len(sets.times) else log_risk.new_zeros(log_risk.shape[1:])
    shifted = log_risk - shift
    risk = shifted.exp()
    return shifted, risk if sets.weight is None else (risk.movedim(0, -1) * sets.weight).movedim(-1, 0), shift


def _cumsum_in_blocks(values: Tensor, width: int) -> Tensor:
    return values.unflatten(0, (-1, width)).cumsum(1).flatten(0, 1) if width > 1 else values


def _check_rows(start: Tensor, stop: Tensor, failed: Tensor) -> None:
    if start.ndim != 1 or not start.shape == stop.shape == failed.shape:
        shapes = ", ".join(str(tuple(part.shape)) for part in (start, stop, failed))
        raise DataError(f"start, stop and failed must each have one value a row, but their shapes are {shapes}.")
    problems = {
        "has an empty or infinite time. Give it both a start and a stop": ~(start.isfinite() & stop.isfinite()),
        "has a value of failed other than 0 or 1": (failed != 0) & (failed != 1),
        "stops before it starts. Check the order of the unit's times": stop < start,
        "is an interval of zero length, in which nothing is at risk. Drop it, and move any failure to the unit's "
        "previous row": stop == start,
    }
    for problem, rows in problems.items():
        if rows.any():
            row = int(rows.nonzero()[0])
            raise DataError(f"Row {row} (start {float(start[row]):g}, stop {float(stop[row]):g}) {problem}.")
