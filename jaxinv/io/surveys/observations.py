"""The one entry for a file of stations, which tells its format and hands it to that reader."""

import codecs
from collections.abc import Callable
from pathlib import Path

from jaxinv.io import text
from jaxinv.io.surveys.formats import iaga, mgd77t, netcdf, scintrex, ubc
from jaxinv.io.surveys.formats.records import OPENING
from jaxinv.io.surveys.formats.ubc import Field
from jaxinv.io.tables import gdf2
from jaxinv.io.tables.binary.parquet import is_parquet
from jaxinv.io.tables.layout import find_layout
from jaxinv.io.tables.lines import split_lines
from jaxinv.io.tables.table import Table, parse_table

__all__ = ["Field", "is_plain_table", "read_stations"]


def read_stations(path: Path | str) -> tuple[Table, Field | None]:
    """Any file of stations as a table with plain column names, and the inducing field if it states one."""
    text.require_file(path)
    name = str(path)
    if layout := gdf2.read_package(Path(path)):
        return Table(layout, name), None
    data = text.read_bytes(path)
    if data.startswith(netcdf.MAGIC):
        return netcdf.read(data, name), None
    if data.startswith(b"PK\x03\x04") or is_parquet(data):
        return parse_table(data, name), None
    content = text.decode(data, name)
    del data
    if reader := _text_reader(content[:OPENING], name):
        return reader(content, name), None
    if observations := ubc.read(content, name):
        return observations
    lines = split_lines(content)
    del content  # so that no more than two copies of a large file are in memory at once
    return Table(find_layout(lines, name), name), None


def is_plain_table(path: Path, opening: bytes) -> bool:
    """Whether a file that starts with `opening` is a text table with no format of its own, to be read in pieces."""
    if opening.startswith(netcdf.MAGIC) or is_parquet(opening):
        return False
    start = opening[:OPENING].removeprefix(codecs.BOM_UTF8).decode("latin-1").replace("\r", "")
    if ubc.states_count(start) or _text_reader(start, str(path)):
        return False
    return not (text.suffix(path) in (".dat", ".dfn") and gdf2.partner(path, ".dfn"))


def _text_reader(opening: str, name: str) -> Callable[[str, str], Table] | None:
    if mgd77t.recognises(opening, name):
        return mgd77t.read
    if scintrex.recognises(opening):
        return scintrex.read
    return iaga.read if iaga.recognises(opening) else None
