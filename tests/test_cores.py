import threading

import numpy as np
import pytest
import torch

import torchprog as tp
from torchprog.cores import SETTING, in_parallel, pieces
from torchprog.data.pumps import pump_tables
from torchprog.errors import DataWarning


@pytest.mark.parametrize(("count", "most"), [(0, 5), (5, 5), (11, 5), (3, 0)])
def test_pieces_cover_everything_once(count, most):
    runs = [list(range(count))[piece] for piece in pieces(count, most)]
    assert [item for run in runs for item in run] == list(range(count)) and max(map(len, runs)) <= max(most, 1)


def test_work_overlaps_keeps_its_order_and_takes_no_gradient(monkeypatch):
    monkeypatch.setenv(SETTING, "2")
    both, x = threading.Barrier(2, timeout=60), torch.ones((), requires_grad=True)
    found = in_parallel(lambda k: x * k + 0 * both.wait(), [3, 5])
    assert found == [3, 5] and not found[0].requires_grad


def test_the_number_of_cores_changes_no_answer(monkeypatch):
    readings, events = pump_tables(14, 150, seed=2)
    readings = readings[["unit", "time", "vibration", "flow"]]
    readings.loc[np.random.default_rng(0).random(len(readings)) < 0.2, "flow"] = np.nan
    fleet, found = tp.Fleet.from_frames(readings, events.drop(columns="mode")), []
    for count in "13":
        monkeypatch.setenv(SETTING, count)
        with pytest.warns(DataWarning, match="too few"):
            model = tp.LifeClock(modes=1, members=2, rank=2, functions=5).fit(fleet)
        found.append(model.predict(fleet.running()).mean())
    assert torch.equal(*found)
