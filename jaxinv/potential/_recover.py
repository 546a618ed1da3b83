"""The potential from the modulus of gravity on a closed surface."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxinv.core.errors import InputError, SolveError, warn
from jaxinv.core.precision import traceable
from jaxinv.core.pytrees import pytree, static, to_numpy, traced
from jaxinv.core.status import Status
from jaxinv.potential import _iteration
from jaxinv.potential._arrays import cast, over_batch, positions
from jaxinv.potential._normal import Normal, normal_field
from jaxinv.potential._shape import Shape
from jaxinv.potential._surface import Layer, precision, prepared, resampled
from jaxinv_kernels.arrays import array_module

_STEEP = 0.3  # the cosine between normal gravity and the inward normal, below which it is a poor start
_MISTAKES = {
    1e8: "gravity is in µGal",
    1e6: "gravity is in µm/s²",
    1e5: "gravity is in mGal",
    1e3: "gravity is in mm/s²",
    1e2: "gravity is in Gal",
    1e9: "gm is in km³/s², or gravity in nm/s²",
    1e-6: "the coordinates are in km",
    1e-3: "gravity is in km/s²",
    6.674e-11: "gm is a mass, not G times the mass",
}


@pytree
class Recovery:
    """The outer field of a body. Every array starts with the axes of the batch, if there is one.

    Methods take points in metres, (..., 3) or a tuple (x, y, z), on or above the surface.

    Attributes:
        status: A `jaxinv.Status` code. The field is NaN unless it is OK or NOT_CONVERGED.
        gm: G times the mass that the data imply, in m³/s².
        history: The RMS of g - |∇W| in m/s², at the start and after each step. NaN after the last.
        steps: The number of steps.
        newton_steps: How many of them, at the end, were Newton's.
        tilt: The largest angle between gravity and the inward normal, in degrees.
        unresolved: The share of the disturbance's RMS that is too fine for the harmonics; 0 on a mesh.
    """

    status: Array
    gm: Array
    history: Array
    steps: Array
    newton_steps: Array
    tilt: Array
    unresolved: Array
    _layer: Layer
    _normal: Normal = static()
    _base: Normal = static()  # the field to which the layer adds

    @traceable
    def potential(self, points: Any) -> Array:
        """The potential of attraction V, in m²/s²: positive, and without the centrifugal part."""
        return self._quantities(points)["potential"]

    @traceable
    def gravity(self, points: Any) -> Array:
        """The vector ∇(V + Ω) in m/s², centrifugal part included: x, y and z along the last axis."""
        return self._quantities(points)["gravity"]

    @traceable
    def disturbing_potential(self, points: Any) -> Array:
        """T, which is V less the normal potential of attraction, in m²/s²."""
        if self._base == self._normal:
            return self._layer.potential(points)
        return self._quantities(points)["disturbing_potential"]

    @traceable
    def height_anomaly(self, points: Any) -> Array:
        """T over normal gravity at the same point (Bruns's formula), in metres."""
        return self._quantities(points)["height_anomaly"]

    @traceable
    def deflection(self, points: Any) -> Array:
        """The deflection of the vertical in degrees: ξ and η along the last axis.

        They are positive where the true zenith lies north and east of the normal one. On the axis, north and
        east are those of longitude 0.
        """
        return self._quantities(points)["deflection"]

    def _quantities(self, points: Any) -> dict[str, Array]:
        points = positions(points)
        field, normal = self._layer._field(points), self._normal.gravity(points)
        if self._base != self._normal:
            extra = self._base.potential(points) - self._normal.potential(points)
            parts = np.concatenate([extra[..., None], self._base.gravity(points) - normal], -1)
            field = field + parts.astype(field.dtype)
        size = np.linalg.norm(normal, axis=-1)
        up = -normal / size[..., None]
        level = np.hypot(up[..., 0], up[..., 1]) > 1e-12
        longitude = np.where(level, np.arctan2(up[..., 1], up[..., 0]), 0)
        east = np.stack([-np.sin(longitude), np.cos(longitude), np.zeros_like(longitude)], -1)
        frame = np.stack([np.cross(up, east), east, up], -2)
        potential, normal, size, frame = cast(
            (self._normal.potential(points), normal, size, frame), field.dtype
        )
        xp, disturbing, gradient = array_module(field), field[..., 0], field[..., 1:]
        local = (frame * gradient[..., None, :]).sum(-1)
        return {
            "potential": potential + disturbing,
            "gravity": normal + gradient,
            "disturbing_potential": disturbing,
            "height_anomaly": disturbing / size,
            "deflection": xp.degrees(xp.arctan2(-local[..., :2], size[..., None] - local[..., 2:])),
        }


@traceable
def recover(
    points: Any,
    gravity: Any,
    *,
    gm: float,
    omega: float = 0.0,
    faces: Any = None,
    ellipsoid: Any = None,
    center: Any = (0.0, 0.0, 0.0),
    method: str = "auto",
    solver: str = "auto",
    degree: int | None = None,
    rtol: float | None = None,
    max_steps: int = 100,
) -> Recovery:
    """Recover the outer potential of a rotating body from the modulus of gravity on its surface.

    With NumPy data a failure raises `jaxinv.SolveError`. With JAX data it sets the status, and the result is
    differentiable with respect to `gravity`; no other argument may be traced, except a `Surface`.

    Args:
        points, faces, solver, degree: As for `surface`; or `points` is a `Surface`.
        gravity: |g| in m/s², centrifugal part included, at the points or, on a mesh, at the centroids of the
            faces. Leading axes are a batch.
        gm: G times the mass of the normal field, in m³/s². The data, not this value, decide the true mass.
        omega: The rate of rotation about the z axis, in rad/s.
        ellipsoid: Makes the normal field a level ellipsoid instead of a point mass: a name such as "WGS84", a
            Boule ellipsoid, or (semimajor axis, flattening). It gives the shape only, not `gm` or `omega`.
        center: Where the normal field is centred. It must lie well inside the body.
        method: "neumann" solves a sequence of Neumann problems, and "newton" takes Newton's steps. "auto"
            starts with the first and changes to the second when it is slow.
        rtol: Stop once the misfit is this share of the gravity disturbance: by default 1e-9, or 1e-6 on a mesh.
        max_steps: A limit on the steps of both kinds together.
    """
    if method not in ("auto", "neumann", "newton"):
        raise InputError(f"method must be auto, neumann or newton, not {method!r}.")
    if max_steps < 1:
        raise InputError(f"max_steps must be at least 1, not {max_steps}.")
    normal, dtype = normal_field(gm, omega, ellipsoid, center), precision(gravity)
    ready = prepared(points, faces, solver, degree)
    shape, strict = ready._shape, not isinstance(gravity, jax.Array)
    data, stations, resample = ready._take(gravity, "gravity")
    _check_center(shape, normal)
    if normal.ellipsoid is not None and not 0.2 < normal.ellipsoid[0] / shape.scale < 5:
        raise InputError(
            f"The ellipsoid's semimajor axis is {normal.ellipsoid[0]:.7g} m, but the surface lies about "
            f"{shape.scale:.4g} m from its centre. Both must be in metres (--length-unit)."
        )
    with np.errstate(all="ignore"):
        at_nodes = normal.gravity(nodes := shape.origin + shape.scale * shape.nodes)
    if not np.isfinite(at_nodes).all():
        raise InputError("The surface cuts the focal disc of the ellipsoid. Check the units of both.")
    if strict:
        _check_units(data, shape, normal)
    if (
        ellipsoid is not None
        and normal.omega == 0
        and (isinstance(ellipsoid, str) or hasattr(ellipsoid, "flattening"))
    ):
        warn("The ellipsoid gives only the shape, and omega is 0. If the body rotates, pass omega too.")

    unit = np.linalg.norm(at_nodes, axis=1, keepdims=True)
    cosine = -(at_nodes / unit * shape.facing).sum(1)
    # A Neumann step cuts the misfit by about the sine of the tilt. With GMRES it costs what Newton's does.
    slow = (
        method == "auto" and ready.solver == "krylov" and 1 - np.mean(cosine**2) > _iteration.SLOW_KRYLOV**2
    )
    size, base = float(unit.mean()), normal
    if ready.kind == "mesh" and cosine.min() < _STEEP:
        # Such a normal field is far from the true one, and flat faces would cancel it too coarsely for the
        # iteration to converge. The layer carries nearly all of the mass instead.
        base = dataclasses.replace(normal, gm=normal.gm / 100, ellipsoid=None)
        at_nodes = base.gravity(nodes)
    at_stations = np.linalg.norm(base.gravity(stations), axis=1)
    # In two parts, so that float32 data lose no more than their own rounding.
    coarse = at_stations.astype(dtype)
    disturbance = cast(((data - coarse) - (at_stations - coarse).astype(dtype)) / size, dtype)
    numbers = cast(
        (ready._operator, ready._solver, at_nodes.T / size, size, ready._tolerance(rtol, disturbance)), dtype
    )
    problem = _iteration.Problem(
        *numbers, *np.array([method == "newton" or slow, method == "neumann", cosine.min() < _STEEP])
    )

    def solve(one: Array) -> tuple[Any, ...]:
        values, unresolved, usable = resampled(cast(resample, dtype), one)
        return *_iteration.solve(problem, values, usable, max_steps), unresolved

    found = over_batch(solve, disturbance, disturbance.shape[:-1])
    state, mass, (*outcome, status), unresolved = to_numpy(found) if strict else found
    total = base.gm + mass * shape.scale**2
    history, steps, newton_steps, tilt = outcome
    layer = Layer(status, state, shape)
    result = Recovery(status, total, history, steps, newton_steps, tilt, unresolved, layer, normal, base)
    if strict and not traced(status):
        _review(result, method)
    return result


def _check_center(shape: Shape, normal: Normal) -> None:
    if not shape.contains(normal.center):
        inner = shape.origin + shape.scale * np.average(shape.nodes, axis=0, weights=shape.areas)
        raise InputError(
            f"The centre of the normal field, {normal.center}, is not inside the body. Pass a point deep inside "
            f"as center (--center); the middle of the surface is at ({', '.join(f'{x:.6g}' for x in inner)})."
        )


def _check_units(data: np.ndarray, shape: Shape, normal: Normal) -> None:
    """By Gauss's law, the mass and the rotation fix the mean inward component of gravity."""
    rows = data.reshape(-1, data.shape[-1])
    if (bad := np.argwhere(rows <= 0)).size:
        member, index = bad[0]
        raise InputError(
            f"gravity must be the modulus |g|, which is positive, not a component or an anomaly; "
            f"value {index}{_member(member, len(rows))} is {rows[member, index]:.6g}."
        )
    area = shape.areas.sum() * shape.scale**2
    volume = shape.areas @ (shape.nodes * shape.facing).sum(1) / 3 * shape.scale**3
    attraction, spin = 4 * np.pi * normal.gm / area, 2 * normal.omega**2 * volume / area
    for member, median in enumerate(np.median(rows, axis=1)):
        if 0.4 * (attraction - spin) < median < 2.5 * attraction and spin < attraction:
            continue
        if spin >= attraction and 0.1 < median / attraction < 2.5:
            raise InputError(
                f"At omega = {normal.omega:g} rad/s the rotation outweighs the attraction of this body. "
                "Check that omega is in radians per second."
            )
        causes = [cause for factor, cause in _MISTAKES.items() if 0.3 < median / attraction / factor < 3]
        raise InputError(
            f"The units do not agree: gravity{_member(member, len(rows))} is about {median:.4g} m/s², but "
            f"gm = {normal.gm:.6g} m³/s² implies about {attraction:.4g} m/s² on this surface. "
            + (f"It looks as if {causes[0]}. " if causes else "")
            + "Use metres, m/s² and m³/s² (--length-unit, --gravity-unit)."
        )


def _member(index: Any, count: int) -> str:
    return f" of data set {index}" if count > 1 else ""


def _review(result: Recovery, method: str) -> None:
    """Raise for the first failed data set, and warn of results that need care."""
    status, steps, tilt = (np.ravel(x) for x in (result.status, result.steps, result.tilt))
    for member in np.flatnonzero(status):
        history = np.reshape(result.history, (len(status), -1))[member]
        what = "did not converge" if status[member] == Status.NOT_CONVERGED else "diverged"
        if tilt[member] >= 80:
            cause = (
                f"Gravity tilts up to {tilt[member]:.0f}° from the inward normal, and near 90° its modulus no longer "
                "fixes the potential. Check omega, and look for outliers in the data."
            )
        elif method == "neumann":
            cause = (
                f"Neumann steps are slow where gravity tilts, here up to {tilt[member]:.0f}°. "
                'Use the method "auto".'
            )
        elif status[member] == Status.NOT_CONVERGED:
            cause = "Allow more steps (max_steps, --max-steps)."
        else:
            cause = "No potential close to the normal one fits the data. Look for outliers, or loosen rtol."
        raise SolveError(
            f"The iteration{_member(member, len(status))} {what}: in {steps[member]} steps the misfit went from "
            f"{history[0]:.3g} to {history[steps[member]]:.3g} m/s². {cause}"
        )
    if tilt.size and tilt.max() >= 90:
        warn(
            f"Gravity points out of the surface in places (it tilts up to {tilt.max():.0f}° from the inward "
            "normal), so other potentials may fit the same data."
        )
    # A disturbance at the level of rounding is all noise, and harmless.
    rough = np.ravel(result.unresolved)[np.ravel(result.history[..., 0]) > 1e-9 * _typical(result)]
    if rough.size and rough.max() > 0.05:
        warn(
            f"{rough.max():.0%} of the gravity disturbance is noise or too fine for degree "
            f"{result._layer._shape.degree}, and is left out."
        )


def _typical(result: Recovery) -> float:
    return result._normal.gm / result._layer._shape.scale**2
