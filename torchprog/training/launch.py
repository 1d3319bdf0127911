"""Checking a user's `Trainer`, and starting its processes, before a fit does any long work."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, TypeVar

import torch

from torchprog.errors import OptionError, TorchprogError
from torchprog.training.jobs import using_jobs

if TYPE_CHECKING:
    import lightning as L

T = TypeVar("T")


def check_trainer(trainer: "L.Trainer") -> None:
    """Refuse the strategies and devices on which no model can be fitted."""
    from lightning.pytorch.strategies import DDPStrategy, DeepSpeedStrategy, SingleDeviceStrategy

    strategy = trainer.strategy
    if strategy.root_device.type not in ("cpu", "cuda"):
        raise OptionError(
            f"torchprog computes in float64, which the device {strategy.root_device.type!r} lacks. "
            'Give the Trainer accelerator="cpu".'
        )
    if not isinstance(strategy, SingleDeviceStrategy | DDPStrategy) or isinstance(strategy, DeepSpeedStrategy):
        raise OptionError(f'torchprog cannot fit under {type(strategy).__name__}. Use strategy="ddp".')
    if hasattr(strategy.launcher, "get_extra_results"):  # Its processes end with each stage.
        raise OptionError(
            "A fit has several stages, and ddp_spawn, ddp_fork and ddp_notebook can run only one. "
            'Use strategy="ddp" in a script, or devices=1 in a notebook.'
        )


@contextmanager
def launched(trainer: "L.Trainer | None") -> Iterator[None]:
    """Start and join the trainer's processes now. Lightning would wait for the first stage, and leave them behind."""
    if trainer is None:
        yield
        return
    from torchprog.training.quiet import quiet

    check_trainer(trainer)
    strategy = trainer.strategy
    if strategy.root_device.type == "cuda":
        torch.cuda.init()  # So that `isolated` seeds its generators.
    if strategy.launcher is not None:
        with quiet():
            try:
                strategy.launcher.launch(int, trainer=trainer)
            except ValueError as error:  # The scheduler's tasks are not the trainer's devices.
                raise OptionError(str(error)) from error
            strategy.setup_environment()
    # Lightning gives each process its share of the cores, but tells only torch.
    with using_jobs(torch.get_num_threads() if trainer.world_size > 1 else None):
        yield


def gathered(work: Callable[[int, int], T], trainer: "L.Trainer | None") -> list[T]:
    """Every process's `work(rank, processes)`, in the order of the ranks. A mistake that one finds, all raise."""
    if trainer is None or trainer.world_size == 1:
        return [work(0, 1)]
    own: T | TorchprogError
    try:
        own = work(trainer.global_rank, trainer.world_size)
    except TorchprogError as error:
        own = error
    results: list = [None] * trainer.world_size
    torch.distributed.all_gather_object(results, own)
    for result in results:
        if isinstance(result, TorchprogError):
            raise result
    return results
