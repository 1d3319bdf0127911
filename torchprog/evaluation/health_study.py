"""What the `data` key of a config names for `HealthModel`: a simulated chiller, or a log."""

import os
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import lightning as L
import pandas as pd

from torchprog.data.chiller_simulation import Machine, simulate_chiller
from torchprog.data.healthlog import ONLY_MACHINE, HealthLog
from torchprog.errors import OptionError
from torchprog.evaluation.study import Metrics, Results, Study
from torchprog.models.health.answers import Health
from torchprog.models.health.model import HealthModel, join_frames


@dataclass(kw_only=True)
class SimulatedChiller(Study):
    """A simulated log, by default like the paper's 57 days. The arguments are those of `simulate_chiller`."""

    days: float = 57
    hours: float = 24
    drift: float = 0.08
    onset: float = 0.0
    warming: float = 1.0
    noise: float = 0.01
    disturbance: float = 0.005
    machine: Machine = "gordon_ng"
    seed: int = 0

    def run(self, model: Any, trainer: L.Trainer) -> Results:
        log = simulate_chiller(**asdict(self))
        health = _health_model(model).fit(log, trainer).predict()
        if not trainer.is_global_zero:
            return Results()
        frame, wear = health.to_frame(), 1 + log.set_index("time").true_excess
        truth = (wear / wear[health.baseline[0] : health.baseline[1]].mean() - 1)[frame.time].to_numpy()
        covered = (frame.excess_power_lo <= truth) & (truth <= frame.excess_power_hi)
        metrics = _describe(health, frame) | {"true_excess": truth[-1], "excess_coverage": covered.mean()}
        return Results(metrics, {"health": frame.assign(true_excess=truth)}, healths={"": health})


@dataclass(kw_only=True)
class ChillerLog(Study):
    """A building-management export.

    Args:
        log: The file. A relative path that does not exist is also looked for in TORCHPROG_DATA.
        columns: Keywords of `HealthLog.read`, such as {load: Tons, load_unit: ton}.
    """

    log: str
    columns: dict[str, Any] = field(default_factory=dict)

    def run(self, model: Any, trainer: L.Trainer) -> Results:
        path = Path(self.log)
        if not path.exists() and "TORCHPROG_DATA" in os.environ:
            path = os.environ["TORCHPROG_DATA"] / path
        try:
            log = HealthLog.read(path, **self.columns)
        except TypeError as error:
            raise OptionError(f"columns holds keywords of HealthLog.read ({error}).") from error
        _health_model(model).fit(log, trainer)
        if not trainer.is_global_zero:
            return Results()
        metrics, frames, healths = {}, {}, {}
        for number, unit in enumerate(model.units, 1):
            health = model.predict(unit=unit)
            frames[unit] = health.to_frame()
            metrics[str(unit)] = _describe(health, frames[unit])
            # An id is the user's text, and no safe part of a file's name.
            healths[f"_{number}" * (unit != ONLY_MACHINE)] = health
        return Results(metrics.get(str(ONLY_MACHINE), metrics), {"health": join_frames(frames)}, healths=healths)


def _health_model(model: Any) -> HealthModel:
    if not isinstance(model, HealthModel):
        raise OptionError(f"A chiller's log needs torchprog.HealthModel, not {type(model).__name__}.")
    return model


def _describe(health: Health, frame: pd.DataFrame) -> Metrics:
    """The last answer, with the scores."""
    metrics = {"physics": health.physics} | {name: float(frame[name].iloc[-1]) for name in frame.columns[1:5]}
    metrics |= {f"one_step_{name}": value for name, value in health.one_step_scores().items()}
    if health.sampled:
        checks = health.diagnostics()
        metrics |= {"largest_r_hat": checks.r_hat.max(), "smallest_ess": checks.ess.min()}
    return metrics
