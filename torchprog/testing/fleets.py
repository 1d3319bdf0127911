"""The small fleets on which the contract is checked."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from torchprog.data.fleet import Fleet

SENSORS = ["noise", "stuck", "vibration", "wear"]
MEAN_LIFE = 100.0


class Tables(NamedTuple):
    readings: pd.DataFrame
    events: pd.DataFrame

    def fleet(self) -> Fleet:
        columns: dict[str, Any] = {"conditions": ["load"], "covariates": ["size"]} if "load" in self.readings else {}
        return Fleet.from_frames(self.readings, self.events, **columns)

    def shuffled(self) -> Tables:
        """With rows and columns in another order."""
        return Tables(*(table.sample(frac=1, random_state=0).iloc[:, ::-1] for table in self))

    def converted(self, time: float, scale: float, offset: float) -> Tables:
        """In another time unit, and with another scale and offset of the sensors."""
        readings, events = self.readings.copy(), self.events.copy()
        readings["time"] *= time
        readings[SENSORS] = readings[SENSORS] * scale + offset
        events[["time", "entry"]] *= time
        return Tables(readings, events)


def awkward() -> Tables:
    """Censoring, delayed entry, partial labels, irregular times, empty cells, a constant sensor and tiny records."""
    readings, events = _run_to_failure(24, seed=0)
    events.loc[[1, 6, 12, 17], "time"] *= 0.7
    events.loc[[1, 6, 12, 17], "failed"] = 0
    events.loc[[1, 6, 9, 14, 17], "mode"] = None
    events.loc[[2, 7, 12], "entry"] = 30.0
    return _observed(readings, events, one_reading="u04", no_reading="u05")


def running() -> Tables:
    """Units to predict, named for what is special about each."""
    readings, events = _run_to_failure(8, seed=1)
    names = ["young", "worn", "one reading", "new", "unread", "ancient", "late entry", "dead sensor"]
    readings["unit"], events["unit"] = readings.unit.map(dict(zip(events.unit, names, strict=True))), names
    events["time"] *= [0.3, 0.9, 0.4, 0, 0.5, 1, 0.7, 0.6]
    events.loc[events.unit == "ancient", "time"] *= 3
    readings.loc[readings.unit == "ancient", "time"] *= 3
    events.loc[events.unit == "late entry", "entry"] = 30.0
    events.loc[events.unit == "new", "size"] = np.nan
    readings.loc[readings.unit == "dead sensor", "wear"] = np.nan
    return _observed(readings, events.assign(failed=0, mode=None), one_reading="one reading", no_reading="unread")


def plain(mode: str | None) -> Tables:
    """One sensor and nothing else, every unit run to failure, and all with this label or with none."""
    readings, events = _run_to_failure(12, seed=2)
    events = events[["unit", "time", "failed"]]
    return Tables(readings[["unit", "time", "wear"]], events if mode is None else events.assign(mode=mode))


def rough() -> Tables:
    """The plain fleet with one label, monitored only from the age 40, and with an error code in some readings."""
    readings, events = plain("erosion")
    readings = readings[readings.time >= 40]
    return Tables(readings.assign(wear=readings.wear.mask(readings.index % 20 == 0, 65535)), events.assign(entry=40.0))


def _run_to_failure(units: int, seed: int) -> Tables:
    random = np.random.default_rng(seed)
    ids, cracks = [f"u{index:02}" for index in range(units)], np.arange(units) % 2
    life = MEAN_LIFE * (1.1 - 0.2 * cracks) * random.lognormal(0, 0.15, units)
    times = random.uniform(2, 8, (units, 50)).cumsum(1)
    owner, column = np.nonzero(times < life[:, None])
    time, (load, *noise) = times[owner, column], random.standard_normal((4, len(owner)))
    damage = (time / life[owner]) ** 2
    readings = {
        "unit": np.array(ids)[owner],
        "time": time,
        "load": np.tanh(load),
        "noise": noise[0],
        "stuck": 7.0,
        "vibration": (2 * cracks[owner] - 1) * damage + 0.1 * noise[1],
        "wear": 5 + 2 * damage + 0.1 * np.tanh(load) + 0.1 * noise[2],
    }
    events = {"unit": ids, "time": life, "failed": 1, "entry": 0.0, "size": random.normal(10, 1, units)}
    return Tables(pd.DataFrame(readings), pd.DataFrame(events | {"mode": np.where(cracks, "crack", "erosion")}))


def _observed(readings: pd.DataFrame, events: pd.DataFrame, one_reading: str, no_reading: str) -> Tables:
    """Keep the readings taken under observation, and lose some cells."""
    record = events.set_index("unit").loc[readings.unit]
    readings = readings[readings.time.between(record.entry.to_numpy(), record.time.to_numpy())]
    readings = readings[(readings.unit != no_reading) & ~((readings.unit == one_reading) & readings.unit.duplicated())]
    readings = readings.reset_index(drop=True)
    readings[SENSORS] = readings[SENSORS].mask(np.random.default_rng(0).random((len(readings), len(SENSORS))) < 0.07)
    return Tables(readings, events)
