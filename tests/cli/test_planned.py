"""`--planned`, against `planned=`."""

import contextlib
import io

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import torchprog as tp
from torchprog.cli.main import main
from torchprog.data.driven_simulation import driven_tables

SCHEDULE = pd.DataFrame({"unit": 2, "horizon": [0, 20], "load": [45, 75]})


@pytest.fixture(scope="module")
def plant(tmp_path_factory):
    folder, readings = tmp_path_factory.mktemp("plant"), driven_tables(12, 0)
    fleet = tp.Fleet.from_frames(readings, conditions=["load"], run_to_failure=True)
    model, young = tp.CoxVARX(calibrate=False).fit(fleet), readings[(readings.time <= 20) & (readings.unit <= 3)]
    model.save(folder / "model.pt")
    tp.AgeOnly().fit(fleet).save(folder / "age.pt")
    young.to_csv(folder / "readings.csv", index=False)
    young.to_parquet(folder / "lake", partition_cols=["unit"])
    SCHEDULE.to_csv(folder / "schedule.csv", index=False)
    SCHEDULE.assign(unit="nobody").to_csv(folder / "stranger.csv", index=False)
    return folder, model, tp.Fleet.from_frames(young, conditions=["load"])


@pytest.fixture
def run(plant, capsys):
    def command(line, status=0):
        with contextlib.chdir(plant[0]):
            code, printed = main(line.split()), capsys.readouterr()
        assert bool(code) == bool(status), printed.err
        return printed.err if status else pd.read_csv(io.StringIO(printed.out)).sort_values("unit")

    return command


@pytest.mark.parametrize("readings", ["readings.csv", "lake"])
@pytest.mark.parametrize(("flag", "planned"), [("load=75", {"load": 75}), ("schedule.csv", SCHEDULE)])
def test_the_flag_predicts_as_the_keyword_does(plant, run, readings, flag, planned):
    _, model, running = plant
    expected = model.predict(running, planned=planned).mean()
    assert abs(expected[1] / model.predict(running).mean()[1] - 1) > 0.02
    assert_allclose(run(f"predict model.pt --planned {flag} {readings}").rul_mean, expected, rtol=1e-3)


def test_a_heavier_load_raises_the_risks_in_the_plan(run):
    line = "plan model.pt readings.csv --planned-cost 1 --unplanned-cost 9 --window 60 --planned load="
    light, heavy = (run(f"{line}{load}").set_index("unit") for load in (45, 75))
    assert (heavy.risk > light.risk).all()


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("age.pt --planned load=75", "--model coxvarx"),
        ("model.pt --planned speed=75", "['load']"),
        ("model.pt --planned load=high", "finite numbers"),
        ("model.pt --planned load=50 --planned load=60", "once for each"),
        ("model.pt --planned load=50 --planned schedule.csv", "one file"),
        ("model.pt --planned absent.csv", "absent.csv"),
        ("model.pt --planned stranger.csv", "nobody"),
        ("model.pt --planned schedule.csv --out schedule.csv", "schedule.csv"),
    ],
)
def test_a_plan_that_cannot_be_followed_is_refused(run, line, cause):
    assert cause in run(f"predict {line} readings.csv", status=1)
