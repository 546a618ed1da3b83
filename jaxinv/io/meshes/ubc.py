"""UBC-GIF mesh, topography and model files, and the writer of its observation files.

The files list cells from the top down, then from west to east, then from south to north.
"""

import re
from pathlib import Path
from typing import Any

import numpy as np

from jaxinv.core.checks import one_of
from jaxinv.core.errors import InputError
from jaxinv.core.memory import check_memory
from jaxinv.core.types import PathLike
from jaxinv.io import text

AIR = -100.0
"""The customary value of a cell above the ground."""

_AIR_VALUES = (AIR, -9999.0, -99999.0)
_TO_SI = {"density": 1000.0, "susceptibility": 1.0}  # the files hold density in g/cm³
Edges = tuple[np.ndarray, np.ndarray, np.ndarray]


def _lines(path: PathLike) -> list[tuple[int, list[str]]]:
    """The words of each line that holds more than a comment, with its number."""
    content = re.sub(r"[!#].*", "", text.read_text(str(path)))
    content = re.sub(r"[ \t]*\*[ \t]*", "*", re.sub(r'[;"]|,(?=\s|$)', " ", content))
    return [(row, words) for row, line in enumerate(content.split("\n"), 1) if (words := line.split())]


def _number(word: str, path: PathLike, row: int) -> float:
    try:
        return text.to_float(word)
    except ValueError:
        raise InputError(f"{path}, row {row}: {word[:40]!r} is not a number.") from None


def read_ubc_mesh(path: PathLike) -> Edges:
    """Read a UBC-GIF tensor mesh.

    Args:
        path: The file: three counts, the top south-west corner, then the widths along east, north and down.

    Returns:
        The increasing edges of the cells along easting, northing and upward, in metres. `jaxinv.volume` takes
        them as a mesh, and ``volume.Mesh(*edges)`` gives their centres and volumes.
    """
    lines = _lines(path)
    if lines and len(lines[0][1]) == 1 and lines[0][1][0].count(",") == 2:
        lines = [(row, " ".join(words).replace(",", " ").split()) for row, words in lines]
    if len(lines) < 3 or len(lines[0][1]) != 3 or len(lines[1][1]) != 3:
        raise InputError(
            f"{path} is no UBC tensor mesh. Its first row must hold the numbers of cells along east, north and "
            "down, its second the top south-west corner, and the rest the widths."
        )
    counts, corner = ([_number(word, path, row) for word in words] for row, words in lines[:2])
    if not all(1 <= count < 1e6 and count % 1 == 0 for count in counts):
        raise InputError(f"{path}, row {lines[0][0]}: the numbers of cells must be whole and positive.")
    check_memory(8.0 * np.prod(counts), f"The mesh in {path}", "Use fewer cells.")
    widths: list[float] = []
    for row, words in lines[2:]:
        for word in words:
            times, star, width = word.rpartition("*")
            repeat, value = _number(times, path, row) if star else 1.0, _number(width, path, row)
            if not (0 < value < np.inf and repeat >= 1 and repeat % 1 == 0):
                raise InputError(f"{path}, row {row}: {word[:40]!r} is no positive width, nor count*width.")
            if len(widths) + repeat > sum(counts):
                raise InputError(
                    f"{path}, row {row}: more widths than the {sum(counts):.0f} that the first row declares. "
                    "Octree meshes cannot be read."
                )
            widths += [value] * int(repeat)
    if len(widths) < sum(counts):
        raise InputError(
            f"{path} declares {sum(counts):.0f} widths, but holds {len(widths)}. It is cut off, or an octree mesh."
        )
    parts = np.split(widths, np.cumsum(counts[:2], dtype=int))
    east, north, down = (np.concatenate([[0], np.cumsum(part)]) for part in parts)
    return corner[0] + east, corner[1] + north, (corner[2] - down)[::-1]


def write_mesh(path: Path, mesh: Edges) -> None:
    """Write the mesh with these edges."""
    axes = mesh[0], mesh[1], mesh[2][::-1]
    rows = [" ".join(str(len(edges) - 1) for edges in axes), " ".join(f"{edges[0]:.15g}" for edges in axes)]
    rows += [" ".join(f"{width:.12g}" for width in np.abs(np.diff(edges))) for edges in axes]
    path.write_text("\n".join(rows) + "\n", encoding="ascii")


def read_ubc_model(path: PathLike, mesh: Edges, quantity: str) -> np.ma.MaskedArray:
    """Read a UBC-GIF model of density or susceptibility.

    Args:
        path: The file, with one value for each cell, in g/cm³ or SI.
        mesh: The edges from `read_ubc_mesh`, or a `jaxinv.volume.Mesh`.
        quantity: "density" or "susceptibility".

    Returns:
        The model in kg/m³ or SI, along (upward, northing, easting). Cells in the air are masked.
    """
    one_of(quantity, _TO_SI, "quantity")
    east, north, layers = (len(edges) - 1 for edges in getattr(mesh, "edges", mesh))
    values = np.array([_number(word, path, row) for row, words in _lines(path) for word in words])
    if values.size != (size := east * north * layers):
        raise InputError(f"{path} holds {values.size:,} values, but the mesh has {size:,} cells.")
    values[np.isin(values, _AIR_VALUES)] = np.nan
    model = values.reshape(north, east, layers).transpose(2, 0, 1)[::-1] * _TO_SI[quantity]
    if (np.abs(model[np.isfinite(model)]) > 25_000).any():
        raise InputError(f"{path} holds values above 25. A UBC model is in g/cm³, not in kg/m³.")
    return np.ma.masked_array(model, np.isnan(model))


def write_model(path: Path, model: np.ndarray, quantity: str) -> None:
    """Write a model in kg/m³ or SI, along (upward, northing, easting). NaN marks the air."""
    values = np.nan_to_num(np.asarray(model) / _TO_SI[quantity], nan=AIR)[::-1].transpose(1, 2, 0).ravel()
    path.write_text("".join(map("{:.9g}\n".format, values.tolist())), encoding="ascii")


def write_points(path: Path, *columns: Any, inducing: Any = None) -> None:
    """Write topography (easting, northing, upward), or observations: those, the values and their errors.

    Magnetic observations need `inducing`: (intensity in nT, inclination, declination).
    """
    table = np.column_stack([np.ravel(column) for column in np.broadcast_arrays(*columns)])
    header = [str(len(table))]
    if inducing is not None:
        direction = f"{inducing[1]:.10g} {inducing[2]:.10g}"
        header[:0] = [f"{direction} {inducing[0]:.10g}", f"{direction} 1"]
    np.savetxt(path, table, fmt="%.12g", header="\n".join(header), comments="")
