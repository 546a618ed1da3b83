"""Grid eXchange Files (GXF, up to revision 3): labels such as #POINTS, each above its value, and then #GRID."""

import csv
import re

import numpy as np

from jaxinv.core.errors import InputError, warn
from jaxinv.io import text
from jaxinv.io.geo.library import pyproj
from jaxinv.io.grids import gdal, rasters, sidefiles
from jaxinv.io.grids.rasters import Raster

# For each #SENSE: whether the stored rows are the map's columns, and the steps in which x and y are stored.
_SENSES = {
    1: (False, 1, 1),
    -1: (True, 1, 1),
    2: (True, 1, -1),
    -2: (False, 1, -1),
    3: (False, -1, -1),
    -3: (True, -1, -1),
    4: (True, -1, 1),
    -4: (False, -1, 1),
}
_LABELS = (
    "POINTS ROWS PTSEPARATION RWSEPARATION XORIGIN YORIGIN ROTATION SENSE DUMMY GTYPE TRANSFORM UNIT_LENGTH"
)
_ZERO, _DUMMY, _REPEAT = b'%!"'  # in compressed values


class _Header:
    """The lines under each label."""

    def __init__(self, content: str, name: str) -> None:
        self.name = name
        self.lines: dict[str, list[str]] = {}
        joined = re.sub(r"\\[ \t]*\n", "", content)  # a backslash continues a line
        for label, body in re.findall(r"(?ms)^[ \t]*#(\S*)(.*?)(?=^[ \t]*#|\Z)", joined):
            # A label may be shortened, down to four letters.
            known = (full for full in _LABELS.split() if len(label) >= 4 and full.startswith(label.upper()))
            self.lines[next(known, label.upper())] = [
                line.strip() for line in body.split("\n") if line.strip()
            ]

    def number(self, label: str, default: float | None = None) -> float:
        if label not in self.lines and default is not None:
            return default
        if not self.lines.get(label):
            raise InputError(f"{self.name}: the GXF header has no value for #{label}.")
        return self.parse(self.lines[label][0], label)

    def parse(self, word: str, label: str) -> float:
        try:
            return text.to_float(word.strip('", '))
        except ValueError:
            raise InputError(f"{self.name}: #{label} has {word[:40]!r}, which is not a number.") from None

    def fields(self, label: str) -> list[str]:
        """The parts of a value, which commas or spaces separate."""
        line = (self.lines.get(label) or [""])[0]
        return [word.strip('"') for word in re.findall(r'"[^"]*"|[^\s,]+', line)]


def read(content: str, name: str) -> Raster:
    if (start := re.search(r"(?im)^[ \t]*#GRID\b.*", content)) is None:
        raise InputError(f"{name} is a GXF file with no #GRID. It may be cut off.")
    header, body = _Header(content[: start.start()], name), content[start.end() :]
    shape = rasters.check_shape(header.number("ROWS"), header.number("POINTS"), name)
    if (rotation := header.number("ROTATION", 0)) % 360:
        rasters.refuse_rotation(name, rotation)
    if (sense := header.number("SENSE", 1)) not in _SENSES:
        raise InputError(f"{name}: #SENSE is {sense:g}, but must be 1 to 4 or -1 to -4.")
    if digits := header.number("GTYPE", 0):
        values = _expand(body, digits, shape, name)
    else:
        values = rasters.shaped(
            rasters.numbers(body, name, content.count("\n", 0, start.end()) + 1), shape, name
        )
        values[values == header.number("DUMMY", np.nan)] = np.nan
    scale, offset, unit = _transform(header)
    by_column, x_order, y_order = _SENSES[int(sense)]
    steps = header.number("PTSEPARATION", 1), header.number("RWSEPARATION", 1)
    values, (dx, dy) = (values.T, steps[::-1]) if by_column else (values, steps)
    if "PTSEPARATION" not in header.lines or "RWSEPARATION" not in header.lines:
        warn(f"{name} lacks #PTSEPARATION or #RWSEPARATION, so that spacing is 1. Add it if that is wrong.")
    if abs(sense) != 1:
        warn(
            f"{name} has #SENSE {sense:g}. Its origin is taken as the bottom left node, as the GXF standard says; "
            "GDAL takes it as the first node stored. Check the grid's position."
        )
    x = rasters.axis(header.number("XORIGIN", 0), dx, values.shape[1], name)
    y = rasters.axis(header.number("YORIGIN", 0), dy, len(values), name)
    return _with_crs(Raster(x, y, values[::y_order, ::x_order] * scale + offset, units=unit), header)


def _transform(header: _Header) -> tuple[float, float, str]:
    """The scale and offset that turn stored values into real ones, and the unit of those."""
    words = header.fields("TRANSFORM")
    scale, offset = (header.parse(word, "TRANSFORM") for word in [*words, *["1", "0"][len(words) :]][:2])
    if not scale or (words[2:] and re.fullmatch(r"[-+\d.eE]+", words[2])):
        raise InputError(
            f"{header.name}: #TRANSFORM must hold a scale, an offset and a unit, with decimal points."
        )
    return scale, offset, " ".join(words[2:])


def _expand(body: str, digits: float, shape: tuple[int, int], name: str) -> np.ndarray:
    """Decode numbers of `digits` characters in base 90. A repeat mark is followed by a count and a value."""
    if digits not in range(1, 9):
        raise InputError(f"{name}: #GTYPE is {digits:g}, but must be 0 to 8.")
    width = int(digits)
    lines = [line.strip() for line in body.split("\n") if not line.startswith("$")]  # "$" opens a comment
    codes = np.frombuffer("".join(lines).encode(), np.uint8)
    damaged = InputError(f"{name}: its compressed values are damaged or cut off.")
    if codes.size % width:
        raise damaged
    codes = codes.reshape(-1, width)
    blank, marks = codes[:, 0] == _DUMMY, np.flatnonzero(codes[:, 0] == _REPEAT)
    numeric = (codes.min(axis=1) >= _ZERO) & (codes.max(axis=1) < _ZERO + 90)
    if numeric.sum() + blank.sum() + marks.size != len(codes) or (marks + 2 >= len(codes)).any():
        raise damaged
    if not numeric[marks + 1].all() or (np.diff(marks) < 3).any():
        raise damaged
    values = (codes - float(_ZERO)) @ 90.0 ** np.arange(width)[::-1]
    values[blank] = np.nan
    counts = np.ones(len(codes))
    counts[marks], counts[marks + 1], counts[marks + 2] = 0, 0, values[marks + 1]
    rasters.check_count(int(counts.sum()), shape, name)
    return np.repeat(values, counts.astype(np.int64)).reshape(shape)


def _with_crs(raster: Raster, header: _Header) -> Raster:
    if words := header.fields("UNIT_LENGTH"):  # a name, and the metres in it
        by_name = len(words) == 1 and words[0][:1].isalpha() or words[0].lower().startswith("deg")
        unit = words[0] if by_name else f"{header.parse(words[-1], 'UNIT_LENGTH')!r} m"
        raster = raster._replace(axis_units=(unit, unit))
    lines = header.lines.get("MAP_PROJECTION", [])[:3]  # the CRS's name, its datum, and its method
    names = [(next(csv.reader([line[:1000]])) or [""])[0].strip() for line in lines]
    if not names or names[0].lower() in ("", "*unknown", "unknown"):
        return raster
    crs = sidefiles.crs_named(names[0]) or _from_parameters(lines, names)
    fault = f"{header.name} has the projection {names[0]!r}, which is not known."
    return raster._replace(crs=crs, crs_fault="" if crs else fault)


def _from_parameters(lines: list[str], names: list[str]) -> "pyproj.CRS | None":
    # The unit is left out, as false eastings and northings are in metres whatever the grid's unit is.
    made_up = "\n".join(
        ["#POINTS\n2\n#ROWS\n2\n#UNIT_LENGTH\nm,1\n#MAP_PROJECTION", *lines, "#GRID\n0 0\n0 0\n"]
    )
    crs = gdal.crs_of("GXF", {"grid.gxf": made_up.encode()}) if len(lines) > 1 else None
    if crs is None or crs.is_engineering or crs.is_geographic != (names[2:] in ([], ["Geographic"])):
        return None
    datum = sidefiles.crs_named(names[1])  # GDAL keeps only the ellipsoid
    if datum is None or not datum.is_geographic:
        return crs
    if crs.is_geographic:
        return datum
    return pyproj.CRS.from_json_dict(crs.to_json_dict() | {"base_crs": datum.to_2d().to_json_dict()})
