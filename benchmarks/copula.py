"""What a log can tell of the copula of the drifts: simulated states with a known one, through HealthModel."""

import argparse

import numpy as np
import pandas as pd
import torch

from torchprog.data.healthlog import HealthLog
from torchprog.models.health import HealthModel
from torchprog.statespace.copulas import Clayton, Frank, Independence

COPULAS = {"Clayton": Clayton(2.0), "Frank": Frank(5.74), "independent": Independence()}
# Readings; the noise; and each drift's change from one reading to the next, all as shares of the response.
LOGS = {"precise": (3000, 1e-6, 2e-6), "plant": (3000, 1e-2, 2e-7), "57 days": (57, 1e-2, 1e-4)}


def lever(x, *, level=1.0, tilt=0.0):
    return level + tilt * x


def simulate(copula, readings, noise, change, seed):
    """Equation 28 without wander. The condition swings from side to side, so that both states are seen."""
    rng, points = np.random.default_rng(seed), copula.sample(readings, torch.Generator().manual_seed(seed))
    level, tilt = change * torch.special.ndtri(torch.stack(points)).numpy().cumsum(1).cumsum(1)
    x = (-1.0) ** np.arange(readings)
    y = 1 + level + tilt * x + noise * rng.normal(size=readings)
    return pd.DataFrame({"time": range(readings), "y": y, "x": x})


def tails(copula):
    """P(both in the lowest tenth) less P(both in the highest), over a tenth."""
    low, high = copula.cdf(*torch.tensor([[0.1, 0.9]] * 2, dtype=torch.float64)).unbind(-1)
    return float((low - (high - 0.8)).mean() / 0.1)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--logs", nargs="+", choices=LOGS, default=list(LOGS))
    arguments = parser.parse_args()
    torch.set_grad_enabled(False)
    for kind in arguments.logs:
        for name, copula in COPULAS.items():
            found = []
            for seed in range(arguments.runs):
                log = HealthLog.from_frame(simulate(copula, *LOGS[kind], seed), response="y", conditions=["x"])
                model = HealthModel(physics=lever, disturbance=False, curvature=False, bounds=kind != "precise")
                draws = model.fit(log).predict().copulas()
                found.append([float(draws.kendall_tau().mean()), tails(draws)])
            tau, lower = np.round(found, 2).T
            print(f"{kind}, {name}: tau {float(copula.kendall_tau()):.2f}, found {tau};", end=" ")
            print(f"tails {tails(copula):.2f}, found {lower}", flush=True)
