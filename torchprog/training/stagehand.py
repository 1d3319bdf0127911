"""Setting a `Trainer` up for one stage of a fit. Lightning expects one module a trainer, and a fit has many."""

import copy
import os
import signal
import threading
import weakref
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import lightning as L
from lightning.pytorch.plugins import Precision
from lightning.pytorch.trainer import trainer as trainer_module
from lightning.pytorch.utilities.exceptions import SIGTERMException
from lightning.pytorch.utilities.seed import isolate_rng

from torchprog.training.jobs import variable

_to_put_back: dict[int, dict[str, Any]] = {}  # By the callback's id, as it may not be hashable.


@contextmanager
def staged(trainer: L.Trainer, *, own_precision: bool, own_steps: bool) -> Iterator[None]:
    """Within this block `trainer.fit` starts afresh. After it, the trainer and its callbacks tell of this stage.

    Args:
        trainer: New or used.
        own_precision: Whether the module keeps its dtypes, whatever the trainer's precision.
        own_steps: Whether it steps its own optimiser, so that Lightning must neither clip nor accumulate.
    """
    _renew_loop(trainer)
    with ExitStack() as stack:

        def borrow(owner: Any, name: str, value: Any) -> None:
            stack.callback(setattr, owner, name, getattr(owner, name))
            setattr(owner, name, value)

        for callback in list(trainer.callbacks):  # type: ignore[attr-defined]
            stack.enter_context(_renewed(callback))
        if own_precision:
            borrow(trainer.strategy, "precision_plugin", Precision())
        if own_steps:
            borrow(trainer, "gradient_clip_val", None)
            borrow(trainer, "accumulate_grad_batches", 1)
        if trainer.strategy.root_device.type == "cpu":  # Reading CUDA's generators would initialise it.
            borrow(trainer_module, "isolate_rng", partial(isolate_rng, include_cuda=False))
        if "SLURM_NTASKS" in os.environ:
            # Under any other name, Lightning would load a requeued job's one checkpoint into every stage.
            stack.enter_context(variable("SLURM_JOB_NAME", "interactive"))
        stack.enter_context(_plain_signals())
        yield


def _renew_loop(trainer: L.Trainer) -> None:
    if trainer.lightning_module is not None:
        used = trainer.fit_loop
        trainer.fit_loop = type(used)(trainer, used.min_epochs, used.max_epochs)
        trainer.fit_loop.epoch_loop = type(used.epoch_loop)(trainer, used.epoch_loop.min_steps, used.max_steps)
        trainer.datamodule = None  # type: ignore[attr-defined]


@contextmanager
def _renewed(callback: L.Callback) -> Iterator[None]:
    """Undo what the last stage did to a callback: to all of one of Lightning's, and to another's `state_dict`."""
    whole, key = type(callback).__module__.startswith("lightning."), id(callback)
    if key not in _to_put_back:
        weakref.finalize(callback, _to_put_back.pop, key, None)
    elif whole:
        vars(callback).update(_to_put_back[key])
    elif _to_put_back[key]:
        callback.load_state_dict(_to_put_back[key])
    if whole:
        before = {name: copy.copy(v) if isinstance(v, dict | list | set) else v for name, v in vars(callback).items()}
    else:
        before = copy.deepcopy(callback.state_dict())
    try:
        yield
    finally:
        _to_put_back[key] = {name: v for name, v in before.items() if not whole or vars(callback).get(name) is not v}


@contextmanager
def _plain_signals() -> Iterator[None]:
    """Lightning answers Ctrl-C by exiting with status 1, perhaps deaf to the next one, and SIGTERM with status 0."""
    handler = signal.getsignal(signal.SIGINT)
    try:
        yield
    except SIGTERMException:
        raise SystemExit(128 + signal.SIGTERM) from None
    except SystemExit as ending:
        if not isinstance(ending.__context__, KeyboardInterrupt):
            raise
        if handler is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGINT, handler)
        raise ending.__context__ from None
