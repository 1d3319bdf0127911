"""Probabilistic prognostics: how long each unit will last, how it will fail, and how sure that is."""

from typing import TYPE_CHECKING

__version__ = "0.2.0"
__all__ = [
    "AgeOnly",
    "CoxPH",
    "CoxVARX",
    "DeepBrch",
    "DeepSurv",
    "FirstPassage",
    "Fleet",
    "FleetFolder",
    "HealthLog",
    "HealthModel",
    "LifeClock",
    "MFGPCox",
    "NNJoint",
    "NeuralModel",
    "Prognosis",
    "Restart",
    "Stack",
    "Truth",
    "backtest",
    "compare",
    "health_figures",
    "load",
    "plan",
    "plot_prognosis",
    "score",
    "simulate_chiller",
    "write_report",
]

# Editors and type checkers see plain imports. At run time each name is imported when it is first used.
if TYPE_CHECKING:
    from torchprog.data.chiller_simulation import simulate_chiller
    from torchprog.data.fleet import Fleet
    from torchprog.data.folder import FleetFolder
    from torchprog.data.healthlog import HealthLog
    from torchprog.evaluation.backtest import backtest
    from torchprog.evaluation.compare import compare
    from torchprog.evaluation.scores import score
    from torchprog.evaluation.truth import Truth
    from torchprog.models.ageonly import AgeOnly
    from torchprog.models.coxph import CoxPH
    from torchprog.models.coxvarx import CoxVARX
    from torchprog.models.deepbrch import DeepBrch
    from torchprog.models.deepsurv import DeepSurv
    from torchprog.models.firstpassage import FirstPassage
    from torchprog.models.health import HealthModel
    from torchprog.models.lifeclock import LifeClock
    from torchprog.models.mfgpcox import MFGPCox
    from torchprog.models.neural import NeuralModel
    from torchprog.models.nnjoint import NNJoint
    from torchprog.models.saving import load
    from torchprog.models.stack import Stack
    from torchprog.planning.plan import plan
    from torchprog.prognosis import Prognosis
    from torchprog.report.health_plots import health_figures
    from torchprog.report.page import write_report
    from torchprog.report.plots import plot_prognosis
    from torchprog.training.restarts import Restart
else:
    from torchprog.exports import names as __dir__  # noqa: F401
    from torchprog.exports import resolve as __getattr__  # noqa: F401
