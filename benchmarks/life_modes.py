"""The case study with and without its mode labels: the modes found, and the error at cycle 50."""

from dataclasses import replace

import numpy as np
import pandas as pd
from life import show

import torchprog as tp
from torchprog.data.datasets import case_study
from torchprog.data.fleet import UNLABELLED
from torchprog.evaluation.scores import mae


def main():
    split, rows = case_study(), {}
    case = split.at(50)
    unlabelled = replace(split.train, modes=(), mode=np.full(len(split.train), UNLABELLED))
    for model in (tp.LifeClock(), tp.MFGPCox(), tp.Stack()):
        labelled, found = (model.fit(fleet).predict(case.running) for fleet in (split.train, unlabelled))
        rows[type(model).__name__] = {
            "modes found": str(len(found.modes)),
            "MAE, labelled": mae(labelled, case.rul),
            "MAE, unlabelled": mae(found, case.rul),
        }
    show("Case study at cycle 50", pd.DataFrame(rows).T.rename_axis("model"))


if __name__ == "__main__":
    main()
