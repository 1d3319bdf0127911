"""Each part of CoxVARX improves the prognosis on a fleet that calls for it."""

import copy

import numpy as np
import pandas as pd
import pytest

import torchprog as tp
from torchprog.data.driven_simulation import driven_fleet, worn_to
from torchprog.timeseries.granger import Granger


def error(model, running, rul):
    return np.abs(model.predict(running).quantile(0.5).numpy() - rul).mean()


@pytest.fixture(scope="module")
def driven():
    train, case = driven_fleet(40, 20), worn_to(driven_fleet(60, 21), 0.9)
    model = tp.CoxVARX(calibrate=False).fit(train)
    return train, case, model, error(model, *case)


def test_the_graph_finds_the_sensor_that_drives_the_wear(driven):
    assert driven[2].describe().sensors.selected["dust"]


def test_the_selected_sensors_sharpen_the_prognosis(driven, monkeypatch):
    train, case, _, whole = driven
    monkeypatch.setattr(Granger, "drivers", lambda self, level: np.zeros(0, int))
    assert whole < 0.9 * error(tp.CoxVARX(calibrate=False).fit(train), *case)


def test_the_lags_sharpen_the_prognosis(driven):
    train, case, _, whole = driven
    assert whole < 0.85 * error(tp.CoxVARX(calibrate=False, max_p=0).fit(train), *case)


def test_the_fourier_terms_tell_a_unit_before_its_busy_season_from_one_after_it():
    random, time, tables = np.random.default_rng(0), np.arange(1, 201), []
    for unit in range(40):
        load = 60 + 50 * np.sin(2 * np.pi * (time / 30 + random.random())) + random.normal(0, 8, 200)
        wear = (load / 6300).cumsum()
        table = pd.DataFrame({"unit": unit, "time": time, "load": load, "gap": wear + random.normal(0, 0.005, 200)})
        tables.append(table[wear < 1])
    fleet = tp.Fleet.from_frames(pd.concat(tables), conditions=["load"], run_to_failure=True)
    model, test = tp.CoxVARX(calibrate=False).fit(fleet.select(slice(20))), fleet.select(slice(20, None))
    running, rul = test.at(91), test.age - 91
    steady = model.predict(running, planned={"load": 60}).quantile(0.5).numpy()
    assert np.std(model.predict(running).quantile(0.5).numpy() - rul) < 0.5 * np.std(steady - rul)


def test_units_that_start_at_different_levels_are_matched_by_their_pace():
    random, time, tables = np.random.default_rng(0), np.arange(1, 201), []
    for unit in range(70):
        wear = random.uniform(0, 0.4) + (time / random.uniform(70, 150)) ** 2
        table = pd.DataFrame({"unit": unit, "time": time, "gap": wear + random.normal(0, 0.01, 200)})
        tables.append(table[wear < 1])
    fleet = tp.Fleet.from_frames(pd.concat(tables), run_to_failure=True)
    model, test = tp.CoxVARX(calibrate=False).fit(fleet.select(slice(30))), fleet.select(slice(30, None))
    plain = copy.copy(model)
    plain.offset_weight = 1
    assert error(model, test.at(45), test.age - 45) < 0.8 * error(plain, test.at(45), test.age - 45)
