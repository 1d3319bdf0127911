"""Fitting each machine of a log, in turn or across the cores."""

import warnings
from dataclasses import replace
from typing import Any

import joblib
import lightning as L
import torch

from torchprog.cores import jobs as usable_cores
from torchprog.data.fleet import Label
from torchprog.data.healthlog import HealthLog
from torchprog.errors import DataError, DataWarning
from torchprog.models.health.groundwork import Settings, TooShortError
from torchprog.models.health.machine import Machine
from torchprog.models.health.tracked import TrackedMachine
from torchprog.statespace.physics import Physics
from torchprog.training.isolation import isolated
from torchprog.training.threads import one_thread

# A process takes as long to start as a few machines take to fit.
_MACHINES_PER_PROCESS = 3


def fit_machines(
    log: HealthLog,
    candidates: list[Physics],
    settings: Settings,
    trainer: L.Trainer | None,
    seed: int,
    jobs: int | None,
) -> dict[Label, Machine | TrackedMachine]:
    """The fits, which do not depend on `jobs`. A machine with too few readings is left out, with a warning."""
    logs = [_alone(log, label) for label in log.machines]
    jobs = min(jobs, len(logs)) if jobs else min(usable_cores(), len(logs) // _MACHINES_PER_PROCESS)
    if jobs < 2 or trainer is not None:
        results = [_fit(each, candidates, settings, trainer, seed) for each in logs]
    else:
        results = []
        tasks = (joblib.delayed(_recorded)(each, candidates, settings, None, seed) for each in logs)
        for result, caught in joblib.Parallel(jobs, max_nbytes=None)(tasks):
            results.append(result)
            for warning in caught:
                warnings.warn(warning, stacklevel=3)
    machines = {label: each for label, each in zip(log.machines, results, strict=True) if not isinstance(each, str)}
    if not machines:
        raise DataError(results[0])
    for reason in results:
        if isinstance(reason, str):
            warnings.warn(f"{reason} It is left out.", DataWarning, stacklevel=3)
    return machines


def _alone(log: HealthLog, label: Label) -> HealthLog:
    sources = {label: log.sources[label]} if log.sources else {}
    return replace(log, machines={label: log.machines[label]}, sources=sources)


def _fit(
    log: HealthLog, candidates: list[Physics], settings: Settings, trainer: L.Trainer | None, seed: int
) -> Machine | TrackedMachine | str:
    """The fit of the log's one machine, or why there is none."""
    (label,), kind = log.machines, TrackedMachine if settings.tracked else Machine
    try:
        with isolated(seed), torch.enable_grad(), one_thread():
            return kind.fit(log, label, candidates, settings, trainer)
    except TooShortError as error:
        return str(error)


def _recorded(*arguments: Any) -> tuple[Machine | TrackedMachine | str, list[Any]]:
    with warnings.catch_warnings(record=True, action="default") as caught:
        return _fit(*arguments), [each.message for each in caught or []]
