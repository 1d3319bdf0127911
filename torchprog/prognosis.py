"""The predicted distribution of each unit's remaining life."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchprog.arrays import Integers
from torchprog.curves import Curves, Draws, Signals, horizon_at, restricted_mean, survival_at, weighted_quantiles
from torchprog.data.fleet import Label
from torchprog.data.standing import Standing
from torchprog.errors import FitError, NotAvailableError, OptionError
from torchprog.reading.lives import chosen_positions

ANY_MODE = "any"
_CHUNK = 32  # Units whose draws are in memory at once.


class Forecast(NamedTuple):
    """The sensors' noise-free paths and their credible band, each of shape (units, horizons, sensors)."""

    sensors: list[str]
    mean: Tensor
    lower: Tensor
    upper: Tensor


class Prognosis:
    """Remaining useful life (RUL) and failure mode of each unit, given that it has survived to its age.

    Every tensor is float64 with the units on its first axis, and every time is in the user's unit. `horizons` are
    counted from each unit's age: a list for all units, or shape (units, horizons).

    Args:
        units: The user's ids.
        age: Shape (units,).
        curves: The survival functions.
        modes: The labels of the modes. A model that tells none apart has the one mode "any".
        sensors: The sensors that `signals` forecasts.
        draws: Computes draws for the units at some positions and at their horizons, when a band is asked for.
        signals: Computes the sensors' paths in the same way.
        installed: The date at which each unit's age was zero, where times were dates and ages are therefore days.
        count: How many like units each stands for, where that is not always one.
        cautions: For each unit, why its prognosis deserves care, or "".
        floors: The least value that each of those sensors can have, such as zero for a count.
        standing: The units' places in their plant, for a plan.
        as_new: Predicts the same units at age zero with no readings, which tells a plan what a replacement is worth.
    """

    def __init__(
        self,
        units: Sequence[Label],
        age: ArrayLike | Tensor,
        curves: Curves,
        *,
        modes: Sequence[Label] = (ANY_MODE,),
        sensors: Sequence[str] = (),
        draws: Callable[[Integers, Tensor], Draws] | None = None,
        signals: Callable[[Integers, Tensor], Signals] | None = None,
        installed: pd.DatetimeIndex | None = None,
        count: Integers | None = None,
        cautions: Sequence[str] | None = None,
        floors: Sequence[float] | None = None,
        standing: Standing | None = None,
        as_new: Callable[[], "Prognosis"] | None = None,
    ) -> None:
        self.units, self.modes, self.sensors, self.installed = list(units), list(modes), list(sensors), installed
        self._grid, self._by_mode = curves.horizons, curves.survival
        self._draws, self._signals, self.as_new, self.standing = draws, signals, as_new, standing
        self.count, self.cautions = count, [""] * len(units) if cautions is None else list(cautions)
        self._floors = [-math.inf] * len(self.sensors) if floors is None else list(floors)
        self.age = self._tensor(age)
        self.mode_probs = self._grid.new_ones(len(units), 1) if curves.mode_probs is None else curves.mode_probs
        broken = ~torch.stack([part.flatten(1).isfinite().all(1) for part in curves if part is not None]).all(0)
        if broken.any():
            raise FitError(
                f"The prognosis of unit {self.units[int(broken.nonzero()[0])]!r} is not finite. "
                "Look in its readings for values far outside the training range."
            )
        self._overall = None
        if self._by_mode is not None:
            mixed = (self._by_mode * self._mode_weights(self._by_mode.shape[1])[..., None]).sum(1)
            self._overall = (mixed / mixed[:, :1]).clamp(0, 1).cummin(-1).values

    def __len__(self) -> int:
        return len(self.units)

    def __repr__(self) -> str:
        return repr(self.to_frame())

    @property
    def has_distribution(self) -> bool:
        """False for a point predictor, which gives only `mean` and the modes."""
        return self._overall is not None

    @property
    def has_band(self) -> bool:
        return self._draws is not None

    @property
    def has_forecast(self) -> bool:
        return self._signals is not None

    @property
    def tail_mass(self) -> Tensor:
        """Probability of outliving the model's grid, beyond which the hazard is held constant. Shape (units,)."""
        return self._curve()[1][:, -1]

    def select(self, positions: ArrayLike | slice) -> "Prognosis":
        """The prognosis of some of the units, by position, mask or slice."""
        index = chosen_positions(len(self), positions)
        draws, signals, as_new = self._draws, self._signals, self.as_new
        return Prognosis(
            [self.units[i] for i in index],
            self.age[index],
            Curves(self._grid[index], None if self._by_mode is None else self._by_mode[index], self.mode_probs[index]),
            modes=self.modes,
            sensors=self.sensors,
            draws=None if draws is None else partial(_among, draws, index),
            signals=None if signals is None else partial(_among, signals, index),
            installed=None if self.installed is None else self.installed[index],
            count=None if self.count is None else self.count[index],
            cautions=[self.cautions[i] for i in index],
            floors=self._floors,
            standing=self.standing and self.standing.select(index),
            as_new=None if as_new is None else partial(_selected, as_new, index),
        )

    def mean(self, cap: float | None = None, *, mode: Label | None = None) -> Tensor:
        """E[RUL], or E[min(RUL, cap)], overall or given a mode. Shape (units,)."""
        if cap is not None and not cap >= 0:
            raise OptionError(f"cap must be zero or more, not {cap}.")
        limit = math.inf if cap is None else float(cap)
        if not self.has_distribution and mode is None:
            return self._grid[:, 0].clamp_max(limit)
        return restricted_mean(*self._curve(mode), limit)

    def quantile(self, q: ArrayLike | Tensor, *, mode: Label | None = None) -> Tensor:
        """The RUL that is undercut with probability `q`. Shape (units,), or (units, levels) for a list."""
        levels = self._tensor(q)
        if not ((levels > 0) & (levels < 1)).all():
            raise OptionError(f"A quantile's level must lie between 0 and 1, such as 0.05, not {levels.tolist()}.")
        result = horizon_at(*self._curve(mode), 1 - torch.atleast_1d(levels))
        return result if levels.ndim else result[:, 0]

    def survival(self, horizons: ArrayLike | Tensor, *, mode: Label | None = None) -> Tensor:
        """P(RUL > horizon), overall or given a mode. Shape (units, horizons)."""
        return survival_at(*self._curve(mode), self._horizons(horizons))

    def survival_band(
        self, horizons: ArrayLike | Tensor, level: float = 0.95, *, mode: Label | None = None
    ) -> tuple[Tensor, Tensor]:
        """Lower and upper end of the survival function's pointwise credible band, each of shape (units, horizons)."""
        if self._draws is None:
            raise NotAvailableError("This model gives no credible band. MFGPCox and LifeClock do.")
        points, levels, bands = self._horizons(horizons), self._tails(level), []
        if not len(self):
            return points, points
        for part in self._chunks():
            survival, weight = self._draws(part, points[part].clamp_min(0))
            if mode is None:
                weight = weight * self._mode_weights(weight.shape[1])[part, :, None]
            else:
                index = [self._mode_index(mode, weight.shape[1])]
                survival, weight = survival[:, index], weight[:, index]
            bands.append(weighted_quantiles(survival.flatten(1, 2).mT, weight.flatten(1)[:, None], levels))
        lower, upper = torch.cat(bands).clamp(0, 1).unbind(-1)
        # Where nearly all draws are 0 or 1, their mean lies outside their quantiles. The band always holds its curve.
        curve = self.survival(points, mode=mode)
        return torch.minimum(lower, curve), torch.maximum(upper, curve)

    def forecast(self, horizons: ArrayLike | Tensor, level: float = 0.95) -> Forecast:
        """Each sensor's noise-free path with its band. A negative horizon gives the smoothed past."""
        if self._signals is None:
            raise NotAvailableError("This model does not forecast its sensors. MFGPCox and LifeClock do.")
        points, levels, parts = self._horizons(horizons), self._tails(level), []
        if not len(self):
            return Forecast(self.sensors, *points.new_zeros(3, *points.shape, len(self.sensors)))
        for part in self._chunks():
            signals = self._signals(part, points[part])
            mean = (signals.weight[..., None] * signals.mean).sum(1)
            parts.append(torch.stack([mean, *(_mixture_quantile(signals, q) for q in levels)]))
        return Forecast(self.sensors, *torch.cat(parts, 1).maximum(self._tensor(self._floors)))

    def sample(self, samples: int, *, seed: int = 0) -> Tensor:
        """Draw RULs, independently for each unit. Shape (samples, units)."""
        uniform = self._tensor(np.random.default_rng(seed).random((len(self), samples)))
        return horizon_at(*self._curve(), 1 - uniform).T

    def to_frame(self) -> pd.DataFrame:
        """One row a unit: its age, mean and quantiles of RUL, mode probabilities, dates if any, and a caution."""
        ruls = {"mean": self.mean()}
        if self.has_distribution:
            ruls |= dict(zip(("q05", "q50", "q95"), self.quantile([0.05, 0.5, 0.95]).T, strict=True))
        columns = {"age": self.age} | {f"rul_{name}": rul for name, rul in ruls.items()}
        columns |= {f"p_{mode}": probs for mode, probs in zip(self.modes, self.mode_probs.T, strict=True)}
        frame = pd.DataFrame({"unit": self.units} | {name: part.numpy(force=True) for name, part in columns.items()})
        if self.count is not None:
            frame.insert(1, "count", self.count)
        if self.installed is not None:
            frame = frame.assign(**{f"date_{name}": self.dates(rul) for name, rul in ruls.items()})
        return frame.assign(caution=pd.Series(self.cautions, dtype=str))

    def dates(self, horizon: Tensor) -> pd.DatetimeIndex:
        """The date at which each unit reaches a horizon of shape (units,). Empty where it is centuries away."""
        if self.installed is None:
            raise NotAvailableError("This fleet's times are numbers, not dates, so its answers have no dates either.")
        days = (self.age + horizon).numpy(force=True)
        return self.installed + pd.to_timedelta(np.where(days < 200 * 365, days * 86400, np.nan).round(), unit="s")

    def _curve(self, mode: Label | None = None) -> tuple[Tensor, Tensor]:
        if self._overall is None or self._by_mode is None:
            raise NotAvailableError("This model predicts a point, not a distribution. Use mean(), or another model.")
        if mode is None:
            return self._grid, self._overall
        return self._grid, self._by_mode[:, self._mode_index(mode, self._by_mode.shape[1])]

    def _mode_index(self, mode: Label, available: int) -> int:
        if mode not in self.modes:
            raise OptionError(f"There is no mode {mode!r}. The modes are {self.modes}.")
        if available != len(self.modes):
            raise NotAvailableError("This model gives one survival function for all modes. Leave out mode=.")
        return self.modes.index(mode)

    def _mode_weights(self, available: int) -> Tensor:
        return self.mode_probs if available > 1 else torch.ones_like(self.mode_probs[:, :1])

    def _tensor(self, values: ArrayLike | Tensor) -> Tensor:
        if isinstance(values, Tensor):
            return values.to(self._grid)
        return self._grid.new_tensor(np.array(values, dtype=np.float64))

    def _horizons(self, horizons: ArrayLike | Tensor) -> Tensor:
        points = torch.atleast_2d(self._tensor(horizons))
        if points.ndim > 2 or len(points) not in (1, len(self)) or points.isnan().any():
            raise OptionError(f"horizons must be a list of numbers, or numbers of shape ({len(self)}, horizons).")
        return points.expand(len(self), -1)

    def _tails(self, level: float) -> Tensor:
        if not 0 < level < 1:
            raise OptionError(f"level must lie between 0 and 1, such as 0.95, not {level}.")
        return self._tensor([(1 - level) / 2, (1 + level) / 2])

    def _chunks(self) -> list[Integers]:
        return np.split(np.arange(len(self)), range(_CHUNK, len(self), _CHUNK))


def _among(compute: Callable[[Integers, Tensor], Any], index: Integers, part: Integers, horizons: Tensor) -> Any:
    """Unlike a closure, a `partial` of this and the next can be pickled."""
    return compute(index[part], horizons)


def _selected(predict: Callable[[], Prognosis], index: Integers) -> Prognosis:
    return predict().select(index)


def _mixture_quantile(signals: Signals, level: Tensor) -> Tensor:
    """Bisect the mixture's distribution function. Shape (units, horizons, sensors)."""
    mean, scale, weight = signals.mean, signals.variance.clamp_min(1e-300).sqrt(), signals.weight[..., None]
    centre = (weight * mean).sum(1, keepdim=True)
    spread = (weight * (signals.variance + (mean - centre) ** 2)).sum(1, keepdim=True).sqrt()
    step = spread / torch.minimum(level, 1 - level).sqrt()  # Chebyshev's inequality brackets the quantile.
    for _ in range(20):
        step = step / 2
        below = (weight * torch.special.ndtr((centre - mean) / scale)).sum(1, keepdim=True)
        centre = centre + torch.where(below < level, step, -step)
    return centre[:, 0]
