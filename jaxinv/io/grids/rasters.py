"""A grid as its file holds it, and the checks that the formats share."""

from collections.abc import Mapping
from pathlib import Path
from types import MappingProxyType
from typing import Any, NamedTuple, NoReturn

import numpy as np

from jaxinv.core.errors import InputError, argument
from jaxinv.io.geo.library import pyproj

MAX_CELLS = 400_000_000


class Raster(NamedTuple):
    """Values by (y, x) at the nodes `x` and `y`, with NaN for blanks, in the file's own units."""

    x: np.ndarray
    y: np.ndarray
    values: np.ndarray
    crs: "pyproj.CRS | None" = None  # with its vertical part, if it has one
    name: str = "field"
    units: str = ""
    axis_units: tuple[str, str] = ("", "")  # of x and y, where the file states them apart from the CRS
    attrs: Mapping[str, Any] = MappingProxyType({})
    extras: Mapping[str, Any] = MappingProxyType({})  # further coordinates, such as the height
    crs_fault: str = ""  # why a CRS that the file states could not be read


def check_shape(rows: float, columns: float, name: str) -> tuple[int, int]:
    if not (rows >= 2 and columns >= 2) or rows % 1 or columns % 1:
        raise InputError(f"{name}: a grid needs at least 2 by 2 nodes, and this has {rows:g} by {columns:g}.")
    if rows * columns > MAX_CELLS:
        raise InputError(f"{name} has {rows:,.0f} by {columns:,.0f} cells; the limit is {MAX_CELLS:,}.")
    return int(rows), int(columns)


def axis(first: float, step: float, count: int, name: str) -> np.ndarray:
    """The rising nodes that a header describes."""
    if not 0 < step < 1e30:
        raise InputError(f"{name}: its header gives a cell size of {step:g}, which must be positive.")
    return first + step * np.arange(count)


def refuse_rotation(name: str, degrees: float) -> NoReturn:
    raise InputError(
        f"{name} is a rotated grid ({degrees:g} degrees). Resample it north-up, in the program that made it or "
        "with gdalwarp."
    )


def numbers(content: str, name: str, first_row: int = 1) -> np.ndarray:
    """All the numbers in a text, which starts at `first_row` of its file."""
    plain = content.replace("D", "e").replace("d", "e").replace(",", ".").replace("_", "?")
    rows = []
    for at, line in enumerate(plain.split("\n")):
        try:
            rows.append(np.array(line.split(), dtype=np.float64))
        except ValueError:
            spelled = zip(line.split(), content.split("\n")[at].split())
            word = next((own for word, own in spelled if not _is_number(word)), line)
            raise InputError(f"{name}, row {first_row + at}: {word[:40]!r} is not a number.") from None
    return np.concatenate(rows)


def _is_number(word: str) -> bool:
    try:
        float(word)
    except ValueError:
        return False
    return True


def shaped(values: np.ndarray, shape: tuple[int, int], name: str) -> np.ndarray:
    """The values as a float64 array of the shape that the header declares."""
    check_count(values.size, shape, name)
    with np.errstate(invalid="ignore"):
        return values.reshape(shape).astype(np.float64)


def check_count(count: int, shape: tuple[int, int], name: str) -> None:
    if count != shape[0] * shape[1]:
        cause = " It may be cut off." if count < shape[0] * shape[1] else ""
        raise InputError(f"{name} declares {shape[0]} by {shape[1]} nodes but holds {count} values.{cause}")


def band(names: list[str], wanted: str | None, name: str) -> int:
    """The index of the band that the user wants, by its name or its number from 1."""
    for options in (names, [str(at + 1) for at in range(len(names))]):
        if (wanted or "field") in options:
            return options.index(wanted or "field")
    if wanted is None and len(names) == 1:
        return 0
    raise InputError(f"{name} has the bands {', '.join(names[:30])}. Choose one with {argument('variable')}.")


def ascending(raster: Raster, path: Path) -> tuple[Raster, float, float]:
    """The raster with both axes ascending, and its two steps, for a format that needs even spacing."""
    columns, rows = np.argsort(raster.x), np.argsort(raster.y)
    raster = raster._replace(x=raster.x[columns], y=raster.y[rows], values=raster.values[rows][:, columns])
    check_shape(rows.size, columns.size, path.name)
    axes = raster.x, raster.y
    steps = [float(nodes[-1] - nodes[0]) / (nodes.size - 1) for nodes in axes]
    if any(np.abs(np.diff(nodes) - step).max() > 0.01 * step for nodes, step in zip(axes, steps)):
        raise InputError(f"{path.name}: this format needs evenly spaced nodes. Write netCDF (.nc) instead.")
    return raster, steps[0], steps[1]


def write_text(path: Path, header: list[str], rows: np.ndarray, blank: float) -> None:
    with open(path, "w", encoding="ascii", newline="\n") as file:
        file.write("\n".join(header) + "\n")
        for row in rows:
            file.write(" ".join(map(repr, np.where(np.isfinite(row), row, blank).tolist())) + "\n")
