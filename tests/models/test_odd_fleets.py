"""Fleets at the edge of what the joint models can learn from give a sensible prognosis, never a crash."""

import numpy as np
import pandas as pd
import pytest

import torchprog as tp

pytestmark = pytest.mark.filterwarnings("ignore::torchprog.errors.DataWarning")


def tables(units=10, noise=0.05, spread=0.2):
    random = np.random.default_rng(0)
    life = 100 * random.lognormal(0, spread, units)
    unit, time = np.repeat(np.arange(units), 20), (life[:, None] * np.linspace(0.05, 1, 20)).ravel()
    readings = pd.DataFrame({"unit": unit, "time": time, "wear": (time / life[unit]) ** 2})
    readings["wear"] += noise * random.normal(size=len(unit))
    return readings, pd.DataFrame({"unit": range(units), "time": life, "failed": 1})


def changed(readings=lambda table: table, events=lambda table: table):
    return tuple(change(table) for change, table in zip((readings, events), tables(), strict=True))


FLEETS = {
    "one unit": tables(1),
    "no noise": tables(noise=0),
    "equal lives": tables(spread=0),
    "lives over three decades": tables(spread=1.5),
    "one failure": changed(events=lambda e: e.assign(failed=e.unit == 3)),
    "one reading each": changed(lambda r: r.groupby("unit").nth(10)),
    "read only when new": changed(lambda r: r.groupby("unit").head(1).assign(time=0)),
    "a wild reading": changed(lambda r: r.assign(wear=r.wear.where(r.index != 50, 1e6))),
    "a mode that never failed": changed(events=lambda e: e.assign(failed=e.unit > 1, mode=e.unit.clip(1, 3))),
    "a sensor of one mode": changed(
        lambda r: r.assign(other=r.wear.where(r.unit < 5)), lambda e: e.assign(mode=e.unit // 5)
    ),
    "seen only at the end": changed(lambda r: r.groupby("unit").tail(1), lambda e: e.assign(entry=0.99 * e.time)),
}


@pytest.mark.parametrize("case", FLEETS)
@pytest.mark.parametrize("name", ["MFGPCox", "LifeClock"])
def test_the_prognosis_is_finite_and_of_the_fleets_own_scale(name, case):
    fleet = tp.Fleet.from_frames(*FLEETS[case])
    model = tp.MFGPCox(inducing=[6, 12]) if name == "MFGPCox" else tp.LifeClock(rank=2, members=3)
    prognosis = model.fit(fleet).predict(fleet.at(0.6 * fleet.age))
    assert 0 < np.median(prognosis.quantile(0.5).numpy() / fleet.age) < 8
    for answer in (prognosis.mean(), *prognosis.survival_band([10]), *prognosis.forecast([10])[1:]):
        assert answer.isfinite().all()
