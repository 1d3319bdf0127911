"""The fits that the checks of one model share."""

import contextlib
import copy
import json
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Iterable, Iterator
from functools import cached_property
from importlib.machinery import PathFinder
from pathlib import Path
from typing import Any

import gpytorch  # noqa: F401  (Its settings are watched once it has been imported.)
import pyro
import torch
from torch import Tensor

from torchprog.data.fleet import Fleet
from torchprog.errors import TorchprogWarning
from torchprog.models.base import Model
from torchprog.prognosis import Prognosis
from torchprog.testing import fleets, process


class Trial:
    """One model under test. Each fit is made when a check first needs it, and only once.

    Args:
        model: A model class, or an unfitted model with the options to test.

    Attributes:
        outcome: Of reloading, once that has been done.
    """

    def __init__(self, model: Model | type[Model]) -> None:
        self.template = model() if isinstance(model, type) else model
        self._scratch = tempfile.TemporaryDirectory(prefix="torchprog-")
        self.folder = Path(self._scratch.name)
        self.outcome: dict[str, Any] | None = None

    def fresh(self) -> Model:
        return type(self.template)(**copy.deepcopy(self.template.options()))

    @cached_property
    def training(self) -> Fleet:
        with quiet():
            return fleets.awkward().fleet()

    @cached_property
    def running(self) -> Fleet:
        with quiet():
            return fleets.running().fleet()

    @cached_property
    def first_fit(self) -> tuple[Model, Prognosis, dict[str, Tensor], list[str]]:
        """The model of the awkward fleet, its prognosis and answers, and the global state that changed meanwhile."""
        training, running = self.training, self.running
        (self.folder / "work").mkdir(exist_ok=True)
        with contextlib.chdir(self.folder / "work"), quiet(), pyro.get_param_store().scope():
            pyro.param("the user's own", torch.ones(1))
            before = process.global_state()
            model = self.fresh().fit(training)
            prognosis = model.predict(running)
            found = process.answers(prognosis)
            return model, prognosis, found, process.changes(before)

    @property
    def model(self) -> Model:
        return self.first_fit[0]

    @property
    def prognosis(self) -> Prognosis:
        return self.first_fit[1]

    @property
    def answers(self) -> dict[str, Tensor]:
        return self.first_fit[2]

    @cached_property
    def unlabelled(self) -> Model:
        """A second model, of a fleet with no labels, fitted after the first."""
        self.first_fit  # noqa: B018
        with quiet():
            return self.fresh().fit(fleets.plain(None).fleet())

    @cached_property
    def roughly_trained(self) -> Model:
        """A third, of a fleet with late entry and error codes, fitted where the caller has turned gradients off."""
        with quiet(), torch.inference_mode():
            return self.fresh().fit(fleets.rough().fleet())

    @cached_property
    def saved(self) -> Path:
        self.model.save(self.folder / "model.pt")
        return self.folder / "model.pt"

    @property
    def own_class(self) -> type[Model] | None:
        """What `load` must be told."""
        return None if type(self.template).__module__.startswith("torchprog.") else type(self.template)

    @property
    def reloaded(self) -> dict[str, Any]:
        """The answers of the saved model in a new process, and the state that importing and loading changed there."""
        if self.outcome is None and self.importable():
            self.saved  # noqa: B018
            reload_together([self])
        if self.outcome is None:
            warnings.warn(
                f"A new process cannot import {type(self.template).__name__}, so it is reloaded in this one. "
                "Define it in a module of its own to check it fully.",
                stacklevel=2,
            )
            self.outcome = process.reload(self.saved.parent, self.own_class)
        return self.outcome

    def importable(self) -> bool:
        """Whether a new process can import the model's class."""
        kind = type(self.template)
        package = kind.__module__.partition(".")[0]
        on_path = package != "__main__" and "." not in kind.__qualname__ and PathFinder.find_spec(package) is not None
        return self.own_class is None or on_path


def reload_together(trials: Iterable[Trial]) -> None:
    """Reload many models in one new process, which saves starting one for each."""
    ready = []
    for trial in trials:
        with contextlib.suppress(Exception):  # The trial's own checks meet this error again, and report it.
            if trial.outcome is None and trial.importable() and trial.saved:
                ready.append(trial)
    if not ready:
        return
    jobs = [
        {"folder": str(each.folder), "name": type(each.model).__name__, "module": kind and kind.__module__}
        for each, kind in ((each, each.own_class) for each in ready)
    ]
    request = json.dumps({"path": [str(Path(entry).resolve()) for entry in sys.path], "jobs": jobs})
    with tempfile.TemporaryDirectory(prefix="torchprog-") as empty:
        command = [sys.executable, "-P", process.__file__]
        done = subprocess.run(command, input=request, cwd=empty, capture_output=True, text=True, check=False)
    for trial in ready:
        result = trial.folder / "reloaded.pt"
        trial.outcome = torch.load(result, weights_only=True) if result.exists() else {"error": done.stderr[-2000:]}


@contextlib.contextmanager
def quiet() -> Iterator[None]:
    """The fleets are awkward on purpose, so torchprog's warnings about them are no news."""
    with warnings.catch_warnings(action="ignore", category=TorchprogWarning):
        yield
