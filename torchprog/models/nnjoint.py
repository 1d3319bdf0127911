"""NNJoint: mixed-effects paths of the sensors, which a network turns into the log-risk of a Cox model."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import torch
from torch import Tensor

from torchprog.arrays import Integers
from torchprog.curves import Curves, Draws, Signals, survival_at
from torchprog.data.fleet import Fleet
from torchprog.errors import OptionError
from torchprog.models.base import check_choice
from torchprog.models.neural.cox import CoxNetwork, Rows, checked_layers
from torchprog.models.neural.model import example_ages
from torchprog.timeseries.formulas import evaluate
from torchprog.timeseries.mixed import MixedEffects, Statistics, fit_mixed_effects, gather

if TYPE_CHECKING:
    import lightning as L

_MEAN_DRAWS = 64
_BAND_DRAWS = 160
_GRID = 81
_MOST_PATHS = 600
_FITTING_UNITS = 1000


class NNJoint(CoxNetwork):
    """The joint model of Wen et al. (2023), with more outputs for the mode.

    Args:
        basis: The functions of the mixed-effects model, as formulas in the age `t` in the user's time unit, such as
            `["1", "t", "t**0.6 * sin(t)"]`. One list for all sensors, or a list for each by name. Quadratic by default,
            and for a sensor that is not named.
        hidden: The sizes of the hidden layers.
        history: What the paths that train the network are fitted to. "partial" cuts each record at random ages, so
            that the network meets the extrapolated paths that it will predict from. "whole" uses every reading.
        options: Those of `NeuralModel`.
    """

    units_per_call = 8

    def __init__(
        self,
        basis: list[str] | dict[str, list[str]] | None = None,
        hidden: Sequence[int] = (40, 20),
        history: Literal["partial", "whole"] = "partial",
        **options: Any,
    ) -> None:
        super().__init__(**options)
        for formulas in () if basis is None else basis.values() if isinstance(basis, Mapping) else [basis]:
            if not isinstance(formulas, list | tuple) or not formulas:
                raise OptionError(f'basis must list formulas as text, such as ["1", "t", "t**2"], not {formulas!r}.')
            for formula in formulas:
                evaluate(formula, torch.ones(1))
        check_choice("history", history, ("partial", "whole"))
        self.basis, self.hidden, self.history = basis, checked_layers(hidden), history

    def _fit(self, fleet: Fleet, trainer: "L.Trainer | None") -> None:
        if isinstance(self.basis, Mapping) and (unknown := [name for name in self.basis if name not in fleet.sensors]):
            raise OptionError(f"basis names {unknown}, but the sensors that vary are {list(fleet.sensors)}.")
        sample = fleet.select(np.sort(np.random.default_rng(self.seed).permutation(len(fleet))[:_FITTING_UNITS]))
        self._whitening = _whitening(
            self._raw_features(torch.from_numpy(sample.times[:: 1 + len(sample.times) // 20_000]))
        )
        self._effects = fit_mixed_effects(self._statistics(sample))
        super()._fit(fleet, trainer)

    def _examples(self, fleet: Fleet, positions: Integers, per_unit: float, seed: int) -> tuple[Tensor, Rows]:
        known = units = fleet.select(positions)
        wanted = per_unit * len(units)
        if self.history == "partial":
            index, age = example_ages(units, min(per_unit / 4, _MOST_PATHS / len(units)), seed)
            units = replace(units.select(index), entry=age)
            known = units.at(age)
        index, times, rows = self._rows_at_failures(units, wanted / len(units))
        coefficients, _ = self._effects.posterior(self._statistics(known))
        signals = (self._features(torch.from_numpy(times)) * coefficients[index]).sum(-1)
        return torch.cat([signals, torch.from_numpy(units.covariate_values[index])], 1).to(self._like), rows

    def _own_curves(self, fleet: Fleet, seed: int) -> Curves:
        grid, survival, probs = self._simulate(fleet, _MEAN_DRAWS, seed)
        return Curves(grid, survival.mean(1, keepdim=True), probs)

    def _draws(self, fleet: Fleet, horizons: Tensor, seed: int) -> Draws:
        grid, survival, _ = self._simulate(fleet, _BAND_DRAWS, seed)
        drawn = survival_at(grid[:, None], survival, horizons[:, None])[:, None]
        return Draws(drawn, torch.full_like(drawn[..., 0], 1 / _BAND_DRAWS))

    def _signals(self, fleet: Fleet, horizons: Tensor, seed: int) -> Signals:
        mean, root = self._effects.posterior(self._statistics(fleet))
        features = self._features((horizons.new_tensor(fleet.age)[:, None] + horizons).clamp_min(0))
        variance = torch.einsum("uhsk,uskl->uhsl", features, root).square().sum(-1)
        paths = torch.einsum("uhsk,usk->uhs", features, mean)
        return Signals(paths[:, None], variance[:, None], torch.ones_like(horizons)[:, None])

    def _simulate(self, fleet: Fleet, draws: int, seed: int) -> tuple[Tensor, Tensor, Tensor]:
        """Horizons (units, grid), the survival along each drawn path (units, draws, grid), and mode probabilities."""
        mean, root = self._effects.posterior(self._statistics(fleet))
        noise = mean.new_tensor(np.random.default_rng(seed).standard_normal((draws // 2, *mean.shape[1:])))
        coefficients = mean[:, None] + torch.einsum("uskl,dsl->udsk", root, torch.cat([noise, -noise]))
        age = mean.new_tensor(fleet.age)[:, None]
        known = age.clamp_min(self._oldest)
        end = self._prior.age_at(self._prior.cumulative_hazard(known) + 6)
        grid = (end - age) * mean.new_tensor(np.linspace(0, 1, _GRID) ** 1.5)
        # A polynomial means nothing far past the data, so the paths are held from the oldest training age on.
        middle = torch.minimum(age + (grid[:, 1:] + grid[:, :-1]) / 2, known)
        paths = torch.einsum("ugsk,udsk->udgs", self._features(middle), coefficients)
        covariates = mean.new_tensor(fleet.covariate_values)[:, None, None].expand(*paths.shape[:-1], -1)
        output = self.network(torch.cat([paths, covariates], -1))
        survival = self._hazards.survival((age + grid)[:, None], output[..., 0])
        probs = torch.einsum("udg,udgm->um", -survival.diff(), output[..., 1:].softmax(-1))
        return grid, survival, probs / probs.sum(-1, keepdim=True)

    def _statistics(self, fleet: Fleet) -> Statistics:
        like = self._whitening
        owner = torch.as_tensor(fleet.owner, device=like.device)
        times, values = like.new_tensor(fleet.times), like.new_tensor(fleet.values)
        # The default basis is the same for every sensor, so one stands for all.
        features = self._features(times) if self.basis else self._raw_features(times)[:, :1] @ like[0]
        return gather(features, values, owner, len(fleet), complete=not np.isnan(fleet.values).any())

    def _features(self, times: Tensor) -> Tensor:
        """The basis, made orthonormal over the training readings. Shape (..., sensors, basis)."""
        return torch.einsum("...sk,skl->...sl", self._raw_features(times), self._whitening)

    def _raw_features(self, times: Tensor) -> Tensor:
        quadratic, names = torch.stack([torch.ones_like(times), times, times**2], -1), self.schema.sensors.names
        if self.basis is None:
            return quadratic[..., None, :].expand(*times.shape, len(names), -1)
        given = self.basis if isinstance(self.basis, Mapping) else dict.fromkeys(names, self.basis)
        ages = times * self.schema.time_scale
        columns = [
            torch.stack([evaluate(each, ages) for each in given[name]], -1) if name in given else quadratic
            for name in names
        ]
        size = max(each.shape[-1] for each in columns)
        return torch.stack([torch.nn.functional.pad(each, (0, size - each.shape[-1])) for each in columns], -2)

    def _state(self) -> dict[str, Any]:
        return super()._state() | {"whitening": self._whitening, "effects": self._effects._asdict()}

    def _restore(self, state: dict[str, Any]) -> None:
        super()._restore(state)
        self._whitening, self._effects = state["whitening"], MixedEffects(**state["effects"])


def _whitening(features: Tensor) -> Tensor:
    """From features (readings, sensors, basis), the matrices that make them orthonormal and drop the redundant."""
    if not features.isfinite().all():
        raise OptionError("A formula in basis is not finite at the time of some reading. Mind log(t) and 1/t at t = 0.")
    size = features.square().mean(0).sqrt().clamp_min(1e-150)
    scaled = (features / size).transpose(0, 1)
    spectrum, vectors = torch.linalg.eigh(scaled.mT @ scaled / len(features))
    inverse_root = spectrum.clamp_min(1e-10).rsqrt() * (spectrum > 1e-10)
    return (size > 1e-150)[..., None] / size[..., None] * ((vectors * inverse_root[:, None]) @ vectors.mT)
