"""What a plan would have done to units whose ends are known."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import torch

from torchprog.calibration.heldout import assign_folds
from torchprog.calibration.track import Track
from torchprog.data.fleet import Fleet
from torchprog.models.base import Model
from torchprog.planning.timing import Outlook, Timing
from torchprog.prognosis import Prognosis

_MOST_LOOKS = 8000
_MOST_UNITS = 400


class Replay(NamedTuple):
    """The outcome of following a plan.

    Attributes:
        failures: Those that the units had.
        caught: How many of them a replacement would have come before.
        early: The parts that it would have replaced with more than half their life left.
        step: The time between two looks at a unit.
    """

    failures: int
    caught: int
    early: int
    step: float


def replay(track: Track, planned: float, unplanned: float, rate: float, window: float) -> Replay:
    """Plan about once a window, as far as the track allows, and replace each unit at the first time that is due.

    `rate` is what running time is worth.
    """
    gaps = np.diff(track.age)[np.diff(track.unit) == 0]
    spacing = float(np.median(gaps)) if len(gaps) else window
    every = max(round(window / spacing), 1)
    prognosis = Prognosis(track.unit.tolist(), track.age, track.curves())
    ones = torch.ones_like(prognosis.age)
    best = Timing.of(Outlook.of(prognosis, planned * ones, unplanned * ones[:, None]), rate * ones).best.numpy()
    looked = pd.Series(track.unit).groupby(track.unit).cumcount().to_numpy() % every == 0
    acts = looked & (best < every * spacing) & (best < track.rul)
    table = pd.DataFrame({"at": np.where(acts, track.age + best, np.inf), "end": track.age + track.rul})
    units = table.assign(failed=track.failed, weight=track.weight).groupby(track.unit).min()
    kinds = units["failed"], units["failed"] & (units["at"] < np.inf), units["at"] < units["end"] / 2
    failures, caught, early = (round(units["weight"] @ each) for each in kinds)
    return Replay(failures, caught, early, every * spacing)


def cross_validated_track(model: Model, history: Fleet, window: float, seed: int) -> Track | None:
    """Predict each half of the units once a window, by a model of the other half. None if a half has no failure."""
    half = assign_folds(history, 2, seed)
    if not all(history.failed[half == k].any() for k in (0, 1)):
        return None
    chosen = np.sort(np.random.default_rng(seed).permutation(len(history))[:_MOST_UNITS])
    watched = (history.sound - history.entry)[chosen]
    step = max(window, watched.sum() / _MOST_LOOKS)
    looks = np.ceil(watched / step).astype(np.int64)
    index = chosen.repeat(looks)
    age = history.entry[index] + step * (np.arange(len(index)) - (looks.cumsum() - looks).repeat(looks))
    parts = []
    for k in np.unique(half[index]):
        fitted = type(model)(**model.options()).fit(history.select(half != k))
        for rows in np.array_split(own := np.flatnonzero(half[index] == k), len(own) // 1000 + 1):
            units = history.select(index[rows])
            outcomes = index[rows], age[rows], units.sound - age[rows], units.failed, units.weight
            parts.append(Track.of_prognosis(*outcomes, fitted.predict(units.at(age[rows]), seed)))
    return Track._make(map(np.concatenate, zip(*parts, strict=True))) if parts else None
