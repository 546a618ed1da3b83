"""A fitted harmonic model, and what can be predicted from it."""

import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxinv.core.checks import finite
from jaxinv.core.errors import InputError
from jaxinv.core.precision import concrete
from jaxinv.core.pytrees import pytree, static, traced
from jaxinv.fields import _dense, _quantities, _sums
from jaxinv.fields._covariance import Kernel, Parameters, Prior, Stations, constant, errors, place, response
from jaxinv.fields._local import Neighbourhoods
from jaxinv.fields._quantities import Direction, Operator
from jaxinv_kernels.arrays import dot

if TYPE_CHECKING:
    import xarray

    from jaxinv.fields._residuals import Residuals

_EXACT = 8e11  # points times stations squared, up to which standard errors use all the stations


class Data(NamedTuple):
    """Rows about the model's origin, and their columns of values less the mean."""

    stations: Stations
    values: Any


class Readings(NamedTuple):
    """What was given to `fit`, where the model's rows are averages of it or leave some out."""

    data: Data
    row: Any  # of the model, for each reading
    given: Any  # the place of each reading among all values and gradients, flattened
    count: Any  # of the stations given


class About(NamedTuple):
    """All of a model that is fixed at trace time."""

    kinds: tuple[str, ...]
    solver: str
    columns: bool  # whether the values had a last axis of columns
    kind: str | None = None
    direction: Direction | None = None
    magnetization: Direction | None = None
    lines: tuple[Any, ...] = ()
    facts: tuple[tuple[str, Any], ...] = ()


@pytree
class Model:
    """The result of `fit`: one field, harmonic above its planes.

    Attributes:
        parameters: The depths, weights and noise. Pass them to `fit` to solve again without choosing.
        status: A `jaxinv.Status` code for each column of values. Always OK outside JAX transformations.
    """

    parameters: Parameters
    status: Any
    _origin: Any
    _data: Data
    _mean: Any
    _coefficients: Any
    _readings: Readings | None
    _about: About = static()

    @property
    def lowest(self) -> Any:
        """The height of the highest plane. The model holds only above it."""
        return self._origin[2] + self._prior.planes.level.max()

    @property
    def summary(self) -> dict[str, Any]:
        """How the model was solved: the solver, and its counts and errors."""
        return {
            "solver": self._about.solver,
            "fitted_points": len(self._coefficients),
            **dict(self._about.facts),
        }

    def predict(
        self,
        coordinates: Any,
        quantity: str = "field",
        *,
        direction: Sequence[float] | None = None,
        magnetization: Sequence[float] | None = None,
    ) -> Any:
        """A quantity at (easting, northing, upward), in metres. The three arrays broadcast.

        Traceable in the coordinates and in the model. A point at or below `lowest` is refused, or gives NaN
        when traced. Columns of values give a last axis.

        Args:
            quantity: "field"; its derivatives "d_east", "d_north", "d_up" and "horizontal_gradient",
                "total_gradient" (per metre) and "tilt" (degrees). From gravity: "g_e", "g_n", "g_z" (mGal),
                "g_ee" to "g_zz" (Eötvös, z down) and "potential" (J/kg, up to a constant). From total-field
                data: "b_e", "b_n", "b_u", "rtp" (nT) and "pseudo_gravity" (mGal, up to a constant).
            direction: Inclination and declination of the Earth's field in degrees, if `fit` was not told.
            magnetization: The same of the sources' magnetization, if it is not along the field.
        """

        def work(points: Any, operators: list[Operator]) -> Any:
            parts = [self._linear(operator, points) for operator in operators]
            result = parts[0] if len(parts) == 1 else _quantities.combine(quantity, *parts)
            return result if self._about.columns else result[:, 0]

        return self._at(work, coordinates, quantity, direction, magnetization)

    def standard_error(
        self,
        coordinates: Any,
        quantity: str = "field",
        *,
        noise: bool = False,
        direction: Sequence[float] | None = None,
        magnetization: Sequence[float] | None = None,
    ) -> Any:
        """The standard error of `predict`, for the same arguments. Traceable for a dense model.

        With `noise`, that of a new measurement of the field. For a fast model, or very many points, it comes
        from the stations nearby and is approximate. It is NaN for the two quantities that are known only
        up to a constant, and a first-order estimate for the three nonlinear ones.
        """
        if noise and quantity not in ("field", "g_z"):
            raise InputError(f"noise=True applies to the field, not to {quantity}.")

        def work(points: Any, operators: list[Operator]) -> Any:
            variances = [self._variance(operator, points) for operator in operators]
            if len(operators) == 1:
                xp = jnp if traced(variances) else np
                own = (
                    xp.median(errors(self._prior, self._data.stations)) + self._prior.level[0] if noise else 0
                )
                return (variances[0] + own) ** 0.5
            parts = [self._linear(operator, points) for operator in operators]
            slopes = jax.grad(lambda parts: _quantities.combine(quantity, *parts).sum())(parts)
            result = sum(slope**2 * variance[:, None] for slope, variance in zip(slopes, variances)) ** 0.5
            return result if self._about.columns else result[:, 0]

        return self._at(work, coordinates, quantity, direction, magnetization)

    def grid(
        self,
        quantities: str | Sequence[str] = "field",
        *,
        spacing: float | None = None,
        height: float | None = None,
        max_distance: float | None = None,
    ) -> "xarray.Dataset":
        """The quantities on a level grid, the first with its standard error as "std". Not traceable.

        By default the spacing is about half the stations', and the height that of the highest. Cells are NaN
        beyond `max_distance` from any station, which by default follows the local density of stations.
        """
        from jaxinv.fields._grid import grid

        return grid(
            self,
            [quantities] if isinstance(quantities, str) else list(quantities),
            spacing,
            height,
            max_distance,
        )

    def residuals(self) -> "Residuals":
        """How each reading fits, and which are suspect. For one column of values. Not traceable."""
        from jaxinv.fields._residuals import residuals

        return residuals(self)

    def to_xarray(self) -> "xarray.Dataset":
        """The model as it is stored in model.nc."""
        from jaxinv.fields._storage import encode

        return encode(self)

    @staticmethod
    def from_xarray(dataset: "xarray.Dataset") -> "Model":
        """The model in a dataset from `to_xarray`, or from ``xarray.open_dataset("model.nc")``."""
        from jaxinv.fields._storage import decode

        return decode(dataset)

    @property
    def _prior(self) -> Prior:
        up = self._data.stations.up
        return place(self.parameters, up, self._about.kinds)

    @functools.cached_property
    def _nearby(self) -> Neighbourhoods:
        return Neighbourhoods(jax.tree.map(np.asarray, self._data.stations))

    @functools.cached_property
    def _upper(self) -> jax.Array:
        with concrete():
            return _dense.factor_covariance(self._prior, self._data.stations.padded()[0])

    def _at(self, work: Any, coordinates: Any, quantity: str, direction: Any, magnetization: Any) -> Any:
        """Check the arguments, run `work` on flat points about the origin, and shape its result."""
        about = self._about
        _quantities.check(quantity, about.kind)
        directions = (
            _quantities.direction(direction, "direction") or about.direction,
            _quantities.direction(magnetization, "magnetization") or about.magnetization,
        )
        names = _quantities.DERIVATIVES if quantity in _quantities.COMBINED else (quantity,)
        operators = [_quantities.operator(name, *directions) for name in names]
        axes = read_coordinates(coordinates)
        shape, top = axes[0].shape, self._prior.planes.level.max()
        east, north, up = (axis.ravel() - self._origin[i] for i, axis in enumerate(axes))
        if not traced(up, top) and (up <= top).any():
            at = int(np.argmax(up <= top))
            raise InputError(
                f"Point {at} lies at height {axes[2].ravel()[at]:.6g} m, at or below the model's highest plane "
                f"({self.lowest:.6g} m), where the field is undefined. Predict higher, or fit deeper planes."
            )
        if not up.size:
            return np.zeros(shape + self._mean.shape * about.columns)
        if traced(self, axes):
            above = up > top
            highest = jax.lax.stop_gradient(self._data.stations.up).max()
            safe = jnp.where(above, up, highest) if traced(up, top) else up
            result: Any = jnp.where(
                above, work((east, north, safe, np.zeros(up.size, int)), operators).T, jnp.nan
            ).T
        else:
            with jax.enable_x64(True), concrete():
                result = np.array(work((east, north, up, np.zeros(up.size, int)), operators))
        return result.reshape(shape + result.shape[1:])

    def _linear(self, wanted: Operator, points: Any) -> Any:
        prior, stations, weights = self._prior, self._data.stations, self._coefficients
        level = self._mean + prior.offset * dot(constant(stations), weights)
        if not traced(self) and self._about.solver == "dense":
            stations, weights = stations.padded(np.asarray(weights))
        sums = _sums.evaluate(Kernel(prior.planes, prior.kinds, wanted), points, stations.points, weights)
        return sums + response(wanted, points[2])[:, None] * (level if traced(level) else np.asarray(level))

    def _variance(self, wanted: Operator, points: Any) -> Any:
        prior, stations = self._prior, self._data.stations
        if wanted.power < 0:
            return points[2] * np.nan
        if traced(prior, stations, points):
            if self._about.solver != "dense":
                raise InputError('Standard errors are traceable only with solver="dense".')
            return _dense.uncertainty(
                prior, stations, _dense.factor_covariance(prior, stations), points, wanted
            )
        with concrete():
            if self._about.solver != "dense" or points[0].size * stations.east.size**2 > _EXACT:
                return np.maximum(self._nearby.variance(prior, wanted, points), 0)
            fixed = (prior, stations.padded()[0], self._upper)
            return _sums.blocks(lambda block: _dense.uncertainty(*fixed, block, wanted), points, 1024)


def read_coordinates(coordinates: Any) -> list[Any]:
    """Easting, northing and upward, of one shape. Those that are not traced are checked, and in float64."""
    if not hasattr(coordinates, "__len__") or len(coordinates) != 3 or hasattr(coordinates, "columns"):
        raise InputError("coordinates must be three arrays: (easting, northing, upward), in metres.")
    names = ("easting", "northing", "upward")
    axes = [axis if traced(axis) else finite(axis, name) for axis, name in zip(coordinates, names)]
    try:
        shape = np.broadcast_shapes(*(np.shape(axis) for axis in axes))
    except ValueError:
        raise InputError(
            f"The coordinates' shapes differ: {', '.join(str(np.shape(a)) for a in axes)}."
        ) from None
    return [(jnp if traced(axis) else np).broadcast_to(axis, shape) for axis in axes]
