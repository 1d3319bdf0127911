"""Files as people save them give the same fleet as the clean file, or a message that names the cause."""

import bz2
import gzip
import io
import lzma
import warnings
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torchprog import Fleet
from torchprog.errors import DataError, DataWarning, OptionError, TorchprogError
from torchprog.reading.formats import limits
from torchprog.reading.formats.table import read_table

pytestmark = pytest.mark.filterwarnings("error::torchprog.errors.DataWarning")

HEADER = ["unit", "time", "speed", "heat"]
ROWS = [
    ["007", "1", "1234.5", "-0.25"],
    ["007", "2", "1300", ""],
    ["NA", "1", "999.75", "0.5"],
    ["Pümpe", "1", "12345.25", "1.125"],
    ["Pümpe", "1500", "2000", "3"],
]
EXPECTED = pd.DataFrame(
    {
        "unit": ["007", "007", "NA", "Pümpe", "Pümpe"],
        "time": [1.0, 2, 1, 1, 1500],
        "speed": [1234.5, 1300, 999.75, 12345.25, 2000],
        "heat": [-0.25, np.nan, 0.5, 1.125, 3],
    }
)


def text(rows=(HEADER, *ROWS), sep=",", end="\n"):
    return "".join(sep.join(row) + end for row in rows)


def respelt(number, sep):
    rows = [[row[0], *(number(float(cell)) if cell else "" for cell in row[1:])] for row in ROWS]
    return text([HEADER, *rows], sep)


def grouped(thousands, decimal):
    return lambda value: f"{value:,.10g}".translate({ord(","): thousands, ord("."): decimal})


def workbook(sheets):
    book, buffer = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(buffer)
    return buffer.getvalue()


def zipped(members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


@pytest.fixture
def save(tmp_path):
    def write(content, name="table"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return write


CELLS = [HEADER, *EXPECTED.astype(object).where(EXPECTED.notna(), None).to_numpy().tolist()]
FORMS = {
    "csv": text(),
    "tsv": text(sep="\t"),
    "pipes": text(sep="|"),
    "white space": text([HEADER, *([cell or "NaN" for cell in row] for row in ROWS)], sep="  \t", end="  \n "),
    "spaces after commas": text([[f'"{cell}"' for cell in row] for row in (HEADER, *ROWS)], sep=", "),
    "xlsx": workbook({"Sheet": CELLS}),
    "xlsx with a title and notes": workbook(
        {"Notes": [["Read me"]], "Data": [["Plant 4"], [], *([None, *row] for row in CELLS)]}
    ),
    "parquet": EXPECTED.to_parquet(),
    "parquet with a shuffled index": EXPECTED.iloc[[3, 0, 4, 1, 2]].to_parquet(),
    "parquet indexed by unit": EXPECTED.set_index(["unit", "time"]).to_parquet(),
    "gzip": gzip.compress(text().encode()),
    "bzip2": bz2.compress(text().encode()),
    "xz": lzma.compress(text().encode()),
    "zip": zipped({"readings.csv": text()}),
    "utf-8 mark": text().encode("utf-8-sig"),
    "utf-16": text(sep="\t", end="\r\n").encode("utf-16"),
    "utf-16 with no mark": text().encode("utf-16-be"),
    "utf-32": text().encode("utf-32"),
    "decomposed accents": text().replace("ü", "u\u0308"),
    "windows line ends": text(end="\r\n"),
    "old mac line ends": text(end="\r"),
    "doubled line ends": text(end="\r\r\n"),
    "no last line end": text().rstrip(),
    "declared delimiter": "sep=;\n" + text(sep=";"),
    "decimal commas": respelt(grouped("", ","), ";"),
    "quoted decimal commas": respelt(lambda value: f'"{grouped("", ",")(value)}"', ","),
    "thousands commas": respelt(lambda value: f'"{value:,.10g}"', ","),
    "thousands points": respelt(grouped(".", ","), ";"),
    "thousands spaces": respelt(grouped("\u202f", ","), ";"),
    "thousands apostrophes": respelt(grouped("'", "."), "\t"),
    "exponents": respelt("{:+.8E}".format, ","),
    "minus sign": text().replace("-0.25", "−0.25"),
    "minus in brackets": text().replace("-0.25", "(0.25)"),
    "trailing minus": text().replace("-0.25", "0.25-"),
    "full-width digits": text().replace("1300", "１３００"),
    "title": "Plant 4, line 2\nExported on,2025-03-01\n\n" + text(),
    "title as wide as the table": "Plant 4,line 2,shift A,by Kim\n" + text(),
    "comments": "# exported\n" + text() + "# end\n",
    "empty rows": text([["", "", "", ""], HEADER, [], ROWS[0], ["", " ", "", ""], *ROWS[1:], []]),
    "empty columns": text([["", *row[:2], "", *row[2:], ""] for row in (HEADER, *ROWS)]),
    "delimiter after each row": text([HEADER]) + text(ROWS, end=",\n"),
    "saved index": EXPECTED.to_csv(),
    "index saved twice": EXPECTED.reset_index(names="Unnamed: 0").to_csv(),
    "row names from R": text([HEADER, *([f'"{i}"', *row] for i, row in enumerate(ROWS, 1))]),
    "repeated header": text([HEADER, *ROWS[:2], ["\ufeffUnit", *HEADER[1:]], *ROWS[2:]]),
    "overlapping exports": text([HEADER, *ROWS[:4], HEADER, *ROWS[1:]]),
    "any row order": text([HEADER, *ROWS[::-1]]),
    "case and spaces in the header": text([[" Unit ", "TIME\u00a0", " speed", "heat "], *ROWS]),
    "case and spaces in ids": text([HEADER, *ROWS, [" pümpe ", *ROWS[4][1:]]]),
    "other words for empty": text().replace("1300,", "1300,N/A"),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_form_reads_as_the_clean_file_without_a_warning(form, save):
    pd.testing.assert_frame_equal(Fleet.read(save(FORMS[form])).to_frames()[0], EXPECTED)


WARNED = {
    "windows-1252": (text().encode("cp1252"), "Windows-1252, which gives 'Pümpe'"),
    "two encodings joined": (text([HEADER, *ROWS[:4]]).encode() + text(ROWS[4:]).encode("cp1252"), "Windows-1252"),
    "status text": (text().replace("1300,", "1300,I/O Timeout"), r"'heat' has text in 1 of its cells \('I/O Timeout'"),
    "status text among decimal commas": (FORMS["decimal commas"].replace("1300;", "1300;Bad"), "'Bad'"),
    "infinity": (text().replace("1300,", "1300,-inf"), "'heat' has an infinite value in 1"),
    "the largest float": (text().replace("1300,", "1300,3.4028235e38"), "infinite"),
    "row of units": (text([HEADER, ["", "h", "rpm", "°C"], *ROWS]), "row under the header"),
    "total": (text([HEADER, *ROWS, ["Total", "1505", "17879.5", "4.375"]]), "'Total'"),
    "footer": (text([HEADER, *ROWS, ["End of export", "", "", ""]]), "End of export"),
    "short row": (text().replace("1300,", "1300"), "fewer cells than the header, first at line 3"),
}


@pytest.mark.parametrize("form", WARNED)
def test_a_form_reads_as_the_clean_file_with_a_warning(form, save):
    content, message = WARNED[form]
    with pytest.warns(DataWarning, match=message):
        fleet = Fleet.read(save(content))
    pd.testing.assert_frame_equal(fleet.to_frames()[0], EXPECTED)


REFUSED = {
    "empty": ("\n\n", "is empty"),
    "no header": ("1,1,0.5\n1,2,0.7\n", "no header.*--header"),
    "only a header": (text([HEADER]), "no rows"),
    "long row": (text().replace("999.75", "999,75"), "Line 4 has 5 cells, and the header has 4"),
    "open quote": (text().replace("NA,", '"NA,'), "never closed"),
    "missing cell between spaces": (text(sep=" "), "Line 3 has 3 cells"),
    "two columns of one name": (text().replace("heat", "speed"), "two different columns named 'speed'"),
    "thousands or fraction": ("unit\ttime\tx\na\t1\t1,234\na\t2\t2,345\n", "'1,234'.*--decimal"),
    "points with semicolons": ("unit;time;x\na;950;1\na;1.000;2\n", "'1.000'.*--decimal"),
    "both decimal marks": ("unit;time;x\na;1;1,5\na;2;2.5\na;3;1,234\n", "mixes decimal points"),
    "another script": (text().replace("Pümpe", "Насос").encode("cp1251"), "cp1251 gives 'Насос'.*--encoding"),
    "half of utf-16": (text().encode("utf-16")[:-1], "not whole utf-16"),
    "binary": (bytes(range(256)), "not a table"),
    "truncated gzip": (FORMS["gzip"][:-9], "truncated"),
    "truncated xlsx": (FORMS["xlsx"][:-200], "truncated"),
    "truncated parquet": (FORMS["parquet"][:-9], "not a whole Parquet"),
    "old xls": (b"\xd0\xcf\x11\xe0" + bytes(600), "not a whole Excel workbook"),
    "archive of two": (zipped({"a.csv": text(), "b.csv": text()}), "archive of 2 files"),
    "two sheets": (workbook({"2024": CELLS, "2025": CELLS}), "'2024', '2025'.*--sheet"),
    "long cell": (text().replace("NA", "x" * 100_001), "100,000 characters"),
    "many columns": ("unit,time," + ",".join(f"s{i}" for i in range(10_000)), "limit is 10,000"),
}


@pytest.mark.parametrize("form", REFUSED)
def test_a_file_that_cannot_be_read_names_its_cause(form, save):
    content, message = REFUSED[form]
    with pytest.raises(DataError, match=message):
        Fleet.read(save(content))


@pytest.mark.parametrize(
    ("form", "keywords", "column", "values"),
    [
        ("no header", {"header": ["unit", "time", "x"]}, "x", [0.5, 0.7]),
        ("thousands or fraction", {"decimal": "."}, "x", [1234, 2345]),
        ("thousands or fraction", {"decimal": ","}, "x", [1.234, 2.345]),
        ("points with semicolons", {"decimal": ","}, "time", [950, 1000]),
        ("another script", {"encoding": "cp1251"}, "unit", ["007", "007", "NA", "Насос", "Насос"]),
        ("two sheets", {"sheet": "2025"}, "time", [1, 2, 1, 1, 1500]),
    ],
)
def test_the_flag_that_a_message_names_settles_it(form, keywords, column, values, save):
    assert Fleet.read(save(REFUSED[form][0]), **keywords).to_frames()[0][column].tolist() == values


@pytest.mark.parametrize(
    "keywords", [{"encoding": "klingon"}, {"delimiter": "::"}, {"decimal": ";"}, {"header": "a,b"}]
)
def test_a_wrong_keyword_is_an_option_error(keywords, save):
    with pytest.raises(OptionError):
        Fleet.read(save(text()), **keywords)


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(DataError, match=r"absent\.csv. No such file"):
        Fleet.read(tmp_path / "absent.csv")


@pytest.mark.parametrize(
    ("limit", "size", "form"),
    [
        ("MAX_BYTES", 100, "csv"),
        ("MAX_WORKBOOK_BYTES", 1000, "xlsx"),
        *(("MAX_ROWS", 4, form) for form in ("csv", "xlsx", "parquet")),
        *(("MAX_CELLS", 19, form) for form in ("csv", "xlsx", "parquet")),
    ],
)
def test_a_table_past_a_limit_is_refused_with_the_way_out(limit, size, form, save, monkeypatch):
    monkeypatch.setattr(limits, limit, size)
    with pytest.raises(DataError, match=r"limit.*Export fewer"):
        read_table(save(FORMS[form]))


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lambda data: zipped({"a.csv": data})])
def test_a_small_file_that_unpacks_past_the_limit_is_refused(pack, save, monkeypatch):
    monkeypatch.setattr(limits, "MAX_BYTES", 10_000)
    with pytest.raises(DataError, match="unpacks to more"):
        read_table(save(pack(b"a,b\n" * 10_000)))


def test_ids_are_whole_numbers_only_if_all_of_them_are(save):
    def units(*ids):
        return Fleet.read(save(text([["unit", "time"], *([each, "1"] for each in ids)]))).units

    assert units("10", "2", "-1") == (-1, 2, 10)
    assert units("10", "007") == ("007", "10")
    assert units("1.1", "1.10", "1e3") == ("1.1", "1.10", "1e3")
    assert units("12345678901234567890", "12345678901234567891") == ("12345678901234567890", "12345678901234567891")


def test_one_workbook_holds_both_tables_and_shows_leading_zeros(save):
    book = openpyxl.load_workbook(
        io.BytesIO(
            workbook(
                {
                    "Events": [["unit", "time", "failed"], [7, 3, True]],
                    "Readings": [["unit", "time", "x"], [7, 1, 1.234]],
                }
            )
        )
    )
    for sheet in book:
        sheet["A2"].number_format = "000"
    book.save(path := save(b""))
    fleet = Fleet.read(path, path)
    assert (fleet.units, fleet.failed.tolist(), fleet.values.tolist()) == (("007",), [True], [[1.234]])


def test_several_exports_are_joined_by_column_name(save):
    second = text([[row[1], row[0], *row[2:]] for row in (["UNIT", "Time", "Speed", "heat"], *ROWS[2:])], ";")
    fleet = Fleet.read([save(text([HEADER, *ROWS[:3]]), "a"), save(second, "b")])
    pd.testing.assert_frame_equal(fleet.to_frames()[0], EXPECTED)


@st.composite
def fleets(draw):
    random = np.random.default_rng(draw(st.integers(0, 2**32)))
    words = st.text("abcéßøÅ0123456789 ,;'\"-_=<$", min_size=1, max_size=6).map(lambda word: f"u{word}z")
    ids = draw(
        st.lists(words.filter(lambda word: "  " not in word), min_size=1, max_size=4, unique_by=str.casefold)
        | st.just([3, 10])
    )
    rows = [(unit, time) for unit in ids for time in np.cumsum(random.integers(1, 900, random.integers(2, 6)))]
    readings = pd.DataFrame(rows, columns=["unit", "time"])
    for name in ("speed", "heat °C"):
        values = (random.standard_normal(len(rows)) * 10.0 ** random.integers(-1, 7)).round(1) + 0.03125
        readings[name] = np.where(random.random(len(rows)) < 0.2, np.nan, values)
    readings.loc[0, "speed"] = 0.5
    events = readings.groupby("unit", as_index=False)["time"].max().assign(failed=1, load=0.25)
    events["mode"] = random.choice(["wear", "Überlast"], len(events))
    return readings, events


@st.composite
def dialects(draw):
    decimal, thousands = draw(
        st.sampled_from([".", ".,", ".'", ",", ",.", ", "]).map(lambda marks: (marks[0], marks[1:]))
    )
    sep, end = draw(st.sampled_from(",;\t|")), draw(st.sampled_from(["\n", "\r\n", "\r"]))
    encoding = draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))
    title, index, packed, shout = (draw(st.booleans()) for _ in range(4))
    yes, seed = draw(st.sampled_from(["1", "yes", "TRUE"])), draw(st.integers(0, 99))

    def write(frame):
        frame = pd.concat([frame, frame.head(1)]).sample(frac=1, random_state=seed).astype(object)
        for name in set(frame) - {"unit", "mode"}:
            spell = f"{{:{',' if thousands else ''}}}".format
            marks = {ord(","): thousands, ord("."): decimal}
            frame[name] = [
                yes if name == "failed" else "" if pd.isna(x) else spell(x).translate(marks) for x in frame[name]
            ]
        frame = frame.rename(columns={"unit": " UNIT", "time": "Time "} if shout else {})
        content = f"Export of plant 4{end}{end}" * title + frame.to_csv(sep=sep, lineterminator=end, index=index)
        return gzip.compress(content.encode(encoding)) if packed else content.encode(encoding)

    return write


@settings(max_examples=100)
@given(fleets(), dialects(), dialects())
def test_a_random_fleet_survives_a_random_dialect(tmp_path_factory, frames, first, second):
    folder = tmp_path_factory.getbasetemp()
    (folder / "readings").write_bytes(first(frames[0]))
    (folder / "events").write_bytes(second(frames[1]))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*Windows-1252")
        fleet = Fleet.read(folder / "readings", folder / "events")
    for read, written in zip(fleet.to_frames(), Fleet.from_frames(*frames).to_frames(), strict=True):
        pd.testing.assert_frame_equal(read, written, check_exact=True)


@settings(max_examples=150)
@given(st.sampled_from(sorted(FORMS)), st.lists(st.tuples(st.integers(0, 400), st.binary(max_size=3)), max_size=4))
def test_damaged_bytes_give_a_fleet_or_our_own_error(tmp_path_factory, form, edits):
    data = bytearray(FORMS[form].encode() if isinstance(FORMS[form], str) else FORMS[form])
    for position, patch in edits:
        data[position % len(data) : position % len(data) + 1] = patch
    (path := tmp_path_factory.getbasetemp() / "damaged").write_bytes(data)
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        try:
            assert np.isfinite(Fleet.read(path).times).all()
        except TorchprogError as error:
            assert str(error).endswith((".", "?"))
