"""What a GPU would show, as far as a CPU can: no tensor strays to another device, and no step waits for a value."""

import contextlib
import copy

import lightning as L
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torchprog as tp
from torchprog.data.hard_fleets import hard_fleet
from torchprog.models.stack.network import Network
from torchprog.training.loop import default_trainer

pytestmark = pytest.mark.filterwarnings("ignore::torchprog.errors.ConvergenceWarning")

SMALL = {
    "MFGPCox": {"inducing": [6], "widths": 1, "factors": 1},
    "LifeClock": {"rank": 2, "functions": 6, "members": 3, "variants": 1},
    "DeepBrch": {"window": 4, "max_epochs": 2},
    "DeepSurv": {"max_epochs": 2},
    "NNJoint": {"max_epochs": 2},
}
SPLIT = hard_fleet("censored", seed=7, train_units=70, test_units=5)
RUNNING = SPLIT.at().running


class Waits(TorchDispatchMode):
    """Records the operations for which the host would have to wait for a device."""

    def __init__(self):
        super().__init__()
        self.found = set()

    def __torch_dispatch__(self, function, types, arguments=(), named=None):
        name = function.overloadpacket.__name__
        masked = name.startswith("index") and isinstance(arguments[1], list) and any(map(is_mask, arguments[1]))
        if masked or name in ("_local_scalar_dense", "nonzero", "masked_select", "equal", "_linalg_check_errors"):
            self.found.add(name)
        return function(*arguments, **named or {})


def is_mask(index):
    return index is not None and index.dtype == torch.bool


class AsOnAGpu(L.Callback):
    """In each stage's first steps, a tensor that is made without naming a device lands on `meta`, and fails there."""

    def __init__(self):
        self.waits, self.watching, self.watched = Waits(), contextlib.ExitStack(), 0

    def on_train_batch_start(self, trainer, *_):
        if trainer.global_step < 3:
            self.watching.enter_context(torch.device("meta"))
            self.watching.enter_context(self.waits)
            self.watched += 1

    def on_before_optimizer_step(self, *_):  # Adam reads its count of steps, which it keeps on the host.
        self.watching.close()

    on_exception = on_before_optimizer_step


@pytest.fixture(scope="module", params=SMALL)
def trained(request):
    model = getattr(tp, request.param)(**SMALL[request.param])
    return model.fit(SPLIT.train, default_trainer(callbacks=[watch := AsOnAGpu()])), watch


def answers(model):
    prognosis = model.predict(RUNNING)
    extras = [*prognosis.survival_band([30]), prognosis.forecast([30]).lower] if prognosis.has_band else []
    return [prognosis.mean(), prognosis.quantile(0.1), prognosis.mode_probs, *extras]


def test_a_wait_is_noticed():
    with Waits() as waits:
        x = torch.ones(2)
        assert x[x > 0].sum() > 0
    assert waits.found == {"index", "_local_scalar_dense"}


def test_no_training_step_waits_for_the_device(trained):
    assert trained[1].watched >= 3 and not trained[1].waits.found


def test_stacks_network_trains_under_the_trainer_and_does_not_wait_either():
    Network().fit(SPLIT.train, default_trainer(max_steps=4, callbacks=[watch := AsOnAGpu()]))
    assert watch.watched == 3 and not watch.waits.found


def test_prediction_makes_no_tensor_on_the_default_device(trained):
    with torch.device("meta"):
        found = answers(trained[0])
    torch.testing.assert_close(found, answers(trained[0]))


def test_a_model_that_was_moved_predicts_there_without_reading_a_value_back(trained):
    """A `meta` tensor has no values to read, and does not mix with one that was left on the CPU."""
    model = trained[0]
    moved, fleet = copy.copy(model).to("meta"), model.standardise(RUNNING)
    with torch.no_grad():
        found, expected = moved._curves(fleet, 0), model._curves(fleet, 0)
    assert all(each.is_meta and each.shape == same.shape for each, same in zip(found, expected, strict=True))


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
def test_a_model_trained_on_a_gpu_loads_on_the_cpu_and_predicts_the_same_on_both(trained, tmp_path):
    model = type(trained[0])(**trained[0].options()).fit(SPLIT.train, default_trainer(accelerator="gpu"))
    model.to("cuda").save(tmp_path / "model.pt")
    torch.testing.assert_close(answers(model), answers(tp.load(tmp_path / "model.pt")), check_device=False)
