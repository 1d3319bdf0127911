"""Runs the code of docs/extending.md."""

import json
import re
import shlex
import sys
from pathlib import Path

import pytest

import torchprog as tp
from torchprog.cli.main import main
from torchprog.errors import ModelFileError
from torchprog.testing import CHECKS, fleets

PAGE = (Path(__file__).parents[1] / "docs" / "extending.md").read_text(encoding="utf-8")
MODEL, USAGE, CONFIG, COMMANDS, CHECK = re.findall(r"```\w+\n(.*?)```", PAGE, re.DOTALL)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "weibull_gru.py").write_text(MODEL)
    yield tmp_path
    sys.modules.pop("weibull_gru", None)


def test_the_model_is_short_and_loads_only_with_its_class(folder, monkeypatch):
    assert len(MODEL.splitlines()) <= 50
    monkeypatch.syspath_prepend(folder)
    names = {}
    exec(USAGE, names)
    assert names["model"].options()["window"] == 10
    case = names["split"].at(50)
    assert abs(names["model"].predict(case.running).mean().numpy() - case.rul).mean() < 15
    with pytest.raises(ModelFileError, match="model_class=WeibullGRU"):
        tp.load("gru.pt")


def test_a_config_trains_and_compares_it(folder, capsys):
    (folder / "gru.yaml").write_text(CONFIG)
    for name, table in fleets.plain(None)._asdict().items():
        table.to_csv(f"{name}.csv", index=False)
    for command in COMMANDS.splitlines():
        capsys.readouterr()
        assert main(shlex.split(command)[1:]) == 0, capsys.readouterr().err
    assert "crps" in json.loads((folder / "runs/gru/metrics.json").read_text())["age 50"]
    assert re.search(r"^gru +\d", capsys.readouterr().out, re.MULTILINE)


@pytest.mark.filterwarnings("error:A new process cannot import")
def test_it_keeps_the_contract(folder, monkeypatch, capsys):
    monkeypatch.syspath_prepend(folder)
    exec(CHECK, {})
    assert capsys.readouterr().err.count("ok     ") == len(CHECKS)
