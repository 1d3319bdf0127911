"""Replaying a fleet's history: a model predicts units that it has not seen, from what was known at several ages."""

import copy
import math
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import lightning as L
import numpy as np
import pandas as pd

from torchprog.arrays import Floats, Integers, Mask
from torchprog.calibration.heldout import assign_folds, group_codes
from torchprog.data.fleet import Fleet
from torchprog.errors import DataError, DataWarning, NotAvailableError, OptionError
from torchprog.evaluation import scores
from torchprog.evaluation.estimators import ordered_pairs, pit_distribution, ranking_scores, ratio, weighted_mean
from torchprog.evaluation.intervals import fleet_hazard
from torchprog.evaluation.truth import Truth, as_floats, truth_at
from torchprog.evaluation.window import banded, check_window, unit_risk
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
    """The units under observation at one age, their outcomes, and the weights that make up for the censored ones."""

    age: float
    positions: Integers
    truth: Truth
    cap: float
    horizons: Floats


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
        window: float | None = None,
    ) -> None:
        if not isinstance(fleet, Fleet) or not isinstance(test, Fleet | None):
            raise DataError("Expected a Fleet. Build one with Fleet.from_frames(readings, events).")
        check_count("folds", folds, least=2)
        check_count("seed", seed, least=0)
        if cap is not None and not cap > 0:
            raise OptionError(f"cap must be above zero, not {cap}.")
        if window is not None:
            check_window(window)
        if test is None and fleet.failed.sum() < 2:
            raise DataError(
                f"Cross-validation needs at least two failures, and the fleet has {fleet.failed.sum()}. Give an events "
                "table, or, if every unit failed at its last reading, run_to_failure=True (--run-to-failure)."
            )
        self.training, self.judged, self.seed = fleet, fleet if test is None else test, seed
        self.tails, self.crossed, self.window = scores.tails(level), test is None, window
        self.fold = _folds(fleet, folds, seed) if test is None else np.zeros(len(test), dtype=np.int64)
        self._hazard = fleet_hazard(self.judged)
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
        if window is not None and window > (longest := max(each.truth.follow_up for each in self.landmarks)):
            raise DataError(
                f"Too few units were followed for {window:g} to score that window. Keep it to {longest:.6g}."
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

    def resamples(self, random: np.random.Generator, size: int) -> Floats:
        """How often each unit counts in each resample, shape (size, units). Like units are drawn one by one."""
        weight = self.judged.weight
        return random.multinomial(round(weight.sum()), weight / weight.sum(), size) / weight

    def _landmark(self, age: float, cap: float | None) -> _Landmark:
        index = np.flatnonzero(_observed(self.judged, age))
        truth = truth_at(self.judged, index, age, self._hazard)
        return _Landmark(age, index, truth, min(truth.follow_up, cap or math.inf), scores.brier_horizons(truth))

    def _rows(self, prognosis: Prognosis, landmark: _Landmark, own: Mask) -> pd.DataFrame:
        """The weights come from all units of that age, and not from the fold's alone."""
        whole, index, cap = landmark.truth, landmark.positions[own], landmark.cap
        truth, outcomes, weight = whole.select(own), whole.outcomes[0][own], whole.outcome_weights(cap)[own]
        rows = pd.DataFrame({"unit": prognosis.units, "fold": self.fold[index], "age": landmark.age})
        rows = rows.assign(rul=truth.rul, failed=truth.failed, cap=cap, weight=weight.sum(1))
        if self._hazard or self.judged.count is not None:
            rows["count"] = truth.count

        def expected(values: Floats) -> Floats:
            return ratio((values * weight).sum(1), weight.sum(1))

        rows["rul_mean"], rows["rul_mean_capped"] = as_floats(prognosis.mean()), as_floats(prognosis.mean(cap))
        error = rows.rul_mean_capped.to_numpy()[:, None] - outcomes.clip(max=cap)
        rows["error"], rows["crps"] = expected(error), expected(scores.unit_crps(prognosis, outcomes, cap))
        if self._hazard:
            rows = rows.assign(last_good=truth.last_good, absolute_error=expected(np.abs(error)))
            rows["squared_error"] = expected(error**2)
        if prognosis.has_distribution:
            rows["rul_lower"], rows["rul_upper"] = as_floats(prognosis.quantile(self.tails)).T
            rows["pit"] = scores.pit(prognosis, truth)
            if self._hazard:
                rows["pit_lower"] = scores.pit(prognosis, truth.last_good)
            alive, dead = (each[own] for each in whole.status(landmark.horizons))
            rows["brier"] = ratio(scores.weighted_brier(prognosis, landmark.horizons, alive, dead).mean(1), truth.count)
        if self.window is not None:
            alive, dead = (each[own] * (self.window <= whole.follow_up) for each in whole.within(self.window))
            rows = rows.assign(weight_survived=alive, weight_failed=dead, in_window=self.window <= whole.follow_up)
            if prognosis.has_distribution:
                rows["risk"] = unit_risk(prognosis, self.window)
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

    def risk_table(self) -> pd.DataFrame:
        """Predicted against observed risk within the window, over all ages: see `scores.risk_table`."""
        if self._protocol.window is None or "risk" not in self.predictions:
            raise NotAvailableError("A table of risks needs window= (--window), and a model that gives a distribution.")
        rows = self.predictions[self.predictions.in_window]
        truth = Truth(rows.rul, rows.failed, last_good=_column(rows, "last_good"), count=_column(rows, "count"))
        return banded(rows.risk.to_numpy(), truth, self._protocol.window)

    def pit_distribution(self, levels: Floats) -> Floats:
        """The share of units that had failed by each predicted quantile, shape (levels,)."""
        return _pit_shares(self.predictions, levels, np.ones((1, len(self.predictions))))[0]

    @cached_property
    def resampled(self) -> dict[str, Floats]:
        """Each score on the fleet, then on resamples of its units, which are the same for every model."""
        random = np.random.default_rng(self._protocol.seed)
        parts = [dict(self._scores(self.predictions, np.ones((1, len(self.predictions)))))]
        size = max(_CELLS_AT_ONCE // len(self.predictions), 1)
        for start in range(0, _RESAMPLES, size):
            counts = self._protocol.resamples(random, min(size, _RESAMPLES - start))
            parts.append(dict(self._scores(self.predictions, counts[:, self._position])))
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    def _scores(self, rows: pd.DataFrame, counts: Floats) -> Iterator[tuple[str, Floats]]:
        count = rows.get("count", 1.0)

        def mean(values: pd.Series, weight: pd.Series | float = count) -> Floats:
            return weighted_mean(values.to_numpy(), (values.notna() * weight).to_numpy(), counts)

        yield "crps", mean(rows.crps, rows.weight)
        yield "rmse", np.sqrt(mean(rows.get("squared_error", rows.error**2), rows.weight))
        yield "mae", mean(rows.get("absolute_error", rows.error.abs()), rows.weight)
        predicted, rul, failed = (rows[name].to_numpy() for name in ("rul_mean", "rul", "failed"))
        if "pit" in rows:
            yield "coverage", np.diff(_pit_shares(rows, self._protocol.tails, counts))[:, 0]
            yield "width", mean(rows.rul_upper - rows.rul_lower)
            yield "integrated_brier", mean(rows.brier)
        # Only units of one age, predicted by one fit, are ranked. Otherwise age alone would seem to rank them well.
        groups = rows.groupby(["fold", "age"]).indices.values()
        sound, units = rows.get("last_good", rows.rul).to_numpy(), counts * np.asarray(count)
        pairs = [
            ordered_pairs(predicted[each], rul[each], failed[each], units[:, each], sound[each]) for each in groups
        ]
        yield "concordance", ratio(*np.sum(pairs, axis=0))
        if "in_window" in rows:
            risk, judged = rows.get("risk", -rows.rul_mean), rows.in_window * count
            alive, dead = rows.weight_survived.to_numpy(), rows.weight_failed.to_numpy()
            # Only units of one fit are paired: the more failures a fold has, the fewer its model has seen.
            areas, paired = np.zeros((2, len(counts)))
            for each in rows.groupby("fold").indices.values():
                area = ranking_scores(risk.to_numpy()[each], alive[each], dead[each], counts[:, each])[0]
                weight = (counts[:, each] @ alive[each]) * (counts[:, each] @ dead[each])
                areas, paired = areas + np.nan_to_num(area) * weight, paired + weight
            yield "auc", ratio(areas, paired)
            yield "average_precision", ranking_scores(risk.to_numpy(), alive, dead, counts)[1]
            if "risk" in rows:
                yield "predicted_risk", mean(risk, judged)
            yield "observed_risk", ratio(counts @ dead, counts @ (alive + dead))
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
    window: float | None = None,
) -> Backtest:
    """Cross-validate a model by unit, predicting each held-out unit at every age at which it was under observation.

    Args:
        model: Copies of it are fitted, and it is left as it is.
        fleet: Units with their outcomes.
        test: Units to predict after one fit on all of `fleet`, in place of the folds.
        folds: How many parts the units are dealt into. A fleet's groups stay whole, so there may be fewer.
        ages: By default, the multiples of a round number, about six in an average record.
        cap: Take the errors and CRPS on min(RUL, cap). Censoring may set a lower cap at some ages.
        level: Of the central interval behind `coverage` and `width`.
        seed: Of the folds, the predictions and the bootstrap.
        trainer: For every fit.
        window: Adds the scores of the risk of failing within this time, and allows `risk_table`.
    """
    return Protocol(fleet, test, folds, ages, cap, level, seed, window).run(model, trainer)


def _pit_shares(rows: pd.DataFrame, levels: Floats, counts: Floats) -> Floats:
    units = counts * np.asarray(rows.get("count", 1.0))
    return pit_distribution(rows.pit.to_numpy(), rows.failed.to_numpy(), levels, units, _column(rows, "pit_lower"))


def _column(rows: pd.DataFrame, name: str) -> Floats | None:
    return rows[name].to_numpy() if name in rows else None


def _folds(fleet: Fleet, folds: int, seed: int) -> Integers:
    """Numbered without a gap."""
    if fleet.groups is not None and group_codes(fleet) is None:
        warnings.warn(
            "All failures are in one group, so single units are held out, and not whole groups. These scores do not "
            "show how a model does on a new group.",
            DataWarning,
            stacklevel=4,
        )
    return np.unique(assign_folds(fleet, folds, seed), return_inverse=True)[1]


def _observed(fleet: Fleet, age: float) -> np.ndarray:
    return (fleet.entry <= age) & (fleet.age > age)


def _default_ages(training: Fleet, judged: Fleet) -> Floats:
    """One grid for all units. Cutting each at a fraction of its own life would tell the model the answer."""
    watched = np.average(training.age - training.entry, weights=training.weight)
    rough = max(watched / _AGES_IN_A_RECORD, np.quantile(training.age, 0.9) / _MOST_AGES)
    if not rough > 0:
        raise DataError("Nearly every record ends at the age 0, so there is no age to predict at.")
    rounds = np.array([1, 2, 2.5, 5, 10]) * 10 ** np.floor(np.log10(rough))
    ages = rounds[np.abs(np.log(rounds / rough)).argmin()] * np.arange(1, 2 * _MOST_AGES + 1)
    at_risk = np.array([_observed(judged, age) @ judged.weight for age in ages])
    return ages[at_risk >= min(_FEWEST_AT_AN_AGE, max(at_risk.max(), 1))]
