"""A text table that is too long for memory, as a series of tables that each repeat its header."""

import bz2
import gzip
import lzma
import re
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from jaxinv.core.errors import InputError
from jaxinv.io import text
from jaxinv.io.tables.layout import FLIGHT, MARKER, find_layout
from jaxinv.io.tables.lines import split_lines
from jaxinv.io.tables.table import Table

_MARKERS = re.compile(rb"^[ \t]*(?:" + MARKER.pattern.encode() + rb")$", re.I | re.M)
_FLIGHTS = re.compile(rb"^[ \t]*(?:" + FLIGHT.pattern.encode() + rb")$", re.I | re.M)
_OPENERS = {b"\x1f\x8b": gzip.open, b"\xfd7zXZ\x00": lzma.open, b"BZh": bz2.open}
_SHORTEST_ROW, _BEST_COMPRESSION = 10, 30  # bytes; a factor that no table of readings reaches


def _open(path: Path) -> IO[bytes]:
    with open(path, "rb") as file:
        start = file.read(8)
    opener = next((each for magic, each in _OPENERS.items() if start.startswith(magic)), open)
    return opener(path, "rb")  # type: ignore[operator]


def _blocks(path: Path, size: int) -> Iterator[bytes]:
    """Whole lines, about `size` bytes at a time. A short remainder joins the last block."""
    limit, total = text.MAX_EXPANSION * path.stat().st_size + text.FREE_EXPANSION_BYTES, 0
    with (
        text.refuse_errors(f"{path} is a damaged or cut-off archive", text.ARCHIVE_ERRORS),
        _open(path) as file,
    ):
        block = b""
        while following := file.read(size) + file.readline(text.MAX_LINE_CHARACTERS):
            if (total := total + len(following)) > limit:
                raise InputError(
                    f"{path} expands past {limit / 1e6:,.0f} MB. If it is data, unpack it first."
                )
            if block and len(following) >= size:
                yield block
                block = b""
            block += following
        yield block


def opening(path: Path) -> bytes:
    """The first bytes of a file, with any compression undone."""
    return next(_blocks(path, 20_000))


def count_rows(path: Path, least: float) -> int:
    """The lines of a file. Zero if its size shows that they are under `least`, or if it cannot be cut at them."""
    compressed = path.suffix.lower() in (".gz", ".xz", ".bz2")
    if (
        not path.is_file()
        or path.stat().st_size * (_BEST_COMPRESSION if compressed else 1) < least * _SHORTEST_ROW
    ):
        return 0
    if b"\0" in opening(path):  # a workbook, a zip or UTF-16
        return 0
    return sum(block.count(b"\n") for block in _blocks(path, 1 << 22))


def tables(path: Path, size: int) -> Iterator[Table]:
    """The table in pieces of about `size` bytes. Their `rows` count from the start of the file."""
    header, marker, passed = b"", b"", 0
    flight: dict[bool, bytes] = {}  # the last "//Flight" line and the "//Date" line that holds
    for number, block in enumerate(_blocks(path, size)):
        before = header + b"".join(flight.values()) + marker
        lines = split_lines(text.decode(before + block, str(path)))
        table = Table(find_layout(lines, str(path), skipped=passed - before.count(b"\n")), str(path))
        del lines
        if not number:
            header = b"".join(line + b"\n" for line in block.split(b"\n", table.rows[0])[: table.rows[0] - 1])
        else:
            table.dropped.pop("above the header", None)
        if marker or not number:  # a Geosoft line goes on in the next piece
            marker = [marker, *(found[0].strip() + b"\n" for found in _MARKERS.finditer(block))][-1]
        if b"//" in block:
            flight |= {bool(found[1]): found[0].strip() + b"\n" for found in _FLIGHTS.finditer(block)}
        passed += block.count(b"\n")
        yield table
