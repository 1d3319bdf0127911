"""A user's own `Trainer`: used twice, in a SLURM job, in half precision, interrupted, and on what cannot work."""

import os
import signal

import lightning as L
import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping, LambdaCallback, ModelCheckpoint
from lightning.pytorch.strategies import SingleDeviceStrategy

import torchprog as tp
from torchprog.cli.main import main
from torchprog.data.hard_fleets import hard_fleet
from torchprog.errors import OptionError
from torchprog.models.stack.network import Network
from torchprog.training.loop import default_trainer

pytestmark = pytest.mark.filterwarnings("ignore")

SPLIT = hard_fleet("sparse", seed=7, train_units=16, test_units=8)
MODELS = {
    "CoxPH": lambda: tp.CoxPH(penalizer=0.1),
    "DeepBrch": lambda: tp.DeepBrch(window=4),
    "DeepSurv": tp.DeepSurv,
    "MFGPCox": lambda: tp.MFGPCox(inducing=[6], widths=1, factors=1, modes=1, calibrate=False),
    "Network": Network,
}


def answer(name, trainer=None, **options):
    trainer = trainer or default_trainer(**{"max_steps": 6} | options)
    return MODELS[name]().fit(SPLIT.train, trainer).predict(SPLIT.at().running).mean()


class Countdown(L.Callback):
    """Stops after two epochs, and declares its state as Lightning asks."""

    epochs = 0

    def on_train_epoch_end(self, trainer, _):
        self.epochs += 1
        trainer.should_stop |= self.epochs >= 2

    def state_dict(self):
        return {"epochs": self.epochs}

    def load_state_dict(self, state):
        self.epochs = state["epochs"]


@pytest.mark.parametrize("stopper", [lambda: EarlyStopping("val_loss", min_delta=1e3, patience=1), Countdown])
def test_a_second_fit_under_one_trainer_is_the_first_again(stopper):
    trainer = default_trainer(callbacks=[stopper()])
    torch.testing.assert_close(answer("DeepSurv", trainer), answer("DeepSurv", trainer), rtol=0, atol=0)
    assert trainer.current_epoch == 2 and "val_loss" in trainer.callback_metrics


def test_a_checkpoint_callback_judges_each_fit_on_its_own(tmp_path):
    keeper = ModelCheckpoint(tmp_path, monitor="val_loss")
    trainer, best = default_trainer(callbacks=[keeper], enable_checkpointing=True, max_epochs=1), set()
    for _ in range(2):
        answer("DeepSurv", trainer)
        best.add(keeper.best_model_path)
    assert len(best) == 2


def test_a_setting_that_is_changed_between_fits_holds():
    trainer = default_trainer(callbacks=[stopper := EarlyStopping("val_loss", min_delta=1e3, patience=1)])
    answer("DeepSurv", trainer)
    stopper.patience = 2
    answer("DeepSurv", trainer)
    assert trainer.current_epoch == 3


@pytest.mark.parametrize("per_node", [{}, {"SLURM_NTASKS_PER_NODE": "2"}])
def test_a_slurm_task_fits_alone_and_ignores_a_requeued_jobs_checkpoint(per_node, monkeypatch, tmp_path):
    expected = answer("CoxPH")
    monkeypatch.chdir(tmp_path)
    (tmp_path / "hpc_ckpt_1.ckpt").write_text("another module's")
    for name, value in ({"SLURM_NTASKS": "2", "SLURM_PROCID": "1", "SLURM_JOB_NAME": "fit"} | per_node).items():
        monkeypatch.setenv(name, value)
    torch.testing.assert_close(answer("CoxPH"), expected)
    assert os.environ["SLURM_JOB_NAME"] == "fit"


@pytest.mark.parametrize("per_node", [{}, {"SLURM_NTASKS_PER_NODE": "3"}])
def test_tasks_that_are_not_the_devices_are_refused(per_node, monkeypatch, tmp_path, capsys):
    job = {"SLURM_NTASKS": "3", "SLURM_PROCID": "0", "SLURM_LOCALID": "0", "SLURM_NODEID": "0"}
    for name, value in (job | per_node).items():
        monkeypatch.setenv(name, value)
    flags = ["--model=torchprog.AgeOnly", "--data=NumericalStudy", "--trainer.devices=2", f"--out={tmp_path}"]
    assert main(["train", *flags]) == 2
    assert "ntasks-per-node" in capsys.readouterr().err


@pytest.mark.parametrize("name", ["CoxPH", "MFGPCox", "Network"])
def test_precision_and_accumulation_do_not_change_what_has_its_own_dtypes_and_batches(name):
    trainer = default_trainer(max_steps=6, precision="bf16-true", accumulate_grad_batches=3)
    torch.testing.assert_close(answer(name, trainer), answer(name), rtol=1e-4, atol=0)
    assert trainer.precision == "bf16-true" and trainer.accumulate_grad_batches == 3


@pytest.mark.parametrize("name", ["DeepBrch", "DeepSurv"])
def test_mixed_precision_with_clipping_is_close_to_single(name):
    mixed, single = (answer(name, precision=each, gradient_clip_val=0.5) for each in ("16-mixed", "32-true"))
    torch.testing.assert_close(mixed, single, rtol=0.05, atol=0)


@pytest.mark.parametrize("name", MODELS)
def test_clipping_bounds_every_gradient_step(name):
    norms = []

    def note(optimizer, *_):
        if isinstance(optimizer, torch.optim.Adam | torch.optim.AdamW):
            gradients = [p.grad for group in optimizer.param_groups for p in group["params"] if p.grad is not None]
            norms.append(float(torch.nn.utils.get_total_norm(gradients)))

    watch = LambdaCallback(on_train_start=lambda trainer, _: trainer.optimizers[0].register_step_post_hook(note))
    assert answer(name, gradient_clip_val=1e-3, callbacks=[watch]).isfinite().all()
    assert max(norms, default=0) < 1.01e-3 and bool(norms) == (name != "CoxPH")


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"precision": "bf16-true"}, "bf16-mixed"),
        ({"strategy": "ddp_spawn", "devices": 2}, 'strategy="ddp"'),
        ({"strategy": "ddp_notebook", "devices": 2}, "devices=1 in a notebook"),
        ({"strategy": SingleDeviceStrategy("mps")}, "float64"),
    ],
)
def test_what_cannot_work_is_refused_before_the_data_are_looked_at(options, said):
    with pytest.raises(OptionError, match=said):
        tp.DeepBrch().fit(None, L.Trainer(accelerator="cpu", logger=False, **options))


def test_the_automatic_accelerator_passes_over_apples(monkeypatch):
    monkeypatch.setattr(L.pytorch.accelerators.MPSAccelerator, "is_available", staticmethod(lambda: True))
    monkeypatch.setattr(L.fabric.accelerators.MPSAccelerator, "is_available", staticmethod(lambda: True))
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    assert default_trainer(accelerator="auto").strategy.root_device.type == "cpu"


def test_a_fit_on_the_cpu_does_not_initialise_cuda(monkeypatch):
    answer("DeepSurv")  # Imports would ask the pretended device for its properties.
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr(torch.cuda, "is_current_stream_capturing", lambda: False)
    for module in (torch.cuda, torch.cuda.random):
        monkeypatch.setattr(module, "_lazy_init", lambda: pytest.fail("CUDA was initialised."))
    answer("DeepSurv")


@pytest.mark.parametrize("hook", ["on_fit_start", "on_train_batch_end"])
def test_ctrl_c_is_a_keyboard_interrupt_and_the_next_one_is_heard(hook):
    def interrupt(*_):
        raise KeyboardInterrupt

    handler = signal.getsignal(signal.SIGINT)
    with pytest.raises(BaseException) as raised:
        answer("CoxPH", callbacks=[LambdaCallback(**{hook: interrupt})])
    assert raised.type is KeyboardInterrupt and signal.getsignal(signal.SIGINT) is handler


def test_a_terminated_fit_does_not_exit_as_a_success():
    terminate = LambdaCallback(on_train_batch_end=lambda *_: signal.raise_signal(signal.SIGTERM))
    with pytest.raises(SystemExit, match="143"):
        answer("CoxPH", callbacks=[terminate])
