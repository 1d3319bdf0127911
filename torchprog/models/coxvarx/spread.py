"""From the matches' paths to one survival curve, with a spread that is learned on held-out units."""

from typing import NamedTuple

import numpy as np
import torch
from scipy import optimize, special
from torch import Tensor

from torchprog.calibration.heldout import HeldOut
from torchprog.curves import survival_at
from torchprog.models.coxvarx.stages import Trace
from torchprog.survival.lifetimes import Lifetimes

_NODES = 96
_GRID = 161
_NEVER = 1.25  # Where a path that stays above its threshold is taken to cross, in lengths of the forecast.
_LEAST_SHARE = 1e-3


class Crossings(NamedTuple):
    """What the curves of some units are made from. Times are in mean training lives.

    Attributes:
        nodes: Times since the last reading, shape (units, nodes). All units have the same.
        scores: `Paths.scores` at those times, shape (units, matches, nodes).
        weights: Of the matches, all zero for a unit with no readings, shape (units, matches).
        silence: The time from the last reading to the prediction, shape (units,).
        horizons: The grid of the curves, shape (units, grid). All units have the same.
        by_age: Survival on that grid, from age alone.
    """

    nodes: Tensor
    scores: Tensor
    weights: Tensor
    silence: Tensor
    horizons: Tensor
    by_age: Tensor

    @classmethod
    def of(
        cls, trace: Trace, step: float, matches: int, relaxation: float, lifetimes: Lifetimes, age: np.ndarray
    ) -> "Crossings":
        scores = trace.paths.scores()
        longest = scores.shape[-1] - 1
        nodes = np.unique((longest * np.linspace(0, 1, _NODES) ** 2).round().astype(int))
        horizons = torch.from_numpy(3 * longest * step * np.linspace(0, 1, _GRID) ** 2.5).expand(len(age), -1)
        unfilled = (0, 0), (0, matches - scores.shape[1])  # Folds may differ in how many records they have.
        prior = lifetimes.curves(torch.tensor(age))
        assert prior.survival is not None
        return cls(
            torch.from_numpy(nodes * step).expand(len(age), -1),
            torch.from_numpy(np.pad(scores[..., nodes], (*unfilled, (0, 0)))),
            torch.from_numpy(np.pad(trace.matches.weights(relaxation), unfilled)),
            torch.from_numpy(trace.panel.silence),
            horizons,
            survival_at(prior.horizons, prior.survival[:, 0], horizons),
        )


class Spread(NamedTuple):
    """RUL = stretch * (crossing + delay) * exp(blur * standard normal), or with a small chance, as by age alone.

    The defaults serve where too few units have failed to learn from, and draw a small fleet's values towards them.

    Attributes:
        deviation: Multiplies the paths' standard deviations.
        stretch: Takes out a bias.
        delay: In mean training lives. A unit that is below its threshold has still not failed.
        blur: Stands for what a few matches cannot show of the variety among units.
        fading: The odds of `by_age` grow with this power of what remains, since paths say less of the far future.
        by_age: The weight of the prediction from age alone, where the paths expect a third of a life to remain.
    """

    deviation: float = 0.4
    stretch: float = 1.0
    delay: float = 0.015
    blur: float = 0.25
    fading: float = 1.0
    by_age: float = 0.2

    def survival(self, crossings: Crossings, planned: Crossings | None = None) -> Tensor:
        """Shape (units, grid).

        Args:
            crossings: Under the forecast conditions.
            planned: Under the conditions to use in their place. The part that comes from age alone keeps its weight,
                and is sped up or slowed down as much as the paths are.
        """
        nodes, horizons, by_age = crossings.nodes[0], crossings.horizons[0], crossings.by_age
        times = torch.cat([nodes[:1], (nodes[1:] + nodes[:-1]) / 2, _NEVER * nodes[-1:]])
        mass = self._mass(crossings)
        remaining = (mass @ times + self.delay)[:, None]
        share = torch.sigmoid(special.logit(self.by_age) + self.fading * (3 * remaining).log()).clamp_min(_LEAST_SHARE)
        if planned is not None:
            mass = self._mass(planned)
            by_age = survival_at(horizons, by_age, horizons * remaining / (mass @ times + self.delay)[:, None])
        survival = mass @ torch.special.ndtr(
            (self.stretch * (times[:, None] + self.delay) / horizons).log() / self.blur
        )
        if crossings.silence.any():
            # Having lasted through a silence shifts weight from the paths that would have failed in it.
            survival = survival_at(horizons, survival, horizons + crossings.silence[:, None])
        survival = (1 - share) * survival + share * by_age
        return survival / survival[:, :1]

    def _mass(self, crossings: Crossings) -> Tensor:
        """The chance of being across already, of crossing between nodes, and of neither. Shape (units, nodes + 1)."""
        crossed = (crossings.weights[..., None] * torch.special.ndtr(crossings.scores / self.deviation)).sum(1)
        total = crossings.weights.sum(1, keepdim=True)
        return crossed.diff(prepend=torch.zeros_like(total), append=total).clamp_min(0)


def fit_spread(crossings: Crossings, held_out: HeldOut, failures: int) -> Spread:
    """Minimise two proper scores together: the CRPS minds the long RULs, the log loss the short ones and the tails."""
    widths = np.array([1.0, 0.5, 1.0, 0.7, 0.6, 2.0])
    centre = np.r_[np.log(Spread()[:-1]), special.logit(Spread().by_age)]

    def spread(point: np.ndarray) -> Spread:
        *logs, share = centre + widths * point.clip(-3, 3)
        return Spread._make([*np.exp(logs).tolist(), float(special.expit(share))])

    def loss(point: np.ndarray) -> float:
        curves = crossings.horizons, spread(point).survival(crossings)
        score = held_out.crps(*curves).mean().clamp_min(1e-12).log() + held_out.log_loss(*curves).mean()
        return float(score) + point @ point / (2 * failures)

    simplex = np.vstack([np.zeros(len(widths)), np.diag([-0.7, -0.4, 0.7, 0.7, 0.7, -0.7])])
    options = {"initial_simplex": simplex, "xatol": 0.1, "fatol": 2e-3, "maxfev": 150}
    return spread(optimize.minimize(loss, simplex[0], method="Nelder-Mead", options=options).x)
