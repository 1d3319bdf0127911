"""From a prognosis to a decision: when to replace each unit, and how many spare parts to hold."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchprog.arrays import Floats
from torchprog.data.fleet import Label
from torchprog.errors import NotAvailableError, OptionError
from torchprog.prognosis import Prognosis
from torchprog.reading.cells.labels import fold, listed

ALL_MODES = "all"
_CANDIDATES = 200
_WORTHWHILE = 0.01  # A replacement must save at least this share of the cost of a failure.


class Plan(NamedTuple):
    """A maintenance plan.

    Attributes:
        units: One row a unit, in the prognosis's order: `unit`, `age`, `risk` of failing within the window,
            `replace_in` and `replace_at` (empty if running to failure is cheapest), whether that is `due` within the
            window, its expected `saving` over running to failure, and with a calendar `replace_on`.
        spares: One row a mode, and "all" if there are several: the `parts` that the window needs under the plan,
            and the `failures` if nothing is serviced, each with its interval `_lo` and `_hi`.
    """

    units: pd.DataFrame
    spares: pd.DataFrame


def plan(
    prognosis: Prognosis,
    *,
    planned_cost: float,
    unplanned_cost: float | Mapping[Label, float],
    window: float,
    level: float = 0.9,
) -> Plan:
    """Choose each unit's replacement time, and count the parts that the next service window needs.

    The time minimises the expected cost of the unit's stop, less the worth of the running time until then. Time is
    worth what it costs to get from a new unit that is replaced at its best fixed age. Plan again at each window.

    Args:
        prognosis: Of running units, from any model that predicts a distribution.
        planned_cost: Of a replacement before failure.
        unplanned_cost: Of a failure, the replacement included: one number, or one for each mode.
        window: The time until the next service window, in the fleet's unit of time.
        level: Of the intervals on the numbers of parts and failures.
    """
    check_terms(planned_cost, unplanned_cost, window, level)
    if not prognosis.has_distribution:
        raise NotAvailableError("A plan weighs risks, and this model predicts only a point. Use another model.")
    costs = prognosis.age.new_tensor(_costs_by_mode(unplanned_cost, prognosis.modes))
    horizon, saving = _best_time(prognosis, planned_cost, costs)
    due = horizon < window
    failures = _failures(prognosis, horizon.new_full((len(prognosis), 1), window))[..., 0]
    columns = {"age": prognosis.age, "risk": failures.sum(1).clamp(0, 1), "replace_in": horizon}
    columns |= {"replace_at": prognosis.age + horizon, "due": due, "saving": saving}
    units = pd.DataFrame({"unit": prognosis.units} | {name: part.numpy(force=True) for name, part in columns.items()})
    if prognosis.installed is not None:
        units["replace_on"] = prognosis.dates(horizon)
    # A unit that is due takes a part whether or not it fails first: the one for the mode that it is heading for.
    parts = torch.where(due[:, None], prognosis.mode_probs, failures)
    return Plan(units, _spares(prognosis.modes, {"parts": parts, "failures": failures}, level))


def check_terms(planned: float, unplanned: float | Mapping[Label, float], window: float, level: float) -> None:
    failures = unplanned.values() if isinstance(unplanned, Mapping) else [unplanned]
    for name, value in (
        ("planned cost", planned),
        *(("unplanned cost", each) for each in failures),
        ("window", window),
    ):
        if not isinstance(value, Real) or not 0 < float(value) < math.inf:
            raise OptionError(f"The {name} must be a number above zero, not {value!r}.")
    if not 0 < level < 1:
        raise OptionError(f"level must lie between 0 and 1, such as 0.9, not {level}.")


def count_distribution(chances: Floats) -> Floats:
    """The distribution of the number of independent events that happen, shape (events + 1,)."""
    terms = np.column_stack([1 - chances, chances])
    while len(terms) > 1:
        if len(terms) % 2:
            terms = np.vstack([terms, np.eye(1, terms.shape[1])])
        size = 2 * terms.shape[1] - 1
        spectra = np.fft.rfft(terms, size)
        terms = np.fft.irfft(spectra[::2] * spectra[1::2], size)
    return terms[0, : len(chances) + 1].clip(0)


def _costs_by_mode(cost: float | Mapping[Label, float], modes: list[Label]) -> list[float]:
    if not isinstance(cost, Mapping):
        return [cost] * len(modes)
    given = {fold(mode): value for mode, value in cost.items()}
    if set(given) != set(map(fold, modes)):
        raise OptionError(
            f"Give one unplanned cost for each of the model's modes ({listed(modes, 20)}), not for {listed(cost, 20)}; "
            "or give one number for all."
        )
    return [given[fold(mode)] for mode in modes]


def _failures(prognosis: Prognosis, horizons: Tensor) -> Tensor:
    """The probability of failing in each mode by each horizon, shape (units, modes, horizons)."""
    try:
        survival = torch.stack([prognosis.survival(horizons, mode=mode) for mode in prognosis.modes], 1)
    except NotAvailableError:
        survival = prognosis.survival(horizons)[:, None]
    return prognosis.mode_probs[..., None] * (1 - survival).clamp(0, 1)


def _outlook(prognosis: Prognosis, planned: float, costs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Horizons at which to replace, with the expected cost and running time of each. The last is never (NaN)."""
    # The best time lies far in the lower tail when failures are dear, so the candidates are dense there.
    quantiles = prognosis.quantile(torch.linspace(-12, 8, _CANDIDATES).to(costs).sigmoid())
    even = quantiles[:, -1:] * torch.linspace(0, 1, _CANDIDATES).to(costs)
    horizons = torch.cat([quantiles, even], 1).sort().values
    survival = prognosis.survival(horizons)
    cost = planned * survival + (costs[:, None] * _failures(prognosis, horizons)).sum(1)
    used = pad(torch.cumulative_trapezoid(survival, horizons), (1, 0))
    never = (prognosis.mode_probs @ costs)[:, None], prognosis.mean()[:, None]
    return pad(horizons, (0, 1), value=math.nan), torch.cat([cost, never[0]], 1), torch.cat([used, never[1]], 1)


def _best_time(prognosis: Prognosis, planned: float, costs: Tensor) -> tuple[Tensor, Tensor]:
    """The best horizon, NaN if there is none, and what it saves. Each of shape (units,)."""
    # With no successor to go by, the unit's own life stands in for it.
    successor = prognosis.as_new() if prognosis.as_new else prognosis
    _, cost, used = _outlook(successor, planned, costs)
    worth = (cost / (successor.age[:, None] + used)).amin(1, keepdim=True)
    horizons, cost, used = _outlook(prognosis, planned, costs)
    net = cost - worth * used
    saving, best = (net[:, -1:] - net).max(1)
    pays = saving > _WORTHWHILE * cost[:, -1]
    return torch.where(pays, horizons.gather(1, best[:, None])[:, 0], math.nan), saving * pays


def _spares(modes: list[Label], chances: dict[str, Tensor], level: float) -> pd.DataFrame:
    table: dict[str, object] = {"mode": [*modes, ALL_MODES] if len(modes) > 1 else modes}
    for name, by_mode in chances.items():
        events = torch.cat([by_mode, by_mode.sum(1, keepdim=True)], 1) if len(modes) > 1 else by_mode
        columns = events.clamp(0, 1).numpy(force=True).T
        tails = [(1 - level) / 2, (1 + level) / 2]
        ends = np.array([np.searchsorted(count_distribution(each).cumsum(), tails) for each in columns])
        table |= {name: columns.sum(1), f"{name}_lo": ends[:, 0], f"{name}_hi": ends[:, 1].clip(max=len(events))}
    return pd.DataFrame(table)
