"""The base of the neural models: give it a network and a loss, and it trains, predicts, saves and compares."""

import copy
import inspect
import math
from abc import abstractmethod
from functools import partial
from numbers import Real
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from torchprog.arrays import Floats, Integers
from torchprog.calibration.heldout import assign_folds, landmarks
from torchprog.curves import Curves
from torchprog.data.fleet import Fleet
from torchprog.data.folder import FleetFolder
from torchprog.errors import DataError, OptionError
from torchprog.models.ageonly import labelled_modes, lifetimes_of, with_prior
from torchprog.models.base import Model, check_count
from torchprog.preparation.history import History, has_readings, histories, reading_ends, window_step
from torchprog.survival.lifetimes import Lifetimes, survival_levels
from torchprog.training.batches import batch_growth, grown_steps
from torchprog.training.stream import StreamedFleet

if TYPE_CHECKING:
    import lightning as L

_UNITS_IN_A_STEP = 64
_MOST_HELD_OUT = 256


class Outcome(NamedTuple):
    """What followed each example, all of shape (examples,).

    Attributes:
        rul: The time to the end of the record, above zero, in the time unit of `History`.
        failed: Whether that end was a failure. If not, the true RUL is longer.
        mode: The index of the unit's mode, or -1 where it is unlabelled.
    """

    rul: Tensor
    failed: Tensor
    mode: Tensor


class NeuralModel(Model):
    """A network from a unit's `History` to its remaining life, stopped early on held-out training units.

    A subclass gives `build` and `loss`, and `curves` unless its network returns a distribution of RUL. It keeps each
    of its own arguments as an attribute of the same name, and passes the rest on as `**options`.

    Args:
        window: The steps of history that the network sees. A step is the usual gap between readings.
        learning_rate: Of Adam.
        batch_size: Examples in a step, each a unit at one age. Small fleets get fewer, and large ones more
            on a GPU or in several processes.
        patience: Epochs without a lower held-out loss before training stops.
        max_epochs: Training gives up here, with a warning.
        held_out: The share of the training units that decide when to stop.
        seed: Of the weights, the held-out units and the batches.

    Attributes:
        predicts_modes: Set it in a subclass whose `curves` give mode probabilities.
        network: After `fit`, the trained network, in float64.
    """

    streams = True
    predicts_modes: ClassVar[bool] = False
    network: nn.Module

    def __init__(
        self,
        *,
        window: int = 30,
        learning_rate: float = 0.005,
        batch_size: int = 256,
        patience: int = 15,
        max_epochs: int = 500,
        held_out: float = 0.2,
        seed: int = 0,
    ) -> None:
        counts = {"window": window, "batch_size": batch_size, "patience": patience, "max_epochs": max_epochs}
        for name, count in counts.items():
            check_count(name, count)
        check_count("seed", seed, least=0)
        check_positive("learning_rate", learning_rate)
        check_positive("held_out", held_out, most=0.5)
        self.window, self.learning_rate, self.batch_size, self.patience = window, learning_rate, batch_size, patience
        self.max_epochs, self.held_out, self.seed = max_epochs, held_out, seed

    def __init_subclass__(cls) -> None:
        """Spell out `**options` in the signature, from which saving and the commands learn a model's arguments."""
        _, *own = inspect.signature(cls.__init__).parameters.values()
        named = {each.name: each for each in own if each.kind != each.VAR_KEYWORD}
        if len(named) < len(own):
            parent = next(base for base in cls.__mro__[1:] if issubclass(base, NeuralModel))
            for name, each in inspect.signature(parent).parameters.items():
                named.setdefault(name, each.replace(kind=each.KEYWORD_ONLY))
        cls.__signature__ = inspect.Signature(list(named.values()))  # type: ignore[attr-defined]

    @abstractmethod
    def build(self, sensors: int, covariates: int, modes: int) -> nn.Module:
        """A new network for these numbers of columns and modes. It is called with a `History`."""

    @abstractmethod
    def loss(self, output: Any, outcome: Any) -> Tensor:
        """The loss of each example, shape (examples,), from the network's output and the `Outcome`."""

    def curves(self, output: Any) -> Curves:
        """Turn the network's output into survival curves. By default it is a distribution of RUL with an `icdf`."""
        if not isinstance(output, Distribution):
            raise OptionError(
                f"{type(self).__name__}'s network returns a {type(output).__name__}. Return a "
                "torch.distributions.Distribution of RUL, or give the model a method curves(output)."
            )
        levels = survival_levels(self._like)
        horizons = output.icdf(1 - levels[1:, None]).T.clamp_min(0)
        return Curves(nn.functional.pad(horizons, (1, 0)), levels.expand(len(horizons), 1, -1))

    def to(self, device: torch.device | str) -> Self:
        """Predict on this device from now on. A fit, wherever it ran, leaves the model on the CPU."""
        from lightning.fabric.utilities import move_data_to_device

        self._check_fitted()
        self.network = copy.deepcopy(self.network).to(device)
        learned = {name: each for name, each in vars(self).items() if isinstance(each, Tensor | tuple)}
        vars(self).update(move_data_to_device(learned, device))
        return self

    def _learn(self, fleet: Fleet | FleetFolder, trainer: "L.Trainer | None", warm: bool) -> Self:
        if trainer and trainer.precision in ("16-true", "bf16-true"):
            raise OptionError(
                f"Weights in half precision are too coarse for {type(self).__name__}'s small steps. "
                f"Use the precision {trainer.precision.replace('true', 'mixed')}."
            )
        return super()._learn(fleet, trainer, warm)

    def _fit(self, fleet: Fleet, trainer: "L.Trainer | None") -> None:
        from torchprog.training.earlystopping import ExampleBatches, NetworkTraining, steps_in_an_epoch, threads_for
        from torchprog.training.loop import train

        if self.predicts_modes:
            self.mode_labels = labelled_modes(fleet)
        self._prior = lifetimes_of(fleet, len(self.mode_labels), self.seed)
        stream = fleet if isinstance(fleet, StreamedFleet) else None
        self._step, self._oldest = window_step(stream.sample if stream else fleet), float(fleet.age.max())
        training, held_out = self._split(fleet)
        readings = int(fleet.lengths.sum())
        batch_size = min(self.batch_size, max(readings // 4, 64))
        growth = batch_growth(len(fleet), trainer)
        batches = ExampleBatches(
            partial(self._examples, fleet),
            training,
            held_out,
            batch_size=batch_size * growth,
            units=_UNITS_IN_A_STEP * growth,
            steps=grown_steps(steps_in_an_epoch(readings, batch_size), growth),
            seed=self.seed,
            ahead=stream.read_ahead if stream else None,
        )
        # Examples are cut on the host, in the network's precision. Lightning moves them to its device.
        self._like = torch.zeros((), dtype=torch.float32, device="cpu")
        module = NetworkTraining(
            self._build().float(),
            self.loss,
            batches,
            title=type(self).__name__,
            learning_rate=self.learning_rate,
            patience=self.patience,
            max_epochs=self.max_epochs,
        )
        with threads_for(module.network):
            train(module, trainer, datamodule=batches)
        self._adopt(module.best.cpu())

    def _split(self, fleet: Fleet) -> tuple[Integers, Integers]:
        """Positions of the training and of the held-out units. Each side gets a failure, if there are two."""
        watched = np.flatnonzero(fleet.age > fleet.entry)
        if len(watched) < 2:
            raise DataError(f"{type(self).__name__} needs two units, one of them to hold out. Use AgeOnly.")
        count = min(max(round(1 / self.held_out), len(watched) // _MOST_HELD_OUT), len(watched))
        folds = assign_folds(fleet, count, self.seed)[watched]
        failures = np.bincount(folds, fleet.failed[watched])
        chosen = folds == (failures.argmax() if failures.sum() > 1 else failures.argmin())
        return (watched[~chosen], watched[chosen]) if 0 < chosen.sum() < len(chosen) else (watched[1:], watched[:1])

    def _examples(self, fleet: Fleet, positions: Integers, per_unit: float, seed: int) -> tuple[Any, Any]:
        units = fleet.select(positions)
        index, age = example_ages(units, per_unit, seed)
        return self._history(units, index, age), self._outcome(units, index, age)

    def _history(self, fleet: Fleet, index: Integers, age: Floats) -> History:
        history = histories(fleet, index, age, self.window, self._step, self._like)
        return history._replace(age=history.age.clamp_max(self._oldest))

    def _outcome(self, fleet: Fleet, index: Integers, age: Floats) -> Outcome:
        mode = fleet.mode[index] if self.predicts_modes else np.full_like(index, -1)
        labels = (torch.as_tensor(part, device=self._like.device) for part in (fleet.failed[index], mode))
        return Outcome(self._like.new_tensor(fleet.age[index] - age), *labels)

    def _curves(self, fleet: Fleet, seed: int) -> Curves:
        informed = has_readings(fleet, np.arange(len(fleet)), fleet.age)
        return with_prior(self._own_curves(fleet, seed), self._prior, self._like.new_tensor(fleet.age), informed)

    def _own_curves(self, fleet: Fleet, seed: int) -> Curves:
        return self.curves(self.network(self._history(fleet, np.arange(len(fleet)), fleet.age)))

    def _build(self) -> nn.Module:
        return self.build(len(self.schema.sensors.names), len(self.schema.covariates.names), len(self.mode_labels))

    def _adopt(self, network: nn.Module) -> None:
        self.network = network.double().eval().requires_grad_(False)
        self._like = self._prior.edges.new_zeros(())

    def _state(self) -> dict[str, Any]:
        weights = dict(self.network.state_dict())
        return {"weights": weights, "prior": self._prior._asdict(), "step": self._step, "oldest": self._oldest}

    def _restore(self, state: dict[str, Any]) -> None:
        self._prior, self._step, self._oldest = Lifetimes(**state["prior"]), state["step"], state["oldest"]
        self._adopt(self._build())
        self.network.load_state_dict(state["weights"])


def mode_loss(logits: Tensor, mode: Tensor) -> Tensor:
    """The cross-entropy of logits of shape (examples, modes), zero where unlabelled. Shape (examples,)."""
    return nn.functional.cross_entropy(logits, mode, ignore_index=-1, reduction="none")


def example_ages(fleet: Fleet, per_unit: float, seed: int) -> tuple[Integers, Floats]:
    """Units and ages to learn from, chosen without the unit's lifetime. Half are at a reading, as most predictions are.

    Those move on to the next reading. Moving back would make a unit's last reading rarer the sooner it failed.
    """
    index, age = landmarks(fleet, max(per_unit, 1), seed)
    following = reading_ends(fleet, index, age)
    at_reading = np.where(following < fleet.offsets[index + 1], np.append(fleet.times, 0)[following], math.inf)
    moved = np.where(np.random.default_rng([seed, 1]).random(len(age)) < 0.5, at_reading, age)
    keep = moved < fleet.age[index]
    keep[keep] = has_readings(fleet, index[keep], moved[keep])
    return (index[keep], moved[keep]) if keep.any() else (index, age)


def check_positive(name: str, value: Any, most: float = math.inf) -> None:
    if not isinstance(value, Real) or not 0 < float(value) <= most or value == math.inf:
        limit = f" and at most {most}" if most < math.inf else ""
        raise OptionError(f"{name} must be a number above zero{limit}, not {value!r}.")
