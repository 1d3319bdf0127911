"""HealthModel's figures.

`year`, `onset` and `steps` use simulated years, `simulated` uses summers, and `field` two real logs. `speed` and
`gibbs` give times.
"""

import argparse
import os
import subprocess
import sys
import time
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import yaml
from scipy.optimize import brentq

from torchprog.data.chiller_simulation import simulate_chiller
from torchprog.data.healthlog import HealthLog, Readings
from torchprog.data.year_simulation import simulate_year
from torchprog.errors import DataWarning
from torchprog.models.health import HealthModel

CONFIGS = Path(__file__).parents[1] / "configs"


def since(start):
    now = os.times()
    return f"{now.elapsed - start.elapsed:.1f} s ({sum(now[:4]) - sum(start[:4]):.1f} s of CPU)"


def cop_change(log):
    """From the first tenth of a log to its last day."""
    cop = log.load / log.power
    return cop[-24:].mean() / cop[: len(cop) // 10].mean() - 1


def scenario(name, seed, machines):
    """Weather alone lowers the COP by 10 to 25%; or a drift of 8% begins, and the weather keeps the COP level."""
    options = {"days": 90, "hours": 1, "seed": seed, "machine": machines[seed % len(machines)]}
    if name == "weather":
        options, change = options | {"drift": 0.0}, -np.random.default_rng(seed).uniform(0.1, 0.25)
    else:
        options, change = options | {"drift": 0.08, "onset": (0.0, 0.4)[seed // 2 % 2]}, 0.0
    warming = brentq(lambda x: cop_change(simulate_chiller(warming=x, **options)) - change, -15, 25, xtol=0.01)
    return simulate_chiller(warming=warming, **options)


def score(log):
    health = HealthModel().fit(log).predict()
    whole, known, truth = health.to_frame(), health.to_frame(as_known=True), log.true_excess
    cop, later = log.load / log.power, log.time > health.baseline[1]
    alarm = (cop.rolling(24).mean() < cop[~later].mean() / 1.03)[later]
    error = abs(whole.excess_power.iloc[-1] - truth.iloc[-1])
    result = {
        "ever above 0.9": max(whole.p_degraded.max(), known.p_degraded.max()) > 0.9,
        "ends above 0.9": whole.p_degraded.iloc[-1] > 0.9,
        "ends within 2 points": error <= 0.02,
        "final error": error,
        "raw COP ever alarms": alarm.any(),
        "raw COP alarms at the end": alarm.iloc[-1],
        "one-step coverage": health.one_step_scores()["coverage"],
    }
    for name, frame in (("smoothed", whole), ("as known", known)):
        result[f"coverage, {name}"] = truth.between(frame.excess_power_lo, frame.excess_power_hi)[later].mean()
        result[f"greatest width, {name}"] = (frame.excess_power_hi - frame.excess_power_lo).max()
    return result


def simulated(arguments):
    for name in ("weather", "hidden drift"):
        start, seeds = time.process_time(), seeds_of(arguments)
        runs = pd.DataFrame([score(scenario(name, seed, arguments.machines)) for seed in seeds]).astype(float)
        print(f"\n{name}: {len(runs)} runs, {(time.process_time() - start) / len(runs):.1f} s of CPU each")
        print(runs.agg(["mean", "max"]).T.round(4).to_string(), flush=True)


def as_log(frame):
    _, response, *conditions, _ = frame.columns
    return HealthLog.from_frame(
        frame, **({} if response == "power" else {"response": response, "conditions": conditions})
    )


def fitted(log, **options):
    """On the first 45 days."""
    return HealthModel(**options).fit(as_log(log[log.time < log.time[0] + pd.Timedelta(days=45)]))


def replay(model, log, as_known=True):
    """The health over the whole log, and its table with each row's `day` and `error`."""
    health = model.predict(as_log(log))
    frame = health.to_frame(as_known)
    truth = log.set_index("time").true_excess[frame.time].to_numpy()
    covered = (frame.excess_power_lo <= truth) & (truth <= frame.excess_power_hi)
    day = (frame.time - log.time[0]) / pd.Timedelta(days=1)
    return health, frame.assign(day=day, error=frame.excess_power - truth, covered=covered)


def seeds_of(arguments):
    return range(arguments.first_seed, arguments.first_seed + arguments.runs)


def show(title, rows):
    print(f"\n{title}", pd.DataFrame(rows).astype(float).agg(["min", "mean", "max"]).T.round(4), sep="\n", flush=True)


def year(arguments):
    """Each seed is another machine, climate and start date. Wear of 8% passes the threshold on day 237.5."""
    for machine in ("chiller", "fan", "exchanger"):
        rows = []
        for seed in seeds_of(arguments):
            log, worn = (simulate_year(machine, first_day=seed * 97 % 365, wear=x, seed=seed) for x in (0, 0.08))
            model, whole = fitted(log), HealthModel().fit(as_log(log)).to_frame()
            (health, daily), (_, wear) = replay(model, log), replay(model, worn)
            rows.append(
                {
                    "alarms, whole": (whole.p_degraded > 0.9).mean(),
                    "alarms, daily": (daily.p_degraded > 0.9).mean(),
                    "worst excess, whole": whole.excess_power.abs().max(),
                    "worst excess after day 45, daily": daily.error[daily.day > 45].abs().max(),
                    "coverage, daily": daily.covered.mean(),
                    "false steps": len(health.steps()),
                    "final wear": wear.excess_power[wear.day > 350].mean(),
                    "days to a lasting alarm": wear.day[wear.p_degraded <= 0.9].max() - 237.5,
                    "coverage of the wear": wear.covered[wear.day > 200].mean(),
                }
            )
        show(machine, rows)


def onset(arguments):
    """Fitted in midwinter. Wear of 8% then grows over the very months in which the machine meets new conditions."""
    forms = {"every 15 minutes": (15, 60), "one reading a day": (1440, 60), "daily means": (15, 1440)}
    for name, (minutes, interval) in forms.items():
        for machine in ("chiller", "fan"):
            rows = []
            for seed in seeds_of(arguments):
                options = {"days": 230, "minutes": minutes, "first_day": 0.5, "ramp": (80, 180), "seed": seed}
                healthy, worn = (simulate_year(machine, wear=x, **options) for x in (0, 0.08))
                model = fitted(healthy, interval=interval)
                (_, before), (_, after) = replay(model, healthy), replay(model, worn)
                found = after.excess_power - np.interp(after.day, before.day, before.excess_power)
                truth = after.excess_power - after.error
                rows.append(
                    {
                        "share absorbed, day 130": 1 - (found / truth)[after.day.between(125, 135)].mean(),
                        "share absorbed, day 220": 1 - (found / truth)[after.day > 210].mean(),
                        "days to a lasting alarm": after.day[after.p_degraded <= 0.9].max() - 117.5,
                        "coverage": after.covered[after.day > 80].mean(),
                    }
                )
            show(f"{machine}, {name}", rows)


def steps(arguments):
    """One step on day 100, while wear grows by 0.04% a day."""
    rows = {size: [] for size in (0.02, 0.04, -0.08, 0.2)}
    for seed in seeds_of(arguments):
        options = {"days": 110, "first_day": seed * 97 % 365, "wear": 0.044, "ramp": (0, 110), "seed": seed}
        model = fitted(simulate_year(**options))
        for size, results in rows.items():
            log = simulate_year(steps=[(100, size)], **options)
            health, frame = replay(model, log)
            found, ahead = health.steps(), health.forecast(horizon=30).to_frame().excess_power
            hours = (found.time - log.time[0]) / pd.Timedelta(hours=1) - 2400
            near, error = hours.abs() < 48, frame.error - frame.error[frame.day.between(95, 100)].mean()
            results.append(
                {
                    "found": near.any(),
                    "others": (~near).sum(),
                    "error of the date, hours": hours[near].abs().max(),
                    "error of the size": (found["size"][near] - size).abs().max(),
                    "days until within a point": max(frame.day[error.abs() > 0.01].max() - 100, 0),
                    "forecast rise in 30 days (true 0.012)": ahead.iloc[-1] - ahead[0],
                }
            )
    for size, results in rows.items():
        show(f"A step of {size:+.0%}", results)


def speed(_):
    log = simulate_year(days=3 * 365 + 1, seed=1000)
    for name, options in {"the default": {}, "surface=False": {"surface": False}}.items():
        start = time.process_time()
        HealthModel(**options).fit(log[: 365 * 96]).to_frame()
        print(f"A year's fit and table, {name}: {time.process_time() - start:.1f} s")
        for days in (45, 365, 3 * 365):
            model, start = fitted(log, **options).update(log[: days * 96]), time.process_time()
            health = model.update(log[days * 96 : (days + 1) * 96]).predict()
            health.summary(), health.forecast()
            print(f"  One more day after {days}, with summary and forecast: {time.process_time() - start:.2f} s")


def field(_):
    for number in (1, 2):
        data = yaml.safe_load((CONFIGS / f"chiller_{number}.yaml").read_text())["data"]["init_args"]
        path = Path(os.environ["TORCHPROG_DATA"], data["log"])
        flags = [f"--{name.replace('_', '-')}={value}" for name, value in data["columns"].items()]
        start = os.times()
        done = subprocess.run(
            [sys.executable, "-m", "torchprog", "health", path, *flags], capture_output=True, check=True
        )
        print(f"\nChiller {number}: the command took {since(start)} and wrote", end=" ")
        print(len(done.stdout.splitlines()) - 1, "rows")

        log = HealthLog.read(path, **data["columns"])
        health, (times, values) = HealthModel().fit(log).predict(), log.machines[""]
        print(health.one_step_scores(), health.physics_scores, health.summary(), sep="\n")
        print("With start-ups kept:", HealthModel(startup=0).fit(log).predict().one_step_scores())

        first, last = (stamp.timestamp() for stamp in health.readings.time.iloc[[0, -1]])
        early = replace(
            log, machines={"": Readings(times, values).select(times <= health.readings.time.median().timestamp())}
        )
        ahead = HealthModel().fit(early).update(log).predict().one_step()[len(health.readings) // 2 + 1 :]
        rmse, covered = (
            ((ahead.power - ahead.predicted) ** 2).mean() ** 0.5,
            ahead.power.between(ahead.predicted_lo, ahead.predicted_hi),
        )
        print(f"Second half, fitted on the first: RMSE {rmse:.2f}, coverage {covered.mean():.3f}")

        worn = values.copy()
        worn[:, 0] *= 1 + 0.05 * np.clip((times - first) / (last - first), 0, 1)
        drifted = HealthModel().fit(replace(log, machines={"": Readings(times, worn)})).predict()
        rise = drifted.to_frame().excess_power.iloc[-1] - health.to_frame().excess_power.iloc[-1]
        print(f"An added drift of 5% raises the final excess by {100 * rise:.2f} points")


def gibbs(_):
    config = yaml.safe_load((CONFIGS / "chiller_gibbs.yaml").read_text())
    paper = config["model"]["init_args"], config["data"]["init_args"]
    for title, (options, data) in {"Equation 28": paper, "The default model": ({"inference": "gibbs"}, {})}.items():
        log, start = simulate_chiller(**data), os.times()
        checks = HealthModel(**options).fit(log).predict().diagnostics()
        print(f"{title}: {since(start)}, R-hat at most {checks.r_hat.max():.4f}, ESS at least {checks.ess.min():.0f}")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (year, onset, steps, simulated, field, speed, gibbs)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--runs", type=int, default=50)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--machines", nargs="+", default=["gordon_ng", "three_state"])
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", DataWarning)
    parts[arguments.part](arguments)
