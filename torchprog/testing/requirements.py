"""The assertions that the contract's checks share."""

from collections.abc import Callable
from typing import Any

import numpy as np
from torch import Tensor

from torchprog.errors import NotAvailableError
from torchprog.prognosis import Prognosis
from torchprog.testing import fleets
from torchprog.testing.process import answers


def require_sound(prognosis: Prognosis) -> None:
    found = answers(prognosis)
    for name, value in found.items():
        require(len(value) == len(prognosis) and value.isfinite().all(), f"{name} is not finite for every unit.")
    probs = found["mode_probs"]
    require(probs.shape[1] == len(prognosis.modes), "mode_probs does not have a column for each mode.")
    require((probs >= 0).all() and ((probs.sum(1) - 1).abs() < 1e-9).all(), "Mode probabilities do not sum to 1.")
    require((found["mean"] >= 0).all(), "A mean RUL is negative.")
    if prognosis.has_distribution:
        horizons = np.linspace(0, 4 * fleets.MEAN_LIFE, 401)
        for mode in (None, *prognosis.modes):
            try:
                survival = prognosis.survival(horizons, mode=mode)
            except NotAvailableError:
                continue
            require(((survival[:, 0] - 1).abs() < 1e-9).all(), "Survival does not start at 1.")
            require((survival.diff() < 1e-9).all() and (survival >= 0).all(), "Survival rises, or is negative.")
    if prognosis.has_forecast:
        require((found["forecast"][:, 1] <= found["forecast"][:, 2]).all(), "A forecast's band is upside down.")


def require_same(found: dict[str, Tensor], expected: dict[str, Tensor], when: str, tolerance: float = 1e-9) -> None:
    for name, value in expected.items():
        require(name in found and found[name].shape == value.shape, f"The shape of {name} differs {when}.")
        gap = ((found[name] - value).abs() / (1 + value.abs())).max()
        require(gap <= tolerance, f"{name} differs {when}, by {gap:.2g}.")


def require(holds: Any, problem: str) -> None:
    if not holds:
        raise AssertionError(problem)


def raises(kind: type[Exception], action: Callable[[], Any]) -> bool:
    try:
        action()
    except kind:
        return True
    return False
