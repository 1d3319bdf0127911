"""`--device` and `--jobs`."""

import os

import pandas as pd
import pyarrow as pa
import pytest
import torch
from threadpoolctl import threadpool_info

import torchprog as tp
from torchprog import cores
from torchprog.cli.main import main
from torchprog.data.hard_fleets import hard_fleet
from torchprog.training import devices, jobs, loop


@pytest.fixture
def commands(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(jobs, "cores", lambda: 3)
    fleet = hard_fleet("sparse", seed=7, train_units=30, test_units=1).train
    for table, name in zip(fleet.to_frames(), ("readings.csv", "events.csv"), strict=True):
        table.to_csv(name, index=False)
    tp.AgeOnly().fit(fleet).save("model.pt")
    tables = ["readings.csv", "--events=events.csv"]
    return {
        "fit": ["fit", *tables, "--model=ageonly", "--out=model.pt"],
        "predict": ["predict", "model.pt", *tables, "--out=answers.csv"],
        "compare": ["compare", *tables, "--models=ageonly", "--folds=2"],
    }


def threads():
    return [cores.jobs(), torch.get_num_threads(), pa.cpu_count(), *(pool["num_threads"] for pool in threadpool_info())]


@pytest.mark.parametrize("command", ["fit", "predict", "compare"])
def test_jobs_reach_every_library_and_are_put_back(command, commands, monkeypatch):
    tp.Stack  # noqa: B018  (Loads the libraries now, so that their threads can be compared.)
    seen, before, variables = set(), threads(), dict(os.environ)
    monkeypatch.setattr(tp.AgeOnly, "_check_fitted", lambda _: seen.update(threads()))
    assert main([*commands[command], "--jobs=2"]) == 0
    assert seen == {2} and threads() == before and os.environ == variables


def test_jobs_are_all_cores_unless_the_environment_says_otherwise(monkeypatch):
    monkeypatch.setattr(cores, "cores", lambda: 3)
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    assert cores.jobs() == 2
    monkeypatch.delenv("OMP_NUM_THREADS")
    assert cores.jobs() == 3


def test_jobs_do_not_change_the_answer(commands):
    answers = []
    for count in ("--jobs=1", "--jobs=2"):
        assert main([*commands["fit"], "--model=coxph", count]) == main([*commands["predict"], count]) == 0
        answers.append(pd.read_csv("answers.csv"))
    pd.testing.assert_frame_equal(*answers, rtol=1e-9)


@pytest.mark.parametrize("command", ["fit", "predict", "compare"])
@pytest.mark.parametrize(
    ("flag", "said"),
    [
        ("--jobs=0", "at least 1"),
        ("--device=cuda:99", "needs a CUDA"),
        ("--device=mps", "float64"),
        ("--device=x", "auto"),
    ],
)
def test_what_cannot_be_had_is_refused(command, flag, said, commands, capsys):
    assert main([*commands[command], flag]) == 2
    assert said in capsys.readouterr().err


def test_the_device_reaches_the_trainer_and_the_model(commands, monkeypatch):
    seen, real = [], tp.AgeOnly.fit
    monkeypatch.setattr(devices, "named_device", lambda name: torch.device(name))
    monkeypatch.setattr(loop, "default_trainer", lambda **options: options)
    monkeypatch.setattr(tp.AgeOnly, "fit", lambda self, fleet, trainer: seen.append(trainer) or real(self, fleet))
    monkeypatch.setattr(tp.AgeOnly, "to", lambda self, device: seen.append(device) or self, raising=False)
    for command in commands.values():
        assert main([*command, "--device=cuda:1"]) == 0
    on_gpu = {"accelerator": "cuda", "devices": [1]}
    assert seen == [on_gpu, torch.device("cuda:1"), on_gpu, on_gpu]
