"""The screen on plain arrays: what it sets aside, what it must keep, and what its verdicts may depend on."""

from dataclasses import asdict

import numpy as np
import pytest

from torchprog.preparation.screening.gauge import Gauge, Reason
from torchprog.preparation.screening.screen import Screen

UNITS, STEPS = 40, 80
TIMES, OFFSETS = np.tile(np.arange(1.0, STEPS + 1), UNITS), np.arange(UNITS + 1) * STEPS
NEW, WORN, NOISE = np.array([[2.0, 70, 9, 1480], [6, 85, 7, 1470], [0.1, 0.8, 0.08, 2]])
VIBRATION, TEMPERATURE, PRESSURE, SPEED = range(4)


def fans(seed):
    """Shape (units, steps, sensors). Every unit is worn out at its last reading."""
    random = np.random.default_rng(seed)
    wear = np.linspace(0, 1, STEPS)[:, None] ** random.uniform(2, 4, (UNITS, 1, 1))
    return (
        NEW + wear * (WORN - NEW) + NOISE * (random.normal(size=(UNITS, 1, 4)) + random.normal(size=(UNITS, STEPS, 4)))
    )


def fit(values, **keywords):
    return Screen.fit(TIMES, values.reshape(len(TIMES), -1), OFFSETS, failed=np.ones(UNITS, bool), **keywords)


def judge(screen, values, hindsight=False):
    units, steps, _ = values.shape
    table = np.tile(TIMES[:steps], units), values.reshape(units * steps, -1), np.arange(units + 1) * steps
    reasons, belief = screen.judge(*table, hindsight=hindsight)
    return reasons.reshape(values.shape), belief


def filthy(seed):
    values, random = fans(seed), np.random.default_rng([seed, 1])
    values[random.random(values.shape) < 0.02] *= 10
    values[random.random(values.shape) < 0.02] = -999
    values[random.random(values.shape) < 0.05] = np.nan
    values[::5, 30:, PRESSURE] = 8.5
    values[1::5, 35:, VIBRATION] += 3
    values[2::5, 20:24] = [0.01, 20, 1, 0.3] + 0.01 * random.normal(size=(8, 4, 4))
    return values


@pytest.fixture(scope="module")
def screen():
    return Screen.from_state(asdict(fit(fans(0))))


@pytest.mark.parametrize("seed", range(1, 4))
def test_clean_readings_are_all_kept(screen, seed):
    assert not judge(screen, fans(seed))[0].any()


@pytest.mark.parametrize(
    ("sensor", "readings", "reason"),
    [
        (PRESSURE, [-9999], Reason.IMPOSSIBLE),
        (SPEED, [65535] * 9, Reason.IMPOSSIBLE),
        (PRESSURE, [0], Reason.IMPOSSIBLE),
        (TEMPERATURE, [712], Reason.OUT_OF_RANGE),
        (TEMPERATURE, [7.1, 7.0, 7.3, 6.9, 7.2], Reason.OUT_OF_RANGE),
        (PRESSURE, [0.011, 0.010, 0.012, 0.009, 0.0105], Reason.OUT_OF_RANGE),
        (VIBRATION, [2.125] * 8, Reason.STUCK),
    ],
)
def test_what_cannot_be_true_is_set_aside(screen, sensor, readings, reason):
    values, expected = fans(1)[:1, :40], np.zeros((1, 40, 4))
    values[0, -len(readings) :, sensor], expected[0, -len(readings) :, sensor] = readings, reason
    reasons, belief = judge(screen, values, hindsight=True)
    assert (reasons == expected).all() and not belief.any()


def test_a_standstill_takes_the_whole_row_and_a_dead_channel_only_its_own(screen):
    values = fans(1)[:2, :40]
    values[0, 20:] = [1.6, 22, 8.9, 3] + 0.05 * np.random.default_rng(0).normal(size=(20, 4))
    values[1, 20:, SPEED] = 0
    reasons = judge(screen, values)[0]
    assert (reasons[0, 20:] == Reason.STANDSTILL).all() and not reasons[0, :20].any()
    assert reasons[1, 20:, SPEED].all() and not reasons[1, :, :SPEED].any()


@pytest.mark.parametrize("size", [3, 12])
def test_a_jump_is_doubted_less_as_it_persists_and_is_dirt_if_it_does_not(screen, size):
    values = fans(1)[:4, :30]
    for unit, readings in enumerate([slice(29, 30), slice(28, 30), slice(27, 30), slice(26, 27)]):
        values[unit, readings, VIBRATION] += size
    reasons, belief = judge(screen, values, hindsight=True)
    assert 0.05 < belief[0] < belief[1] < 0.9 and not belief[2:].any()
    assert reasons[:, 26:, VIBRATION].tolist() == [[0, 0, 0, 6], [0, 0, 6, 6], [0, 0, 0, 0], [5, 0, 0, 0]]


def test_wear_may_run_far_beyond_the_range_and_on_through_a_gap(screen):
    values = fans(1)[:1]
    values[0, 40:, VIBRATION] += 0.2 * 1.17 ** np.arange(40)
    assert values.max(1)[0, VIBRATION] > 80 and not judge(screen, values, hindsight=True)[0].any()
    rows = np.r_[:20, 79]
    assert not screen.judge(TIMES[rows], fans(1)[0, rows], np.array([0, 21])).reasons.any()


def test_a_sensor_may_leap_to_its_limit_however_young_the_training_units_were():
    young = NEW + NOISE * np.random.default_rng(0).normal(size=(UNITS, STEPS, 4))
    values = young[:1].copy()
    values[0, -1, VIBRATION] = 30.5
    assert judge(fit(young), values)[0].any()
    assert not judge(fit(young, limits=[(VIBRATION, True, 30.0)]), values)[0].any()


def test_counters_coarse_sensors_set_points_and_floors_are_true():
    def table(seed):
        random, plain = np.random.default_rng(seed), fans(seed)
        counter = ((random.random((UNITS, STEPS)) < 0.004) * random.lognormal(2, 1.5, (UNITS, STEPS))).round().cumsum(1)
        set_point = np.repeat(random.choice([50.0, 55, 60], (UNITS, 1)), STEPS, 1)
        coarse, floored = 5 * (plain[..., TEMPERATURE] / 5).round(), (plain[..., VIBRATION] - 3).clip(0)
        return np.dstack([plain, counter, set_point, coarse, floored])

    screen, values = fit(table(0)), table(1)
    values[0, :, 4], values[0, -1, 4] = 0, 3000
    assert not np.argwhere(judge(screen, values)[0]).tolist()
    values[0, -1, 4:7] = -9999
    assert judge(screen, values)[0][0, -1, 4:7].all()


@pytest.mark.parametrize("share", [0.01, 0.2])
@pytest.mark.parametrize("spoil", [lambda x: 65535, lambda x: 0, lambda x: 10 * x], ids=["code", "zero", "decimal"])
def test_dirt_in_training_is_not_learned(screen, spoil, share):
    values = fans(0)
    hit = np.random.default_rng(1).random(values.shape) < share
    learned = fit(dirty := np.where(hit, spoil(values), values))
    for gauge, clean in zip(learned.gauges, screen.gauges, strict=True):
        assert gauge.high - gauge.low == pytest.approx(clean.high - clean.low, rel=0.2)
    found = judge(learned, dirty)[0] > 0
    assert found[hit].mean() > 0.97 and found[~hit.any(2)].mean() < share / 4


@pytest.mark.parametrize("share", [0.03, 0.3, 0.7])
def test_standstills_in_training_are_found_but_not_a_low_regime_or_a_fault(share):
    random, values = np.random.default_rng(1), fans(0)
    low = (random.random((UNITS, STEPS)) < share)[..., None]
    stopped = np.where(low, [0.05, 21, 1, 0] + [0.01, 3, 0.01, 0.5] * random.normal(size=values.shape), values)
    assert ((judge(fit(stopped), stopped)[0] == Reason.STANDSTILL) == low).all()
    regime = np.dstack([np.where(low, 0.4 * values, values), low + 0.01 * random.normal(size=low.shape)])
    assert not judge(fit(regime, conditions=[4]), regime)[0].any()
    values[:, round(STEPS * (1 - share)) - 2 :, PRESSURE:] *= 0.3
    assert not judge(fit(values), values)[0].any()


def test_one_long_freeze_of_a_rounded_sensor_in_training_is_found():
    values = fans(0).round(2)
    values[0, 10:, TEMPERATURE] = 70.5
    assert judge(fit(values), values, hindsight=True)[0][0, 10:, TEMPERATURE].all()


def test_a_verdict_depends_on_no_later_reading_and_no_other_unit(screen):
    values = filthy(1)
    whole = judge(screen, values)[0] > 0
    assert 0.05 < whole.mean() < 0.15
    for steps in (1, 2, 21, 31, 36, 37, 60):
        assert ((judge(screen, values[:, :steps])[0] > 0) == whole[:, :steps]).all()
    for hindsight in (False, True):
        alone = np.concatenate([judge(screen, each[None], hindsight)[0] for each in values[:10]])
        assert (alone == judge(screen, values, hindsight)[0][:10]).all()


def test_a_verdict_depends_on_no_unit_of_measure():
    scale, offset = np.array([1e-3, 1.8, 1e5, 1 / 60]), np.array([5, 32, -1e7, 0])
    converted = judge(fit(filthy(0) * scale + offset), filthy(1) * scale + offset, hindsight=True)
    plain = judge(fit(filthy(0)), filthy(1), hindsight=True)
    assert (converted[0] == plain[0]).all() and converted[1] == pytest.approx(plain[1])


@pytest.mark.parametrize("hindsight", [False, True])
def test_the_sieve_lets_nothing_through(screen, monkeypatch, hindsight):
    values, random = fans(2), np.random.default_rng(0)
    for unit in range(UNITS):
        start, sensor = random.integers(STEPS), unit % 4
        values[unit, start : start + random.integers(1, 5), sensor] += NOISE[sensor] * random.normal(0, 15)
    sieved = judge(screen, values, hindsight)[0]
    monkeypatch.setattr(Gauge, "suspects", lambda self, values, first: np.ones(len(values), bool))
    assert sieved.any() and (sieved == judge(screen, values, hindsight)[0]).all()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(30))
def test_tiny_and_odd_tables_raise_nothing(seed):
    random = np.random.default_rng(seed)
    offsets = np.append(0, random.integers(0, random.choice([3, 30]), random.integers(1, 12)).cumsum())
    values = random.standard_cauchy((offsets[-1], 3)).round(random.integers(-1, 3))
    values[random.random(values.shape) < random.random(3) ** 2] = np.nan
    times = np.arange(len(values)) * 1.0
    for hindsight in (False, True):
        reasons = Screen.fit(times, values, offsets).judge(times, 1e4 * values, offsets, hindsight=hindsight).reasons
        assert not reasons[np.isnan(values)].any()
