"""Checking a command's destinations before its long work."""

import os
from collections.abc import Iterable

from torchprog.errors import OptionError
from torchprog.files import check_writable


def check_outputs(outputs: Iterable[str | None], inputs: Iterable[str | None]) -> None:
    """Refuse a destination that cannot be written, or that is one of the command's other files."""
    taken = {os.path.realpath(path) for path in inputs if path and path != "-"}
    for path in outputs:
        if path is not None and path != "-":
            check_writable(path)
            if os.path.realpath(path) in taken:
                raise OptionError(f"Writing {path} would overwrite a file that this command uses. Choose another name.")
            taken.add(os.path.realpath(path))
