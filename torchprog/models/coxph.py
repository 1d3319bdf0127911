"""Cox's linear model on each unit's last reading."""

import math
import warnings
from dataclasses import replace
from numbers import Real
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchprog.calibration.heldout import HeldOut, assign_folds, deal_units
from torchprog.curves import Curves
from torchprog.data.fleet import Fleet
from torchprog.errors import DataError, DataWarning, OptionError
from torchprog.models.ageonly import lifetimes_of, with_prior
from torchprog.models.base import Model, check_choice, check_count
from torchprog.models.coxregression import CoxFit, fit_cox
from torchprog.preparation.history import carried_forward, has_readings, latest_readings
from torchprog.survival.partial import RiskSets, Ties, baseline_hazard
from torchprog.survival.proportional import ProportionalHazards

if TYPE_CHECKING:
    import lightning as L

    from torchprog.training.newton import CoxRegression

_RIDGES = (100.0, 30.0, 10.0, 3.0, 1.0, 0.3, 0.1, 0.03, 0.01, 0.001)  # For each failure.
_FOLDS = 4
_TUNING_UNITS = 400


class CoxPH(Model):
    """Proportional hazards, linear in the static covariates and the last reading, which is carried forward.

    Args:
        penalizer: The ridge penalty, on the scale of lifelines. "auto" chooses it on held-out training units.
        ties: How failures at one time are counted.
        seed: Of the folds.
    """

    needs_sensors = False
    takes_counts = True
    units_per_call = 4096

    def __init__(self, penalizer: float | Literal["auto"] = "auto", ties: Ties = "efron", seed: int = 0) -> None:
        if penalizer != "auto" and not (isinstance(penalizer, Real) and 0 <= float(penalizer) < math.inf):
            raise OptionError(f"penalizer must be 'auto' or a number, zero or more, not {penalizer!r}.")
        check_choice("ties", ties, ("efron", "breslow"))
        check_count("seed", seed, least=0)
        self.penalizer, self.ties, self.seed = penalizer, ties, seed

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """One row a sensor or covariate: its coefficient and hazard ratio, for a change of 1 in its own unit."""
        self._check_fitted()
        fit = self._regression
        scale = fit.coefficients.new_tensor(self.schema.sensors.scale + self.schema.covariates.scale)
        covariance = fit.covariance / scale / scale[:, None]
        return replace(fit, coefficients=fit.coefficients / scale, covariance=covariance).summary(level)

    def _fit(self, fleet: Fleet, trainer: "L.Trainer | None") -> None:
        names = [*fleet.sensors, *fleet.covariates]
        if not names:
            raise DataError("CoxPH needs a sensor or a covariate that varies, and there is none. Use AgeOnly.")
        x, sets = _rows(fleet, self.ties)
        if not len(sets.times):
            raise DataError("No failed unit has a reading before its failure, so CoxPH has no rows. Use AgeOnly.")
        if lost := fleet.failed.sum() - len(sets.failures):
            message = f"{lost} of the failed units have no reading before their failure, and miss the regression."
            warnings.warn(message, DataWarning, stacklevel=2)
        rows = len(x) if sets.weight is None else float(sets.weight.sum())
        ridge = (
            self._best_ridge(fleet) * float(sets.deaths.sum()) if self.penalizer == "auto" else self.penalizer * rows
        )
        self._regression = fit_cox(x, sets, ridge=ridge, names=names, trainer=trainer, warn=False)
        prior = lifetimes_of(fleet, 1, self.seed)
        self._hazards = ProportionalHazards.fit(self._regression.baseline, prior, float(fleet.age.max()))

    def _best_ridge(self, fleet: Fleet) -> float:
        """Cross-validate the CRPS of the prognosis.

        The partial likelihood would judge only the next moment, and a prognosis carries one reading over a lifetime.
        """
        from torchprog.training.newton import CoxRegression

        fleet = fleet.select(deal_units(fleet, math.ceil(len(fleet) / _TUNING_UNITS), self.seed) == 0)
        folds, held = assign_folds(fleet, _FOLDS, self.seed), HeldOut(fleet, per_unit=6, seed=self.seed)
        inputs, age = torch.from_numpy(_inputs(held.running)), torch.from_numpy(held.running.age)
        totals = age.new_zeros(len(_RIDGES))
        for fold in range(_FOLDS):
            training, judged = fleet.select(folds != fold), age.new_tensor(folds[held.index] == fold)
            x, sets = _rows(training, self.ties)
            if len(sets.failures) < 2:
                continue
            centre, scale = x.mean(0), x.std(0).clamp_min(1e-6)
            regression = CoxRegression((x - centre) / scale, sets, 0)
            prior = lifetimes_of(training, 1, self.seed)
            for position, ridge in enumerate(_RIDGES):
                w = _solve(regression, ridge * float(sets.deaths.sum()))
                hazards = ProportionalHazards.fit(baseline_hazard(regression.x @ w, sets), prior, training.age.max())
                grid, survival, _ = hazards.curves(age, (inputs - centre) / scale @ w)
                assert survival is not None
                totals[position] += held.crps(grid, survival[:, 0]) @ judged
        return _RIDGES[int(totals.nan_to_num(math.inf).argmin())]

    def _curves(self, fleet: Fleet, seed: int) -> Curves:
        age = self._regression.centre.new_tensor(fleet.age)
        curves = self._hazards.curves(age, self._regression.log_risk(age.new_tensor(_inputs(fleet))))
        if not fleet.sensors:
            return curves
        return with_prior(curves, self._hazards.fleet, age, has_readings(fleet, np.arange(len(fleet)), fleet.age))

    def _state(self) -> dict[str, Any]:
        return {"regression": vars(self._regression), "hazards": self._hazards.state()}

    def _restore(self, state: dict[str, Any]) -> None:
        self._regression = CoxFit.from_state(state["regression"])
        self._hazards = ProportionalHazards.from_state(state["hazards"])


def _rows(fleet: Fleet, ties: Ties) -> tuple[Tensor, RiskSets]:
    """A reading holds from its own time to the unit's next, or to the end of its record."""
    if fleet.sensors:
        owner = fleet.owner
        is_last = np.diff(owner, append=-1) != 0
        start = np.maximum(fleet.times, fleet.entry[owner])
        stop = np.where(is_last, fleet.age[owner], np.roll(fleet.times, -1))
        x = np.hstack([carried_forward(fleet), fleet.covariate_values[owner]])
    else:
        owner, start, stop, x = np.arange(len(fleet)), fleet.entry, fleet.age, fleet.covariate_values
    failed = fleet.failed[owner] & (stop == fleet.age[owner])
    rows = [torch.from_numpy(part[start < stop]) for part in (x, start, stop, failed, fleet.weight[owner])]
    return rows[0], RiskSets(rows[1], rows[2], rows[3], ties, None if fleet.count is None else rows[4])


def _inputs(fleet: Fleet) -> np.ndarray:
    return np.hstack([latest_readings(fleet, np.arange(len(fleet)), fleet.age), fleet.covariate_values])


def _solve(regression: "CoxRegression", ridge: float) -> Tensor:
    """Move the coefficients to the optimum of the next ridge. A few steps do it, so no `Trainer` is set up."""
    regression.ridge = ridge
    newton = regression.configure_optimizers()
    for _ in range(30):
        newton.step(regression.objective)
        if newton.gain < 1e-3:
            break
    return regression.coefficients.detach()
