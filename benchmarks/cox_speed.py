"""The Cox regression's speed beside lifelines' time-varying fitter, on a million start-stop rows."""

import time

import numpy as np
import pandas as pd
import torch
from lifelines import CoxTimeVaryingFitter

from torchprog.models.coxregression import fit_cox
from torchprog.survival.partial import RiskSets

ROWS, COEFFICIENTS = 1_000_000, np.array([0.8, -0.5, 0.3, 0.1, 0.0])
NAMES = [f"x{i}" for i in range(len(COEFFICIENTS))]


def simulate(units=12_000, steps=300):
    """A row a unit and cycle, with wandering covariates, up to failure or to censoring at `steps`."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(units, steps, len(NAMES))).cumsum(1) / 10
    failed = rng.random((units, steps)) < -np.expm1(-0.007 * np.exp(x @ COEFFICIENTS))
    unit, start = (index[:ROWS] for index in np.nonzero(failed.cumsum(1) - failed == 0))
    table = pd.DataFrame(x[unit, start], columns=NAMES)
    return table.assign(unit=unit, start=start, stop=start + 1, failed=failed[unit, start])


def ours(table):
    sets = RiskSets(*(torch.tensor(table[name].to_numpy()) for name in ("start", "stop", "failed")))
    return fit_cox(torch.tensor(table[NAMES].to_numpy()), sets, names=NAMES).summary()


def peer(table):
    return CoxTimeVaryingFitter().fit(table, "failed", "start", "stop", id_col="unit").summary


if __name__ == "__main__":
    table, seconds, results = simulate(), {}, {}
    print(f"{len(table):,} rows, {table.failed.sum():,} failures at {table.stop[table.failed].nunique()} times")
    for name, fit in {"torchprog": ours, "lifelines": peer}.items():
        wall, cpu = time.perf_counter(), time.process_time()
        results[name] = fit(table)
        seconds[name] = np.array([time.perf_counter() - wall, time.process_time() - cpu])
        print("{}: {:.2f} s, {:.2f} s of CPU".format(name, *seconds[name]))
    print("{:.1f} times as fast, {:.1f} by CPU time".format(*seconds["lifelines"] / seconds["torchprog"]))
    gaps = results["torchprog"][["coefficient", "standard_error"]] - results["lifelines"][["coef", "se(coef)"]].values
    print("Largest differences:", gaps.abs().max().to_dict())
