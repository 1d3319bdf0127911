"""Which units, and how many, make a sample or a batch."""

from typing import TYPE_CHECKING

import numpy as np

from torchprog.arrays import Integers

if TYPE_CHECKING:
    import lightning as L

SAMPLE_UNITS = 2048  # Scales, starting points and calibration come from a sample of this size.
_UNITS_TO_GROW = 2048  # A fleet needs so many for each multiple of the usual batch.
_ON_A_GPU = 4


def sample_units(failed: np.ndarray, seed: int, size: int = SAMPLE_UNITS) -> Integers:
    """Positions of a bounded random sample of units, which includes a failure if there is one."""
    order = np.random.default_rng(seed).permutation(len(failed))
    if failed.any() and not failed[order[:size]].any():
        order[0] = order[failed[order]][0]
    return np.sort(order[:size])


def sample_failures(failed: np.ndarray, seed: int, size: int = SAMPLE_UNITS) -> Integers:
    """The same, but up to four times as large where failures are rare, since those are what a sample teaches by."""
    return sample_units(failed, seed, round(size / np.clip(4 * failed.mean(), 0.25, 1)))


def batch_growth(units: int, trainer: "L.Trainer | None") -> int:
    """How many times the usual batch makes a step: once for each process and more on a GPU, in a fleet that large."""
    if trainer is None:
        return 1
    wanted = trainer.world_size * (1 if trainer.strategy.root_device.type == "cpu" else _ON_A_GPU)
    return max(min(wanted, units // _UNITS_TO_GROW), 1)


def grown_steps(steps: int, growth: int) -> int:
    """The steps of an epoch of larger batches. Those are less noisy, but no longer, so at least half are kept."""
    return steps if growth == 1 else -(-steps // 2)


def own_share(positions: Integers, rank: int, processes: int) -> Integers:
    """A process's part of a step's units. They are neighbours, so that it reads only its part of a folder's files."""
    return np.array_split(positions, processes)[rank]
