"""Gravity and magnetic fields of sets of bodies."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxinv.bodies._shapes import AXES, Shape, shape_called
from jaxinv.bodies._terms import MAGNETIC, MU0, field_at, field_direction, gravity_axes, unit_vector
from jaxinv.core.checks import finite
from jaxinv.core.errors import InputError, warn
from jaxinv.core.precision import traceable
from jaxinv.core.pytrees import traced
from jaxinv_kernels.arrays import bucket
from jaxinv_kernels.pairwise import pairwise_sum


@traceable
def gravity(coordinates: Any, shape: str, geometry: Any, density: Any, *, field: str = "g_z") -> Any:
    """The summed gravity of bodies of one shape, differentiable in every array.

    `coordinates` is (easting, northing, upward) in metres; the three broadcast, and give the result its shape.
    `geometry` has one row for each body, and `density` one value for each or one for all:

        shape                 columns                                                density
        point                 easting northing upward                                kg
        sphere                easting northing upward radius                         kg/m³
        prism                 west east south north bottom top                       kg/m³
        rod                   easting northing upward, then the same of its end      kg/m
        vertical_rod          easting northing bottom top                            kg/m
        vertical_cylinder     easting northing bottom top radius                     kg/m³
        infinite_rod          easting northing upward strike                         kg/m
        horizontal_cylinder   easting northing upward radius strike                  kg/m³
        strip                 easting northing upward width strike                   kg/m²
        half_plane            easting northing upward strike                         kg/m²
        thin_sheet            easting northing upward length dip strike              kg/m²
        thick_sheet           easting northing bottom top width dip strike           kg/m³

    Shapes with a strike (degrees clockwise from north) are endless along it; they dip, and a half-plane lies,
    to its right. Their potential is the logarithmic one, zero at 1 m from a line. A thin sheet's length may be
    inf, and any bottom but a prism's -inf.

    `field` is "potential" (J/kg); "g_e", "g_n" or "g_z" (mGal); or "g_ee", "g_nn", "g_zz", "g_en", "g_ez" or
    "g_nz" (Eötvös). z points down. On a face, a field that jumps takes its limit from outside.

    The result is NaN where the field has no finite value: on a point, a rod or the edge of a thin sheet; for
    gradients, on the edges of prisms and thick sheets and the wall of a vertical cylinder; for the potential
    of a body of infinite length or depth; and for the attraction along an infinite sheet.
    """
    gravity_axes(field)
    return _evaluate(coordinates, shape_called(shape), geometry, [density], "density", field, None)


@traceable
def magnetic(
    coordinates: Any,
    shape: str,
    geometry: Any,
    magnetization: Any,
    *,
    field: str = "b",
    direction: Any = None,
) -> Any:
    """The summed magnetic field of uniformly magnetized bodies of one shape, in nT, by Poisson's relation.

    Shapes, geometry and singular points are those of the gradients in `gravity`; "dipole" is another name for
    "point". `magnetization` is (east, north, up), each one value for each body or one for all: in A/m for a
    solid, A for a thin sheet, A·m for a rod and A·m² for a dipole. `magnetize` builds it.

    `field` is "b_e", "b_n" or "b_u"; "b" for a tuple of those three; or "total" for the total-field anomaly,
    the component along `direction` = (inclination, declination) of the main field, in degrees. Inside a solid
    the result is the induction B, which includes μ0 M. Self-demagnetization is left out.
    """
    if field not in (*MAGNETIC, "b"):
        raise InputError(f"There is no magnetic field {field!r}. Choose from: b, {', '.join(MAGNETIC)}.")
    if not hasattr(magnetization, "__len__") or len(magnetization) != 3:
        raise InputError("magnetization must be (east, north, up): three values, or three rows of values.")
    along = field_direction(field, direction)
    return _evaluate(
        coordinates, shape_called(shape), geometry, list(magnetization), "magnetization", field, along
    )


def prism_gravity(coordinates: Any, prisms: Any, density: Any, *, field: str = "g_z") -> Any:
    """`gravity` of prisms, whose rows are west, east, south, north, bottom and top, with density in kg/m³.

    g_z is in mGal and positive down. The potential and the attraction are finite everywhere. A gradient is NaN
    on those edges and corners at which it has no limit, and finite on the lines through them.
    """
    return gravity(coordinates, "prism", prisms, density, field=field)


def prism_magnetic(
    coordinates: Any, prisms: Any, magnetization: Any, *, field: str = "b", direction: Any = None
) -> Any:
    """The `magnetic` field of prisms in nT, for a magnetization (east, north, up) in A/m.

    It is NaN on the edges and corners of a prism, and finite on the lines through them.
    """
    return magnetic(coordinates, "prism", prisms, magnetization, field=field, direction=direction)


@traceable
def magnetize(susceptibility: Any = 0.0, *, inducing: Any = None, remanence: Any = None) -> Any:
    """The magnetization (east, north, up) in A/m: induced plus remanent. All arrays broadcast.

    `susceptibility` is in SI. `inducing` is the main field's (intensity in nT, inclination, declination), and
    `remanence` is (intensity in A/m, inclination, declination). Angles are in degrees, inclination positive
    down and declination clockwise from north.
    """
    if inducing is None and (remanence is None or traced(susceptibility) or np.any(susceptibility)):
        raise InputError("A susceptibility needs inducing=(intensity in nT, inclination, declination).")
    susceptibility = _array(susceptibility, "susceptibility")
    total = [0.0 * susceptibility] * 3
    for name, given, scale in (
        ("inducing", inducing, susceptibility * 1e-9 / MU0),
        ("remanence", remanence, 1),
    ):
        if given is not None:
            if not hasattr(given, "__len__") or len(given) != 3:
                raise InputError(f"{name} must be (intensity, inclination, declination).")
            intensity, *angles = (_array(part, name) for part in given)
            total = [old + scale * intensity * part for old, part in zip(total, unit_vector(*angles))]
    return tuple(jnp.broadcast_arrays(*total))


def _array(values: Any, name: str) -> Any:
    """A checked NumPy array, unless `values` is a JAX array, which keeps its dtype."""
    if traced(values):
        return jnp.asarray(values)
    checked = finite(values, name)
    return values if isinstance(values, jax.Array) else checked


def stations(coordinates: Any) -> tuple[list[Any], tuple[int, ...]]:
    """Three flat arrays of coordinates, and the shape that they broadcast to."""
    if not hasattr(coordinates, "__len__") or len(coordinates) != 3:
        raise InputError("coordinates must be (easting, northing, upward): three arrays, not rows of points.")
    parts = [_array(part, name) for part, name in zip(coordinates, ("easting", "northing", "upward"))]
    try:
        shape = np.broadcast_shapes(*(part.shape for part in parts))
    except ValueError:
        shapes = ", ".join(str(part.shape) for part in parts)
        raise InputError(f"Easting, northing and upward have shapes that do not match: {shapes}.") from None
    return [_module(part).broadcast_to(part, shape).ravel() for part in parts], shape


def readings(coordinates: Any, values: Any, sigma: Any) -> tuple[np.ndarray, np.ndarray, Any]:
    """The checked data of a fit: three rows of coordinates, flat values, and as many errors or None."""
    points, layout = stations(coordinates)
    values = finite(values, "values")
    if not values.size or values.shape not in (layout, points[0].shape):
        raise InputError(f"The coordinates have the shape {layout}, but the values {values.shape}.")
    if sigma is not None:
        sigma = finite(sigma, "sigma")
        if sigma.shape not in ((), values.shape):
            raise InputError(f"sigma must be one number or have the shape {values.shape}, not {sigma.shape}.")
        if (sigma <= 0).any():
            raise InputError(f"sigma must be positive, but it is not at index {np.argmax(sigma <= 0)}.")
        sigma = np.broadcast_to(sigma, values.shape).ravel()
    return np.array(points, dtype=np.float64), values.ravel(), sigma


def _module(array: Any) -> Any:
    return jnp if isinstance(array, jax.Array) else np


def _rows(shape: Shape, geometry: Any) -> Any:
    try:
        rows = jnp.asarray(geometry) if traced(geometry) else np.asarray(geometry, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"The geometry must be an array of numbers: {error}") from error
    if rows.size and rows.shape[-1:] != (len(shape.columns),):
        raise InputError(
            f"Each {shape.name} is a row of {len(shape.columns)} numbers ({', '.join(shape.columns)}), "
            f"but the geometry has the shape {rows.shape}."
        )
    rows = rows.reshape(-1, len(shape.columns))
    if not traced(rows):
        shape.check_columns(dict(zip(shape.columns, np.asarray(rows).T)))
    return rows


def _evaluate(
    coordinates: Any, shape: Shape, geometry: Any, weights: list[Any], name: str, field: str, along: Any
) -> Any:
    given = [
        leaf for leaf in jax.tree.leaves((coordinates, geometry, weights)) if isinstance(leaf, jax.Array)
    ]
    dtype = jnp.result_type(float, *given)
    (points, layout), rows = stations(coordinates), _rows(shape, geometry)
    weights = [_array(part, name).ravel() for part in weights]
    for part in weights:
        if part.size not in (1, len(rows)):
            raise InputError(f"There are {len(rows)} bodies, but {part.size} values of {name}.")
    weights = [_module(part).broadcast_to(part, len(rows)) for part in weights]
    columns, count = list(rows.T), len(points[0])
    if dtype != np.float64 and count and not traced(points):
        origin = [float(np.float32(np.mean(np.asarray(part)))) for part in points]
        points = [part - centre for part, centre in zip(points, origin)]
        columns = [
            part - origin[AXES[key]] if key in AXES else part for part, key in zip(columns, shape.columns)
        ]
    concrete = not traced(points, columns, weights, along)
    if concrete and count and len(rows):
        points = [_pad(part, bucket(count, steps=8), "edge") for part in points]
        columns = [_pad(part, bucket(len(rows), steps=8, least=1), "edge") for part in columns]
        weights = [_pad(part, len(columns[0]), "constant") for part in weights]
    arrays = jax.tree.map(lambda part: _module(part).asarray(part, dtype), (points, columns, weights, along))
    result = summed(shape, field, *arrays)
    if not given:
        result = jax.tree.map(lambda part: part if traced(part) else np.array(part), result)
    result = jax.tree.map(lambda part: part[:count].reshape(layout), result)
    if not traced(result) and (bad := int(np.isnan(np.asarray(jax.tree.leaves(result))).any(0).sum())):
        warn(f"{field} of a {shape.name} has no finite value at {bad} of {count} points; it is NaN there.")
    return result


def _pad(values: Any, size: int, mode: str) -> Any:
    return _module(values).pad(values, (0, size - len(values)), mode=mode)


@functools.partial(jax.jit, static_argnums=(0, 1))
def summed(shape: Shape, field: str, points: Any, columns: Any, weights: Any, along: Any) -> Array:
    """The field at flat `points` of the bodies in `columns`, with no checks."""

    def term(point: Any, source: Any) -> Any:
        return field_at(shape, field, point, source[0], source[1], along)

    # A CPU works along the stations, unless there are too few to fill its vectors.
    few = len(points[0]) <= 64 and len(columns[0]) >= 1024
    unroll = shape.unroll if len(columns[0]) >= 64 else 1
    return pairwise_sum(term, points, (columns, weights), unroll=unroll, form="tile" if few else None)
