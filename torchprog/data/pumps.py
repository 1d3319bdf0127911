"""A simulated plant's exports, for the demo: dates, ids and modes in words, and pumps that are still running."""

import numpy as np
import pandas as pd

TODAY = pd.Timestamp("2026-03-02")
_DAYS_BETWEEN_READINGS = 5
LIFE = {"bearing": 330.0, "impeller": 430.0}
# Each sensor's value when new, its noise, and its change at a failure of the bearing and of the impeller.
SENSORS = {
    "vibration": (2.1, 0.25, 4.5, 1.2),
    "temperature": (58.0, 1.4, 14.0, 1.0),
    "flow": (120.0, 1.8, -1.0, -20.0),
    "current": (41.0, 0.7, 1.5, 3.0),
}


def pump_tables(failed: int = 50, running: int = 30, seed: int = 0) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The readings and the events of pumps that have failed, and of others that are at some point of their lives."""
    random = np.random.default_rng(seed)
    level, noise, *change = np.array(list(SENSORS.values())).T
    readings, events = [], []
    for number, has_failed in enumerate(random.permutation(failed + running) < failed, 101):
        part, site = random.integers(2), random.choice(["inland", "coast"])
        mode, typical = list(LIFE.items())[part]
        life = typical * random.lognormal(0, 0.25) * (0.85 if site == "coast" else 1)
        age = round(life if has_failed else life * random.uniform(0.2, 0.99))
        installed = TODAY - pd.Timedelta(days=age + has_failed * random.integers(700))
        days = np.arange(age, 0, -_DAYS_BETWEEN_READINGS)[::-1]
        wear = random.lognormal(0, 0.08) * (days / life) ** random.uniform(2.5, 3.5)
        scatter = random.standard_normal(len(noise)) + random.standard_normal((len(days), len(noise)))
        values = level + wear[:, None] * change[part] + noise * scatter
        dates = installed + pd.to_timedelta(days, unit="D")
        columns = dict(zip(SENSORS, values.round(2).T, strict=True))
        readings.append(pd.DataFrame({"unit": f"P-{number}", "time": dates} | columns))
        outcome = ("yes", mode) if has_failed else ("no", None)
        events.append((f"P-{number}", installed, dates[-1], *outcome, str(site)))
    names = ["unit", "installed", "time", "failed", "mode", "site"]
    return pd.concat(readings, ignore_index=True), pd.DataFrame(events, columns=names)
