"""Parquet files, and the points of GeoParquet."""

import json
from typing import Any

import numpy as np

from jaxinv.core.errors import InputError, optional
from jaxinv.io import text
from jaxinv.io.geo.library import pyproj
from jaxinv.io.tables.layout import MAX_COLUMNS, Layout, crs_comment


def is_parquet(data: bytes) -> bool:
    """Whether a file's content is Parquet, whole or not. A text may start with the same four letters."""
    return data.startswith(b"PAR1") and (data.endswith(b"PAR1") or data[4:5] in (b"\x15", b"\x00"))


def read_layout(data: bytes, name: str) -> Layout:
    """The columns that hold one value in each row. Units come from a column's metadata or its name."""
    arrow = optional("pyarrow", "parquet")
    import pyarrow.parquet

    with text.refuse_errors(
        f"{name} is a damaged or cut-off Parquet file", remedy="Copy or export it again."
    ):
        file = pyarrow.parquet.ParquetFile(arrow.BufferReader(data), page_checksum_verification=True)
        count, width = file.metadata.num_rows, file.metadata.num_columns
        if width > MAX_COLUMNS or 8 * count * width > text.MAX_FILE_BYTES:
            limit = f"{text.MAX_FILE_BYTES / 1e9:g} GB"
            raise InputError(f"{name} has {count:,} rows of {width:,} columns, past the limit of {limit}.")
        table = file.read()
        layout = Layout([], [], np.arange(1, table.num_rows + 1))
        geometry = json.loads((table.schema.metadata or {}).get(b"geo", "{}"))
        columns: list[tuple[str, str, np.ndarray]] = []
        for field, column in zip(table.schema, table.columns):
            if field.name.startswith("__index_level_") or not count:  # the row labels of pandas
                continue
            if (found := _values(arrow, column)) is not None:
                stated = field.metadata or {}
                unit = found[1] or (stated.get(b"units") or stated.get(b"unit") or b"").decode()
                columns.append((field.name, unit, found[0]))
        if (primary := geometry.get("primary_column")) and count:
            places, layout.comments = _points(table[primary], geometry["columns"][primary])
            taken = {column[0].casefold() for column in columns}
            columns += [(axis, "", values) for axis, values in places.items() if axis not in taken]
    if not columns:
        raise InputError(f"{name} holds no rows of data.")
    layout.names, layout.units, layout.arrays = map(list, zip(*columns))
    return layout


def _values(arrow: Any, column: Any) -> tuple[np.ndarray, str] | None:
    """A column as `Columns` takes it, with any unit that its type implies. None for lists and raw bytes."""
    types = arrow.types
    if types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    kind = column.type
    if types.is_timestamp(kind) or types.is_date(kind):  # one with a zone is stored in UTC
        return column.to_numpy().astype("datetime64[ms]"), ""
    if types.is_time(kind) or types.is_duration(kind):
        ticks = column.cast("int32" if types.is_time32(kind) else "int64").to_numpy()
        return ticks / {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}[kind.unit], "s"
    if types.is_integer(kind) or types.is_floating(kind):
        return column.to_numpy(), ""  # nulls become NaN
    if types.is_decimal(kind) or types.is_boolean(kind) or types.is_null(kind):
        return column.cast("float64").to_numpy(), ""
    if "string" in str(kind) and not types.is_nested(kind):
        coded = column.cast("large_string").fill_null("").combine_chunks().dictionary_encode()
        return np.array([cell.strip() for cell in coded.dictionary.to_pylist()], object)[coded.indices], ""
    return None


def _points(column: Any, described: dict[str, Any]) -> tuple[dict[str, np.ndarray], list[str]]:
    """The coordinates of GeoParquet's points, and a comment that states their CRS."""
    cells = column.to_numpy()
    present = np.array([cell is not None for cell in cells])
    sizes = {len(cell) for cell in cells[present]}
    coordinates = None
    if described.get("encoding") == "WKB" and sizes in ({21}, {29}):
        # Well-known binary: a byte order, a type, and two or three coordinates.
        point = np.dtype([("order", "u1"), ("type", "<u4"), ("place", "<f8", (sizes.pop() // 8,))])
        points = np.frombuffer(b"".join(cells[present]), point)
        if (points["order"] == 1).all() and np.isin(points["type"], (1, 1001, 0x80000001)).all():
            coordinates = np.full((len(cells), points["place"].shape[1]), np.nan)
            coordinates[present] = points["place"]
    if coordinates is None:
        return {}, []
    crs = described.get("crs", "EPSG:4326")  # absent for longitudes and latitudes, and null if not known
    axes, comments = ("x", "y", "z"), []
    if crs is not None:
        system = pyproj.CRS.from_user_input(crs)
        axes = ("longitude", "latitude", "z") if system.is_geographic else ("easting", "northing", "z")
        comments = [crs_comment(system)]
    return dict(zip(axes, coordinates.T)), comments
