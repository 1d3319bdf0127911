import numpy as np
import pandas as pd
import pytest
from lifelines import CoxPHFitter, CoxTimeVaryingFitter

from torchprog import CoxPH, Fleet
from torchprog.errors import DataError, OptionError


@pytest.fixture(scope="module")
def tables():
    """Whole-number times, so that failures tie, with censoring, delayed entry and empty cells."""
    random, rows, events = np.random.default_rng(0), [], []
    for unit in range(120):
        size, entry, end = random.normal(50, 10), random.integers(0, 3), random.integers(6, 16)
        for time in range(entry, end):
            if time == entry or random.random() < 0.7:
                heat, drift = random.normal(300, 5), random.normal(0, 0.1)
                rows.append((unit, time, heat, drift if time == entry or random.random() < 0.8 else np.nan))
            if failed := random.random() < 0.1 * np.exp(0.15 * (heat - 300) + 0.03 * (size - 50)):
                break
        events.append((unit, time + 1, int(failed), entry, size))
    return (
        pd.DataFrame(rows, columns=["unit", "time", "heat", "drift"]),
        pd.DataFrame(events, columns=["unit", "time", "failed", "entry", "size"]),
    )


@pytest.mark.parametrize("penalizer", [0.0, 0.01])
def test_coefficients_are_those_of_lifelines_on_carried_forward_rows(tables, penalizer):
    readings, events = tables
    assert events[events.failed == 1].time.duplicated().sum() > 30
    rows = readings.ffill().merge(events.rename(columns={"time": "end"}).drop(columns="entry"))
    rows["stop"] = rows.groupby("unit").time.shift(-1).fillna(rows.end)
    rows["failed"] *= rows.stop == rows.pop("end")
    reference = CoxTimeVaryingFitter(penalizer=penalizer)
    reference.fit(rows, "failed", start_col="time", stop_col="stop", id_col="unit", fit_options={"precision": 1e-10})
    summary = CoxPH(penalizer).fit(Fleet.from_frames(*tables)).summary()
    np.testing.assert_allclose(summary.coefficient, reference.params_[summary.index], atol=1e-6)
    np.testing.assert_allclose(summary.standard_error, reference.standard_errors_[summary.index], rtol=1e-4)


def test_with_covariates_alone_it_is_the_classical_model():
    random = np.random.default_rng(0)
    size = random.normal(0, 1, 400)
    life, end = 100 * random.weibull(2, 400) * np.exp(-0.4 * size), random.uniform(50, 300, 400)
    events = pd.DataFrame({"time": np.minimum(life, end), "failed": life < end, "size": size})
    reference = CoxPHFitter().fit(events, "time", "failed")
    model = CoxPH(0).fit(Fleet.from_frames(None, events.assign(unit=range(400))))
    assert model.summary().coefficient["size"] == pytest.approx(reference.params_["size"], abs=1e-5)
    new = pd.DataFrame({"unit": [0, 1], "time": [0, 40], "failed": 0, "size": [-1.0, 1.0]})
    horizons = np.array([10.0, 30, 60, 90])
    expected = reference.predict_survival_function(new[["size"]], horizons, conditional_after=new.time)
    np.testing.assert_allclose(model.predict(Fleet.from_frames(None, new)).survival(horizons), expected.T, atol=0.015)


def test_the_chosen_penalty_shrinks_useless_sensors_and_keeps_a_lasting_one():
    random = np.random.default_rng(0)
    noise, level = random.normal(size=(40, 12)), random.normal(size=40)
    events = pd.DataFrame({"unit": range(40), "time": random.weibull(3, 40), "failed": 1})
    readings = pd.DataFrame(noise).add_prefix("noise_").assign(unit=range(40), time=0.0)
    useless = Fleet.from_frames(readings, events)
    sizes = [CoxPH(each).fit(useless).summary().coefficient.abs().sum() for each in ("auto", 0)]
    assert sizes[0] < 0.3 * sizes[1]
    lasting = Fleet.from_frames(
        readings[["unit", "time"]].assign(level=level), events.assign(time=events.time * np.exp(-level / 2))
    )
    assert CoxPH().fit(lasting).summary().coefficient["level"] == pytest.approx(1.5, abs=0.6)


def test_a_reading_at_the_moment_of_failure_is_not_used():
    readings = pd.DataFrame({"unit": [1, 2, 3], "time": [5, 6, 7], "x": [1.0, 3.0, 2.0]})
    with pytest.raises(DataError, match="reading before its failure"):
        CoxPH().fit(Fleet.from_frames(readings, run_to_failure=True))


@pytest.mark.parametrize("options", [{"penalizer": -1}, {"penalizer": "best"}, {"ties": "exact"}])
def test_bad_options_are_refused(options):
    with pytest.raises(OptionError):
        CoxPH(**options)
