"""The CRS of an ASEG-GDF2 package: its PROJ record, or WKT in a .prj file."""

import contextlib
import re
from collections.abc import Iterable

from jaxinv.core.errors import argument, warn
from jaxinv.io import text
from jaxinv.io.geo import units
from jaxinv.io.geo.library import pyproj
from jaxinv.io.tables.layout import crs_comment

_NUMBER = r"[+-]?\d+\.?\d*(?:[eEdD][+-]?\d+)?"
# The system's name, the datum's, the ellipsoid's axis and shape, the prime meridian, the method and its numbers.
# Few files keep the widths that the standard gives these fields.
_RECORD = re.compile(
    rf"PROJ *(?P<names>.*?)\s+(?P<axis>63\d{{5}}\.?\d*)\s*(?P<shape>{_NUMBER})\s+(?P<meridian>{_NUMBER})"
    r"\s*(?P<method>[A-Za-z][A-Za-z ()_]*)?(?P<numbers>.*)"
)


def crs_comments(sources: Iterable[str], name: str) -> list[str]:
    """A comment that states the one CRS which these texts give. None, with a warning, if that is unclear."""
    stated = []
    for source in sources:
        if re.match(r"\s*[A-Z_]+\[", source):
            stated.append(source.strip())
        else:
            stated += [line.strip() for line in source.split("\n") if re.match(r"PROJ\s*\S", line)]
    if not stated:
        return []
    first, *others = map(_system, dict.fromkeys(stated))
    if first is not None and all(other is not None and first.equals(other) for other in others):
        return [crs_comment(first)]
    cause = "is not understood" if first is None else "is not the only one"
    warn(f"{name}: the projection {stated[0][:60]!r} {cause}, so it is not used. Pass {argument('--crs')}.")
    return []


def _system(stated: str) -> "pyproj.CRS | None":
    with contextlib.suppress(pyproj.exceptions.ProjError):
        if re.match(r"[A-Z_]+\[", stated):
            return pyproj.CRS.from_wkt(stated)
        record = _RECORD.fullmatch(stated)
        names = re.split(r"\s{2,}|\t", record["names"] if record else stated[4:].strip())
        if named := _named(names[0]):
            return named
        if record and text.to_float(record["meridian"]) == 0:
            return _from_parameters(record, names[0], _named(names[-1]))
    return None


def _named(name: str) -> "pyproj.CRS | None":
    """The CRS with just this name. PROJ by itself would settle for a similar one."""
    if re.fullmatch(r"[\w /().-]+", name):
        with contextlib.suppress(pyproj.exceptions.ProjError):
            found = pyproj.CRS.from_user_input(name)
            if "".join(units.words(found.name)) == "".join(units.words(name)):
                return found.to_2d()
    return None


def _from_parameters(record: re.Match[str], name: str, datum: "pyproj.CRS | None") -> "pyproj.CRS | None":
    numbers = [text.to_float(word) for word in re.findall(_NUMBER, record["numbers"])]
    in_feet = re.search(r"(?i)\b(ft|feet|foot)", name)
    if units.words(record["method"] or "") != ("transverse", "mercator") or len(numbers) < 5 or in_feet:
        return None
    if datum is None or not datum.is_geographic:
        shape = text.to_float(record["shape"])  # the inverse flattening or, in many files, the eccentricity
        datum = pyproj.CRS(proj="longlat", a=float(record["axis"]), **{"rf" if shape > 1 else "e": shape})
    latitude, longitude, scale, easting, northing = numbers[:5]
    if abs(latitude) > 90 or not 0.9 < scale < 1.1:
        return None
    method = pyproj.crs.coordinate_operation.TransverseMercatorConversion
    built = pyproj.crs.ProjectedCRS(
        method(latitude, longitude, easting, northing, scale), name, geodetic_crs=datum
    )
    code = built.to_epsg(min_confidence=70)  # the same in all but its name
    return pyproj.CRS.from_epsg(code) if code else built
