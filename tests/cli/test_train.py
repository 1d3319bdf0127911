import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

import torchprog as tp
from torchprog.cli.main import main
from torchprog.data.simulate import numerical_study

CONFIGS = Path(__file__).parents[2] / "configs"
QUICK = ["--config", str(CONFIGS / "numerical_study.yaml"), "--data.train_units=8", "--data.test_units=2"]


def test_a_run_writes_its_folder_and_its_resolved_config_repeats_it(tmp_path, capsys):
    first, second = tmp_path / "first", tmp_path / "second"
    assert main(["train", *QUICK, "--model.inducing=[8]", f"--out={first}"]) == 0
    assert {path.name for path in first.iterdir()} == {
        "config.yaml",
        "metrics.json",
        "model.pt",
        "prognosis.csv",
        "prognosis.png",
    }
    printed = capsys.readouterr().out
    assert "rul_q95" in printed
    assert "band_coverage" in printed
    assert tp.load(first / "model.pt").inducing == (8,)
    assert main(["train", "--config", str(first / "config.yaml"), f"--out={second}"]) == 0
    assert (first / "metrics.json").read_text() == (second / "metrics.json").read_text()


@pytest.mark.parametrize(
    "config",
    sorted([*CONFIGS.glob("*.yaml"), *CONFIGS.parent.glob("tests/fixtures/*/*.yaml")]),
    ids=lambda path: path.stem,
)
def test_every_config_parses(config, capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["train", "--config", str(config), "--print_config"])
    assert "class_path: torchprog." in capsys.readouterr().out


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
def test_a_config_reads_alike_in_every_unicode_form(encoding, tmp_path, capsys):
    text = "model: torchprog.AgeOnly\r\ndata: NumericalStudy\r\nout: Meßwerte\r\n"
    (config := tmp_path / "saved.yaml").write_bytes(text.encode(encoding))
    with pytest.raises(SystemExit, match="0"):
        main(["train", "--config", str(config), "--print_config"])
    assert "out: Meßwerte\n" in capsys.readouterr().out


def test_the_commented_config_runs_on_a_users_files(tmp_path, monkeypatch):
    fleet = numerical_study(train_units=10).train
    readings, events = fleet.to_frames()
    readings.to_csv(tmp_path / "readings.csv", index=False)
    events.assign(failed=events.unit > 2).to_csv(tmp_path / "events.csv", index=False)
    monkeypatch.chdir(tmp_path)
    assert (
        main(["train", "--config", shutil.copy(CONFIGS / "own_files.yaml", "my.yaml"), "--model=torchprog.AgeOnly"])
        == 0
    )
    assert json.loads(Path("runs/my_fleet/metrics.json").read_text())["held out"]["units"] == 4
    assert pd.read_csv("runs/my_fleet/prognosis.csv").unit.tolist() == [1, 2]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("model: {class_path: torchprog.MFGPCox, init_args: {baselin: weibull}}", "baselin"),
        ("trainer: {max_epoch: 3}", "max_epoch"),
        ("modle: torchprog.MFGPCox", "modle"),
        ("model: torchprog.MFGPCocks", "MFGPCocks"),
        ("model: {class_path: torchprog.MFGPCox, init_args: {widths: 0}}", "widths"),
        ("data: {class_path: CaseStudy, init_args: {folder: nowhere}}", "nowhere"),
        ("data: {class_path: Files, init_args: {readings: r.csv, columns: {unti: id}}}", "unti"),
        ("model: torchprog.HealthModel", "remaining-life model"),
        ("\n", "is empty"),
        ("out: runs\n# Meßwerte", "Line 2 of"),
    ],
)
def test_a_mistake_is_named_and_leaves_an_earlier_run_whole(text, cause, tmp_path, capsys):
    (tmp_path / "model.pt").write_text("earlier")
    (config := tmp_path / "bad.yaml").write_text(text, encoding="cp1252")
    assert main(["train", *QUICK, "--config", str(config), f"--out={tmp_path}"]) == 2
    assert cause in capsys.readouterr().err
    assert (tmp_path / "model.pt").read_text() == "earlier"
