"""A plant's raw exports, from `check`'s first guess to a plan."""

import contextlib
import io
import shlex

import pandas as pd
import pytest
import yaml

import torchprog as tp
from torchprog.cli.main import main
from torchprog.data.plant import plant_exports, plant_keywords
from torchprog.data.pumps import pump_tables

EXPORTS = plant_exports(machines=5)
TABLES = {title: f"{title}.csv" for title in EXPORTS}


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for title, table in EXPORTS.items():
        table.to_csv(TABLES[title], index=False)
    (tmp_path / "plant.yaml").write_text(yaml.safe_dump(TABLES | plant_keywords()))

    def command(line, status=0):
        capsys.readouterr()
        code, printed = main(shlex.split(line)), capsys.readouterr()
        assert code == status, printed.err
        return printed

    return command


def suggested(printed):
    return printed.out.splitlines()[-1].removeprefix("  torchprog ")


def test_check_suggests_the_command_that_reads_a_whole_plant(run):
    printed = run("check readings.csv --events events.csv --assets assets.csv --alarms alarms.csv", status=2)
    counts = EXPORTS["events"]["Type"].value_counts()
    assert f"'Type': {', '.join(f'{code} {count}' for code, count in counts.items())}" in printed.out
    assert run(suggested(printed)).out == run("check --records plant.yaml").out


@pytest.mark.parametrize(
    ("text", "flags", "result"),
    [
        ("Hours,State,Qty\n12,F,1\n40,S,30\n", "--events t.csv --count Qty --time Hours --failed State", "units 31"),
        ("day,x,state\n1,5,NORMAL\n2,1,BROKEN\n3,5,NORMAL\n", "--failure-values BROKEN --repaired", "failed 1"),
        ("Lower,Upper\n0,5\n5,\n", "--last-good Lower --time Upper", "found late 1"),
    ],
)
def test_checks_suggestion_reads_other_kinds_of_table(run, tmp_path, text, flags, result):
    (tmp_path / "t.csv").write_text(text)
    command = suggested(run("check t.csv", status=2))
    assert flags in command and result in " ".join(run(command).out.split())


def test_check_accounts_for_every_order(run):
    orders = EXPORTS["events"]
    done = orders[orders.Status == "CLOSED"]
    breakdowns = done[done.Type == "PM01"]
    failures = len(breakdowns.drop_duplicates(["Equipment", "Part", "Finished"]))
    assert (
        f"{len(orders)} rows: {failures} failures, {(done.Type == 'PM02').sum()} renewals, "
        f"{len(breakdowns) - failures} merged with another, {(done.Type == 'PM03').sum()} ended no life, "
        f"{len(orders) - len(done)} filtered out\n"
    ) in run("check --records plant.yaml").out


def test_the_model_remembers_the_keywords_but_not_today(run):
    run("fit --records plant.yaml --as-of 2025-09-01 --model coxph --out m.pt")
    printed = run("predict m.pt --events events.csv readings.csv")
    fleet = tp.Fleet.from_frames(**EXPORTS, **plant_keywords()).running()
    expected, found = tp.load("m.pt").predict(fleet).to_frame(), pd.read_csv(io.StringIO(printed.out))
    pd.testing.assert_frame_equal(found.iloc[:, :6], expected.iloc[:, :6])
    assert len(found) == 10 and "Reading --alarms alarms.csv, as the fit did" in printed.err
    assert "--events" in run("predict m.pt readings.csv", status=2).err
    EXPORTS["alarms"].query("Code == 'DOOR'").to_csv("alarms.csv", index=False)
    EXPORTS["events"].query("Type != 'PM02'").to_csv("events.csv", index=False)
    assert (
        len(run("plan m.pt --records plant.yaml --planned-cost 1 --unplanned-cost 9 --window 7").out.splitlines()) == 11
    )


def test_a_plan_takes_terms_for_each_component_and_a_file_after_them(run):
    run("fit --records plant.yaml --model ageonly --out m.pt")
    terms = "--unplanned-cost bearing=50 impeller=1 --window 30 --capacity 2 --lead-time bearing=400 impeller=1"
    printed = run(f"plan m.pt --records plant.yaml {terms} --planned-cost bearing=1 impeller=2 readings.csv")
    units = pd.read_csv(io.StringIO(printed.out))
    assert units["status"].tolist()[:3] == ["due", "due", "deferred"]
    assert units["replace_in"].notna().tolist() == (units["component"] == "bearing").tolist()
    assert set(units["order_on"].dropna()) == {"2026-03-02"} and "As of 2026-03-02, 2 of 10" in printed.err


def test_units_that_are_gone_are_neither_predicted_nor_planned(run, tmp_path):
    (tmp_path / "t.csv").write_text("unit,time,failed\nA,5,F\nB,9,F\nC,4,scrapped\nD,3,S\n")
    run("fit --events t.csv --model ageonly --out m.pt")
    assert [line[0] for line in run("predict m.pt --events t.csv").out.splitlines()[1:]] == ["A", "B", "D"]
    printed = run("plan m.pt --events t.csv --planned-cost 1 --unplanned-cost 9 --window 7")
    assert [line[0] for line in printed.out.splitlines()[1:]] == ["D"]


def test_a_records_file_keeps_codes_as_written_and_yields_to_flags(run, tmp_path):
    (tmp_path / "site").mkdir()
    (tmp_path / "site/t.csv").write_text("time,code\n5,NO\n6,010\n7,8\n")
    (tmp_path / "site/r.yaml").write_text("events: t.csv\nfailed: code\nfailure-values: [NO, 010]\nrepaired: no\n")
    assert "failed      2 (67%), at ages 5 to 6" in run("check --records site/r.yaml").out
    assert "failed      1 (33%), at ages 7 to 7" in run("check --records site/r.yaml --failure-values 8").out


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("unti: id", "Did you mean 'unit'"),
        ("out: elsewhere", "unknown keyword 'out'"),
        ("tag_pattern: {unit}.{sensor}", "quotes"),
        ("repaired: maybe", "true or false"),
        ("- a", "a keyword on each line"),
    ],
)
def test_a_bad_records_file_is_refused(run, tmp_path, text, message):
    (tmp_path / "r.yaml").write_text(text)
    assert message in run("fit readings.csv --records r.yaml --out m.pt", status=2).err


def test_negative_codes_are_no_flags(run, tmp_path):
    (tmp_path / "t.csv").write_text("time,x\n1,-1e30\n2,-99\n3,5\n4,6\n")
    assert "50%     5 to 6" in run("check t.csv --missing -1e30 -99,65535 --time time").out


def test_a_config_takes_the_records_file(run):
    run("train --model=torchprog.AgeOnly --data=Files --data.records=plant.yaml --data.holdout=0 --out=run")
    assert len(pd.read_csv("run/prognosis.csv")) == 10


MEEKER = '--time Hours --failed "Censoring Indicator" --count Count'
PUBLISHED = {
    f"meeker/BearingCage.csv {MEEKER}": ["units 1703:", "failed 6 "],
    'meeker/HeatExchanger.csv --time "Years Upper" --last-good "Years Lower" --count Count': [
        "units 300:",
        "failed 11 ",
    ],
    "excavators.csv --unit Asset --time BscStartDate --failed PMType --failure-values PM01 --renewal-values PM02": [
        "failed 2997 "
    ],
    "azure/PdM_failures.csv --unit machineID --time datetime --all-failed --component failure comp --replacements "
    "azure/PdM_maint.csv --assets azure/PdM_machines.csv --observed-from 2020-01-01": ["failed 761 ", "running 400 "],
}


@pytest.mark.parametrize("line", PUBLISHED, ids=lambda line: line.split()[0])
def test_published_records_are_read_unedited(run, data_folder, line):
    with contextlib.chdir(data_folder / "records"):
        printed = " ".join(run(f"check --events {line}").out.split())
    assert [each for each in PUBLISHED[line] if each not in printed] == []


def test_check_lists_what_a_fit_would_set_aside(run):
    readings, events = pump_tables(20, 0)
    readings.loc[30, "flow"] = -9999
    readings.to_csv("r.csv", index=False), events.to_csv("e.csv", index=False)
    printed = " ".join(run("check r.csv --events e.csv --set-aside aside.csv").out.split())
    assert f"{readings.unit[30]} flow impossible 1 at {readings.time[30]:%Y-%m-%d}" in printed
    assert pd.read_csv("aside.csv")["value"].tolist() == [-9999]
