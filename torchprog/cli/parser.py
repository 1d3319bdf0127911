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
        arguments = self.parse_intermixed_args(args := _spelt_out(args or []), namespace)
        for key, value in read_keywords(arguments.records).items() if getattr(arguments, "records", None) else ():
            if key not in _READING and (key in _NOT_IN_A_FILE or not hasattr(arguments, key)):
                raise OptionError(f"{arguments.records} has the unknown keyword {key!r}.{suggestion(key, _READING)}")
            if getattr(arguments, key, 0) in (None, []):
                if key not in _READING:  # A flag of this command alone, whose own type applies.
                    words = [f"--{key.replace('_', '-')}", *([value] if isinstance(value, str) else value)]
                    value = getattr(self.parse_intermixed_args([*args, *words]), key)
                setattr(arguments, key, value)
        return arguments


def _spelt_out(words: Sequence[str]) -> list[str]:
    """Help argparse with values that it would misread.

    It would take -1e38 after --missing for a flag. And the flags that have one value for each part repeat, so that a
    file may still follow their one number.
    """
    result, flag = list[str](), ""
    for word in words:
        if flag == "--missing" and re.match(r"-[\d.]", word):
            word = f" {word}"
        elif (
            flag in ("--planned-cost", "--lead-time") and result[-1] != flag and re.fullmatch(r"[^-].*=[\d.e+]+", word)
        ):
            result.append(flag)
        flag = word if word.startswith("-") else flag
        result.append(word)
    return result
