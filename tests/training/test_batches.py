from types import SimpleNamespace

import numpy as np
import pytest
import torch

from torchprog.training.batches import batch_growth, sample_failures
from torchprog.training.datamodule import UnitBatches


@pytest.mark.parametrize(("units", "processes"), [(23, 1), (23, 2), (23, 3), (2, 3)])
def test_every_unit_counts_once_in_a_pass_however_uneven_the_shares(units, processes):
    seen = []
    for rank in range(processes):
        batches = UnitBatches(units, lambda index: index, size=5, steps=10, seed=0)
        batches.trainer = SimpleNamespace(global_rank=rank, world_size=processes)
        seen.append([batches.batch(step) for step in range(batches.batches)])
    assert sorted(np.concatenate([batch.data for shares in seen for batch in shares])) == list(range(units))
    for shares in zip(*seen, strict=True):
        assert sum(batch.scale * len(batch.data) for batch in shares) == pytest.approx(units)


@pytest.mark.parametrize(("share", "size"), [(1, 100), (0.25, 100), (0.125, 200), (0.01, 400)])
def test_a_sample_grows_where_failures_are_rare(share, size):
    assert len(sample_failures(np.arange(4000) < share * 4000, seed=0, size=100)) == size


@pytest.mark.parametrize(
    ("units", "processes", "device", "growth"),
    [(10**6, 1, "cpu", 1), (10**6, 2, "cpu", 2), (10**6, 2, "cuda", 8), (7000, 2, "cuda", 3), (500, 2, "cuda", 1)],
)
def test_the_batch_grows_with_the_device_and_the_processes_as_far_as_the_fleet_allows(units, processes, device, growth):
    trainer = SimpleNamespace(world_size=processes, strategy=SimpleNamespace(root_device=torch.device(device)))
    assert batch_growth(units, trainer) == growth
