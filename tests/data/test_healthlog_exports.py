"""Raw exports of a building system: no load, constants, footers, and machines side by side."""

import numpy as np
import pandas as pd
import pytest

import torchprog as tp
from torchprog.data.healthlog import HealthLog
from torchprog.errors import DataError, DataWarning, OptionError

LOG = tp.simulate_chiller(days=6, hours=1).drop(columns="true_excess")
CLEAN = HealthLog.from_frame(LOG).machines[""]
WATER = LOG.assign(t_return=LOG.t_evap + LOG.load / 10 / 4.186).drop(columns="load")


def assert_clean(readings, rtol=1e-9):
    np.testing.assert_array_equal(readings.times, CLEAN.times)
    np.testing.assert_allclose(readings.values, CLEAN.values, rtol=rtol)


@pytest.mark.parametrize(("unit", "flow"), [("L/s", 10), ("kg/s", 10), ("m³/h", 36), ("GPM", 158.503)])
def test_the_load_comes_from_a_flow_or_a_constant(unit, flow):
    for given in ("F", flow, str(flow)):
        assert_clean(HealthLog.from_frame(WATER.assign(F=flow), flow=given, flow_unit=unit).machines[""], 1e-5)


def test_gallons_and_fahrenheit_give_the_tons_of_the_trades_rule():
    row = pd.DataFrame({"time": [0], "power": 60, "t_cond": 85, "t_evap": 44, "t_return": 54, "flow": 240})
    load = HealthLog.from_frame(row, flow_unit="gpm", temperature_unit="F").machines[""].values[0, 1]
    assert load / 3.51685 == pytest.approx(240 * 10 / 24, rel=0.003)


def test_with_no_flow_a_constant_is_assumed_aloud_and_kept_for_later_readings():
    with pytest.warns(DataWarning, match="assumes a constant flow"):
        early, whole = (HealthLog.from_frame(x, t_return="t_return") for x in (WATER[:100], WATER))
        other = HealthLog.from_frame(WATER[100:].assign(power=WATER.power * 1.09), t_return="t_return")
    assert np.ptp(whole.machines[""].values[:, 1] / LOG.load) < 1e-9
    model = tp.HealthModel(physics="gordon_ng").fit(early)
    assert other.assumed_flows != early.assumed_flows
    np.testing.assert_allclose(model.update(other).predict().readings.load / LOG.load, early.assumed_flows[""] / 10)
    with pytest.raises(DataError, match="assumes a constant flow"):
        model.update(LOG)


def test_a_frozen_return_temperature_is_named_although_the_load_still_moves():
    frame = WATER.rename(columns={"t_return": "CHWR"}).round(2)
    frame.loc[100:129, "CHWR"] = frame.CHWR[100]
    with pytest.warns(DataWarning, match="'CHWR' from .* .30 rows"):
        tp.HealthModel(physics="gordon_ng").fit(HealthLog.from_frame(frame, t_return="CHWR", flow=10, flow_unit="L/s"))


@pytest.mark.parametrize("keywords", [{}, {"t_evap": "280"}], ids=["column", "number"])
def test_a_temperature_may_never_change(keywords):
    frame = LOG.drop(columns="t_evap") if keywords else LOG.assign(t_evap=280.0)
    health = tp.HealthModel().fit(HealthLog.from_frame(frame, **keywords)).predict()
    assert health.rows["used"] == len(LOG) and health.to_frame().excess_power.iloc[-1] == pytest.approx(
        0.076, abs=0.015
    )


def test_footers_are_left_out_of_every_file(tmp_path):
    footer = (
        "\nAverage,53,225,299,280\nMax,60,250,301,281\n,,,,\nExported on 2025-03-09\nNote: tubes cleaned, see log\n"
    )
    for name, part in {"a": LOG[:70], "b": LOG[70:]}.items():
        (tmp_path / name).write_text(part.to_csv(index=False) + footer)
    with pytest.warns(DataWarning) as caught:
        assert_clean(HealthLog.read([tmp_path / "a", tmp_path / "b"]).machines[""])
    assert sum("last 4 rows, which have 'Average', 'Max'" in str(each.message) for each in caught) == 2
    with pytest.raises(DataError, match="'soon'"):
        HealthLog.from_frame(LOG.assign(time=LOG.time.astype(str).mask(LOG.index == 50, "soon")))


def test_chillers_side_by_side_may_share_a_tag_among_other_equipment():
    own = LOG.set_index("time").drop(columns="t_cond")
    wide = pd.concat([own.add_prefix("CH1."), (2 * own).assign(t_evap=own.t_evap).add_prefix("CH2.")], axis=1)
    wide = wide.assign(**{"Tower.Supply": LOG.t_cond.to_numpy(), "AHU1.load": 1.0, "Remark": "ok"})
    wide.index = wide.index.astype(int) // 10**9
    log = HealthLog.from_frame(wide, tag_pattern="{unit}.{sensor}", t_cond="Tower.Supply", time_format="s")
    assert list(log.machines) == ["CH1", "CH2"]
    assert_clean(log.machines["CH1"])
    np.testing.assert_allclose(log.machines["CH2"].values, CLEAN.values * [2, 2, 1, 1])
    with pytest.raises(DataError, match="--tag-pattern"):
        HealthLog.from_frame(wide)
    with pytest.raises(DataError, match="No tag has the sensor 'kW'"):
        HealthLog.from_frame(wide, tag_pattern="{unit}.{sensor}", power="kW")


@pytest.mark.parametrize(
    ("keywords", "error", "message"),
    [
        ({}, DataError, "--t-return"),
        ({"flow": 10}, OptionError, "--flow-unit"),
        ({"flow": 10, "flow_unit": "cfm"}, OptionError, "cfm"),
        ({"flow": 10, "flow_unit": "L/s", "load": "Tons"}, OptionError, "either the load"),
        ({"flow": 158.5, "flow_unit": "L/s"}, DataError, "--flow-unit gpm"),
        ({"flow": 10, "flow_unit": "L/s", "t_return": "t_evap", "t_evap": "t_return"}, DataError, "warmer water"),
        ({"response": "power", "conditions": ["Power"]}, OptionError, "its own conditions"),
        ({"response": "power"}, OptionError, "--conditions"),
    ],
)
def test_a_mistake_names_its_remedy(keywords, error, message):
    with pytest.raises(error, match=message):
        tp.HealthModel().fit(HealthLog.from_frame(WATER, **keywords))
