"""A plan for a real plant: one today, silent and removed units, a crew, a store, and machines with parts."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import integrate, optimize, stats

import torchprog as tp
from torchprog.calibration.track import Track
from torchprog.curves import Curves
from torchprog.data.standing import Standing
from torchprog.errors import OptionError
from torchprog.planning.replay import replay
from torchprog.planning.spares import count_distribution
from torchprog.planning.today import at_today, survived_until

WEAR, TODAY, DAY = stats.weibull_min(3, scale=100), pd.Timestamp("2025-06-30"), pd.Timedelta(days=1)
TERMS = {"planned_cost": 1, "unplanned_cost": 10, "window": 10}
BEST = optimize.minimize_scalar(
    lambda age: (1 + 9 * WEAR.cdf(age)) / integrate.quad(WEAR.sf, 0, age)[0], bounds=(1, 300)
)


def prognosis_of(ages, lives=(WEAR,), probs=None, successor=True, **keywords):
    grid, age = np.linspace(0, 600, 3001), np.array(ages, dtype=float)[:, None]
    survival = torch.tensor(np.stack([np.exp(life.logsf(age + grid) - life.logsf(age)) for life in lives], 1))
    curves = Curves(torch.tensor(grid).expand(len(age), -1), survival, probs and torch.tensor(probs).double())
    as_new = (lambda: prognosis_of(0 * age[:, 0], successor=False)) if successor else None
    return tp.Prognosis(range(len(age)), age[:, 0], curves, as_new=as_new, **keywords)


def parts_of(ages, machines, parts):
    blank = np.full(len(ages), np.nan)
    return prognosis_of(ages, standing=Standing(None, blank, blank, blank == 0, np.array(machines), np.array(parts)))


def net_cost(age, horizon, planned=1.0):
    """J(h), by quadrature."""
    left = WEAR.sf(age + horizon) / WEAR.sf(age)
    return planned * left + 10 * (1 - left) - BEST.fun * integrate.quad(WEAR.sf, age, age + horizon)[0] / WEAR.sf(age)


@pytest.fixture(scope="module")
def model():
    lives = WEAR.ppf((np.arange(200) + 0.5) / 200) * DAY
    return tp.AgeOnly().fit(
        tp.Fleet.from_frames(
            None, pd.DataFrame({"installed": TODAY - 300 * DAY, "time": TODAY - 300 * DAY + lives}), all_failed=True
        )
    )


def plant(**keywords):
    """Each unit is 60 days old today. They differ in how often they are read, and in when that stopped."""
    logs = {"daily": (1, 0), "late": (1, 8), "quiet": (1, 30), "monthly": (20, 30), "sold": (1, 20)}
    rows = [(unit, TODAY - day * DAY, day) for unit, (gap, since) in logs.items() for day in range(since, 60, gap)]
    assets = pd.DataFrame({"unit": list(logs), "installed": TODAY - 60 * DAY})
    events = pd.DataFrame({"unit": ["sold"], "time": TODAY - 20 * DAY, "failed": "sold"})
    return tp.Fleet.from_frames(pd.DataFrame(rows, columns=["unit", "time", "x"]), events, assets=assets, **keywords)


@pytest.mark.parametrize(("keywords", "advance"), [({}, False), ({}, True), ({"as_of": TODAY}, False)])
def test_every_window_starts_today_and_silent_and_removed_units_get_no_work(model, keywords, advance):
    fleet = at_today(plant(**keywords), 10) if advance else plant(**keywords)
    units, spares = tp.plan(model.predict(fleet), **TERMS)
    units = units.set_index("unit")
    assert units["status"].to_dict() == {"daily": "due", "late": "due", "monthly": "due", "quiet": "silent"}
    assert units["due"].tolist() == [True, True, True, False] and (units["age"] == 60).all()
    assert units["replace_on"].tolist()[:3] == [TODAY] * 3
    assert units.loc["quiet", ["replace_in", "replace_at", "replace_on", "risk"]].isna().all()
    np.testing.assert_allclose(units["risk"][:3], 1 - WEAR.sf(70) / WEAR.sf(60), rtol=0.1)
    np.testing.assert_allclose(units["risk"][:3], units["risk"]["daily"], rtol=0.01)
    np.testing.assert_allclose(spares[["parts", "failures"]].iloc[-1], [3, units["risk"].sum()])


def test_a_longer_window_makes_no_unit_silent_and_a_later_day_moves_all(model):
    prognosis = model.predict(plant().running())
    assert "silent" not in set(tp.plan(prognosis, **TERMS | {"window": 31}).units["status"])
    later = tp.plan(prognosis, **TERMS, as_of="2025-07-05").units
    assert later["status"].tolist() == ["due", "silent", "due", "silent"]
    assert later["replace_on"].min() == TODAY + 5 * DAY
    with pytest.raises(OptionError, match="predict again"):
        tp.plan(prognosis, **TERMS, as_of="2025-06-01")


def test_surviving_until_a_later_age_is_bayes_rule():
    chance = stats.expon(scale=40)
    later = survived_until(
        prognosis_of([10, 10], [WEAR, chance], [[0.5, 0.5]] * 2, modes=["a", "b"]), np.array([10, 70.0])
    )
    alive = np.array([[life.sf([70, 90]) / life.sf(10)] for life in (WEAR, chance)])[:, 0]
    np.testing.assert_allclose(later.mode_probs, [[0.5, 0.5], alive[:, 0] / alive[:, 0].sum()], atol=1e-4)
    assert later.survival([20])[1, 0] == pytest.approx(alive[:, 1].sum() / alive[:, 0].sum(), abs=1e-3)


def test_the_capacity_goes_to_the_jobs_that_lose_most_by_waiting():
    ages = [5, 60, 90, 45, 75]
    units, spares = tp.plan(prognosis_of(ages), **TERMS, capacity=2)
    assert units["status"].tolist() == ["ok", "deferred", "due", "deferred", "due"]
    assert units["due"].sum() == 2 and units["replace_in"][[1, 3]].tolist() == [10, 10]
    np.testing.assert_allclose(
        units["waiting_cost"], [0, *(net_cost(a, 10) - net_cost(a, 0) for a in ages[1:])], atol=5e-3
    )
    assert spares["parts"][0] == pytest.approx(2 + units["risk"][~units["due"]].sum())
    assert not tp.plan(prognosis_of(ages), **TERMS, capacity=0).units["due"].any()


def test_a_dear_failure_goes_before_a_likelier_one():
    prognosis = parts_of([90, 60], ["A", "B"], ["belt", "motor"])
    units = tp.plan(prognosis, planned_cost=1, unplanned_cost={"Belt": 3, "motor": 40}, window=10, capacity=1).units
    assert units["risk"][0] > units["risk"][1] and units["status"].tolist() == ["deferred", "due"]
    with pytest.raises(OptionError, match="'motor' is not among"):
        tp.plan(prognosis, **TERMS | {"planned_cost": {"belt": 1}})


def test_orders_go_out_a_lead_time_ahead_and_never_before_today():
    installed = pd.DatetimeIndex([TODAY, TODAY - 30 * DAY])
    units = tp.plan(prognosis_of([0, 30], installed=installed), **TERMS, lead_time=20).units
    np.testing.assert_allclose(units[["order_in", "order_late_by"]], [[BEST.x - 20, 0], [0, 50 - BEST.x]], atol=1)
    assert units["order_on"].tolist() == [units["replace_on"][0] - 20 * DAY, TODAY]


def test_a_part_joins_a_stop_if_the_shared_cost_outweighs_the_life_it_loses():
    prognosis = parts_of([70, 22, 2, 22], ["A", "A", "A", "B"], ["belt", "fan", "seal", "fan"])
    units, spares = tp.plan(prognosis, **TERMS, stop_cost=0.5)
    assert units["same_stop_as"].tolist() == ["", 0, "", ""] and units["due"].tolist() == [True, False, False, False]
    assert units["same_stop_saving"][1] == pytest.approx(net_cost(22, BEST.x - 22) - net_cost(22, 0, 0.5), abs=5e-3)
    assert spares["component"].tolist() == ["belt", "fan", "seal", "all"]
    assert spares["parts"][:3].sum() == pytest.approx(spares["parts"][3])
    assert (tp.plan(prognosis, **TERMS, stop_cost=0).units["same_stop_as"] == "").all()


def test_age_alone_saves_nothing_over_the_best_interval_and_a_warning_does():
    np.testing.assert_allclose(tp.plan(prognosis_of([0, 20, 70]), **TERMS).units["saving_over_fixed"], 0, atol=2e-3)
    doomed = prognosis_of([10], [stats.norm(20, 0.5)])
    assert tp.plan(doomed, **TERMS).units["saving_over_fixed"][0] == pytest.approx(9, abs=0.2)


def test_counted_units_weigh_as_so_many():
    counted = tp.plan(prognosis_of([5, 20], count=np.array([300, 200])), **TERMS).spares
    pd.testing.assert_frame_equal(counted, tp.plan(prognosis_of([5] * 300 + [20] * 200), **TERMS).spares)
    found = count_distribution(np.array([0.01]), np.array([1e6]))
    np.testing.assert_allclose(found, stats.binom.pmf(np.arange(len(found)), 10**6, 0.01), atol=1e-12)


def test_a_replay_counts_what_was_caught_and_what_was_wasted():
    # The model gives every unit 42 from new, for certain. Only the first unit lasts about that long.
    ends, failed = np.array([45, 30, 100, 90, 60]), np.array([True, True, True, False, False])
    unit, step = np.nonzero(np.arange(0, 100, 5) < ends[:, None])
    age = 5.0 * step
    horizons = (42 - age).clip(0)[:, None] + np.linspace(0, 0.1, 14)
    track = Track(unit, age, ends[unit] - age, failed[unit], np.ones(len(unit)), horizons * (np.arange(14) > 0))
    assert replay(Track.from_rows(track.rows(), 1.0), 1, 10, 1 / 42, 10) == (3, 2, 2, 10)


@pytest.mark.parametrize("wrong", [{"capacity": -1}, {"capacity": 1.5}, {"lead_time": -2}, {"as_of": "2025-01-01"}])
def test_wrong_terms_are_refused(wrong):
    with pytest.raises(OptionError):
        tp.plan(prognosis_of([0]), **TERMS | wrong)
