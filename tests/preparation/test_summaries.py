from dataclasses import replace

import numpy as np
import pytest

from torchprog.data.hard_fleets import hard_fleet
from torchprog.preparation.schema import Schema
from torchprog.preparation.spikes import spike_limits, without_spikes
from torchprog.preparation.summaries import fill_silent, moments, summarise


def standard(name, units=12):
    fleet = hard_fleet(name, 100, units, 1).train
    return Schema.fit(fleet).apply(fleet)


def test_summaries_are_the_means_and_slopes_of_the_readings_so_far():
    fleet = standard("jumps")
    fleet.values[np.random.default_rng(0).random(fleet.values.shape) < 0.1] = np.nan
    index, age = np.array([3, 0, 3]), np.array([0.5, 0.31, 0.4])
    summaries, ages = summarise(fleet, index, age)
    for row, unit in enumerate(index):
        known = fleet.select([unit]).at(age[row])
        t, y = known.times, known.values[:, 1]
        window = (t > t[-1] - 0.3) & ~np.isnan(y)
        assert summaries[row, 0, 1] == pytest.approx(np.nanmean(y[t < 0.15]))
        assert summaries[row, 3, 1] == pytest.approx(y[window].mean())
        assert summaries[row, 9, 1] == pytest.approx(np.polyfit(t[window], y[window], 1)[0], abs=0.1)
        assert ages[row] == pytest.approx([t[-1], t[-1] - t[0]])


def test_a_silent_sensor_is_estimated_from_the_others():
    fleet = standard("few_units", 40)
    index, age = np.arange(40), fleet.age * np.linspace(0.3, 1, 40)
    whole, _ = summarise(fleet, index, age)
    fleet.values[fleet.times > 0.02, 0] = np.nan
    broken, _ = summarise(fleet, index, age)
    silent = np.isnan(broken[:, 0, 0])
    filled = fill_silent(broken, *moments(whole))
    assert silent.sum() > 30 and np.corrcoef(filled[silent, 4, 0], whole[silent, 4, 0])[0, 1] > 0.8
    np.testing.assert_allclose(filled[..., 1:], whole[..., 1:], atol=1e-9)


def test_only_sensors_with_spikes_are_clipped_and_a_lasting_step_gets_through():
    assert np.isinf(spike_limits(standard("jumps"))).all()
    fleet = standard("heavy_tails", 30)
    limits, unit = spike_limits(fleet), fleet.select([0])
    values = np.zeros_like(unit.values)
    values[10], values[20:] = 50, 50
    clipped = without_spikes(replace(unit, values=values), limits)
    np.testing.assert_allclose(clipped[10], limits)
    assert (limits < 2).all() and (clipped[22:] == 50).all()
