"""Grids with even spacing: Surfer (text, 6 and 7 binary), ESRI ASCII and GeoTIFF."""

import re
import struct
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxinv.core.errors import InputError, argument, optional, warn
from jaxinv.io import text
from jaxinv.io.geo.library import pyproj

MAX_CELLS = 400_000_000
_SURFER_BLANK = 1.70141e38
_ESRI_ENTRY = re.compile(r"(?i)\s*(ncols|nrows|[xy]ll(?:corner|center)|cellsize|d[xy]|nodata\w*)[ \t]+(\S+)")


class Raster(NamedTuple):
    """Values by (y, x) at the nodes `x` and `y`, with NaN for blanks, in the file's own units."""

    x: np.ndarray
    y: np.ndarray
    values: np.ndarray
    crs: "pyproj.CRS | None" = None
    name: str = "field"
    units: str = ""


def check_shape(rows: float, columns: float, name: str) -> tuple[int, int]:
    if not (rows >= 2 and columns >= 2) or rows % 1 or columns % 1:
        raise InputError(f"{name}: a grid needs at least 2 by 2 nodes, and this has {rows:g} by {columns:g}.")
    if rows * columns > MAX_CELLS:
        raise InputError(f"{name} has {rows:,.0f} by {columns:,.0f} cells; the limit is {MAX_CELLS:,}.")
    return int(rows), int(columns)


def _numbers(content: str, name: str, first_row: int = 1) -> np.ndarray:
    plain = content.replace("D", "e").replace("d", "e").replace(",", ".")
    rows = []
    for row, line in enumerate(plain.split("\n"), first_row):
        try:
            rows.append(np.array(line.replace("_", "?").split(), dtype=np.float64))
        except ValueError as error:
            raise InputError(f"{name}, row {row}: {error}.") from None
    return np.concatenate(rows)


def _shaped(values: np.ndarray, shape: tuple[int, int], name: str) -> np.ndarray:
    if values.size != shape[0] * shape[1]:
        cause = " It may be cut off." if values.size < shape[0] * shape[1] else ""
        raise InputError(
            f"{name} declares {shape[0]} by {shape[1]} nodes but holds {values.size} values.{cause}"
        )
    with np.errstate(invalid="ignore"):
        return values.reshape(shape).astype(np.float64)


def _surfer6(header: np.ndarray | tuple[float, ...], values: np.ndarray, name: str) -> Raster:
    rows, columns = check_shape(header[1], header[0], name)
    x, y = np.linspace(header[2], header[3], columns), np.linspace(header[4], header[5], rows)
    return Raster(x, y, _shaped(values, (rows, columns), name))


def read_surfer_text(content: str, name: str) -> Raster:
    numbers = _numbers(content.replace("DSAA", "", 1), name)
    if numbers.size < 8:
        raise InputError(f"{name}: the Surfer header is cut off.")
    return _surfer6(numbers[:8], numbers[8:], name)


def read_surfer_binary(data: bytes, name: str) -> Raster:
    try:
        if data.startswith(b"DSBB"):
            header = struct.unpack_from("<2h6d", data, 4)
            return _surfer6(header, np.frombuffer(data, "<f4", (len(data) - 56) // 4, 56), name)
        sections: dict[bytes, int] = {}
        offset = 0
        while not {b"DATA", b"GRID"} <= sections.keys():  # fault lines may follow, with their own DATA
            tag, size = struct.unpack_from("<4sI", data, offset)
            sections[tag], offset = offset + 8, offset + 8 + size
        rows, columns, west, south, dx, dy, *_, blank = struct.unpack_from("<2i8d", data, sections[b"GRID"])
    except struct.error:
        raise InputError(f"{name} is a damaged or cut-off Surfer grid.") from None
    shape = check_shape(rows, columns, name)
    count = min(rows * columns, (len(data) - sections[b"DATA"]) // 8)
    values = _shaped(np.frombuffer(data, "<f8", count, sections[b"DATA"]), shape, name)
    values[values == blank] = np.nan
    return Raster(west + dx * np.arange(columns), south + dy * np.arange(rows), values)


def read_esri(content: str, name: str) -> Raster:
    header: dict[str, float] = {}
    end = 0
    while match := _ESRI_ENTRY.match(content, end):
        row = content.count("\n", 0, match.end()) + 1
        (header[match[1].lower().removesuffix("_value")],) = _numbers(match[2], name, row)
        end = match.end()
    try:
        shape = check_shape(header["nrows"], header["ncols"], name)
        axes = []
        for axis, count in zip("yx", shape):
            step = header[f"d{axis}"] if f"d{axis}" in header else header["cellsize"]
            centre = f"{axis}llcenter"
            first = header[centre] if centre in header else header[f"{axis}llcorner"] + step / 2
            axes.append(first + step * np.arange(count))
    except KeyError as error:
        raise InputError(f"{name}: the ESRI header has no {error}.") from None
    values = _shaped(_numbers(content[end:], name, content.count("\n", 0, end) + 1), shape, name)[::-1]
    values[values == header.get("nodata", np.nan)] = np.nan
    return Raster(axes[1], axes[0], values)


def read_geotiff(data: bytes, name: str, band: str | None) -> Raster:
    rasterio = optional("rasterio", "geotiff")
    damaged = text.refuse_errors(f"{name} is a damaged GeoTIFF file")  # GDAL's errors share no base class
    with damaged, warnings.catch_warnings(), rasterio.MemoryFile(data) as memory:
        warnings.simplefilter("ignore")
        with memory.open(driver="GTiff") as source:
            check_shape(source.height, source.width, name)
            at = _band([str(d or k + 1) for k, d in enumerate(source.descriptions)], band, name)
            raw = source.read(at + 1, masked=True).astype(np.float64).filled(np.nan)
            values = raw * source.scales[at] + source.offsets[at]
            step, crs = source.transform, source.crs and pyproj.CRS.from_wkt(source.crs.to_wkt())
            label = (source.descriptions[at] or "field", source.units[at] or "")
    if step.is_identity or step.b or step.d:
        raise InputError(
            f"{name} is rotated or has no coordinates. Make it north-up, for example with gdalwarp."
        )
    x = step.c + step.a * (np.arange(values.shape[1]) + 0.5)
    y = step.f + step.e * (np.arange(len(values)) + 0.5)
    return Raster(x, y, values, crs or None, *label)


def _band(names: list[str], wanted: str | None, name: str) -> int:
    numbers = [str(at + 1) for at in range(len(names))]
    for options in (names, numbers):
        if (wanted or "field") in options:
            return options.index(wanted or "field")
    if wanted is None and len(names) == 1:
        return 0
    raise InputError(f"{name} has the bands {', '.join(names[:30])}. Choose one with {argument('variable')}.")


def sidecar_crs(path: Path) -> "pyproj.CRS | None":
    """The CRS in the .prj file beside a grid."""
    sidecar = path.with_name(path.name[: path.name.lower().rfind(text.suffix(path))] + ".prj")
    if not sidecar.is_file():
        return None
    try:
        return pyproj.CRS.from_user_input(text.read_text(sidecar).strip())
    except (pyproj.exceptions.ProjError, InputError):
        warn(f"{sidecar} holds no CRS that can be read. Name it with {argument('crs')}.")
        return None


def _ascending(raster: Raster, path: Path) -> tuple[Raster, float, float]:
    """The raster with both axes ascending, and its two steps."""
    columns, rows = np.argsort(raster.x), np.argsort(raster.y)
    raster = raster._replace(x=raster.x[columns], y=raster.y[rows], values=raster.values[rows][:, columns])
    check_shape(rows.size, columns.size, path.name)
    steps = [float(axis[-1] - axis[0]) / (axis.size - 1) for axis in raster[:2]]
    if any(np.abs(np.diff(axis) - step).max() > 0.01 * step for axis, step in zip(raster[:2], steps)):
        raise InputError(f"{path.name}: this format needs evenly spaced nodes. Write netCDF (.nc) instead.")
    return raster, steps[0], steps[1]


def _write_text(
    path: Path, header: list[str], rows: np.ndarray, blank: float, crs: "pyproj.CRS | None"
) -> None:
    with open(path, "w", encoding="ascii", newline="\n") as file:
        file.write("\n".join(header) + "\n")
        for row in rows:
            file.write(" ".join(map(repr, np.where(np.isfinite(row), row, blank).tolist())) + "\n")
    if crs is not None:
        path.with_suffix(".prj").write_text(crs.to_wkt("WKT1_ESRI") or crs.to_wkt(), encoding="utf-8")


def write_surfer(path: Path, raster: Raster) -> None:
    raster = _ascending(raster, path)[0]
    present = raster.values[np.isfinite(raster.values)]
    ranges = (raster.x, raster.y, present if present.size else np.array([_SURFER_BLANK]))
    header = ["DSAA", f"{raster.x.size} {raster.y.size}", *(f"{a.min():.17g} {a.max():.17g}" for a in ranges)]
    _write_text(path, header, raster.values, _SURFER_BLANK, raster.crs)


def write_esri(path: Path, raster: Raster) -> None:
    raster, dx, dy = _ascending(raster, path)
    steps = [f"cellsize {dx!r}"]
    if not np.isclose(dx, dy, rtol=1e-7, atol=0):
        warn(f"{path.name} has oblong cells, which GDAL reads and ArcGIS does not.")
        steps = [f"dx {dx!r}", f"dy {dy!r}"]
    corner = [f"xllcorner {raster.x[0] - dx / 2:.17g}", f"yllcorner {raster.y[0] - dy / 2:.17g}"]
    header = [f"ncols {raster.x.size}", f"nrows {raster.y.size}", *corner, *steps, "NODATA_value -9999999.0"]
    _write_text(path, header, raster.values[::-1], -9999999.0, raster.crs)


def write_geotiff(path: Path, bands: list[Raster]) -> None:
    rasterio = optional("rasterio", "geotiff")
    first, dx, dy = _ascending(bands[0], path)
    crs = None if first.crs is None else first.crs.to_wkt()
    transform = rasterio.Affine(dx, 0, first.x[0] - dx / 2, 0, -dy, first.y[-1] + dy / 2)
    size = {"width": first.x.size, "height": first.y.size, "count": len(bands)}
    storage = {"driver": "GTiff", "dtype": "float64", "nodata": np.nan, "compress": "deflate"}
    # GDAL only logs a failed write, so the file is built in memory and written by Python, which raises.
    with rasterio.MemoryFile() as memory:
        with memory.open(crs=crs, transform=transform, **size, **storage) as target:
            for number, band in enumerate(bands, 1):
                target.write(_ascending(band, path)[0].values[::-1], number)
                target.set_band_description(number, band.name)
                target.set_band_unit(number, band.units)
        path.write_bytes(memory.getbuffer())
