"""Fitting Stack's members, and getting their predictions of units that they have not seen."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from torchprog.arrays import Floats, Integers
from torchprog.calibration.heldout import Curve, HeldOut, assign_folds
from torchprog.calibration.pool import MOST_UNITS
from torchprog.calibration.retiming import overall, padded
from torchprog.data.fleet import Fleet
from torchprog.errors import DataError, DataWarning, FitError, OptionError, TorchprogWarning
from torchprog.models.joint.model import JointModel
from torchprog.models.lifeclock import LifeClock
from torchprog.models.stack.examples import Groundwork
from torchprog.models.stack.learner import HistoryLearner
from torchprog.models.stack.members import MEMBERS, Member, SelfJudging
from torchprog.models.stack.network import Network
from torchprog.models.stack.sketch import Sketch
from torchprog.training.batches import sample_failures

if TYPE_CHECKING:
    import lightning as L

_BREAKDOWNS = (FitError, DataError, torch.linalg.LinAlgError, np.linalg.LinAlgError)
_AHEAD, _BEYOND_CHANCE = 0.05, 2.0  # A plain lead is this fraction of the CRPS, and so many standard errors.
_FOR_FOREST = 80  # With fewer failures, even a wrong model can beat the forest plainly.
_WORTH_MORE = 0.25  # A Network of this weight is trained again, for longer.
_MARGIN = 0.1  # A member whose CRPS is higher than the best one's by this fraction adds next to nothing to it.


@dataclass
class Trials:
    """The members of one fit, and their predictions of training units that they had not seen.

    Attributes:
        members: Each a `Member`.
        positions: In `fleet`, of the unit of each of `held`'s predictions.
        curves: Of each member that is still in the running.
        scores: The CRPS of each of those, shape (predictions,).
        notes: The warnings of each member that has been fitted to the whole fleet, to pass on if it is used.
        common: What the learners share.
    """

    fleet: Fleet
    held: HeldOut
    positions: Integers
    members: dict[str, Any]
    trainer: "L.Trainer | None"
    seed: int
    curves: dict[str, Curve] = field(default_factory=dict)
    scores: dict[str, Floats] = field(default_factory=dict)
    notes: dict[str, list[Warning]] = field(default_factory=dict)
    common: list[Groundwork] = field(default_factory=list)

    def run(self) -> None:
        """Judge every member that may help. The slow ones come last, when it is known what they have to beat."""
        whole = self.members.get("LifeClock")
        if sketch := isinstance(whole, LifeClock) and Sketch.in_place_of(whole, self.fleet):
            self.members["LifeClock"] = sketch
        costly = [name for name in self.members if MEMBERS[name].costly]
        for name in [name for name in self.members if name not in costly]:
            self._judge(name)
        if sketch and whole:
            if self._agreed(self._plainly_behind("LifeClock")):
                return  # The sensors follow no smooth curves. The sketch stays, to forecast them.
            self._replace("LifeClock", whole)
        # Where failure comes at a set point of the curves, there is nothing for a model of random failures to add.
        if not self._agreed(self._plainly_ahead("LifeClock", of="Forest")):
            for name in costly:
                self._judge(name)

    def refined(self, shares: dict[str, float]) -> bool:
        """Give a full fit to a member that has earned it by its share of the pool. False if there is none."""
        brief = self.members.get("Network")
        if not isinstance(brief, Network) or brief.thorough or not self._agreed(shares.get("Network", 0) > _WORTH_MORE):
            return False
        self._replace("Network", replace(brief, thorough=True))
        return True

    def _replace(self, name: str, member: Member) -> None:
        self.members[name] = member
        self.notes.pop(name, None)
        self._judge(name)

    def drop(self, name: str) -> None:
        self.curves.pop(name, None)
        self.scores.pop(name, None)

    def _judge(self, name: str) -> None:
        """By its own ensemble if that leaves units out, and else by fitting it again."""
        member = self.members[name]
        if isinstance(member, JointModel) and member.modes == "auto" and self._has_one_mode("LifeClock"):
            member.modes = 1  # LifeClock has tried whether more would predict better.
        with self._surviving(name):
            if not isinstance(member, SelfJudging):
                curve = self._refitted(member, MEMBERS[name].costly)
            elif self.fit(name):
                with torch.no_grad():
                    curve = member.held_out_curves(self.fleet, self.held.running, self.positions)
            else:
                curve = None
            if curve is not None:
                if not all(part.isfinite().all() for part in curve):
                    raise FitError("Its predictions of held-out units are not finite.")
                self.curves[name], self.scores[name] = curve, self.held.crps(*curve).numpy(force=True)

    def _plainly_ahead(self, name: str, of: str) -> bool:
        if not {name, of} <= set(self.scores) or self.held.failures < _FOR_FOREST:
            return False
        gain, error, _ = self.held.gain(self.scores[name], self.scores[of])
        return gain > max(_AHEAD, _BEYOND_CHANCE * error)

    def _plainly_behind(self, name: str) -> bool:
        """Whether it gains less than half as much over age alone as the best member does."""
        if name not in self.scores:
            return False
        best = min(self.scores.values(), key=np.sum)
        gain, error, _ = self.held.gain(best, (best + self.scores["AgeOnly"]) / 2)
        return gain > _BEYOND_CHANCE * error and 2 * self.scores[name].sum() > (best + self.scores["AgeOnly"]).sum()

    def _agreed(self, verdict: bool) -> bool:
        """Unlike processors may break a near tie differently."""
        return self.trainer.strategy.broadcast(verdict) if self.trainer else verdict

    def fit(self, name: str) -> bool:
        """Fit a member to the whole fleet, unless that is done. False if it broke down, and is out."""
        if name not in self.notes:
            if isinstance(self.members[name], HistoryLearner):
                self.members[name].common = self.common
            with self._surviving(name):
                with warnings.catch_warnings(record=True, action="always") as caught:
                    self.members[name].fit(self.fleet, self.trainer)
                # Stack says itself what there is to say about the data.
                notes = [each.message for each in caught if isinstance(each.message, TorchprogWarning)]
                self.notes[name] = [note for note in notes if not isinstance(note, DataWarning)]
        return name in self.notes

    def _has_one_mode(self, name: str) -> bool:
        return name in self.notes and len(self.members[name].mode_labels) == 1

    def _refitted(self, member: Member, costly: bool) -> Curve | None:
        """Cross-validate. A costly member that is plainly outdone in the first fold gives None."""
        fold = assign_folds(self.fleet, 3 if costly else 10, self.seed)
        sample = sample_failures(self.fleet.failed, self.seed, MOST_UNITS) if costly else np.arange(len(self.fleet))
        parts: list[Curve] = []
        order: list[Integers] = []
        for k in np.unique(fold[self.positions]):
            rows, rest = np.flatnonzero(fold[self.positions] == k), sample[fold[sample] != k]
            # A lone failure cannot be held out: nothing would be left to learn from.
            others = self.fleet.select(rest if self.fleet.failed[rest].any() else sample)
            with warnings.catch_warnings(action="ignore"):
                try:
                    fitted = type(member)(**member.options()).fit(others, self.trainer)
                except OptionError as error:  # The whole fleet has units enough for the option, and this fold has not.
                    raise FitError(str(error)) from error
                with torch.no_grad():
                    parts.append(overall(fitted.predict_curves(self.held.running.select(rows), self.seed)))
            if costly and not order and self._outdone(rows, parts[0]):
                return None
            order.append(rows)
        back, size = np.argsort(np.concatenate(order)), max(grid.shape[1] for grid, _ in parts)
        grid, survival = (torch.cat([padded(each, size) for each in half])[back] for half in zip(*parts, strict=True))
        return grid, survival

    def _outdone(self, rows: Integers, curve: Curve) -> bool:
        """Whether LifeClock beats the curves of some predictions, and the best member by a margin beyond chance."""
        if "LifeClock" not in self.scores:
            return False
        spread = np.searchsorted(rows, np.arange(len(self.positions))).clip(max=len(rows) - 1)
        own = self.held.crps(curve[0][spread], curve[1][spread]).numpy(force=True)[rows]
        best = min((each[rows] for each in self.scores.values()), key=np.sum)
        excess = np.bincount(np.unique(self.positions[rows], return_inverse=True)[1], own - best)
        error = excess.std() * np.sqrt(len(excess))
        margin = max(_MARGIN * best.sum(), 1.5 * error) if self.held.failures < _FOR_FOREST else error
        return bool(len(excess) >= 5 and excess.sum() > margin and own.sum() > self.scores["LifeClock"][rows].sum())

    @contextmanager
    def _surviving(self, name: str) -> Iterator[None]:
        try:
            yield
        except _BREAKDOWNS as error:
            if name == "AgeOnly":
                raise
            self.drop(name)
            warnings.warn(f"Stack goes without {name}, which could not be fitted. {error}", DataWarning, stacklevel=2)
