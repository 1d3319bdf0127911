import numpy as np
import pandas as pd
import pytest

from torchprog.errors import DataError
from torchprog.reading.cells.dates import to_times

MOMENTS = pd.DatetimeIndex(["2025-01-02 00:05", "2025-01-13 12:30", "2024-12-31 23:59"]).as_unit("us")


def read(*cells, **keywords):
    return to_times(pd.Series(cells, name="when"), **keywords)


@pytest.mark.parametrize(
    "spelling",
    [
        "%Y-%m-%d %H:%M",
        "%Y-%m-%dT%H:%M:%S.%f",
        "%Y/%m/%d %H:%M:%S",
        "%d/%m/%Y %H:%M",
        "%m/%d/%Y %I:%M:%S %p",
        "%m/%d/%y %H:%M",
        "%d.%m.%Y, %H.%M",
        "%d-%b-%y %H:%M:%S",
        "%A, %B %d, %Y %I:%M%p",
    ],
)
def test_a_spelling_inverts_strftime(spelling):
    assert read(*MOMENTS.strftime(spelling)).equals(MOMENTS)


def test_an_order_that_nothing_settles_is_refused_and_the_keyword_settles_it():
    with pytest.raises(DataError, match=r"'01/02/2025'.*--day-first or --month-first"):
        read("01/01/2025", "01/02/2025")
    assert read("01/02/2025", day_first=True)[0] == pd.Timestamp("2025-02-01")
    assert read("01/02/2025", day_first=False)[0] == pd.Timestamp("2025-01-02")
    assert read("01.02.2025")[0] == pd.Timestamp("2025-02-01")


def test_the_hour_that_a_clock_change_repeats_stays_two_hours():
    times = read("2025-10-26T02:30:00+02:00", "2025-10-26 02:30 CET", "2025-10-26T02:30Z")
    assert times.tz_convert("UTC").strftime("%H:%M").tolist() == ["00:30", "01:30", "02:30"]


def test_empty_cells_stay_empty():
    assert read("2025-01-02", None, "n/a").isna().tolist() == [False, True, True]


def test_numbers_stay_numbers_and_durations_become_days():
    np.testing.assert_array_equal(read("1.234.567,5", "2"), [1234567.5, 2])
    np.testing.assert_array_equal(read(pd.Timedelta(hours=36)), [1.5])


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["2025-02-30"], "'2025-02-30' cannot be read"),
        (["2025-01-02", "soon"], "'soon' cannot be read"),
        (["2025-01-02", "0001-01-01", "9999-12-31"], "'0001-01-01', '9999-12-31' cannot be a true date"),
        (["13/01/2025", "01/14/2025"], "cannot be read as one with the day first"),
        (["2025-01-02 10:00 XYZ"], "XYZ"),
        ([f"25-01-{day:02}" for day in range(1, 9)], "year first"),
        (["1", "two"], "'two', which is neither"),
        (["about 30.5", "31"], "holds 'about 30.5', which is neither"),
        (["12 and 14", "31"], "holds '12 and 14', which is neither"),
        (["Jan 5,2025", "31"], "holds dates, but '31'"),
        ([1.0, np.inf], "inf"),
    ],
)
def test_a_wrong_time_is_named(cells, message):
    with pytest.raises(DataError, match=message):
        read(*cells)
