"""A machine's response as the tracker sees it: the physics if there is any, the health states, and the surface."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchprog.arrays import Floats
from torchprog.models.health.groundwork import conditions_for
from torchprog.statespace.extended import linearise
from torchprog.statespace.physics import CHILLERS, Physics, ScaledPhysics
from torchprog.statespace.regression import Rows
from torchprog.statespace.surface import Surface

NO_PHYSICS = "none"

# Far from the fitted conditions, physics may give next to nothing. It is held above this share of the usual response.
_LEAST_RESPONSE = 0.02
_MOST_TILT = 2.0


class ResponseMap:
    """link(response / scale) = link(physics) + effects(conditions)·health + surface(conditions)

    The link is the logarithm, or for a response that is not always positive the identity. The physics is taken at its
    best constant states, and the effects are those of its level and tilts there. Without physics there is only a level.

    Args:
        physics: Or None.
        names: Of the log's conditions.
        scaling: The arguments of the `ScaledPhysics`, or without physics just the `scale`.
        surface: The fields of the `Surface`.
        logarithmic: Which link.
        centre: The linked response at the reference conditions, if the physics is absent or is taken as a `trend`.
        trend: Coefficients of the surface that stand in for the physics, or None.
    """

    def __init__(
        self,
        physics: Physics | None,
        names: tuple[str, ...],
        scaling: dict[str, Any],
        surface: dict[str, Any],
        logarithmic: bool,
        centre: float,
        trend: list[float] | None = None,
    ) -> None:
        self.trend = trend
        self.physics = None if physics is None else ScaledPhysics(physics, **scaling)
        self.name = NO_PHYSICS if physics is None else physics.name
        self.names, self.scaling, self.surface = names, scaling, Surface(**surface)
        self.logarithmic, self.centre, self.scale = logarithmic, centre, scaling["scale"]
        self.count = 1 if physics is None else len(physics.guesses)
        self.slope = self.expected(np.array([self.surface.reference]))[1][0]

    @classmethod
    def fit(
        cls, physics: Physics | None, names: tuple[str, ...], values: Floats, surface: Surface, size: float | None
    ) -> ResponseMap:
        """From steady readings. `size` is that of a response which is not always positive, and None for any other."""
        response, conditions, centre = values[:, 0], values[:, 1:], 0.0
        if physics is None:
            scaling: dict[str, Any] = {"scale": size or float(np.median(response))}
            y = response / scaling["scale"]
            centre = _regression(surface.features(conditions), np.log(y) if size is None else y)[0]
        else:
            given, reference = (conditions_for(physics, names, x) for x in (conditions, np.array(surface.reference)))
            scaling = ScaledPhysics.fit(physics, given, torch.tensor(response), reference).arguments()
            scaling["scale"] = size or scaling["scale"]
        return cls(physics, names, scaling, surface._asdict(), size is None, centre)

    def smoothed(self, conditions: Floats) -> ResponseMap:
        """The same with a chiller's physics taken as the polynomial that matches it over these conditions.

        Fitted on a summer, such physics may give no power at all in winter, and no smooth surface could mend that.
        """
        if self.physics is None or self.physics.physics.function not in CHILLERS.values():
            return self
        features = self.surface.features(conditions)[:, : -self.surface.hinges]
        centre, trend = _regression(features, self.expected(conditions)[0])
        arguments: dict[str, Any] = {**self.arguments(), "centre": centre, "trend": trend.tolist()}
        return ResponseMap(self.physics.physics, **arguments)

    def arguments(self) -> dict[str, Any]:
        """All that builds this again, but for the physics."""
        shape = {
            "surface": self.surface._asdict(),
            "logarithmic": self.logarithmic,
            "centre": self.centre,
            "trend": self.trend,
        }
        return {"names": self.names, "scaling": self.scaling} | shape

    def link(self, response: Floats) -> Floats:
        return np.log(response / self.scale) if self.logarithmic else response / self.scale

    def expected(self, conditions: Floats) -> tuple[Floats, Floats]:
        """The linked physics, shape (readings,), and the effects of the health states, shape (readings, states)."""
        if self.physics is None:
            return np.full(len(conditions), self.centre), np.ones((len(conditions), 1))
        given = conditions_for(self.physics.physics, self.names, conditions)
        value, slopes = (x[:, 0].numpy() for x in linearise(self._linked, given.new_zeros(self.count), given))
        slopes[:, 1:] = _MOST_TILT * np.tanh(slopes[:, 1:] / _MOST_TILT)
        if self.physics.physics.function in CHILLERS.values():
            slopes[:, 0] = 1  # A chiller's physics can scale its power only over the conditions that it was fitted on.
        if self.trend is not None:
            value = self.centre + self.surface.features(conditions)[:, : len(self.trend)] @ self.trend
        return value, slopes

    def rows(self, values: Floats, spread: Floats, passing: Floats) -> Rows:
        """Steady readings as a regression. `passing` marks the disturbance among the moving states."""
        value, slopes = self.expected(values[:, 1:])
        design = np.tile(passing, (len(values), 1))
        design[:, : self.count] = slopes
        return Rows(self.link(values[:, 0]) - value, self.surface.features(values[:, 1:]), design, spread)

    def states(self, health: Tensor) -> tuple[Tensor, Tensor]:
        """The physical states, and their Jacobian, for levels and tilts of shape (readings, states).

        The level is moved until the physics itself gives the tracked response at the reference conditions.
        """
        if self.physics is None:
            return health, health.new_ones(len(health), 1, 1)
        reference, slope, moved = self.physics.reference, torch.from_numpy(self.slope), health.clone()
        target = self._linked(0 * health[:1], reference)[:, 0] + health @ slope
        for _ in range(4):
            value, slopes = (x[:, 0] for x in linearise(self._linked, moved, reference))
            moved[:, 0] += ((target - value) / slopes[:, 0]).nan_to_num(0, 0, 0).clamp(-0.5, 0.5)
        jacobian = torch.eye(self.count, dtype=health.dtype).repeat(len(health), 1, 1)
        jacobian[:, 0] += ((slope - slopes) / slopes[:, :1]).nan_to_num(0, 0, 0)
        return self.physics.states(moved), self.physics.basis @ jacobian

    def _linked(self, health: Tensor, conditions: Tensor) -> Tensor:
        assert self.physics is not None
        value = self.physics(health, conditions)
        if not self.logarithmic:
            return value
        return (_LEAST_RESPONSE * (1 + torch.nn.functional.softplus(value / _LEAST_RESPONSE - 1))).log()


def _regression(features: Floats, y: Floats) -> tuple[float, Floats]:
    """The intercept and the coefficients, under their prior and a rough fit."""
    mean = features.mean(0)
    gram = (features - mean).T @ (features - mean) + 1e-5 * len(y) * np.eye(len(mean))
    coefficients = np.linalg.solve(gram, (features - mean).T @ y)
    return float(y.mean() - mean @ coefficients), coefficients
