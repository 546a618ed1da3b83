"""Gravity and magnetic fields of sets of bodies."""

import functools
from collections.abc import Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxinv.bodies._shapes import AXES, LIMITS, Shape, shape_called
from jaxinv.bodies.anomaly import inducing_option
from jaxinv.bodies.components import GRAVITY, MAGNETIC, MU0, field_at, field_direction, unit_vector
from jaxinv.core.checks import coordinate_axes, finite_or_traced, one_of
from jaxinv.core.errors import InputError, warn
from jaxinv.core.precision import at_once, concrete, traceable
from jaxinv.core.programs import on_one_cpu, program_for
from jaxinv.core.pytrees import traced
from jaxinv.core.threads import cores, on_all_cores
from jaxinv.core.types import Array, ArrayLike, Coordinates
from jaxinv_kernels.arrays import array_module, bucket, pad
from jaxinv_kernels.pairwise import pairwise_sum

Vector: TypeAlias = Sequence[ArrayLike] | np.ndarray | jax.Array
_MANY = 2**18  # pairs of a point and a body, from which threads pay
_PART = 256  # the fewest points for one thread


@traceable
def gravity(
    coordinates: Coordinates, shape: str, geometry: ArrayLike, density: ArrayLike, *, field: str = "g_z"
) -> Array:
    """The summed gravity of bodies of one shape, differentiable in every array.

    Each shape has its own columns of geometry, and its own unit of density:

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

    Args:
        coordinates: (easting, northing, upward) in metres. The three broadcast.
        shape: One of those above.
        geometry: One row for each body, in metres and degrees.
        density: One value for each body, or one for all.
        field: "potential" (J/kg); "g_e", "g_n" or "g_z" (mGal); or "g_ee", "g_nn", "g_zz", "g_en", "g_ez" or
            "g_nz" (Eötvös). z points down. On a face, a field that jumps takes its limit from outside.

    Returns:
        The field, in the shape of the coordinates. It is NaN, with a warning, where it has no finite value: on a
        point, a rod or the edge of a thin sheet; for gradients, on the edges of prisms and thick sheets and the
        wall of a vertical cylinder; for the potential of a body of infinite length or depth; and for the
        attraction along an infinite sheet.

    Example:
        >>> from jaxinv import bodies
        >>> bodies.gravity(([0, 200], 0, 0), "sphere", [0, 0, -200, 100], 500).round(3)
        array([0.349, 0.124])
    """
    one_of(field, GRAVITY, "field")
    return _evaluate(coordinates, shape, geometry, [density], field, None)


@traceable
def magnetic(
    coordinates: Coordinates,
    shape: str,
    geometry: ArrayLike,
    magnetization: Vector,
    *,
    field: str = "b",
    direction: ArrayLike | None = None,
) -> "Array | tuple[Array, ...]":
    """The summed magnetic field of uniformly magnetized bodies of one shape, in nT, by Poisson's relation.

    Inside a solid the result is the induction B, which includes μ0 M. Self-demagnetization is left out.

    Args:
        coordinates: (easting, northing, upward) in metres. The three broadcast.
        shape: As in `gravity`; "dipole" is another name for "point".
        geometry: One row for each body, as in `gravity`.
        magnetization: (east, north, up), each one value for each body or one for all: in A/m for a solid, A for
            a thin sheet, A·m for a rod and A·m² for a dipole. `magnetize` builds it.
        field: "b_e", "b_n" or "b_u"; "b" for a tuple of those three; or "total" for the total-field anomaly.
        direction: For "total": (inclination, declination) of the main field, in degrees.

    Returns:
        The field in nT, in the shape of the coordinates. It is NaN where the gradients of `gravity` are.
    """
    one_of(field, ("b", *MAGNETIC), "field")
    if not hasattr(magnetization, "__len__") or len(magnetization) != 3:
        raise InputError("magnetization must be (east, north, up): three values, or three rows of values.")
    with concrete():
        along = field_direction(field, direction)
    return _evaluate(coordinates, shape, geometry, list(magnetization), field, along)


def prism_gravity(
    coordinates: Coordinates, prisms: ArrayLike, density: ArrayLike, *, field: str = "g_z"
) -> Array:
    """The summed gravity of rectangular prisms.

    Args:
        coordinates: (easting, northing, upward) in metres. The three broadcast.
        prisms: Rows of west, east, south, north, bottom and top, in metres.
        density: In kg/m³: one value for each prism, or one for all.
        field: As in `gravity`. g_z is in mGal and positive down.

    Returns:
        The field, in the shape of the coordinates. The potential and the attraction are finite everywhere. A
        gradient is NaN on those edges and corners at which it has no limit, and finite on the lines through them.
    """
    return gravity(coordinates, "prism", prisms, density, field=field)


def prism_magnetic(
    coordinates: Coordinates,
    prisms: ArrayLike,
    magnetization: Vector,
    *,
    field: str = "b",
    direction: ArrayLike | None = None,
) -> "Array | tuple[Array, ...]":
    """The summed magnetic field of uniformly magnetized rectangular prisms.

    Args:
        coordinates: (easting, northing, upward) in metres. The three broadcast.
        prisms: Rows of west, east, south, north, bottom and top, in metres.
        magnetization: (east, north, up) in A/m, each one value for each prism or one for all.
        field: As in `magnetic`.
        direction: For "total": (inclination, declination) of the main field, in degrees.

    Returns:
        The field in nT. It is NaN on the edges and corners of a prism, and finite on the lines through them.
    """
    return magnetic(coordinates, "prism", prisms, magnetization, field=field, direction=direction)


@traceable
@concrete()
def magnetize(
    susceptibility: ArrayLike = 0.0, *, inducing: Vector | None = None, remanence: Vector | None = None
) -> tuple[Array, ...]:
    """The sum of the induced and the remanent magnetization, as a vector.

    All arrays broadcast. Angles are in degrees, inclination positive down and declination clockwise from north.

    Args:
        susceptibility: In SI.
        inducing: The main field's (intensity in nT, inclination, declination).
        remanence: (intensity in A/m, inclination, declination).

    Returns:
        The components (east, north, up) in A/m.
    """
    if inducing is None and (remanence is None or traced(susceptibility) or np.any(susceptibility)):
        raise InputError(f"A susceptibility needs the main field. Give it as {inducing_option()}.")
    induced = _array(susceptibility, "susceptibility") * 1e-9 / MU0
    total = [0.0 * induced] * 3
    for name, given, scale in (("inducing", inducing, induced), ("remanence", remanence, 1)):
        if given is not None:
            if not hasattr(given, "__len__") or len(given) != 3:
                raise InputError(f"{name} must be (intensity, inclination, declination).")
            intensity, *angles = (_array(part, name) for part in given)
            total = [old + scale * intensity * part for old, part in zip(total, unit_vector(*angles))]
    return tuple(jnp.broadcast_arrays(*total))


def _array(values: Any, name: str) -> Any:
    """A checked NumPy array, unless `values` is a JAX array, which keeps its dtype."""
    checked = finite_or_traced(values, name)
    return values if isinstance(values, jax.Array) else checked


def _columns(shape: Shape, geometry: Any) -> list[Any]:
    """One array for each column. Those that are not traced are in float64, even in a row with traced ones."""
    width = len(shape.columns)
    try:
        if traced(geometry) and (entries := _listed(geometry, width)):
            return [jnp.stack(part) if traced(part) else np.array(part, np.float64) for part in zip(*entries)]
        rows = jnp.asarray(geometry) if traced(geometry) else np.asarray(geometry, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"The geometry must be an array of numbers: {error}") from error
    if rows.size and rows.shape[-1:] != (width,):
        raise InputError(
            f"Each {shape.name} is a row of {width} numbers ({', '.join(shape.columns)}), "
            f"but the geometry has the shape {rows.shape}."
        )
    columns = list(rows.reshape(-1, width).T)
    if not traced(rows):
        shape.check_columns(dict(zip(shape.columns, columns)))
    return columns


def _listed(geometry: Any, width: int) -> list[Any]:
    """The rows of `geometry`, if it is a list of `width` single numbers or a list of such lists."""

    def is_row(row: Any) -> bool:
        return isinstance(row, list | tuple) and len(row) == width and all(map(jnp.isscalar, row))

    if is_row(geometry):
        return [geometry]
    return list(geometry) if isinstance(geometry, list | tuple) and all(map(is_row, geometry)) else []


def _centred(shape: Shape, points: list[Any], columns: list[Any]) -> tuple[list[Any], list[Any]]:
    """For float32: measure each axis from the middle of the stations or, if they are traced, of the bodies."""
    row, origin = dict(zip(shape.columns, columns)), []
    for axis in range(3):
        places = [points[axis], *(row[name] for name in row if AXES.get(name) == axis)]
        known = next((x for x in places if not traced(x) and np.isfinite(x).all()), 0.0)
        origin.append(float(np.float32(np.mean(known))))
    row = {name: x - origin[AXES[name]] if name in AXES else x for name, x in row.items()}
    ends = [(name, f"end_{name}") for name in row if f"end_{name}" in row]
    for pairs in [*([pair] for pair in LIMITS if pair[0] in row), *[ends] * bool(ends)]:
        low, high = ([row[pair[end]] for pair in pairs] for end in (0, 1))
        if not traced(low, high):
            with np.errstate(invalid="ignore"):  # an endless body loses nothing
                size = np.subtract(high, low)
                lost = np.abs(np.subtract(high, low, dtype=np.float32) - size).max(0) > 1e-3 * np.abs(
                    size
                ).max(0)
            if lost.any():
                warn(
                    f"Row {lost.argmax()} of the geometry is so small for its distance that float32 changes its "
                    "size by over 0.1 %. Use jax.enable_x64."
                )
                break
    return [x - centre for x, centre in zip(points, origin)], list(row.values())


def _evaluate(coordinates: Any, kind: str, geometry: Any, weights: list[Any], field: str, along: Any) -> Any:
    shape, name = shape_called(kind), "density" if field in GRAVITY else "magnetization"
    given = [x for x in jax.tree.leaves((coordinates, geometry, weights)) if isinstance(x, jax.Array)]
    dtype = jnp.result_type(float, *given)
    axes, columns = coordinate_axes(coordinates), _columns(shape, geometry)
    points, layout = [axis.ravel() for axis in axes], axes[0].shape
    count, number = len(points[0]), len(columns[0])
    weights = [finite_or_traced(part, name).ravel() for part in weights]
    for part in weights:
        if part.size not in (1, number):
            raise InputError(f"There are {number} bodies, but {part.size} values of {name}.")
    weights = [array_module(part).broadcast_to(part, number) for part in weights]
    if dtype != np.float64 and count and number:
        points, columns = _centred(shape, points, columns)
    if count and number and not traced(points, columns, weights, along):
        points = pad(points, bucket(count, steps=8))
        columns = pad(columns, bucket(number, steps=8, least=1))
        weights = pad(weights, len(columns[0]), fill=0)
    arrays = jax.tree.map(
        lambda x: (jnp if traced(x) else np).asarray(x, dtype), (points, columns, weights, along)
    )
    shared = count * number >= _MANY and count >= 2 * _PART and not traced(arrays) and on_one_cpu()
    with at_once(arrays):
        result = (_in_parts if shared else _summed)(shape, field, *arrays)
    if given:
        result = jax.tree.map(jnp.asarray, result)
    else:
        result = jax.tree.map(lambda part: part if traced(part) else np.array(part), result)
    result = jax.tree.map(lambda part: part[:count].reshape(layout), result)
    if not traced(result) and (bad := int(np.isnan(np.asarray(jax.tree.leaves(result))).any(0).sum())):
        warn(f"{field} of a {shape.name} has no finite value at {bad} of {count} points; it is NaN there.")
    return result


def _in_parts(shape: Shape, field: str, points: Any, *bodies: Any) -> Any:
    """`_summed` with a part of the points on each core.

    XLA would share every loop among the cores, which then wait for each other. A magnetic field has some thirty
    short loops for each body, and takes over twice as long that way.
    """
    count = len(points[0])
    size = int(np.clip(bucket(-(-count // cores()), steps=8), _PART, 16 * _PART))
    parts = list(zip(*(pad(np.asarray(axis), multiple=size).reshape(-1, size) for axis in points)))
    work = functools.partial(_on_one_core, shape=shape.name, field=field)
    sums = on_all_cores(lambda part: jax.device_get(work(part, *bodies)), parts, most=cores())
    return jax.tree.map(lambda *each: np.concatenate(each)[:count], *sums)


@program_for("pairwise on one core")
def _on_one_core(*arrays: Any, shape: str, field: str) -> Any:
    return _summed(shape_called(shape), field, *arrays)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _summed(shape: Shape, field: str, points: Any, columns: Any, weights: Any, along: Any) -> Array:
    """The field at flat `points` of the bodies in `columns`, with no checks."""

    def term(point: Any, source: Any) -> Any:
        return field_at(shape, field, point, source[0], source[1], along)

    # A CPU works along the stations, unless there are too few to fill its vectors.
    few = len(points[0]) <= 64 and len(columns[0]) >= 1024
    unroll = shape.unroll if len(columns[0]) >= 64 else 1
    return pairwise_sum(term, points, (columns, weights), unroll=unroll, form="tile" if few else None)
