"""Running a Lightning module to convergence, under the user's `Trainer` or a quiet default one."""

import logging
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import lightning as L
import torch
from torch import Tensor
from tqdm.auto import tqdm

from torchprog.errors import ConvergenceWarning, FitError
from torchprog.training.isolation import exclusive
from torchprog.training.restarts import Restart

# Advice that does not apply to data held in memory, or that is about Lightning's own code.
_NOISE = (
    ".*does not have many workers",
    ".*smaller than the logging interval",
    ".*`max_epochs` was not set",
    ".*LeafSpec",
    ".*modules? in eval mode",
    ".*recommended to use `self.log",
    ".*but have no `val_dataloader`",
    ".*GPU available but not used",
)


class TrainingModule(L.LightningModule):
    """A module that knows when it is done: it calls `stop` when converged, and is given `max_epochs` to get there.

    Attributes:
        resumable: Whether all that it learns is in its state dictionary, so that `Restart` can keep it.
    """

    title = "Training"
    max_epochs = 1000
    resumable = False

    def __init__(self) -> None:
        super().__init__()
        self.converged = False

    def stop(self, *, converged: bool = True) -> None:
        self.converged = converged
        self.trainer.should_stop = True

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
    with _quiet():
        return L.Trainer(**(TRAINER_DEFAULTS | overrides), callbacks=callbacks)


def train(module: TrainingModule, trainer: L.Trainer | None, *loaders: Any, **data: Any) -> None:
    """Fit `module`, and warn if it did not converge.

    Args:
        module: What to train.
        trainer: The user's, or None for the default. One trainer may run many modules in turn.
        loaders: For `Trainer.fit`: a training and perhaps a validation loader.
        data: For `Trainer.fit`, such as `datamodule=`.
    """
    trainer = trainer or default_trainer()
    with _quiet():
        _rewind(trainer)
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


def _rewind(trainer: L.Trainer) -> None:
    """Lightning takes a second `fit` as the continuation of the first, and has no public way to start afresh."""
    if trainer.lightning_module is None:
        return
    used, fresh = trainer.fit_loop, default_trainer().fit_loop
    used.load_state_dict(fresh.state_dict())
    used.restarting = False
    used._combined_loader = None  # noqa: SLF001
    used.epoch_loop.val_loop._combined_loader = None  # noqa: SLF001
    trainer.should_stop = False
    trainer._logger_connector.reset_metrics()  # noqa: SLF001


@contextmanager
def _quiet() -> Iterator[None]:
    """Hold back Lightning's banners and tips, which a fit with several stages would print many times."""
    loggers = [
        logging.getLogger(name)
        for name in ("lightning.pytorch", "lightning.fabric", "lightning.pytorch.utilities.rank_zero")
    ]
    with exclusive(), warnings.catch_warnings():
        levels = [logger.level for logger in loggers]
        for message in _NOISE:
            warnings.filterwarnings("ignore", message)
        for logger in loggers:
            logger.setLevel(logging.WARNING)
        try:
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)
