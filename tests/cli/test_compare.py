import pandas as pd
import pytest

from torchprog.cli.main import main
from torchprog.testing import fleets

COMMAND = ["compare", "readings.csv", "--events", "events.csv", "--folds", "2"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, table in fleets.awkward()._asdict().items():
        table.replace({"unit": {"u00": "=1+1"}}).to_csv(f"{name}.csv", index=False)
    return tmp_path


def test_prints_one_table_and_writes_the_plots(folder, capsys):
    (folder / "ridge.yaml").write_text("model: {class_path: torchprog.CoxPH, init_args: {penalizer: 1e-2}}")
    (folder / "typo.yaml").write_text("model: {class_path: torchprog.NNJoint, init_args: {basis: {waer: ['1']}}}")
    assert main([*COMMAND, "--models", "CoxPH", "--config", "ridge.yaml", "--config", "typo.yaml", "--out", "a/b"]) == 0
    out, err = capsys.readouterr()
    assert {line.split()[0] for line in out.splitlines()[1:]} == {"AgeOnly", "CoxPH", "ridge", "typo"}
    assert "typo failed: OptionError: basis names ['waer']" in out
    assert "8/8" in err
    assert len(list(folder.glob("a/b/*.png"))) == 3
    assert pd.read_csv("a/b/scores.csv").crps.notna().tolist() == [True, True, True, False]
    assert "'=1+1" in pd.read_csv("a/b/predictions.csv").unit.tolist()


def test_writes_nothing_unasked(folder, capsys):
    assert main([*COMMAND, "--models", "ageonly", "--ages", "20,40"]) == 0
    assert len(capsys.readouterr().out.splitlines()) == 2
    assert len(list(folder.iterdir())) == 2


@pytest.mark.parametrize(
    ("flags", "config", "message"),
    [
        (["--models", "coxhp"], "", "coxph"),
        (["--ages", "soon"], "", "--ages takes numbers"),
        (["--out", "events.csv"], "", "a file is in its way"),
        (["--config", "none.yaml"], "", "none.yaml"),
        (["--config", "c.yaml"], "model: [", "not a YAML file"),
        (["--config", "c.yaml"], "model: {class_path: coxph, init_arg: {}}", "class_path and perhaps init_args"),
        (["--config", "c.yaml"], "model: {class_path: deepsurv, init_args: {patiense: 1}}", "patience"),
    ],
)
def test_a_mistake_is_named_with_status_2(folder, capsys, flags, config, message):
    (folder / "c.yaml").write_text(config)
    assert main([*COMMAND, *flags]) == 2
    assert message in capsys.readouterr().err
