"""The units that a prognosis is about, as the model sees them, and the blend of two prognoses of one unit."""

import re
import warnings
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchprog.arrays import Floats, Integers
from torchprog.curves import Curves, Draws, Signals, survival_at
from torchprog.data.fleet import Fleet
from torchprog.errors import DataWarning
from torchprog.models.usable import gathered
from torchprog.preparation.cleaning import Cleaned, Cleaning
from torchprog.preparation.experience import rescaled_message
from torchprog.preparation.findings import summary
from torchprog.preparation.schema import Schema


class Prepared(NamedTuple):
    """A fleet in standard form, and what there is to say about it.

    Attributes:
        belief: The probability that a unit's readings in doubt, which `fleet` lacks, are true. Shape (units,).
        cautions: One a unit.
        doubts: Warnings about the fleet.
        aside: The table of what was set aside, if anything was.
    """

    fleet: Fleet
    belief: Floats
    cautions: list[str]
    doubts: list[str]
    aside: pd.DataFrame | None

    @classmethod
    def of(cls, given: Fleet, cleaned: Cleaned, schema: Schema) -> "Prepared":
        standard, cautions, doubts = schema.review(cleaned.fleet)
        if not len((findings := cleaned.findings).rows):
            return cls(standard, cleaned.belief, cautions, doubts, None)
        # A row with nothing left is no reading: models that count from the latest one must not count from there.
        kept = np.ones(len(standard.times), bool)
        kept[findings.rows] = ~np.isnan(standard.values[findings.rows]).all(1)
        standard = standard.changed(
            offsets=np.append(0, kept.cumsum())[standard.offsets],
            times=standard.times[kept],
            values=standard.values[kept],
            condition_values=standard.condition_values[kept],
        )
        doubts = [*map(rescaled_message, findings.rescaled(given)), *doubts]
        return cls(
            standard, cleaned.belief, joined(findings.cautions(given), cautions), doubts, findings.to_frame(given)
        )


@dataclass
class Query:
    """The units at `index` in a fleet, as they were known at `age`.

    Attributes:
        fleet: Aligned or not.
        whole: All of them in standard form, where they are the fleet's own units at their own ages and fit in memory.
            Otherwise each run is cut, and only then screened, so that no verdict rests on a later reading.
    """

    fleet: Fleet
    index: Integers
    age: Floats
    schema: Schema
    cleaning: Cleaning
    whole: Prepared | None = None
    _said: list[str] = field(default_factory=list)
    _aside: list[pd.DataFrame] = field(default_factory=list)

    def hold_whole(self) -> None:
        self.whole = self._prepare(self.fleet, note=True)

    def first_look(self, part: slice) -> tuple[Fleet, Floats, list[str]]:
        """A run of units with their beliefs and cautions. Warnings are kept for `warn`."""
        if self.whole:
            return self.running(part), self.whole.belief[part], self.whole.cautions[part]
        fleet, belief, cautions, *_ = self._prepare(self._cut(part), note=True)
        return fleet, belief, cautions

    def running(self, part: Integers | slice, believe: bool = False) -> Fleet:
        """Some of the units, with their outcomes hidden. `believe` keeps the readings that are in doubt."""
        if believe or not self.whole:
            return self._prepare(self._cut(part), believe=believe).fleet
        chosen = self.whole.fleet.select(part)
        return chosen.at(chosen.age)

    def warn(self) -> None:
        """Say each kind of thing once, however many runs it came up in."""
        kinds: dict[str, str] = {}
        for message in self._said:
            kinds.setdefault(message if self.whole else re.sub(r"'[^']*'|and \d+ more|[\d\W]", "", message), message)
        aside = [summary(pd.concat(self._aside).drop_duplicates(["unit", "sensor", "time"]))] if self._aside else []
        self._said, self._aside = [], []
        for message in (*kinds.values(), *aside):
            warnings.warn(message, DataWarning, stacklevel=4)

    def _cut(self, part: Integers | slice) -> Fleet:
        return gathered(self.fleet.select(self.index[part])).at(self.age[part])

    def _prepare(self, fleet: Fleet, believe: bool = False, note: bool = False) -> Prepared:
        with warnings.catch_warnings(record=True, action="always", category=DataWarning) as caught:
            fleet = self.schema.align(fleet)
            prepared = Prepared.of(fleet, self.cleaning.apply(fleet, hindsight=True, believe=believe), self.schema)
        if note:
            self._said += [*(str(each.message) for each in caught), *prepared.doubts]
            self._aside += [] if prepared.aside is None else [prepared.aside]
        return prepared


def joined(*cautions: Iterable[str]) -> list[str]:
    """Each unit's cautions from several sources, as one."""
    return ["; ".join(filter(None, each)) for each in zip(*cautions, strict=True)]


def blended_curves(curves: Curves, other: Curves, rows: Integers, belief: Floats) -> tuple[Curves, Tensor]:
    """Mix `other` into some rows of `curves`.

    Returns:
        The mixture, and the share of `other` in each unit given each of the curves' modes. Shape (units, modes or 1).
    """
    grid, survival, probs = curves
    weight = grid.new_tensor(belief)[:, None]
    share = weight
    if probs is not None and other.mode_probs is not None:
        probs = probs.clone()
        probs[rows] = torch.lerp(probs[rows], other.mode_probs, weight)
        if survival is not None and survival.shape[1] > 1:
            share = (weight * other.mode_probs / probs[rows].clamp_min(1e-300)).clamp_max(1)
    shares = grid.new_zeros(len(grid), share.shape[1])
    shares[rows] = share
    if survival is None or other.survival is None:
        grid = grid.clone()
        grid[rows] = torch.lerp(grid[rows], other.horizons, weight)
        return Curves(grid, None, probs), shares
    both = torch.cat([grid[rows], other.horizons], 1).sort(1).values
    pair = (grid[rows], survival[rows]), (other.horizons, other.survival)
    first, second = (survival_at(own[:, None], each, both[:, None]) for own, each in pair)
    grid, survival = padded(grid, both.shape[1]), padded(survival, both.shape[1])
    grid[rows], survival[rows] = both, torch.lerp(first, second, share[..., None])
    return Curves(grid, survival, probs), shares


def blended_draws(draws: Draws, other: Draws, share: Tensor) -> Draws:
    """Pool two sets of draws, with the shares of `blended_curves`."""
    share = share[..., None] if share.shape[1] in (1, draws.weight.shape[1]) else share.mean(1)[:, None, None]
    weight = torch.cat([draws.weight * (1 - share), other.weight * share], 2)
    return Draws(torch.cat([draws.survival, other.survival], 2), weight)


def blended_signals(signals: Signals, other: Signals, belief: Tensor) -> Signals:
    """Pool two mixtures. `belief` has the shape (units,)."""
    share = belief[:, None, None]
    pair = signals._replace(weight=signals.weight * (1 - share)), other._replace(weight=other.weight * share)
    return Signals._make(torch.cat(each, 1) for each in zip(*pair, strict=True))


def padded(points: Tensor, size: int) -> Tensor:
    """A copy with `size` points on its last axis. Repeating the first point changes no curve."""
    return torch.cat([points[..., :1].expand(*points.shape[:-1], size - points.shape[-1]), points], -1)
