"""The potential from the modulus of gravity on a closed surface."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxinv.core.checks import one_of, positive
from jaxinv.core.errors import InputError, SolveError, argument, log, warn
from jaxinv.core.precision import traceable
from jaxinv.core.pytrees import to_numpy, traced
from jaxinv.core.status import Status
from jaxinv.core.types import ArrayLike
from jaxinv.potential._arrays import at_once, cast, over_batch
from jaxinv.potential._files import NO_FILE, Body, EllipsoidLike, from_record, normal_field
from jaxinv.potential._iteration import SLOW_KRYLOV, Problem, solve_modulus
from jaxinv.potential._normal import NormalField
from jaxinv.potential._result import Recovery
from jaxinv.potential._shape import Shape
from jaxinv.potential._surface import Layer, Surface, precision, prepared, resampled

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


@traceable
@at_once
def recover(
    points: "ArrayLike | Body | Surface",
    gravity: ArrayLike | None = None,
    *,
    gm: float | None = None,
    omega: float | None = None,
    period: float | None = None,
    faces: ArrayLike | None = None,
    ellipsoid: EllipsoidLike | None = None,
    center: ArrayLike = (0.0, 0.0, 0.0),
    method: str = "auto",
    solver: str = "auto",
    degree: int | None = None,
    rtol: float | None = None,
    max_steps: int = 100,
) -> Recovery:
    """Recover the outer potential of a rotating body from the modulus of gravity on its surface.

    The disturbing potential is a single layer, found by a sequence of Neumann problems (Chernyi and Yakimchik,
    2000) and by Newton's method. With NumPy data a failure raises `jaxinv.SolveError`. With JAX data it sets
    the status, and the result is differentiable with respect to `gravity`; no other argument may be traced,
    except a `Surface`.

    Args:
        points, faces, solver, degree: As for `surface`; or `points` is a `Surface`.
        gravity: |g| in m/s², centrifugal part included, at the points or, on a mesh, at the centroids of the
            faces. Leading axes are a batch. Leave it out if `points` is a record that holds it: `Stations`, or
            a `GravityModel`, whose |g| is then synthesized on the ellipsoid as a test of the method.
        gm: G times the mass of the normal field, in m³/s². The data, not this value, decide the true mass.
        omega: The rate of rotation about the z axis, in rad/s. The default is 0; for a record, with a warning.
        period: The period of rotation in hours, instead of `omega`.
        ellipsoid: Makes the normal field a level ellipsoid instead of a point mass: a name such as "WGS84", a
            Boule ellipsoid, or (semimajor axis, flattening). With `gravity` it gives the shape only. For a
            record it defaults to the record's own, and one with a name also gives defaults for `gm` and `omega`.
        center: Where the normal field is centred. It must lie well inside the body.
        method: "neumann" solves a sequence of Neumann problems, and "newton" takes Newton's steps. "auto"
            starts with the first and changes to the second when it is slow.
        rtol: Stop once the misfit is this share of the gravity disturbance: by default 1e-9, or 1e-6 on a mesh.
        max_steps: A limit on the steps of both kinds together.

    Returns:
        The field, which can be evaluated anywhere on or above the surface.

    Example:
        >>> from jaxinv import io, potential
        >>> stations = io.read_stations("examples/data/asteroid.csv", mesh="examples/data/asteroid.obj")
        >>> result = potential.recover(stations, gm=1000, period=6)
        >>> print(f"{result.gm:.2g}")
        1.1e+03
    """
    one_of(method, ("auto", "neumann", "newton"), "method")
    positive(max_steps, argument("max_steps"))
    if period is not None:
        if omega is not None:
            raise InputError(f"{argument('period')} cannot be combined with {argument('omega')}.")
        omega = 2 * np.pi / (3600 * positive(period, argument("period")))
    if gravity is None:
        points, normal, origin = from_record(points, gm, omega, ellipsoid, center)
        gravity = points.gravity
    else:
        normal, origin = normal_field(gm, 0.0 if omega is None else omega, ellipsoid, center), NO_FILE
        if normal.omega == 0 and (isinstance(ellipsoid, str) or hasattr(ellipsoid, "flattening")):
            warn("The ellipsoid gives only the shape, and omega is 0. If the body rotates, pass omega too.")
    ready, dtype = prepared(points, faces, solver, degree), precision(gravity)
    shape, strict = ready._shape, not isinstance(gravity, jax.Array)
    data, stations, resample = ready._take(gravity, "gravity")
    _check_center(shape, normal)
    if normal.ellipsoid is not None and not 0.2 < normal.ellipsoid[0] / shape.scale < 5:
        raise InputError(
            f"The ellipsoid's semimajor axis is {normal.ellipsoid[0]:.7g} m, but the surface lies about "
            f"{shape.scale:.4g} m from its centre. Both must be in metres ({argument('length_unit')} of the reader)."
        )
    with np.errstate(all="ignore"):
        at_nodes = normal.gravity(nodes := shape.origin + shape.scale * shape.nodes)
    if not np.isfinite(at_nodes).all():
        raise InputError("The surface cuts the focal disc of the ellipsoid. Check the units of both.")
    if strict:
        _check_units(data, shape, normal)
    log.info("Iterating with the %s solver", ready.solver)

    unit = np.linalg.norm(at_nodes, axis=1, keepdims=True)
    cosine = -(at_nodes / unit * shape.node_normals).sum(1)
    # A Neumann step cuts the misfit by about the sine of the tilt. With GMRES it costs what Newton's does.
    slow = method == "auto" and ready.solver == "krylov" and 1 - np.mean(cosine**2) > SLOW_KRYLOV**2
    size, base = float(unit.mean()), normal
    if ready.kind == "mesh" and cosine.min() < _STEEP:
        # Such a normal field is far from the true one, and flat faces would cancel it too coarsely for the
        # iteration to converge. The layer carries nearly all of the mass instead.
        base = dataclasses.replace(normal, gm=normal.gm / 100, ellipsoid=None)
        at_nodes = base.gravity(nodes)
    at_stations = np.linalg.norm(base.gravity(stations), axis=1)
    # Subtract normal gravity as a high and a low part, so that float32 data lose only their own rounding.
    coarse = at_stations.astype(dtype)
    disturbance = cast(((data - coarse) - (at_stations - coarse).astype(dtype)) / size, dtype)
    tolerance = ready._tolerance(rtol, disturbance)
    numbers = cast((ready._operator, ready._solver, at_nodes.T / size, size, tolerance), dtype)
    switches = np.array([method == "newton" or slow, method == "neumann", cosine.min() < _STEEP])
    problem = Problem(*numbers, *switches)

    def solve(one: Array) -> tuple[Any, ...]:
        values, unresolved, usable = resampled(cast(resample, dtype), one)
        return *solve_modulus(problem, values, usable, max_steps), unresolved

    found = over_batch(solve, disturbance, disturbance.shape[:-1])
    state, mass, (*outcome, status), unresolved = to_numpy(found) if strict else found
    total = base.gm + mass * shape.scale**2
    layer = Layer(status, state, shape)
    fields: tuple = (status, total, *outcome, unresolved, layer, normal, base, data, ready.solver, origin)
    result = Recovery(*fields)
    if strict and not traced(status):
        _check_outcome(result, method)
    return result


def _check_center(shape: Shape, normal: NormalField) -> None:
    if not shape.contains(normal.center):
        inner = shape.origin + shape.scale * np.average(shape.nodes, axis=0, weights=shape.areas)
        raise InputError(
            f"The centre of the normal field, {normal.center}, is not inside the body. Pass a point deep inside "
            f"as {argument('center')}; the middle of the surface is at ({', '.join(f'{x:.6g}' for x in inner)})."
        )


def _check_units(data: np.ndarray, shape: Shape, normal: NormalField) -> None:
    """By Gauss's law, the mass and the rotation fix the mean inward component of gravity."""
    rows = data.reshape(-1, data.shape[-1])
    if (bad := np.argwhere(rows <= 0)).size:
        member, index = bad[0]
        raise InputError(
            f"gravity must be the modulus |g|, which is positive, not a component or an anomaly; "
            f"value {index}{_member(member, len(rows))} is {rows[member, index]:.6g}."
        )
    area = shape.areas.sum() * shape.scale**2
    volume = shape.areas @ (shape.nodes * shape.node_normals).sum(1) / 3 * shape.scale**3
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
            + f"Use SI, or the reader's {argument('length_unit')} and {argument('gravity_unit')}."
        )


def _member(index: Any, count: int) -> str:
    return f" of data set {index}" if count > 1 else ""


def _check_outcome(result: Recovery, method: str) -> None:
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
            remedy = argument("method", "auto")
            cause = f"Neumann steps are slow where gravity tilts, here by {tilt[member]:.0f}°. Use {remedy}."
        elif status[member] == Status.NOT_CONVERGED:
            cause = f"Allow more steps with {argument('max_steps')}."
        else:
            cause = "No potential close to the normal one fits the data. Look for outliers."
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
    typical = result._normal.gm / result._layer._shape.scale**2
    rough = np.ravel(result.unresolved)[np.ravel(result.history[..., 0]) > 1e-9 * typical]
    if rough.size and rough.max() > 0.05:
        warn(
            f"{rough.max():.0%} of the gravity disturbance is noise or too fine for degree "
            f"{result._layer._shape.degree}, and is left out."
        )
