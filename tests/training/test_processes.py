"""Two processes under DDP, beside one."""

import os
import pickle
import socket
import subprocess
import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import torchprog as tp
from torchprog.data.hard_fleets import hard_fleet
from torchprog.data.wear_simulation import wearing_fleet
from torchprog.errors import DataError
from torchprog.models.stack.network import Network
from torchprog.testing import fleets
from torchprog.training.loop import default_trainer

NEURAL = ["DeepBrch", "DeepSurv", "NNJoint"]
SPLIT = hard_fleet("sparse", seed=7, train_units=21, test_units=8)


def surveyed(trainer, name):
    """The fit's mean life or its complaint, and the units that this process read for the survey."""
    folder, read = tp.FleetFolder(name, SPLIT.train.to_frames()[1]), []
    share = folder.share
    folder.share = lambda *place: (read.extend(part.units) or part for part in share(*place))
    try:
        return tp.AgeOnly().fit(folder, trainer).predict(SPLIT.at().running).mean(), read
    except DataError as error:
        return str(error), read


def answers(trainer):
    found = {name: surveyed(trainer, name) for name in ("good", "bad")}  # First, before any stage starts the ranks.
    worn, log = wearing_fleet(units=5), tp.simulate_chiller(4, 0.25, seed=100)
    with warnings.catch_warnings(action="ignore"):
        for model in (Network(), tp.CoxPH(penalizer=0.1)):
            found[type(model).__name__] = model.fit(SPLIT.train, trainer).predict(SPLIT.at().running).mean()
        found["FirstPassage"] = tp.FirstPassage().fit(worn, trainer).predict(worn.at(30)).mean()
        for name, curvature in {"surface": True, "paper": False}.items():
            health = tp.HealthModel(physics="gordon_ng", curvature=curvature).fit(log, trainer)
            found[name] = health.to_frame().select_dtypes("float").to_numpy()
    return found


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    """The answers of one process, and of each of two."""
    folder, readings = tmp_path_factory.mktemp("processes"), SPLIT.train.to_frames()[0]
    twice = pd.concat([readings, readings.tail(1).assign(**dict.fromkeys(SPLIT.train.sensors, 0.5))])
    for name, table in {"good": readings, "bad": twice}.items():
        (folder / name).mkdir()
        table.to_parquet(folder / name / "part.parquet")
    loopback = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": "0", "GLOO_SOCKET_IFNAME": socket.if_nameindex()[0][1]}
    command = [sys.executable, __file__]
    done = subprocess.run(command, cwd=folder, env=os.environ | loopback, capture_output=True, text=True, timeout=400)
    assert done.returncode == 0, done.stderr
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        alone = answers(default_trainer(max_steps=3))
    return alone, *(pickle.loads((folder / f"{rank}.pickle").read_bytes()) for rank in (0, 1))


@pytest.mark.parametrize("name", ["Network", "CoxPH", "FirstPassage", "surface", "paper"])
def test_each_process_fits_what_one_does_alone(name, runs):
    for run in runs[1:]:
        np.testing.assert_allclose(run[name], runs[0][name], rtol=1e-4)


@pytest.mark.parametrize("name", NEURAL)
def test_two_processes_agree_even_when_one_has_no_held_out_unit(name, runs):
    torch.testing.assert_close(runs[1][name], runs[2][name], rtol=0, atol=0)


def test_the_processes_share_the_survey_of_a_folder(runs):
    (expected, units), (first, own), (second, others) = (run["good"] for run in runs)
    assert own and others and own + others == units
    torch.testing.assert_close([first, second], [expected, expected])


def test_a_mistake_in_one_share_is_raised_by_every_process(runs):
    assert isinstance(runs[0]["bad"][0], str) and len({run["bad"][0] for run in runs}) == 1


if __name__ == "__main__":
    # The ranks meet in a file, since a TCP store would listen on every interface.
    meet = partial(torch.distributed.init_process_group, init_method=Path("meeting").resolve().as_uri())
    torch.distributed.init_process_group = meet
    two = default_trainer(devices=2, max_steps=3)
    found, unlimited, seven = answers(two), default_trainer(devices=2), fleets.plain(None).fleet().select(slice(7))
    for name in NEURAL:
        model = getattr(tp, name)(window=4, patience=2, held_out=0.1, learning_rate=0.03).fit(seven, unlimited)
        found[name] = model.network.state_dict()
    Path(f"{two.global_rank}.pickle").write_bytes(pickle.dumps(found))
    two.strategy.barrier()
