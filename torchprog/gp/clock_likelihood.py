"""The likelihood of many candidate lifetimes under fitted LifeClock signals, which is nearly all of a prediction."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchprog.gp.clock import Candidates, ClockSignals


class LifetimeLikelihood(NamedTuple):
    """The first result of `ClockSignals.condition`, several times faster.

    It needs no inverse, so Gaussian elimination on the lower triangles is enough.

    Attributes:
        signals: The fitted model.
        linear: Shape (curves × members × modes, sensors × functions).
        quadratic: Shape (triangle × members × modes, sensors × pairs).
        pooled: `quadratic` summed over the sensors.
    """

    signals: ClockSignals
    linear: Tensor
    quadratic: Tensor
    pooled: Tensor

    @classmethod
    def of(cls, signals: ClockSignals) -> "LifetimeLikelihood":
        linear, quadratic, pooled = signals.tables()
        row, column = torch.tril_indices(*pooled.shape[:2], device=pooled.device)
        tables = linear, quadratic[row, column], pooled[row, column]
        return cls(signals, *(table.flatten(3).flatten(0, 2) for table in tables))

    def __call__(self, data: Candidates) -> Tensor:
        """Shape (units, members, modes, candidates), summed over each mode's variants."""
        shares, units, count = self.signals.log_shares, *data.pairs.shape[:2]
        quadratic = self.pooled if data.pairs.shape[2] == 1 else self.quadratic
        linear, triangle = (
            (table @ part.flatten(2).flatten(0, 1).T).view(-1, *shares.shape, units, count)
            for table, part in ((self.linear, data.projection), (quadratic, data.pairs))
        )
        rows = triangle.split(list(range(1, len(linear) + 1)))
        determinant = torch.ones_like(linear[0])
        for k in range(len(rows) - 1, 0, -1):
            rows[k][0].sub_(linear[k])
            pivot = rows[k][k].add_(1)
            determinant *= pivot
            for i, factor in enumerate(rows[k][:k] / pivot):
                rows[i].addcmul_(factor, rows[k][: i + 1], value=-1)
        misfit = determinant.log_().add_(rows[0][0]).sub_(linear[0], alpha=2)
        misfit += self.signals.constant(data).T[:, None, None, :, None]
        return torch.add(shares[..., None, None], misfit, alpha=-0.5).logsumexp(2).movedim(2, 0)
