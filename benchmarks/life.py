"""What the remaining-life benchmarks share: one fit of every contender, and Markdown tables."""

import warnings

import pandas as pd
from trees import Trees

import torchprog as tp
from torchprog.errors import DataWarning

warnings.filterwarnings("ignore", category=DataWarning)


class Contenders:
    """Stack, LifeClock, the trees and AgeOnly, with their defaults. LifeClock is the one that Stack has fitted."""

    def __init__(self, fleet, seed, regimes=1):
        self.stack = tp.Stack(seed=seed).fit(fleet)
        self.clock = self.stack.members.get("LifeClock") or tp.LifeClock(seed=seed).fit(self.stack.standardise(fleet))
        self.others = {"Trees": Trees(seed, regimes).fit(fleet), "AgeOnly": tp.AgeOnly(seed).fit(fleet)}

    def predict(self, running):
        curves = self.clock.predict_curves(self.stack.standardise(running), 0)
        curves = curves._replace(horizons=curves.horizons * self.stack.schema.time_scale)
        clock = tp.Prognosis(running.units, running.age, curves, modes=self.clock.mode_labels)
        others = {name: model.predict(running) for name, model in self.others.items()}
        return {"Stack": self.stack.predict(running), "LifeClock": clock} | others


def show(title, table, digits=2):
    table = pd.DataFrame(table).reset_index()
    rows = [
        [f"{cell:.{digits}f}" if isinstance(cell, float) else str(cell) for cell in row] for row in table.to_numpy()
    ]
    lines = [list(map(str, table.columns)), ["---"] * table.shape[1], *rows]
    print(f"\n{title}\n\n" + "\n".join(f"| {' | '.join(line)} |" for line in lines), flush=True)


def pivot(rows, index, columns, values, how="mean"):
    return pd.DataFrame(rows).pivot_table(values, index, columns, how, sort=False)
