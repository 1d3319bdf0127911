"""Old workbooks, and folders with a file for each machine."""

import datetime
import gzip

import numpy as np
import pytest
import xlwt

from torchprog import Fleet
from torchprog.errors import DataError
from torchprog.reading.formats.table import read_table

SPACE = "urn:schemas-microsoft-com:office:spreadsheet"


def xml(*rows, before=""):
    def cell(value):
        index, value = value if isinstance(value, tuple) else (None, value)
        kind = "Number" if isinstance(value, float) else "DateTime" if value[:2] == "20" else "String"
        return f'<Cell{f" ss:Index={str(index)!r}" * bool(index)}><Data ss:Type="{kind}">{value}</Data></Cell>'

    body = "".join(f"<Row>{''.join(map(cell, row))}</Row>" for row in rows)
    sheet = f'<Worksheet ss:Name="Log"><Table>{body}</Table></Worksheet>'
    return f'<?xml version="1.0"?>{before}<Workbook xmlns="{SPACE}" xmlns:ss="{SPACE}">{sheet}</Workbook>'


def assert_pump(path):
    table = read_table(path, labels=["unit"], expected=["time"])
    assert (table["unit"].tolist(), table["time"].str[:10].tolist()) == (["Pümpe"] * 2, ["2025-01-31", "2025-02-01"])
    np.testing.assert_array_equal(table[["a", "b"]], [[1.234, 2], [np.nan, 3]])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_the_xml_of_2003_keeps_cells_that_skip_a_column(tmp_path, encoding):
    rows = ["Export"], ["unit", "time", "a", "b"], ["Pümpe", "2025-01-31T00:00:00.000", 1.234, 2.0]
    (path := tmp_path / "log.xls").write_text(xml(*rows, ["Pümpe", "2025-02-01T00:00:00.000", (4, 3.0)]), encoding)
    assert_pump(path)


def test_the_binary_xls_gives_its_only_table(tmp_path):
    book, date = xlwt.Workbook(), xlwt.easyxf(num_format_str="dd.mm.yyyy")
    book.add_sheet("Notes").write(0, 0, "Exported on Monday")
    sheet = book.add_sheet("Log")
    days = datetime.date(2025, 1, 31), datetime.date(2025, 2, 1)
    for i, row in enumerate([["unit", "time", "a", "b"], ["Pümpe", days[0], 1.234, 2], ["Pümpe", days[1], None, 3]]):
        for j, cell in enumerate(row):
            sheet.write(i, j, cell, *[date] * (cell in days))
    book.save(path := tmp_path / "log.xls")
    assert_pump(path)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (xml(["a"], before='<!DOCTYPE x [<!ENTITY a "b">]>'), "entities"),
        (xml(["unit", "time"])[:-20], "not a whole Excel workbook"),
        (xml([(10**9, "a")]), "the limit is 10,000"),
    ],
)
def test_a_bad_workbook_is_refused(tmp_path, text, message):
    (path := tmp_path / "log.xls").write_text(text)
    with pytest.raises(DataError, match=message):
        read_table(path)


def test_files_without_ids_are_a_machine_each(tmp_path):
    (tmp_path / "P2.csv").write_text("hours,x\n1,1\n5,2\n")
    (tmp_path / "P10.csv.gz").write_bytes(gzip.compress(b"Hours;X\n3;4,5\n"))
    (tmp_path / "README.txt").write_text("One file a pump.")
    fleet = Fleet.read(tmp_path, time="hours")
    assert (fleet.units, fleet.age.tolist(), fleet.values[:, 0].tolist()) == (("P2", "P10"), [5, 3], [1, 2, 4.5])
    assert Fleet.read(tmp_path / "P2.csv", time="hours").units == ("P2",)


def test_a_first_row_that_says_failed_is_not_the_header(tmp_path):
    (path := tmp_path / "life.csv").write_text("km,cause,state\n670,seal,Failed\n690,none,Censored\n")
    assert list(read_table(path, expected=["failed"]).columns) == ["km", "cause", "state"]
