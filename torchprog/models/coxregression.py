"""Cox regression with time-varying covariates, fitted by Newton's method as a Lightning module."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import pandas as pd
import torch
from torch import Tensor
from torch.utils.data import DataLoader

from torchprog.errors import DataError, DataWarning, OptionError
from torchprog.survival.partial import BaselineHazard, RiskSets, baseline_hazard, linear_derivatives

if TYPE_CHECKING:
    import lightning as L

_NO_INFORMATION = 1e-10  # Along a direction of unit variance.


@dataclass(frozen=True)
class CoxFit:
    """A fitted Cox regression, in the units of the columns that it was given.

    Attributes:
        names: The columns.
        coefficients: Log hazard ratios, shape (columns,).
        covariance: The inverse of the penalised information, shape (columns, columns).
        centre: The row whose log-risk is zero, which is the mean row, shape (columns,).
        baseline: The hazard of that row.
        log_likelihood: The log partial likelihood, without the penalty.
        penalty: What the ridge takes from it.
    """

    names: list[str]
    coefficients: Tensor
    covariance: Tensor
    centre: Tensor
    baseline: BaselineHazard
    log_likelihood: float
    penalty: float

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "CoxFit":
        """Invert `vars`."""
        return replace(cls(**state), baseline=BaselineHazard(*state["baseline"]))

    @property
    def standard_errors(self) -> Tensor:
        return self.covariance.diagonal().sqrt()

    def log_risk(self, x: Tensor) -> Tensor:
        """Shape (...,), for rows of shape (..., columns)."""
        return (x - self.centre) @ self.coefficients

    def rescaled(self, scale: Sequence[float]) -> "CoxFit":
        """The same fit, for columns that are `scale` times those that it was given."""
        factor = self.centre.new_tensor(scale)
        covariance = self.covariance / factor / factor[:, None]
        return replace(
            self, coefficients=self.coefficients / factor, covariance=covariance, centre=self.centre * factor
        )

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """One row a column: its coefficient, its hazard ratio with a Wald interval, and the test that it is 1."""
        if not 0 < level < 1:
            raise OptionError(f"level must lie between 0 and 1, such as 0.95, not {level}.")
        w, error = self.coefficients, self.standard_errors
        margin = torch.special.ndtri(w.new_tensor((1 + level) / 2)) * error
        columns = {
            "coefficient": w,
            "standard_error": error,
            "hazard_ratio": w.exp(),
            "lower": (w - margin).exp(),
            "upper": (w + margin).exp(),
            "z": w / error,
            "p": torch.special.erfc((w / error).abs() / math.sqrt(2)),
        }
        index = pd.Index(self.names, name="variable")
        return pd.DataFrame({name: part.numpy(force=True) for name, part in columns.items()}, index)


def fit_cox(
    x: Tensor,
    sets: RiskSets,
    *,
    ridge: float = 0.0,
    names: Sequence[str] | None = None,
    trainer: "L.Trainer | None" = None,
    warn: bool = True,
) -> CoxFit:
    """Maximise the partial likelihood less `ridge / 2` times the squared coefficients of the standardised columns.

    Args:
        x: The covariates in force during each row, shape (rows, columns).
        sets: The rows' risk sets.
        ridge: The precision of a normal prior. lifelines' `penalizer` is this divided by the number of rows.
        names: For the summary and the messages.
        trainer: Chooses devices, logging and limits.
        warn: Whether to warn of constant or collinear columns that the ridge resolves. With no ridge they are errors.
    """
    from torchprog.training.loop import train
    from torchprog.training.newton import CoxRegression

    if x.ndim != 2 or not x.shape[1] or len(x) != len(sets.used):
        raise DataError(f"x must have shape ({len(sets.used)} rows, one or more columns), not {tuple(x.shape)}.")
    names = [f"x{column}" for column in range(x.shape[1])] if names is None else list(names)
    if len(names) != x.shape[1]:
        raise DataError(f"There are {len(names)} names for {x.shape[1]} columns.")
    if not 0 <= ridge < math.inf:
        raise OptionError(f"ridge must be zero or more, not {ridge}.")
    if not len(sets.times):
        raise DataError("No row ends in a failure, so there is nothing to fit a Cox regression to.")
    x = x.detach().double().contiguous()  # pandas stores by column, and gathering rows from that is slow.
    centre = x.mean(0)
    if not centre.isfinite().all():
        raise DataError(f"The columns {_named(names, ~centre.isfinite())} have empty or infinite cells. Fill them.")
    x = x - centre
    scale = ((x.T @ x).diagonal() / max(len(x) - 1, 1)).sqrt()
    varies = scale > 1e-12 * centre.abs()
    scale = scale.where(varies, 1.0)
    x *= varies / scale

    if (warn or not ridge) and (problem := _unidentified(x, sets, names)):
        if not ridge:
            raise DataError(f"{problem} Drop what is redundant, or give a ridge penalty.")
        warnings.warn(f"{problem} Only the ridge penalty decides their coefficients.", DataWarning, stacklevel=2)
    module = CoxRegression(x, sets, ridge)
    train(module, trainer, DataLoader([0]))  # type: ignore[arg-type]
    module.to(x.device)
    w = module.coefficients.detach()
    value, gradient, hessian = linear_derivatives(x, w, sets)
    information = ridge * torch.eye(len(w)).to(w) - hessian
    if module.converged and not ridge:
        _check_separation(gradient, information, w, names)
    covariance = torch.linalg.inv(information) / scale / scale[:, None]
    baseline = baseline_hazard(x @ w, sets)
    return CoxFit(names, w / scale, covariance, centre, baseline, float(value), float(ridge * w @ w / 2))


def _unidentified(x: Tensor, sets: RiskSets, names: list[str]) -> str | None:
    """Say which columns the likelihood is flat in, if any."""
    information = -linear_derivatives(x, x.new_zeros(x.shape[1]), sets).hessian / sets.deaths.sum()
    if (constant := information.diagonal() < _NO_INFORMATION).any():
        return f"The columns {_named(names, constant)} are constant among the units at risk at each failure."
    if (collinear := _flat(information)).any():
        return f"The columns {_named(names, collinear)} are collinear: one is a linear combination of the others."
    return None


def _flat(information: Tensor) -> Tensor:
    """Whether each column takes part in a direction with no curvature."""
    values, vectors = torch.linalg.eigh(information)
    return vectors[:, values < _NO_INFORMATION].square().sum(1) > 1e-6


def _check_separation(gradient: Tensor, information: Tensor, w: Tensor, names: list[str]) -> None:
    """Under separation the likelihood levels off while Newton's steps stay long, or one step lands on the level."""
    step = torch.linalg.pinv(information, atol=_NO_INFORMATION, hermitian=True) @ gradient
    if (growing := _flat(information) | (step.abs() > 1e-4 * w.abs().clamp_min(1))).any():
        raise DataError(
            f"The columns {_named(names, growing)} separate the failures from the other units at risk, so their "
            "coefficients are infinite. Give a ridge penalty."
        )


def _named(names: list[str], chosen: Tensor) -> list[str]:
    return [name for name, flag in zip(names, chosen.tolist(), strict=True) if flag]
