"""Keeping a fit or a prediction from touching the process's global state, and from being touched by it."""

import os
import random
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import numpy as np
import torch

_turn = [threading.RLock()]
if hasattr(os, "register_at_fork"):  # A forked process has none of the threads that might hold the lock.
    os.register_at_fork(after_in_child=lambda: _turn.__setitem__(0, threading.RLock()))


@contextmanager
def exclusive() -> Iterator[None]:
    """Wait until no other thread is within such a block. Code inside must not wait for a thread that enters one."""
    with _turn[0]:
        yield


def has_turn() -> bool:
    """Whether this thread is within `exclusive`."""
    return bool(_turn[0]._is_owned())  # type: ignore[attr-defined]  # noqa: SLF001


@contextmanager
def isolated(seed: int) -> Iterator[None]:
    """Seed the global generators for a block, then put them and the warning filters back.

    Network initialisers, dropout and Pyro take no generator of their own, so the global ones are borrowed. They and
    Pyro's stack of handlers belong to the whole process, so threads take turns.
    """
    with exclusive(), ExitStack() as undo:
        undo.callback(random.setstate, random.getstate())
        undo.callback(np.random.set_state, np.random.get_state())  # noqa: NPY002
        on_cuda = torch.cuda.is_initialized()  # Reading its generators would initialise it.
        undo.enter_context(torch.random.fork_rng(devices=range(torch.cuda.device_count() if on_cuda else 0)))
        undo.enter_context(warnings.catch_warnings())
        if torch.is_inference_mode_enabled():  # Its tensors could never be differentiated, nor be kept for a refit.
            undo.enter_context(torch.inference_mode(False))
            undo.enter_context(torch.no_grad())
        torch.default_generator.manual_seed(seed)
        if on_cuda:
            torch.cuda.manual_seed_all(seed)
        yield
