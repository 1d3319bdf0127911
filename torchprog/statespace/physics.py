"""The physics layer: a machine's response as a function of its conditions and its hidden health states.

Physics is one function of tensors. Its positional arguments are the conditions, named as the log's columns. Its
keyword-only arguments are the health states, with rough values as defaults. It returns something positive that rises
as the machine degrades. The chillers' forms give the power in kW, from the load in kW and temperatures in kelvin.
"""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.optimize import least_squares
from torch import Tensor, nn

from torchprog.errors import OptionError
from torchprog.statespace.extended import linearise

State = Tensor | float

# A combination of states that moves the response by less than this share of what each does alone is not magnified.
_RESOLUTION = 1e-3


def two_state(load: Tensor, t_cond: Tensor, t_evap: Tensor, *, alpha_1: State = 0.0, alpha_2: State = 0.0) -> Tensor:
    """Hajiha et al., equation 26: losses that are linear in the condenser's temperature."""
    return load * (t_cond / t_evap - 1) + alpha_1 + alpha_2 * t_cond


def three_state(
    load: Tensor, t_cond: Tensor, t_evap: Tensor, *, gamma_1: State = 0.0, gamma_2: State = 0.0, gamma_3: State = 0.0
) -> Tensor:
    """Hajiha et al., equation 1."""
    return load * (t_cond / t_evap - 1) - gamma_1 + gamma_2 * t_cond - gamma_3 * t_cond / t_evap


def gordon_ng(
    load: Tensor, t_cond: Tensor, t_evap: Tensor, *, entropy: State = 0.0, leak: State = 0.0, resistance: State = 0.0
) -> Tensor:
    """Gordon and Ng's later form, with entropy production in kW/K, a heat leak in kW and a resistance in K/kW.

    It is solved for the power, which the usual regression has on both sides, so a prediction never sees its target.
    """
    return (load * t_cond + entropy * t_cond * t_evap + leak * (t_cond - t_evap)) / (t_evap - resistance * load) - load


CHILLERS: dict[str, Callable[..., Tensor]] = {each.__name__: each for each in (gordon_ng, three_state, two_state)}
STATE_UNITS = {
    "two_state": {"alpha_1": "kW", "alpha_2": "kW/K"},
    "three_state": {"gamma_1": "kW", "gamma_2": "kW/K", "gamma_3": "kW"},
    "gordon_ng": {"entropy": "kW/K", "leak": "kW", "resistance": "K/kW"},
}


class Physics(NamedTuple):
    """A physics function with what its signature says."""

    function: Callable[..., Tensor]
    name: str
    conditions: list[str]
    guesses: dict[str, float]

    @classmethod
    def of(cls, function: Callable[..., Tensor]) -> Physics:
        name, arguments = getattr(function, "__name__", "physics"), inspect.signature(function).parameters.values()
        conditions = [each.name for each in arguments if each.kind == each.POSITIONAL_OR_KEYWORD]
        guesses = {each.name: each.default for each in arguments if each.kind == each.KEYWORD_ONLY}
        if not (conditions and guesses) or not all(isinstance(guess, int | float) for guess in guesses.values()):
            raise OptionError(
                f"The physics {name} must take its conditions, and after a * its health states, each with a rough "
                f"value as its default: def {name}(load, flow, *, resistance=0.01)."
            )
        return cls(function, name, conditions, guesses)

    def response(self, states: Tensor, conditions: Tensor) -> Tensor:
        """From states (..., states) and conditions (..., conditions) to the response, shape (..., 1)."""
        named = dict(zip(self.guesses, states.unbind(-1), strict=True))
        return self.function(*conditions.unbind(-1), **named)[..., None]


class ScaledPhysics(nn.Module):
    """Physics in coordinates that a filter can tell apart: states = origin + basis @ coordinates.

    A chiller's temperatures move by a few kelvin around 299, so its states are nearly collinear. Here the origin is
    the best constant state, and the coordinates' effects on the response are orthonormal over the log, in units of
    the typical response `scale`. The first, the level, comes as near as the physics allows to scaling the response
    at all conditions alike. The others tilt it.

    No simple physics holds over a whole season, and the states would follow its error as if it were wear. So the
    response may be bent by a factor exp(Σ c[i, j] u[i] u[j]) with constant curvatures c, which end a filter's state.
    Here u = (conditions - reference) @ effects are the relative effects of the two conditions that matter most.
    """

    origin: Tensor
    basis: Tensor
    reference: Tensor
    effects: Tensor

    def __init__(
        self,
        physics: Physics,
        origin: Tensor,
        basis: Tensor,
        reference: Tensor,
        effects: Tensor,
        scale: float,
        linear: bool,
    ) -> None:
        super().__init__()
        self.physics, self.scale, self.linear = physics, scale, linear
        self.curvatures = math.comb(effects.shape[1] + 1, 2)
        for name, value in {"origin": origin, "basis": basis, "reference": reference, "effects": effects}.items():
            self.register_buffer(name, value)

    def arguments(self) -> dict[str, Any]:
        """All that builds this again, but for the physics."""
        return dict(self.named_buffers(remove_duplicate=False)) | {"scale": self.scale, "linear": self.linear}

    def bent(self, conditions: Tensor) -> ScaledPhysics:
        """The same with curvatures, for a log with these conditions."""
        slopes = linearise(lambda x, states: self.physics.response(states, x), conditions, self.origin)[1][:, 0].mean(0)
        slopes = slopes.nan_to_num(0, 0, 0) / self.scale
        strongest = (slopes * conditions.std(0)).abs().argsort(descending=True)[:2]
        effects = slopes.diag()[:, strongest]
        return ScaledPhysics(self.physics, self.origin, self.basis, self.reference, effects, self.scale, linear=False)

    @classmethod
    def fit(cls, physics: Physics, conditions: Tensor, response: Tensor, reference: Tensor) -> ScaledPhysics:
        """Learn from conditions (readings, conditions) and a response (readings,), with no curvatures."""
        count, scale = len(physics.guesses), float(response.square().mean().sqrt())
        guess = response.new_tensor(list(physics.guesses.values()))
        first = _checked_slopes(physics, guess, conditions)
        steps = scale / first.square().mean(0).sqrt()
        ridge = _RESOLUTION / 100 * np.sqrt(len(response)) * np.eye(count)

        def errors(x: np.ndarray) -> np.ndarray:
            fitted = physics.response(guess + steps * guess.new_tensor(x), conditions)[:, 0]
            return np.r_[((fitted - response) / scale).numpy(), ridge @ x]

        def slopes(x: np.ndarray) -> np.ndarray:
            jacobian = linearise(physics.response, guess + steps * guess.new_tensor(x), conditions)[1][:, 0]
            return np.r_[(jacobian * steps / scale).numpy(), ridge]

        origin = guess + steps * guess.new_tensor(least_squares(errors, np.zeros(count), slopes).x)
        fitted, jacobian = (x[:, 0] for x in linearise(physics.response, origin, conditions))
        size = jacobian.square().mean(0).sqrt()
        eye = torch.eye(count, dtype=size.dtype, device=size.device)
        gram = (jacobian / size).T @ (jacobian / size) / len(response) + _RESOLUTION**2 * eye
        white = torch.linalg.inv(torch.linalg.cholesky(gram)).T / size[:, None]
        rotation, triangle = torch.linalg.qr(torch.cat([(fitted @ jacobian @ white)[:, None], eye[:, 1:]], 1))
        basis = scale * white @ (rotation * torch.where(triangle.diagonal() < 0, -1, 1))
        moved = linearise(physics.response, origin + 0.1 * basis.sum(1), conditions)[1][:, 0]
        linear = torch.equal(first, jacobian) and torch.equal(first, moved)
        return cls(physics, origin, basis, reference, reference.new_zeros(len(reference), 0), scale, linear)

    def states(self, state: Tensor) -> Tensor:
        """The physical health states, from the coordinates that begin a filter's state."""
        return self.origin + state[..., : len(self.origin)] @ self.basis.T

    def forward(self, state: Tensor, conditions: Tensor) -> Tensor:
        """The scaled response, shape (..., 1)."""
        response = self.physics.response(self.states(state), conditions) / self.scale
        if not self.curvatures:
            return response
        u = (conditions - self.reference) @ self.effects
        rows, columns = torch.triu_indices(u.shape[-1], u.shape[-1], device=u.device)
        return response * (state[..., -self.curvatures :] * u[..., rows] * u[..., columns]).sum(-1, keepdim=True).exp()


def _checked_slopes(physics: Physics, guess: Tensor, conditions: Tensor) -> Tensor:
    try:
        value, jacobian = linearise(physics.response, guess, conditions)
    except (AttributeError, RuntimeError, TypeError, ValueError) as error:
        raise OptionError(
            f"The physics {physics.name} failed ({error}). Write it with torch's elementwise operations."
        ) from error
    if value.shape != (len(conditions), 1) or not (value.isfinite().all() and jacobian.isfinite().all()):
        raise OptionError(
            f"The physics {physics.name} must give one finite number for each reading at its states' defaults. "
            "Look for a division by zero or the logarithm of a negative number."
        )
    if idle := [name for name, slopes in zip(physics.guesses, jacobian[:, 0].T, strict=True) if not slopes.any()]:
        raise OptionError(f"The states {idle} of the physics {physics.name} have no effect. Give them other defaults.")
    return jacobian[:, 0]
