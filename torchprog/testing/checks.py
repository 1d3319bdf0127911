"""The contract, a function a property. Each takes a `Trial`, and raises `AssertionError` where the model breaks it."""

import copy
import functools
import sys
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any
from unittest import mock

import lightning as L
import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchprog.errors import ConvergenceWarning, ModelFileError, NotAvailableError
from torchprog.models.base import Model
from torchprog.models.saving import load
from torchprog.testing import fleets, mishaps
from torchprog.testing.process import HORIZONS, answers
from torchprog.testing.requirements import raises, require, require_same, require_sound
from torchprog.testing.trial import Trial, quiet
from torchprog.training.isolation import isolated
from torchprog.training.loop import default_trainer

CHECKS: dict[str, Callable[[Trial], None]] = {}


def check_model(model: Model | type[Model]) -> None:
    """Run every check on a model class or an unfitted model, with a line for each on standard error.

    Raises:
        AssertionError: Names each check that failed, and why.
    """
    trial, failures = Trial(model), []
    for name, run in CHECKS.items():
        try:
            run(trial)
        except Exception as error:  # A crash breaks the contract too.
            failures.append(f"{name}: {type(error).__name__}: {error}")
            print(f"FAILED {name}", file=sys.stderr)
        else:
            print(f"ok     {name}", file=sys.stderr)
    require(not failures, "\n  ".join([f"{type(trial.template).__name__} breaks the contract:", *failures]))


def _check(function: Callable[[Trial], None]) -> Callable[[Trial], None]:
    CHECKS[function.__name__] = functools.wraps(function)(quiet()(function))
    return function


@_check
def answers_are_sound_on_an_awkward_fleet(trial: Trial) -> None:
    require(trial.prognosis.units == list(trial.running.units), "The prognosis does not list the fleet's units.")
    require_sound(trial.prognosis)


@_check
def fits_without_labels(trial: Trial) -> None:
    require_sound(trial.unlabelled.predict(fleets.plain(None).fleet().at(40)))


@_check
def fits_a_single_labelled_mode(trial: Trial) -> None:
    prognosis = trial.roughly_trained.predict(fleets.plain("erosion").fleet().at(60))
    require_sound(prognosis)
    require(len(prognosis.modes) == 1, f"Every unit had one mode, but the model has {prognosis.modes}.")


@_check
def a_new_unit_gets_the_fleets_prior(trial: Trial) -> None:
    new = trial.prognosis.units.index("new")
    mean, probs = float(trial.answers["mean"][new]), trial.answers["mode_probs"][new]
    require(abs(mean / fleets.MEAN_LIFE - 1) < 0.25, f"Its mean RUL is {mean:.3g}, but lives average 100.")
    require(len(probs) == 1 or probs.max() < 0.85, f"Its modes' probabilities are {probs}, but the shares are equal.")
    if trial.prognosis.has_distribution:
        low, _, high = trial.answers["quantile"][new].tolist()
        require(low < 88 and high > 112, f"Its 90% interval is {low:.3g} to {high:.3g}, but lives run from 70 to 135.")


@_check
def a_unit_older_than_any_is_not_taken_for_healthy(trial: Trial) -> None:
    mean = float(trial.answers["mean"][trial.prognosis.units.index("ancient")])
    require(mean < fleets.MEAN_LIFE, f"A worn unit, three lifetimes old, is given {mean:.3g} more: over a lifetime.")


@_check
def says_what_it_cannot_give(trial: Trial) -> None:
    p = trial.prognosis
    offers = {"survival": p.has_distribution, "survival_band": p.has_band, "forecast": p.has_forecast}
    for name, offered in offers.items():
        refused = raises(NotAvailableError, functools.partial(getattr(p, name), HORIZONS))
        require(refused != offered, f"{name} must either answer or raise NotAvailableError, as declared.")


@_check
def a_unit_does_not_depend_on_the_others(trial: Trial) -> None:
    for index in ([7, 1, 0, 1], [2], [3]):
        part = answers(trial.model.predict(trial.running.select(index)))
        require_same(part, {name: value[index] for name, value in trial.answers.items()}, "among other units", 1e-6)


@_check
def row_and_column_order_do_not_matter(trial: Trial) -> None:
    require_same(answers(trial.model.predict(fleets.running().shuffled().fleet())), trial.answers, "when shuffled")


@_check
def units_of_measure_do_not_matter(trial: Trial) -> None:
    change = {"time": 24.0, "scale": 1000.0, "offset": -273.15}
    model = trial.fresh().fit(fleets.awkward().converted(**change).shuffled().fleet())
    found = answers(model.predict(fleets.running().converted(**change).fleet()), **change)
    require_same(found, trial.answers, "in other units of measure, from shuffled tables", 1e-4)


@_check
def nothing_after_the_prediction_time_is_used(trial: Trial) -> None:
    known = trial.training.select(slice(6, 10)).at(45)
    told = replace(known, failed=~known.failed, mode=np.arange(len(known)) % 2)
    require_same(answers(trial.model.predict(told)), answers(trial.model.predict(known)), "when told the outcome")


@_check
def predicting_teaches_the_model_nothing(trial: Trial) -> None:
    trial.model.predict(replace(trial.running, values=2 * trial.running.values + 1))
    require_same(answers(trial.model.predict(trial.running)), trial.answers, "after predicting another fleet")
    for used, fresh in ((trial.training, fleets.awkward().fleet()), (trial.running, fleets.running().fleet())):
        for name in ("times", "values", "age", "failed", "mode"):
            kept = np.array_equal(getattr(used, name), getattr(fresh, name), equal_nan=True)
            require(kept, f"The model changed the {name} of the caller's fleet.")


@_check
def one_seed_gives_one_model(trial: Trial) -> None:
    with isolated(seed=12345):
        refitted = copy.copy(trial.unlabelled).fit(trial.training)
        require_same(answers(refitted.predict(trial.running)), trial.answers, "after a second fit with the same seed")


@_check
def two_models_do_not_touch_each_other(trial: Trial) -> None:
    trial.unlabelled.predict(fleets.plain(None).fleet().select([0]).at(40))
    require_same(answers(trial.model.predict(trial.running)), trial.answers, "after another model was fitted")
    require_same(answers(trial.prognosis), trial.answers, "of an earlier prognosis after another model was fitted")


@_check
def fitting_leaves_global_state_and_files_alone(trial: Trial) -> None:
    require(not trial.first_fit[3], f"Fitting and predicting changed {', '.join(trial.first_fit[3])}.")


@_check
def a_reloaded_model_predicts_the_same(trial: Trial) -> None:
    require("error" not in trial.reloaded, f"Loading and predicting failed: {trial.reloaded.get('error')}")
    require(trial.reloaded["modes"] == trial.prognosis.modes, "The modes' labels changed.")
    require_same(trial.reloaded["answers"], trial.answers, "after saving and loading")


@_check
def importing_and_loading_leave_global_state_alone(trial: Trial) -> None:
    require("error" not in trial.reloaded, f"Loading and predicting failed: {trial.reloaded.get('error')}")
    require(not trial.reloaded["changed"], f"Importing and loading changed {', '.join(trial.reloaded['changed'])}.")


@_check
def a_saved_model_is_plain_data(trial: Trial) -> None:
    content = torch.load(trial.saved, weights_only=True)
    require(isinstance(content.get("version"), int), "The file has no format version.")
    marker, altered = trial.folder / "marker", trial.folder / "altered.pt"
    for change in ({"model": "pathlib.Path"}, {"options": _Touch(marker)}):
        torch.save(content | change, altered)
        refused = raises(ModelFileError, lambda: load(altered, trial.own_class))
        require(refused and not marker.exists(), "Loading accepted a file that names code.")


@_check
def a_failed_save_leaves_the_earlier_file(trial: Trial) -> None:
    def fill_the_disk(_: Any, target: Any, **__: Any) -> None:
        target.write(b"PK") if hasattr(target, "write") else Path(target).write_bytes(b"PK")
        raise OSError("No space left on device")

    path = trial.folder / "atomic" / "model.pt"
    path.parent.mkdir(exist_ok=True)
    path.write_bytes(b"earlier")
    with mock.patch("torch.save", fill_the_disk):
        require(raises(OSError, lambda: trial.model.save(path)), "The failure was not reported.")
    require(path.read_bytes() == b"earlier" and list(path.parent.iterdir()) == [path], "The save was not atomic.")


@_check
def linear_algebra_is_float64(trial: Trial) -> None:
    trial.model  # noqa: B018  (The shared fit runs faster unwatched.)
    with _Precision() as watch:
        trial.fresh().fit(fleets.plain(None).fleet(), default_trainer(max_steps=1))
        found = answers(trial.model.predict(trial.running))
    single = watch.single | {name for name, value in found.items() if value.dtype != torch.float64}
    require(not single, f"These are not float64: {sorted(single)}.")


@_check
def a_fit_cut_short_says_so(trial: Trial) -> None:
    stages = _Stages(poison=False)
    with warnings.catch_warnings(record=True, action="always") as caught:
        trial.fresh().fit(fleets.plain(None).fleet(), default_trainer(max_steps=1, callbacks=[stages]))
    warned = any(issubclass(each.category, ConvergenceWarning) for each in caught)
    require(warned or all(stages.converged), "Training was stopped after one step, with no ConvergenceWarning.")


@_check
def a_non_finite_loss_is_an_error(trial: Trial) -> None:
    stages = _Stages(poison=True)
    trainer = default_trainer(max_epochs=2, callbacks=[stages])
    raised = raises(Exception, lambda: trial.fresh().fit(fleets.plain(None).fleet(), trainer))
    require(raised or not stages.converged, "The parameters were NaN at every step, and the fit ended as if well.")


for _mishap in mishaps.CHECKS:
    _check(_mishap)


class _Touch:
    """Creates a file when it is unpickled."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def __reduce__(self) -> tuple[Any, ...]:
        return Path.touch, (self.path,)


class _Precision(TorchFunctionMode):
    """Notes the factorisations and solves that run in single precision."""

    def __init__(self) -> None:
        super().__init__()
        self.single: set[str] = set()

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        solves = name.startswith(("linalg_", "cholesky", "inverse", "logdet")) and "norm" not in name
        if solves and any(isinstance(each, Tensor) and each.dtype == torch.float32 for each in args):
            self.single.add(name)
        return func(*args, **(kwargs or {}))


class _Stages(L.Callback):
    """Notes whether each module that is trained converges, and can spoil its parameters before every step."""

    def __init__(self, poison: bool) -> None:
        self.poison = poison
        self.converged: list[bool] = []

    def on_train_batch_start(self, trainer: L.Trainer, module: L.LightningModule, *_: Any) -> None:
        for parameter in module.parameters() if self.poison else ():
            parameter.data.fill_(torch.nan)

    def on_train_end(self, trainer: L.Trainer, module: L.LightningModule) -> None:
        self.converged.append(getattr(module, "converged", False))
