"""A historian's tags, which name a machine and a sensor at once."""

import re
import warnings
from collections.abc import Collection, Iterable

import numpy as np
import pandas as pd

from torchprog.errors import DataError, DataWarning, OptionError
from torchprog.reading.cells.labels import fold, listed, tidy, to_labels
from torchprog.reading.cells.numbers import to_text
from torchprog.reading.formats.limits import check_cells

_MOST_FIELDS = 4  # With the next limit, this bounds the work of a match that fails.
_LONGEST_TAG = 200


def tag_regex(pattern: str) -> re.Pattern[str]:
    """`{unit}` and `{sensor}` stand once each. `*`, or any other name in braces, stands for a part to skip."""
    pieces = re.split(r"(\{\w*\}|\*)", pattern)
    texts, fields = pieces[::2], [field.lower() for field in pieces[1::2]]
    if fields.count("{unit}") != 1 or fields.count("{sensor}") != 1 or len(fields) > _MOST_FIELDS or "" in texts[1:-1]:
        raise OptionError(
            "--tag-pattern (tag_pattern= in Python) must hold {unit} and {sensor} once each and at most two * for "
            f"parts to skip, with some text between any two, as in '{{unit}}.{{sensor}}', not {listed([pattern])}."
        )
    groups = [{"{unit}": "(?P<unit>.+?)", "{sensor}": "(?P<sensor>.+)"}.get(field, ".*?") for field in fields]
    return re.compile("".join(re.escape(text) + group for text, group in zip(texts, [*groups, ""], strict=True)), re.I)


def split_tags(tags: Iterable[str], pattern: str) -> dict[str, tuple[str, str]]:
    """The machine and the sensor of each tag that fits the pattern. It is an error if none does."""
    regex, tags = tag_regex(pattern), list(tags)
    matches = {tag: regex.fullmatch(tag) for tag in tags if len(tag) <= _LONGEST_TAG}
    if not (split := {tag: (tidy(m["unit"]), tidy(m["sensor"])) for tag, m in matches.items() if m}):
        raise DataError(
            f"--tag-pattern {pattern!r} (tag_pattern= in Python) fits none of the readings' tags: {listed(tags)}. "
            "Write one of them with {unit} and {sensor} in place of its own."
        )
    return split


def stacked(frame: pd.DataFrame, tags: dict[str, tuple[str, str]], unit: str = "unit") -> pd.DataFrame:
    """From a column a tag to a row for each machine and time. Any other column holds for every machine."""
    machines: dict[str, str] = {}
    sensors: dict[str, tuple[str, dict[str, str]]] = {}
    for tag, (machine, sensor) in tags.items():
        machine = machines.setdefault(fold(machine), machine)
        if (other := sensors.setdefault(fold(sensor), (sensor, {}))[1].setdefault(machine, tag)) != tag:
            raise DataError(f"The tags {other!r} and {tag!r} are one sensor of one machine. Mend --tag-pattern.")
    common = frame[[name for name in frame.columns if name not in tags]]
    if clash := [name for name in common.columns if fold(name) in (*sensors, fold(unit))]:
        raise DataError(
            f"The readings have {listed(clash)} as a column and in their tags. Rename or remove the column."
        )
    check_cells(len(frame) * len(machines), len(sensors) + common.shape[1])
    ids, rows = list(machines.values()), len(frame)
    table = common.iloc[np.tile(np.arange(rows), len(ids))].reset_index(drop=True)
    cells = {name: _end_to_end(frame, [own.get(each) for each in ids]) for name, own in sensors.values()}
    table = table.assign(**{unit: pd.Categorical.from_codes(np.arange(len(ids)).repeat(rows), _ids(ids))}, **cells)
    return table[table[list(cells)].notna().any(axis=1)].reset_index(drop=True)


def untagged(frame: pd.DataFrame, tag: str, pattern: str, unit: str = "unit") -> pd.DataFrame:
    """The long form, with a column of machines, and with sensors in place of the tags."""
    codes, labels = to_labels(frame[tag])
    split = split_tags(map(str, labels), pattern)
    if others := [label for label in labels if str(label) not in split]:
        message = f"Leaving out the tags that do not fit --tag-pattern: {listed(others)}."
        warnings.warn(message, DataWarning, stacklevel=2)
    kept = np.array([*(str(label) in split for label in labels), False])[codes]
    machines, sensors = zip(*(split.get(str(label), next(iter(split.values()))) for label in labels), strict=True)
    columns = {unit: np.array(_ids(machines), object), tag: np.array(sensors, object)}
    return frame[kept].assign(**{name: each[codes[kept]] for name, each in columns.items()})


def _ids(texts: Collection[str]) -> list[str] | list[int]:
    """Whole numbers if all are, as in a column of ids."""
    whole = all(re.fullmatch(r"0|[1-9][0-9]{0,17}", text) for text in texts)
    return list(map(int, texts)) if whole else list(texts)


def _end_to_end(frame: pd.DataFrame, names: list[str | None]) -> pd.Series:
    columns = [frame[name] if name else pd.Series(np.full(len(frame), np.nan)) for name in names]
    if all(map(pd.api.types.is_numeric_dtype, columns)):
        return pd.Series(np.concatenate([column.to_numpy(np.float64, na_value=np.nan) for column in columns]))
    return pd.concat([pd.Series(to_text(column), dtype="string[pyarrow]") for column in columns], ignore_index=True)
