import io
import json
import re

import pandas as pd
import pytest

from torchprog.cli.main import main
from torchprog.data.chiller_simulation import simulate_chiller

LOG = simulate_chiller(seed=100).drop(columns="true_excess")
PUMP = "def pump(load, *, base=10.0, slope=0.1):\n    return base + slope * load\n"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("health")
    LOG[:50].to_csv(folder / "old.csv", index=False)
    LOG[45:].to_csv(folder / "new.csv", index=False)
    assert main(["health", f"{folder}/old.csv", f"--save={folder}/model.pt", f"--out={folder}/out.csv"]) == 0
    return folder


@pytest.fixture
def run(folder, monkeypatch, capsys):
    monkeypatch.chdir(folder)

    def run(*arguments):
        status, (out, err) = main(["health", *arguments]), capsys.readouterr()
        return status, pd.read_csv(io.StringIO(out)) if out else None, err

    return run


def test_the_default_table(folder):
    frame = pd.read_csv(folder / "out.csv", parse_dates=["time"])
    assert list(frame)[:5] == ["time", "excess_power", "excess_power_lo", "excess_power_hi", "p_degraded"]
    assert (frame.time == LOG.time[:50]).all() and frame.excess_power.iloc[-1] == pytest.approx(0.067, abs=0.02)


def test_flags_name_columns_and_units(run):
    other = LOG[:50].assign(load=LOG.load / 3.51685, **(LOG[["t_cond", "t_evap"]] - 273.15), id="=CH1")
    other.rename(columns={"load": "Tons"}).to_csv("other.csv", sep=";", decimal=",", index=False)
    _, frame, err = run("other.csv", "--load=Tons", "--load-unit=ton", "--temperature-unit=C", "--unit=id")
    pd.testing.assert_frame_equal(frame.iloc[:, 1:6], pd.read_csv("out.csv").iloc[:, :5], atol=1e-4)
    assert not frame.unit[0].startswith("=") and "of machine '=CH1' is +" in err


@pytest.mark.parametrize(
    ("flag", "column", "rows"),
    [
        ("--as-known", "p_degraded", 57),
        ("--table=states", "leak_drift_hi", 57),
        ("--table=cop", "weather", 57),
        ("--table=one-step", "predicted", 57),
        ("--table=forecast", "p_passed", 201),
    ],
)
def test_a_saved_model_continues(run, flag, column, rows):
    status, frame, _ = run("new.csv", "--model=model.pt", flag)
    assert status == 0 and frame[column].count() == rows


def test_own_physics_from_a_file(run, folder):
    (folder / "pump.py").write_text(PUMP)
    flags = "--physics=pump.py:pump", "--response=power"
    assert list(run("old.csv", *flags, "--save=pump.pt")[1])[-2:] == ["base", "slope"]
    assert len(run("new.csv", *flags, "--model=pump.pt")[1]) == 57


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["missing.csv"], "missing.csv"),
        (["old.csv", "--temperature-unit=F"], "--temperature-unit K"),
        (["old.csv", "--power=kW"], "no column 'kW'"),
        (["old.csv", "--out=old.csv"], "overwrite"),
        (["old.csv", "--limit=10"], "fraction"),
        (["old.csv", "--response=power"], "--conditions"),
        (["old.csv", "--conditions", "load"], "--response"),
        (["old.csv", "--jobs=0"], "jobs"),
        (["old.csv", "--device=cuda:99"], "--device cpu"),
        (["old.csv", "--baseline", "soon", "later"], "soon"),
        (["old.csv", "--physics=none.py:f"], "no file"),
        (["new.csv", "--model=model.pt", "--baseline=0.5"], "fit again"),
    ],
)
def test_a_mistake_gets_a_message_and_status_2(run, arguments, message):
    status, frame, err = run(*arguments)
    assert status == 2 and frame is None and message in err


def test_the_simulated_config_writes_a_run_folder(request, tmp_path):
    config = request.config.rootpath / "configs/chiller_simulated.yaml"
    assert main(["train", "--config", str(config), "--out", str(tmp_path), "--model.physics=gordon_ng"]) == 0
    assert "physics: gordon_ng\n" in (tmp_path / "config.yaml").read_text()
    metrics = json.loads((tmp_path / "metrics.json").read_text())
    assert metrics["excess_power_lo"] < metrics["true_excess"] < metrics["excess_power_hi"]
    figures = {"excess", "cop_change", "states", "parameters", "lambda", "qq"}
    assert {path.stem for path in tmp_path.glob("*.png")} == figures


def test_a_raw_export_of_two_chillers_gives_their_steps(run):
    water = LOG.assign(back=LOG.t_evap + LOG.load / 41.86).drop(columns="load").set_index("time")
    cleaned = water.assign(power=water.power * (1 - 0.08 * (LOG.index >= 30)))
    pd.concat([water.add_prefix("A/"), cleaned.add_prefix("B/")], axis=1).to_csv("wide.csv")
    flags = "--tag-pattern={unit}/{sensor}", "--t-return=back", "--flow=36", "--flow-unit=m3/h", "--jobs=1"
    _, frame, err = run("wide.csv", *flags, "--table=steps", "--device=cpu")
    assert frame[["unit", "time"]].to_numpy().tolist() == [["B", "2025-03-31"]] and "It stepped by -" in err
    assert frame["size"][0] == pytest.approx(-0.08, abs=0.02)


def test_any_response_needs_no_physics_and_the_page_speaks_of_it(run, folder):
    LOG.rename(columns={"power": "<b>drop</b>"}).to_csv("filter.csv", index=False)
    flags = "--response=<b>drop</b>", "--conditions", "load", "t_cond"
    _, frame, err = run("filter.csv", *flags, "--save=filter.pt")
    assert list(frame) == ["time", "excess_power", "excess_power_lo", "excess_power_hi", "p_degraded", "level"]
    assert frame.excess_power.iloc[-1] == pytest.approx(0.076, abs=0.02) and "change in <b>drop</b>" in err
    assert len(run("filter.csv", *flags, "--model=filter.pt")[1]) == 57
    assert main(["report", "filter.pt", "--out=filter.html"]) == 0
    page = re.sub(r'src(set)?="[^"]*"', "", (folder / "filter.html").read_text("utf-8"))
    assert "change in &lt;b&gt;drop" in page and not re.search("power|COP", page + err)
