"""From a file's bytes to its text, for every text format: compression, encodings and limits."""

import bz2
import codecs
import contextlib
import contextvars
import dataclasses
import gzip
import io
import lzma
import re
import shlex
import zipfile
import zlib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import IO, Any

from jaxinv.core.errors import IN_COMMAND, InputError, argument, setting
from jaxinv.io.geo.units import unit

MAX_FILE_BYTES = 4_000_000_000
MAX_EXPANSION = 200  # survey tables compress 4 to 20 times
FREE_EXPANSION_BYTES = 256_000_000  # up to this size a file may expand by any factor
MAX_LINE_CHARACTERS = 4_000_000
# What may be stated in place of a unit for a column of dates or times.
TIME_FORMS = ("ymd", "dmy", "mdy", "excel", "unix", "year", "hhmmss", "hhmm", "ms", "s", "min", "h", "day")

_Errors = tuple[type[Exception], ...]
ARCHIVE_ERRORS = (EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, RuntimeError, ValueError, OSError)
_COMPRESSED = (".gz", ".xz", ".bz2", ".zip")
_BINARY = {
    b"\xd0\xcf\x11\xe0": "an old Excel workbook (.xls); save it as .xlsx or CSV",
    b"\x89HDF": "a netCDF or HDF5 file, not text",
    b"CDF\x01": "a netCDF file, not text",
    b"CDF\x02": "a netCDF file, not text",
    b"CDF\x05": "a netCDF file, not text",
    b"PAR1\x15": "a Parquet file, not text",
    b"II*\x00": "a TIFF file, not text",
    b"MM\x00*": "a TIFF file, not text",
    b"PK\x03\x04": "a workbook or an archive, not text",
    b"%PDF": "a PDF document, not text",
    b"!CBD": "a Geosoft database; export it as XYZ or CSV",
}
_LOOKALIKES = {"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "\ufeff": "", "\u200b": ""}


@dataclasses.dataclass(frozen=True)
class Hints:
    """What the user says of the input files, through `reading` or the flags that every command has."""

    encoding: str | None = None
    decimal: str | None = None  # "point" or "comma"
    sheet: str | None = None
    dummies: tuple[str, ...] = ()
    units: Mapping[str, str] = dataclasses.field(default_factory=dict)  # by column name or number


_HINTS: contextvars.ContextVar[Hints | None] = contextvars.ContextVar("hints", default=None)


def hints() -> Hints:
    """The hints in force."""
    return _HINTS.get() or Hints()


def reading(
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    dummies: Sequence[str | float] | None = None,
    units: Mapping[str, str] | None = None,
) -> contextlib.AbstractContextManager[None]:
    """Tell every reader inside a ``with`` block what its file leaves unsaid.

    Args:
        encoding: The text's encoding, such as "cp1251".
        decimal: The decimal mark: "point" or "comma".
        sheet: The sheet of a workbook.
        dummies: Further marks of missing values.
        units: The unit of a column, by its name or its number from 1, as in ``{"z": "ft"}``. For dates and
            times it is their form, such as "dmy", "mdy" or "hhmmss".

    Returns:
        A context manager.

    Example:
        >>> from jaxinv import io
        >>> with reading(units={"height_m": "ft"}):
        ...     feet = io.read_survey("examples/data/survey.csv")
        >>> float((feet.coordinates[2] / io.read_survey("examples/data/survey.csv").coordinates[2]).max().round(4))
        0.3048
    """
    for column, spelling in (units or {}).items():
        if not column or (unit(spelling) is None and spelling not in TIME_FORMS):
            raise InputError(
                f"{column}={spelling}: give a column and a known unit, as in z=ft, g=um/s2 or tmi=nT."
            )
    if decimal not in (None, "point", "comma"):
        raise InputError(f"decimal must be 'point' or 'comma', not {decimal!r}.")
    marks = [dummies] if isinstance(dummies, str | int | float) else dummies or ()
    given = Hints(encoding, decimal, sheet, tuple(map(str, marks)), units or {})
    return setting(_HINTS, dataclasses.replace(hints(), **{k: v for k, v in vars(given).items() if v}))


def hint(name: str, value: object = None, *, flag: str | None = None) -> str:
    """One of the `Hints` as the caller would give it, for a message."""
    if IN_COMMAND.get():
        return argument(name, value, flag=flag)
    return f"io.reading({name}={'...' if value is None else repr(value)})"


def unit_hint(column: str, unit: str = "UNIT") -> str:
    """How the caller would state a column's unit, for a message."""
    return hint("units", {column: unit}, flag=f"--unit {shlex.quote(column)}={unit}")


def suffix(path: Path | str) -> str:
    """The extension in lower case, without that of compression: ".csv" for "a.CSV.gz"."""
    path = Path(path)
    return (path.with_suffix("") if path.suffix.lower() in _COMPRESSED else path).suffix.lower()


def read_text(path: Path | str) -> str:
    """The text of a file, compressed or not, in any common encoding.

    Lines end in "\\n" (split on that, not with ``splitlines``), and minus signs and spaces are ASCII.
    """
    return decode(read_bytes(path), str(path))


def to_float(word: str) -> float:
    """Like `float`, but also for Fortran's "1.0D3" and a decimal comma. Raises ValueError."""
    if "_" in word:
        raise ValueError(f"could not convert string to float: {word!r}")
    return float(word.replace("D", "e").replace("d", "e").replace(",", "."))


def require_file(path: Path | str, *, any_size: bool = False) -> None:
    """Refuse a path that is missing, a folder or too large."""
    path = Path(path)
    if path.is_dir():
        raise InputError(f"{path} is a folder, not a file. To run on each file in it, use jaxinv batch.")
    if not path.exists():
        raise InputError(f"{path} does not exist.")
    if (size := path.stat().st_size) > MAX_FILE_BYTES and not any_size:
        raise InputError(f"{path} holds {size / 1e9:.3g} GB; the limit is {MAX_FILE_BYTES / 1e9:g} GB.")


@contextlib.contextmanager
def refuse_errors(fault: str, kinds: _Errors = (Exception,), remedy: str = "") -> Iterator[None]:
    """Turn the errors of a library that reads a file into an `InputError`: "fault (error). remedy"."""
    try:
        yield
    except InputError:
        raise
    except kinds as error:
        raise InputError(f"{fault} ({error}). {remedy}".rstrip()) from error


def read_bytes(path: Path | str) -> bytes:
    """The content of a file, with gzip, xz, bzip2 or a zip of one file undone. Workbooks stay as they are."""
    require_file(path)
    with open(path, "rb") as file:
        data = _read_limited(file, MAX_FILE_BYTES, path)
    limit = expansion_limit(len(data))
    with refuse_errors(f"{path} is a damaged, cut-off or encrypted archive", ARCHIVE_ERRORS):
        for _ in range(3):
            if (stream := _decompressor(data, path)) is None:
                break
            with stream:
                data = _read_limited(stream, limit, path)
    return data


def expansion_limit(size: int) -> int:
    """The bytes to which a compressed file of `size` bytes may expand."""
    return min(MAX_FILE_BYTES, max(FREE_EXPANSION_BYTES, MAX_EXPANSION * size))


def members(archive: zipfile.ZipFile) -> list[str]:
    """The files of a zip, without the ones that operating systems add."""
    names = (name for name in archive.namelist() if not name.endswith("/"))
    return [name for name in names if "__MACOSX" not in name and not Path(name).name.startswith(".")]


def read_member(archive: zipfile.ZipFile, name: str, limit: int, path: Path | str) -> bytes:
    with archive.open(name) as stream:
        return _read_limited(stream, limit, path)


def _decompressor(data: bytes, path: Path | str) -> Any:
    if data.startswith(b"\x1f\x8b"):
        return gzip.open(io.BytesIO(data))
    if data.startswith(b"\xfd7zXZ\x00"):
        return lzma.open(io.BytesIO(data))
    if re.match(rb"BZh\d1AY&SY", data):
        return bz2.open(io.BytesIO(data))
    if not data.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return None
    archive = zipfile.ZipFile(io.BytesIO(data))
    names = members(archive)
    if "[Content_Types].xml" in names or any(name.lower().endswith(".dfn") for name in names):
        return None
    names = [name for name in names if not re.match(r"(?i)readme|licen[cs]e", Path(name).name)]
    if len(names) != 1:
        listed = f" ({', '.join(names[:5])})" if names else ""
        raise InputError(f"{path} holds {len(names)} files{listed}. Unpack it, and name the one to read.")
    return archive.open(names[0])


def _read_limited(stream: IO[bytes], limit: int, path: Path | str) -> bytes:
    content = io.BytesIO()
    while piece := stream.read(1 << 20):
        content.write(piece)
        if content.tell() > limit:
            remedy = "If it is data, unpack it first."
            raise InputError(f"{path} expands past the limit of {limit / 1e6:,.0f} MB. {remedy}")
    return content.getvalue()


def decode(data: bytes, name: str) -> str:
    """Bytes as text, as in `read_text`. `name` is for messages."""
    for magic, what in _BINARY.items():
        if data.startswith(magic):
            raise InputError(f"{name} is {what}.")
    encoding = hints().encoding or _wide_encoding(data)
    try:
        # A byte order mark would make every character of the text take two bytes.
        text = data.decode(encoding or "utf-8-sig")
    except LookupError:
        raise InputError(f"The encoding {encoding} is not known. Try utf-8, cp1251 or cp1252.") from None
    except UnicodeError as error:
        if encoding:
            raise InputError(
                f"{name} is not valid {encoding} text. Name its encoding with {hint('encoding')}."
            ) from error
        text = data.decode(_guess_code_page(data), errors="replace")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if text.endswith(("\x1a", "\x00", "\x1a\n")):  # DOS's end-of-file mark, and padding
        text = text[: max(text.rfind("\x1a\n"), 0) or None].rstrip("\x1a\x00")
    if binary := [at for at in map(text.find, "\x00\x01\x02\x1e\x1f") if at >= 0]:
        row = text.count("\n", 0, min(binary)) + 1
        raise InputError(f"{name} is not a text file: row {row} holds binary data.")
    if not text.isascii():
        for odd, plain in _LOOKALIKES.items():
            text = text.replace(odd, plain)
    if not text or text.isspace():
        raise InputError(f"{name} is empty.")
    _check_line_lengths(text, name)
    return text


def _wide_encoding(data: bytes) -> str | None:
    """UTF-16 or UTF-32, told by a byte order mark or by zeros in every other byte."""
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    even, odd = data[0:4096:2].count(0), data[1:4096:2].count(0)
    if max(even, odd) > min(len(data), 4096) / 8 and min(even, odd) <= max(even, odd) / 10:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _guess_code_page(data: bytes) -> str:
    """Cyrillic words are runs of high bytes; Western accents stand among ASCII letters."""
    high = b"\n".join(line for line in data[:1_000_000].splitlines() if not line.isascii())[:20_000]
    runs = sum(map(len, re.findall(rb"[\x80-\xff]{3,}", high)))
    accents = len(re.findall(rb"[A-Za-z][\xc0-\xff]|[\xc0-\xff][A-Za-z]", high))
    if runs <= accents:
        return "cp1252"

    def likeness(page: str) -> float:
        text = high.decode(page, errors="replace")
        return sum(text.count(letter) + 0.7 * text.count(letter.upper()) for letter in "оеаинтсрвл")

    return max(("cp1251", "cp866", "koi8-r"), key=likeness)


def _check_line_lengths(text: str, name: str) -> None:
    start = 0
    while start + MAX_LINE_CHARACTERS < len(text):
        end = text.rfind("\n", start, start + MAX_LINE_CHARACTERS + 1)
        if end < 0:
            row = text.count("\n", 0, start) + 1
            raise InputError(
                f"{name}, row {row}: longer than the limit of {MAX_LINE_CHARACTERS:,} characters."
            )
        start = end + 1
