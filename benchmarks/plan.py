"""The cost of following the plan, replayed over held-out units, beside a fixed replacement age and perfect foresight.

At every service window the units still running are predicted from their readings so far, and those that are due are
replaced at the planned cycle, rounded down. A unit that fails by that cycle costs a failure. The fixed age is the best
one for these very units, chosen with hindsight; perfect foresight replaces each unit one cycle before it fails.
"""

import argparse
import warnings

import numpy as np
import pandas as pd

import torchprog as tp
from torchprog.calibration.heldout import assign_folds
from torchprog.data.datasets import case_study, cmapss

PLANNED, UNPLANNED = 1.0, 10.0


def replay(model, fleet, window):
    """The age at which each unit would be replaced, or infinity if it fails before it is due."""
    replace_at, now = np.full(len(fleet), np.inf), window
    while len(index := np.flatnonzero(np.isinf(replace_at) & (fleet.age > now))):
        prognosis = model.predict(fleet.select(index).at(now))
        units = tp.plan(prognosis, planned_cost=PLANNED, unplanned_cost=UNPLANNED, window=window).units
        replace_at[index] = np.where(units["due"], np.floor(units["replace_at"]), np.inf)
        now += window
    return replace_at


def cost_per_cycle(life, replace_at):
    return np.where(life <= replace_at, UNPLANNED, PLANNED).sum() / np.minimum(life, replace_at).sum()


def splits(name):
    """Pairs of training and held-out units. FD001's test units stop before they fail, and cannot be replayed."""
    if name == "case study":
        split = case_study()
        return [(split.train, split.test)]
    fleet = cmapss(name).train
    half = assign_folds(fleet, 2, seed=0) == 0
    return [(fleet.select(half), fleet.select(~half)), (fleet.select(~half), fleet.select(half))]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", default="LifeClock")
    parser.add_argument("--window", type=int, default=10)
    arguments = parser.parse_args()
    warnings.filterwarnings("ignore", "Ignoring .* constant")
    rows = {}
    for name in ("FD001", "case study"):
        pairs = splits(name)
        life = np.concatenate([test.age for _, test in pairs])
        models = (getattr(tp, arguments.model)().fit(train) for train, _ in pairs)
        planned = np.concatenate(
            [replay(model, test, arguments.window) for model, (_, test) in zip(models, pairs, strict=True)]
        )
        age = min(np.arange(1, life.max() + 1), key=lambda age: cost_per_cycle(life, age))
        costs = {"fixed age": age, "plan": planned, "foresight": life - 1}
        costs = {policy: 1000 * cost_per_cycle(life, at) for policy, at in costs.items()}
        rows[name] = {"units": len(life), "best age": age, **costs, "failures": (life <= planned).sum()}
        rows[name] |= {
            f"{policy} saves %": 100 - 100 * costs[policy] / costs["fixed age"] for policy in ("plan", "foresight")
        }
    print(f"{arguments.model}, a window of {arguments.window} cycles. Costs are planned stops per 1,000 cycles.")
    print(pd.DataFrame(rows).T.round(2).to_string())


if __name__ == "__main__":
    main()
