"""A YAML file of the keywords for reading, so that they are said once."""

from pathlib import Path
from typing import Any

import yaml

from torchprog.errors import OptionError
from torchprog.files import StrPath, config_text
from torchprog.reading.layout import SWITCHES, TABLES

_TRUTH = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}


def read_keywords(path: StrPath) -> dict[str, Any]:
    """Values stay as they are written, where YAML would make NO false and 010 eight. Tables lie beside the file."""
    try:
        content = yaml.load(config_text(path), yaml.BaseLoader)
    except (yaml.YAMLError, RecursionError) as error:
        raise OptionError(
            f"{path} is not a YAML file. Put quotes around values with braces or colons. {error}"
        ) from error
    if not isinstance(content, dict):
        raise OptionError(f"{path} must hold a keyword on each line, such as 'unit: Equipment'.")
    keywords = {}
    for name, value in content.items():
        if value in ("", "null", "~"):
            continue
        key = name.lstrip("-").replace("-", "_")
        items = value.values() if isinstance(value, dict) and key == "where" else [value]
        if not all(isinstance(x, str) for item in items for x in (item if isinstance(item, list) else [item])) or (
            isinstance(value, dict) and key != "where"
        ):
            raise OptionError(f"In {path}, {name} must be a value or a list. Put quotes around values with braces.")
        try:
            keywords[key] = _typed(key, value, Path(path).parent)
        except (AttributeError, KeyError, TypeError, ValueError):
            kind = "true or false" if key in SWITCHES else "a number"
            raise OptionError(f"In {path}, {name} must be {kind}, not {value!r}.") from None
    return keywords


def _typed(key: str, value: Any, folder: Path) -> Any:
    if key in TABLES:
        return [str(folder / Path(each).expanduser()) for each in ([value] if isinstance(value, str) else value)]
    if key in SWITCHES:
        return _TRUTH[value.lower()]
    if key == "header" and isinstance(value, str):
        return value.split(",")
    return float(value) if key in ("merge_within", "alarm_memory") else value
