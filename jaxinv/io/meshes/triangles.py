"""Triangle meshes from Wavefront OBJ and PLY files."""

import dataclasses
import re
import struct
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jaxinv.core.errors import InputError
from jaxinv.core.results import short_repr
from jaxinv.core.types import PathLike
from jaxinv.io import text

_TYPES = dict(zip(("char", "uchar", "short", "ushort", "int", "uint", "float", "double"), "bBhHiIfd"))
_TYPES |= zip(("int8", "uint8", "int16", "uint16", "int32", "uint32", "float32", "float64"), "bBhHiIfd")
_ORDERS = {"ascii": "", "binary_little_endian": "<", "binary_big_endian": ">"}


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class TriangleMesh:
    """A surface of triangles.

    Attributes:
        vertices: Rows of x, y and z, in the file's unit. `jaxinv.potential` takes them as metres.
        faces: Rows of three vertex indices, from 0.
        properties: A PLY file's further numbers for each vertex or triangle, by name.
    """

    vertices: np.ndarray
    faces: np.ndarray
    properties: dict[str, np.ndarray]
    __repr__ = short_repr


def read_mesh(path: PathLike) -> TriangleMesh:
    """Read a triangle mesh from an OBJ or a PLY file.

    Args:
        path: The file: text or binary, compressed or not.

    Returns:
        The mesh, with its polygons cut into triangles.
    """
    data = text.read_bytes(str(path))
    if re.match(rb"ply\s+(comment[^\n]*\s+)*format\s+binary", data):
        return _ply(data, str(path))
    content = text.decode(data, str(path))
    if re.match(r"(?i)\s*ply[ \t]*\n", content):
        return _ply(content.encode(), str(path))
    return _obj(content, str(path))


def _obj(content: str, name: str) -> TriangleMesh:
    vertices: list[list[float]] = []
    polygons, rows, held = [], [], ""
    for row, line in enumerate(content.split("\n"), 1):
        line = held + line.partition("#")[0].rstrip()
        held = line[:-1] + " " if line.endswith("\\") else ""
        key, *words = line.lower().split() or [""]
        if held or key not in ("v", "f"):
            continue
        try:
            if key == "v":
                x, y, z = map(text.to_float, words[:3])
                vertices.append([x, y, z])
            else:
                numbers = [int(word.partition("/")[0]) for word in words]
                polygons.append([n + len(vertices) if n < 0 else n - 1 for n in numbers])
                rows.append(row)
        except ValueError:
            need = "a vertex needs three numbers" if key == "v" else "a face needs whole vertex numbers"
            raise InputError(f"{name}, row {row}: {need}, not {line.strip()[:60]!r}.") from None
    if not vertices or not polygons:
        missing = "faces" if vertices else "vertices"
        raise InputError(f"{name} is not an OBJ or PLY mesh: it has no {missing}.")
    points = np.array(vertices)
    return TriangleMesh(points, _triangles(points, polygons, name, rows)[0], {})


def _triangles(
    vertices: np.ndarray, polygons: Sequence[Sequence[int]], name: str, rows: list[int] | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The triangles, and the polygon of each."""
    if (bad := np.flatnonzero(~np.isfinite(vertices).all(1))).size:
        raise InputError(f"{name}: vertex {bad[0]} (counting from 0) is not finite.")
    triangles, owners = [], []
    for index, polygon in enumerate(polygons):
        if len(polygon) < 3 or min(polygon) < 0 or max(polygon) >= len(vertices):
            where = f"row {rows[index]}" if rows else f"face {index} (counting from 0)"
            raise InputError(f"{name}, {where}: a face needs three or more of the {len(vertices)} vertices.")
        parts = [polygon] if len(polygon) == 3 else list(_ears(vertices, list(polygon)))
        triangles += parts
        owners += [index] * len(parts)
    return np.array(triangles, np.int64).reshape(-1, 3), np.array(owners, np.int64)


def _ears(vertices: np.ndarray, polygon: list[int]) -> Iterator[Sequence[int]]:
    """Triangulate by ear clipping: cut off convex corners that hold no other vertex."""
    points = vertices[polygon] - vertices[polygon[0]]
    normal = np.cross(points, np.roll(points, -1, axis=0)).sum(0)
    axis = np.abs(normal).argmax()
    in_plane = points[:, axis - 2] + 1j * np.sign(normal[axis]) * points[:, axis - 1]
    flat = dict(zip(polygon, in_plane.tolist()))
    tiny = 1e-12 * abs(normal[axis])

    def turn(a: int, b: int, c: int) -> float:
        return ((flat[b] - flat[a]).conjugate() * (flat[c] - flat[a])).imag

    def is_ear(a: int, b: int, c: int) -> bool:
        margins = (min(turn(a, b, p), turn(b, c, p), turn(c, a, p)) for p in polygon if p not in (a, b, c))
        return turn(a, b, c) > tiny and all(margin < -tiny for margin in margins)

    while len(polygon) > 3:
        at = next((k for k in range(1, len(polygon) + 1) if is_ear(*(polygon * 2)[k - 1 : k + 2])), 1)
        yield (polygon * 2)[at - 1 : at + 2]
        del polygon[at % len(polygon)]
    yield polygon


def _ply_header(head: str, name: str) -> tuple[str, dict[str, Any]]:
    """The byte order, and each element's count and properties.

    A property has the `struct` code of its number, or those of its list's length and items.
    """
    order, elements = "", dict[str, Any]()
    for row, line in enumerate(head.split("\n"), 1):
        key, *words = line.split() or [""]
        try:
            if key.lower() == "format":
                order = _ORDERS[words[0].lower()]
            elif key.lower() == "element":
                elements[words[0].lower()] = int(words[1]), {}
            elif key.lower() == "property":
                kinds = words[1:3] if words[0].lower() == "list" else words[:1]
                [*elements.values()][-1][1][words[-1].lower()] = [_TYPES[kind.lower()] for kind in kinds]
        except (LookupError, ValueError):
            raise InputError(f"{name}, row {row}: {line.strip()[:60]!r} is no PLY header line.") from None
    return order, elements


def _ply(data: bytes, name: str) -> TriangleMesh:
    end = re.search(rb"(?im)^[ \t]*end_header[ \t]*\r?\n", data)
    if end is None:
        raise InputError(f"{name} is cut off: its PLY header has no end_header.")
    order, elements = _ply_header(data[: end.start()].decode("latin-1"), name)
    body = _Body(data[end.end() :], order)
    tables = {}
    for kind, (count, properties) in elements.items():
        rows = []
        try:
            for _ in range(count if properties else 0):
                rows.append([body.value(*codes) for codes in properties.values()])
        except (struct.error, ValueError):
            where = f"{kind} {len(rows)} (counting from 0) of {count}"
            raise InputError(f"{name} is cut off or damaged at {where}.") from None
        tables[kind] = dict(zip(properties, zip(*rows)))
    if not order and body.left():
        raise InputError(f"{name} holds more numbers than its header announces.")
    extra, face = _numbers(tables.get("vertex", {})), tables.get("face", {})
    polygons = face.get("vertex_indices") or face.get("vertex_index")
    if not {"x", "y", "z"} <= extra.keys() or not polygons or not isinstance(polygons[0], list):
        raise InputError(f"{name} is no mesh: it needs vertices with x, y, z and faces with vertex_indices.")
    vertices = np.column_stack([extra.pop(axis) for axis in "xyz"])
    faces, owners = _triangles(vertices, [[int(index) for index in polygon] for polygon in polygons], name)
    of_faces = {key: column[owners] for key, column in _numbers(face).items()}
    return TriangleMesh(vertices, faces, of_faces | extra)


def _numbers(table: dict[str, Any]) -> dict[str, np.ndarray]:
    return {key: np.array(column, float) for key, column in table.items() if not isinstance(column[0], list)}


class _Body:
    """The numbers after a PLY header, one after another."""

    def __init__(self, data: bytes, order: str) -> None:
        self._data, self._order, self._at = data, order, 0
        self._words = [] if order else data.decode().split()

    def value(self, code: str, item: str | None = None) -> Any:
        first = self._take(code, 1)[0]
        return first if item is None else self._take(item, int(first))

    def left(self) -> bool:
        return self._at < len(self._words)

    def _take(self, code: str, count: int) -> list[Any]:
        if self._order:
            layout = f"{self._order}{count}{code}"
            values = list(struct.unpack_from(layout, self._data, self._at))
            self._at += struct.calcsize(layout)
            return values
        words = self._words[self._at : self._at + count]
        if len(words) != count:
            raise ValueError("too few numbers")
        self._at += count
        return [text.to_float(word) if code in "fd" else int(word) for word in words]
