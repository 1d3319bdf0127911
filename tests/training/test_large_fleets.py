"""Minibatches, folders, several processes, restarts and daily use."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import lightning as L
import numpy as np
import pandas as pd
import pytest
import torch

import torchprog as tp
from torchprog.data import folder as folders
from torchprog.data.hard_fleets import hard_fleet
from torchprog.errors import DataError, DataWarning
from torchprog.training import batches as module
from torchprog.training import stages, stream
from torchprog.training.datamodule import UnitBatches
from torchprog.training.loop import default_trainer

pytestmark = pytest.mark.filterwarnings("ignore:With . ?. failures")

SMALL = {
    "MFGPCox": {"inducing": [6], "widths": 1, "factors": 1},
    "LifeClock": {"rank": 2, "functions": 6, "members": 3, "variants": 1},
    "DeepBrch": {"window": 4, "patience": 2},
}
JOINT = ["MFGPCox", "LifeClock"]


def small(name):
    return getattr(tp, name)(**SMALL[name])


@pytest.fixture(scope="module")
def split():
    return hard_fleet("sparse", seed=7, train_units=91, test_units=150)


@pytest.fixture(scope="module")
def whole(split):
    return {name: small(name).fit(split.train) for name in SMALL}


@pytest.fixture
def minibatches(monkeypatch):
    monkeypatch.setattr(stages, "BATCH_UNITS", 32)


def crps(model, split):
    return tp.score(model.predict(split.at().running), split.at().rul)["crps"]


def write_folder(fleet, path):
    """Split by time, so that each unit lies in several files."""
    readings, events = fleet.to_frames()
    for index, rows in readings.groupby(readings.time // 100):
        rows.to_parquet(path / f"part-{index:g}.parquet", row_group_size=50)
    return tp.FleetFolder(path, events)


@pytest.mark.parametrize("name", JOINT)
def test_minibatches_do_as_well_as_the_whole_fleet_and_a_folder_gives_the_same_ones(
    name, split, whole, minibatches, tmp_path, monkeypatch
):
    in_memory = crps(small(name).fit(split.train), split)
    assert in_memory == pytest.approx(crps(whole[name], split), rel=0.05)
    monkeypatch.setattr(stream, "sample_failures", lambda failed, seed: module.sample_units(failed, seed, 70))
    streamed = small(name).fit(write_folder(split.train, tmp_path))
    assert crps(streamed, split) == pytest.approx(in_memory, rel=0.03)


def test_a_folder_yields_the_fleet_in_runs_of_units(split, tmp_path, monkeypatch):
    monkeypatch.setattr(folders, "CELLS_AT_ONCE", 700)
    folder = write_folder(split.train, tmp_path)
    parts = list(folder)
    assert len(parts) > 2
    for pieces, table in zip(
        zip(*(part.to_frames() for part in parts), strict=True), split.train.to_frames(), strict=True
    ):
        pd.testing.assert_frame_equal(pd.concat(pieces, ignore_index=True), table)

    fleet = stream.StreamedFleet.survey(folder, 0)
    fleet.held.clear()
    batches = UnitBatches(len(fleet), fleet.select, size=10, steps=10, seed=0, ahead=fleet.read_ahead)
    for step in range(4):
        np.testing.assert_array_equal(
            batches.batch(step).data.values, split.train.select(batches.positions(step)).values
        )
        assert len(fleet.held["next"][0]) < len(fleet) / 2


def test_a_model_that_does_not_stream_says_that_it_took_a_sample(split, tmp_path, monkeypatch):
    monkeypatch.setattr(stream, "sample_failures", lambda failed, seed: module.sample_units(failed, seed, 40))
    with pytest.warns(DataWarning, match="random 40 of the folder's 91"):
        tp.CoxPH().fit(write_folder(split.train, tmp_path))


def test_a_bad_folder_is_named(tmp_path):
    with pytest.raises(DataError, match=r"not a folder with \.parquet"):
        tp.FleetFolder(tmp_path)
    (tmp_path / "a.parquet").write_text("unit,time\n")
    with pytest.raises(DataError, match=r"a\.parquet"):
        tp.FleetFolder(tmp_path)
    pd.DataFrame({"id": [1], "time": [1]}).to_parquet(tmp_path / "a.parquet")
    with pytest.raises(DataError, match="no column 'unit'"):
        tp.FleetFolder(tmp_path)


class Killed(Exception):
    pass


class Kill(L.Callback):
    """Counts the steps of all stages, and raises in the chosen one."""

    def __init__(self, at=None):
        self.at, self.steps = at, 0

    def on_train_batch_end(self, *_):
        self.steps += 1
        if self.steps == self.at:
            raise Killed


@pytest.mark.parametrize("name", JOINT)
def test_a_run_that_is_killed_twice_ends_where_an_unbroken_one_does(name, split, minibatches, tmp_path):
    def fit(kill, *restart):
        return small(name).fit(split.train, default_trainer(callbacks=[kill, *restart]))

    unbroken = fit(count := Kill())
    for at in (25, count.steps - 45):
        with pytest.raises(Killed):
            fit(Kill(at), tp.Restart(tmp_path, seconds=0))
    resumed = fit(rest := Kill(), tp.Restart(tmp_path, seconds=0))
    assert rest.steps == 30
    running = split.at().running
    torch.testing.assert_close(resumed.predict(running).mean(), unbroken.predict(running).mean(), rtol=1e-9, atol=0)


def test_checkpoints_of_other_data_are_not_used(split, tmp_path):
    for units in (30, 31):
        trainer = default_trainer(callbacks=[count := Kill(), restart := tp.Restart(tmp_path / "checkpoints")])
        small("LifeClock").fit(split.train.select(slice(units)), trainer)
        assert count.steps > 0
    restart.clear()
    assert not list(tmp_path.iterdir())


def test_two_processes_with_uneven_shares_fit_what_one_does(split, whole, tmp_path):
    for table, name in zip(split.train.to_frames(), ("readings", "events"), strict=True):
        table.to_parquet(tmp_path / f"{name}.parquet")
    (tmp_path / "script.py").write_text(f"""
from torchprog.cli.main import main
for name, options in {SMALL}.items():
    assert not main([
        "train", f"--model=torchprog.{{name}}", *(f"--model.{{key}}={{value}}" for key, value in options.items()),
        "--data=Files", "--data.readings=readings.parquet", "--data.events=events.parquet", "--data.holdout=0",
        "--trainer.devices=2", "--resume=true", f"--out={{name}}",
    ])
""")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    loopback = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": port, "GLOO_SOCKET_IFNAME": socket.if_nameindex()[0][1]}
    done = subprocess.run(
        [sys.executable, "script.py"],
        cwd=tmp_path,
        env=os.environ | loopback,
        capture_output=True,
        text=True,
        timeout=400,
    )
    assert done.returncode == 0, done.stderr
    assert done.stderr.count("Wrote config.yaml") == len(SMALL)
    for name, model in whole.items():
        assert sorted(os.listdir(tmp_path / name)) == ["config.yaml", "metrics.json", "model.pt"]
        tolerance = 1e-5 if name in JOINT else 0.1  # A network's processes cut other examples than one would.
        assert crps(tp.load(Path(tmp_path, name, "model.pt")), split) == pytest.approx(
            crps(model, split), rel=tolerance
        )


@pytest.mark.parametrize("name", SMALL)
def test_a_replay_is_the_prognosis_at_each_past_reading(name, split, whole):
    unit = split.train.select([3])
    replay = whole[name].replay(split.train, unit.units[0])
    np.testing.assert_array_equal(replay.age, unit.times)
    torch.testing.assert_close(
        replay.mean(), torch.cat([whole[name].predict(unit.at(age)).mean() for age in unit.times])
    )


@pytest.mark.parametrize("name", JOINT)
def test_a_warm_start_does_as_well_as_a_fresh_fit(name, split, whole):
    young = split.train.select(np.flatnonzero(split.train.age < np.quantile(split.train.age, 0.8)))
    model = small(name).fit(young)
    before, earlier = model.predict(split.at().running.select([0])), crps(model, split)
    band = before.survival_band([30])
    assert crps(model.refit(split.train), split) == pytest.approx(crps(whole[name], split), rel=0.04)
    assert crps(model, split) < earlier
    torch.testing.assert_close(before.survival_band([30]), band)


def test_a_model_with_no_warm_start_is_refitted_afresh(split):
    running, model = split.at().running, tp.AgeOnly().fit(split.train.select(slice(20)))
    fresh = tp.AgeOnly().fit(split.train)
    torch.testing.assert_close(model.refit(split.train).predict(running).mean(), fresh.predict(running).mean())
