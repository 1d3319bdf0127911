"""Where the public names live. They are imported on first use, so that `torchprog --help` needs no torch."""

import importlib
import warnings
from typing import Any

LIFE_MODELS = {
    "AgeOnly": "torchprog.models.ageonly",
    "CoxPH": "torchprog.models.coxph",
    "CoxVARX": "torchprog.models.coxvarx",
    "DeepBrch": "torchprog.models.deepbrch",
    "DeepSurv": "torchprog.models.deepsurv",
    "FirstPassage": "torchprog.models.firstpassage",
    "LifeClock": "torchprog.models.lifeclock",
    "MFGPCox": "torchprog.models.mfgpcox",
    "NNJoint": "torchprog.models.nnjoint",
    "Stack": "torchprog.models.stack",
}
MODELS = LIFE_MODELS | {"HealthModel": "torchprog.models.health"}
EXPORTS = MODELS | {
    "Fleet": "torchprog.data.fleet",
    "Prognosis": "torchprog.prognosis",
    "FleetFolder": "torchprog.data.folder",
    "HealthLog": "torchprog.data.healthlog",
    "Restart": "torchprog.training.restarts",
    "health_figures": "torchprog.report.health_plots",
    "simulate_chiller": "torchprog.data.chiller_simulation",
    "NeuralModel": "torchprog.models.neural",
    "Truth": "torchprog.evaluation.truth",
    "backtest": "torchprog.evaluation.backtest",
    "compare": "torchprog.evaluation.compare",
    "score": "torchprog.evaluation.scores",
    "load": "torchprog.models.saving",
    "plan": "torchprog.planning.plan",
    "plot_prognosis": "torchprog.report.plots",
    "write_report": "torchprog.report.page",
}


def names() -> list[str]:
    """What `dir(torchprog)` shows."""
    return [*EXPORTS, "__all__", "__doc__", "__file__", "__name__", "__path__", "__version__"]


def resolve(name: str) -> Any:
    """Import a public name, undoing the warning filters that the libraries behind it install on import."""
    if name not in EXPORTS:
        raise AttributeError(f"module 'torchprog' has no attribute {name!r}")
    with warnings.catch_warnings():
        return getattr(importlib.import_module(EXPORTS[name]), name)
