"""A Kalman filter that learns a regression as it goes, finds jumps, and can be stopped and continued.

It filters the model of `regression.py` reading by reading, with the coefficients among its states. Beside the mean it
carries what a jump at each recent time would have left in the filter's error (Willsky and Jones, 1976). That gives
each jump's Bayes factor, and the exact correction once one is accepted, without going back.

A jump is a step of the level, or a turn of its drift: wear that sets in or stops.
"""

from __future__ import annotations

import copy
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dger

from torchprog.arrays import Floats, Mask
from torchprog.statespace.regression import Jump, Moves, Rows

# A reading further than this many standard deviations from its prediction counts as if it lay just so far. The
# surprise is put down to the noise and to the disturbance, in the shares that they usually have.
_FARTHEST = 3.5
# The logarithm of the Bayes factor at which a step is accepted (a turn needs half as much again), and the least step.
_EVIDENCE, _LEAST_STEP = 7.0, 0.015
# Prior standard deviations: of a step, and of what a turn adds to the level in one `Watch.lasting`.
STEP, _TURN = 0.15, 0.003
# The candidates: so many steps, over about two of `Watch.lasting`, and so many turns, one in each.
_STEPS, _TURNS = 60, 24
_FEWEST = 3
# Where the errors have been this many times their expected variance, over about so many readings, the noise and the
# disturbance grow with them. A map that fails in a new season then widens the interval, and is not read as steps.
_RESTLESS, _RECENT = 1.4, 100


class Watch(NamedTuple):
    """What the tracker looks for. The level is the first state.

    Attributes:
        slope: The health at the reference conditions is slope·state, shape (states,).
        passing: Zero, but one for the last state if that is a passing disturbance, shape (states,).
        rate: Which state is the level's derivative.
        lasting: How long a change must last to be a step.
        readings: How many readings that usually is.
    """

    slope: Floats
    passing: Floats
    rate: int
    lasting: float
    readings: int


class Known(NamedTuple):
    """What was known at each reading. All have the steps on their first axis.

    Attributes:
        change: The mean and variance of the health less its average over the baseline so far, shape (steps, 2).
        predicted: The mean and variance of the reading before it was seen, shape (steps, 2).
        spread: The reading's variance, as it was counted, over that of a usual one.
        shock: The variance that was added to the disturbance's.
        mean: Of the moving states, shape (steps, states).
        cov: Shape (steps, states, states).
    """

    change: Floats
    predicted: Floats
    spread: Floats
    shock: Floats
    mean: Floats
    cov: Floats


@dataclass
class Tracker:
    """The filter after `done` readings.

    Its state holds the moving states, the baseline's total, the size of the latest step, and the coefficients.

    Attributes:
        done: How many readings it has seen.
        counted: How many of them were in the baseline period.
        mean: Shape (state,).
        cov: Shape (state, state).
        traces: What a unit of each candidate jump would have left unexplained, shape (candidates, state).
        candidates: The rows are each one's reading, time, score and information. An empty one has no information.
        shown: The health that each recent reading showed by itself, in a ring.
        jumps: Those that were accepted.
        sizes: For each step among them, the mean and variance of its size, as last known.
        unrest: The recent variance of the errors over the fitted one, by their differences, which a step spares.
        surprise: The last error, in standard deviations.
    """

    done: int
    counted: int
    mean: Floats
    cov: Floats
    traces: Floats
    candidates: Floats
    shown: Floats
    jumps: list[Jump]
    sizes: list[tuple[float, float]]
    unrest: float = 1.0
    surprise: float = 0.0

    @classmethod
    def start(cls, first: Floats, features: int, watch: Watch) -> Tracker:
        """Before any reading, with `first` as the covariance of the moving states."""
        states, count = len(first), _STEPS + _TURNS
        cov = np.diag(np.r_[np.zeros(states + 2), np.ones(features)])
        cov[:states, :states] = first
        ring = np.zeros((_TURNS + 4) * watch.readings + _STEPS)
        return cls(0, 0, np.zeros(len(cov)), cov, np.zeros((count, len(cov))), np.zeros((4, count)), ring, [], [])

    def after(self, moves: Moves, rows: Rows, times: Floats, baseline: Mask, watch: Watch) -> tuple[Tracker, Known]:
        """The filter after these further readings, and what it knew at each. `baseline` marks those in that period."""
        self = copy.deepcopy(self)
        steps, k = rows.design.shape
        known = Known(*(np.zeros((steps, *shape)) for shape in ((2,), (2,), (), (), (k + 1,), (k + 1, k + 1))))
        designs = np.hstack([rows.design, np.zeros((steps, 2)), rows.features])
        mean, cov, traces, (_, _, score, information) = self.mean, self.cov, self.traces, self.candidates
        stride, usual = -(-5 * watch.readings // (2 * _STEPS)), float(moves.noise[0])
        priors = np.r_[np.full(_STEPS, STEP**2), np.full(_TURNS, (_TURN / watch.lasting) ** 2)]
        lasting = watch.slope + watch.passing
        for t, (gap, h, y) in enumerate(zip(moves.gap.tolist(), designs, rows.y.tolist(), strict=True)):
            transition = moves.transition[gap, 0]
            mean[:k], traces[:, :k] = transition @ mean[:k], traces[:, :k] @ transition.T
            cov[:k] = transition @ cov[:k]
            cov[:k, :k] = cov[:k, :k] @ transition.T + moves.state_noise[gap, 0]
            cov[k:, :k] = cov[:k, k:].T
            growth, fresh = max(self.unrest / _RESTLESS, 1), moves.state_noise[gap, 0, -1, -1] * watch.passing[-1]
            if growth > 1:
                known.shock[t] = (growth - 1) * fresh
                cov[k - 1, k - 1] += known.shock[t]
            if self.done % stride == 0:
                self._propose(self.done // stride % _STEPS, 0, times[t])
            if self.done % watch.readings == 0:
                self._propose(_STEPS + self.done // watch.readings % _TURNS, watch.rate, times[t])
            if baseline[t]:
                mean[k] += watch.slope @ mean[:k]
                traces[:, k] += traces[:, :k] @ watch.slope
                cov[k] += watch.slope @ cov[:k]
                cov[:, k] += cov[:, :k] @ watch.slope

            cross, predicted, effects = cov @ h, float(h @ mean), traces @ h
            own, error = float(cross @ h), y - predicted
            known.predicted[t] = predicted, (expected := own + growth * usual * rows.spread[t])
            variance = max(expected, (error / _FARTHEST) ** 2)
            surprise, shock = error / variance**0.5, 0.0
            self.unrest += (growth * (surprise - self.surprise) ** 2 / 2 - self.unrest) / _RECENT
            self.surprise = surprise
            if variance > expected:
                shock = (variance - expected) * fresh / (fresh + usual * rows.spread[t])
                known.shock[t] += shock
                cov[k - 1, k - 1] += shock
                cross[k - 1] += shock
            known.spread[t] = (variance - own - shock) / usual
            self.shown[self.done % len(self.shown)] = lasting @ mean[:k] + error
            mean += cross * (error / variance)
            dger(-1 / variance, cross, cross, a=cov.T, overwrite_a=True)
            dger(-1 / variance, cross, effects, a=traces.T, overwrite_a=True)
            score += effects * (error / variance)
            information += effects**2 / variance
            self.done += 1
            if (score**2 > 2 * _EVIDENCE * information).any():
                self._judge(priors, times[t], watch)
            known.mean[t], known.cov[t] = mean[: k + 1], cov[: k + 1, : k + 1]

        self._note_size(k + 1)
        counts, self.counted = self.counted + baseline.cumsum(), self.counted + int(baseline.sum())
        contrast = np.column_stack([np.tile(watch.slope, (steps, 1)), -1 / np.maximum(counts, 1)])
        known.change[:, 0] = (known.mean * contrast).sum(1)
        known.change[:, 1] = np.einsum("ti,tij,tj->t", contrast, known.cov, contrast)
        return self, known._replace(mean=known.mean[:, :k], cov=known.cov[:, :k, :k])

    def _propose(self, slot: int, state: int, time: float) -> None:
        self.traces[slot] = 0
        self.traces[slot, state] = 1
        self.candidates[:, slot] = self.done, time, 0, 0

    def _note_size(self, slot: int) -> None:
        if self.sizes:
            self.sizes[-1] = float(self.mean[slot]), float(self.cov[slot, slot])

    def _judge(self, priors: Floats, now: float, watch: Watch) -> None:
        """Accept the likeliest jump, if it has lasted and the latest readings still show it."""
        steps, times, score, information = self.candidates
        variance = 1 / (information + 1 / priors)
        evidence = (score**2 * variance + np.log(variance / priors)) / 2
        best = int(evidence.argmax())
        step, size, turn = int(steps[best]), score[best] * variance[best], best >= _STEPS
        age, seen = (now - times[best]) / watch.lasting, self.done - step
        if evidence[best] < _EVIDENCE * (1 + turn / 2) or age < 1 - 1e-9 + turn:
            return
        # Time in which the machine stood still does not show that a change lasts.
        if seen < max(_FEWEST, watch.readings * (2 if turn else 1 / 3)) or step < _FEWEST:
            return
        change = size * (now - times[best]) if turn else size
        before = self.shown.take(range(max(step - 2 * watch.readings, 0), step), mode="wrap")
        latest = self.shown.take(range(self.done - max(min(watch.readings, seen) // 4, 2), self.done), mode="wrap")
        if (np.median(latest) - np.median(before)) / change < 0.6 or (not turn and abs(size) < _LEAST_STEP):
            return
        if not turn:
            self._note_size(slot := len(watch.slope) + 1)
            self.mean[slot] = self.cov[slot] = self.cov[:, slot] = 0
            self.traces[best, slot] = 1
            self.sizes.append((0, 0))
        self.mean += size * self.traces[best]
        self.cov += variance[best] * np.outer(self.traces[best], self.traces[best])
        self.jumps.append(Jump(step, watch.rate if turn else 0, float(priors[best])))
        self.traces[:] = self.candidates[:] = 0
