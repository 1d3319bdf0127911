"""HealthModel's figures: `simulated` runs with a known excess, the `field` logs, and the `gibbs` sampler's time."""

import argparse
import os
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import yaml
from scipy.optimize import brentq

from torchprog.data.chiller_simulation import simulate_chiller
from torchprog.data.healthlog import HealthLog, Readings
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
        start, seeds = time.process_time(), range(arguments.first_seed, arguments.first_seed + arguments.runs)
        runs = pd.DataFrame([score(scenario(name, seed, arguments.machines)) for seed in seeds]).astype(float)
        print(f"\n{name}: {len(runs)} runs, {(time.process_time() - start) / len(runs):.1f} s of CPU each")
        print(runs.agg(["mean", "max"]).T.round(4).to_string(), flush=True)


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
    parts = {part.__name__: part for part in (simulated, field, gibbs)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--runs", type=int, default=50)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--machines", nargs="+", default=["gordon_ng", "three_state"])
    arguments = parser.parse_args()
    parts[arguments.part](arguments)
