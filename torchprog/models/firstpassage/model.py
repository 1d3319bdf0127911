"""The model as users and Stack see it."""

import warnings
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchprog.arrays import Integers
from torchprog.calibration.heldout import Curve, assign_folds
from torchprog.calibration.retiming import overall
from torchprog.curves import Curves, Draws, Signals
from torchprog.data.fleet import Fleet
from torchprog.errors import DataError, DataWarning
from torchprog.models.ageonly import lifetimes_of
from torchprog.models.base import Model, check_count
from torchprog.models.firstpassage.causes import cause_labels, causes_of, gauge_of, learned_limit
from torchprog.models.firstpassage.followers import Lines, Moments
from torchprog.models.firstpassage.outlook import Outlook, competing
from torchprog.models.firstpassage.records import Gauge
from torchprog.models.firstpassage.wear import Posterior, Wear
from torchprog.survival.lifetimes import Lifetimes
from torchprog.training.batches import sample_units

if TYPE_CHECKING:
    import lightning as L

_MOST_UNITS = 1000
_FOLDS = 10
_SEEN_ENOUGH = 0.8  # Of the way to the limit.


@dataclass(kw_only=True, eq=False)
class FirstPassage(Model):
    """Wear with a learned shape and a pace for each unit, whose remaining life is its first passage of a limit.

    It needs no failure where the fleet has a `limit=`. Several limits compete, as modes. A fleet with failures and
    no limit gets one from them.

    Args:
        seed: Makes the fit repeatable.
    """

    seed: int = 0

    needs_failures = False
    takes_intervals = True

    def __post_init__(self) -> None:
        check_count("seed", self.seed, least=0)

    def summary(self) -> pd.DataFrame:
        """One row a limit, in its sensor's own unit.

        `start` is a new unit's value, and units fail at `fails_at`, give or take `fails_sd`. `seen` is the share of the
        way that the most worn training unit had gone, and `noise` is that of one reading.
        """
        self._check_fitted()
        rows, sensors = [], self.schema.sensors
        for gauge, wear in zip(self._gauges, self._wear, strict=True):
            column, scales = sensors.names.index(gauge.sensor), wear.scales
            origin = sensors.mean[column] + sensors.scale[column] * gauge.origin
            span, mean = sensors.scale[column] * gauge.span, wear.prior(wear.mean.new_zeros(1, self._covariates))[0][0]
            row: dict[str, Any] = {"limit": origin + span}
            row |= {"start": origin + span * mean[0], "fails_at": origin + span * (1 + mean[-1])}
            row |= {"fails_sd": abs(span) * scales.threshold, "noise": abs(span) * scales.noise}
            rows.append({name: float(value) for name, value in row.items()} | {"seen": _seen(wear)})
        return pd.DataFrame(rows, pd.Index([gauge.sensor for gauge in self._gauges], name="sensor"))

    def held_out_curves(self, fleet: Fleet, running: Fleet, positions: Integers) -> Curve:
        """Predict `running`, which are earlier states of the units at `positions` in the training fleet.

        Each gets the shape, pace and covariates' effects of the other folds. The scales are those of all units.
        """
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            fleet, running = self.standardise(fleet), self.standardise(running)
        fold, sample = assign_folds(fleet, _FOLDS, self.seed), self._sample(fleet)
        training, folds = fleet.select(sample), np.unique(fold[positions])
        cause, left_out = causes_of(training, self._gauges), [torch.from_numpy(fold[sample] == k) for k in folds]
        fits = [
            wear.without(gauge.records(training, cause == k), left_out)
            for k, (gauge, wear) in enumerate(zip(self._gauges, self._wear, strict=True))
        ]
        parts, order = [], []
        for k, *wear in zip(folds, *fits, strict=True):
            rows = np.flatnonzero(fold[positions] == k)
            for part in np.split(rows, range(self.units_per_call, len(rows), self.units_per_call)):
                parts.append(overall(self._curves_under(wear, running.select(part), self.seed)))
                order.append(part)
        grid, survival = (torch.cat(half)[np.argsort(np.concatenate(order))] for half in zip(*parts, strict=True))
        return grid * self.schema.time_scale, survival

    @property
    def _covariates(self) -> int:
        return len(self.schema.covariates.names)

    def _fit(self, fleet: Fleet, trainer: "L.Trainer | None") -> None:
        from torchprog.models.firstpassage.training import fit_wear

        if flat := [name for name, *_ in self.schema.limits if name not in fleet.sensors]:
            raise DataError(f"The sensor {flat[0]!r} has a limit, but has not moved yet, so it shows no pace of wear.")
        sample = self._sample(fleet)
        training = fleet.select(sample)
        limits = sorted(fleet.limits) or [learned_limit(training)]
        self._gauges = [gauge_of(training, limit, bool(fleet.limits)) for limit in limits]
        cause = causes_of(fleet, self._gauges)
        self._gauges = [gauge.with_jumps(training, cause[sample] == k) for k, gauge in enumerate(self._gauges)]
        records = [gauge.records(training, cause[sample] == k) for k, gauge in enumerate(self._gauges)]
        self._wear = [fit_wear(each, gauge, trainer) for each, gauge in zip(records, self._gauges, strict=True)]
        other = cause == len(self._gauges)
        by_age = fleet.changed(failed=other, last_good=None if fleet.last_good is None else _sound(fleet, other))
        self._other = lifetimes_of(by_age, 1, self.seed) if other.any() else None
        self.mode_labels = cause_labels(fleet, self._gauges, cause)
        self._lines = Lines.fit(Moments.of(training, Posterior(self._wear[0], records[0])))
        self._explain(int(other.sum()), int(fleet.failed.sum()))

    def _sample(self, fleet: Fleet) -> Integers:
        return sample_units(fleet.failed, self.seed, _MOST_UNITS)

    def _explain(self, others: int, failures: int) -> None:
        notes = []
        for gauge, (_, row) in zip(self._gauges, self.summary().iterrows(), strict=True):
            if not gauge.given:
                notes.append(
                    f"No limit was given, so FirstPassage took one from the failures: {gauge.sensor!r} at "
                    f"{row.fails_at:.4g}, give or take {row.fails_sd:.2g}. If you know it, give --limit (limit= in "
                    "Python)."
                )
            elif row.seen < _SEEN_ENOUGH:
                notes.append(
                    f"No training unit has gone more than {row.seen:.0%} of the way to the limit of {gauge.sensor!r}. "
                    "Wear may change its course beyond that, so the answers are wide. Fit again as the fleet ages."
                )
        if others:
            notes.append(
                f"{others} of the {failures} failures came well short of any limit. FirstPassage foresees such "
                "failures from age alone."
            )
        for note in notes:
            warnings.warn(note, DataWarning, stacklevel=2)

    def _outlooks(self, wear: list[Wear], fleet: Fleet, seed: int) -> list[Outlook]:
        return [
            Outlook(each, gauge.records(fleet), gauge.jump_size, seed)
            for gauge, each in zip(self._gauges, wear, strict=True)
        ]

    def _curves(self, fleet: Fleet, seed: int) -> Curves:
        return self._curves_under(self._wear, fleet, seed)

    def _curves_under(self, wear: list[Wear], fleet: Fleet, seed: int) -> Curves:
        outlooks = self._outlooks(wear, fleet, seed)
        grids = [each.grid() for each in outlooks]
        if self._other:
            grids.append(self._other.curves(outlooks[0].age[:, 0]).horizons[:, 1::4])
        grid = torch.cat([grids[0], *(each[:, 1:] for each in grids[1:])], 1).sort(1).values
        return competing(grid, [each.survival(grid) for each in outlooks] + self._other_survival(fleet, grid))

    def _other_survival(self, fleet: Fleet, horizons: Tensor) -> list[Tensor]:
        if self._other is None:
            return []
        age = horizons.new_tensor(fleet.age)[:, None]
        return [(self._other.cumulative_hazard(age) - self._other.cumulative_hazard(age + horizons)).exp()]

    def _draws(self, fleet: Fleet, horizons: Tensor, seed: int) -> Draws:
        first, *others = self._outlooks(self._wear, fleet, seed)
        survival, weight = first.draws(horizons), first.weight
        for k, outlook in enumerate(others):
            # The limits' draws are paired at random, each as often as its weight says.
            order = np.random.default_rng([seed, k]).permutation(weight.shape[1])
            cumulative = weight[:, order].cumsum(1) - weight[:, order] / 2
            pair = torch.searchsorted(outlook.weight.cumsum(1)[:, :-1].contiguous(), cumulative)[:, np.argsort(order)]
            survival = survival * outlook.draws(horizons).take_along_dim(pair[..., None], 1)
        for other in self._other_survival(fleet, horizons):
            survival = survival * other[:, None]
        return Draws(survival[:, None], weight[:, None])

    def _signals(self, fleet: Fleet, horizons: Tensor, seed: int) -> Signals:
        outlooks = self._outlooks(self._wear, fleet, seed)
        paths = [each.forecast(horizons) for each in outlooks]
        mean, variance = self._lines.forecast(Moments.of(fleet, outlooks[0].posterior), *paths[0])
        for gauge, (wear, spread) in zip(self._gauges[::-1], paths[::-1], strict=True):
            column = fleet.sensors.index(gauge.sensor)
            mean[..., column], variance[..., column] = gauge.origin + gauge.span * wear, gauge.span**2 * spread
        return Signals(mean, variance, outlooks[0].prior_weight[:, None].expand(mean.shape[:-1]))

    def _cautions(self, fleet: Fleet) -> list[str]:
        notes: list[list[str]] = [[] for _ in range(len(fleet))]
        for gauge, wear in zip(self._gauges, self._wear, strict=True):
            last, seen = gauge.series(fleet).binned(len(fleet))[1][:, -1], _seen(wear)
            for own, worn in zip(notes, last, strict=True):
                if worn >= 1 and gauge.given:
                    own.append(f"{gauge.sensor} is past its limit")
                elif seen < _SEEN_ENOUGH:
                    own.append(f"training saw {gauge.sensor} go only {seen:.0%} of the way to its limit")
        return ["; ".join(own) for own in notes]

    def _state(self) -> dict[str, Any]:
        return {
            "gauges": [gauge._asdict() for gauge in self._gauges],
            "wear": [wear._asdict() for wear in self._wear],
            "other": self._other and self._other._asdict(),
            "lines": self._lines._asdict(),
        }

    def _restore(self, state: dict[str, Any]) -> None:
        self._gauges = [Gauge(**each) for each in state["gauges"]]
        self._wear = [Wear(**each) for each in state["wear"]]
        self._other = state["other"] and Lifetimes(**state["other"])
        self._lines = Lines(**state["lines"])


def _seen(wear: Wear) -> float:
    return min(float(wear.seen), 1.0)


def _sound(fleet: Fleet, failed: np.ndarray) -> np.ndarray:
    return np.where(failed, fleet.sound, fleet.age)
