"""A fleet: every unit's readings and what became of it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Unpack

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from torchprog.reading.cells.labels import Label as Label
from torchprog.reading.files import Paths, read_tables
from torchprog.reading.layout import Layout, checked
from torchprog.reading.lives import Lives
from torchprog.reading.tables import Frames
from torchprog.reading.update import assemble_for_updates, updated

UNLABELLED = -1


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fleet(Lives):
    """Sensor histories and failure records. Build one with `from_frames` or `read`. Its fields are those of `Lives`."""

    @classmethod
    def from_frames(
        cls,
        readings: pd.DataFrame | None = None,
        events: pd.DataFrame | None = None,
        *,
        replacements: pd.DataFrame | None = None,
        assets: pd.DataFrame | None = None,
        alarms: pd.DataFrame | None = None,
        **layout: Unpack[Layout],
    ) -> Fleet:
        """Build a fleet from its tables. Names are matched whatever their letter case and stray spaces.

        Args:
            readings: `unit`, `time` and a column for each sensor, or the long form `unit`, `time`, `tag`, `value`.
                With no `unit`, they are of one machine. None for life data.
            events: One row a unit: `unit`, `time`, `failed`, and optionally `mode`, `entry`, `installed` and
                covariates; or a log of what happened. Without it, every unit is running at its last reading.
            replacements: Renewals, as `unit` and `time`. One that coincides with a failure is its repair.
            assets: One row a machine: its installation date and covariates.
            alarms: `unit`, `time` and a code. Each code becomes a signal.

        Keyword Args:
            unit, time, failed, mode, entry, installed, tag, value, last_good, alarm_code: The column with that role,
                if it has another name. With `entry="first"`, each unit enters at its first reading.
            event_unit, event_time, replacement_unit, replacement_time, alarm_unit, alarm_time, asset_unit: Those
                columns of the other tables, if they are not named as in the readings.
            sensors: By default, every other numeric column of the readings.
            conditions: Operating conditions among the readings.
            covariates: Numbers or text. By default, every other column of the assets, and of events that are no log.
            ignore: Columns to leave out.
            count: The column that says how many like units a row stands for.
            group: The column of batches or sites, which calibration and comparisons hold out whole.
            component: The column that names the part, or its names in several tables. Each part has its own lives.
            failure_values, renewal_values, removal_values: The values of `failed` that mean a failure, a planned
                replacement, and that the unit is gone.
            all_failed: Every events row is a failure.
            run_to_failure: A unit whose outcome the events do not give failed at its last known time.
            repaired: A unit is as new after each failure, while its clock runs on.
            life: A column of both tables that numbers the lives, where the clock restarts with each.
            where: Keeps only the rows with these values, such as {"Status": ["CLOSED"]}.
            merge_within: Rows of one unit that follow each other within this time are one event.
            observed_from: The date from which failures were recorded.
            as_of: Today. Nothing later is read, and running units have survived until then.
            limit: Such as "capacity<=0.94", or a list: a unit has failed when a sensor passes this for good.
            running_when: Such as "speed>100", or a list. Rows that fail it are standstill, and no readings.
            missing: Values that stand for no reading.
            tag_pattern: Such as "{unit}.{sensor}", which splits a historian's tags.
            time_format: "s", "ms", "us" or "ns" since 1970, "excel", or a `strptime` pattern.
            alarm_memory: The time in which an alarm's signal fades to 1/e: one day, or 24 where times are numbers.
            duplicates: For two different values at one time: "error", "mean", "min" or "max".
            day_first: Whether 01/02/2025 is in February, where no date shows it.
        """
        return cls(**vars(assemble_for_updates(Frames(readings, events, replacements, assets, alarms), layout)))

    @classmethod
    def read(
        cls,
        readings: Paths = None,
        events: Paths = None,
        *,
        replacements: Paths = None,
        assets: Paths = None,
        alarms: Paths = None,
        header: Sequence[str] | None = None,
        sheet: str | None = None,
        events_sheet: str | None = None,
        encoding: str | None = None,
        delimiter: str | None = None,
        decimal: str | None = None,
        **layout: Unpack[Layout],
    ) -> Fleet:
        """Build a fleet from files: CSV and other delimited text, workbooks or Parquet, compressed or not.

        Args:
            readings: A path, a folder, or a list of exports, which may overlap. Files with no column of ids are one
                machine each.
            events: A path or a list of them, as are the next three.
            replacements: See `from_frames`.
            assets: The same.
            alarms: The same.
            header: The names of the readings' columns, for a file that has none.
            sheet: The workbook's sheet that has the readings.
            events_sheet: The one that has the events.
            encoding: The code page of text that is neither UTF-8, UTF-16 nor Windows-1252.
            delimiter: One character, "tab" or "space", where it is not detected.
            decimal: "." or ",", where the numbers do not show it.
            layout: The keywords of `from_frames`.
        """
        side = {"replacements": replacements, "assets": assets, "alarms": alarms}
        side = {title: paths for title, paths in side.items() if paths is not None}
        dialect = {"header": header, "sheet": sheet, "events_sheet": events_sheet, "encoding": encoding}
        dialect |= {"delimiter": delimiter, "decimal": decimal}
        frames = read_tables(readings, events, checked(layout) | dialect | side)
        lives = assemble_for_updates(frames, layout, copy=False)
        kept: dict[str, Any] = {"header": list(map(str, header))} if header else {}
        for title, paths in side.items():
            if not isinstance(paths, pd.DataFrame):
                kept[title] = list(map(str, paths if isinstance(paths, list | tuple) else [paths]))
        return cls(**vars(lives)).changed(layout={**lives.layout, **kept})

    def updated(
        self,
        readings: pd.DataFrame | None = None,
        events: pd.DataFrame | None = None,
        *,
        replacements: pd.DataFrame | None = None,
        assets: pd.DataFrame | None = None,
        alarms: pd.DataFrame | None = None,
        **layout: Unpack[Layout],
    ) -> Fleet:
        """This fleet with the latest rows added, which are laid out as its own tables were and may overlap them.

        A running unit's age moves on to its last reading, and new units join. An events row sets its unit's time and
        outcome, and what it leaves empty stays as it was; in a log, it is one more thing that happened. `layout`
        overrides the fleet's own keywords, and may give a new `as_of`.
        """
        lives = updated(self, Frames(readings, events, replacements, assets, alarms), layout)
        return self if lives is self else self.changed(**vars(lives))

    def __repr__(self) -> str:
        return (
            f"Fleet({len(self)} units, {self.failed.sum()} failed, {len(self.times)} readings, "
            f"sensors={list(self.sensors)}, modes={list(self.modes)})"
        )

    def at(self, age: ArrayLike) -> Fleet:
        """The fleet as it was known at an age (one for all, or one a unit): running, unlabelled, nothing later.

        A unit whose record ends sooner stays at its own last age. Drop those first, to score predictions:
        `fleet.select(fleet.age > 50).at(50)`.
        """
        now = np.minimum(self.age, np.asarray(age, dtype=np.float64))
        owner = self.owner
        rows = np.flatnonzero(self.times <= now[owner])
        return self._with_rows(
            rows,
            offsets=np.concatenate([[0], np.cumsum(np.bincount(owner[rows], minlength=len(self)))]),
            age=now,
            failed=np.zeros_like(self.failed),
            entry=np.minimum(self.entry, now),
            mode=np.full_like(self.mode, UNLABELLED),
            removed=None,
            source=None,
            heard=None,
            today=None,
            last_good=None,
            alarms=self.alarms and self.alarms.until(now),
        )

    def running(self) -> Fleet:
        """The units that have neither failed, nor been replaced or removed."""
        ended = [each for each in (self.failed, self.replaced, self.removed) if each is not None]
        return self.select(~np.any(ended, 0))

    def renewed(self) -> Fleet:
        """The same units as new: at the age 0, with their covariates and no readings."""
        zero = np.zeros(len(self))
        bare = self.changed(offsets=np.zeros_like(self.offsets)) if self.shared else self
        return replace(bare.at(-1), age=zero, entry=zero)
