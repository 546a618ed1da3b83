"""A surface with its integral equation set up, and the exterior Neumann problem on it."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxinv.core.checks import finite, one_of
from jaxinv.core.errors import InputError, argument
from jaxinv.core.iteration import first_status
from jaxinv.core.precision import common_dtype, concrete, convenient, epsilon, floating, instead, traceable
from jaxinv.core.pytrees import pytree, static, traced
from jaxinv.core.status import Status, require
from jaxinv.core.types import Array, ArrayLike
from jaxinv.potential import _solvers
from jaxinv.potential._arrays import at_once, cast, measured_from, over_batch, positions
from jaxinv.potential._files import Body, geometry_of
from jaxinv.potential._mesh.shape import Mesh
from jaxinv.potential._model import check_degree
from jaxinv.potential._shape import Shape
from jaxinv.potential._smooth.shape import StarShaped
from jaxinv.potential._traced import field_at
from jaxinv_kernels.arrays import array_module

_DIRECT_FACES = 2000
_SOLVERS = {"direct": _solvers.Direct, "splitting": _solvers.Splitting, "krylov": _solvers.Krylov}


@pytree
class Surface:
    """A closed surface with its integral equation assembled and factorized. `surface` makes one.

    Pass it to a jitted function as an argument: closed over, its matrices would be compiled in.
    """

    _operator: Any
    _solver: Any
    _shape: Shape = static()
    _shown = ("kind", "degree", "solver")

    @property
    def kind(self) -> str:
        """How the points were understood: "grid", "scattered" or "mesh"."""
        return self._shape.kind

    @property
    def degree(self) -> int | None:
        """The highest harmonic degree of the layer; None on a mesh."""
        return self._shape.degree

    @property
    def solver(self) -> str:
        """The linear solver in use: "direct", "splitting" or "krylov"."""
        return next(name for name, kind in _SOLVERS.items() if isinstance(self._solver, kind))

    @property
    def normals(self) -> np.ndarray:
        """The outward unit normals at the points."""
        return self._shape.normals()

    def _take(self, data: Any, name: str) -> tuple[Any, np.ndarray, Any]:
        """`data` with the stations along one last axis, those stations, and the way to the nodes."""
        data = floating(data) if isinstance(data, jax.Array) else finite(data, name)
        stations, resample = self._shape.stations(data.shape)
        leading = stations.shape[:-1]
        if data.shape[-len(leading) :] != leading:
            raise InputError(f"{name} needs a value for each of the {leading[0]} points, not {data.shape}.")
        flat = data.reshape(*data.shape[: -len(leading)], stations.size // 3)
        return flat.copy(), stations.reshape(-1, 3), resample

    def _tolerance(self, rtol: float | None, like: jax.Array) -> float:
        if rtol is not None and not 0 < rtol < 1:
            raise InputError(f"rtol must lie between 0 and 1, not {rtol}.")
        return max(rtol or (1e-6 if self.kind == "mesh" else 1e-9), 30 * epsilon(like))


@instead("Call it once outside, and pass its result to potential.recover or potential.neumann.")
@convenient
def surface(
    points: "ArrayLike | Body",
    *,
    faces: ArrayLike | None = None,
    solver: str = "auto",
    degree: int | None = None,
) -> Surface:
    """Set up a closed surface once, for many calls of `recover` or `neumann`.

    Args:
        points: Cartesian coordinates in metres, (..., 3) or a tuple (x, y, z). Without `faces` they sample a
            smooth surface that is star-shaped about the origin; a latitude-longitude grid is recognised. Or
            `Stations` or a `TriangleMesh` from `jaxinv.io`, or a `GravityModel` for a grid on its ellipsoid.
        faces: Rows of three vertex indices, from 0, of a closed mesh. Their winding does not matter.
        solver: "direct" factorizes a dense matrix. "krylov" runs GMRES, with no matrix on a mesh or close to a
            sphere. "splitting" sums a Neumann series beside a part of finite rank. "auto" chooses by size.
        degree: The highest harmonic degree on a smooth surface. By default it is what the points resolve, up
            to 80, or up to 360 close to a sphere.

    Returns:
        The surface, to pass in place of `points`.
    """
    one_of(solver, ["auto", *_SOLVERS], "solver")
    points, faces = geometry_of(points, faces)
    points = positions(points).copy()
    if points.size < 12:
        raise InputError(f"A closed surface needs more than {points.size // 3} points.")
    shape: Shape
    with concrete():
        if faces is None:
            shape = star = StarShaped(points, degree, solver == "direct")
            operator, dense = star.operator(), not star.series
        elif degree is not None:
            raise InputError(f"{argument('degree')} applies to a smooth surface, not to a mesh.")
        else:
            shape = mesh = Mesh(points, finite(faces, "faces"))
            dense = solver == "direct" or (solver != "krylov" and len(mesh.faces) <= _DIRECT_FACES)
            operator = mesh.operator(dense)
        linear: Any = _solvers.Krylov()
        if solver == "splitting":
            linear = _solvers.splitting(operator, shape.nodes)
        elif dense and solver != "krylov":
            linear = _solvers.direct(operator.matrix)
        # Views, not copies: NumPy arrays keep their float64 whatever the caller's setting.
        return jax.tree.map(np.asarray, Surface(operator, linear, shape))


def prepared(points: Any, faces: Any, solver: str, degree: int | None) -> Surface:
    """`points` if it is a `Surface`, else a new one."""
    if not isinstance(points, Surface):
        if traced(points, faces):
            raise InputError(
                "The surface's points and faces cannot be traced. Close over them, or call potential.surface once "
                "outside and pass its result."
            )
        return surface(points, faces=faces, solver=solver, degree=degree)
    if faces is not None or solver != "auto" or degree is not None:
        raise InputError("faces, solver and degree are already fixed by the Surface; pass them to surface().")
    return points


def precision(data: Any) -> Any:
    """The dtype of a solve: that of JAX data, else the widest that is enabled."""
    narrow = isinstance(data, jax.Array) and data.dtype == jnp.float32
    return jax.dtypes.canonicalize_dtype(np.float32 if narrow else np.float64)


@pytree
class Layer:
    """The field of a single layer: harmonic outside its surface, and zero at infinity.

    Methods take points in metres, (..., 3) or a tuple (x, y, z), on or above the surface; on it they give the
    limit from outside. Their results start with the axes of the batch, which are those of `status`. Points may be
    traced. One that lies inside the body is then NaN, with no derivative, where otherwise it is refused.
    """

    status: Array
    _state: Any
    _shape: Shape = static()

    def _field(self, points: Any) -> tuple[Any, Any]:
        """The potential and its gradient along the last axis, and where they are known.

        At traced points they are finite even where they are not known, and the caller blanks its own results.
        """
        points = positions(points)
        flat, batch = points.reshape(-1, 3), jnp.shape(self.status)
        shape, on_surface = (*batch, *points.shape[:-1], 4), self._state[0]
        dtype = (
            common_dtype(flat, on_surface)
            if traced(flat)
            else jax.dtypes.canonicalize_dtype(on_surface.dtype)
        )
        if not len(flat):
            return array_module(on_surface, flat).zeros(shape, dtype), None
        check_degree(self._shape.degree or 0, dtype)
        if not traced(flat):
            return self._shape.field(cast(self._state, dtype), batch, flat).reshape(shape), None

        state = self._state if traced(self._state) else jax.tree.map(np.asarray, self._state)
        xp = array_module(*state)
        solved = xp.isfinite(state[1].reshape(*batch, -1)).all(-1)
        values, sources = (xp.where(xp.isfinite(part), part, 0) for part in state)
        exterior, state = cast((self._shape.exterior(), (values, self._shape.sources(sources))), dtype)
        local = measured_from(self._shape.origin, flat.astype(dtype)) / self._shape.scale
        field, outside = field_at(exterior, state, local, batch)
        field *= np.array([self._shape.scale, 1, 1, 1], dtype)
        return field.reshape(shape), (solved[..., None] & outside).reshape(shape[:-1])

    @traceable
    @at_once
    def potential(self, points: ArrayLike) -> Array:
        """The potential at `points`, in the unit of the normal derivative times metres."""
        return blanked(*self._field(points))[..., 0]

    @traceable
    @at_once
    def gradient(self, points: ArrayLike) -> Array:
        """The potential's x, y and z derivatives at `points`, along the last axis."""
        return blanked(*self._field(points))[..., 1:]


def blanked(values: Any, known: Any) -> Any:
    """`values`, which start with the axes of `known`, with NaN where that is false. None leaves them all."""
    if known is None:
        return values
    return jnp.where(known.reshape(known.shape + (1,) * (values.ndim - known.ndim)), values, jnp.nan)


def resampled(resample: Any, data: Any) -> tuple[jax.Array, jax.Array, jax.Array]:
    """One data set at the nodes, the share of it that is too fine for them, and whether it is finite."""
    xp = array_module(data)
    usable = xp.isfinite(data).all()
    return *resample(xp.where(usable, data, 0)), usable


@jax.jit
def _neumann(operator: Any, solver: Any, rtol: Array, derivative: Array, usable: Array) -> tuple[Array, Any]:
    flux = operator.project(-jnp.linalg.norm(operator.normals, axis=0) * derivative)
    size = jax.lax.stop_gradient(jnp.abs(flux).max())  # squares of the data may not fit in float32
    size = jnp.where(size > 0, size, 1)
    density = size * solver.solve(operator, flux / size, rtol)
    status = jnp.where(jnp.isfinite(density).all(), Status.OK, Status.NOT_CONVERGED)
    status = first_status((~usable, Status.NOT_FINITE), otherwise=status)
    state = operator.finish(operator.respond(density))
    return status, jax.tree.map(lambda x: jnp.where(usable, x, jnp.nan), state)


@traceable
@at_once
def neumann(
    points: "ArrayLike | Body | Surface",
    derivative: ArrayLike,
    *,
    faces: ArrayLike | None = None,
    solver: str = "auto",
    degree: int | None = None,
    rtol: float | None = None,
) -> Layer:
    """Solve the exterior Neumann problem: the harmonic function with a given normal derivative.

    Args:
        points, faces, solver, degree: As for `surface`; or `points` is a `Surface`.
        derivative: Along the outward normal, at the points or, on a mesh, at the centroids of the faces.
            Leading axes are a batch. It may be traced.
        rtol: The relative residual of an iterative solver: by default 1e-9, or 1e-6 on a mesh.

    Returns:
        The single layer whose field is that function.
    """
    ready, dtype = prepared(points, faces, solver, degree), precision(derivative)
    data, _, resample = ready._take(derivative, "derivative")
    data, resample, operator, linear = cast((data, resample, ready._operator, ready._solver), dtype)
    solve = functools.partial(_neumann, operator, linear, dtype.type(ready._tolerance(rtol, data)))
    status, state = over_batch(lambda one: solve(*resampled(resample, one)[::2]), data, data.shape[:-1])
    if not isinstance(derivative, jax.Array) and not traced(status):
        require(status, "The Neumann problem")
    return Layer(status, state, ready._shape)
