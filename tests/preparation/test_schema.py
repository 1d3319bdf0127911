"""What a schema warns of in training and in prediction, and that it is silent on ordinary fleets."""

from dataclasses import asdict, replace

import numpy as np
import pytest

from torchprog import Fleet
from torchprog.data.hard_fleets import HARD_FLEETS, hard_fleet
from torchprog.data.pumps import pump_tables
from torchprog.errors import DataError, DataWarning
from torchprog.preparation.schema import Schema

pytestmark = pytest.mark.filterwarnings("error::torchprog.errors.DataWarning")

READINGS, EVENTS = pump_tables(30, 10)
FLEET = Fleet.from_frames(READINGS, EVENTS)
RUNNING = Fleet.from_frames(*pump_tables(0, 12, seed=1))


@pytest.fixture(scope="module")
def schema():
    return Schema.from_state(asdict(Schema.fit(FLEET)))


def with_sensor(fleet, values):
    return replace(fleet, sensors=(*fleet.sensors, "extra"), values=np.column_stack([fleet.values, values]))


@pytest.mark.parametrize("name", [name for name in HARD_FLEETS if name != "dense"])
def test_ordinary_held_out_units_raise_no_alarm(name):
    split = hard_fleet(name, seed=7, test_units=200)
    schema, running = Schema.fit(split.train), split.at().running
    assert schema.apply(running).standard
    for position in range(20):
        schema.apply(running.select([position]))


LIFE, RUL = FLEET.age[FLEET.owner], FLEET.age[FLEET.owner] - FLEET.times
LEAKS = {
    "countdown": RUL,
    "in hours": 24 * RUL,
    "capped": np.minimum(RUL, 125),
    "logarithm": np.log1p(RUL),
    "label": RUL < 30,
    "share of life": FLEET.times / LIFE,
    "lifetime": LIFE,
}


@pytest.mark.parametrize("leak", LEAKS)
def test_a_sensor_that_gives_the_answer_away_is_named(leak):
    with pytest.warns(DataWarning, match="'extra' seems to give the answer away.*--ignore"):
        Schema.fit(with_sensor(FLEET, LEAKS[leak]))


@pytest.mark.parametrize("values", [FLEET.times * 24, RUL + np.random.default_rng(0).normal(0, 15, len(RUL))])
def test_an_hour_meter_or_a_good_sensor_is_no_leak(values):
    assert "extra" in Schema.fit(with_sensor(FLEET, values)).sensors.names


@pytest.mark.parametrize(
    "values",
    [
        FLEET.age * 24,
        np.where(FLEET.failed, np.arange(40) % 7, np.nan),
        np.where(FLEET.failed, "closed", "open"),
        np.where(FLEET.mode == 1, "hydraulic", np.where(FLEET.mode == 0, "mechanical", "hydraulic")),
    ],
)
def test_a_covariate_that_gives_the_answer_away_is_named(values):
    with pytest.warns(DataWarning, match="'extra' seems to give the answer away"):
        Schema.fit(Fleet.from_frames(READINGS, EVENTS.assign(extra=values)))


def test_the_filter_runs_swapped_header_is_caught(data_folder):
    path = data_folder / "filter_clogging" / "Train_Data_CSV.csv"
    fleet = Fleet.read(path, unit="Data_No", run_to_failure=True, ignore=["Sampling", "Bias_type"])
    with pytest.warns(DataWarning, match="'Dust_feed' seems to give the answer away") as caught:
        Schema.fit(fleet)
    assert len(caught) == 1


@pytest.mark.parametrize("change", [lambda x: 1.8 * x + 32, lambda x: x / 1000, lambda x: 60 + (x - 60) * 40])
def test_a_sensor_whose_scale_has_changed_is_named(schema, change):
    values = RUNNING.values.copy()
    values[:, 1] = change(values[:, 1])
    with pytest.warns(DataWarning, match="scale of 'temperature'") as caught:
        schema.apply(replace(RUNNING, values=values))
    assert len(caught) == 1


def test_a_unit_unlike_any_in_training_is_named_but_not_for_one_spike(schema):
    values = RUNNING.values.copy()
    values[0, 0] = 500
    schema.apply(replace(RUNNING, values=values))
    values[RUNNING.owner == 2, 0] += 30
    with pytest.warns(DataWarning, match="Units 'P-103' are unlike any in training: their 'vibration'"):
        schema.apply(replace(RUNNING, values=values))


def test_ages_in_another_unit_are_noticed(schema):
    with pytest.warns(DataWarning, match="far older.*same unit"):
        schema.apply(replace(RUNNING, times=24 * RUNNING.times, age=24 * RUNNING.age))


def test_dates_and_plain_numbers_are_never_mixed(schema):
    with pytest.raises(DataError, match="fitted on dates"):
        schema.apply(replace(RUNNING, installed=None))
    with pytest.raises(DataError, match="fitted on plain numbers"):
        Schema.fit(replace(FLEET, installed=None)).apply(RUNNING)


def test_a_text_covariate_means_the_same_whatever_other_levels_are_present(schema):
    def indicators(*sites):
        events = EVENTS.head(len(sites)).assign(site=sites)
        return schema.apply(Fleet.from_frames(None, events)).covariate_values[:, 0].tolist()

    coast, inland = indicators("coast", "inland")
    assert coast * inland < 0
    assert (indicators("Coast "), indicators("inland"), indicators(None)) == ([coast], [inland], [0])
    with pytest.warns(DataWarning, match="'offshore'"):
        assert indicators("offshore", "coast") == [0, coast]
    with pytest.raises(DataError, match="covariate 'site', which this fleet lacks"):
        schema.apply(Fleet.from_frames(None, EVENTS.drop(columns="site")))


def test_a_level_that_looks_like_a_number_is_still_that_level():
    events = EVENTS.assign(site=np.resize(["100", "200", "X"], 40))
    schema = Schema.fit(Fleet.from_frames(READINGS, events))
    whole, part = (schema.apply(Fleet.from_frames(None, each)).covariate_values for each in (events, events.head(2)))
    np.testing.assert_array_equal(part, whole[:2])


def test_free_text_is_not_a_covariate():
    events = EVENTS.assign(remark=[f"order {i}" for i in range(40)])
    with pytest.warns(DataWarning, match="Ignoring text covariates.*remark"):
        assert list(Schema.fit(Fleet.from_frames(READINGS, events)).levels) == ["site"]


def test_columns_are_found_in_any_case_and_conditions_need_not_be_named_again():
    trained = Fleet.from_frames(READINGS, EVENTS, conditions=["current"])
    schema, plain = Schema.fit(trained), Fleet.from_frames(READINGS.rename(columns=str.upper), EVENTS)
    for left, right in zip(*(schema.apply(schema.align(each)).to_frames() for each in (plain, trained)), strict=True):
        assert left.equals(right)
