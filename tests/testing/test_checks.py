"""Each check of the contract fails on a model with the fault that it looks for."""

import warnings
from dataclasses import replace
from pathlib import Path

import gpytorch
import numpy as np
import pyro
import pytest
import torch
from torch.utils.data import DataLoader

from torchprog import AgeOnly
from torchprog.models.base import Model
from torchprog.testing import CHECKS, Trial, check_model
from torchprog.training.isolation import isolated
from torchprog.training.loop import TrainingModule, default_trainer

pytestmark = pytest.mark.filterwarnings("ignore:A new process cannot import")


def faulty(**methods):
    return type("Faulty", (AgeOnly,), methods | {"__qualname__": "local.Faulty"})


def stretched(factor):
    """Multiplies each unit's RUL by `factor(model, standard fleet)`."""

    def _curves(self, fleet, seed):
        curves = AgeOnly._curves(self, fleet, seed)
        return curves._replace(horizons=curves.horizons * torch.as_tensor(factor(self, fleet)).reshape(-1, 1))

    return _curves


def fit_with(action):
    def fit(self, fleet, trainer=None):
        AgeOnly.fit(self, fleet)
        action(self, fleet, trainer)
        return self

    return fit


def predict_with(change):
    return lambda self, fleet, seed=0: AgeOnly.predict(self, change(self, fleet), seed)


def rising(self, fleet, seed):
    curves = AgeOnly._curves(self, fleet, seed)
    return curves._replace(survival=curves.survival + 0.5 * (1 - curves.survival) ** 8)


def halved_modes(self, fleet, seed):
    curves = AgeOnly._curves(self, fleet, seed)
    return curves._replace(mode_probs=curves.mode_probs / 2)


def invented_band(self, fleet, seed=0):
    prognosis = AgeOnly.predict(self, fleet, seed)
    prognosis.survival_band = prognosis.survival
    return prognosis


def counted(self, fleet):
    self.calls.append(1)
    return replace(fleet, age=fleet.age + len(self.calls))


def by_last_reading(self, fleet):
    return replace(fleet, age=fleet.age + (np.nan_to_num(fleet.values[fleet.offsets[1:] - 1]).min(1) < -100))


def unread(self, fleet):
    return replace(fleet, values=np.nan * fleet.values)


def fit_unscreened(self, fleet):
    self.screens = False
    return Model.fit(self, fleet)


def careless_save(self, path):
    torch.save({"model": "Faulty"}, path)


def noisy_restore(self, state):
    AgeOnly._restore(self, state)
    torch.set_default_dtype(torch.float64)


class Careless(TrainingModule):
    def __init__(self):
        super().__init__()
        self.weight = torch.nn.Parameter(torch.ones(1))

    def training_step(self, *_):
        return self.weight.square().nansum()

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.1)


def train_carelessly(self, fleet, trainer):
    with warnings.catch_warnings(action="ignore"):
        (trainer or default_trainer(max_steps=1)).fit(Careless(), DataLoader([0]))


FAULTS = [
    ("answers_are_sound_on_an_awkward_fleet", {"_curves": rising}),
    ("fits_without_labels", {"_curves": halved_modes}),
    ("fits_a_single_labelled_mode", {"fit": lambda self, fleet: Model.fit(self, replace(fleet, modes=("a", "b")))}),
    ("a_new_unit_gets_the_fleets_prior", {"_curves": stretched(lambda _, fleet: 1 + (fleet.lengths == 0))}),
    ("a_unit_older_than_any_is_not_taken_for_healthy", {"_curves": stretched(lambda _, fleet: 1 + fleet.age**5)}),
    ("says_what_it_cannot_give", {"predict": invented_band}),
    ("a_unit_does_not_depend_on_the_others", {"_curves": stretched(lambda _, fleet: 1 + fleet.age.mean() / 100)}),
    ("units_of_measure_do_not_matter", {"predict": predict_with(lambda _, fleet: replace(fleet, age=fleet.age + 1))}),
    (
        "nothing_after_the_prediction_time_is_used",
        {"predict": predict_with(lambda _, fleet: replace(fleet, age=fleet.age * (1 + fleet.failed)))},
    ),
    ("predicting_teaches_the_model_nothing", {"predict": predict_with(counted), "calls": []}),
    ("predicting_teaches_the_model_nothing", {"fit": fit_with(lambda _, fleet, __: fleet.values.fill(0))}),
    ("row_and_column_order_do_not_matter", {"predict": predict_with(counted), "calls": []}),
    (
        "one_seed_gives_one_model",
        {"fit": fit_with(lambda self, *_: self._lifetimes.hazard.mul_(1 + np.random.default_rng().random()))},
    ),
    (
        "two_models_do_not_touch_each_other",
        {"fit": fit_with(lambda self, *_: setattr(type(self), "_lifetimes", vars(self).pop("_lifetimes")))},
    ),
    (
        "a_reloaded_model_predicts_the_same",
        {"_state": lambda self: self._lifetimes._replace(hazard=self._lifetimes.hazard.half().double())._asdict()},
    ),
    ("importing_and_loading_leave_global_state_alone", {"_restore": noisy_restore}),
    ("a_saved_model_is_plain_data", {"save": careless_save}),
    ("a_failed_save_leaves_the_earlier_file", {"save": careless_save}),
    ("linear_algebra_is_float64", {"fit": fit_with(lambda *_: torch.linalg.cholesky(torch.eye(2)))}),
    ("a_fit_cut_short_says_so", {"fit": fit_with(train_carelessly)}),
    ("a_non_finite_loss_is_an_error", {"fit": fit_with(train_carelessly)}),
    ("dirt_is_taken_as_empty_and_named", {"screens": True, "predict": predict_with(by_last_reading)}),
    ("a_lone_jump_is_doubted_and_a_lasting_one_believed", {"screens": True, "predict": predict_with(unread)}),
    ("codes_in_training_spoil_no_scale", {"screens": True, "fit": fit_unscreened}),
    ("unseen_ages_get_a_wide_answer_and_a_caution", {"_curves": stretched(lambda _, fleet: 0.01 + fleet.age)}),
    ("fits_under_inference_mode", {"fit": fit_with(lambda *_: torch.ones(1, requires_grad=True).sum().backward())}),
    ("threads_get_the_answers_of_one", {"predict": predict_with(counted), "calls": []}),
    ("a_prognosis_can_be_pickled", {"fit": fit_with(lambda self, *_: setattr(self, "hook", lambda: 0))}),
    ("no_units_give_an_empty_prognosis", {"predict": predict_with(lambda _, fleet: fleet.select([0]))}),
]
SIDE_EFFECTS = {
    "default dtype": lambda: torch.set_default_dtype(torch.float64),
    "torch's random state": lambda: torch.rand(1),
    "NumPy's random state": lambda: np.random.rand(),  # noqa: NPY002
    "warning filters": lambda: warnings.filterwarnings("ignore", "anything"),
    "parameter store": pyro.clear_param_store,
    "GPyTorch's settings": lambda: gpytorch.settings.max_cholesky_size._set_value(7),
    "working folder": lambda: Path("lightning_logs").mkdir(),
}


@pytest.fixture(autouse=True)
def restored():
    with isolated(0), gpytorch.settings.max_cholesky_size(800):
        yield
    torch.set_default_dtype(torch.float32)


@pytest.mark.parametrize(("check", "methods"), FAULTS, ids=[check for check, _ in FAULTS])
def test_a_fault_is_caught(check, methods):
    with pytest.raises(AssertionError):
        CHECKS[check](Trial(faulty(**methods)))


@pytest.mark.parametrize("name", SIDE_EFFECTS)
def test_a_side_effect_is_named(name):
    with pytest.raises(AssertionError, match=name):
        CHECKS["fitting_leaves_global_state_and_files_alone"](
            Trial(faulty(fit=fit_with(lambda *_: SIDE_EFFECTS[name]())))
        )


def test_every_check_has_a_fault():
    assert set(CHECKS) - {check for check, _ in FAULTS} == {"fitting_leaves_global_state_and_files_alone"}


def test_check_model_passes_a_sound_model_and_names_only_what_another_breaks():
    check_model(faulty())
    with pytest.raises(AssertionError, match="says_what_it_cannot_give") as raised:
        check_model(faulty(predict=invented_band))
    assert len(str(raised.value).splitlines()) == 2
