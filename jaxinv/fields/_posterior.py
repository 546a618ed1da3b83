"""The Gaussian process given the data: the mean and the variance of any quantity, at any points."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxinv.core.checks import coordinate_axes, on_ground
from jaxinv.core.errors import InputError, argument, warn
from jaxinv.core.precision import concrete
from jaxinv.core.pytrees import pytree, static, stop_gradient, traced
from jaxinv.core.threads import serial_blas
from jaxinv.core.types import Array
from jaxinv.fields.covariance import _drape, _sums
from jaxinv.fields.covariance._kriging import suits_float32
from jaxinv.fields.covariance._local import LeftOut, Neighbourhoods
from jaxinv.fields.covariance._prior import Data, Kernel, Parameters, Prior, constant, errors, place, response
from jaxinv.fields.covariance._roughness import Roughness
from jaxinv.fields.covariance._variance import local_variance, on_grid
from jaxinv.fields.derived import _quantities
from jaxinv.fields.derived._quantities import Direction, Operator
from jaxinv.fields.solvers import _dense
from jaxinv.fields.strike._layer import Strike
from jaxinv_kernels.arrays import dot

_FIELD = _quantities.operator("field")
_EXACT = 8e11  # points times stations squared, up to which standard errors use all the stations
# Nodes for each station. With fewer, the patches cost the most, and interpolation would save little.
_FINE = 12


class Readings(NamedTuple):
    """What was given to `fit`, where the model's rows are averages of it or leave some out."""

    data: Data
    row: Any  # of the model, for each reading; -1 if it was set aside
    given: Any  # the place of each reading among all values and gradients, flattened
    count: Any  # of the stations given
    cause: Any  # for which each reading was set aside, among `CAUSES`; None if blunders were not looked for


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
    frame: Any = None  # the map. The model itself works in metres on the ground: the map's, over its scale.
    field_name: str = "field"
    true_north: bool = True  # whether the declinations that predictions are given count from it
    terrain: Any = None  # whose attraction was removed before the fit, and is added to each prediction


@pytree
class Posterior:
    """The numerical part of `Model`."""

    parameters: Parameters
    status: Array
    _origin: Any
    _data: Data
    _mean: Any
    _coefficients: Any
    _layers: _drape.Drape | None
    _strike: Strike | None
    _roughness: Roughness | None
    _readings: Readings | None
    _metadata: Metadata = static()

    @property
    def lowest(self) -> Array:
        """The height of the highest plane, or of the top of a draped layer, in metres. Above it the model holds."""
        return self._origin[2] + self._floor_under(self._layers.ground.heights.max() if self._layers else 0.0)

    @property
    def _cover(self) -> Any:
        """How far under the ground a draped model holds. Nearer to its sources, each would show."""
        return 0.8 * self.parameters.depths[np.flatnonzero(self.parameters.drape)].min()

    def _floor_under(self, ground: Any) -> Any:
        """The height above which the model holds where the ground has this height. Both count from the origin."""
        top = self._prior.flat.level.max()
        if not self._layers:
            return top + 0 * ground
        return (jnp if traced(self, ground) else np).maximum(top, ground - self._cover)

    def _ground(self, east: Any, north: Any) -> Any:
        """The surface that draped layers follow, about the origin; zero if there are none."""
        if self._layers:
            return self._layers.ground.at(east, north)
        return np.zeros(east.shape, self._prior.flat.level.dtype)

    def _floor(self, east: np.ndarray, north: np.ndarray) -> np.ndarray:
        """The height above which the model holds at each point of the map."""
        east, north, _ = on_ground((east, north, 0), self._metadata.frame.scale)
        return self._origin[2] + self._floor_under(
            self._ground(east - self._origin[0], north - self._origin[1])
        )

    def _expected(
        self,
        coordinates: Any,
        quantity: str,
        directions: tuple[Any, Any] = (None, None),
        standing: Any = None,
    ) -> Any:
        """`standing` tells whether the points stand on a terrain that is restored; by default their heights do."""

        def work(points: Any, operators: list[Operator]) -> Any:
            parts = [self._linear(operator, points) for operator in operators]
            result = _quantities.combine(quantity, *parts)
            return result if self._metadata.columns else result[:, 0]

        result = self._at(work, coordinates, quantity, directions)
        if (terrain := self._metadata.terrain) is None or not result.size:
            return result
        if traced(coordinates):
            raise InputError("A model that restores the terrain is not traceable in the coordinates.")
        with concrete():
            points = [np.asarray(axis, float).ravel() for axis in coordinate_axes(coordinates)]
            return result + terrain.attraction(points, standing)[0].reshape(result.shape)

    def _deviation(
        self,
        coordinates: Any,
        quantity: str,
        directions: tuple[Any, Any] = (None, None),
        noise: bool = False,
        variance_of: Any = None,
    ) -> Any:
        """`variance_of` takes the place of `_variance`."""
        variance_of = variance_of or self._variance
        if noise and quantity not in ("field", "g_z"):
            option = argument("noise", True, flag="--with-noise")
            raise InputError(f"{option} applies to the field, not to {quantity}.")

        def work(points: Any, operators: list[Operator]) -> Any:
            if operators[0].power < 0:
                warn(f"{quantity} is known only up to a constant, so its standard error is blank.")
                return points[2] * np.nan
            variances = [variance_of(operator, points) for operator in operators]
            prior, stations, own = self._prior, self._data.stations, 0.0
            if noise or self._roughness:
                own = (jnp if traced(prior, stations, points) else np).median(errors(prior, stations))
            if self._roughness:
                plain = operators == [_FIELD]
                field = variances[0] if plain else functools.partial(variance_of, _FIELD, points)
                factor, own, regional = self._roughness.scaled(self._data, points, own, field)
                variances = [factor * variance + plain * regional for variance in variances]
            if len(operators) == 1:
                return (variances[0] + (own + prior.line_variance if noise else 0)) ** 0.5
            parts = [self._linear(operator, points) for operator in operators]
            slopes = jax.grad(lambda parts: _quantities.combine(quantity, *parts).sum())(parts)
            result = sum(slope**2 * variance[:, None] for slope, variance in zip(slopes, variances)) ** 0.5
            return result if self._metadata.columns else result[:, 0]

        return self._at(work, coordinates, quantity, directions)

    @property
    def _prior(self) -> Prior:
        return place(self.parameters, self._data.stations, self._metadata.kinds)

    @property
    def _places(self) -> list[np.ndarray]:
        """The easting, northing and height of each reading, on the map."""
        return self._mapped(self._given.stations)

    def _mapped(self, points: Any) -> list[np.ndarray]:
        """Points about the origin, with or without their heights, on the map."""
        scales = (*self._metadata.frame.scale, 1.0)
        return [(axis + middle) * scale for axis, middle, scale in zip(points, self._origin, scales)]

    @property
    def _given(self) -> Data:
        """The readings. A model that was loaded has only its fitted points."""
        return self._readings.data if self._readings else self._data

    @functools.cached_property
    def _nearby(self) -> Neighbourhoods:
        return Neighbourhoods(jax.tree.map(np.asarray, self._data.stations))

    @functools.cached_property
    def _left_out(self) -> LeftOut:
        """From patches of nearby stations, for the first column."""
        return self._nearby.leave_one_out(self._prior, self._data.values[:, 0])

    @functools.cached_property
    def _upper(self) -> jax.Array:
        with concrete():
            return _dense.factor(self._prior, self._data.stations.padded()[0])[0]

    def _at(self, work: Any, coordinates: Any, quantity: str, directions: tuple[Any, Any]) -> Any:
        """Check the arguments, run `work` on flat points about the origin, and shape its result."""
        metadata = self._metadata
        _quantities.check(quantity, metadata.kind)
        check_restorable(quantity, metadata.terrain)
        turn = metadata.frame.convergence if metadata.true_north else 0.0
        field, sources = _quantities.directions(*directions, turn)
        directions = field or metadata.direction, sources or metadata.magnetization
        operators = _quantities.operators(quantity, *directions)
        axes = on_ground(coordinate_axes(coordinates), metadata.frame.scale)
        shape, top = axes[0].shape, self._prior.flat.level.max()
        east, north, up = (axis.ravel() - self._origin[i] for i, axis in enumerate(axes))
        if not traced(up, top) and (up <= top).any():
            at = int(np.argmax(up <= top))
            raise InputError(
                f"Point {at} lies at height {axes[2].ravel()[at]:.6g} m, at or below the model's highest plane "
                f"({top + self._origin[2]:.6g} m), where the field is undefined. Predict higher, or fit deeper planes."
            )
        if not up.size:
            return np.zeros(shape + self._mean.shape * metadata.columns)
        xp = jnp if traced(self, axes) else np
        ground = self._ground(east, north)
        above = up > self._floor_under(ground)
        if traced(above) or not above.all():
            up = xp.where(above, up, stop_gradient(self._data.stations.up).max())
        points = east, north, up, np.zeros(up.size, int), ground
        if xp is jnp:
            check_precision(self, coordinates)
            result: Any = jnp.where(above, work(points, operators).T, jnp.nan).T
        else:
            with jax.enable_x64(True), concrete():
                result = np.where(above, np.asarray(work(points, operators)).T, np.nan).T
            if not above.all():
                warn(
                    f"{np.count_nonzero(~above):,} of {above.size:,} points lie underground, among the sources that "
                    f"follow the ground, and are blank. The model holds everywhere above {self.lowest:.6g} m."
                )
        return result.reshape(shape + result.shape[1:])

    def _linear(self, wanted: Operator, points: Any) -> Any:
        prior, stations, weights = self._prior, self._data.stations, self._coefficients
        level = self._mean + prior.offset * dot(constant(stations), weights)
        if not traced(self) and self._metadata.solver == "dense":
            stations, weights = stations.padded(np.asarray(weights))
        sums = _sums.evaluate(Kernel(prior.flat, prior.kinds, wanted), points, stations.points, weights)
        if self._layers:
            sums = sums + _drape.evaluate(self._layers, prior.kinds, wanted, points)
        if self._strike:
            sums = sums + self._strike.evaluate(prior.kinds, wanted, points, beside=sums)
        return sums + response(wanted, points[2])[:, None] * (level if traced(level) else np.asarray(level))

    def _variance_on_grid(self, spacing: float | None, wanted: Operator, points: Any) -> np.ndarray:
        """`_variance` to the few digits that a map needs. The `spacing` is None if the grid is not level."""
        rough = functools.partial(self._variance, wanted, rough=True)
        count = self._data.stations.east.size
        if spacing is None or (self._metadata.solver != "dense" and points[0].size < _FINE * count):
            return rough(points)

        scale = self._metadata.frame.scale

        def at(east: np.ndarray, north: np.ndarray) -> np.ndarray:
            east, north, up = on_ground((east, north, np.full(east.size, points[2][0])), scale)
            return rough((east, north, up, np.zeros(up.size, int), self._ground(east, north)))

        clearance = points[2][0] + self._origin[2] - self.lowest
        return on_grid(at, points[0] * scale[0], points[1] * scale[1], spacing, clearance * min(scale))

    def _variance(self, wanted: Operator, points: Any, rough: bool = False) -> Any:
        """With `rough`, very many points may be computed in float32."""
        prior, stations = self._prior, self._data.stations
        if traced(prior, stations, points):
            if self._metadata.solver != "dense":
                raise InputError('Standard errors are traceable only with solver="dense".')
            upper = _dense.factor(prior, stations)[0]
            return _dense.uncertainty(prior, stations, upper, points, wanted=wanted)
        with concrete():
            work = points[0].size * stations.east.size**2
            if self._metadata.solver != "dense" or work > _EXACT:
                return local_variance(self._nearby, prior, wanted, points, rough)
            given = functools.partial(_dense.uncertainty, prior, stations.padded()[0], wanted=wanted)
            exact = functools.partial(given, self._upper)
            if not (rough and work > _EXACT / 20 and suits_float32(prior, stations)):
                return _sums.blocks(exact, points, 1024)
            single = functools.partial(given, self._upper.astype(np.float32), single=True)
            with serial_blas():  # a block on each core, since only a part of its work would use them all
                found = _sums.blocks(single, points, 1024, threads=True)
            if (lost := np.isnan(found)).any():
                found[lost] = _sums.blocks(exact, [axis[lost] for axis in points], 1024)
            return found


def check_restorable(quantity: str, terrain: Any) -> None:
    """Refuse what a model that restores the terrain cannot give."""
    if terrain is not None and quantity not in ("field", "g_z"):
        bouguer = argument("fields.reduce(survey, 'bouguer', ...)", flag="--reduce bouguer")
        raise InputError(
            f"The terrain is restored to the field alone, not to {quantity}. Derive that from the complete Bouguer "
            f"anomaly ({bouguer}), or fit without {argument('terrain')}."
        )


def check_precision(*arguments: Any) -> None:
    """Warn if traced single numbers are all that makes a call compute its float64 data in float32."""
    arrays = [leaf for leaf in jax.tree.leaves(arguments) if isinstance(leaf, jax.Array)]
    if all(array.size == 1 for array in arrays) and not jax.enable_x64.value:
        warn(
            "These float64 data are computed in float32, because an argument is traced and JAX's 64-bit mode is "
            "off. Use jax.enable_x64, or pass the data as JAX arrays to accept float32."
        )
