"""Penalised regressions, which win where units are few and a few features are good."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchprog.arrays import Floats, Integers
from torchprog.calibration.heldout import Curve
from torchprog.data.fleet import Fleet
from torchprog.models.stack.examples import Examples
from torchprog.models.stack.folded import Folded, horizon_grid, usable_rows
from torchprog.models.stack.history import View
from torchprog.models.stack.learner import HistoryLearner
from torchprog.preparation.summaries import LIMIT_FEATURES
from torchprog.survival.accelerated import Outcomes, fit_accelerated, log_survival, parameters

if TYPE_CHECKING:
    import lightning as L

_ROWS = 1200
_OFFSETS = (0.15, 0.02)  # Added to RUL before its logarithm, without a limit and with one, near which all is certain.
_LASSOS = (0.2, 0.6, 1.8, 4.0)  # Times the root of the number of failures.
_LOOKS = 3.0  # All rows of a unit tell as much as so many independent ones.
_FAVOURED = 0.1  # The share of the penalty that falls on age and on the way to a limit.
_RIDGES = (1.0, 10.0, 100.0)
_EARLIEST = 1e-6


class Regression(HistoryLearner):
    """An elastic net for a log-logistic remaining life. Its penalty and its spread are set on held-out units.

    Args:
        seed: Makes the fit repeatable.
    """

    def _fit_folds(self, examples: Examples, trainer: "L.Trainer | None") -> dict[str, Tensor]:
        rows = _resampled(examples.current, self.seed)
        features, limits = torch.from_numpy(_features(examples.view, rows)), len(self.schema.limits)
        scaling = {"mean": features.mean(0), "scale": features.std(0, correction=0) + 1e-3}
        x, offset = _design(features, scaling), _OFFSETS[bool(limits)]
        low, high = x.new_tensor(examples.bounds[rows] + offset).log().T
        outcomes = Outcomes(torch.full_like(low, np.log(offset)), low, high, torch.from_numpy(examples.failed[rows]))
        worth = min(1.0, _LOOKS * len(np.unique(examples.unit[rows])) / len(rows))
        failures = max(len(np.unique(examples.unit[examples.failed])), 1)

        price = x.new_ones(x.shape[1] + 1)
        price[1:3], price[0], price[-1] = _FAVOURED, 0, 0
        price[3 + len(self.schema.covariates.names) :][: limits * LIMIT_FEATURES] = _FAVOURED
        lasso = x.new_tensor(_LASSOS)[:, None, None] * np.sqrt(failures) * price
        start = x.new_zeros(len(_LASSOS), len(examples.usable), len(price))
        start[..., 0], start[..., -1] = high.mean(), -1
        usable, one = x.new_tensor(examples.usable[:, rows]), x[:, :1]
        found = fit_accelerated(x, one, outcomes, worth * usable, 0.1 + 2 * lasso, lasso, start=start)

        # Units that a regression has not seen undo its shrinkage, and set its spread, which may change over life.
        unseen = 1 - usable + 1e-9
        location = (parameters(x, one, found)[0] * unseen).sum(1) / unseen.sum(0)
        both = torch.stack([torch.ones_like(location), location - high.mean()], -1)
        start, ridge = x.new_tensor([high.mean(), 1, -1, 0]).expand(len(both), -1), x.new_tensor([10, 10, 0.1, 4])
        line = fit_accelerated(both, both, outcomes, x.new_full((len(x),), worth), ridge, start=start)
        best = _simplest(outcomes.log_likelihood(*parameters(both, both, line)).numpy(), examples.unit[rows])
        learned = {"coefficients": found[best, :, :-1].clone(), "line": line[best], "centre": high.mean()}
        return scaling | learned | {"offset": x.new_tensor(offset)}

    def _survival(self, view: View, prior: Tensor, share: Floats) -> Tensor:
        learned = self._learned
        each = learned["coefficients"] @ _design(prior.new_tensor(_features(view, slice(None))), learned).T
        shift, line = (prior.new_tensor(share) * each).sum(0)[:, None] - learned["centre"], learned["line"]
        location, log_scale = line[0] + line[1] * shift, line[2] + line[3] * shift.clamp(-3, 2)
        logs = log_survival((self._history.grid + learned["offset"]).log(), location, log_scale)
        return (logs - logs[:, :1]).exp()


class Covariates(Folded):
    """A Weibull or log-logistic lifetime, whose scale and shape depend on the covariates. It reads no sensor.

    Args:
        seed: Makes the fit repeatable.
    """

    needs_sensors = False

    def _fit(self, fleet: Fleet, trainer: "L.Trainer | None") -> None:
        times = np.stack([fleet.entry, np.maximum(fleet.sound, fleet.entry), fleet.age]).clip(_EARLIEST)
        outcomes = Outcomes(*torch.from_numpy(np.log(times)), failed=torch.from_numpy(fleet.failed.copy()))  # type: ignore[misc]
        x = _design(torch.from_numpy(fleet.covariate_values.copy()))
        weight, usable = map(x.new_tensor, (fleet.weight, usable_rows(fleet, np.arange(len(fleet)), self.seed)))
        # Shapes differ less readily than scales.
        ridge = x.new_tensor(_RIDGES)[:, None, None] * x.new_tensor([1, 10]).repeat_interleave(x.shape[1])
        ridge[..., 0], ridge[..., x.shape[1]] = 0.05, 1
        start = x.new_zeros(len(_RIDGES), len(usable), 2 * x.shape[1])
        start[..., 0] = math.log(fleet.weight @ (fleet.age - fleet.entry) / (fleet.weight @ fleet.failed) + _EARLIEST)
        start[..., x.shape[1]] = -0.5
        trials = []
        for weibull in (True, False):
            found = fit_accelerated(x, x, outcomes, weight * usable, ridge, start=start, weibull=weibull)
            unseen = (outcomes.log_likelihood(*parameters(x, x, found), weibull) * (1 - usable)).sum(1) @ weight
            trials.append((float(unseen.max()), weibull, found[unseen.argmax()]))
        _, self._weibull, self._coefficients = max(trials, key=lambda trial: trial[0])
        self._grid = horizon_grid(0.02, 20 * fleet.age.max())

    def _predict(self, fleet: Fleet, share: Floats) -> Curve:
        x, ages = _design(self._grid.new_tensor(fleet.covariate_values)), self._grid.new_tensor(fleet.age)[:, None]
        location, log_scale = (each[..., None] for each in parameters(x, x, self._coefficients))
        logs = log_survival((ages + self._grid).clamp_min(_EARLIEST).log(), location, log_scale, self._weibull)
        survival = (x.new_tensor(share)[..., None] * (logs - logs[..., :1]).exp()).sum(0)
        return self._grid.expand(len(fleet), -1), survival

    def _state(self) -> dict[str, Any]:
        return {"weibull": self._weibull, "coefficients": self._coefficients, "grid": self._grid}

    def _restore(self, state: dict[str, Any]) -> None:
        self._weibull, self._coefficients, self._grid = state["weibull"], state["coefficients"], state["grid"]


def _features(view: View, rows: Integers | slice) -> Floats:
    (new, level, slope), others = np.split(view.summaries[rows], [1, 7], 1), view.others[rows]
    own = np.hstack([level[:, 5:], level[:, 4:5] - new, slope[:, :1], slope[:, 3:4]]).reshape(len(others), -1)
    return np.round(np.hstack([others[:, :1], np.log(others[:, :1] + 0.05), others[:, 2:], own]) * 2**16) / 2**16


def _design(features: Tensor, scaling: dict[str, Tensor] | None = None) -> Tensor:
    """A constant, and the features in standard deviations. Nothing is extrapolated beyond five of them."""
    standard = features if scaling is None else (features - scaling["mean"]) / scaling["scale"]
    return torch.nn.functional.pad(standard.clamp(-5, 5), (1, 0), value=1.0)


def _simplest(log_likelihood: Floats, unit: Integers) -> int:
    """The last of the penalties, shape (penalties, rows), that is within one standard error of the best."""
    by_unit = np.stack([np.bincount(np.unique(unit, return_inverse=True)[1], each) for each in log_likelihood])
    behind = by_unit[by_unit.sum(1).argmax()] - by_unit
    return int(np.flatnonzero(behind.mean(1) <= behind.std(1) / np.sqrt(behind.shape[1]))[-1])


def _resampled(weight: Floats, seed: int) -> np.ndarray:
    """Rows at even steps of their summed weight."""
    size = min(_ROWS, 2 * len(weight))
    steps = (np.arange(size) + np.random.default_rng([seed, 6]).random()) / size
    return np.searchsorted(weight.cumsum() / weight.sum(), steps).clip(max=len(weight) - 1)
