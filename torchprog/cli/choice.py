"""Choosing on the command line a model, torchprog's or the user's own, and where it computes."""

import argparse
import importlib
import importlib.util
import inspect
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import yaml

from torchprog.errors import OptionError, TorchprogWarning
from torchprog.exports import LIFE_MODELS, resolve
from torchprog.reading.cells.labels import suggestion

MODEL_NAMES = {name.lower(): name for name in LIFE_MODELS}


def add_class_flag(parser: Any) -> None:
    parser.add_argument("--model-class", metavar="FILE.py:CLASS", help="your own model; or package.module:CLASS")


def add_saved_model(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help="a file that `torchprog fit` wrote")
    add_class_flag(parser)


def add_compute_flags(parser: Any) -> None:
    """Add `--device`, for `trainer_for` and `moved`, and `--jobs`, for `using_jobs`."""
    parser.add_argument("--device", help="cpu (the default), cuda, cuda:N, or auto for cuda where there is one")
    parser.add_argument("--jobs", type=int, metavar="N", help="how many cores to use; by default, all")


def trainer_for(device: str | None) -> Any:
    """A `Trainer` on the named device, or None where the default one will do."""
    if device is None:
        return None
    from torchprog.training.devices import named_device
    from torchprog.training.loop import default_trainer

    found = named_device(device)
    return None if found.type == "cpu" else default_trainer(accelerator=found.type, devices=[found.index])


def moved(model: Any, device: str | None) -> Any:
    """The model, set to predict on the named device if it can."""
    from torchprog.training.devices import named_device

    if (found := named_device(device)).type == "cpu":
        return model
    if hasattr(model, "to"):
        return model.to(found)
    warnings.warn(f"{type(model).__name__} predicts on the CPU, whatever --device says.", TorchprogWarning, 2)
    return model


def saved_model(arguments: argparse.Namespace) -> Any:
    return resolve("load")(arguments.model, own_class(arguments.model_class) if arguments.model_class else None)


def own_class(spec: str) -> Any:
    """Import `file.py:Class`, `package.module:Class` or `package.module.Class`, which the user has typed."""
    from torchprog.models.base import Model

    source, _, name = spec.rpartition(":" if ":" in spec else ".")
    if not source or not name.isidentifier() or name == "py":
        raise OptionError(f"Name your model as FILE.py:CLASS or as package.module:CLASS, not as {spec!r}.")
    found = getattr(user_module(source), name, None)
    if not (inspect.isclass(found) and issubclass(found, Model)):
        raise OptionError(f"{source} has no class {name} that derives from torchprog's Model.")
    return found


def built(model_class: Any, options: Sequence[str], seed: int) -> Any:
    """An unfitted model, from options written as NAME=VALUE."""
    known, given = inspect.signature(model_class).parameters, {}
    for option in options:
        name, equals, text = option.partition("=")
        if not equals or name not in known:
            raise OptionError(
                f"Write each option as NAME=VALUE, not as {option!r}.{suggestion(name, known)} "
                f"{model_class.__name__} has {', '.join(known)}."
            )
        given[name] = _value(text)
    try:
        return model_class(**({"seed": seed} if "seed" in known else {}) | given)
    except TypeError as error:
        raise OptionError(f"{model_class.__name__} cannot be built with the options {given}: {error}.") from error


def _value(text: str) -> Any:
    try:
        value = yaml.safe_load(text)
        # To YAML, 1e-3 is text.
        return float(value) if isinstance(value, str) and value[:1].isdigit() else value
    except (yaml.YAMLError, ValueError):
        return text


def user_module(source: str) -> Any:
    """Import `file.py` or `package.module`, which the user has typed."""
    path = Path(source)
    if path.suffix == ".py" and not path.is_file():
        raise OptionError(f"There is no file {source}. Check the path.")
    folder = str(path.resolve().parent if path.suffix == ".py" else Path.cwd())
    sys.path.append(folder)
    try:
        if path.suffix == ".py":
            # Its own name could be that of a module which is imported already.
            spec = importlib.util.spec_from_file_location(f"_user_model_{path.stem}", path)
            assert spec is not None and spec.loader is not None
            sys.modules[spec.name] = module = importlib.util.module_from_spec(spec)
            spec.loader.exec_module(module)
            return module
        return importlib.import_module(source)
    except (ImportError, SyntaxError, TypeError) as error:
        raise OptionError(f"Cannot import {source}: {error}.") from error
    finally:
        sys.path.remove(folder)
