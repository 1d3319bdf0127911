"""The parser that the commands share, which also takes flags from a `--records` file."""

import argparse
import re
from collections.abc import Sequence
from typing import Any

from torchprog.errors import OptionError
from torchprog.reading.cells.labels import suggestion
from torchprog.reading.files import DIALECT
from torchprog.reading.keywordfile import read_keywords
from torchprog.reading.layout import TABLES, Layout

_READING = (*Layout.__annotations__, *DIALECT, *TABLES)
_NOT_IN_A_FILE = ("out", "save", "model", "model_class", "physics", "records")  # These write files or run code.


class Names(argparse.Action):
    """Gathers names that are given as `a b`, as `a,b` or by repeating the flag. "Flow, inlet" is one name."""

    def __call__(self, parser: argparse.ArgumentParser, namespace: Any, values: Any, flag: str | None = None) -> None:
        names = [name for value in values for name in re.split(r",(?! )", value) if name]
        setattr(namespace, self.dest, [*(getattr(namespace, self.dest) or []), *names])


class Filters(argparse.Action):
    """Gathers COLUMN=VALUE, or COLUMN=A,B, into a dictionary of lists."""

    def __call__(self, parser: argparse.ArgumentParser, namespace: Any, values: Any, flag: str | None = None) -> None:
        filters = dict(getattr(namespace, self.dest) or {})
        for text in values:
            column, equals, wanted = text.partition("=")
            if not equals or column[-1:] in ("", "!", "<", ">"):
                raise OptionError(f"--where takes COLUMN=VALUE, such as Status=CLOSED, not {text!r}.")
            filters[column] = [*filters.get(column, []), *re.split(r",(?! )", wanted.removeprefix("="))]
        setattr(namespace, self.dest, filters)


class CommandParser(argparse.ArgumentParser):
    """Files and flags may come in any order, and a flag overrides the `--records` file."""

    def parse_args(self, args: Any = None, namespace: Any = None) -> Any:
        arguments = self.parse_intermixed_args(_with_negative_codes(args or []), namespace)
        for key, value in read_keywords(arguments.records).items() if getattr(arguments, "records", None) else ():
            if key not in _READING and (key in _NOT_IN_A_FILE or not hasattr(arguments, key)):
                raise OptionError(f"{arguments.records} has the unknown keyword {key!r}.{suggestion(key, _READING)}")
            if getattr(arguments, key, 0) in (None, []):
                if key not in _READING:  # A flag of this command alone, whose own type applies.
                    words = [f"--{key.replace('_', '-')}", *([value] if isinstance(value, str) else value)]
                    value = getattr(self.parse_intermixed_args([*(args or []), *words]), key)
                setattr(arguments, key, value)
        return arguments


def _with_negative_codes(words: Sequence[str]) -> list[str]:
    """argparse would take -1e38 or -9999,65535 after --missing for a flag."""
    result, within = [], False
    for word in words:
        within = word == "--missing" or (within and (not word.startswith("-") or bool(re.match(r"-[\d.]", word))))
        result.append(f" {word}" if within and re.match(r"-[\d.]", word) else word)
    return result
