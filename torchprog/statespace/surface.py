"""A smooth function of the conditions, linear in its coefficients, that stays unsure where no reading has been.

It is a cubic polynomial, and for each condition a chain of hinges that runs outwards from the reference. A hinge is
zero until its condition passes it, so no earlier reading can make the surface sure of a region that comes later.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np

from torchprog.arrays import Floats

# Prior standard deviations, in shares of the response: of the terms of each degree, of the exponent of a power law,
# and of the change in slope over one width.
_DEGREES, _EXPONENT, _BEND = (0.5, 0.1, 0.03), 1.0, 0.02
_KNOTS = np.array([0.0, 0.35, 0.7, 1.1, 1.6, 2.2, 3.0, 4.0])
# Beyond so many widths the higher terms grow slowly, so that a far reading cannot ruin the filter's arithmetic.
_REACH = 6.0
# A logarithm goes on as a straight line below this share of the reference.
_LOWEST = 0.1
# A chiller's widths: of the logarithm of its load, and of its two temperatures in kelvin.
_CHILLER = [0.5, 8.0, 3.0]


class Surface(NamedTuple):
    """The features are zero at the reference, and scaled so that each coefficient is standard normal a priori.

    Attributes:
        reference: The conditions at the centre.
        widths: Of each condition: the distance over which the surface may bend.
        logged: The conditions that are measured by the logarithm of their ratio to the reference.
        powers: Those of which the response may also be a power.
        roughness: Multiplies the hinges.
    """

    reference: list[float]
    widths: list[float]
    logged: list[int]
    powers: list[int]
    roughness: float = 1.0

    @classmethod
    def of_chiller(cls, reference: Floats) -> Surface:
        """For the load, the condenser's temperature and the evaporator's, whose widths hold for any chiller."""
        return cls(reference.tolist(), _CHILLER, [0], [])

    @classmethod
    def of(cls, conditions: Floats, reference: Floats) -> Surface:
        """For any machine, with widths from its conditions, shape (readings, conditions)."""
        widths = np.maximum(2.5 * conditions.std(0), 0.02 * np.abs(reference))
        powers = np.flatnonzero((conditions > _LOWEST * np.abs(reference)).all(0))
        return cls(reference.tolist(), np.where(widths > 0, widths, 1).tolist(), [], powers.tolist())

    @property
    def hinges(self) -> int:
        """How many of the last features are hinges."""
        return len(self.widths) * (2 * len(_KNOTS) - 1)

    def features(self, conditions: Floats) -> Floats:
        """From (readings, conditions) to (readings, features)."""
        reference, count = np.array(self.reference), len(self.widths)
        u = conditions - reference
        u[:, self.logged] = _logarithm(conditions[:, self.logged] / reference[self.logged])
        u /= self.widths
        near = _REACH * np.arcsinh(u / _REACH)
        terms = [
            _DEGREES[degree - 1] * near[:, factors].prod(1, keepdims=True)
            for degree in (2, 3)
            for factors in itertools.combinations_with_replacement(range(count), degree)
            # With many conditions, the mixed terms of the third degree would outnumber all the others.
            if degree == 2 or len(set(factors)) <= max(6 - count, 1)
        ]
        sizes = self.roughness * _BEND * np.sqrt(np.gradient(_KNOTS))
        above, below = (sizes * np.maximum(sign * u[..., None] - _KNOTS, 0) for sign in (1, -1))
        hinges = np.concatenate([above, below[..., 1:]], -1).reshape(len(u), self.hinges)
        laws = _EXPONENT * _logarithm(conditions[:, self.powers] / reference[self.powers])
        return np.hstack([_DEGREES[0] * u, laws, *terms, hinges])


def _logarithm(ratio: Floats) -> Floats:
    return np.log(np.maximum(ratio, _LOWEST)) + np.minimum(ratio / _LOWEST - 1, 0)
