"""How large a table may be. Past these sizes a file is refused at once, rather than after memory has run out."""

from torchprog.errors import DataError

MAX_BYTES = 4 * 2**30
MAX_WORKBOOK_BYTES = 2**30
MAX_ROWS = 100_000_000
MAX_COLUMNS = 10_000
MAX_CELLS = 500_000_000
MAX_CELL_LENGTH = 100_000

WAY_OUT = "Export fewer sensors or units, or average the readings to a coarser time step."


def check_bytes(size: int, limit: int) -> None:
    if size > limit:
        raise DataError(f"It unpacks to more than the limit of {limit / 2**30:g} GiB. {WAY_OUT}")


def check_cells(rows: int, columns: int) -> None:
    if columns > MAX_COLUMNS:
        raise DataError(
            f"The table has {columns:,} columns, and the limit is {MAX_COLUMNS:,}. Give one row a time and one column "
            "a sensor, and leave out the sensors that you do not need."
        )
    if rows > MAX_ROWS or rows * columns > MAX_CELLS:
        raise DataError(
            f"The table has {rows:,} rows of {columns:,} columns, and the limits are {MAX_ROWS:,} rows and "
            f"{MAX_CELLS:,} cells. {WAY_OUT}"
        )


def check_cell_length(length: int) -> None:
    if length > MAX_CELL_LENGTH:
        raise DataError(
            f"A cell is longer than the limit of {MAX_CELL_LENGTH:,} characters. Look for a quotation mark that is "
            "never closed, or remove the column of long text."
        )
