"""What GDAL reads and writes for jaxinv: GeoTIFF, ESRI binary grids, SRTM tiles, and the CRSs of other formats.

GDAL never sees the user's folder. It gets copies in memory and one named driver, so that no file can send it on
to another file or to a URL.
"""

import contextlib
import re
import struct
import uuid
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any
from xml.sax.saxutils import escape

import numpy as np

from jaxinv.core.errors import InputError, argument
from jaxinv.io import text
from jaxinv.io.geo.library import pyproj
from jaxinv.io.grids import rasters
from jaxinv.io.grids.rasters import Raster

_TIFF_TYPE_BYTES = {3: 2, 4: 4, 5: 8, 8: 2, 9: 4, 10: 8, 11: 4, 12: 8, 16: 8, 17: 8}  # the others take one
_TAGS = ("positive", "standard_name")  # CF attributes, which GDAL carries as tags of a band


@contextlib.contextmanager
def _opened(driver: str, files: Mapping[str, bytes]) -> Iterator[Any]:
    """The dataset in the first of `files`, with the others beside it."""
    import rasterio

    folder = uuid.uuid4().hex
    with contextlib.ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings())
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        # Without this option GDAL drops the vertical CRS of an older GeoTIFF.
        stack.enter_context(rasterio.Env(GTIFF_REPORT_COMPD_CS="YES"))
        copies = [
            stack.enter_context(rasterio.MemoryFile(data, dirname=folder, filename=filename))
            for filename, data in files.items()
        ]
        yield stack.enter_context(copies[0].open(driver=driver))


def _crs(source: Any) -> "pyproj.CRS | None":
    return pyproj.CRS.from_wkt(source.crs.to_wkt(version="WKT2_2019")) if source.crs else None


def crs_of(driver: str, files: Mapping[str, bytes]) -> "pyproj.CRS | None":
    """The CRS that GDAL finds in a small made-up dataset, or None."""
    with contextlib.suppress(Exception), _opened(driver, files) as source:  # its errors share no base class
        return _crs(source)
    return None


def identified(crs: "pyproj.CRS") -> "pyproj.CRS":
    """EPSG's form of a CRS, with its usual name and its area of use, if there is one."""
    code = (crs.source_crs if crs.is_bound and crs.source_crs else crs).to_epsg()
    return pyproj.CRS.from_epsg(code) if code else crs


def read_geotiff(data: bytes, name: str, band: str | None, sides: Mapping[str, bytes]) -> Raster:
    """`sides` holds the side files by their endings: .tif.aux.xml, .tfw and .tif.msk."""
    files = {"grid.tif": data} | {"grid" + end: side for end, side in sides.items() if end != ".tif.msk"}
    with text.refuse_errors(f"{name} is a damaged or cut-off GeoTIFF file"):
        _check_tags(data)
        with _opened("GTiff", files) as source:
            raster = _raster(source, name, band)
        if ".tif.msk" in sides:
            with _opened("GTiff", {"mask.tif": sides[".tif.msk"]}) as mask:
                rasters.check_count(mask.height * mask.width, (raster.y.size, raster.x.size), f"{name}.msk")
                raster.values[mask.read(1) == 0] = np.nan
    return raster


def _check_tags(data: bytes) -> None:
    """Fail if a tag runs past the end of a TIFF. GDAL would skip it, and with it the CRS, scale or blank value."""
    order = "<" if data.startswith(b"II") else ">"
    # The types of an offset and of the number of tags, which are wider in BigTIFF.
    offset, number = ("Q", "Q") if b"+" in data[2:4] else ("I", "H")
    width = struct.calcsize(order + offset)
    (start,) = struct.unpack_from(order + offset, data, width)
    (tags,) = struct.unpack_from(order + number, data, start)
    start += struct.calcsize(order + number)
    directory = data[start : start + tags * (4 + 2 * width)]
    for tag, kind, count, place in struct.iter_unpack(f"{order}2H2{offset}", directory):
        size = count * _TIFF_TYPE_BYTES.get(kind, 1)
        if size > width and place + size > len(data):  # a short value stands in place of its offset
            raise EOFError(f"tag {tag} runs past its end")


def read_esri_binary(data: bytes, name: str, band: str | None, sides: Mapping[str, bytes]) -> Raster:
    """A .flt or .bil file. `sides` holds its .hdr, and its world file as .wld."""
    if ".hdr" not in sides:
        raise InputError(f"{name} holds bare numbers. Put its .hdr file beside it.")
    if ".wld" not in sides and not re.search(rb"(?i)ulxmap|xllc", sides[".hdr"]):
        raise InputError(f"{name}: its .hdr file gives no coordinates in ESRI's form. Convert it to GeoTIFF.")
    files = {"grid" + text.suffix(name): data} | {"grid" + end: side for end, side in sides.items()}
    with (
        text.refuse_errors(f"{name} or its .hdr file is damaged or cut off"),
        _opened("EHdr", files) as source,
    ):
        # GDAL would read zeros past the end.
        needed = source.height * source.width * source.count * np.dtype(source.dtypes[0]).itemsize
        if len(data) < needed:
            raise InputError(
                f"{name} is cut off: it has {len(data):,} bytes, and its .hdr declares {needed:,}."
            )
        return _raster(source, name, band)


def read_srtm(data: bytes, name: str) -> Raster:
    if not (tile := re.match(r"(?i)[NS]\d\d[EW]\d{3}", Path(name).name)):
        raise InputError(
            f"{name}: only its name says where an SRTM tile lies. Restore it, as in S26E028.hgt."
        )
    with (
        text.refuse_errors(f"{name} is a damaged or cut-off SRTM tile"),
        _opened("SRTMHGT", {f"{tile[0]}.hgt": data}) as source,
    ):
        return _raster(source, name, None)


def _raster(source: Any, name: str, band: str | None) -> Raster:
    rasters.check_shape(source.height, source.width, name)
    if source.tags(ns="OVERVIEWS"):  # GDAL would open that file as it looks for the mask
        raise InputError(f"{name} refers to another file for its overviews. Copy it with gdal_translate.")
    if band is None and source.colorinterp[0].name in ("red", "palette") and source.dtypes[0] == "uint8":
        raise InputError(
            f"{name} is a coloured picture, not a grid of values. Export the values themselves or, if a band "
            f"does hold them, pass {argument('variable', '1')}."
        )
    at = rasters.band([str(d or k + 1) for k, d in enumerate(source.descriptions)], band, name)
    if "complex" in source.dtypes[at]:
        raise InputError(f"{name} holds complex numbers. Export one real quantity.")
    step = source.transform
    if step.is_identity:
        raise InputError(
            f"{name} has no coordinates. Put its world file (.tfw) beside it, or georeference it."
        )
    if abs(step.b) * source.height > 1e-3 * abs(step.a) or abs(step.d) * source.width > 1e-3 * abs(step.e):
        rasters.refuse_rotation(name, np.degrees(np.arctan2(step.d, step.a)))
    stored = source.read(at + 1, masked=True).astype(np.float64).filled(np.nan)
    values = stored * source.scales[at] + source.offsets[at]
    # GDAL's transform is that of the cells' corners, also for a file marked "pixel is point".
    x = step.c + step.a * (np.arange(source.width) + 0.5)
    y = step.f + step.e * (np.arange(source.height) + 0.5)
    tags = source.tags(at + 1)
    label, unit = source.descriptions[at] or "field", source.units[at] or tags.get("units", "")
    return Raster(x, y, values, _crs(source), label, unit, attrs={k: tags[k] for k in _TAGS if k in tags})


def write_geotiff(path: Path, bands: list[Raster]) -> None:
    import rasterio

    first, dx, dy = rasters.ascending(bands[0], path)
    crs = None if first.crs is None else first.crs.to_wkt()
    transform = rasterio.Affine(dx, 0, first.x[0] - dx / 2, 0, -dy, first.y[-1] + dy / 2)
    size = {"width": first.x.size, "height": first.y.size, "count": len(bands)}
    storage = {"driver": "GTiff", "dtype": "float64", "nodata": np.nan, "compress": "deflate"}
    # GDAL only logs a failed write, so the file is built in memory and written by Python, which raises.
    with rasterio.MemoryFile() as memory:
        with memory.open(crs=crs, transform=transform, **size, **storage) as target:
            for number, band in enumerate(bands, 1):
                target.write(rasters.ascending(band, path)[0].values[::-1], number)
                target.set_band_description(number, band.name)
                target.set_band_unit(number, band.units)
                target.update_tags(number, **{key: band.attrs[key] for key in _TAGS if key in band.attrs})
        data = bytes(memory.getbuffer())
    path.write_bytes(data)
    if first.crs is not None and not _same_place(crs_of("GTiff", {"grid.tif": data}), first):
        # GeoTIFF has no keys for this CRS, so it goes in the side file, which GDAL prefers to the keys.
        side = f"<PAMDataset><SRS>{escape(first.crs.to_wkt())}</SRS></PAMDataset>\n"
        path.with_name(path.name + ".aux.xml").write_text(side, encoding="utf-8")


def _same_place(crs: "pyproj.CRS | None", raster: Raster) -> bool:
    """Whether `crs` puts the raster's corners where its own CRS does."""
    if crs is None or crs == raster.crs:
        return crs is not None
    corners = raster.x[[0, -1]], raster.y[[0, -1]]
    try:
        moved = pyproj.Transformer.from_crs(raster.crs, crs, always_xy=True).transform(*corners)
    except pyproj.exceptions.ProjError:
        return False
    return np.allclose(moved, corners, rtol=0, atol=1e-4 * (raster.x[1] - raster.x[0]))
