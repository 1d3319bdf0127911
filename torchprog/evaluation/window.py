"""Scores of the risk of failing within a window: how well it ranks the units, and whether it comes true."""

import math
from numbers import Real

import numpy as np
import pandas as pd

from torchprog.arrays import Floats
from torchprog.errors import OptionError
from torchprog.evaluation.estimators import ranking_scores
from torchprog.evaluation.truth import Outcome, Truth, as_floats, checked
from torchprog.prognosis import Prognosis

_BANDS = np.array([0, 0.01, 0.03, 0.1, 0.3, 0.5, 0.7, 0.9, 1])


def auc(prognosis: Prognosis, truth: Outcome, window: float) -> float:
    """The chance that a unit which fails within the window had a higher risk than one which outlives it.

    This is the cumulative and dynamic AUC of Uno et al. (2007). NaN unless there are units of both kinds.
    """
    return _ranked(prognosis, truth, window)[0]


def average_precision(prognosis: Prognosis, truth: Outcome, window: float) -> float:
    """The share that fail within the window among the units at least as risky as a failed one, averaged over those.

    A guess scores the share of all units that fail. NaN unless some fail and some do not.
    """
    return _ranked(prognosis, truth, window)[1]


def risk_table(prognosis: Prognosis, truth: Outcome, window: float) -> pd.DataFrame:
    """One row for each band of predicted risk that has units.

    Returns:
        The band's `risk_from` and `risk_to`, its `units`, the `failures` seen within the window, the mean `predicted`
        risk, and the `observed` one by Kaplan-Meier, which is empty where no unit was followed to the window's end.
    """
    check_window(window)
    return banded(1 - as_floats(prognosis.survival([window]))[:, 0], checked(prognosis, truth), window)


def banded(risk: Floats, truth: Truth, window: float) -> pd.DataFrame:
    band, rows = np.searchsorted(_BANDS[1:-1], risk, side="right"), []
    for k in np.unique(band[truth.count > 0]):
        own = truth.select(band == k)
        (alive, dead), (times, chances), units = own.within(window), own.outcomes, own.count.sum()
        followed = math.isclose(alive.sum() + dead.sum(), units, rel_tol=1e-6)
        seen = (own.count * own.failed) @ (chances * (times <= window)).sum(1)
        row = {"risk_from": _BANDS[k], "risk_to": _BANDS[k + 1], "units": units, "failures": seen}
        predicted, observed = own.count @ risk[band == k] / units, dead.sum() / units if followed else math.nan
        rows.append(row | {"predicted": predicted, "observed": observed})
    return pd.DataFrame(rows, columns=["risk_from", "risk_to", "units", "failures", "predicted", "observed"])


def unit_risk(prognosis: Prognosis, window: float) -> Floats:
    """What ranks the units: the risk, or for a point predictor minus the RUL. Shape (units,)."""
    if not prognosis.has_distribution:
        return -as_floats(prognosis.mean())
    return 1 - as_floats(prognosis.survival([window]))[:, 0]


def check_window(window: float) -> None:
    if isinstance(window, bool) or not isinstance(window, Real) or not 0 < window < math.inf:
        raise OptionError(f"window must be a time above zero, not {window!r}.")


def _ranked(prognosis: Prognosis, truth: Outcome, window: float) -> tuple[float, float]:
    check_window(window)
    alive, dead = checked(prognosis, truth).within(window)
    area, precision = ranking_scores(unit_risk(prognosis, window), alive, dead, np.ones((1, len(alive))))
    return float(area[0]), float(precision[0])
