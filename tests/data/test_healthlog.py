"""Chillers' logs as plants export them."""

import numpy as np
import pandas as pd
import pytest

from torchprog.data.chiller_simulation import simulate_chiller
from torchprog.data.healthlog import HealthLog
from torchprog.errors import DataError, DataWarning, OptionError
from torchprog.preparation.steady import SteadyState

LOG = simulate_chiller(days=3, hours=1 / 12).drop(columns="true_excess")
CLEAN = HealthLog.from_frame(LOG).machines[""]
TEMPERATURES = ["t_cond", "t_evap"]
CELSIUS = LOG.assign(**(LOG[TEMPERATURES] - 273.15))
FAHRENHEIT = LOG.assign(**(CELSIUS[TEMPERATURES] * 1.8 + 32))
TONS = LOG.assign(load=LOG.load / 3.51685)


def steady(frame, **keywords):
    log = HealthLog.from_frame(frame, **keywords)
    rules = SteadyState.fit(log.machines[""], True, 3600, 3600)
    rules.check_units(log.machines[""], log.load_factor)
    return rules.apply(log.machines[""])


def assert_clean(readings):
    np.testing.assert_array_equal(readings.times, CLEAN.times)
    np.testing.assert_allclose(readings.values, CLEAN.values, rtol=1e-9)


def test_the_simulated_57_days_have_the_papers_ranges():
    log = simulate_chiller()
    cop = log.load / log.power
    assert len(log) == 57 and np.ptp(log.t_evap) < 0.5 and cop[-10:].mean() < 0.95 * cop[:10].mean()
    assert log.load.between(200, 250).mean() > 0.9 and log.t_cond.between(297.5, 300).mean() > 0.9


@pytest.mark.parametrize(
    ("frame", "keywords"),
    [
        (CELSIUS, {"temperature_unit": "°C"}),
        (FAHRENHEIT, {"temperature_unit": "f"}),
        (TONS, {"load_unit": "tons"}),
        (LOG.assign(power=LOG.power * 1000), {"power_unit": "W"}),
        (LOG.assign(cop=LOG.load / LOG.power).drop(columns="power"), {}),
        (LOG.sample(frac=1, random_state=0).iloc[:, ::-1], {}),
        (pd.concat([LOG[:500], LOG[400:]]), {}),
        (pd.concat([LOG.drop(columns="load"), LOG[["time", "load"]]]), {}),
        (LOG.set_index("time"), {}),
        (LOG.assign(unit=np.nan), {}),
        (LOG.rename(columns={"power": "kW", "t_cond": " T Cond"}), {"power": "kw"}),
    ],
)
def test_other_forms_give_the_same_readings(frame, keywords):
    assert_clean(HealthLog.from_frame(frame, **keywords).machines[""])


def test_exports_with_a_repeated_header_and_flagged_cells(tmp_path):
    lines = LOG.to_csv(index=False).splitlines()
    (tmp_path / "a.csv").write_text("\n".join([*lines[:200], lines[0], *lines[200:500]]))
    (tmp_path / "b.csv").write_text(
        "\n".join([lines[0].upper(), *lines[450:], "2025-04-01 00:00:00,??? 0.0,1,299,280"])
    )
    with pytest.warns(DataWarning, match=r"'power' has text in 1 .*\?\?\? 0.0"):
        readings = HealthLog.read([tmp_path / "a.csv", tmp_path / "b.csv"]).machines[""]
    assert np.isnan(readings.values[-1, 0])
    assert_clean(readings.select(slice(-1)))


@pytest.mark.parametrize("start", ["2025-03-08", "2025-11-01"])
@pytest.mark.parametrize("order", [1, -1])
def test_clock_changes_leave_the_gaps_even(start, order):
    stamps = pd.date_range(start, periods=len(LOG), freq="5min", tz="America/Chicago")
    forms = [(stamps, None), (stamps.astype(str), None), (stamps.tz_localize(None), "America/Chicago")]
    for times, zone in forms:
        log = HealthLog.from_frame(LOG.assign(time=times)[::order], timezone=zone)
        assert (log.clock.to_user(log.machines[""].times) == stamps).all()
        np.testing.assert_array_equal(log.machines[""].values, CLEAN.values)


def test_several_machines_are_kept_apart():
    log = HealthLog.from_frame(pd.concat([LOG.assign(Chiller="B", power=1.0), LOG.assign(Chiller="A")]))
    assert list(log.machines) == ["A", "B"]
    assert_clean(log.machines["A"])


AUTUMN = pd.date_range("2025-11-01", periods=len(LOG), freq="5min", tz="America/Chicago").tz_localize(None)


@pytest.mark.parametrize(
    ("frame", "keywords", "message"),
    [
        (CELSIUS, {}, "--temperature-unit C"),
        (FAHRENHEIT, {}, "--temperature-unit F"),
        (FAHRENHEIT, {"temperature_unit": "C"}, "--temperature-unit F"),
        (CELSIUS, {"temperature_unit": "F"}, "--temperature-unit C"),
        (LOG, {"temperature_unit": "C"}, "--temperature-unit K"),
        (LOG, {"t_cond": "t_evap", "t_evap": "t_cond"}, "swapped"),
        (LOG.assign(power=LOG.power * 1000), {}, "--power-unit W"),
        (LOG.assign(power=LOG.power / 1.5), {"load_unit": "ton"}, "--load-unit kW"),
        (LOG.drop(columns="load"), {}, "no column 'load'.*--load"),
        (LOG.assign(time=AUTUMN), {}, "different readings at 2025-11-02 01:00.*--timezone"),
        (LOG.assign(time=LOG.time + pd.Timedelta(days=7)), {"timezone": "America/Chicago"}, "does not exist"),
        (LOG[:0], {}, "no readings"),
    ],
)
def test_a_log_that_makes_no_sense_names_the_remedy(frame, keywords, message):
    with pytest.raises(DataError, match=message):
        steady(frame, **keywords)


def test_tons_read_as_kilowatts_are_noticed():
    with pytest.warns(DataWarning, match="--load-unit ton"):
        steady(TONS)
    with pytest.warns(DataWarning, match="'Load .tons.' is read as kW"):
        HealthLog.from_frame(LOG.rename(columns={"load": "Load (tons)"}), load="Load (tons)")


@pytest.mark.parametrize("keywords", [{"load_unit": "hp"}, {"timezone": "Mars"}, {"time_unit": "y"}])
def test_unknown_units_are_refused(keywords):
    with pytest.raises(OptionError, match=next(iter(keywords.values()))):
        HealthLog.from_frame(LOG, **keywords)


def test_a_spike_is_left_out_and_a_lasting_jump_is_not():
    log = simulate_chiller(days=5, hours=1)
    log.loc[[40, 119], "power"] *= 1.3
    log.loc[80:, "power"] *= 1.3
    (times, _), _ = steady(log)
    np.testing.assert_array_equal(times, log.time.drop([40, 80, 81, 119]).map(pd.Timestamp.timestamp))


def test_stops_start_ups_and_glitches_are_left_out_and_the_rest_is_averaged():
    log = LOG.copy()
    log.loc[120:239, ["power", "load"]] = 1.5, 0
    log.loc[240:245, "power"] *= 1.6
    log.loc[300, "power"], log.loc[301, "t_cond"], log.loc[302, "load"] = 900, 0, np.nan
    log = log.drop(range(480, 600))
    (times, values), rows = steady(log)
    assert rows == {"off": 120, "starting": 25, "incomplete": 1, "glitches": 2, "used": len(log) - 148}
    hours = log.drop([*range(120, 252), 300, 301, 302, *range(600, 613)]).groupby(lambda row: row // 12)
    np.testing.assert_allclose(values, hours.mean().iloc[:, 1:])
    np.testing.assert_array_equal(times, hours.time.max().map(pd.Timestamp.timestamp))
