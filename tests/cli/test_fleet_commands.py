"""`check`, `fit`, `predict`, `plan`, `report` and `demo`, as a user runs them."""

import contextlib
import io
import shutil
import subprocess
import sys

import numpy as np
import openpyxl
import pandas as pd
import pytest

import torchprog as tp
from torchprog.cli.main import main
from torchprog.data.pumps import pump_tables

READINGS, EVENTS = pump_tables(24, 6)
NAMES = {"unit": "Serial No", "time": "Stamp", "failed": "Broke", "mode": "Cause"}
FLAGS = ["--unit", "serial no", "--time", "Stamp", "--failed", "Broke", "--mode", "Cause", "--conditions", "current"]
TABLES = "readings.csv --events events.xlsx"
TERMS = "--planned-cost 1 --unplanned-cost 10 --window 30"


@pytest.fixture(scope="module")
def plant(tmp_path_factory):
    folder = tmp_path_factory.mktemp("plant")
    READINGS.rename(columns=NAMES).to_csv(folder / "readings.csv", sep=";", decimal=",")
    EVENTS.rename(columns=NAMES).to_excel(folder / "events.xlsx", index=False)
    with contextlib.chdir(folder):
        assert main(["fit", *TABLES.split(), *FLAGS, "--model", "CoxPH", "--out", "model.pt"]) == 0
    return folder


@pytest.fixture
def run(plant, tmp_path, monkeypatch, capsys):
    shutil.copytree(plant, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)

    def command(line, *more, status=0):
        capsys.readouterr()
        code, printed = main([*line.split(), *more]), capsys.readouterr()
        assert code == status, printed.err
        return printed

    return command


def table(text):
    return pd.read_csv(io.StringIO(text), keep_default_na=False, na_values=[""])


def test_check_tells_what_was_understood(run):
    READINGS.assign(spare=1.5, note="ok").to_csv("more.csv", index=False)
    EVENTS.to_csv("events.csv", index=False)
    lines = [
        " ".join(line.split()) for line in run("check more.csv --events events.csv --ignore flow").out.splitlines()
    ]
    bearings = (EVENTS["mode"] == "bearing").sum()
    for start in (
        "units 30:",
        "failed 24 (80%)",
        "censored 6 (20%)",
        f"modes 'bearing' {bearings}, 'impeller' {24 - bearings}, unlabelled 0",
        f"vibration sensor 100% {READINGS['vibration'].min()} to",
        "spare dropped 100% constant at 1.5",
        "note dropped holds text",
        "flow dropped named in ignore",
        "site covariate",
    ):
        assert any(line.startswith(start) for line in lines), start


@pytest.mark.parametrize("command", ["check", "fit --model coxph --out leaky.pt"])
def test_check_and_fit_warn_of_a_column_that_gives_the_answer_away(run, command):
    left = READINGS.groupby("unit")["time"].transform("max") - READINGS["time"]
    READINGS.assign(dust=left.dt.days).to_csv("leaky.csv", index=False)
    assert "'dust' seems to give the answer away" in run(command, "leaky.csv", "--run-to-failure").err


def test_predict_needs_no_flag_twice_and_equals_the_library(run):
    printed = run(f"predict model.pt {TABLES}")
    expected = tp.load("model.pt").predict(tp.Fleet.from_frames(READINGS, EVENTS)).to_frame()
    assert printed.out.startswith("unit,age,rul_mean,rul_q05,rul_q50,rul_q95,p_")
    pd.testing.assert_frame_equal(table(printed.out).iloc[:, :6], expected.iloc[:, :6])
    assert (pd.to_datetime(table(printed.out)["date_q50"]) == expected["date_q50"]).all()
    assert "have failed" in printed.err


def test_predict_takes_default_names_and_events_with_no_outcome(run):
    running = EVENTS[EVENTS["failed"] == "no"]
    READINGS[READINGS["unit"].isin(running["unit"])].assign(new_tag="x").to_parquet("now.parquet")
    running.drop(columns=["failed", "mode"]).to_csv("now.csv", index=False)
    printed, whole = run("predict model.pt now.parquet --events now.csv"), table(run(f"predict model.pt {TABLES}").out)
    np.testing.assert_allclose(table(printed.out)["rul_mean"], whole["rul_mean"][running.index])
    assert printed.err == ""


def test_predict_recalls_a_header_but_not_that_the_training_units_failed(run):
    readings = tp.Fleet.from_frames(READINGS, EVENTS)
    rows = np.column_stack([readings.owner + 1, readings.times, readings.values[:, 0]])
    np.savetxt("bare.txt", rows, fmt="%g")
    run("fit bare.txt --header unit,time,x --run-to-failure --model ageonly --out bare.pt")
    printed = run("predict bare.pt bare.txt")
    assert (table(printed.out)["unit"].tolist(), printed.err) == (list(range(1, 31)), "")


def test_predict_gives_only_the_current_life_of_a_repaired_unit(run):
    ends = np.cumsum([20, 31, 26, 42, 35, 28])
    pd.DataFrame({"unit": "A", "time": np.arange(1, 190), "x": np.sin(np.arange(1, 190))}).to_csv("r.csv")
    pd.DataFrame({"unit": "A", "time": ends, "failed": "yes"}).to_csv("e.csv")
    assert "--repaired" in run("fit r.csv --events e.csv --model ageonly --out lives.pt", status=2).err
    assert "7 units, 6 of them failed" in run("fit r.csv --events e.csv --repaired --model ageonly --out lives.pt").err
    assert table(run("predict lives.pt r.csv --events e.csv").out)[["unit", "age"]].to_numpy().tolist() == [["A", 7]]


def test_a_folder_of_parquet_files_is_fitted_and_predicted_like_one_file(run):
    READINGS.rename(columns=NAMES).assign(part=np.arange(len(READINGS)) % 3).to_parquet("lake", partition_cols=["part"])
    run("fit lake --events events.xlsx --ignore part --model coxph --out lake.pt", *FLAGS)
    folder, whole = run("predict lake.pt lake --events events.xlsx").out, run(f"predict model.pt {TABLES}").out
    pd.testing.assert_frame_equal(table(folder).iloc[:, :6], table(whole).iloc[:, :6])
    assert "is for fit and predict" in run("check lake", status=2).err


def test_ids_stay_text_in_every_table_that_is_written(run):
    ids = ["=1+1", "+A1", "-2+3", "@SUM(A1)", "007", "Pümpe"]
    EVENTS.head(6).assign(unit=ids).to_csv("odd.csv", index=False)
    READINGS.head(0).to_csv("none.csv", index=False)
    written = pd.read_csv(io.StringIO(run("predict model.pt none.csv --events odd.csv").out), dtype=str)
    assert set(written["unit"]) == {*(f"'{each}" for each in ids[:4]), *ids[4:]}
    run("predict model.pt none.csv --events odd.csv --out out.xlsx")
    cells = list(openpyxl.load_workbook("out.xlsx").active["A"])[1:]
    assert {(cell.value, cell.data_type) for cell in cells} == {(each, "s") for each in ids}
    run("predict model.pt none.csv --events odd.csv --out out.parquet")
    assert set(pd.read_parquet("out.parquet")["unit"]) == set(ids)


def test_a_researchers_own_class_is_fitted_and_reloaded(run, tmp_path):
    (tmp_path / "mine.py").write_text("import torchprog as tp\n\n\nclass Mine(tp.AgeOnly):\n    pass\n")
    run(f"fit {TABLES} --model-class mine.py:Mine --option seed=3 --out mine.pt", *FLAGS)
    assert "--model-class" in run(f"predict mine.pt {TABLES}", status=2).err
    assert len(table(run(f"predict mine.pt {TABLES} --model-class mine.py:Mine").out)) == 30


def test_plan_ranks_the_running_units_and_writes_the_spares(run):
    units = table(run(f"plan model.pt {TABLES} {TERMS} --spares spares.csv").out)
    assert set(units["unit"]) == set(EVENTS["unit"][EVENTS["failed"] == "no"])
    assert units["replace_in"].dropna().is_monotonic_increasing
    assert pd.read_csv("spares.csv")["failures"].iloc[-1] == pytest.approx(units["risk"].sum())


def test_people_get_short_numbers_and_programs_every_digit(run, monkeypatch):
    line = f"plan model.pt {TABLES} {TERMS}"
    risk = table(run(line).out)["risk"]
    run(line, "--out", "plan.xlsx")
    assert pd.read_excel("plan.xlsx")["risk"].tolist() == [float(f"{each:.4g}") for each in risk] != risk.tolist()
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    assert f" {risk[0]:.4g} " in run(line).out


def test_compare_gives_the_risks_within_a_window(run):
    run(f"compare {TABLES} --models ageonly --folds 2 --window 60 --out scores", *FLAGS)
    assert pd.read_csv("scores/risks.csv")["units"].sum() > 30


def test_report_cross_validates_a_model_that_has_no_record_of_its_own(run, tmp_path):
    run(f"fit {TABLES} --model ageonly --out age.pt", *FLAGS)
    run(f"report age.pt {TABLES} --out plain.html")
    run(f"report age.pt {TABLES} {TERMS} --cross-validate")
    plain, validated = ((tmp_path / name).read_text("utf-8") for name in ("plain.html", "report.html"))
    assert "no held-out record" in plain and "costs are assumed" in plain
    assert "with 24 failures" in validated and "costs are assumed" not in validated
    assert "not been tried" in plain and "Of the last 24 failures" in validated and 'id="risks"' in validated


MISTAKES = {
    "fit absent.csv --out old": "absent.csv. No such file",
    "fit readings.csv --out old": "no column 'unit'",
    "fit readings.csv --unit serial_no --time stamp --model ageonly --out old": "No unit has failed",
    "fit readings.csv --unit serial_no --time stamp --option sed=1 --model ageonly --out old": "Did you mean 'seed'",
    "fit readings.csv --unit serial_no --time stamp --model-class absent.py:A --out old": "no file absent.py",
    "fit readings.csv --unit serial_no --time stamp --model-class json:JSONDecoder --out old": "derives from",
    "fit readings.csv --out readings.csv": "would overwrite",
    "fit readings.csv --out absent/model.pt": "does not exist",
    "predict old readings.csv --out new": "not a torchprog model",
    "predict model.pt readings.csv --out old": "covariate 'site'",
    "predict model.pt readings.csv --out model.pt": "would overwrite",
    f"plan model.pt {TABLES} {TERMS} --window 0 --out old": "window must be",
    f"plan model.pt {TABLES} {TERMS} --unplanned-cost seal=4 --out old": "MODE=COST",
    f"plan model.pt {TABLES} {TERMS} --out old --spares old": "would overwrite",
    f"report model.pt {TABLES} --planned-cost 5 --out old": "both",
    "report model.pt --out old": "Name the readings",
    "report readings.csv --out old": "A log goes after --health",
    "demo --out .": "holds other files",
}


@pytest.mark.parametrize("line", MISTAKES)
def test_a_mistake_gives_a_short_message_and_damages_nothing(run, tmp_path, line):
    (tmp_path / "old").write_text("precious")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    printed = run(line, status=2)
    assert MISTAKES[line] in printed.err and printed.out == ""
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.filterwarnings("error::torchprog.errors.TorchprogWarning")
def test_the_demo_goes_from_tables_to_a_report(run, tmp_path):
    run("demo --out demo")
    assert pd.read_csv("demo/plan.csv")["due"].any()
    assert "this plan would have caught" in (tmp_path / "demo" / "report.html").read_text("utf-8")


def test_help_and_check_do_not_import_torch(plant):
    script = f"""
import contextlib, sys
from torchprog.cli.main import main
for command in ([], ["fit"], ["predict"], ["plan"], ["report"], ["report", "--health"], ["demo"]):
    with contextlib.suppress(SystemExit):
        main([*command, "--help"])
assert main(["check", *{TABLES.split() + FLAGS}]) == 0 and "torch" not in sys.modules
"""
    done = subprocess.run([sys.executable, "-c", script], cwd=plant, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("usage: torchprog") == 7
