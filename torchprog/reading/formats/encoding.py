"""From a file's bytes to UTF-8: compression, byte-order marks, code pages and line ends."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import warnings
import zipfile
import zlib
from typing import IO, Any

from torchprog.errors import DataError, DataWarning, OptionError
from torchprog.reading.formats import limits

_OPENERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh91AY": bz2.open, b"\xfd7zXZ\x00": lzma.open}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_OTHER_SCRIPTS = ("cp1251", "cp1253", "cp932", "gbk", "cp949")
_DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, RuntimeError, ValueError, OverflowError)


def read_bounded(stream: IO[bytes]) -> bytes:
    """All of a stream, stopping as soon as it passes the limit."""
    buffer = io.BytesIO()
    while chunk := stream.read(2**24):
        limits.check_bytes(buffer.tell() + len(chunk), limits.MAX_BYTES)
        buffer.write(chunk)
    return buffer.getvalue()


def unpacked(data: bytes) -> bytes:
    """Undo gzip, bzip2, xz, or a zip archive of one file. A workbook, which is a zip archive too, stays as it is."""
    try:
        for magic, opener in _OPENERS.items():
            if data.startswith(magic):
                data = read_bounded(opener(io.BytesIO(data)))
        return _unzipped(data) if data.startswith(b"PK\x03\x04") else data
    except DataError:
        raise
    except _DAMAGE as error:
        raise DataError("It is compressed, but truncated or damaged. Copy or export it again.") from error


def to_utf8(data: bytes, encoding: str | None) -> bytes:
    """Text as UTF-8 with no byte-order mark, and with line feeds for line ends."""
    marked = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    if data.startswith(codecs.BOM_UTF8):
        marked = "utf-8"
    if encoding := marked or encoding or _unmarked_utf16(data):
        try:
            data = data.decode(encoding).encode()
        except LookupError as error:
            raise OptionError(f"There is no encoding {encoding!r}. Try utf-8, cp1252 or cp1250.") from error
        except UnicodeError as error:
            raise DataError(f"It is not whole {encoding} text. Name its encoding with --encoding.") from error
    elif not data.isascii():
        data = _guessed(data)
    data = data.removeprefix(codecs.BOM_UTF8).rstrip(b"\x00\x1a")
    if b"\x00" in data:
        raise DataError("It holds zero bytes, so it is damaged or not a table. Save it as CSV, .xlsx or Parquet.")
    return data.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in data else data


def _unzipped(data: bytes) -> bytes:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = [each for each in archive.infolist() if not each.is_dir() and "__MACOSX" not in each.filename]
        size = sum(each.file_size for each in members)
        if "[Content_Types].xml" in archive.namelist():
            limits.check_bytes(size, limits.MAX_WORKBOOK_BYTES)
            return data
        if len(members) != 1:
            raise DataError(f"It is an archive of {len(members)} files. Unpack it, or save it as CSV or .xlsx.")
        limits.check_bytes(size, limits.MAX_BYTES)
        inner = read_bounded(archive.open(members[0]))
    if inner.startswith(b"PK\x03\x04"):
        raise DataError("It is an archive within an archive. Unpack it first.")
    return inner


def _unmarked_utf16(data: bytes) -> str | None:
    head = data[:1000]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 20:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _guessed(data: bytes) -> bytes:
    try:
        data.decode()
    except UnicodeDecodeError as error:
        start = max(0, error.start - 20)
    else:
        return data
    if b"\x00" in data.rstrip(b"\x00"):
        return data  # Not text at all.
    sample = data[start : start + 2**20]
    mixed = _mostly_utf8(data)
    if not mixed and (foreign := re.search(rb"([\x80-\xff]{4}|([\x81-\x9f][@-~]){3})[^,;\t\r\n]{0,20}", sample)):
        guesses = ", ".join(f"{name} gives {foreign[0].decode(name, 'ignore')!r}" for name in _OTHER_SCRIPTS)
        raise DataError(f"It is in a code page that it does not name ({guesses}). Name it with --encoding.")
    word = re.search(rb"\w{0,20}[\x80-\xff][\w\x80-\xff]{0,20}", sample)
    message = (
        f"The file is not UTF-8, and is read as Windows-1252, which gives {_western(word[0] if word else b'')!r}. "
        "If that looks wrong, name the code page with --encoding (encoding= in Python)."
    )
    warnings.warn(message, DataWarning, stacklevel=2)
    if not mixed:
        return _western(data).encode()
    # Two exports joined, or one stray byte: only what is not UTF-8 is Windows-1252.
    text = data.decode(errors="surrogateescape")
    return re.sub("[\udc80-\udcff]+", lambda run: _western(run[0].encode(errors="surrogateescape")), text).encode()


def _western(data: bytes) -> str:
    return data.decode("cp1252", errors="replace")


def _mostly_utf8(data: bytes) -> bool:
    valid = data.decode(errors="ignore")
    return len(valid.encode()) - len(valid) >= len(data) - len(valid.encode())
