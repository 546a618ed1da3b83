"""Golden Software's Surfer grids: version 6 as text and binary, and version 7."""

import struct
from pathlib import Path

import numpy as np

from jaxinv.core.errors import InputError
from jaxinv.io.grids import rasters
from jaxinv.io.grids.rasters import Raster

_BLANK = 1.70141e38


def read_text(content: str, name: str) -> Raster:
    before, _, after = content.partition("DSAA")
    numbers = rasters.numbers(after, name, before.count("\n") + 1)
    if numbers.size < 8:
        raise InputError(f"{name}: the Surfer header is cut off.")
    return _version6(numbers[:8], numbers[8:], name)


def read_binary(data: bytes, name: str) -> Raster:
    try:
        if data.startswith(b"DSRB"):
            return _version7(data, name)
        header = struct.unpack_from("<2h6d", data, 4)
    except struct.error:
        raise InputError(f"{name} is a damaged or cut-off Surfer grid.") from None
    return _version6(header, np.frombuffer(data, "<f4", (len(data) - 56) // 4, 56), name)


def _version6(header: np.ndarray | tuple[float, ...], values: np.ndarray, name: str) -> Raster:
    rows, columns = rasters.check_shape(header[1], header[0], name)
    x, y = np.linspace(header[2], header[3], columns), np.linspace(header[4], header[5], rows)
    return Raster(x, y, rasters.shaped(values, (rows, columns), name))


def _version7(data: bytes, name: str) -> Raster:
    sections: dict[bytes, int] = {}
    offset = 0
    while not {b"DATA", b"GRID"} <= sections.keys():  # fault lines may follow, with their own DATA
        tag, size = struct.unpack_from("<4sI", data, offset)
        sections[tag], offset = offset + 8, offset + 8 + size
    (revision,) = struct.unpack_from("<i", data, 8)
    rows, columns, west, south, dx, dy, low, _, _, blank = struct.unpack_from(
        "<2i8d", data, sections[b"GRID"]
    )
    shape = rasters.check_shape(rows, columns, name)
    rasters.check_count((min(offset, len(data)) - sections[b"DATA"]) // 8, shape, name)
    values = rasters.shaped(np.frombuffer(data, "<f8", rows * columns, sections[b"DATA"]), shape, name)
    # Revision 1 blanks every value from `blank` up. A writer that puts it below the data cannot mean that.
    values[values >= blank if revision == 1 and blank > low else values == blank] = np.nan
    return Raster(west + dx * np.arange(columns), south + dy * np.arange(rows), values)


def write(path: Path, raster: Raster) -> None:
    raster = rasters.ascending(raster, path)[0]
    present = raster.values[np.isfinite(raster.values)]
    ranges = (raster.x, raster.y, present if present.size else np.array([_BLANK]))
    header = ["DSAA", f"{raster.x.size} {raster.y.size}", *(f"{a.min():.17g} {a.max():.17g}" for a in ranges)]
    rasters.write_text(path, header, raster.values, _BLANK)
