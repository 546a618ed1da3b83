"""Chooses and builds the operator for a mesh and a survey."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxinv.bodies.anomaly import Stations, inducing_option, main_field, scale_of, station_array
from jaxinv.bodies.components import GRAVITY, MAGNETIC, MU0, NANOTESLA, gravity_scale, unit_vector
from jaxinv.core.checks import finite, on_ground, one_of
from jaxinv.core.errors import InputError, argument
from jaxinv.core.memory import check_memory, memory_limit
from jaxinv.core.precision import convenient
from jaxinv.core.types import ArrayLike
from jaxinv.volume._mesh import ON_GRID, Mesh, MeshLike, as_mesh, on_mesh
from jaxinv.volume.operators._forms import Components, Fourier, MatrixFree, Operator, Stored
from jaxinv.volume.operators._matrix import matrices
from jaxinv_kernels import cells
from jaxinv_kernels.cells import Terms

FIELDS = (*list(GRAVITY)[1:], *MAGNETIC)
METHODS = ("auto", "stored", "matrix-free", "fft")
_MOST_GRIDS = 16


@convenient
def operator(
    mesh: MeshLike,
    coordinates: Stations,
    *,
    field: str = "g_z",
    inducing: Sequence[float] | None = None,
    active: ArrayLike | None = None,
    method: str = "auto",
    dtype: np.typing.DTypeLike = np.float64,
) -> Operator:
    """The linear map from density (kg/m³) or susceptibility (SI) on `mesh` to a field at the stations.

    Args:
        mesh: The cells.
        coordinates: A survey, or (easting, northing, upward) of the stations in metres. The data are flat.
        field: A component or gradient of gravity as in `jaxinv.bodies.gravity`; or "total", "b_e", "b_n" or
            "b_u" for induced magnetization. Gradients and magnetic fields are infinite on the edges of cells.
        inducing: For a magnetic field: (intensity in nT, inclination, declination), by default that of a UBC
            file. With a survey the declination is from true north, and with arrays from grid north.
        active: The mask of cells in the ground, as from `below`. All by default; masked entries are air.
        method: "stored" keeps the matrix; "matrix-free" keeps only the geometry; "fft" needs columns of one
            width, and stations on level grids of that spacing. "auto" takes "fft" for a large problem that
            allows it, then "stored" if that fits in memory.
        dtype: The precision of a stored matrix. In float32, distant cells count by their moments, which is
            faster and good to 5e-5 of each one's field.

    Returns:
        The operator, with the methods `forward`, `adjoint` and `sensitivity`.
    """
    inducing = main_field(inducing, coordinates if field in MAGNETIC else None, strict=False)
    where = as_mesh(mesh), station_array(coordinates), scale_of(coordinates)
    built = build(*where, field, inducing, active, method, dtype)
    return jax.tree.map(np.asarray, built)


def build(
    mesh: Mesh,
    points: np.ndarray,
    scale: Any,
    field: str,
    inducing: Any,
    active: Any,
    method: str,
    dtype: Any,
    vector: bool = False,
) -> Operator:
    """`operator`, with its arrays left on the device. The mesh and the points are on a map of this `scale`.

    With `vector`, the model is a magnetization of any direction, in units of that which the main field induces at 1 SI.
    """
    mesh, points = Mesh(*on_ground(mesh.edges, scale)), np.asarray(on_ground(points, scale))
    one_of(method, METHODS, "method")
    one_of(np.dtype(dtype).name, ("float32", "float64"), "dtype")
    terms, weights = terms_of(field, inducing)
    each = [terms_of(field, inducing, axis)[1] for axis in np.eye(3)] if vector else [weights]
    mask = on_mesh(True if active is None else active, mesh, "active", 0) != 0
    if len(terms[0] or ()) == 2:
        _refuse_edges(mesh, points, mask, field)
    count = points.shape[1]
    stored_bytes = len(each) * count * mesh.size * np.dtype(dtype).itemsize
    grids = _find_grids(mesh, points) if method in ("auto", "fft") else None
    if method == "auto":
        method = "stored" if stored_bytes < memory_limit() / 2 else "matrix-free"
        if isinstance(grids, _Grids) and count * mesh.size > 2e7 and count > 50 * len(grids.origins):
            method = "fft"
    common: dict[str, Any] = {"active": jnp.asarray(mask), "count": count, "method": method}
    parts: list[Operator]
    if method == "fft":
        if not isinstance(grids, _Grids):
            option = argument("method", flag="--operator")
            raise InputError(f"The FFT operator cannot be used: {grids}. Choose another {option}.")
        parts = [_fourier(mesh, grids, terms, weights, common) for weights in each]
    else:
        centre = points.mean(axis=1).round()
        edges, local = (
            tuple(edge - middle for edge, middle in zip(mesh.edges, centre)),
            tuple(points - centre[:, None]),
        )
        if method == "matrix-free":
            parts = [
                MatrixFree(
                    **common,
                    **jax.device_put({"edges": edges, "points": local, "weights": weights}),
                    terms=terms,
                )
                for weights in each
            ]
        else:
            check_memory(stored_bytes, "The stored operator", "Use the matrix-free one, or larger cells.")
            parts = [
                Stored(**common, matrix=one)
                for one in matrices(mesh, edges, local, np.array(each), terms, dtype)
            ]
    return (
        Components(jax.device_put(np.stack([mask] * 3)), count, method, tuple(parts)) if vector else parts[0]
    )


def terms_of(field: str, inducing: Any, source: Any = None) -> tuple[Terms, np.ndarray]:
    """The derivatives of a cell's potential that make up `field`, and their weights.

    The cell is magnetized along the unit vector `source`, or else along the main field.
    """
    one_of(field, FIELDS, "field")
    if field in GRAVITY:
        if inducing is not None:
            raise InputError(f'An inducing field was given, but the field is {field}. Pass field="total".')
        return (GRAVITY[field],), np.array([gravity_scale(GRAVITY[field])])
    if inducing is None or np.shape(inducing) != (3,) or not finite(inducing, "inducing")[0] > 0:
        raise InputError(f"Magnetic data need the inducing field. Give it as {inducing_option()}.")
    main = np.array(unit_vector(float(inducing[1]), float(inducing[2])))
    along = main if field == "total" else np.eye(3)[MAGNETIC.index(field)]
    c = NANOTESLA * inducing[0] * 1e-9 / MU0 * np.outer(along, main if source is None else source)
    # Poisson's equation gives the third diagonal derivative, and B includes μ0 M inside a cell.
    diagonal = [c[0, 0] - c[2, 2], c[1, 1] - c[2, 2]]
    mixed = [c[i, j] + c[j, i] for i, j in ((0, 1), (0, 2), (1, 2))]
    weights = np.array([*diagonal, *mixed, 4 * np.pi * (c[0, 0] + c[1, 1])])
    return ((0, 0), (1, 1), (0, 1), (0, 2), (1, 2), None), weights


def _refuse_edges(mesh: Mesh, points: np.ndarray, active: np.ndarray, field: str) -> None:
    # Eight index triples into a model padded by one cell: the cells in or on which each station lies.
    sides = [(edges.searchsorted(x), edges.searchsorted(x, "right")) for edges, x in zip(mesh.edges, points)]
    indices, padded = list(itertools.product(*sides[::-1])), np.pad(active, 1)
    on_planes = (np.array(indices[0]) != np.array(indices[-1])).sum(axis=0)
    bad = np.flatnonzero((on_planes >= 2) & np.any([padded[index] for index in indices], axis=0))
    if bad.size:
        east, north, up = points[:, bad[0]]
        raise InputError(
            f"{bad.size} station(s) lie on the edge of a cell, where the {field} field is infinite; the first "
            f"is at ({east:.8g}, {north:.8g}, {up:.6g}). Add the sensor's height ({argument('clearance')})."
        )


class _Grids(NamedTuple):
    origins: np.ndarray  # easting, northing and upward of the south-west node of each grid
    grid: np.ndarray  # of each station
    nodes: np.ndarray  # of each station in its grid, along easting and northing


def _find_grids(mesh: Mesh, points: np.ndarray) -> _Grids | str:
    """Sort the stations into level grids with the spacing of the cells, or say why they do not fit."""
    widths = np.array([np.ptp(edges) / (len(edges) - 1) for edges in mesh.edges[:2]])
    for edges, width in zip(mesh.edges, widths):
        if np.abs(edges - edges[0] - width * np.arange(len(edges))).max() > ON_GRID * width:
            return "the cells differ in width"
    grid, nodes = np.full(points.shape[1], -1), np.zeros((2, points.shape[1]), int)
    origins: list[np.ndarray] = []
    while (left := np.flatnonzero(grid < 0)).size:
        if len(origins) == _MOST_GRIDS:
            return "the stations do not lie on a few level grids with the spacing of the cells"
        offsets = points[:, left] - points[:, left[:1]]
        steps = np.round(offsets[:2] / widths[:, None])
        offsets[:2] -= steps * widths[:, None]
        fits = np.abs(offsets).max(axis=0) <= ON_GRID * widths.min()
        first = steps[:, fits].min(axis=1)
        grid[left[fits]], nodes[:, left[fits]] = len(origins), steps[:, fits] - first[:, None]
        origins.append(points[:, left[0]] + np.append(first * widths, 0))
    if np.prod(nodes.max(axis=1) + 1.0) > 16 * max(points.shape[1], mesh.shape[1] * mesh.shape[2]):
        return "the stations are spread far beyond the mesh"
    return _Grids(np.array(origins), grid, nodes)


def _fourier(mesh: Mesh, grids: _Grids, terms: Terms, weights: np.ndarray, common: Any) -> Fourier:
    from scipy.fft import next_fast_len

    axes, padded = [], []
    for edges, nodes, origins in zip(mesh.edges, grids.nodes, grids.origins.T):
        count, reach = len(edges) - 1, int(nodes.max())
        padded.append(next_fast_len(count + reach, real=True))
        # The cells at every offset from a station, seen from the first one.
        axes.append(edges[0] - origins[:, None] + np.ptp(edges) / count * np.arange(-reach, count + 1))
    shape = padded[1], padded[0]
    needed = 16.0 * len(grids.origins) * mesh.shape[0] * shape[0] * shape[1]
    check_memory(needed, "The FFT operator", "Use larger cells.")
    spectra = _spectra(*axes, mesh.upward - grids.origins[:, 2:], weights, terms, shape)
    north, east = grids.nodes[1] + mesh.shape[1] - 1, grids.nodes[0] + mesh.shape[2] - 1
    places = np.ravel_multi_index((grids.grid, north, east), (len(grids.origins), *shape))
    return Fourier(**common, spectra=spectra, places=jnp.asarray(places, np.int32), padded=shape)


@functools.partial(jax.jit, static_argnums=(4, 5))
def _spectra(x: Array, y: Array, z: Array, weights: Array, terms: Terms, shape: tuple[int, int]) -> Array:
    def level(height: Array) -> Array:
        zero = jnp.zeros_like(height)[:, None, None]
        point = zero, zero, zero - height[:, None, None]
        nodes = cells.tabulate((x[:, None], y[..., None], zero), point, terms, weights)
        return jnp.diff(jnp.diff(nodes, axis=1), axis=2)[:, ::-1, ::-1]

    def layer(lower: Array, height: Array) -> tuple[Array, Array]:
        upper = level(height)
        return upper, jnp.fft.rfft2(upper - lower, shape)

    return lax.scan(layer, level(z[:, 0]), z[:, 1:].T)[1]
