"""Comparisons that the user writes as text, such as speed>100. They are parsed, and never evaluated."""

import math
import operator
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchprog.arrays import Mask
from torchprog.errors import DataError, OptionError
from torchprog.reading.cells.labels import EMPTY_WORDS, listed, tidy, to_labels, value_key
from torchprog.reading.cells.numbers import split_numbers

_SIGNS = {
    "<=": operator.le,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    ">": operator.gt,
}


class Limit(NamedTuple):
    """The value of a sensor at which a unit is worn out.

    Attributes:
        sensor: Its name.
        rising: Whether wear takes the sensor up to the limit, and not down.
        value: In the sensor's own unit, or standardised in a fleet of standard form.
    """

    sensor: str
    rising: bool
    value: float


class Rule(NamedTuple):
    """A column, a sign and a value."""

    column: str
    sign: str
    value: str

    @classmethod
    def parse(cls, text: str, keyword: str) -> "Rule":
        # The last sign counts, as a column's name may hold one: "share >5um>=3".
        match = re.fullmatch(r"(.*[^<>=!\s])\s*(<=|>=|==|!=|<|>|=)\s*([^<>=!]+)", tidy(text))
        rule = match and cls(match[1].strip("'\"`"), "==" if match[2] == "=" else match[2], match[3].strip("'\""))
        ordered = keyword == "limit" or (rule and rule.sign not in ("==", "!="))
        if not rule or (ordered and (math.isnan(rule.number) or rule.sign in ("==", "!="))):
            example = "capacity<=0.94 or wear>=0.3" if keyword == "limit" else "speed>100 or status==NORMAL"
            raise OptionError(
                f"--{keyword.replace('_', '-')} ({keyword}= in Python) takes a column, a sign and a value, such as "
                f"{example}, not {listed([text])}. Give several rules one by one, and in quotes in a shell."
            )
        return rule

    @property
    def number(self) -> float:
        try:
            return number if math.isfinite(number := float(self.value)) else math.nan
        except ValueError:
            return math.nan

    def holds(self, numbers: np.ndarray) -> Mask:
        return _SIGNS[self.sign](numbers, self.number)

    def broken(self, column: pd.Series) -> Mask:
        """The rows that fail the rule. An empty cell fails none."""
        if not math.isnan(self.number):
            numbers = split_numbers(column)[0]
            if self.sign not in ("==", "!=") or not np.isnan(numbers).all():
                if len(column) and np.isnan(numbers).all():
                    raise DataError(f"--running-when compares {self.column!r} with a number, but it holds none.")
                return ~self.holds(numbers) & ~np.isnan(numbers)
        codes, labels = to_labels(column, EMPTY_WORDS)
        same = np.array([value_key(label) == value_key(self.value) for label in labels], bool)
        return np.append(same != (self.sign == "=="), False)[codes]


def parse_limits(texts: Sequence[str]) -> tuple[Limit, ...]:
    """The keyword `limit`."""
    rules = [Rule.parse(text, "limit") for text in texts]
    return tuple(Limit(rule.column, rule.sign[0] == ">", rule.number) for rule in rules)
