"""ESRI ASCII grids."""

import re
from pathlib import Path

import numpy as np

from jaxinv.core.errors import InputError, warn
from jaxinv.io.grids import rasters
from jaxinv.io.grids.rasters import Raster

_ENTRY = re.compile(
    r"(?im)\s*^[ \t]*(ncols|nrows|[xy]ll(?:corner|center)|cellsize|d[xy]|nodata\w*)[ \t]+(\S+)"
)
_BLANK = -9999999.0


def read(content: str, name: str) -> Raster:
    header: dict[str, float] = {}
    end = first.start() if (first := _ENTRY.search(content, 0, 10_000)) else 0
    while match := _ENTRY.match(content, end):
        row = content.count("\n", 0, match.end()) + 1
        (header[match[1].lower().removesuffix("_value")],) = rasters.numbers(match[2], name, row)
        end = match.end()
    try:
        shape = rasters.check_shape(header["nrows"], header["ncols"], name)
        axes = []
        for axis, count in zip("yx", shape):
            step = header[f"d{axis}"] if f"d{axis}" in header else header["cellsize"]
            centre = f"{axis}llcenter"
            start = header[centre] if centre in header else header[f"{axis}llcorner"] + step / 2
            axes.append(rasters.axis(start, step, count, name))
    except KeyError as error:
        raise InputError(f"{name}: the ESRI header has no {error}.") from None
    numbers = rasters.numbers(content[end:], name, content.count("\n", 0, end) + 1)
    values = rasters.shaped(numbers, shape, name)[::-1]
    values[values == header.get("nodata", np.nan)] = np.nan
    return Raster(axes[1], axes[0], values)


def write(path: Path, raster: Raster) -> None:
    raster, dx, dy = rasters.ascending(raster, path)
    steps = [f"cellsize {dx!r}"]
    if not np.isclose(dx, dy, rtol=1e-7, atol=0):
        warn(f"{path.name} has oblong cells, which GDAL reads and ArcGIS does not.")
        steps = [f"dx {dx!r}", f"dy {dy!r}"]
    corner = [f"xllcorner {raster.x[0] - dx / 2:.17g}", f"yllcorner {raster.y[0] - dy / 2:.17g}"]
    header = [f"ncols {raster.x.size}", f"nrows {raster.y.size}", *corner, *steps, f"NODATA_value {_BLANK}"]
    rasters.write_text(path, header, raster.values[::-1], _BLANK)
