"""Limiting torchprog, and the libraries under it, to a number of cores."""

import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from threadpoolctl import threadpool_limits

from torchprog.cores import SETTING, cores
from torchprog.errors import OptionError

_OVERRIDES = ("MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")


@contextmanager
def using_jobs(count: int | None) -> Iterator[None]:
    """Set `jobs` for a block, and with it the threads of torch, BLAS, OpenMP and Arrow. None changes nothing."""
    if count is not None and count < 1:
        raise OptionError(f"--jobs must be at least 1, not {count}. Leave it out to use every core.")
    with ExitStack() as undo:
        if count is not None:
            count = min(count, cores())
            for name in (SETTING, *_OVERRIDES):
                undo.enter_context(variable(name, str(count)))
            if torch := sys.modules.get("torch"):
                undo.callback(torch.set_num_threads, torch.get_num_threads())
                torch.set_num_threads(count)
            if arrow := sys.modules.get("pyarrow"):
                undo.callback(arrow.set_cpu_count, arrow.cpu_count())
                arrow.set_cpu_count(count)
            undo.enter_context(threadpool_limits(count))
        yield


@contextmanager
def variable(name: str, value: str) -> Iterator[None]:
    """Set a variable of the environment for a block."""
    before, os.environ[name] = os.environ.get(name), value
    try:
        yield
    finally:
        if before is None:
            os.environ.pop(name, None)
        else:
            os.environ[name] = before
