"""Continuation, derivatives and reduction to the pole by FFT, for data that are already a level grid."""

import dataclasses
import datetime
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal

import jax
import jax.numpy as jnp
import numpy as np

from jaxinv.core.checks import finite, positive
from jaxinv.core.errors import InputError, argument, recording, warn
from jaxinv.core.memory import check_memory
from jaxinv.core.precision import instead, not_traceable, traceable
from jaxinv.core.pytrees import pytree, traced
from jaxinv.core.types import Array, ArrayLike, PathLike
from jaxinv.fields.derived import _files, _notes, _quantities, _spectral
from jaxinv.fields.sources import _direction

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

_NORTH, _EAST = ("northing", "north", "y"), ("easting", "east", "x")
_METRES = {"": 1.0, "m": 1.0, "metre": 1.0, "meter": 1.0, "km": 1e3, "kilometre": 1e3, "kilometer": 1e3}
_AMPLIFYING = (*_quantities.DERIVATIVES, *_quantities.COMBINED, *_quantities.GRADIENTS)
_FIXED_UNIT = (*_quantities.GRADIENTS, "potential", "pseudo_gravity")
_LEAST = 8  # nodes along each axis


@dataclasses.dataclass(frozen=True)
class Request:
    """What to derive. See `transform`."""

    names: list[str]
    upward: Any
    directions: tuple[Any, Any]
    noise: float | None
    cutoff: Any

    def checked(self, kind: str | None) -> "Request":
        for name in self.names:
            _quantities.check(name, kind)
        if not traced(self.upward):
            finite(self.upward, argument("upward"), ndim=0)
        if self.noise is not None and self.cutoff is not None:
            raise InputError(f"Give either {argument('noise')} or {argument('cutoff')}, not both.")
        if self.noise is not None:
            positive(self.noise, argument("noise"), zero=True)
        if self.cutoff is not None and not traced(self.cutoff):
            positive(self.cutoff, f"{argument('cutoff')}, a wavelength in metres,")
        return dataclasses.replace(self, directions=_quantities.directions(*self.directions))


@pytree
class Derived:
    """The quantities by name and, for a grid that is not traced, how they were filtered."""

    values: dict[str, Any]
    cutoffs: Any = None  # by name: the wavelength in metres that the filter halves, or None
    wavenumber: Any = None
    power: Any = None

    _gaps = ("values",)  # a grid keeps its holes


@dataclasses.dataclass(frozen=True, repr=False)
class GridTransform:
    """The result of `transform_grid`: the derived grids, and how they were made.

    Attributes:
        grid: A variable for each quantity, on the nodes of the input. `jaxinv.io.write_grid` stores it.
        source: The input; in mGal or nT if it states a unit of gravity or magnetics.
        warnings: What the transform warned of.
    """

    grid: "xr.Dataset"
    source: "xr.DataArray"
    _directions: tuple
    _derived: Derived
    warnings: tuple[str, ...] = ()
    _uncertainty: float | None = None  # of a magnetization that was estimated
    _convergence: float = 0.0

    def __repr__(self) -> str:
        return f"GridTransform({', '.join(self._derived.values)} on {'×'.join(map(str, self.source.shape))} nodes)"

    def describe(self) -> dict[str, Any]:
        """The facts of summary.json: the input's shape, the directions, and each quantity's filter and range."""
        return {
            "shape": self.source.shape,
            "blank_nodes": int(self.source.isnull().sum()),
            "units": self.source.attrs.get("units"),
            **dict(zip(("direction", "magnetization"), self._directions)),
            **_notes.facts(self._derived.values, self._directions[1], self._uncertainty, self._convergence),
            "quantities": {
                name: {**array.attrs, "min": float(array.min()), "max": float(array.max())}
                for name, array in self.grid.data_vars.items()
            },
        }

    def plot(self) -> "Figure":
        """Maps of the input and of each quantity."""
        from jaxinv.fields.derived._report import maps

        return maps(self.source, self.grid, axes_of(self.source))

    def report(self, path: PathLike, *, name: str = "a grid") -> None:
        """Write the HTML page of `jaxinv transform` to `path`, with the input's `name` in its title."""
        from jaxinv.fields.derived._report import report

        page = report(name, self.describe(), axes_of(self.source), self.plot(), self._derived, self.warnings)
        page.write(path)


def transform(
    grid: "xr.DataArray | ArrayLike",
    quantity: str | Sequence[str] = "field",
    *,
    upward: ArrayLike = 0.0,
    spacing: ArrayLike | None = None,
    direction: Sequence[float] | None = None,
    magnetization: Sequence[float] | Literal["auto"] | None = None,
    noise: float | None = None,
    cutoff: ArrayLike | None = None,
) -> "xr.DataArray | xr.Dataset | Array | dict[str, Array]":
    """Derive another field from a level grid of g_z (mGal, positive down) or of the total-field anomaly (nT).

    Holes (NaN), descending axes and uneven steps are allowed, and the result has the same nodes and holes.
    For data at uneven heights, use `fit`. A JAX array makes the call traceable; it must then have no holes,
    and is filtered only by `cutoff`. In float32, a result that would be amplified rounding is NaN.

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
            them. The declination is from true north if the grid has a CRS, and otherwise from its northing axis.
        magnetization: The same for the sources, if they are not magnetized along the field. "auto" estimates
            it from the grid, as `fields.magnetization` does.
        noise: The standard error of a node. The filter then removes just that much; 0 turns it off.
        cutoff: The wavelength in metres that the filter halves. With neither this nor `noise`, it is chosen
            from the spectrum for downward continuation, and for derivatives of a grid that shows white noise.

    Returns:
        The quantity in the form of `grid`, in the units that `Model.predict` lists.

    Example:
        >>> import numpy as np
        >>> from jaxinv import fields
        >>> east, north = np.meshgrid(*[np.arange(-6000, 6000, 100.0)] * 2)
        >>> gravity = 4 * 800**3 / (east**2 + north**2 + 800**2) ** 1.5  # of a point mass 800 m down
        >>> print(f"{fields.transform(gravity, upward=800, spacing=100).max():.1f}")
        1.0
    """
    request = Request(_quantities.listed(quantity), upward, (direction, magnetization), noise, cutoff)
    if hasattr(grid, "dims"):
        if spacing is not None:
            raise InputError("A DataArray has its own coordinates; leave out spacing.")
        result: Any = _transform_labelled(grid, request).grid
    else:
        if spacing is None:
            raise InputError("A plain array needs spacing=(northward step, eastward step) in metres.")
        if _quantities.is_auto(magnetization) and not _any_jax(grid, spacing):
            field = _direction.checked_field(_quantities.directions(direction, None)[0], None)
            found = _direction.of_grid(*_with_axes(grid, spacing), field)
            request = dataclasses.replace(request, directions=(direction, found))
        result = transform_array(grid, spacing, upward, cutoff, request=request.checked(None)).values
        _notes.log_induced(request.names, magnetization)
    return result[quantity] if isinstance(quantity, str) else result


@instead("Call fields.transform on the array of its values.")
@not_traceable
def transform_grid(
    grid: "xr.DataArray",
    quantities: str | Sequence[str] = "field",
    *,
    upward: float = 0.0,
    direction: Sequence[float] | None = None,
    magnetization: Sequence[float] | Literal["auto"] | None = None,
    noise: float | None = None,
    cutoff: float | None = None,
    date: str | float | datetime.date | None = None,
) -> GridTransform:
    """Do what `jaxinv transform` does: convert a grid to mGal or nT, `transform` it, and keep what its report needs.

    Args:
        grid: From `jaxinv.io.read_grid`, or a DataArray as for `transform`.
        quantities, upward, direction, magnetization, cutoff: As for `transform`.
        noise: The standard error of a node, in the grid's own unit.
        date: That of a magnetic survey, such as "2019-05-21". With the grid's CRS it gives the IGRF, for the
            `direction` and for a main field that the grid still holds.

    Returns:
        The derived grids, which plot and report themselves.

    Example:
        >>> from jaxinv import fields, io
        >>> fields.transform_grid(io.read_grid("examples/data/anomaly.asc"), "rtp", direction=(55, 10)).grid.rtp.dims
        ('northing', 'easting')
    """
    grid, factor = _files.in_usual_unit(grid)
    noise = noise and noise * factor
    request = Request(_quantities.listed(quantities), upward, (direction, magnetization), noise, cutoff)
    with recording() as messages:
        result = _transform_labelled(grid, request, date)
    return dataclasses.replace(result, warnings=tuple(messages))


@traceable
def transform_array(grid: Any, spacing: Any, upward: Any, cutoff: Any, *, request: Request) -> Derived:
    if not _any_jax(grid, spacing, upward, cutoff):
        return _derive(*_with_axes(grid, spacing), request)
    _check_spacing(spacing)
    grid = jnp.asarray(grid) * 1.0
    _check_shape(grid.shape)
    if request.noise or (cutoff is None and request.noise is None and not traced(upward) and upward < 0):
        raise InputError("With JAX arrays the filter is not chosen from the data. Give its cutoff in metres.")
    if not traced(grid) and not jnp.isfinite(grid).all():
        raise InputError("A grid with holes must be passed as a NumPy array or a DataArray.")
    spectrum = _spectral.analyse(grid, jnp.broadcast_to(jnp.asarray(spacing, grid.dtype), (2,)))
    corner = None if cutoff is None else 2 * np.pi / cutoff
    results = {}
    for name in request.names:
        operators = _quantities.operators(name, *request.directions)
        parts = [_spectral.apply(spectrum, grid.shape, part, upward, corner) for part in operators]
        results[name] = _quantities.combine(name, *parts)
    return Derived(results)


def _any_jax(*arguments: Any) -> bool:
    return any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(arguments))


def _check_spacing(spacing: Any) -> None:
    if not traced(spacing) and (np.shape(spacing) not in ((), (2,)) or not finite(spacing, "spacing").all()):
        raise InputError("spacing must be one or two steps in metres, and not zero.")


def _with_axes(grid: Any, spacing: Any) -> tuple[np.ndarray, list[np.ndarray]]:
    """The values of a plain array, and its northings and eastings."""
    _check_spacing(spacing)
    values = numbers_of(grid)
    return values, [step * np.arange(n) for step, n in zip(np.broadcast_to(spacing, 2), values.shape)]


def axes_of(grid: Any) -> dict[Any, np.ndarray]:
    """The northings and the eastings of a DataArray in metres, by the names of its dimensions."""
    dimensions = [next((d for d in grid.dims if str(d).lower() in known), None) for known in (_NORTH, _EAST)]
    if grid.ndim != 2 or any(d not in grid.coords for d in dimensions):
        raise InputError(
            f"The grid needs two dimensions, with coordinates named northing and easting or y and x, not "
            f"{grid.dims}. Project a grid that is in degrees."
        )
    axes = {}
    for dimension in dimensions:
        stated = str(grid[dimension].attrs.get("units", ""))
        if (factor := _METRES.get(stated.lower().removesuffix("s"))) is None:
            raise InputError(f"The axis {dimension} is in {stated}, but metres are needed.")
        axes[dimension] = factor * finite(grid[dimension].values, f"The axis {dimension}")
    return axes


def _transform_labelled(grid: Any, request: Request, date: Any = None) -> GridTransform:
    import xarray as xr

    if not isinstance(grid, xr.DataArray):
        raise InputError("Pass a DataArray: of a Dataset, one variable, as in dataset['field'].")
    dimensions, (north, east) = zip(*axes_of(grid).items())
    values = numbers_of(grid.transpose(*dimensions).values)
    small = east.min() >= -180 and east.max() <= 360 and np.abs(north).max() <= 90
    fine = max(np.ptp(east) / east.size, np.ptp(north) / north.size) < 0.25  # rare in metres
    if small and fine and not grid[dimensions[0]].attrs.get("units"):
        warn(
            "The grid's axes could be degrees, but were taken as metres. Read a grid in degrees with "
            "jaxinv.io.read_grid, or set the axes' attribute units to 'm'."
        )
    unit = str(grid.attrs.get("units", ""))
    kind = _files.kind_of(grid)
    if kind is None and unit and (needy := set(request.names) & set(_FIXED_UNIT)):
        raise InputError(
            f"{min(needy)} needs a grid in mGal or nT, but this one is in {unit}. {_files.restating_unit()}"
        )
    frame = _files.frame_of(grid, north, east)
    field, sources = _files.field_of(grid, frame, request.directions[0], date), request.directions[1]
    if _quantities.is_auto(sources):
        dataclasses.replace(request, directions=(field, None)).checked(kind)
        field = _direction.checked_field(field, kind)
        sources = _direction.of_grid(values, (north, east), field, frame.scale, frame.convergence)
    uncertainty = sources.uncertainty if isinstance(sources, _direction.Magnetization) else None
    sources = _quantities.directions(None, sources, frame.convergence)[1]
    request, upward = dataclasses.replace(request, directions=(field, sources)).checked(kind), request.upward
    if kind == "magnetic" or (kind is None and (field or set(request.names) & set(_quantities.MAGNETIC))):
        values = _files.without_main_field(values, (north, east), frame, date, request.names)
    with jax.enable_x64(True):
        derived = _derive(values, [north / frame.scale[1], east / frame.scale[0]], request)
    _notes.log_induced(request.names, sources)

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
        if np.nanmax(grid[name].values) - np.nanmin(grid[name].values) > 0.01 * np.abs(np.diff(north)).min():
            warn(f"The grid's {name} varies, but an FFT takes it to be level. Use fit for uneven heights.")
        result = result.assign_coords({name: grid[name].variable.copy(data=grid[name].values + upward)})
    return GridTransform(result, grid, request.directions, derived, (), uncertainty, frame.convergence)


def numbers_of(grid: Any) -> np.ndarray:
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
    from jaxinv.fields.derived._holes import fill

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
        operators = _quantities.operators(name, *request.directions)
        parts = [_spectral.apply(spectrum, grid.shape, part, upward, used) for part in operators]
        if not all(np.isfinite(part).all() for part in parts):
            raise InputError(
                f"Continuing {-upward:g} m down overflows. Go less deep, or use a longer cutoff."
            )
        result = _quantities.combine(name, *(_resample(np.asarray(part), even, axes) for part in parts))
        results[name], cutoffs[name] = np.where(holes, np.nan, result), used and 2 * np.pi / used
    return Derived(results, cutoffs, k, power)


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
