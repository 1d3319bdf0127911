"""Reading a config file alike on every system, whatever its locale."""

import json
import os
from pathlib import Path

from torchprog.errors import OptionError


def config_text(path: str | os.PathLike[str]) -> str:
    """The text of a file in UTF-8, UTF-16 or UTF-32."""
    data = Path(path).read_bytes()
    try:
        text = data.decode(json.detect_encoding(data))  # YAML's encodings and their marks are those of JSON.
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise OptionError(f"Line {line} of {path} is not UTF-8 text. Save the file as UTF-8.") from error
    if not text.strip():
        raise OptionError(f"The config {path} is empty.")
    return text
