"""Which format a file is in, and the reader for it."""

import re
from pathlib import Path

from jaxinv.core.errors import InputError, argument
from jaxinv.io import text
from jaxinv.io.geo.library import pyproj
from jaxinv.io.grids import ermapper, esri, gdal, geosoft, gxf, netcdf, sidefiles, surfer, xyz
from jaxinv.io.grids.rasters import Raster

_HEAD_BYTES = 65_536
_SIGNATURES = {
    "netCDF": (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF"),
    "GeoTIFF": (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
    "Surfer binary": (b"DSBB", b"DSRB"),
}
_KEYWORDS = {
    "Surfer": r"(?m)^[ \t]*DSAA\b",
    "ESRI ASCII": r"(?im)^[ \t]*n(cols|rows)[ \t]+\S+\s+(ncols|nrows|[xy]llc|cellsize|nodata)|\A\s*n(cols|rows)\s",
    "ER Mapper": r"(?im)^[ \t]*DatasetHeader\s+Begin",
    "GXF": r"(?im)^[ \t]*#(POIN|ROWS)\w*\s+\"?\d+\"?\s*$(?s:.*)^[ \t]*#(POIN|ROWS|GRID)",
}
_BARE = {".hgt": "SRTM", ".flt": "ESRI binary", ".bil": "ESRI binary"}  # these have no header of their own
_ONLY_GRIDS = (".tif", ".tiff", ".grd", ".gxf", ".ers")


def _format(head: bytes, path: Path) -> str | None:
    """The format of a file that starts with `head`. None for a table, or for something unknown."""
    for kind, signatures in _SIGNATURES.items():
        if head.startswith(signatures):
            return kind
    if geosoft.recognises(head):
        return "Geosoft"
    try:
        content = text.decode(head, str(path))
    except InputError:
        return None
    return next((kind for kind, pattern in _KEYWORDS.items() if re.search(pattern, content)), None)


def is_grid(path: Path) -> bool:
    text.require_file(path, any_size=True)
    if text.suffix(path) in (*_BARE, *_ONLY_GRIDS) or ermapper.header_of(path):
        return True
    try:
        with open(path, "rb") as file:
            head = file.read(_HEAD_BYTES)
        if sidefiles.names(path)[0] != path.name:
            head = text.read_bytes(path)[:_HEAD_BYTES]
    except InputError:  # an archive of several files, such as a table with its definition
        return False
    kind = _format(head, path)
    return netcdf.holds_grid(text.read_bytes(path), str(path)) if kind == "netCDF" else kind is not None


def read_raster(path: Path, variable: str | None, crs: "pyproj.CRS | None") -> Raster:
    """Read any grid file with its side files. `crs` is the caller's, which only a table of nodes needs to know."""
    return sidefiles.complete(_read(path, variable, crs), path)


def _read(path: Path, variable: str | None, crs: "pyproj.CRS | None") -> Raster:
    text.require_file(path)
    name, suffix = str(path), text.suffix(path)
    if header := ermapper.header_of(path):
        return ermapper.read(header, variable)
    data = sidefiles.read_bare(path) if suffix in _BARE else text.read_bytes(path)
    kind = _BARE.get(suffix) or _format(data[:_HEAD_BYTES], path)
    whole, stem = sidefiles.names(path)
    # A world file takes the first and last letters of the extension, or all of them, and a "w".
    world = [f"{stem}{suffix[:2]}{suffix[-1:]}w", whole + "w", stem + ".wld"]
    match kind:
        case "netCDF":
            return netcdf.read(data, name, variable)
        case "GeoTIFF":
            if side := sidefiles.find(path.parent, whole + ".aux.xml"):
                sidefiles.read_xml(side)  # GDAL would pass over a damaged one, and lose its value for blanks
            wanted = {".tif.aux.xml": [whole + ".aux.xml"], ".tfw": world, ".tif.msk": [whole + ".msk"]}
            return gdal.read_geotiff(data, name, variable, sidefiles.contents(path.parent, wanted))
        case "ESRI binary":
            wanted = {".hdr": [stem + ".hdr", whole + ".hdr"], ".wld": world}
            return gdal.read_esri_binary(data, name, variable, sidefiles.contents(path.parent, wanted))
        case "ER Mapper":
            return ermapper.read(path, variable)
        case None if data and suffix in (".ers", ".gxf", ".tif", ".tiff"):
            raise InputError(
                f"{name} is damaged, cut off or misnamed: it lacks the header of a {suffix} file."
            )
        case None:
            return _read_table(data, path, variable, crs)
    if variable not in (None, "field", "1"):
        raise InputError(f"{name} holds one grid, with no name. Leave out {argument('variable')}.")
    match kind:
        case "SRTM":
            return gdal.read_srtm(data, name)
        case "Geosoft":
            return geosoft.read(data, path)
        case "Surfer binary":
            return surfer.read_binary(data, name)
    reader = {"Surfer": surfer.read_text, "ESRI ASCII": esri.read, "GXF": gxf.read}[kind]
    return reader(text.decode(data, name), name)


def _read_table(data: bytes, path: Path, variable: str | None, crs: "pyproj.CRS | None") -> Raster:
    content: bytes | str = data
    if not data.startswith(b"PK\x03\x04"):  # a workbook
        try:
            content = text.decode(data, str(path))
        except InputError:
            if not data.strip() or text.hints().encoding or data.startswith(b"!CBD"):
                raise
            raise InputError(
                f"{path} is damaged, or in no grid format that jaxinv reads: netCDF, GeoTIFF, Geosoft, ER Mapper "
                "(with its .ers file), Surfer, ESRI, GXF, SRTM or XYZ. gdal_translate converts most others."
            ) from None
    return xyz.read(content, path, variable, crs or sidefiles.prj_crs(path))
