"""ER Mapper grids: a text header (.ers) beside a file of bare numbers, in which the bands alternate row by row.

GDAL is asked only for the CRS. It would ignore a rotation, read zeros past the end of a cut-off file, and open
whatever file the header names.
"""

import re
from pathlib import Path, PureWindowsPath

import numpy as np

from jaxinv.core.errors import InputError, warn
from jaxinv.io import text
from jaxinv.io.grids import gdal, rasters, sidefiles
from jaxinv.io.grids.rasters import Raster

_TYPES = {
    **{f"unsigned{8 * size}bitinteger": f"u{size}" for size in (1, 2, 4)},
    **{f"signed{8 * size}bitinteger": f"i{size}" for size in (1, 2, 4)},
    **{f"ieee{size}bytereal": f"f{size}" for size in (4, 8)},
}
_ORDERS = {"lsbfirst": "<", "msbfirst": ">"}
_CORNERS = (("Eastings", "Northings"), ("Longitude", "Latitude"), ("MetersX", "MetersY"))
_CRS_ONLY = """DatasetHeader Begin
DataSetType = ERStorage
CoordinateSpace Begin
Datum = "{}"
Projection = "{}"
Units = "{}"
CoordinateSpace End
RasterInfo Begin
NrOfLines = 1
NrOfCellsPerLine = 1
NrOfBands = 1
RasterInfo End
DatasetHeader End
"""


class _Header:
    """The entries of a header, by paths such as "RasterInfo.CellInfo.Xdimension"."""

    def __init__(self, path: Path) -> None:
        self.name = str(path)
        self.entries: dict[str, str] = {}
        self.bands: list[dict[str, str]] = []
        blocks: list[str] = []
        for line in text.read_text(path).split("\n"):
            if block := re.fullmatch(r"(?i)\s*(\w+)\s+(Begin|End)\s*(#.*)?", line):
                blocks = [*blocks, block[1].lower()] if block[2].lower() == "begin" else blocks[:-1]
                if blocks[1:] == ["rasterinfo", "bandid"]:
                    self.bands.append({})
            elif entry := re.match(r'\s*(\w+)\s*=\s*(?:"([^"]*)"|([^#]*))', line):
                key, value = entry[1].lower(), (entry[2] or entry[3] or "").strip()
                self.entries[".".join([*blocks[1:], key])] = value
                if blocks[1:] == ["rasterinfo", "bandid"]:
                    self.bands[-1][key] = value
        if blocks:
            raise InputError(f"{path} is an ER Mapper header that is cut off: a block has no End.")

    def word(self, key: str, default: str | None = None) -> str:
        if (value := self.entries.get(key.lower(), default)) is None:
            raise InputError(f"{self.name}: the ER Mapper header has no {key}.")
        return value

    def number(self, key: str, default: str | None = None) -> float:
        """A number, or an angle written as degrees:minutes:seconds."""
        word = self.word(key, default)
        try:
            size = sum(abs(text.to_float(part)) / 60**at for at, part in enumerate(word.split(":")[:3]))
        except ValueError:
            raise InputError(f"{self.name}: {key} is {word[:40]!r}, which is not a number.") from None
        return -size if word.startswith("-") else size

    def choice(self, key: str, options: dict[str, str], default: str | None = None) -> str:
        if (word := self.word(key, default)).lower() not in options:
            raise InputError(f"{self.name}: the {key} {word[:40]!r} is not read. Export the grid as GeoTIFF.")
        return options[word.lower()]


def header_of(path: Path) -> Path | None:
    """The header whose data file `path` is."""
    whole, stem = sidefiles.names(path)
    if header := sidefiles.find(path.parent, whole + ".ers"):
        return header
    if text.suffix(path) != ".ers" and (header := sidefiles.find(path.parent, stem + ".ers")):
        content = text.read_text(header)
        if re.search(rf'(?i)DataFile\s*=\s*"{re.escape(whole)}"', content) and "ERStorage" in content:
            return header
    return None


def read(path: Path, band: str | None) -> Raster:
    """Read the grid that the header at `path` describes."""
    header, name = _Header(path), str(path)
    header.choice("DataSetType", {"erstorage": ""}, "ERStorage")
    header.choice("DataType", {"raster": ""}, "Raster")
    if (rotation := header.number("CoordinateSpace.Rotation", "0")) % 360:
        rasters.refuse_rotation(name, rotation)
    sizes = (header.number(f"RasterInfo.NrOf{what}") for what in ("Lines", "CellsPerLine"))
    rows, columns = rasters.check_shape(next(sizes), next(sizes), name)
    stored = _stored(header, path, rows, columns)
    described = (header.bands + [{}] * stored.shape[1])[: stored.shape[1]]
    at = rasters.band([own.get("value") or str(k + 1) for k, own in enumerate(described)], band, name)
    values = stored[:, at].astype(np.float64)
    null = header.number("RasterInfo.NullCellValue", "nan")
    values[values == (np.float32(null) if stored.dtype.str[1:] == "f4" else null)] = np.nan
    label, unit = described[at].get("value") or "field", described[at].get("units", "")
    x, y, angular = _nodes(header, rows, columns)
    raster = _with_crs(Raster(x, y, values, None, label, unit), header)
    if angular and raster.crs is not None and raster.crs.is_projected:
        raise InputError(
            f"{name} is a projected grid that is placed by latitude and longitude. Export it as GeoTIFF."
        )
    return raster._replace(axis_units=("deg", "deg")) if angular else raster


def _stored(header: _Header, path: Path, rows: int, columns: int) -> np.ndarray:
    """The numbers of the data file, by row, band and column."""
    wanted = PureWindowsPath(header.word("DataFile", "")).name or sidefiles.names(path)[1]
    if (source := sidefiles.find(path.parent, wanted, wanted + ".gz")) is None:
        raise InputError(f"{path} is only a header. Put its data file, {wanted}, beside it.")
    dtype = np.dtype(
        header.choice("ByteOrder", _ORDERS, "LSBFirst") + header.choice("RasterInfo.CellType", _TYPES)
    )
    bands, offset = header.number("RasterInfo.NrOfBands", "1"), header.number("HeaderOffset", "0")
    data = sidefiles.read_bare(source)
    needed = offset + rows * bands * columns * dtype.itemsize
    # Some writers fill the last block of 512 bytes.
    if not (bands >= 1 and offset >= 0 and len(data) in (needed, needed + -needed % 512)):
        raise InputError(
            f"{source} has {len(data):,} bytes, but {path.name} declares {needed:,.0f}. "
            "It is cut off, or belongs to another header."
        )
    return np.frombuffer(data, dtype, rows * int(bands) * columns, int(offset)).reshape(rows, -1, columns)


def _nodes(header: _Header, rows: int, columns: int) -> tuple[np.ndarray, np.ndarray, bool]:
    """The centres of the cells, from the top row down, and whether they are placed by angles."""
    given = (pair for pair in _CORNERS if f"rasterinfo.registrationcoord.{pair[0].lower()}" in header.entries)
    keys = next(given, _CORNERS[0])
    if keys[0] == "MetersX":
        warn(f"{header.name} has raw coordinates. MetersX and MetersY are taken as easting and northing.")
    east, north = (header.number(f"RasterInfo.RegistrationCoord.{key}") for key in keys)
    dx, dy = (header.number(f"RasterInfo.CellInfo.{axis}dimension") for axis in "XY")
    # The registered point is counted in cells from the top left corner of the first cell.
    column, row = (header.number(f"RasterInfo.RegistrationCell{axis}", "0") for axis in "XY")
    x = east + rasters.axis((0.5 - column) * dx, dx, columns, header.name)
    y = north - rasters.axis((0.5 - row) * dy, dy, rows, header.name)
    return x, y, keys[0] == "Longitude"


def _with_crs(raster: Raster, header: _Header) -> Raster:
    datum, projection, unit = (
        re.sub(r"[^\w:. /-]", "", header.word(f"CoordinateSpace.{key}", default))
        for key, default in (("Datum", "WGS84"), ("Projection", "RAW"), ("Units", ""))
    )
    stated = "" if unit.lower() in ("", "natural") else unit
    if projection.upper() in ("RAW", "LOCAL"):
        return raster._replace(axis_units=(stated, stated))
    made_up = _CRS_ONLY.format(datum, projection, unit or "METERS").encode()
    crs = gdal.crs_of("ERS", {"grid.ers": made_up, "grid": b"\0"})
    geodetic = projection.upper() == "GEODETIC"
    # For a projection that it does not know, GDAL may give the datum alone.
    if (
        crs
        and not crs.is_engineering
        and (crs.is_projected or geodetic or projection.upper().startswith("EPSG"))
    ):
        crs = gdal.identified(crs)
        feet = crs.is_projected and stated.upper() not in ("", "METERS", "METRES")
        return raster._replace(crs=crs, axis_units=(stated, stated) if feet else ("", ""))
    fault = f"{header.name} names the projection {projection} on the datum {datum}, which is not known."
    return raster._replace(crs_fault=fault, axis_units=("deg", "deg") if geodetic else (stated, stated))
