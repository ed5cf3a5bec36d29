"""Opening a file or pipe: its compression, format and encoding are told from its bytes."""

import codecs
import gzip
import io
import os
import re
import zlib
from collections.abc import Callable, Iterator
from itertools import islice
from pathlib import Path
from typing import IO, Any

from bitmeter.tables.delimited import read_delimited
from bitmeter.tables.limits import MAX_BYTES_IN_MEMORY, MAX_LINE, TOO_EXPANSIVE, expands_too_far
from bitmeter.tables.parquet import PARQUET_START, read_parquet, read_partitions
from bitmeter.tables.records import json_document, json_lines, read_records
from bitmeter.tables.request import Cells, Request
from bitmeter.tables.spelling import encoding_advice
from bitmeter.tables.workbook import read_workbook
from ledger.errors import argument

_START_BYTES = 4096
_BYTE_ORDER_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    "utf-8-sig": (codecs.BOM_UTF8,),
}
_OTHER_FORMATS = {
    rb"\xd0\xcf\x11\xe0": "an old .xls or password-protected workbook; save it as xlsx or CSV",
    rb"BZh[1-9]1AY|\xfd7zXZ|\x28\xb5\x2f\xfd|7z\xbc\xaf|\x1f\x8b": (
        "compressed, and not by gzip alone; unpack it first, or through a pipe"
    ),
    rb"(?s:.{257})ustar[\0 ]": "a tar archive; unpack it first",
    rb"SQLite format 3\0": "an SQLite database; export the table as CSV",
    rb"ARROW1|\x93NUMPY|%PDF-": "not a format that is read; save the table as CSV or Parquet",
    rb"(?i:\s*<(?:!doctype|html|\?xml|table))": "HTML or XML; save the table as CSV or xlsx",
    rb"version https://git-lfs": "a Git LFS pointer; fetch the file with git lfs pull",
}
_JSON_LINES = re.compile(r'\x1e?\{[ \t]*["}]')
_JSON_DOCUMENT = re.compile(r'\[\s*\{\s*["}]|\{[ \t]*[\r\n]|\[\s*\]\s*\Z')
_PREAMBLE = re.compile(r"(?:\s+|(?:```|//|#)[^\r\n]*)*+")
_FILLER = re.compile(r"```\w*\s*|\x1a\s*|\s+")


class _Stream(io.RawIOBase):
    """A stream whose start can be looked at and then read again, as a pipe's cannot."""

    def __init__(self, source: Any, check: Callable[[int], None] | None = None) -> None:
        self.start: bytes = source.read(_START_BYTES)
        self.count = 0
        self._source, self._check = source, check

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self.start[self.count : self.count + len(buffer)] or self._source.read(len(buffer))
        buffer[: len(data)] = data
        self.count += len(data)
        if self._check:
            self._check(self.count)
        return len(data)


def read_file(source: str | os.PathLike[str] | IO[Any], request: Request) -> Cells:
    """Read a file, pipe, open file or folder of Parquet in one pass, writing nothing to disk."""
    try:
        if isinstance(source, io.TextIOBase):
            text = _whole(source, request).encode("utf-8", "surrogateescape")
            return _read(io.BytesIO(codecs.BOM_UTF8 + text.removeprefix(codecs.BOM_UTF8)), request)
        if not isinstance(source, str | os.PathLike):
            return _read(source, request)
        path = Path("/dev/stdin" if source == "-" else source)
        if path.is_dir():
            _refuse_skipping(request.reading.skip_rows or request.reading.skip_footer, request)
            return read_partitions(path, request)
        with path.open("rb") as file:
            return _read(file, request)
    except (gzip.BadGzipFile, EOFError, zlib.error):
        raise request.error("the gzip data is damaged or cut off; fetch the file again") from None
    except OSError as error:
        raise request.error(f"cannot read the table: {error.strerror}; check the path") from None
    except UnicodeError:
        raise request.error(
            f"the text is cut off, or not in the encoding it was read as; {encoding_advice()}"
        ) from None


def _read(file: IO[bytes], request: Request) -> Cells:
    stream = packed = _Stream(file)
    if packed.start.startswith(b"\x1f\x8b"):

        def check(unpacked: int) -> None:
            if expands_too_far(packed.count, unpacked):
                raise request.error(TOO_EXPANSIVE)

        stream = _Stream(gzip.GzipFile(fileobj=io.BufferedReader(packed)), check)
    is_workbook = stream.start.startswith(b"PK\x03\x04")
    if request.reading.sheet is not None and not is_workbook:
        raise request.error(f"this is not an xlsx workbook; leave out {argument('sheet')}")
    if is_workbook or PARQUET_START.match(stream.start):
        if not is_workbook:
            _refuse_skipping(request.reading.skip_rows or request.reading.skip_footer, request)
        if stream is not packed or not file.seekable():
            file = io.BytesIO(_whole(io.BufferedReader(stream), request))
        return read_workbook(file, request) if is_workbook else read_parquet(file, request)
    for magic, what in _OTHER_FORMATS.items():
        if re.match(magic, stream.start):
            raise request.error(f"this is {what}")
    return _read_text(stream, request)


def _refuse_skipping(rows: int | None, request: Request) -> None:
    if rows:
        raise request.error(
            "this format has no title or footer; "
            f"leave out {argument('skip_rows')} and {argument('skip_footer')}"
        )


def _whole(stream: IO[Any] | io.TextIOBase, request: Request) -> Any:
    pieces, size = [stream.read(0)], 0
    while piece := stream.read(1 << 20):
        pieces.append(piece)
        if (size := size + len(piece)) > MAX_BYTES_IN_MEMORY:
            raise request.error(
                f"over the limit of {MAX_BYTES_IN_MEMORY >> 20} MiB for a table that must be "
                "held in memory; use CSV, JSON Lines, or a Parquet file that is not piped"
            )
    return pieces[0].join(pieces)


def _encoding(start: bytes, named: str | None) -> str:
    for encoding, marks in _BYTE_ORDER_MARKS.items():
        if start.startswith(marks):
            return encoding
    if named not in (None, "utf-16", "utf-32"):
        return str(named)
    # Without a mark, wide text shows by the zero bytes in its digits and separators.
    zeros = [start[offset::4].count(0) * 4 / max(len(start), 1) for offset in range(4)]
    if zeros[2] > 0.9 and zeros[3] > 0.9 and zeros[0] < 0.5:
        return "utf-32-le"
    if zeros[0] > 0.9 and zeros[1] > 0.9 and zeros[3] < 0.5:
        return "utf-32-be"
    even, odd = zeros[0] + zeros[2], zeros[1] + zeros[3]
    if abs(even - odd) > 0.5:
        return "utf-16-le" if odd > even else "utf-16-be"
    return named or "utf-8"


def _read_text(stream: _Stream, request: Request) -> Cells:
    encoding = _encoding(stream.start, request.reading.encoding)
    start = stream.start.decode(encoding, "replace")
    controls = len(re.findall("[\x01-\x08\x0e-\x19]", start))
    if controls > len(start) / 20 and request.reading.separator is None:
        raise request.error("this is not text, Parquet or xlsx; save the table as CSV")
    # Bytes that do not decode are kept, and matter only if they are in an asked cell.
    text = io.TextIOWrapper(io.BufferedReader(stream, 1 << 16), encoding, "surrogateescape")
    skipped = request.reading.skip_rows
    start = io.StringIO(start, newline=None).read().split("\n", skipped)[-1]
    body = _PREAMBLE.sub("", start, count=1)
    if _JSON_DOCUMENT.match(body) or _JSON_LINES.match(body):
        _refuse_skipping(request.reading.skip_footer, request)
        skipped += start.count("\n", 0, len(start) - len(body))
    if _JSON_DOCUMENT.match(body):
        document = _whole(text, request).split("\n", skipped)[-1].rstrip().removesuffix("```")
        return read_records(json_document(document, skipped, request), request, "line")
    lines = islice(_lines(text, request), skipped, None)
    if _JSON_LINES.match(body):
        return read_records(json_lines(lines, skipped, request), request, "line")
    return read_delimited(lines, skipped, request)


def _lines(text: IO[str], request: Request) -> Iterator[str]:
    """Yield lines, emptying those that hold only spaces, a code fence or DOS's end mark."""
    number = empty = 0
    while line := text.readline(MAX_LINE + 1):
        number += 1
        if len(line) > MAX_LINE:
            raise request.error(
                f"over the limit of {MAX_LINE:,} characters in a line; check that this is a table",
                f"line {number}",
            )
        if line[0] in " \t\n`\x1a" and _FILLER.fullmatch(line):
            line, empty = "\n", empty + 1
            request.check_empty_rows(empty - (number - empty))
        yield line
