"""Names, ids and codes, whatever their letter case and stray spaces."""

import difflib
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Collection, Iterable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from torchprog.errors import DataError

Label = str | int | float

EMPTY_WORDS = frozenset(
    ["", "na", "n/a", "#n/a", "<na>", "nan", "nat", "null", "none", "\\n", "-", "--", "–", "—", "?"]
)
_NUMBER = re.compile(r"0*([0-9]{1,100})")
_INVISIBLE = dict.fromkeys([0x200B, 0x200E, 0x200F, 0x2060, 0xFEFF])


def tidy(text: Any) -> str:
    """Text with composed accents, single spaces and nothing invisible."""
    text = str(text)
    return " ".join((text if text.isascii() else unicodedata.normalize("NFC", text).translate(_INVISIBLE)).split())


def fold(text: Any) -> str:
    """What two spellings of one label share."""
    return unicodedata.normalize("NFKC", tidy(text)).casefold()


def value_key(value: Any) -> str:
    """What two spellings of one code share: 1, "1.0" and "01" are one, and so are "Closed." and "CLOSED"."""
    key = fold(value)
    key = key.rstrip(".") or key
    return str(int(match[1])) if (match := re.fullmatch(r"(-?[0-9]{1,18})(\.0+)?", key)) else key


def find_name(name: Any, names: Iterable[str]) -> str | None:
    """The column that `name` means: spelt the same, or else apart from case, spaces and underscores."""
    names = list(names)
    if name in names:
        return name
    key = _name_key(name)
    matches = [each for each in names if _name_key(each) == key]
    return matches[0] if len(matches) == 1 else None


def count_names(names: Iterable[str], cells: Iterable[str]) -> int:
    """How many of the names are among the cells."""
    return len(set(map(_name_key, names)) & {_name_key(cell) for cell in cells if not cell[:1].isdigit()})


def suggestion(name: str, names: Iterable[str]) -> str:
    """A sentence on the nearest of `names`, or nothing."""
    close = difflib.get_close_matches(str(name), list(names), n=1, cutoff=0.7)
    return f" Did you mean {close[0]!r}?" if close else ""


def listed(items: Iterable[Any], most: int = 5) -> str:
    """The first few items, for a message."""
    items = list(items)
    shown = ", ".join(repr(item[:60] if isinstance(item, str) else item) for item in items[:most])
    return shown + (f" and {len(items) - most} more" if len(items) > most else "")


def natural_key(label: Label) -> tuple[Any, ...]:
    """Sorts numbers first, and P2 before P10."""
    if not isinstance(label, str):
        return 0, label
    # Flat text sorts far faster than a list of parts. A number's length stands before its digits.
    return 1, _NUMBER.sub(lambda number: f"\0{chr(len(number[1]))}{number[1]}", label.casefold()), label


def to_labels(
    column: pd.Series, empty: Collection[str] = ("",), key: Callable[[Any], str] = fold
) -> tuple[NDArray[np.int64], list[Label]]:
    """Each cell's index (-1 where empty) into the column's sorted labels. Of two spellings, the commoner is kept."""
    try:
        codes, values = pd.factorize(column)
    except TypeError as error:
        raise DataError(f"The column {column.name!r} holds lists or records. Give one id in each cell.") from error
    plain = [_plain(value) for value in values]
    keys = [key(label) for label in plain]
    spelling = dict(zip(keys, plain, strict=True))
    if len(spelling) < len(keys):
        uses: Counter[Label] = Counter()
        for label, count in zip(plain, np.bincount(codes + 1, minlength=len(plain) + 1)[1:].tolist(), strict=True):
            uses[label] += count
        rarest_first = sorted(range(len(plain)), key=lambda i: (-uses[plain[i]], str(plain[i])))[::-1]
        spelling = {keys[i]: plain[i] for i in rarest_first}
    order = sorted((each for each in spelling if each not in empty), key=lambda each: natural_key(spelling[each]))
    position = {each: i for i, each in enumerate(order)}
    return np.array([*(position.get(each, -1) for each in keys), -1])[codes], [spelling[each] for each in order]


def _name_key(name: Any) -> str:
    return fold(str(name).replace("_", " "))


def _plain(value: Any) -> Label:
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float):
        # pandas turns a column of whole numbers with an empty cell into floats.
        return int(value) if value.is_integer() else value
    return value if type(value) is int else tidy(value)
