"""Reading a config alike in every locale, and writing a file so that a failure leaves the earlier one whole."""

import json
import os
import shutil
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from torchprog.errors import OptionError

StrPath = str | os.PathLike[str]


def check_writable(path: StrPath) -> None:
    """Refuse a destination that cannot take a file, so that a command can stop before its long work."""
    target = Path(path)
    if target.is_dir():
        raise OptionError(f"Cannot write {target}: it is a folder. Name a file.")
    if not target.parent.is_dir():
        raise OptionError(f"Cannot write {target}: the folder {target.parent} does not exist. Create it first.")


@contextmanager
def atomic_write(path: StrPath) -> Iterator[Path]:
    """Yield a temporary path with the same suffix, which replaces `path` once the block has ended without error."""
    check_writable(path)
    if Path(path).exists() and not Path(path).is_file():
        yield Path(path)  # A pipe or a device cannot be replaced, and holds nothing to protect.
        return
    target = Path(path).resolve()
    temporary = target.with_name(f".{uuid.uuid4().hex}.part{target.suffix}")
    try:
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)


def config_text(path: StrPath) -> str:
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


def check_outputs(outputs: Iterable[str | None], inputs: Iterable[str | None]) -> None:
    """Refuse a destination that cannot be written, or that is one of the command's other files."""
    taken = {os.path.realpath(path) for path in inputs if path and path != "-"}
    for path in outputs:
        if path is not None and path != "-":
            check_writable(path)
            if os.path.realpath(path) in taken:
                raise OptionError(f"Writing {path} would overwrite a file that this command uses. Choose another name.")
            taken.add(os.path.realpath(path))
