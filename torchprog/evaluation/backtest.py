"""Replaying a fleet's history: a model predicts units that it has not seen, from what was known at several ages."""

import copy
import math
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import lightning as L
import numpy as np
import pandas as pd

from torchprog.arrays import Floats, Integers
from torchprog.calibration.heldout import assign_folds
from torchprog.data.fleet import Fleet
from torchprog.errors import DataError, NotAvailableError, OptionError
from torchprog.evaluation import scores
from torchprog.evaluation.estimators import ordered_pairs, pit_distribution, ratio, weighted_mean
from torchprog.evaluation.truth import Truth, as_floats, mode_labels
from torchprog.models.base import Model, check_count
from torchprog.prognosis import Prognosis

CONFIDENCE = 0.95
_RESAMPLES = 1000
_CELLS_AT_ONCE = 2_000_000
_AGES_IN_A_RECORD = 6
_MOST_AGES = 60
_FEWEST_AT_AN_AGE = 3


class Interval(NamedTuple):
    """A figure with its 95% bootstrap interval over units."""

    estimate: float
    lower: float
    upper: float

    @classmethod
    def of(cls, values: Floats) -> "Interval":
        """From the figure on the fleet itself, followed by those on its resamples."""
        resampled = values[1:][np.isfinite(values[1:])]
        ends = np.quantile(resampled, scores.tails(CONFIDENCE)) if len(resampled) else (math.nan, math.nan)
        return cls(float(values[0]), float(ends[0]), float(ends[1]))


class _Landmark(NamedTuple):
    """The units under observation at one age, and the weights that make up for the censored ones."""

    age: float
    positions: Integers
    cap: float
    weight: Floats
    horizons: Floats
    status_weights: Floats


class Protocol:
    """Which units are predicted when, and by models of which others. Every model of a comparison gets the same.

    The arguments are those of `backtest`.
    """

    def __init__(
        self,
        fleet: Fleet,
        test: Fleet | None = None,
        folds: int = 5,
        ages: Sequence[float] | None = None,
        cap: float | None = None,
        level: float = 0.9,
        seed: int = 0,
    ) -> None:
        if not isinstance(fleet, Fleet) or not isinstance(test, Fleet | None):
            raise DataError("Expected a Fleet. Build one with Fleet.from_frames(readings, events).")
        check_count("folds", folds, least=2)
        check_count("seed", seed, least=0)
        if cap is not None and not cap > 0:
            raise OptionError(f"cap must be above zero, not {cap}.")
        if test is None and fleet.failed.sum() < 2:
            raise DataError(
                f"Cross-validation needs at least two failures, and the fleet has {fleet.failed.sum()}. Give an events "
                "table, or, if every unit failed at its last reading, run_to_failure=True (--run-to-failure)."
            )
        self.training, self.judged, self.seed = fleet, fleet if test is None else test, seed
        self.tails, self.crossed = scores.tails(level), test is None
        self.fold = assign_folds(fleet, folds, seed) if test is None else np.zeros(len(test), dtype=np.int64)
        self.folds = int(self.fold.max()) + 1
        chosen = _default_ages(fleet, self.judged) if ages is None else np.unique(as_floats(ages))
        if not (np.isfinite(chosen) & (chosen >= 0)).all():
            raise OptionError(f"ages must be finite and zero or more, not {ages}.")
        self.landmarks = [self._landmark(age, cap) for age in chosen if _observed(self.judged, age).any()]
        if not self.landmarks:
            raise DataError(
                f"No unit was under observation at the ages {chosen.tolist()}. Choose ages between "
                f"{self.judged.entry.min():g} and {self.judged.age.max():g}."
            )

    def run(self, model: Model, trainer: L.Trainer | None = None, step: Callable[[], object] = int) -> "Backtest":
        """Fit a copy of the model for each fold, calling `step` after each."""
        parts, fitting, predicting = [], 0.0, 0.0
        for fold in range(self.folds):
            start = time.perf_counter()
            training = self.training.select(self.fold != fold) if self.crossed else self.training
            fitted = copy.copy(model).fit(training, trainer)
            fitting += time.perf_counter() - start
            for landmark in self.landmarks:
                if (own := self.fold[landmark.positions] == fold).any():
                    running = self.judged.select(landmark.positions[own]).at(landmark.age)
                    start = time.perf_counter()
                    prognosis = fitted.predict(running, seed=self.seed)
                    predicting += time.perf_counter() - start
                    parts.append(self._rows(prognosis, landmark, own))
            step()
        rows = pd.concat(parts).sort_values("age", kind="stable").sort_index(kind="stable")
        return Backtest(rows.reset_index(drop=True), rows.index.to_numpy(), self, fitting / self.folds, predicting)

    def _landmark(self, age: float, cap: float | None) -> _Landmark:
        index = np.flatnonzero(_observed(self.judged, age))
        truth = Truth(self.judged.age[index] - age, self.judged.failed[index])
        limit, horizons = min(truth.follow_up, cap or math.inf), scores.brier_horizons(truth)
        return _Landmark(age, index, limit, truth.weights(limit), horizons, truth.status_weights(horizons))

    def _rows(self, prognosis: Prognosis, landmark: _Landmark, own: np.ndarray) -> pd.DataFrame:
        fleet, index, cap = self.judged, landmark.positions[own], landmark.cap
        truth = Truth(fleet.age[index] - landmark.age, fleet.failed[index], mode_labels(fleet, index))
        rows = pd.DataFrame({"unit": prognosis.units, "fold": self.fold[index], "age": landmark.age})
        rows = rows.assign(rul=truth.rul, failed=truth.failed, cap=cap, weight=landmark.weight[own])
        rows["rul_mean"], rows["rul_mean_capped"] = as_floats(prognosis.mean()), as_floats(prognosis.mean(cap))
        rows["error"] = (rows.rul_mean_capped - truth.rul.clip(max=cap)).where(rows.weight > 0)
        rows["crps"] = np.where(rows.weight > 0, scores.unit_crps(prognosis, truth.rul, cap), np.nan)
        if prognosis.has_distribution:
            rows["rul_lower"], rows["rul_upper"] = as_floats(prognosis.quantile(self.tails)).T
            rows["pit"] = scores.pit(prognosis, truth)
            brier = scores.unit_brier(prognosis, truth.rul, landmark.horizons)
            rows["brier"] = (brier * landmark.status_weights[own]).mean(1)
        try:
            return rows.join(scores.unit_mode_scores(prognosis, truth)).set_axis(index)
        except NotAvailableError:
            return rows.set_axis(index)


@dataclass(frozen=True, eq=False, repr=False)
class Backtest:
    """One model's held-out predictions and their scores.

    Attributes:
        predictions: One row for each unit at each age, with what happened and its terms of the scores.
        fit_seconds: The mean time of one fit.
        predict_seconds: The time of all predictions.
    """

    predictions: pd.DataFrame
    _position: Integers
    _protocol: Protocol
    fit_seconds: float
    predict_seconds: float

    def __repr__(self) -> str:
        return repr(self.scores())

    def scores(self) -> pd.DataFrame:
        """One row a score, over all ages: its estimate and 95% interval."""
        rows = {name: Interval.of(values) for name, values in self.resampled.items()}
        return pd.DataFrame(list(rows.values()), index=list(rows)).dropna(how="all")

    def by_age(self) -> pd.DataFrame:
        """One row an age: the number of units, and the scores."""
        rows = {
            age: {"units": len(part)} | {name: each[0] for name, each in self._scores(part, np.ones((1, len(part))))}
            for age, part in self.predictions.groupby("age")
        }
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("age")

    @cached_property
    def resampled(self) -> dict[str, Floats]:
        """Each score on the fleet, then on resamples of its units, which are the same for every model."""
        units, random = len(self._protocol.judged), np.random.default_rng(self._protocol.seed)
        parts = [dict(self._scores(self.predictions, np.ones((1, len(self.predictions)))))]
        size = max(_CELLS_AT_ONCE // len(self.predictions), 1)
        for start in range(0, _RESAMPLES, size):
            counts = random.multinomial(units, np.full(units, 1 / units), min(size, _RESAMPLES - start))
            parts.append(dict(self._scores(self.predictions, counts[:, self._position].astype(np.float64))))
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    def _scores(self, rows: pd.DataFrame, counts: Floats) -> Iterator[tuple[str, Floats]]:
        def mean(values: pd.Series, weight: pd.Series | float = 1.0) -> Floats:
            return weighted_mean(values.to_numpy(), (values.notna() * weight).to_numpy(), counts)

        yield "crps", mean(rows.crps, rows.weight)
        yield "rmse", np.sqrt(mean(rows.error**2, rows.weight))
        yield "mae", mean(rows.error.abs(), rows.weight)
        predicted, rul, failed = (rows[name].to_numpy() for name in ("rul_mean", "rul", "failed"))
        if "pit" in rows:
            yield "coverage", np.diff(pit_distribution(rows.pit.to_numpy(), failed, self._protocol.tails, counts))[:, 0]
            yield "width", mean(rows.rul_upper - rows.rul_lower)
            yield "integrated_brier", mean(rows.brier)
        # Only units of one age, predicted by one fit, are ranked. Otherwise age alone would seem to rank them well.
        groups = rows.groupby(["fold", "age"]).indices.values()
        pairs = [ordered_pairs(predicted[each], rul[each], failed[each], counts[:, each]) for each in groups]
        yield "concordance", ratio(*np.sum(pairs, axis=0))
        for name in ("mode_error", "mode_accuracy", "mode_log_loss"):
            if name in rows:
                yield name, mean(rows[name])


def backtest(
    model: Model,
    fleet: Fleet,
    *,
    test: Fleet | None = None,
    folds: int = 5,
    ages: Sequence[float] | None = None,
    cap: float | None = None,
    level: float = 0.9,
    seed: int = 0,
    trainer: L.Trainer | None = None,
) -> Backtest:
    """Cross-validate a model by unit, predicting each held-out unit at every age at which it was under observation.

    Args:
        model: Copies of it are fitted, and it is left as it is.
        fleet: Units with their outcomes.
        test: Units to predict after one fit on all of `fleet`, in place of the folds.
        folds: How many groups the units are dealt into.
        ages: By default, the multiples of a round number, about six in an average record.
        cap: Take the errors and CRPS on min(RUL, cap). Censoring may set a lower cap at some ages.
        level: Of the central interval behind `coverage` and `width`.
        seed: Of the folds, the predictions and the bootstrap.
        trainer: For every fit.
    """
    return Protocol(fleet, test, folds, ages, cap, level, seed).run(model, trainer)


def _observed(fleet: Fleet, age: float) -> np.ndarray:
    return (fleet.entry <= age) & (fleet.age > age)


def _default_ages(training: Fleet, judged: Fleet) -> Floats:
    """One grid for all units. Cutting each at a fraction of its own life would tell the model the answer."""
    rough = max((training.age - training.entry).mean() / _AGES_IN_A_RECORD, np.quantile(training.age, 0.9) / _MOST_AGES)
    if not rough > 0:
        raise DataError("Nearly every record ends at the age 0, so there is no age to predict at.")
    rounds = np.array([1, 2, 2.5, 5, 10]) * 10 ** np.floor(np.log10(rough))
    ages = rounds[np.abs(np.log(rounds / rough)).argmin()] * np.arange(1, 2 * _MOST_AGES + 1)
    at_risk = np.array([_observed(judged, age).sum() for age in ages])
    return ages[at_risk >= min(_FEWEST_AT_AN_AGE, max(at_risk.max(), 1))]
