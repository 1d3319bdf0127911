"""How many cores to use, and keeping them busy. Work is cut up alike for any number, so no answer depends on it."""

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import TypeVar

# The setting lives in the environment, where libraries that load later and child processes find it too.
SETTING = "OMP_NUM_THREADS"
_MOST_THREADS = 8  # More would only wait for the interpreter's lock.
_NAME = "torchprog"

Item = TypeVar("Item")
Result = TypeVar("Result")


def jobs() -> int:
    """The cores that this process may keep busy: `--jobs`, or else `OMP_NUM_THREADS`, or else all that it has."""
    if (given := os.environ.get(SETTING, "").partition(",")[0].strip()).isdecimal() and int(given):
        return int(given)
    return cores()


@cache
def cores() -> int:
    """Those that the scheduler and the container leave to this process."""
    import joblib

    return joblib.cpu_count()


def in_parallel(work: Callable[[Item], Result], items: Sequence[Item], worth_it: bool = True) -> list[Result]:
    """Map over threads, with no gradients. For array operations that draw no global random number and warn of nothing.

    Threads that each take a piece small enough for the cache are much faster than torch's own within each operation.
    """
    import torch

    work = torch.no_grad()(work)
    threads = min(jobs(), len(items), _MOST_THREADS)
    if threads < 2 or not worth_it or threading.current_thread().name.startswith(_NAME):
        return [work(item) for item in items]
    if (before := torch.get_num_threads()) > 1:
        torch.set_num_threads(1)
    try:
        with ThreadPoolExecutor(threads, _NAME, torch.set_num_threads, (1,)) as pool:
            return list(pool.map(work, items))
    finally:
        if before > 1:
            torch.set_num_threads(before)


def pieces(count: int, most: int) -> list[slice]:
    """Cut `count` things into even runs of at most `most`. No things are one empty run."""
    runs = max(-(-count // max(most, 1)), 1)
    return [slice(count * k // runs, count * (k + 1) // runs) for k in range(runs)]
