"""Model files: plain data with a format version, written atomically and read without running anything."""

from __future__ import annotations

import inspect
import io
import warnings
import zipfile
from abc import ABC, abstractmethod
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchprog.errors import ModelFileError, OptionError, TorchprogError
from torchprog.exports import MODELS, resolve
from torchprog.files import StrPath, atomic_write
from torchprog.training.isolation import isolated

FORMAT_VERSION = 3
_MAX_UNPACKED_BYTES = 2**32


class Saveable(ABC):
    """A model whose options are its constructor's arguments, kept as attributes of the same names."""

    def options(self) -> dict[str, Any]:
        """The arguments that build this model again, unfitted."""
        parameters = inspect.signature(type(self)).parameters.values()
        names = [each.name for each in parameters if each.kind not in (each.VAR_KEYWORD, each.VAR_POSITIONAL)]
        if missing := [name for name in names if not hasattr(self, name)]:
            raise OptionError(f"{type(self).__name__} must keep its arguments {missing} as attributes of those names.")
        return {name: getattr(self, name) for name in names}

    def save(self, path: StrPath) -> None:
        """Write the fitted model, for `torchprog.load`."""
        content = {
            "format": "torchprog",
            "version": FORMAT_VERSION,
            "model": type(self).__name__,
            "built_in": type(self).__module__.startswith("torchprog."),
            "options": _plain(self.options(), "options"),
            "state": _plain(self.export_state(), "state"),
        }
        with atomic_write(path) as temporary, temporary.open("wb") as file:
            torch.save(content, file)

    @abstractmethod
    def export_state(self) -> dict[str, Any]:
        """All that was learned, as tensors, numbers, strings, lists, tuples and dictionaries."""

    @abstractmethod
    def import_state(self, state: dict[str, Any]) -> None:
        """Invert `export_state`."""


def load(path: StrPath, model_class: type[Saveable] | None = None) -> Any:
    """Open a saved model.

    Args:
        path: A file written by a model's `save`.
        model_class: The class of a model from outside torchprog. A file never chooses what is imported.
    """
    content = _read(Path(path))
    name = content["model"]
    if model_class is None:
        if name not in MODELS or not content.get("built_in"):
            raise ModelFileError(
                f"{path} holds a {name}, which is not one of torchprog's models. Name its class: "
                f"load(path, model_class={name}), or --model-class on the command line."
            )
        model_class = resolve(name)
    if model_class.__name__ != name:
        raise ModelFileError(f"{path} holds a {name}, not a {model_class.__name__}.")
    try:
        with isolated(seed=0):
            model = model_class(**content["options"])
            model.import_state(content["state"])
    except (TorchprogError, ArithmeticError, AttributeError, LookupError, RuntimeError, TypeError, ValueError) as error:
        raise ModelFileError(f"{path} does not hold a whole {name} ({error}). Fit and save it again.") from error
    return model


def _read(path: Path) -> dict[str, Any]:
    try:
        data = io.BytesIO(path.read_bytes())
    except OSError as error:
        raise ModelFileError(f"Cannot read the model file {path}: {error.strerror}.") from error
    damaged = f"{path} is not a torchprog model file, or it is truncated or damaged. Copy it again, or fit again."
    try:
        # torch.load checks no checksums, and would take a flipped bit for a weight.
        with zipfile.ZipFile(data) as archive:
            if sum(member.file_size for member in archive.infolist()) > _MAX_UNPACKED_BYTES or archive.testzip():
                raise zipfile.BadZipFile
        data.seek(0)
        with warnings.catch_warnings(action="ignore"):
            content = torch.load(data, map_location="cpu", weights_only=True)
    except Exception as error:  # Damaged bytes raise nearly anything from the two readers.
        raise ModelFileError(damaged) from error
    header = {"format": str, "version": int, "model": str, "built_in": bool}
    if not isinstance(content, dict) or not all(isinstance(content.get(key), kind) for key, kind in header.items()):
        raise ModelFileError(damaged)
    if content["format"] != "torchprog":
        raise ModelFileError(damaged)
    if not 1 <= content["version"] <= FORMAT_VERSION:
        raise ModelFileError(
            f"{path} has format version {content['version']}, and this torchprog reads up to {FORMAT_VERSION}. "
            "Upgrade torchprog."
        )
    return content


def _plain(value: Any, where: str) -> Any:
    """Refuse now what could not be loaded later."""
    if isinstance(value, torch.Tensor):
        return value.detach().cpu().clone()
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, dict):
        return {_plain(key, where): _plain(item, f"{where}.{key}") for key, item in value.items()}
    if isinstance(value, list | tuple):
        items = [_plain(item, where) for item in value]
        return items if isinstance(value, list) else tuple(items)
    if value is None or type(value) in (bool, int, float, str):
        return value
    raise OptionError(
        f"Cannot save {where}, which is a {type(value).__name__}. A model file holds only tensors, numbers, "
        "strings, lists, tuples and dictionaries."
    )
