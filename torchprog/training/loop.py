"""Running a Lightning module to convergence, under the user's `Trainer` or a quiet default one."""

import sys
import warnings
from typing import Any

import lightning as L
import torch
from lightning.pytorch.plugins.environments import ClusterEnvironment, LightningEnvironment
from torch import Tensor
from tqdm.auto import tqdm

from torchprog.errors import ConvergenceWarning, FitError
from torchprog.training.launch import check_trainer, launched
from torchprog.training.quiet import quiet
from torchprog.training.restarts import Restart
from torchprog.training.stagehand import staged


class TrainingModule(L.LightningModule):
    """A module that knows when it is done: it calls `stop` when converged, and is given `max_epochs` to get there.

    Attributes:
        resumable: Whether all that it learns is in its state dictionary, so that `Restart` can keep it.
        takes_precision: Whether the trainer's precision applies. If not, it computes in the dtypes that it has.
        clipping: The trainer's value and algorithm, for a module that steps its own optimiser by gradient.
    """

    title = "Training"
    max_epochs = 1000
    resumable = False
    takes_precision = False
    clipping: tuple[Any, Any] = (None, None)

    def __init__(self) -> None:
        super().__init__()
        self.converged = False

    def stop(self, *, converged: bool = True) -> None:
        self.converged = converged
        self.trainer.should_stop = True

    def manual_backward(self, loss: Tensor, *arguments: Any, **named: Any) -> None:
        """Bypass DDP: a module that steps its own optimiser either sums over the processes itself, or need not."""
        loss.backward(*arguments, **named)

    def check_finite(self, loss: Tensor) -> None:
        """Raise on a non-finite loss. This waits for the device, so call it once an epoch."""
        if not torch.isfinite(loss).all():
            raise FitError(
                f"{self.title}: the loss is not finite in epoch {self.current_epoch}. "
                "Look in the readings and covariates for extreme values."
            )

    def on_train_batch_end(self, *_: Any) -> None:
        if self.trainer.is_last_batch and self.current_epoch + 1 >= self.max_epochs:
            self.trainer.should_stop = True


class Progress(L.Callback):
    """One bar over the epochs, on standard error, shown once a fit has taken a second."""

    def on_train_start(self, trainer: L.Trainer, module: L.LightningModule) -> None:
        self.bar = tqdm(
            desc=getattr(module, "title", None),
            unit=" epochs",
            leave=False,
            delay=1,
            mininterval=0.2 if sys.stderr.isatty() else 5,
            **({} if trainer.is_global_zero else {"disable": True}),
        )

    def on_train_epoch_end(self, trainer: L.Trainer, module: L.LightningModule) -> None:
        self.bar.set_postfix({name: float(value) for name, value in trainer.callback_metrics.items()}, refresh=False)
        self.bar.update()

    def on_train_end(self, trainer: L.Trainer, module: L.LightningModule) -> None:
        self.bar.close()


TRAINER_DEFAULTS: dict[str, Any] = {
    "accelerator": "cpu",
    "devices": 1,
    "max_epochs": -1,
    "logger": False,
    "enable_checkpointing": False,
    "enable_model_summary": False,
    "enable_progress_bar": False,
    "num_sanity_val_steps": 0,
}


def default_trainer(**overrides: Any) -> L.Trainer:
    """A `Trainer` that shows progress, writes no file and lets the module decide when to stop."""
    callbacks = [Progress(), *(overrides.pop("callbacks", None) or [])]
    if any(isinstance(callback, Restart) for callback in callbacks):
        overrides["enable_checkpointing"] = True
    options = TRAINER_DEFAULTS | overrides
    if options["accelerator"] == "auto":  # Lightning would also choose Apple's MPS, which has no float64.
        options["accelerator"] = "cuda" if torch.cuda.is_available() else "cpu"
    plugins = given if isinstance(given := options.get("plugins") or [], list) else [given]
    if _is_alone(options) and not any(isinstance(plugin, ClusterEnvironment) for plugin in plugins):
        # Else Lightning takes itself for one of the tasks of the SLURM, LSF or MPI job that it finds itself in.
        options["plugins"] = [*plugins, LightningEnvironment()]
    with quiet():
        trainer = L.Trainer(**options, callbacks=callbacks)
    check_trainer(trainer)
    return trainer


def _is_alone(options: dict[str, Any]) -> bool:
    devices = options["devices"]
    one = len(devices) == 1 if isinstance(devices, list) else devices in (1, "1")
    return one and options.get("num_nodes", 1) == 1 and options.get("strategy", "auto") == "auto"


def train(module: TrainingModule, trainer: L.Trainer | None, *loaders: Any, **data: Any) -> None:
    """Fit `module`, and warn if it did not converge.

    Args:
        module: What to train.
        trainer: The user's, or None for the default. One trainer may run many modules in turn.
        loaders: For `Trainer.fit`: a training and perhaps a validation loader.
        data: For `Trainer.fit`, such as `datamodule=`.
    """
    trainer = trainer or default_trainer()
    module.clipping = trainer.gradient_clip_val, trainer.gradient_clip_algorithm
    if trainer.world_size > 1 and not any(each.requires_grad for each in module.parameters()):
        module.unused = torch.nn.Parameter(torch.zeros(1))  # DDP refuses a module that takes no gradient.
    stage = staged(trainer, own_precision=not module.takes_precision, own_steps=not module.automatic_optimization)
    with launched(trainer), quiet(), stage:
        if restart := Restart.of(trainer):
            restart.run(trainer, module, *loaders, **data)
        else:
            trainer.fit(module, *loaders, **data)
    module.trainer = None  # type: ignore[assignment]
    if not module.converged:
        warnings.warn(
            f"{module.title} stopped after {trainer.current_epoch} epochs without converging, so its answers may be "
            "poor. If you limited the Trainer's epochs or steps, raise the limit.",
            ConvergenceWarning,
            stacklevel=2,
        )
