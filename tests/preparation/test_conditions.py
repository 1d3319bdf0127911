import json
import warnings
from dataclasses import asdict, replace

import numpy as np
import pytest

from torchprog.data.datasets import cmapss
from torchprog.data.hard_fleets import hard_fleet
from torchprog.errors import DataError, DataWarning
from torchprog.preparation.conditions.effect import ConditionEffect

pytestmark = pytest.mark.filterwarnings("error")

CLEAN = hard_fleet("few_units", seed=100, train_units=90, test_units=1).train
WEAR, OWNER, ROWS = CLEAN.values[:, 0], CLEAN.owner, len(CLEAN.times)
TRAIN, HELD_OUT = slice(0, 60), slice(60, 90)


def fleet_with(conditions, *sensors):
    return replace(
        CLEAN,
        sensors=tuple(f"s{j}" for j in range(len(sensors))),
        values=np.column_stack(sensors),
        conditions=tuple(f"c{j}" for j in range(len(conditions))),
        condition_values=np.column_stack(conditions).astype(float),
    )


def corrected(fleet):
    return ConditionEffect.fit(fleet.select(TRAIN)).remove(fleet.select(HELD_OUT)).values


def error(values):
    """The share of the held-out units' wear that is got wrong, up to a constant."""
    wear = CLEAN.select(HELD_OUT).values[:, 0]
    return np.nanstd(values - wear) / wear.std()


def draws(seed=0):
    return np.random.default_rng(seed)


def in_regimes(regime=None):
    regime = draws().integers(4, size=ROWS) if regime is None else regime
    speed = np.array([0, 10, 20, 20.0])[regime] + draws(1).normal(0, 0.01, ROWS)
    level, gain = np.array([500, 300, 900, 100.0])[regime], np.array([0.5, 1, 1.5, 1])[regime]
    flicker = level + 0.01 * (draws(2).random(ROWS) < 0.01)
    alarm = level + (CLEAN.times > 0.95 * CLEAN.age[OWNER])
    return fleet_with([speed, regime == 3], level + gain * WEAR, level / 7, flicker, alarm, WEAR)


def test_regimes_lose_their_level_and_their_gain():
    assert error(corrected(in_regimes())[:, 0]) < 0.05


def test_a_sensor_that_is_constant_within_regimes_comes_out_exactly_constant():
    values = corrected(in_regimes())
    assert np.ptp(values[:, 1]) == np.ptp(values[:, 2]) == 0


def test_a_rare_change_that_lasts_is_kept_and_so_is_a_sensor_that_feels_no_conditions():
    values, held_out = corrected(in_regimes()), CLEAN.select(HELD_OUT)
    assert np.corrcoef(values[:, 3], held_out.times > 0.95 * held_out.age[held_out.owner])[0, 1] > 0.95
    assert np.array_equal(values[:, 4], held_out.values[:, 0])


def test_averages_are_nearly_as_precise_as_weighted_ones_where_some_regimes_are_noisier():
    regime = draws().integers(2, size=ROWS)
    noise = np.array([0.1, 0.6])[regime] * draws(1).standard_normal(ROWS)
    wear = CLEAN.times / 200
    fleet = fleet_with([regime], 50 * regime + wear + noise)
    left = ConditionEffect.fit(fleet).remove(fleet).values[:, 0] - wear
    assert np.convolve(left, np.ones(20), "valid").std() < 0.5 * np.convolve(noise, np.ones(20), "valid").std()


def test_continuous_conditions_may_act_through_curves_products_and_the_gain():
    load, heat = draws().uniform(-1, 1, (2, ROWS))
    level = 3 * np.sin(2.5 * load) + 2 * load * heat + np.exp(heat)
    assert error(corrected(fleet_with([load, heat], level + (1 + 0.4 * load) * WEAR))[:, 0]) < 0.08


def test_regimes_and_continuous_conditions_mix():
    gear, heat = draws().integers(3, size=ROWS), draws(1).normal(size=ROWS)
    level = np.array([0, 40, 10])[gear] + (1 + gear) * heat + 0.5 * heat**2
    assert error(corrected(fleet_with([gear, heat], level + WEAR))[:, 0]) < 0.1


def test_conditions_that_are_noise_or_constant_change_nothing():
    noise = draws().normal(size=(2, ROWS))
    fleet = fleet_with([noise[0], noise[1].round(), np.ones(ROWS)], *CLEAN.values.T)
    assert np.array_equal(corrected(fleet), CLEAN.select(HELD_OUT).values)


@pytest.mark.parametrize("drift", [CLEAN.times / 100, (CLEAN.times / 150) ** 2, 3 * CLEAN.times / CLEAN.age[OWNER]])
@pytest.mark.parametrize(("jitter", "effect"), [(0, 0), (0.3, 0), (0.3, 2)])
@pytest.mark.filterwarnings("ignore:Operating conditions")
def test_a_condition_that_drifts_with_age_does_not_take_the_wear_with_it(drift, jitter, effect):
    condition = drift + jitter * draws().normal(size=ROWS)
    assert error(corrected(fleet_with([condition], WEAR + effect * condition))[:, 0]) < 0.06


@pytest.mark.parametrize("effect", [0, 2])
def test_a_condition_that_belongs_to_the_unit_loses_its_offset_but_not_the_wear_that_it_causes(effect):
    site = -np.log(CLEAN.age)[OWNER] * 4
    assert error(corrected(fleet_with([site], WEAR + effect * site))[:, 0]) < 0.15


def test_a_slow_season_is_removed():
    season = np.sin(CLEAN.times / 60 + draws().uniform(0, 7, len(CLEAN))[OWNER])
    assert error(corrected(fleet_with([season], WEAR + 2 * season))[:, 0]) < 0.15


def test_empty_cells_give_empty_cells_and_never_a_wrong_correction():
    fleet = in_regimes()
    fleet.values[draws(3).random(fleet.values.shape) < 0.2] = np.nan
    fleet.condition_values[draws(4).random((ROWS, 2)) < 0.1] = np.nan
    values, given = corrected(fleet), fleet.select(HELD_OUT)
    assert error(values[:, 0]) < 0.06
    assert np.isnan(values[np.isnan(given.values)]).all()
    implied = given.condition_values[:, 0] < 15
    assert np.array_equal(np.isnan(values[implied, 0]), np.isnan(given.values[implied, 0]))
    assert np.array_equal(values[:, 4], given.values[:, 4], equal_nan=True)


def test_a_lasting_condition_is_carried_over_empty_cells_unless_it_has_plainly_changed():
    fleet = in_regimes((np.arange(ROWS) // 37) % 4)
    fleet.condition_values[draws().random(ROWS) < 0.5] = np.nan
    values = corrected(fleet)[:, 0]
    assert np.isnan(values).mean() < 0.08
    assert error(values) < 0.2


def test_scale_offset_and_column_order_change_nothing():
    fleet = in_regimes()
    other = replace(
        fleet,
        times=fleet.times * 24,
        sensors=fleet.sensors[::-1],
        values=1e-3 * fleet.values[:, ::-1] + 5,
        conditions=fleet.conditions[::-1],
        condition_values=1.8 * fleet.condition_values[:, ::-1] + 32,
    )
    np.testing.assert_allclose((corrected(other)[:, ::-1] - 5) * 1e3, corrected(fleet), atol=1e-6)


def test_a_correction_uses_neither_later_readings_nor_other_units_and_survives_saving():
    regime = draws().integers(2, size=ROWS)
    fleet = fleet_with([regime], 9 * regime + WEAR + 0.3 * regime * draws(1).normal(size=ROWS))
    effect = ConditionEffect.fit(fleet)
    assert effect.sensors["s0"].precision
    restored = ConditionEffect.from_state(json.loads(json.dumps(asdict(effect))))
    alone = restored.remove(fleet.select([7]).at(50)).values
    np.testing.assert_allclose(alone, effect.remove(fleet).select([7]).at(50).values, atol=1e-12)


@pytest.mark.parametrize(("speed", "flag"), [(15, 0), (0, 1), (90, 0)])
def test_a_unit_in_an_unknown_regime_is_named_and_its_readings_are_not_guessed(speed, flag):
    fleet = in_regimes()
    effect, running = ConditionEffect.fit(fleet.select(TRAIN)), fleet.select(HELD_OUT)
    running.condition_values[running.owner == 2] = speed, flag
    with pytest.warns(DataWarning, match="in unit 63\\. "):
        assert np.isnan(effect.remove(running).values[running.owner == 2, 0]).all()


@pytest.mark.parametrize("new", [(9, 9, 1), (2, -2, 1), (0, 0, 2)])
def test_a_unit_beyond_the_range_or_at_a_new_combination_is_named_even_if_no_effect_was_seen(new):
    load = draws().normal(size=ROWS)
    fleet = fleet_with([load, load + 0.1 * draws(1).normal(size=ROWS), np.ones(ROWS)], WEAR)
    effect, running = ConditionEffect.fit(fleet.select(TRAIN)), fleet.select(HELD_OUT)
    running.condition_values[running.offsets[1] - 1] = new
    with pytest.warns(DataWarning, match="in unit 61\\. "):
        effect.remove(running)


def test_ordinary_new_units_seldom_raise_an_alarm_even_after_training_on_few():
    with warnings.catch_warnings(record=True, action="always") as caught:
        for seed in range(20):
            site, gusts = draws(seed).normal(size=len(CLEAN))[OWNER], draws(seed).standard_t(4, ROWS)
            fleet = fleet_with([site, gusts], WEAR + site + gusts)
            ConditionEffect.fit(fleet.select(slice(0, 15))).remove(fleet.select(HELD_OUT))
    assert len(caught) <= 2


def test_a_missing_condition_column_is_an_error_only_if_it_has_an_effect():
    load = draws().normal(size=ROWS)
    assert ConditionEffect.fit(fleet_with([load], WEAR)).remove(CLEAN).values is CLEAN.values
    with pytest.raises(DataError, match="c0"):
        ConditionEffect.fit(fleet_with([load], WEAR + load)).remove(CLEAN)


@pytest.mark.parametrize("age", [0, 2, 10])
@pytest.mark.parametrize("units", [1, 2, 20])
def test_tiny_fleets_give_finite_readings(units, age):
    fleet = in_regimes().select(slice(0, units)).at(age)
    assert np.isfinite(ConditionEffect.fit(fleet).remove(fleet).values).all()


def test_turbofans_in_six_regimes_and_in_one(data_folder):
    one, six = (cmapss(name, data_folder).train for name in ("FD001", "FD002"))
    assert not ConditionEffect.fit(one).sensors
    effect = ConditionEffect.fit(six.select(slice(0, 130)))
    aligned = effect.remove(six.select(slice(130, None)))
    constant = {name for name, column in zip(aligned.sensors, aligned.values.T, strict=True) if not np.ptp(column)}
    assert len(effect.regimes) == 6
    assert constant == {f"sensor_{j}" for j in (1, 5, 10, 16, 18, 19)}
