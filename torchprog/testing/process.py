"""The global state of a process, and a script that loads saved models in a new one.

The script looks at the state before it imports torchprog, so this file imports nothing of it at the top.
"""

import importlib
import json
import os
import random
import sys
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import torch

HORIZONS = np.array([0.0, 5.0, 20.0, 50.0, 90.0, 150.0])


def global_state() -> dict[str, Any]:
    """What a model must leave alone, of the libraries that have been imported."""
    numpy_state: Any = np.random.get_state()  # noqa: NPY002
    state = {
        "the default dtype": torch.get_default_dtype(),
        "the gradient mode": torch.is_grad_enabled(),
        "the number of threads": torch.get_num_threads(),
        "torch's random state": torch.get_rng_state().tolist(),
        "NumPy's random state": (numpy_state[1].tolist(), numpy_state[2:]),
        "Python's random state": random.getstate(),
        "the warning filters": list(warnings.filters),
        "the files in the working folder": sorted(os.listdir()),
    }
    if pyro := sys.modules.get("pyro"):
        state["Pyro's parameter store"] = {name: value.tolist() for name, value in pyro.get_param_store().items()}
        state["Pyro's settings"] = pyro.settings.get()
    if gpytorch := sys.modules.get("gpytorch"):
        settings = vars(sys.modules["linear_operator.settings"]) | vars(gpytorch.settings)
        fields = ("_state", "_global_value", "_global_float_value", "_global_double_value")
        state["GPyTorch's settings"] = {
            name: [getattr(setting, field, None) for field in fields] for name, setting in settings.items()
        }
    return state


def changes(before: dict[str, Any]) -> list[str]:
    now = global_state()
    return [name for name, value in before.items() if now[name] != value]


def answers(prognosis: Any, time: float = 1.0, scale: float = 1.0, offset: float = 0.0) -> dict[str, torch.Tensor]:
    """All that a prognosis says, with the units on the first axis, converted back from other units of measure."""
    horizons = HORIZONS * time
    found = {"mean": prognosis.mean() / time, "mode_probs": prognosis.mode_probs}
    if prognosis.has_distribution:
        found |= {"quantile": prognosis.quantile([0.05, 0.5, 0.95]) / time, "survival": prognosis.survival(horizons)}
    if prognosis.has_band:
        found["survival_band"] = torch.stack(prognosis.survival_band(horizons), 1)
    if prognosis.has_forecast:
        found["forecast"] = (torch.stack(prognosis.forecast(horizons[:3])[1:], 1) - offset) / scale
    return found


def reload(folder: Path, model_class: type | None) -> dict[str, Any]:
    """Load the model in a folder, and predict the running units."""
    torchprog = importlib.import_module("torchprog")
    before = global_state()
    model = torchprog.load(folder / "model.pt", model_class)
    changed = changes(before)
    with warnings.catch_warnings(action="ignore"):
        prognosis = model.predict(importlib.import_module("torchprog.testing.fleets").running().fleet())
        return {"answers": answers(prognosis), "modes": prognosis.modes, "changed": changed}


def main(request: dict[str, Any]) -> None:
    sys.path[:] = request["path"]
    before = global_state()
    torchprog = importlib.import_module("torchprog")
    for name in torchprog.__all__:
        if name in ("Fleet", "load") or any(name == job["name"] for job in request["jobs"]):
            getattr(torchprog, name)
    on_import = changes(before)
    for job in request["jobs"]:
        try:
            own_class = job["module"] and getattr(importlib.import_module(job["module"]), job["name"])
            result = reload(Path(job["folder"]), own_class)
            result["changed"] += on_import
        except Exception as error:  # One model's failure must not cost the others their answers.
            result = {"error": f"{type(error).__name__}: {error}"}
        torch.save(result, Path(job["folder"]) / "reloaded.pt")


if __name__ == "__main__":
    main(json.load(sys.stdin))
