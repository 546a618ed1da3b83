"""Geosoft's binary grids (.grd, version 2), as Oasis montaj writes them.

A header of 512 bytes is followed by "vectors", which are rows or columns, from the south-west corner.
"""

import struct
import zlib
from pathlib import Path

import numpy as np

from jaxinv.core.errors import InputError
from jaxinv.io import text
from jaxinv.io.geo.library import pyproj
from jaxinv.io.grids import rasters, sidefiles
from jaxinv.io.grids.rasters import Raster

_HEADER_BYTES = 512
_COMPRESSED = 1024  # added to the size of an element
_COLOUR = 3  # in place of the kind of number: 0 unsigned, 1 signed, 2 floating point
_BLOCK_HEADER_BYTES = 16


def recognises(data: bytes) -> bool:
    """The format has no signature, but its first five integers take few values."""
    if len(data) < 20:
        return False
    size, kind, length, vectors, order = struct.unpack_from("<5i", data)
    return (
        size & ~_COMPRESSED in (1, 2, 4, 8) and 0 <= kind <= 3 and min(length, vectors) > 0 < abs(order) < 5
    )


def read(data: bytes, path: Path) -> Raster:
    name = str(path)
    if len(data) < _HEADER_BYTES:
        raise InputError(f"{name} is a Geosoft grid that is cut off within its header.")
    size, kind, length, vectors, order = struct.unpack_from("<5i", data)
    along, between, west, south, rotation, base, multiplier = struct.unpack_from("<7d", data, 20)
    compressed, size = size & _COMPRESSED, size & ~_COMPRESSED
    if kind == _COLOUR:
        raise InputError(
            f"{name} is a Geosoft colour grid, which is a picture. Export the values themselves."
        )
    if rotation % 360:
        rasters.refuse_rotation(name, rotation)
    if abs(order) != 1:
        raise InputError(
            f"{name} has the Geosoft storage order {order}, which is not read. Export it as GXF."
        )
    if (kind == 2 and size < 4) or not multiplier or not np.isfinite([base, multiplier]).all():
        raise InputError(f"{name} is a Geosoft grid with a damaged header.")
    shape = rasters.check_shape(vectors, length, name)
    dtype = np.dtype(f"<{'f' if size == 8 else 'uif'[kind]}{size}")
    needed = vectors * length * size
    body = _inflate(data, needed, name) if compressed else data[_HEADER_BYTES:]
    values = rasters.shaped(np.frombuffer(body, dtype, min(needed, len(body)) // size), shape, name)
    if dtype.kind == "f":
        values[values <= -0.99e32] = np.nan
    else:
        values[values == (np.iinfo(dtype).max if dtype.kind == "u" else -np.iinfo(dtype).max)] = np.nan
    values = values / multiplier + base
    values, dx, dy = (values, along, between) if order == 1 else (values.T, between, along)
    x, y = rasters.axis(west, dx, values.shape[1], name), rasters.axis(south, dy, len(values), name)
    return _with_projection(Raster(x, y, values), path)


def _inflate(data: bytes, needed: int, name: str) -> bytes:
    """Join the zlib blocks, whose offsets and sizes are listed after the header."""
    if needed > text.expansion_limit(len(data)):
        raise InputError(f"{name} would expand to {needed / 1e6:,.0f} MB. Export it without compression.")
    body = bytearray()
    remedy = "If it opens in Oasis montaj, export it without compression."
    fault = (
        f"{name} is a compressed Geosoft grid that is damaged, cut off, or packed with LZRW1 in place of zlib"
    )
    with text.refuse_errors(fault, (struct.error, zlib.error, ValueError), remedy):
        (blocks,) = struct.unpack_from("<I", data, _HEADER_BYTES + 8)
        offsets = np.frombuffer(data, "<i8", blocks, _HEADER_BYTES + 16).tolist()
        sizes = np.frombuffer(data, "<i4", blocks, _HEADER_BYTES + 16 + 8 * blocks).tolist()
        for offset, size in zip(offsets, sizes):
            if len(body) >= needed:
                break
            stream = zlib.decompressobj()
            # The last block may be padded to its full size of 64 kB.
            body += stream.decompress(data[offset + _BLOCK_HEADER_BYTES : offset + size], needed + 65_536)
            if not stream.eof:
                raise ValueError("a block is incomplete")
    return bytes(body)


def _with_projection(raster: Raster, path: Path) -> Raster:
    whole, stem = sidefiles.names(path)
    if (side := sidefiles.find(path.parent, whole + ".xml", stem + ".xml")) is None:
        binary = sidefiles.find(path.parent, whole + ".gi")
        return raster._replace(crs_fault=f"{binary} may hold a CRS, but is not read." if binary else "")
    # The file's history may hold other projections.
    element = sidefiles.read_xml(side).find(".//{*}georeference/{*}projection")
    if element is None:
        return raster
    if (unit := element.find("{*}units")) is not None and element.get("type") != "GEOGRAPHIC":
        scale = unit.get("unit_scale")
        # "m" is also what a grid gets whose unit nobody has set, so it says nothing without a projection.
        if scale and unit.get("name") != "dega" and (element.get("type") != "UNKNOWN" or scale != "1"):
            raster = raster._replace(axis_units=(f"{scale} m", f"{scale} m"))
    if element.get("type") == "UNKNOWN":
        return raster
    try:
        crs: pyproj.CRS | None = pyproj.CRS.from_epsg(element.get("wellknown_epsg", ""))
    except pyproj.exceptions.ProjError:
        crs = sidefiles.crs_named(element.get("name", ""))
    if crs is not None and crs.is_geographic and element.get("type") == "PROJECTED":  # only the datum's code
        crs = None
    fault = f"{side} names the CRS {element.get('name')!r}, which is not known."
    return raster._replace(crs=crs, crs_fault="" if crs else fault)
