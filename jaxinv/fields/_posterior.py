"""The Gaussian process given the data: the mean and the variance of any quantity, at any points."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxinv.core.checks import coordinate_axes
from jaxinv.core.errors import InputError, argument, warn
from jaxinv.core.precision import concrete
from jaxinv.core.pytrees import pytree, static, traced
from jaxinv.core.types import Array
from jaxinv.fields.covariance import _sums
from jaxinv.fields.covariance._local import Neighbourhoods
from jaxinv.fields.covariance._prior import Data, Kernel, Parameters, Prior, constant, errors, place, response
from jaxinv.fields.derived import _quantities
from jaxinv.fields.derived._quantities import Direction, Operator
from jaxinv.fields.solvers import _dense
from jaxinv_kernels.arrays import dot

_EXACT = 8e11  # points times stations squared, up to which standard errors use all the stations


class Readings(NamedTuple):
    """What was given to `fit`, where the model's rows are averages of it or leave some out."""

    data: Data
    row: Any  # of the model, for each reading
    given: Any  # the place of each reading among all values and gradients, flattened
    count: Any  # of the stations given


class Metadata(NamedTuple):
    """All of a model that is fixed at trace time."""

    kinds: tuple[str, ...]
    solver: str
    columns: bool  # whether the values had a last axis of columns
    kind: str | None = None
    direction: Direction | None = None  # declinations here are from the grid's north
    magnetization: Direction | None = None
    lines: tuple[Any, ...] = ()
    facts: tuple[tuple[str, Any], ...] = ()
    crs: Any = None
    convergence: float = 0.0
    field_name: str = "field"
    true_north: bool = True  # whether the declinations that predictions are given count from it


@pytree
class Posterior:
    """The numerical part of `Model`."""

    parameters: Parameters
    status: Array
    _origin: Any
    _data: Data
    _mean: Any
    _coefficients: Any
    _readings: Readings | None
    _metadata: Metadata = static()

    @property
    def lowest(self) -> Array:
        """The height of the highest plane, in metres. The model holds only above it."""
        return self._origin[2] + self._prior.planes.level.max()

    def _expected(self, coordinates: Any, quantity: str, directions: tuple[Any, Any] = (None, None)) -> Any:
        def work(points: Any, operators: list[Operator]) -> Any:
            parts = [self._linear(operator, points) for operator in operators]
            result = _quantities.combine(quantity, *parts)
            return result if self._metadata.columns else result[:, 0]

        return self._at(work, coordinates, quantity, directions)

    def _deviation(
        self, coordinates: Any, quantity: str, directions: tuple[Any, Any] = (None, None), noise: bool = False
    ) -> Any:
        if noise and quantity not in ("field", "g_z"):
            option = argument("noise", True, flag="--with-noise")
            raise InputError(f"{option} applies to the field, not to {quantity}.")

        def work(points: Any, operators: list[Operator]) -> Any:
            if operators[0].power < 0:
                warn(f"{quantity} is known only up to a constant, so its standard error is blank.")
                return points[2] * np.nan
            variances = [self._variance(operator, points) for operator in operators]
            if len(operators) == 1:
                median = (jnp if traced(variances) else np).median
                own = median(errors(self._prior, self._data.stations)) + self._prior.level[0] if noise else 0
                return (variances[0] + own) ** 0.5
            parts = [self._linear(operator, points) for operator in operators]
            slopes = jax.grad(lambda parts: _quantities.combine(quantity, *parts).sum())(parts)
            result = sum(slope**2 * variance[:, None] for slope, variance in zip(slopes, variances)) ** 0.5
            return result if self._metadata.columns else result[:, 0]

        return self._at(work, coordinates, quantity, directions)

    @property
    def _prior(self) -> Prior:
        return place(self.parameters, self._data.stations.up, self._metadata.kinds)

    @property
    def _places(self) -> list[np.ndarray]:
        """The easting, northing and height of each reading."""
        data = self._readings.data if self._readings else self._data
        return [axis + middle for axis, middle in zip(data.stations, self._origin)]

    @functools.cached_property
    def _nearby(self) -> Neighbourhoods:
        return Neighbourhoods(jax.tree.map(np.asarray, self._data.stations))

    @functools.cached_property
    def _upper(self) -> jax.Array:
        with concrete():
            return _dense.factor_covariance(self._prior, self._data.stations.padded()[0])

    def _at(self, work: Any, coordinates: Any, quantity: str, directions: tuple[Any, Any]) -> Any:
        """Check the arguments, run `work` on flat points about the origin, and shape its result."""
        metadata = self._metadata
        _quantities.check(quantity, metadata.kind)
        turn = metadata.convergence if metadata.true_north else 0.0
        field, sources = _quantities.directions(*directions, turn)
        directions = field or metadata.direction, sources or metadata.magnetization
        operators = _quantities.operators(quantity, *directions)
        axes = coordinate_axes(coordinates)
        shape, top = axes[0].shape, self._prior.planes.level.max()
        east, north, up = (axis.ravel() - self._origin[i] for i, axis in enumerate(axes))
        if not traced(up, top) and (up <= top).any():
            at = int(np.argmax(up <= top))
            raise InputError(
                f"Point {at} lies at height {axes[2].ravel()[at]:.6g} m, at or below the model's highest plane "
                f"({self.lowest:.6g} m), where the field is undefined. Predict higher, or fit deeper planes."
            )
        if not up.size:
            return np.zeros(shape + self._mean.shape * metadata.columns)
        if traced(self, axes):
            check_precision(self, coordinates)
            above = up > top
            highest = jax.lax.stop_gradient(self._data.stations.up).max()
            safe = jnp.where(above, up, highest) if traced(up, top) else up
            values = work((east, north, safe, np.zeros(up.size, int)), operators)
            result: Any = jnp.where(above, values.T, jnp.nan).T
        else:
            with jax.enable_x64(True), concrete():
                result = np.array(work((east, north, up, np.zeros(up.size, int)), operators))
        return result.reshape(shape + result.shape[1:])

    def _linear(self, wanted: Operator, points: Any) -> Any:
        prior, stations, weights = self._prior, self._data.stations, self._coefficients
        level = self._mean + prior.offset * dot(constant(stations), weights)
        if not traced(self) and self._metadata.solver == "dense":
            stations, weights = stations.padded(np.asarray(weights))
        sums = _sums.evaluate(Kernel(prior.planes, prior.kinds, wanted), points, stations.points, weights)
        return sums + response(wanted, points[2])[:, None] * (level if traced(level) else np.asarray(level))

    def _variance(self, wanted: Operator, points: Any) -> Any:
        prior, stations = self._prior, self._data.stations
        if traced(prior, stations, points):
            if self._metadata.solver != "dense":
                raise InputError('Standard errors are traceable only with solver="dense".')
            upper = _dense.factor_covariance(prior, stations)
            return _dense.uncertainty(prior, stations, upper, points, wanted)
        with concrete():
            if self._metadata.solver != "dense" or points[0].size * stations.east.size**2 > _EXACT:
                return np.maximum(self._nearby.variance(prior, wanted, points), 0)
            fixed = (prior, stations.padded()[0], self._upper)
            return _sums.blocks(lambda block: _dense.uncertainty(*fixed, block, wanted), points, 1024)


def check_precision(*arguments: Any) -> None:
    """Warn if traced single numbers are all that makes a call compute its float64 data in float32."""
    arrays = [leaf for leaf in jax.tree.leaves(arguments) if isinstance(leaf, jax.Array)]
    if all(array.size == 1 for array in arrays) and not jax.enable_x64.value:
        warn(
            "These float64 data are computed in float32, because an argument is traced and JAX's 64-bit mode is "
            "off. Use jax.enable_x64, or pass the data as JAX arrays to accept float32."
        )
