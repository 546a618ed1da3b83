"""The files that lie beside a grid and describe it: .prj, .aux.xml, world files and headers."""

import os
import re
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from jaxinv.core.errors import InputError, warn
from jaxinv.io import text
from jaxinv.io.geo import units
from jaxinv.io.geo.library import pyproj
from jaxinv.io.grids import gdal
from jaxinv.io.grids.rasters import Raster

_ANY_GRID = b"ncols 2\nnrows 2\nxllcorner 0\nyllcorner 0\ncellsize 1\n0 0\n0 0\n"


def names(path: Path) -> tuple[str, str]:
    """A file's name without the ending of its compression, and that without its extension."""
    suffix = text.suffix(path)
    whole = path.name if path.suffix.lower() == suffix else path.stem
    return whole, whole[: len(whole) - len(suffix)]


def find(folder: Path, *wanted: str) -> Path | None:
    """The first of these files that exists, in any letter case: many were named on Windows."""
    listed = {entry.lower(): entry for entry in os.listdir(folder)} if os.access(folder, os.R_OK) else {}
    spellings = (spelling for name in wanted for spelling in (name, listed.get(name.lower(), name)))
    return next((folder / spelling for spelling in spellings if os.path.isfile(folder / spelling)), None)


def contents(folder: Path, wanted: dict[str, list[str]]) -> dict[str, bytes]:
    """For each key, the content of the first of its files that exists and is not empty."""
    found = {key: find(folder, *options) for key, options in wanted.items()}
    return {key: data for key, side in found.items() if side and (data := text.read_bytes(side))}


def read_bare(path: Path) -> bytes:
    """A file of bare numbers. Only its name tells if it is compressed, as its first bytes may be anything."""
    text.require_file(path)
    return path.read_bytes() if names(path)[0] == path.name else text.read_bytes(path)


def read_xml(path: Path) -> ElementTree.Element:
    with text.refuse_errors(f"{path} is damaged", remedy="Mend or remove this side file."):
        return ElementTree.fromstring(text.read_text(path).strip())


def crs_named(name: str) -> "pyproj.CRS | None":
    """The CRS that bears exactly this name. PROJ alone would also take one with a similar name."""
    try:
        crs = pyproj.CRS.from_user_input(name) if re.fullmatch(r"[\w /().'-]{3,}", name) else None
    except pyproj.exceptions.ProjError:
        return None
    return crs if crs and "".join(units.words(crs.name)) == "".join(units.words(name)) else None


def complete(raster: Raster, path: Path) -> Raster:
    """The raster with the CRS and the unit that it lacks, from a .prj or GDAL's .aux.xml beside its file."""
    whole, stem = names(path)
    if raster.crs is None and (prj := find(path.parent, stem + ".prj", whole + ".prj")):
        raster = _with_prj(raster, prj)
    if (raster.crs is None or not raster.units) and (side := find(path.parent, whole + ".aux.xml")):
        root = read_xml(side)
        raster = raster._replace(units=raster.units or root.findtext("PAMRasterBand/UnitType", ""))
        if raster.crs is None and (wkt := root.findtext("SRS")):
            raster = _with_crs(raster, _parsed(wkt), side)
    return raster


def prj_crs(path: Path) -> "pyproj.CRS | None":
    """The CRS that the side files of a grid state, before the grid is read."""
    return complete(Raster(np.zeros(0), np.zeros(0), np.zeros((0, 0))), path).crs


def _parsed(content: str) -> "pyproj.CRS | None":
    try:
        return pyproj.CRS.from_user_input(content.strip())
    except pyproj.exceptions.ProjError:
        return None


def _with_crs(raster: Raster, crs: "pyproj.CRS | None", side: Path) -> Raster:
    return raster._replace(crs=crs, crs_fault="" if crs else f"{side} holds no CRS that can be read.")


def _with_prj(raster: Raster, prj: Path) -> Raster:
    try:
        content = text.read_text(prj)
    except InputError:
        return _with_crs(raster, None, prj)
    if not re.match(r"(?i)\s*Projection\s", content):
        return _with_crs(raster, _parsed(content), prj)
    # ArcInfo's older form, with a keyword on each line.
    keywords = dict(re.findall(r"(?m)^\s*(\w+)[ \t]+(\S+)", content.upper()))
    if keywords.get("UNITS") == "DS":
        raster = raster._replace(x=raster.x / 3600, y=raster.y / 3600)  # seconds of arc
    if (heights := keywords.get("ZUNITS", "NO")) != "NO":
        raster = raster._replace(units=raster.units or heights.lower())
    crs = gdal.crs_of("AAIGrid", {"grid.asc": _ANY_GRID, "grid.prj": content.strip().encode()})
    return _with_crs(raster, None if crs is None or crs.is_engineering else gdal.identified(crs), prj)


def write_prj(path: Path, crs: "pyproj.CRS") -> None:
    try:
        wkt = crs.to_wkt("WKT1_ESRI")
    except pyproj.exceptions.CRSError:
        wkt = None
    # ESRI's dialect has no words for some projections, nor for a stated shift to another datum.
    if not wkt or crs.is_bound:
        wkt = crs.to_wkt("WKT1_GDAL") if crs.is_bound else crs.to_wkt()
    path.with_suffix(".prj").write_text(wkt, encoding="utf-8")


def clear_stale(path: Path, *, has_crs: bool, keep: set[str]) -> None:
    """Keep the side files of an older grid from describing the new one at `path`."""
    for name in {path.name + ".aux.xml", path.name + ".msk"} - keep:
        path.with_name(name).unlink(missing_ok=True)
    if not has_crs and (prj := path.with_suffix(".prj")).is_file():  # it may belong to another file too
        warn(
            f"{path.name} has no CRS, but readers will take the one in {prj.name}. Remove that if it is wrong."
        )
