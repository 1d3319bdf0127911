"""A simulated plant's raw exports, for the demo: a historian, work orders, an asset list and an alarm log."""

from typing import Any

import numpy as np
import pandas as pd

from torchprog.data.pumps import LIFE, SENSORS, TODAY

_DAYS_BETWEEN_READINGS = 7
_ALARMS = {"bearing": "HIGH_TEMP", "impeller": "LOW_FLOW"}


def plant_keywords() -> dict[str, Any]:
    """Those with which `Fleet.from_frames` reads `plant_exports`."""
    return {
        "time": "Timestamp",
        "time_format": "s",
        "tag_pattern": "{unit}.{sensor}",
        "unit": "Equipment",
        "event_time": "Finished",
        "failed": "Type",
        "failure_values": ["PM01"],
        "renewal_values": ["PM02"],
        "where": {"Status": ["CLOSED"]},
        "component": "Part",
        "installed": "Commissioned",
        "alarm_code": "Code",
    }


def plant_exports(machines: int = 12, days: int = 1300, seed: int = 0) -> dict[str, pd.DataFrame]:
    """Pumps whose bearings and impellers wear, fail and are replaced. The keys are the tables' keywords."""
    random = np.random.default_rng(seed)
    level, noise, *changes = np.array(list(SENSORS.values())).T
    clock = np.arange(-days, 1, _DAYS_BETWEEN_READINGS) + days % _DAYS_BETWEEN_READINGS
    historian: dict[str, Any] = {"Timestamp": int(TODAY.timestamp()) + 86_400 * clock}
    orders, assets, alarms = [], [], []
    for pump in (f"P{number}" for number in range(101, 101 + machines)):
        installed, site = -days + int(random.integers(days // 4)), str(random.choice(["inland", "coast"]))
        assets.append((pump, installed, site))
        values = level + noise * random.standard_normal((len(clock), len(noise)))
        for (part, typical), change in zip(LIFE.items(), changes, strict=True):
            start = installed
            while start < 0:
                life = typical * random.lognormal(0, 0.25) * (0.85 if site == "coast" else 1)
                planned = random.random() < 0.15
                end = start + round(life * (random.uniform(0.5, 0.9) if planned else 1))
                own = (clock > start) & (clock <= end)
                values[own] += np.outer(((clock[own] - start) / life) ** 3, change)
                orders += _orders(pump, part, end, planned, random)
                warned = end - random.exponential(4, random.poisson(0 if planned else 2))
                alarms += [(day, pump, _ALARMS[part]) for day in warned]
                start = end
        orders += [(pump, None, "PM03", "CLOSED", day, "Inspection") for day in range(installed + 90, 0, 180)]
        alarms += [(day, pump, random.choice([*_ALARMS.values(), "DOOR"])) for day in random.uniform(installed, 0, 6)]
        values[clock < installed] = np.nan
        historian |= {f"{pump}.{name}": column.round(2) for name, column in zip(SENSORS, values.T, strict=True)}
    events = _dated(orders, ["Equipment", "Part", "Type", "Status", "Finished", "Description"], "Finished")
    events.insert(0, "Order", 4001 + np.arange(len(events)))
    return {
        "readings": pd.DataFrame(historian),
        "events": events.assign(Cost=random.lognormal(7, 1, len(events)).round()),
        "assets": _dated(assets, ["Equipment", "Commissioned", "Site"], "Commissioned"),
        "alarms": _dated(alarms, ["Timestamp", "Equipment", "Code"], "Timestamp"),
    }


def _orders(pump: str, part: str, day: int, planned: bool, random: np.random.Generator) -> list[tuple[Any, ...]]:
    if planned:
        return [(pump, part, "PM02", "CLOSED", day, "Planned swap")]
    rows = [(pump, part, "PM01", "CLOSED", day, f"Breakdown, {part} replaced")]
    if random.random() < 0.3:
        rows.append((pump, part, "PM01", "CLOSED", day, "Crane hire"))
    if random.random() < 0.1:
        rows.append((pump, part, "PM01", "CANCELLED", day - 40, "Raised in error"))
    return rows


def _dated(rows: list[Any], names: list[str], time: str) -> pd.DataFrame:
    """In order of time, up to today, from days that count from today."""
    table = pd.DataFrame(rows, columns=names).sort_values(time, kind="stable", ignore_index=True)
    table = table[table[time] <= 0]
    return table.assign(**{time: (TODAY + pd.to_timedelta(table[time], unit="D")).dt.floor("min")})
