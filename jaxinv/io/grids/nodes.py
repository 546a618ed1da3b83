"""From a file's own axes to eastings and northings in metres."""

import re

from jaxinv.io.geo import units

_MULTIPLE = re.compile(r"(\d*\.?\d+(?:[eE][+-]?\d+)?)[\s*]+(\D.*)")


def axis_unit(spelling: str) -> units.Unit | None:
    """A unit as grids spell it. CF allows a multiple, such as "0.3048 metre"."""
    if (multiple := _MULTIPLE.fullmatch(spelling.strip())) and (base := units.unit(multiple[2])):
        return units.Unit(spelling, base.dimension, base.factor * float(multiple[1]))
    return units.unit(spelling)
