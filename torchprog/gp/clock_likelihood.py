"""The likelihood of many candidate lifetimes under fitted LifeClock signals, which is nearly all of a prediction."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchprog.gp.clock import Candidates, ClockSignals, Tables


class LifetimeLikelihood(NamedTuple):
    """The first result of `ClockSignals.condition`, several times faster.

    It needs no inverse, so Gaussian elimination on the lower triangles is enough.

    Attributes:
        signals: The fitted model.
        tables: Its tables.
        complete: Their quadratic one, pooled for units with no empty cell.
        members: The members that the tables are of.
    """

    signals: ClockSignals
    tables: Tables
    complete: Tensor
    members: slice | list[int] = slice(None)

    @classmethod
    def of(cls, signals: ClockSignals) -> "LifetimeLikelihood":
        tables = signals.tables()
        return cls(signals, tables, tables.quadratic.sum(-2, keepdim=True))

    def among(self, members: list[int]) -> "LifetimeLikelihood":
        """The same under some of all the members."""
        tables = Tables._make(each[:, members] for each in self.tables)
        return LifetimeLikelihood(self.signals, tables, self.complete[:, members], members)

    def __call__(self, data: Candidates) -> Tensor:
        """Shape (units, members, modes, candidates), summed over each mode's variants."""
        shares, last = self.signals.log_shares[self.members], [-2, -1]
        quadratic = data.pooled(self.tables.quadratic) if any(data.pattern) else self.complete
        linear, triangle = (
            torch.tensordot(table, part, (last, last)).unflatten(2, shares.shape[1:])
            for table, part in ((self.tables.linear, data.projection), (quadratic, data.pairs))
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
        misfit += self.signals.constant(data).T[self.members, None, None, :, None]
        return torch.add(shares[..., None, None], misfit, alpha=-0.5).logsumexp(2).movedim(2, 0)
