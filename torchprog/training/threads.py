"""Running many small array operations on one thread."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from threadpoolctl import threadpool_limits

from torchprog.training.isolation import exclusive


@contextmanager
def one_thread() -> Iterator[None]:
    """Limit torch and BLAS for a block. On a busy machine, each small operation waits for a descheduled thread."""
    with exclusive():
        before = torch.get_num_threads()
        torch.set_num_threads(1)
        try:
            with threadpool_limits(1, user_api="blas"):
                yield
        finally:
            torch.set_num_threads(before)
