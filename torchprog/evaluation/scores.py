"""Scores of a `Prognosis` against the truth.

Each takes a `Truth`, or just the true RULs where every unit failed. Censored units count through inverse probability
of censoring weights, which assume that censoring says nothing about a unit's health. A failure that was found
at an inspection is spread over its interval.
"""

import math
import warnings
from contextlib import suppress

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from torch import Tensor

from torchprog.arrays import Floats
from torchprog.errors import DataError, DataWarning, NotAvailableError, OptionError
from torchprog.evaluation.estimators import ordered_pairs, pit_distribution, ratio, weighted_mean
from torchprog.evaluation.truth import Outcome, Truth, as_floats, checked
from torchprog.evaluation.window import auc as auc
from torchprog.evaluation.window import average_precision as average_precision
from torchprog.evaluation.window import risk_table as risk_table
from torchprog.evaluation.window import unit_risk
from torchprog.prognosis import Prognosis

_CRPS_LEVELS = 512
_BRIER_HORIZONS = 50
_LEAST_PROBABILITY = 1e-15


def score(
    prognosis: Prognosis, truth: Outcome, *, cap: float | None = None, level: float = 0.9, window: float | None = None
) -> dict[str, float]:
    """Every score that this prognosis and this truth allow, by name.

    Args:
        prognosis: What was predicted.
        truth: What happened.
        cap: Adds `rmse_capped` and `mae_capped`, and caps NASA's score.
        level: Of the central interval behind `coverage` and `width`.
        window: Adds `auc`, `average_precision`, `predicted_risk` and `observed_risk`, of failing within this time.

    Returns:
        Where censoring hides the longest lives, the errors and CRPS are those of min(RUL, `follow_up`).
    """
    truth = checked(prognosis, truth)
    limit = truth.follow_up
    capped = limit if cap is None else min(cap, limit)
    scores = {"rmse": rmse(prognosis, truth, limit), "mae": mae(prognosis, truth, limit)}
    if cap is not None:
        scores |= {"rmse_capped": rmse(prognosis, truth, capped), "mae_capped": mae(prognosis, truth, capped)}
    scores |= {"nasa_score": nasa_score(prognosis, truth, capped), "crps": crps(prognosis, truth, limit)}
    if prognosis.has_distribution:
        scores |= {"coverage": coverage(prognosis, truth, level), "width": width(prognosis, level)}
        scores["integrated_brier"] = integrated_brier(prognosis, truth)
    scores["concordance"] = concordance(prognosis, truth)
    if window is not None:
        scores |= _window_scores(prognosis, truth, window)
    with suppress(NotAvailableError):
        scores |= {each.__name__: each(prognosis, truth) for each in (mode_error, mode_accuracy, mode_log_loss)}
    scores["follow_up"] = limit
    return {name: value for name, value in scores.items() if math.isfinite(value)}


def rmse(prognosis: Prognosis, truth: Outcome, cap: float | None = None) -> float:
    """Root mean squared error of E[min(RUL, cap)] against min(true RUL, cap)."""
    error, weight = _errors(prognosis, truth, cap)
    return math.sqrt(np.average(error**2, weights=weight))


def mae(prognosis: Prognosis, truth: Outcome, cap: float | None = None) -> float:
    """Mean absolute error of E[min(RUL, cap)] against min(true RUL, cap)."""
    error, weight = _errors(prognosis, truth, cap)
    return float(np.average(np.abs(error), weights=weight))


def nasa_score(prognosis: Prognosis, truth: Outcome, cap: float | None = None) -> float:
    """The sum of Saxena et al. (2008), which charges more for a late prediction. Its constants are in cycles."""
    error, weight = _errors(prognosis, truth, cap)
    error, weight = error[weight > 0], weight[weight > 0]
    with np.errstate(over="ignore"):
        return float(np.expm1(np.where(error < 0, -error / 13, error / 10)) @ weight)


def alpha_lambda(prognosis: Prognosis, truth: Outcome, alpha: float = 0.2, at: float | None = None) -> float:
    """The share of predictions within a fraction α of the true RUL, among failed units.

    Args:
        prognosis: May hold a unit several times, at different ages.
        truth: What happened.
        alpha: The allowed relative error.
        at: λ. Judge each unit only by its prediction nearest to this fraction of the way from its first to its failure.
    """
    rows = _trajectories(prognosis, truth, alpha)
    if at is not None:
        if not 0 <= at <= 1:
            raise OptionError(f"at must lie between 0 and 1, not {at}.")
        distance = (rows.rul - (1 - at) * rows.groupby("unit").rul.transform("max")).abs()
        rows = rows.loc[distance.groupby(rows.unit).idxmin()]
    return float(np.average(rows.error <= alpha * rows.rul, weights=rows.weight))


def prognostic_horizon(prognosis: Prognosis, truth: Outcome, alpha: float = 0.1) -> float:
    """How long before failure the error falls within α times the lifetime and stays there, averaged over failed units.

    The prognosis holds each unit at several ages. A unit whose last prediction misses has a horizon of zero.
    """
    rows = _trajectories(prognosis, truth, alpha).sort_values("rul")
    settled = (rows.error <= alpha * (rows.age + rows.rul)).groupby(rows.unit).cummin()
    units = rows.assign(horizon=rows.rul * settled).groupby("unit").max()
    return float(np.average(units.horizon, weights=units.weight))


def crps(prognosis: Prognosis, truth: Outcome, cap: float | None = None) -> float:
    """Mean continuous ranked probability score of min(RUL, cap), in time units. For a point predictor, the MAE."""
    truth = checked(prognosis, truth)
    return float(np.average(unit_crps(prognosis, truth.outcomes[0], cap), weights=_weights(truth, cap)))


def unit_crps(prognosis: Prognosis, rul: Floats, cap: float | None = None) -> Floats:
    """Each unit's CRPS, as twice the integral of the quantile loss. Shaped like `rul`: (units,) or (units, any)."""
    limit = math.inf if cap is None else cap
    target = np.minimum(rul, limit).reshape(len(rul), -1)
    if not prognosis.has_distribution:
        return np.abs(as_floats(prognosis.mean(cap))[:, None] - target).reshape(rul.shape)
    total = np.zeros_like(target)
    # The substitution q = sin²(angle) crowds the nodes into the tails, where quantiles move fastest.
    for angles in np.split((np.arange(_CRPS_LEVELS) + 0.5) * np.pi / 2 / _CRPS_LEVELS, 8):
        levels = np.sin(angles) ** 2
        quantiles = np.minimum(as_floats(prognosis.quantile(levels)), limit)
        for column in range(target.shape[1]):
            miss = target[:, column, None] - quantiles
            total[:, column] += (miss * (levels - (miss < 0))) @ np.sin(2 * angles)
    return total.reshape(rul.shape) * np.pi / _CRPS_LEVELS


def pit(prognosis: Prognosis, truth: Outcome) -> Floats:
    """P(RUL <= truth), uniform for a calibrated model. Shape (units,).

    For a censored unit it is a lower bound, and for a failure found at an inspection an upper one.
    """
    return 1 - as_floats(prognosis.survival(checked(prognosis, truth).rul[:, None]))[:, 0]


def coverage(prognosis: Prognosis, truth: Outcome, level: float = 0.9) -> float:
    """The share of true RULs inside the central interval. Censored units count by Kaplan-Meier on the PIT values."""
    truth = checked(prognosis, truth)
    highest, lowest = pit(prognosis, truth), pit(prognosis, truth.last_good)
    lower, upper = pit_distribution(highest, truth.failed, tails(level), truth.count[None], lowest)[0]
    return float(upper - lower)


def width(prognosis: Prognosis, level: float = 0.9) -> float:
    """The mean width of the central interval."""
    return float(np.average(as_floats(prognosis.quantile(tails(level)).diff())[:, 0], weights=prognosis.count))


def band_coverage(
    prognosis: Prognosis,
    survival: ArrayLike | Tensor,
    horizons: ArrayLike | Tensor,
    level: float = 0.95,
    floor: float = 0.01,
) -> float:
    """How often the credible band holds the true survival function (Aghaee Dabaghan Fard et al., equation 15).

    Args:
        prognosis: From a model that gives a band.
        survival: The true P(RUL > horizon), which only a simulation knows. Shape (units, horizons).
        horizons: A list for all units, or shape (units, horizons).
        level: Of the band.
        floor: A unit is judged only at horizons where its true survival is above this.
    """
    lower, upper = map(as_floats, prognosis.survival_band(horizons, level))
    true = as_floats(survival)
    if true.shape != lower.shape:
        raise DataError(f"The true survival must have the shape (units, horizons) = {lower.shape}, not {true.shape}.")
    judged = true > floor
    if not judged.any():
        raise DataError(f"The true survival is nowhere above {floor}. Give shorter horizons.")
    return float(np.nanmean(ratio(((lower <= true) & (true <= upper) & judged).sum(1), judged.sum(1))))


def brier(prognosis: Prognosis, truth: Outcome, horizons: ArrayLike | Tensor) -> Floats:
    """The Brier score of P(RUL > horizon) at each horizon of a list (Graf et al., 1999). Shape (horizons,)."""
    truth, points = checked(prognosis, truth), np.atleast_1d(as_floats(horizons))
    if points.ndim != 1:
        raise OptionError("The Brier score needs one list of horizons for all units.")
    _warn_if_hidden(truth, np.nextafter(points.max(), math.inf))
    return weighted_brier(prognosis, points, *truth.status(points)).sum(0) / truth.count.sum()


def weighted_brier(prognosis: Prognosis, horizons: Floats, alive: Floats, dead: Floats) -> Floats:
    """Each unit's term under the weights of `Truth.status`, shape (units, horizons)."""
    survival = as_floats(prognosis.survival(horizons))
    return alive * (1 - survival) ** 2 + dead * survival**2


def unit_brier(prognosis: Prognosis, rul: Floats, horizons: Floats) -> Floats:
    """Unweighted, shape (units, horizons)."""
    return (as_floats(prognosis.survival(horizons)) - (rul[:, None] > horizons)) ** 2


def integrated_brier(prognosis: Prognosis, truth: Outcome, horizons: ArrayLike | Tensor | None = None) -> float:
    """The Brier score averaged over a span of horizons: by default from zero to the end of the follow-up."""
    truth = checked(prognosis, truth)
    if horizons is None:
        return float(brier(prognosis, truth, brier_horizons(truth)).mean())
    points = np.unique(as_floats(horizons))
    if len(points) < 2:
        raise OptionError("The integrated Brier score needs at least two different horizons.")
    return float(np.trapezoid(brier(prognosis, truth, points), points) / np.ptp(points))


def brier_horizons(truth: Truth) -> Floats:
    """Midpoints of equal steps from zero to the end of the follow-up."""
    return (np.arange(_BRIER_HORIZONS) + 0.5) / _BRIER_HORIZONS * min(truth.follow_up, truth.rul.max())


def concordance(prognosis: Prognosis, truth: Outcome) -> float:
    """Harrell's C: the share of pairs of units that the mean RUL puts in the right order. NaN with no known pair."""
    truth = checked(prognosis, truth)
    pairs = ordered_pairs(as_floats(prognosis.mean()), truth.rul, truth.failed, truth.count[None], truth.last_good)
    return float(ratio(*pairs)[0])


def mode_error(prognosis: Prognosis, truth: Truth) -> float:
    """1 - P(true mode), averaged over the labelled units."""
    return _mode_score(prognosis, truth, "mode_error")


def mode_accuracy(prognosis: Prognosis, truth: Truth) -> float:
    """The share of labelled units whose most probable mode is the true one. A tie is shared."""
    return _mode_score(prognosis, truth, "mode_accuracy")


def mode_log_loss(prognosis: Prognosis, truth: Truth) -> float:
    """-log P(true mode), averaged over the labelled units."""
    return _mode_score(prognosis, truth, "mode_log_loss")


def unit_mode_scores(prognosis: Prognosis, truth: Truth) -> pd.DataFrame:
    """One row a unit, empty where it is unlabelled. A mode that the model never saw has probability zero."""
    labels = checked(prognosis, truth).mode
    is_true = np.array([[label == mode for mode in prognosis.modes] for label in labels])
    if not is_true.any():
        raise NotAvailableError(f"No unit is labelled with one of the model's modes, {prognosis.modes}.")
    probs = as_floats(prognosis.mode_probs)
    chance, best = (probs * is_true).sum(1), probs == probs.max(1, keepdims=True)
    scores = {
        "mode_error": 1 - chance,
        "mode_accuracy": (best & is_true).sum(1) / best.sum(1),
        "mode_log_loss": -np.log(np.maximum(chance, _LEAST_PROBABILITY)),
    }
    return pd.DataFrame(scores).where(pd.Series([label is not None for label in labels]), axis=0)


def tails(level: float) -> Floats:
    """The quantile levels at the ends of a central interval."""
    if not 0 < level < 1:
        raise OptionError(f"level must lie between 0 and 1, such as 0.9, not {level}.")
    return np.array([1 - level, 1 + level]) / 2


def _window_scores(prognosis: Prognosis, truth: Truth, window: float) -> dict[str, float]:
    found = {each.__name__: each(prognosis, truth, window) for each in (auc, average_precision)}
    if window > truth.follow_up:
        problem = f"Too few units were followed for {window:g} to score that window. Keep it to {truth.follow_up:.6g}."
        warnings.warn(problem, DataWarning, stacklevel=3)
        return {}
    if math.isnan(found["auc"]):
        problem = f"No unit failed within {window:g}, or all did, so there is no ranking to score."
        warnings.warn(problem, DataWarning, stacklevel=3)
    if prognosis.has_distribution:
        found["predicted_risk"] = float(np.average(unit_risk(prognosis, window), weights=truth.count))
    return found | {"observed_risk": float(truth.within(window)[1].sum() / truth.count.sum())}


def _mode_score(prognosis: Prognosis, truth: Truth, name: str) -> float:
    values = unit_mode_scores(prognosis, truth)[name]
    return float(weighted_mean(values.to_numpy(), values.notna().to_numpy() * truth.count, np.ones((1, len(truth))))[0])


def _weights(truth: Truth, cap: float | None) -> Floats:
    limit = math.inf if cap is None else cap
    weights = truth.outcome_weights(limit)
    if not weights.any():
        raise DataError(f"No unit failed or was followed to the cap. Give a cap of at most {truth.follow_up:.6g}.")
    _warn_if_hidden(truth, limit)
    return weights


def _warn_if_hidden(truth: Truth, horizon: float) -> None:
    if horizon > truth.rul.max() and not truth.failed[truth.rul == truth.rul.max()].all():
        warnings.warn(
            "The longest record ends without a failure, so this score favours short predictions. "
            f"Keep the cap or the horizons below {truth.follow_up:.6g}.",
            DataWarning,
            stacklevel=3,
        )


def _errors(prognosis: Prognosis, truth: Outcome, cap: float | None) -> tuple[Floats, Floats]:
    truth = checked(prognosis, truth)
    error = as_floats(prognosis.mean(cap))[:, None] - np.minimum(truth.outcomes[0], math.inf if cap is None else cap)
    return error, _weights(truth, cap)


def _trajectories(prognosis: Prognosis, truth: Outcome, alpha: float) -> pd.DataFrame:
    truth = checked(prognosis, truth)
    if not alpha > 0:
        raise OptionError(f"alpha must be above zero, such as 0.2, not {alpha}.")
    if not truth.failed.any():
        raise DataError("This score is taken on failed units, and there is none.")
    rul = np.multiply(*truth.outcomes).sum(1)
    rows = pd.DataFrame({"unit": prognosis.units, "age": as_floats(prognosis.age), "rul": rul, "weight": truth.count})
    return rows.assign(error=np.abs(as_floats(prognosis.mean()) - rul))[truth.failed]
