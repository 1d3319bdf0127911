"""Wall-clock times of LifeClock, Stack and the trees on C-MAPSS, with conditions and calibration included."""

import argparse
import time

import pandas as pd
from life import show
from life_cmapss import REGIMES
from trees import Trees

import torchprog as tp
from torchprog.data.datasets import cmapss


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("subsets", nargs="*", default=["FD001", "FD004"])
    parser.add_argument("--without-stack", action="store_true")
    arguments = parser.parse_args()
    rows = {}
    for subset in arguments.subsets:
        split = cmapss(subset)
        running = split.at().running
        for model in (tp.LifeClock(), *[tp.Stack()] * (not arguments.without_stack), Trees(regimes=REGIMES[subset])):
            start = time.perf_counter()
            model.fit(split.train)
            fitted = time.perf_counter()
            model.predict(running).to_frame()
            rate = len(running) / (time.perf_counter() - fitted)
            rows[f"{subset}, {type(model).__name__}"] = {"fit, s": fitted - start, "units a second": rate}
    show("Times", pd.DataFrame(rows).T.rename_axis("set, model"), 1)


if __name__ == "__main__":
    main()
