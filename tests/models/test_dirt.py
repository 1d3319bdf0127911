"""What a user sees of dirt: answers, cautions and warnings, through a fitted model."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import torch

import torchprog as tp
from torchprog.curves import Curves, Draws, Signals
from torchprog.data.pumps import pump_tables
from torchprog.errors import DataWarning
from torchprog.models.base import Model
from torchprog.preparation.cleaning import screened
from torchprog.preparation.schema import Scaler
from torchprog.testing.dirt import KINDS, soiled, stopped
from torchprog.testing.trial import quiet
from torchprog.training.loop import default_trainer

pytestmark = pytest.mark.filterwarnings("error::torchprog.errors.DataWarning")
quietly = quiet()

TRAINING, RUNNING = tp.Fleet.from_frames(*pump_tables(40, 0)), tp.Fleet.from_frames(*pump_tables(0, 40, seed=1))
LAST, VIBRATION, FLOW = RUNNING.offsets[1:] - 1, RUNNING.sensors.index("vibration"), RUNNING.sensors.index("flow")


class Credulous(Model):
    """Takes the latest readings at their word, so that any dirt that gets through shows."""

    def _fit(self, fleet, trainer):
        self.mode_labels, self.seen = ("a", "b"), fleet

    def _rate(self, fleet):
        latest = pd.DataFrame(fleet.values).groupby(fleet.owner).last().reindex(range(len(fleet))).fillna(0)
        return torch.tensor(latest.to_numpy()).sum(1).clamp(-5, 5).exp()[:, None] * torch.tensor([1.0, 3.0])

    def _curves(self, fleet, seed):
        rate = self._rate(fleet)
        grid = torch.linspace(0, 12, 4000).double() / rate[:, :1]
        first = rate[:, :1] / (1 + rate[:, :1])
        return Curves(grid, (-rate[..., None] * grid[:, None]).exp(), torch.cat([first, 1 - first], 1))

    def _draws(self, fleet, horizons, seed):
        survival = (-self._rate(fleet)[..., None, None] * horizons[:, None, None]).exp()
        return Draws(survival, torch.ones_like(survival[..., 0]))

    def _signals(self, fleet, horizons, seed):
        mean = self._rate(fleet)[:, :1, None, None].log().expand(-1, 1, horizons.shape[1], len(fleet.sensors))
        return Signals(mean, torch.ones_like(mean), torch.ones_like(mean[..., 0]))

    def _state(self):
        return {}

    def _restore(self, state):
        pass


@pytest.fixture(scope="module")
def model():
    return Credulous().fit(TRAINING)


def with_cells(fleet, rows, column, value):
    values = fleet.values.copy()
    values[rows, column] = value
    return fleet.changed(values=values)


def with_column(fleet, name, values):
    return fleet.changed(sensors=(*fleet.sensors, name), values=np.column_stack([fleet.values, values]))


def test_a_code_is_an_empty_cell_named_by_unit_sensor_and_time(model):
    assert not any(model.predict(RUNNING).cautions) and model.set_aside(RUNNING).empty
    dirty = with_cells(RUNNING, LAST[2], FLOW, -32768)
    with pytest.warns(DataWarning, match="'flow' = -32768 in unit 'P-103' at 2026-03-02") as caught:
        prognosis = model.predict(dirty)
    assert len(caught) == 1
    assert prognosis.mean().equal(model.predict(with_cells(RUNNING, LAST[2], FLOW, np.nan)).mean())
    assert prognosis.to_frame().caution.tolist()[1:4] == ["", "'flow' set aside at 2026-03-02 (impossible)", ""]
    expected = [["P-103", "flow", pd.Timestamp("2026-03-02"), -32768, "impossible"]]
    assert model.set_aside(dirty).to_numpy().tolist() == expected


@quietly
def test_a_standstill_is_no_reading(model):
    today = np.isin(np.arange(len(RUNNING.times)), LAST)
    before = RUNNING.at(RUNNING.age - 1).changed(age=RUNNING.age)
    assert model.predict(stopped(RUNNING, today)).mean().equal(model.predict(before).mean())


@pytest.mark.parametrize("kind", KINDS)
def test_dirt_in_training_is_named_once_and_leaves_the_scales(model, kind):
    with pytest.warns(DataWarning, match="Set aside") as caught:
        fitted = Credulous().fit(soiled(TRAINING, kind, 0.05))
    assert len(caught) == 1 and fitted.schema.sensors.scale == pytest.approx(model.schema.sensors.scale, rel=0.15)


@quietly
def test_standstills_are_no_regime_and_dirt_under_conditions_is_found():
    load = np.random.default_rng(0).choice([0.5, 0.75, 1.0], (len(TRAINING.times), 1))
    fleet = TRAINING.changed(values=TRAINING.values * load, conditions=("load",), condition_values=load)
    off = np.arange(len(load)) % 7 == 0
    fitted = Credulous().fit(stopped(fleet, off))
    assert (
        len(fitted.seen.times) == (~off).sum() and len(fitted.export_state()["conditions"]["regimes"]["centres"]) == 3
    )
    assert set(Credulous().fit(fleet).set_aside(stopped(fleet, off)).reason.value_counts().items()) == {
        ("standstill", 5 * off.sum())
    }
    # The flow at half load, when the pump is at full load.
    row = np.flatnonzero(load == 1)[5]
    found = fitted.set_aside(with_cells(fleet, row, FLOW, 60))
    assert found[["sensor", "value"]].to_numpy().tolist() == [["flow", 60]]


@quietly
def test_a_lone_jump_gives_the_mixture_of_both_prognoses(model):
    fleet = RUNNING.select([0, 1]).at(60)
    jumped, empty = (with_cells(fleet, -1, VIBRATION, value) for value in (6.0, np.nan))
    naive = Credulous()
    naive.screens = False
    both, believed, ignored = model.predict(jumped), naive.fit(TRAINING).predict(jumped), model.predict(empty)
    horizons = np.linspace(0, 500, 11)
    for answer in (
        lambda p: p.survival(horizons),
        lambda p: p.mode_probs,
        lambda p: p.mode_probs[:, 1:] * p.survival(horizons, mode="b"),
        lambda p: p.forecast([0]).mean,
    ):
        assert not answer(believed).allclose(answer(ignored), atol=0.01)
        torch.testing.assert_close(answer(both), answer(ignored).lerp(answer(believed), 0.25), atol=1e-4, rtol=0)
    lower, upper = both.survival_band([100], mode="b")
    assert [lower[1].item(), upper[1].item()] == pytest.approx(
        [each.survival([100], mode="b")[1].item() for each in (believed, ignored)], abs=1e-4
    )
    assert both.cautions[0] == "" and "allows for both" in both.cautions[1]


@quietly
def test_a_replay_knows_no_more_than_was_known_then(model):
    fleet = RUNNING.select([int(RUNNING.lengths.argmax())])
    fleet = with_cells(
        with_cells(fleet, slice(8, None), FLOW, 118.25), slice(20, None), VIBRATION, fleet.values[20:, 0] + 4
    )
    ages = fleet.times[6:25]
    replayed, each = model.replay(fleet, fleet.units[0], ages), [model.predict(fleet.at(age)) for age in ages]
    torch.testing.assert_close(replayed.mean(), torch.cat([one.mean() for one in each]))
    assert replayed.cautions == [one.cautions[0] for one in each]
    assert ["jumped" in caution for caution in replayed.cautions[13:]] == [False, True, True, False, False, False]


@quietly
def test_a_standard_fleet_is_not_screened_again_and_alarms_never_are(model):
    assert Credulous().fit(model.seen).export_state()["screens"] == [None, None]
    readings, events = pump_tables(40, 0)
    alarms = readings.loc[[30, 500, 501, 900], ["unit", "time"]].assign(code="E1")
    fleet = tp.Fleet.from_frames(readings, events, alarms=alarms, alarm_code="code")
    fleet = stopped(fleet, np.arange(len(fleet.times)) == 30)
    assert set(screened(fleet).findings.names) == set(TRAINING.sensors)


def test_a_sensor_in_another_unit_is_set_aside_and_the_cause_is_named(model):
    with pytest.warns(DataWarning) as caught:
        prognosis = model.predict(with_cells(RUNNING, slice(None), 1, 1.8 * RUNNING.values[:, 1] + 32))
    assert "scale of 'temperature'" in str(caught[0].message)
    assert prognosis.mean().equal(model.predict(with_cells(RUNNING, slice(None), 1, np.nan)).mean())


def test_what_is_missed_does_not_set_the_scale():
    values = np.random.default_rng(0).normal(size=(1000, 1))
    assert Scaler.fit(["x"], values, "sensor").scale == [values[:, 0].std()]
    values[:5] = 1e6
    assert Scaler.fit(["x"], values, "sensor").scale[0] < 2


def test_a_new_batch_is_noticed_in_a_combination_of_ordinary_sensors():
    def batch(fleet, seed, sign):
        size, noise = np.split(np.random.default_rng(seed).normal(size=(len(fleet), 3))[fleet.owner], [1], 1)
        pair = size * [1, sign] + 0.1 * noise + 0.1 * np.random.default_rng(seed).normal(size=noise.shape)
        return with_column(with_column(fleet, "in", pair[:, 0]), "out", pair[:, 1])

    fitted = Credulous().fit(batch(TRAINING, 0, 1))
    fitted.predict(batch(RUNNING, 1, 1))
    fitted.predict(batch(TRAINING, 1, 1))
    with pytest.warns(DataWarning, match="as a whole is unlike.*most of all in '(in|out)', '(in|out)':") as caught:
        fitted.predict(batch(RUNNING, 1, -1))
    assert len(caught) == 1


def test_a_batch_is_compared_at_the_same_ages():
    fitted = Credulous().fit(with_column(TRAINING, "oil", TRAINING.times + 5 * np.sin(np.arange(len(TRAINING.times)))))
    young = RUNNING.at(100)
    oil = young.times + 5 * np.sin(np.arange(len(young.times)))
    fitted.predict(with_column(young, "oil", oil))
    with pytest.warns(DataWarning, match="as a whole is unlike.*'oil':"):
        fitted.predict(with_column(young, "oil", oil + 80))


def test_counters_make_no_training_unit_strange_and_no_band_negative():
    fleet = TRAINING.select(np.tile(np.arange(40), 10)).changed(units=tuple(range(400)))
    errors = np.where(np.arange(len(fleet.times)) >= len(fleet.times) - 6, 5000.0, 1.0 * (fleet.owner < 8))
    fleet = with_column(fleet, "errors", errors)
    prognosis = Credulous().fit(fleet).predict(fleet)
    forecast = prognosis.select(slice(5)).forecast([0])
    assert not any(prognosis.cautions) and forecast.lower[..., forecast.sensors.index("errors")].min() == 0


def test_a_counter_that_never_moved_in_training_is_not_passed_over_in_silence():
    with pytest.warns(DataWarning, match="constant"):
        fitted = Credulous().fit(with_column(TRAINING, "errors", 0 * TRAINING.times))
    with pytest.warns(DataWarning, match="'errors' never moved in training.*'P-101'"):
        prognosis = fitted.predict(with_column(RUNNING, "errors", np.arange(len(RUNNING.times)) == LAST[0]))
    assert "'errors' has left" in prognosis.cautions[0] and not any(prognosis.cautions[1:])


@quietly
def test_the_screen_is_saved_and_a_pickled_prognosis_keeps_all(model, tmp_path):
    model.save(tmp_path / "model.pt")
    dirty = soiled(RUNNING, "decimal", 0.1)
    assert tp.load(tmp_path / "model.pt", Credulous).set_aside(dirty).equals(model.set_aside(dirty))
    prognosis = model.predict(dirty).select([3, 1])
    copied = pickle.loads(pickle.dumps(prognosis))
    assert copied.to_frame().equals(prognosis.to_frame()) and copied.as_new().mean().equal(prognosis.as_new().mean())


@quietly
def test_fits_in_two_threads_are_those_alone():
    def answer(name):
        options = {"max_epochs": 3} if name == "DeepSurv" else {"inducing": [4], "calibrate": False}
        trainer = default_trainer(max_steps=5)
        return getattr(tp, name)(**options).fit(TRAINING.select(slice(8)), trainer).predict(RUNNING.select([0])).mean()

    names = ["DeepSurv", "DeepSurv", "MFGPCox", "MFGPCox"]
    with ThreadPoolExecutor(2) as pool:
        together = list(pool.map(answer, names))
    assert torch.cat(together).equal(torch.cat([answer(name) for name in names[::2]]).repeat_interleave(2))
