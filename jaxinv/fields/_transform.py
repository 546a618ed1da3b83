"""Continuation, derivatives and reduction to the pole by FFT, for data that are already a level grid."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxinv.core.checks import finite
from jaxinv.core.errors import InputError, warn
from jaxinv.core.memory import check_memory
from jaxinv.core.precision import traceable
from jaxinv.core.pytrees import traced
from jaxinv.fields import _quantities, _spectral

_NORTH, _EAST = ("northing", "north", "y"), ("easting", "east", "x")
_METRES = {"": 1.0, "m": 1.0, "metre": 1.0, "meter": 1.0, "km": 1e3, "kilometre": 1e3, "kilometer": 1e3}
_AMPLIFYING = (*_quantities.DERIVATIVES, *_quantities.COMBINED, *_quantities.GRADIENTS)
_FIXED_UNIT = (*_quantities.GRADIENTS, "potential", "pseudo_gravity")
_LEAST = 8  # nodes along each axis


@dataclasses.dataclass(frozen=True)
class Request:
    """What to derive, once checked. See `transform`."""

    names: tuple[str, ...]
    upward: Any
    directions: tuple
    noise: float | None
    cutoff: Any


@dataclasses.dataclass(frozen=True)
class Derived:
    values: dict[str, np.ndarray]
    cutoffs: dict[str, float | None]  # the wavelength in metres that each quantity's filter halves
    wavenumber: np.ndarray
    power: np.ndarray
    directions: tuple


def transform(
    grid: Any,
    quantity: str | Sequence[str] = "field",
    *,
    upward: Any = 0.0,
    spacing: Any = None,
    direction: Sequence[float] | None = None,
    magnetization: Sequence[float] | None = None,
    noise: float | None = None,
    cutoff: Any = None,
) -> Any:
    """Derive another field from a level grid of g_z (mGal, positive down) or of the total-field anomaly (nT).

    Holes (NaN), descending axes and uneven steps are allowed, and the result has the same nodes and holes.
    For data at uneven heights, use `fit`. A JAX array makes the call traceable; it must then have no holes,
    and is filtered only by `cutoff`.

    Args:
        grid: An xarray DataArray over northing and easting (or y and x) in metres, or an array of rows.
        quantity: "field", "d_east", "d_north", "d_up", "horizontal_gradient", "total_gradient" or "tilt";
            from gravity "g_e", "g_n", "g_zz" and the other gradients, or "potential"; from magnetics "b_e",
            "b_n", "b_u", "rtp" or "pseudo_gravity". A list of them gives a Dataset, or a dict for a plain
            array.
        upward: Metres by which to continue the field: up if positive, down if negative.
        spacing: For a plain array, the metres northward from row to row and eastward from column to column,
            or one number for both. A step is negative along a descending axis.
        direction: Inclination and declination of the Earth's field in degrees, if the grid's attributes lack
            them.
        magnetization: The same for the sources, if they are not magnetized along the field.
        noise: The standard error of a node. The filter then removes just that much; 0 turns it off.
        cutoff: The wavelength in metres that the filter halves. With neither this nor `noise`, it is chosen
            from the spectrum for downward continuation, and for derivatives of a grid that shows white noise.
    """
    names = (quantity,) if isinstance(quantity, str) else tuple(quantity)
    if hasattr(grid, "dims"):
        if spacing is not None:
            raise InputError("A DataArray has its own coordinates; leave out spacing.")
        result = transform_labelled(grid, names, upward, direction, magnetization, noise, cutoff)[0]
    else:
        if spacing is None:
            raise InputError("A plain array needs spacing=(northward step, eastward step) in metres.")
        request = _request(names, None, upward, direction, magnetization, noise, cutoff)
        result = _transform_array(grid, spacing, upward, cutoff, request=request)
    return result[quantity] if isinstance(quantity, str) else result


def _request(
    names: tuple, kind: Any, upward: Any, direction: Any, magnetization: Any, noise: Any, cutoff: Any
) -> Request:
    if not names:
        raise InputError("Name at least one quantity.")
    directions = (
        _quantities.direction(direction, "direction"),
        _quantities.direction(magnetization, "magnetization"),
    )
    for name in names:
        _quantities.check(name, kind)
    if not traced(upward):
        finite(upward, "upward", ndim=0)
    if noise is not None and cutoff is not None:
        raise InputError("Give either the noise or the cutoff, not both.")
    if noise is not None and finite(noise, "noise", ndim=0) < 0:
        raise InputError("The noise must not be negative.")
    if cutoff is not None and not traced(cutoff) and finite(cutoff, "cutoff", ndim=0) <= 0:
        raise InputError("The cutoff is a wavelength in metres, and must be positive.")
    return Request(names, upward, directions, noise, cutoff)


@traceable
def _transform_array(
    grid: Any, spacing: Any, upward: Any, cutoff: Any, *, request: Request
) -> dict[str, Any]:
    if not traced(spacing) and (np.shape(spacing) not in ((), (2,)) or not finite(spacing, "spacing").all()):
        raise InputError("spacing must be one or two steps in metres, and not zero.")
    if not any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves((grid, spacing, upward, cutoff))):
        values = _numbers(grid)
        axes = [step * np.arange(n) for step, n in zip(np.broadcast_to(spacing, 2), values.shape)]
        return _derive(values, axes, request).values
    grid = jnp.asarray(grid) * 1.0
    _check_shape(grid.shape)
    if request.noise or (cutoff is None and request.noise is None and not traced(upward) and upward < 0):
        raise InputError("With JAX arrays the filter is not chosen from the data. Give its cutoff in metres.")
    if not traced(grid) and not jnp.isfinite(grid).all():
        raise InputError("A grid with holes must be passed as a NumPy array or a DataArray.")
    spectrum = _spectral.analyse(grid, jnp.broadcast_to(jnp.asarray(spacing, grid.dtype), (2,)))
    corner = None if cutoff is None else 2 * np.pi / cutoff
    return {
        name: _spectral.combined(
            name, _spectral.parts(spectrum, grid.shape, name, request.directions, upward, corner)
        )
        for name in request.names
    }


def transform_labelled(
    grid: Any, names: tuple, upward: float, direction: Any, magnetization: Any, noise: Any, cutoff: Any
) -> tuple[Any, Derived]:
    """`transform` for a DataArray: the Dataset, and how it was made."""
    import xarray as xr

    if not isinstance(grid, xr.DataArray):
        raise InputError("Pass one variable of the Dataset, as in dataset['field'].")
    dimensions = [next((d for d in grid.dims if str(d).lower() in known), None) for known in (_NORTH, _EAST)]
    if grid.ndim != 2 or any(d not in grid.coords for d in dimensions):
        raise InputError(
            f"The grid needs two dimensions, with coordinates named northing and easting or y and x, not "
            f"{grid.dims}. Project a grid that is in degrees."
        )
    axes = []
    for dimension in dimensions:
        stated = str(grid[dimension].attrs.get("units", ""))
        if (factor := _METRES.get(stated.lower().removesuffix("s"))) is None:
            raise InputError(f"The axis {dimension} is in {stated}, but metres are needed.")
        axes.append(factor * finite(grid[dimension].values, f"The axis {dimension}"))

    unit = str(grid.attrs.get("units", ""))
    kind = {"mgal": "gravity", "nt": "magnetic"}.get(unit.lower())
    if kind is None and unit and (needy := set(names) & set(_FIXED_UNIT)):
        raise InputError(f"{min(needy)} needs a grid in mGal or nT, but this one is in {unit}.")
    if not unit and grid.attrs.get("kind") in ("gravity", "magnetic"):
        kind = grid.attrs["kind"]
    if direction is None and {"inclination", "declination"} <= set(grid.attrs):
        direction = grid.attrs["inclination"], grid.attrs["declination"]
    request = _request(names, kind, upward, direction, magnetization, noise, cutoff)
    with jax.enable_x64(True):
        derived = _derive(_numbers(grid.transpose(*dimensions).values), axes, request)

    result = xr.Dataset(coords=grid.coords)
    for name, values in derived.values.items():
        attrs: dict[str, Any] = {"quantity": name, "continued_upward": float(upward)}
        if unit or kind or name in (*_FIXED_UNIT, "tilt"):
            attrs["units"] = _quantities.unit(name, kind).replace(_quantities.UNITS[None], unit)
        if derived.cutoffs[name]:
            attrs["cutoff_wavelength"] = derived.cutoffs[name]
        if name == "field" and request.directions[0]:
            attrs["inclination"], attrs["declination"] = request.directions[0]
        result[name] = xr.Variable(dimensions, values, attrs).transpose(*grid.dims)
    for name in {"upward", "height"} & set(grid.coords):
        if np.ptp(grid[name].values) > 0.01 * np.abs(np.diff(axes[0])).min():
            warn(f"The grid's {name} varies, but an FFT takes it to be level. Use fit for uneven heights.")
        result = result.assign_coords({name: grid[name].variable.copy(data=grid[name].values + upward)})
    return result, derived


def _numbers(grid: Any) -> np.ndarray:
    try:
        values = np.ma.filled(np.ma.asarray(grid, dtype=np.float64), np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"The grid must be an array of numbers: {error}") from error
    _check_shape(values.shape)
    return np.where(np.isfinite(values), values, np.nan)


def _check_shape(shape: tuple[int, ...]) -> None:
    if len(shape) != 2 or min(shape) < _LEAST:
        raise InputError(f"The grid must have two axes of at least {_LEAST} nodes, but its shape is {shape}.")


def _derive(values: np.ndarray, axes: list[np.ndarray], request: Request) -> Derived:
    from jaxinv.fields._holes import fill

    holes, upward = np.isnan(values), float(request.upward)
    if (known := int((~holes).sum())) < 4 * _LEAST:
        raise InputError(f"The grid has only {known} nodes with a value.")
    if known < holes.size / 2:
        warn(f"{holes.mean():.0%} of the grid is blank and is filled in. Results near blanks are poor.")
    even = [_even(axis) for axis in axes]
    check_memory(300.0 * even[0].size * even[1].size, "The transform", "Cut the grid, or make it coarser.")
    steps = np.array([(axis[-1] - axis[0]) / (axis.size - 1) for axis in even])
    grid = _resample(fill(values, steps), axes, even)
    spectrum = _spectral.analyse(grid, steps)
    k, power = _spectral.radial_power(spectrum, grid.shape)

    automatic = request.cutoff is None and request.noise is None
    if request.cutoff is not None:
        corner: float | None = 2 * np.pi / float(request.cutoff)
    elif request.noise:
        corner = _spectral.corner_from_noise(grid, spectrum, upward, request.noise**2 * known / holes.size)
    else:
        corner = _spectral.corner_from_spectrum(k, power, upward) if automatic else None
    if upward < 0 and automatic and corner and (k * power)[k > corner].sum() > 0.05 * (k * power).sum():
        warn(
            f"Continuing {-upward:g} m down removes wavelengths below {2 * np.pi / corner:.3g} m, "
            "which hold much of the anomaly. The new level may lie below the sources."
        )

    results, cutoffs = {}, {}
    for name in request.names:
        used = None if automatic and upward >= 0 and name not in _AMPLIFYING else corner
        parts = _spectral.parts(spectrum, grid.shape, name, request.directions, upward, used)
        if not all(np.isfinite(part).all() for part in parts):
            raise InputError(
                f"Continuing {-upward:g} m down overflows. Go less deep, or use a longer cutoff."
            )
        result = _spectral.combined(name, [_resample(np.asarray(part), even, axes) for part in parts])
        results[name], cutoffs[name] = np.where(holes, np.nan, result), used and 2 * np.pi / used
    return Derived(results, cutoffs, k, power, request.directions)


def _even(axis: np.ndarray) -> np.ndarray:
    """The axis itself if its steps are equal but for rounding, else an even one that is fine enough."""
    steps = np.diff(axis)
    if not ((steps > 0).all() or (steps < 0).all()):
        raise InputError("The coordinates must rise or fall along each axis. Sort the grid.")
    if np.abs(axis - np.linspace(axis[0], axis[-1], axis.size)).max() < 0.02 * np.abs(steps).min():
        return axis
    count = min(round(abs(axis[-1] - axis[0]) / np.abs(steps).min()) + 1, 4 * axis.size)
    return np.linspace(axis[0], axis[-1], count)


def _resample(values: np.ndarray, old: list[np.ndarray], new: list[np.ndarray]) -> np.ndarray:
    for at, (source, target) in enumerate(zip(old, new)):
        if source is not target:
            from scipy.interpolate import CubicSpline

            order = np.argsort(source)
            values = CubicSpline(source[order], values.take(order, at), axis=at)(target)
    return values
