"""When a machine's excess power will pass a limit."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchprog.errors import OptionError
from torchprog.statespace.dynamics import Dynamics
from torchprog.statespace.linkage import LinkedNoise
from torchprog.statespace.smoother import Smoothed, Total, matrix_root

_PATHS_PER_DRAW = 100


class Forecast:
    """Simulated futures of the excess power.

    Attributes:
        limit: The excess that is watched for.
        times: From the last reading to the horizon.
    """

    STEPS = 200

    def __init__(
        self, limit: float, times: pd.Index, paths: Tensor, quantity: str = "excess", falling: bool = False
    ) -> None:
        self.limit, self.times, self._paths = limit, times, paths.numpy()
        self._quantity, self._side, sign = quantity, *(("below", -1) if falling else ("above", 1))
        self._passed = (np.maximum.accumulate(sign * self._paths, 1) > sign * limit).mean(0)

    def quantile(self, probability: float) -> Any:
        """The time by which the limit is passed with this probability, or None if that lies beyond the horizon."""
        if not 0 < probability < 1:
            raise OptionError(f"The probability must lie between 0 and 1, not {probability!r}.")
        reached = self._passed >= probability
        return self.times[reached.argmax()] if reached.any() else None

    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """`time`, `excess_power` with its interval, and `p_passed`: the probability of having passed the limit."""
        if not 0 < level < 1:
            raise OptionError(f"level must lie between 0 and 1, not {level!r}.")
        low, high = np.quantile(self._paths, [(1 - level) / 2, (1 + level) / 2], axis=0)
        band = {"excess_power": self._paths.mean(0), "excess_power_lo": low, "excess_power_hi": high}
        return pd.DataFrame({"time": self.times} | band | {"p_passed": self._passed})

    def summary(self) -> str:
        """The answer in a sentence or two."""

        def show(time: Any) -> str:
            if time is None:
                return "beyond the horizon"
            return f"{time:%Y-%m-%d %H:%M}" if isinstance(time, pd.Timestamp) else f"{time:.6g}"

        limit = f"{100 * self.limit:g}%"
        if self._passed[0] > 0.5:
            return f"The {self._quantity} is already {self._side} {limit}, with probability {self._passed[0]:.2f}."
        end, chance = show(self.times[-1]), self._passed[-1]
        text = f"The probability that the {self._quantity} passes {limit} by {end} is {chance:.2f}."
        if self._passed[-1] >= 0.5:
            early, median, late = (show(self.quantile(each)) for each in (0.05, 0.5, 0.95))
            text += f" The median time is {median} (90% interval {early} to {late})."
        return text

    def __repr__(self) -> str:
        return f"Forecast({self.summary()})"


class Outlook(NamedTuple):
    """For each draw of the parameters, the joint normal distribution of the last state and the baseline's response."""

    mean: Tensor
    cov: Tensor

    @classmethod
    def of(cls, states: Smoothed, base: Total) -> Outlook:
        last_row = torch.cat([base.cross[:, -1], base.variance[:, -1:]], -1)
        rows = torch.cat([states.cov[:, -1], base.cross[:, -1, :, None]], -1)
        return cls(torch.cat([states.mean[:, -1], base.mean[:, -1:]], -1), torch.cat([rows, last_row[:, None]], -2))

    def paths(
        self, dynamics: Dynamics, draws: Tensor, step: float | None, generator: torch.Generator
    ) -> tuple[list[Tensor], Tensor]:
        """The states now and after each step, and the baseline's response, each of shape (draws, paths, ...).

        Args:
            dynamics: On the one gap between the forecast's times.
            draws: Of the parameters.
            step: The usual gap, over which the drifts' increments follow the copula. None makes them Gaussian.
            generator: For all that is random.
        """
        model, linked = dynamics(draws), None
        if step and dynamics.copula.raw.numel():
            readings = float(dynamics.gaps) / step
            linked = LinkedNoise(dynamics.link(draws), model.state_noise[:, 0], dynamics.pair, readings, generator)

        def noise(root: Tensor) -> Tensor:
            shape = len(root), _PATHS_PER_DRAW, root.shape[-1]
            return torch.randn(shape, generator=generator, dtype=root.dtype, device=root.device) @ root.mT

        start = self.mean[:, None] + noise(matrix_root(self.cov))
        state, base = start[..., :-1], start[..., -1:]
        root, states = matrix_root(model.state_noise[:, 0]), [state]
        for _ in range(Forecast.STEPS):
            moved = states[-1] @ model.transition[..., 0, :, :].mT
            states.append(moved + (linked(noise(root)) if linked else noise(root)))
        return states, base
