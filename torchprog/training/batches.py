"""Which units, and how many, make a sample or a batch."""

import numpy as np

from torchprog.arrays import Integers

SAMPLE_UNITS = 2048  # Scales, starting points and calibration come from a sample of this size.


def sample_units(failed: np.ndarray, seed: int, size: int = SAMPLE_UNITS) -> Integers:
    """Positions of a bounded random sample of units, which includes a failure if there is one."""
    order = np.random.default_rng(seed).permutation(len(failed))
    if failed.any() and not failed[order[:size]].any():
        order[0] = order[failed[order]][0]
    return np.sort(order[:size])


def sample_failures(failed: np.ndarray, seed: int, size: int = SAMPLE_UNITS) -> Integers:
    """The same, but up to four times as large where failures are rare, since those are what a sample teaches by."""
    return sample_units(failed, seed, round(size / np.clip(4 * failed.mean(), 0.25, 1)))
