import pandas as pd
import pytest

import torchprog as tp
from torchprog.data.year_simulation import simulate_year
from torchprog.report.health_advice import advise


def fan(**options):
    return simulate_year("fan", days=60, minutes=60, seed=1, **options)


def as_log(frame):
    return tp.HealthLog.from_frame(frame, response="current", conditions=["speed", "air"])


@pytest.fixture(scope="module")
def advice():
    model = tp.HealthModel().fit(as_log(fan()[: 30 * 24]))

    def on(frame, limit=0.1):
        health = model.predict(as_log(frame))
        return advise(health, health.to_frame(as_known=True), health.forecast(limit))

    return on


def test_the_advice_grows_more_urgent_with_the_wear(advice):
    lines = [advice(fan(steps=[(45, size)]))[0] for size in (0, 0.028, 0.06, 0.15)]
    assert [(each.action, each.due) for each in lines] == [
        ("no action", False),
        ("watch", False),
        ("inspect", True),
        ("service", True),
    ]
    assert sorted(lines) == lines[::-1]
    assert "since 2025-02-15" in lines[2].reason or "since 2025-02-16" in lines[2].reason


def test_a_service_is_dated_before_a_steady_wear_reaches_the_limit(advice):
    (line,) = advice(fan(wear=0.02, ramp=(20, 60)), limit=0.028)
    day = (pd.Timestamp(line.when.removeprefix("by ")) - pd.Timestamp("2025-01-01")).days
    assert line.action == "service" and not line.due and 60 <= day < 20 + 40 * 0.028 / 0.02


@pytest.mark.filterwarnings("ignore:Rows are set aside")
def test_a_machine_whose_sensor_is_still_frozen_is_not_called_sound(advice):
    log = fan()
    log.loc[50 * 24 :, "air"] = log.air[50 * 24]
    (line,) = advice(log)
    assert line.action == "check sensor" and line.reason == "air has been frozen since 2025-02-20."
