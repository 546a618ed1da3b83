"""The records of a .dat file, cut into the fields that its .dfn file defines."""

import io
import itertools
import re
import zipfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxinv.core.errors import InputError, warn
from jaxinv.io import text
from jaxinv.io.tables.cells import NUMBER, SEP, datum, trimmed
from jaxinv.io.tables.gdf2.crs import crs_comments
from jaxinv.io.tables.layout import MAX_COLUMNS, Layout
from jaxinv.io.tables.rows import warn_joined

_NOT_DATA = ("COMM", "PROJ", "TRNS")  # types of record
_CRS_FILES = (".prj", ".met")


class _Field(NamedTuple):
    name: str
    width: int
    is_text: bool
    unit: str
    null: str


def partner(path: Path, extension: str) -> Path | None:
    """The file of the same package with another extension, in any letter case, compressed or not."""
    stem = path.name[: path.name.lower().rfind(text.suffix(path))]
    for ending, packed in itertools.product((extension, extension.upper()), ("", ".gz", ".xz", ".bz2")):
        if (other := path.with_name(stem + ending + packed)).is_file():
            return other
    return None


def read_package(path: Path) -> Layout | None:
    """The table of the package that `path` belongs to, or None if it belongs to none."""
    if text.suffix(path) not in (".dat", ".dfn"):
        return None
    definitions, records = partner(path, ".dfn"), partner(path, ".dat")
    if definitions is None:
        return None
    if records is None:
        raise InputError(f"{path} defines an ASEG-GDF2 table, but the .dat file beside it is missing.")
    beside = [text.read_bytes(other) for end in _CRS_FILES if (other := partner(path, end))]
    return _layout(text.read_text(definitions), text.read_text(records), beside, str(records))


def read_zipped(data: bytes, name: str) -> Layout | None:
    """The table of a zipped package, or None if the zip holds none."""
    with text.refuse_errors(f"{name} is a damaged, cut-off or encrypted archive", text.ARCHIVE_ERRORS):
        archive = zipfile.ZipFile(io.BytesIO(data))
        found = [[m for m in text.members(archive) if m.lower().endswith(end)] for end in (".dfn", ".dat")]
        if not found[0]:
            return None
        if [len(names) for names in found] != [1, 1]:
            raise InputError(
                f"{name} must hold one .dfn and one .dat file. Unpack it, and name the one to read."
            )
        limit = text.expansion_limit(len(data))
        parts = [text.read_member(archive, names[0], limit, name) for names in found]
        others = [member for member in text.members(archive) if member.lower().endswith(_CRS_FILES)]
        beside = [text.read_member(archive, member, limit, name) for member in others[:4]]
    return _layout(text.decode(parts[0], name), text.decode(parts[1], name), beside, name)


def _fields(definitions: str, name: str) -> tuple[dict[str, list[_Field]], str]:
    """The fields of each record type, and the type that holds the data."""
    types: dict[str, list[_Field]] = {}
    unfinished = ""  # the type of data record whose definition has not reached its END DEFN
    for line in definitions.split("\n"):
        head = re.match(r"\s*DEFN[^;]*?RT\s*=\s*(\w*)[^;]*;(.*)", line, re.I)
        if not head:
            continue
        kind = head[1].upper()
        if not kind and not re.match(r"\s*RT\s*:", head[2], re.I):
            kind = unfinished  # many files name the type only on its first line
        unfinished = "" if kind in _NOT_DATA or re.search(r"END\s+DEFN", head[2], re.I) else kind
        fields = types.setdefault(kind, [])
        for entry in head[2].split(";"):
            if not entry.strip() or re.match(r"\s*END\s+DEFN", entry, re.I):
                continue
            match = re.match(r"\s*([^:]*?)\s*:\s*(\d{0,6})([AIFEDLGX])(\d{0,6})(?:\.\d+)?(.*)", entry, re.I)
            if not match:
                raise InputError(
                    f"{name}: its .dfn file has a field without a format: {entry.strip()[:60]!r}."
                )
            given = re.findall(r"(UNITS?|NULL|NAME)\s*=\s*([^,:]*)", match[5], re.I)
            extra = {key.upper()[:4]: value.strip() for key, value in given}
            count = int(match[2] or 1)
            if len(fields) + count > MAX_COLUMNS:
                raise InputError(f"{name} has more columns than the limit of {MAX_COLUMNS:,}.")
            details = (extra.get(key, "") for key in ("UNIT", "NULL"))
            field = _Field(match[1], int(match[4] or 1), match[3].upper() in "ALX", *details)
            names = [f"{field.name}[{at}]" for at in range(count)] if count > 1 else [field.name]
            fields += [field._replace(name=each) for each in names]
    kinds = [kind for kind in types if kind not in _NOT_DATA and types[kind]]
    if not kinds:
        raise InputError(f"{name}: its .dfn file defines no data record.")
    return types, max(kinds, key=lambda kind: len(types[kind]))


def _layout(definitions: str, records: str, beside: list[bytes], name: str) -> Layout:
    """`beside` holds the files that may state the CRS."""
    types, kind = _fields(definitions, name)
    others = tuple({"COMM", *types} - {kind, ""})
    if not any(field.is_text for field in [field for field in types[kind] if field.name.upper() != "RT"][:1]):
        others += _NOT_DATA  # even if they are not defined, as no row of data starts with a word
    numbered = [(row, line) for row, line in enumerate(records.split("\n"), 1) if line.strip()]
    projections = [line for _, line in numbered if line.startswith("PROJ")] if "PROJ" in others else []
    numbered = [(row, line) for row, line in numbered if not line.startswith(others)]
    if not numbered:
        raise InputError(f"{name} holds no rows of data.")
    fields = types[kind]
    if fields[0].name.upper() == "RT" and not (kind and numbered[0][1].startswith(kind)):
        fields = fields[1:]  # a record type without a name has no prefix in the data
    needed = max((at + 1 for at, field in enumerate(fields) if not field.is_text), default=0)
    ends = list(itertools.accumulate(field.width for field in fields))
    spans = list(zip([0, *ends], ends))

    def fixed(line: str) -> list[str] | None:
        if len(line) < ends[needed - 1] or len(line.rstrip()) > ends[-1] or "\t" in line:
            return None
        return [line[start:end].strip() for start, end in spans]

    def tabbed(line: str) -> list[str] | None:
        row = trimmed([cell.strip() for cell in line.split("\t")])
        whole = line.count("\t") >= needed - 1 and len(row) <= len(fields)
        return row + [""] * (len(fields) - len(row)) if whole else None

    def spaced(line: str) -> list[str] | None:
        row = line.strip().split(None, len(fields) - 1)
        if len(row) < needed or (len(row[-1].split()) > 1 and not fields[-1].is_text):
            return None
        return row + [""] * (len(fields) - len(row))

    def fits(row: list[str] | None) -> bool:
        checks = (f.is_text or datum(cell) for f, cell in zip(fields, row or []))
        return row is not None and all(checks)

    # Many files do not keep the widths that they declare, so splitting at blanks wins a tie.
    sample = [line for _, line in numbered[: -1 or None : max(1, len(numbered) // 100)]] or [numbered[0][1]]
    if not needed:
        raise InputError(f"{name}: its .dfn file defines no column of numbers.")
    ways = (tabbed, spaced, fixed) if "\t" in sample[0] else (spaced, fixed)
    aligned = all(len(line.rstrip()) <= ends[-1] <= len(line) and fits(fixed(line)) for line in sample)
    cut = fixed if aligned else max(ways, key=lambda way: sum(fits(way(line)) for line in sample))
    layout = Layout([field.name for field in fields], [], np.empty(0, int), [field.unit for field in fields])
    lines: list[str] = []
    joined = cut is not spaced or not fields[-1].is_text
    for row, line in numbered:
        if (parts := cut(line)) is not None:
            lines.append(SEP.join(parts))
            if not joined and (joined := len(parts[-1].split()) > 1):
                warn_joined(f"{name}, row {row}", len(fields), parts[-1])
        elif len(line.split()) > len(fields) or (cut is fixed and len(line.rstrip()) > ends[-1]):
            raise InputError(
                f"{name}, row {row}: holds more than the {len(fields)} fields of the .dfn file. Mend the row, "
                "or define the missing field there."
            )
        elif row == numbered[-1][0] and lines:
            warn(f"{name}, row {row}: the last row is cut off and is left out.")
            layout.dropped["cut-off last row"] = 1
        else:
            raise InputError(f"{name}, row {row}: does not hold the {len(fields)} fields of the .dfn file.")
    layout.lines, layout.rows = lines, np.array([row for row, _ in numbered[: len(lines)]])
    layout.nulls = {at: text.to_float(f.null) for at, f in enumerate(fields) if NUMBER.fullmatch(f.null)}
    sources = [*projections, *(data.decode("utf-8-sig", "replace") for data in beside)]
    layout.comments = crs_comments(sources, name)
    return layout
