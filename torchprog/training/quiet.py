"""Holding back what Lightning says that is of no use here."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from torchprog.training.isolation import exclusive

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
    ".*The `srun` command is available",
)


@contextmanager
def quiet() -> Iterator[None]:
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
