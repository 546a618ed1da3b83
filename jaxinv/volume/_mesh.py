"""Tensor meshes, their design, and the ground that cuts them."""

import dataclasses
from typing import Any, TypeAlias

import numpy as np

from jaxinv.bodies.anomaly import XYZ, Stations, station_array
from jaxinv.core.checks import finite, positive
from jaxinv.core.errors import InputError, argument, warn
from jaxinv.core.memory import check_memory
from jaxinv.core.precision import convenient
from jaxinv.core.results import short_repr
from jaxinv.core.types import Coordinates

ON_GRID = 1e-4  # in cells: how far a rounded coordinate may lie from a regular grid


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Mesh:
    """A tensor mesh, given by the increasing edges of its cells in metres.

    A model on it is an array along (upward, northing, easting), the bottom layer first.
    """

    easting: np.ndarray
    northing: np.ndarray
    upward: np.ndarray
    __repr__ = short_repr

    def __post_init__(self) -> None:
        for name in XYZ:
            edges = finite(getattr(self, name), f"The mesh's {name}", ndim=1).copy()
            if len(edges) < 2 or (np.diff(edges) <= 0).any():
                raise InputError(f"The mesh's {name} must hold two or more edges, in increasing order.")
            edges.flags.writeable = False
            object.__setattr__(self, name, edges)

    @property
    def edges(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The edges along easting, northing and upward."""
        return self.easting, self.northing, self.upward

    @property
    def shape(self) -> tuple[int, int, int]:
        """The numbers of cells along upward, northing and easting."""
        return len(self.upward) - 1, len(self.northing) - 1, len(self.easting) - 1

    @property
    def size(self) -> int:
        """The number of cells."""
        return self.shape[0] * self.shape[1] * self.shape[2]

    @property
    def centres(self) -> tuple[np.ndarray, ...]:
        """Easting, northing and upward of the cells' centres, shaped to broadcast against a model."""
        return _spread([(edges[1:] + edges[:-1]) / 2 for edges in self.edges])

    @property
    def volumes(self) -> np.ndarray:
        """The volume of each cell in m³, in the shape of a model."""
        east, north, up = _spread([np.diff(edges) for edges in self.edges])
        return east * north * up

    @property
    def prisms(self) -> np.ndarray:
        """The cells as rows for `jaxinv.bodies.prism_gravity`, in the order of ``model.ravel()``."""
        low, high = (_spread([edges[part] for edges in self.edges]) for part in (np.s_[:-1], np.s_[1:]))
        limits = np.broadcast_arrays(*(limit for pair in zip(low, high) for limit in pair))
        return np.stack(limits, axis=-1).reshape(-1, 6)


MeshLike: TypeAlias = Mesh | tuple[np.ndarray, np.ndarray, np.ndarray]
Topography: TypeAlias = float | Coordinates


def _spread(axes: list[np.ndarray]) -> tuple[np.ndarray, ...]:
    return axes[0], axes[1][:, None], axes[2][:, None, None]


def as_mesh(mesh: Any) -> Mesh:
    """A mesh as it is, or from the edges that `jaxinv.io.read_ubc_mesh` returns."""
    if not (isinstance(mesh, Mesh) or (isinstance(mesh, tuple) and len(mesh) == 3)):
        raise InputError("mesh must be a jaxinv.volume.Mesh, or the edges from jaxinv.io.read_ubc_mesh.")
    return mesh if isinstance(mesh, Mesh) else Mesh(*mesh)


def on_mesh(values: Any, mesh: Mesh, name: str, default: float) -> np.ndarray:
    """One number, or one for each cell, as an array of the mesh's shape. `default` fills None and masked cells."""
    try:
        array = np.asarray(np.ma.asarray(default if values is None else values, np.float64).filled(default))
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a number or an array of numbers: {error}") from error
    if array.shape not in ((), mesh.shape, (mesh.size,)):
        raise InputError(
            f"{name} has the shape {array.shape}, but the mesh has {mesh.shape} cells (upward, north, east)."
        )
    return array.reshape(mesh.shape) if array.ndim else np.broadcast_to(array, mesh.shape)


def topography_array(topography: Any) -> np.ndarray:
    """A height, or points (easting, northing, upward), as three rows."""
    if isinstance(topography, int | float | np.number):
        topography = (0.0, 0.0, topography)
    try:
        return station_array(topography)
    except InputError as error:
        raise InputError(f"The topography must be one height, or points on the ground: {error}") from None


def ground_at(topography: np.ndarray, easting: np.ndarray, northing: np.ndarray, close: float) -> np.ndarray:
    """The ground's height: linear between its points, but that of the nearest if `close` or beyond them."""
    if np.ptp(topography[2]) == 0:
        return np.full(np.broadcast(easting, northing).shape, topography[2, 0])
    from scipy.interpolate import LinearNDInterpolator
    from scipy.spatial import KDTree, QhullError

    easting, northing = np.broadcast_arrays(easting, northing)
    centre = topography[:2].mean(axis=1)
    known, wanted = topography[:2].T - centre, np.column_stack([easting.ravel(), northing.ravel()]) - centre
    tree = KDTree(known, balanced_tree=False, compact_nodes=False)
    distances, neighbours = tree.query(wanted, k=range(1, min(8, len(known)) + 1))
    heights, far = topography[2, neighbours[:, 0]], np.flatnonzero(distances[:, 0] > close)
    # Triangulating all of a fine elevation model would take long.
    used = np.unique(neighbours[far]) if len(known) > 20_000 else np.arange(len(known))
    try:
        if far.size:
            linear = LinearNDInterpolator(known[used], topography[2, used])(wanted[far])
            heights[far] = np.where(np.isnan(linear), heights[far], linear)
    except QhullError:  # too few points, or all on one line
        pass
    return heights.reshape(easting.shape)


@convenient
def below(mesh: MeshLike, topography: Topography) -> np.ndarray:
    """The mask of cells whose centres lie under the ground.

    Args:
        mesh: The cells.
        topography: One height, or points (easting, northing, upward) on the ground, in metres.

    Returns:
        Booleans in the shape of a model.
    """
    mesh = as_mesh(mesh)
    return mesh.centres[2] < surface(mesh, topography_array(topography))


def surface(mesh: Mesh, topography: np.ndarray) -> np.ndarray:
    """The height of the ground over each column of cells."""
    if np.ptp(topography[2]) > 0:
        require_overlap(mesh, topography, "topography")
    return ground_at(topography, mesh.centres[0], mesh.centres[1], np.diff(mesh.easting).min() / 8)


def column_of(mesh: Mesh, points: np.ndarray, side: Any = "right") -> list[np.ndarray]:
    """The indices along easting and northing of the cells nearest to each point. `side` breaks ties."""
    return [np.searchsorted(edges[1:-1], values, side) for edges, values in zip(mesh.edges[:2], points)]


def require_overlap(mesh: Mesh, points: np.ndarray, what: str) -> None:
    for name, edges, values in zip(XYZ, mesh.edges[:2], points):
        if values.min() > edges[-1] or values.max() < edges[0]:
            raise InputError(
                f"The {what} ({name} {values.min():.8g} to {values.max():.8g}) and the mesh ({edges[0]:.8g} "
                f"to {edges[-1]:.8g}) do not overlap. They must be in one coordinate system, in metres: a mesh is not "
                "converted from feet or to another map, as a survey is."
            )


def _grid_step(values: np.ndarray) -> float | None:
    """The spacing of the regular axis on which all `values` lie, if there is one."""
    gaps = np.diff(np.unique(values))
    if not gaps.size:
        return None
    step = np.ptp(values) / np.round(np.ptp(values) / np.median(gaps[gaps < 1.5 * gaps.min()]))
    places = (values - values.min()) / step
    return float(step) if np.abs(places - np.round(places)).max() < ON_GRID / 2 else None


@convenient
def design_mesh(
    coordinates: Stations,
    *,
    topography: Topography | None = None,
    cell: float | None = None,
    depth: float | None = None,
) -> Mesh:
    """A mesh for a survey: a core of equal cells under the stations, padding, and layers that thicken down.

    A level grid of stations gets a cell under each node and padding of the same size, which lets the FFT
    operator serve it.

    Args:
        coordinates: A survey, or (easting, northing, upward) of the stations in metres.
        topography: One height, or points (easting, northing, upward) on the ground. By default the ground
            passes through the stations.
        cell: The width of the core's cells. By default it follows the spacing of the stations.
        depth: How far the mesh reaches under the lowest ground. By default, a third of the survey's width.

    Returns:
        The mesh. Its top is the highest ground.
    """
    points = station_array(coordinates)
    cell = None if cell is None else positive(cell, argument("cell"))
    depth = None if depth is None else positive(depth, argument("depth"))
    extent = np.ptp(points[:2], axis=1)
    if extent.max() == 0:
        raise InputError("All stations lie at one place, so no mesh can be designed for them.")
    steps = [_grid_step(values) for values in points[:2]]
    widths = np.full(2, cell or _cell_for(points))
    gridded = None not in steps and np.ptp(points[2]) <= ON_GRID * widths[0]
    if gridded and cell is None:
        grid = np.array(steps)
        gridded = bool(np.prod(extent / grid + 1) <= 4 * points.shape[1] and grid.max() <= 2 * grid.min())
        widths = grid if gridded else widths
    elif gridded:
        gridded = bool(np.allclose(np.array(steps) / cell, np.round(np.array(steps) / cell), rtol=1e-6))
    depth = depth or max(np.sqrt(extent.max() * max(extent.min(), extent.max() / 4)) / 3, 4 * widths.min())
    check_memory(200 * np.prod(extent / widths + 9) * 10, "The mesh", f"Pass a larger {argument('cell')}.")

    axes = []
    for values, span, width in zip(points, extent, widths):
        count = int(np.ceil(span / width - ON_GRID)) + 1
        margin = _growing(width, 1.0, 0.08 * extent.max()) if gridded else _growing(width, 1.4, depth / 2)
        margin = np.concatenate([[width], width + margin])
        core = (values.min() + values.max()) / 2 + width * (np.arange(count + 1) - count / 2)
        axes.append(np.concatenate([core[0] - margin[::-1], core, core[-1] + margin]))
    ground = points if topography is None else topography_array(topography)
    heights = surface(Mesh(axes[0], axes[1], np.array([0.0, 1.0])), ground)
    thickness = max(widths.min() / 2, np.ptp(heights) / 40)
    relief = heights.max() - thickness * np.arange(int(np.ceil(np.ptp(heights) / thickness)) + 1)
    layers = np.concatenate([relief, relief[-1] - _growing(thickness, 1.08, depth)])
    mesh = Mesh(axes[0], axes[1], layers[::-1])
    if mesh.size > 2e7:
        warn(f"The mesh has {mesh.size:,} cells. A larger {argument('cell')} would be much faster.")
    return mesh


def _growing(first: float, factor: float, reach: float) -> np.ndarray:
    """The far edges of cells that grow by `factor` from the width `first`, until they span `reach`."""
    count = reach / first if factor == 1 else np.log1p(reach / first * (factor - 1)) / np.log(factor)
    return np.cumsum(first * factor ** np.arange(max(1, int(np.ceil(count)))))


def _cell_for(points: np.ndarray) -> float:
    """About the spacing of scattered stations, or half that of lines, for 16 to 128 cells across."""
    from scipy.spatial import KDTree

    places = np.unique(points[:2].T, axis=0)
    extent, tree = np.ptp(places, axis=0), KDTree(places)
    # Between lines, it is the gaps that count, and not the distance to the next reading.
    probes = places.min(axis=0) + extent * np.random.default_rng(0).random((2000, 2))
    gaps, neighbours = tree.query(probes)[0], tree.query(places[:: 1 + len(places) // 2000], k=2)[0][:, 1]
    spacing = max(np.median(neighbours), np.quantile(gaps, 0.5))
    return float(f"{np.clip(0.7 * spacing, extent.max() / 128, extent.max() / 16):.2g}")
