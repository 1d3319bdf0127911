"""How LifeClock takes the readings in: which sensors it heeds, where it clips spikes, and how their noise wanders."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from torchprog.arrays import Floats
from torchprog.data.fleet import Fleet
from torchprog.gp.bins import BINS
from torchprog.models.joint.modes import phase_means
from torchprog.preparation.gaps import closed_gaps
from torchprog.preparation.spikes import spike_limits, without_spikes

_WANDERS = (1.0, 4.0, 16.0, 64.0)  # Relative to the white noise in a typical bin.
_PLAINLY_WORSE = 0.025  # In the mean log loss. A larger wander is not tried after that.
_CHANCE = 0.002  # That one test takes an idle sensor for a telling one.


class Intake(NamedTuple):
    """The treatment of a standardised fleet's readings.

    Attributes:
        sensors: The positions of those that are heeded. The others are idle.
        limits: For `without_spikes`, one for every sensor.
        wander: For `whiten`.
        closes_gaps: Whether scattered empty cells are interpolated. Models saved in formats 1 and 2 leave them.
    """

    sensors: list[int]
    limits: list[float]
    wander: float
    closes_gaps: bool = False

    @classmethod
    def plain(cls, sensors: int, closes_gaps: bool = True) -> "Intake":
        return cls(list(range(sensors)), [math.inf] * sensors, 0.0, closes_gaps)

    def apply(self, fleet: Fleet) -> Fleet:
        values = without_spikes(fleet, np.array(self.limits))
        if len(self.sensors) < len(self.limits):
            values = values[:, self.sensors]
        fleet = replace(fleet, sensors=tuple(fleet.sensors[j] for j in self.sensors), values=values)
        return replace(fleet, values=closed_gaps(fleet)) if self.closes_gaps else fleet


def choose_intake(fleet: Fleet, guess: Floats, loss: Callable[[Intake], float]) -> Intake:
    """Try one change at a time, and keep each that lowers the held-out `loss`."""
    best = Intake.plain(len(fleet.sensors))
    lowest = loss(best)

    def excess(intake: Intake) -> float:
        nonlocal best, lowest
        over = loss(intake) - lowest
        if over < 0:
            best, lowest = intake, lowest + over
        return over

    if 0 < len(telling := telling_sensors(fleet, guess)) < len(fleet.sensors):
        excess(best._replace(sensors=telling))
    if np.isfinite((limits := spike_limits(fleet))[best.sensors]).any():
        excess(best._replace(limits=limits.tolist()))
    in_a_bin = max(float(fleet.lengths.mean()) / BINS, 1)
    for wander in _WANDERS:
        if not excess(best._replace(wander=wander / in_a_bin)) < _PLAINLY_WORSE:
            break
    return best


def telling_sensors(fleet: Fleet, guess: Floats) -> list[int]:
    """Those that move one way over the lives of some mode's failures, or whose level when new marks a mode."""
    phases, mode = phase_means(fleet.select(fleet.failed)), guess[fleet.failed].argmax(1)
    contrasts = np.hstack([phases[:, 2:] - phases[:, :1], phases[:, :1] - phases[:, :1].mean(0)])
    telling = np.zeros(len(fleet.sensors), bool)
    for own in (contrasts[mode == each] for each in np.unique(mode)):
        if len(own) > 1:
            error = own.std(0, ddof=1) / math.sqrt(len(own))
            telling |= (np.abs(own.mean(0)) > -stdtrit(len(own) - 1, _CHANCE / 2) * error + 1e-9).any(0)
    return np.flatnonzero(telling).tolist()
