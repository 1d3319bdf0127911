"""A fleet's readings without their dirt, and at reference conditions."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

import numpy as np

from torchprog.arrays import Floats
from torchprog.data.fleet import Fleet
from torchprog.preparation.conditions.effect import ConditionEffect
from torchprog.preparation.findings import Findings
from torchprog.preparation.screening.gauge import Reason
from torchprog.preparation.screening.screen import Screen
from torchprog.reading.cells.labels import find_name

_ALL = frozenset(Reason) - {Reason.KEPT}
# Before the conditions' effect is removed, a sensor that leaps may only be following them.
_PLAIN = frozenset({Reason.IMPOSSIBLE, Reason.STUCK, Reason.STANDSTILL})


class Cleaned(NamedTuple):
    """A fleet with empty cells in place of its `findings`, and each unit's `belief` as in a `Verdict`."""

    fleet: Fleet
    findings: Findings
    belief: Floats


@dataclass(frozen=True)
class NamedScreen:
    """A `Screen` of the named sensors and conditions. Alarm signals are never among them."""

    names: list[str]
    screen: Screen

    @classmethod
    def fit(cls, fleet: Fleet, logged: bool = True) -> NamedScreen:
        alarms = fleet.alarms.codes if fleet.alarms else ()
        names = sorted(name for name in (*fleet.sensors, *fleet.conditions) if name not in alarms)
        screen = Screen.fit(
            fleet.times,
            _columns(fleet, names)[0],
            fleet.offsets,
            conditions=[names.index(name) for name in fleet.conditions],
            failed=fleet.failed,
            limits=[(names.index(name), rising, value) for name, rising, value in fleet.limits if name in names],
            logged=logged,
        )
        return cls(names, screen)

    def apply(self, fleet: Fleet, reasons: Collection[Reason], hindsight: bool) -> Cleaned:
        """Empty the cells that are found for one of these reasons."""
        table, positions = _columns(fleet, self.names)
        found, belief = self.screen.judge(fleet.times, table, fleet.offsets, hindsight=hindsight)
        if not found.any():
            return _untouched(fleet)
        rows, columns = np.nonzero(found)
        heeded = np.isin(found[rows, columns], list(reasons))
        rows, columns = rows[heeded], columns[heeded]
        findings = Findings(rows, np.array(self.names, object)[columns], table[rows, columns], found[rows, columns])
        cells = np.hstack([fleet.values, fleet.condition_values])
        cells[rows, np.array(positions)[columns]] = np.nan
        values, conditions = map(np.ascontiguousarray, np.split(cells, [len(fleet.sensors)], 1))
        kept = fleet.changed(values=values, condition_values=conditions)
        return Cleaned(kept, findings, belief * (Reason.IN_DOUBT in reasons))


@dataclass(frozen=True)
class Cleaning:
    """The steps between a user's readings and their standardisation. Each may be missing.

    Attributes:
        plain: Screens the readings as they were logged, where `effect` follows.
        effect: Of the operating conditions.
        screen: Screens what is left, unless `effect` changes no sensor.
    """

    plain: NamedScreen | None = None
    effect: ConditionEffect | None = None
    screen: NamedScreen | None = None

    @classmethod
    def fit(cls, fleet: Fleet, *, screens: bool = True, removes_conditions: bool = True) -> Cleaning:
        """A fleet in standard form has been screened already."""
        first = NamedScreen.fit(fleet) if screens and len(fleet.times) and not fleet.standard else None
        if not (removes_conditions and fleet.conditions):
            return cls(screen=first)
        if not first:
            return cls(effect=ConditionEffect.fit(fleet))
        effect = ConditionEffect.fit(first.apply(fleet, _ALL, hindsight=True).fleet)
        if not effect.sensors:
            return cls(first, effect)
        corrected = effect.corrected(first.apply(fleet, _PLAIN, hindsight=False).fleet, warn=False)[0]
        return cls(first, effect, NamedScreen.fit(corrected, logged=False))

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Cleaning:
        """Invert `state`. Files of formats 1 and 2 have no screens."""
        plain, screen = (
            each and NamedScreen(each["names"], Screen.from_state(each["screen"]))
            for each in state.get("screens", (None, None))
        )
        return cls(plain, ConditionEffect.from_state(state["conditions"]) if state["conditions"] else None, screen)

    def state(self) -> dict[str, Any]:
        plain, effect, screen = (asdict(each) if each else None for each in (self.plain, self.effect, self.screen))
        return {"conditions": effect, "screens": [plain, screen]}

    def apply(self, fleet: Fleet, *, hindsight: bool = False, believe: bool = False) -> Cleaned:
        """Clean a fleet. `hindsight` is as in `Screen.judge`, and `believe` keeps the readings that are in doubt."""
        reasons = _ALL - {Reason.IN_DOUBT} if believe else _ALL
        if not self.effect:
            return _screened(self.screen, fleet, reasons, hindsight)
        plain = _screened(self.plain, fleet, _PLAIN if self.screen else reasons, hindsight)
        corrected, regime = self.effect.corrected(plain.fleet)
        kept, findings, belief = _screened(self.screen, corrected, reasons, hindsight)
        if len(findings.rows):  # The user knows the values that were logged.
            names, columns = np.unique(findings.names, return_inverse=True)
            findings = findings._replace(values=_columns(fleet, list(names))[0][findings.rows, columns])
        return Cleaned(self.effect.reweighted(kept, regime), plain.findings.joined(findings), plain.belief + belief)


def screened(fleet: Fleet) -> Cleaned:
    """What a fit would make of a fleet: `screened(fleet).findings.to_frame(fleet)` lists what it sets aside."""
    return Cleaning.fit(fleet).apply(fleet)


def _screened(screen: NamedScreen | None, fleet: Fleet, reasons: Collection[Reason], hindsight: bool) -> Cleaned:
    return screen.apply(fleet, reasons, hindsight) if screen and not fleet.standard else _untouched(fleet)


def _untouched(fleet: Fleet) -> Cleaned:
    return Cleaned(fleet, Findings.none(), np.zeros(len(fleet)))


def _columns(fleet: Fleet, names: list[str]) -> tuple[Floats, list[int]]:
    """The named columns, empty where the fleet lacks them, and their positions among its sensors and conditions."""
    given, columns = [*fleet.sensors, *fleet.conditions], [*fleet.values.T, *fleet.condition_values.T]
    positions = [given.index(found) if (found := find_name(name, given)) else -1 for name in names]
    table = np.empty((len(fleet.times), len(names)), order="F")
    for j, position in enumerate(positions):
        table[:, j] = columns[position] if position >= 0 else np.nan
    return table, positions
