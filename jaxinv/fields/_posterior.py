"""The Gaussian process given the data: the mean and the variance of any quantity, at any points."""

import dataclasses
import functools
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxinv.core.checks import coordinate_axes, on_ground
from jaxinv.core.errors import InputError, argument, warn
from jaxinv.core.extended import remainder
from jaxinv.core.memory import check_memory
from jaxinv.core.precision import concrete
from jaxinv.core.pytrees import pytree, static, stop_gradient, traced, with_floats
from jaxinv.core.threads import serial_blas
from jaxinv.core.types import Array
from jaxinv.fields.covariance import _drape, _sums
from jaxinv.fields.covariance._kriging import suits_float32
from jaxinv.fields.covariance._local import LeftOut, Neighbourhoods
from jaxinv.fields.covariance._prior import (
    Data,
    Kernel,
    Parameters,
    Prior,
    constant,
    errors,
    place,
    response,
)
from jaxinv.fields.covariance._roughness import Roughness
from jaxinv.fields.covariance._variance import local_variance, on_grid
from jaxinv.fields.derived import _quantities
from jaxinv.fields.derived._quantities import Direction, Operator
from jaxinv.fields.solvers import _dense
from jaxinv.fields.strike._layer import Strike
from jaxinv.fields.traced._covariance import Covariance, covariance_of, rounding
from jaxinv.fields.traced._factor import PLAIN, kriging_variance
from jaxinv.fields.traced._solve import Solving, paired_sums
from jaxinv_kernels.arrays import dot, stored

FIELD = _quantities.operator("field")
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
    _solving: Solving = Solving()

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

        def work(model: Posterior, points: Any, operators: list[Operator]) -> Any:
            parts = [model._linear(operator, points) for operator in operators]
            result = _quantities.combine(quantity, *parts)
            return result if self._metadata.columns else result[:, 0]

        return self._with_terrain(self._at(work, coordinates, quantity, directions), coordinates, standing)

    def _with_terrain(self, result: Any, coordinates: Any, standing: Any = None) -> Any:
        """`result`, whose last axes are those of the `coordinates`, with the attraction of any terrain."""
        if (terrain := self._metadata.terrain) is None or not result.size:
            return result
        if traced(coordinates):
            raise InputError("A model that restores the terrain is not traceable in the coordinates.")
        with concrete():
            axes = coordinate_axes(coordinates)
            attraction = terrain.attraction([np.asarray(axis, float).ravel() for axis in axes], standing)[0]
        return result + attraction.reshape(axes[0].shape).astype(result.dtype)

    def _deviation(
        self,
        coordinates: Any,
        quantity: str,
        directions: tuple[Any, Any] = (None, None),
        noise: bool = False,
        variance_of: Any = None,
    ) -> Any:
        """`variance_of` takes the place of `_variance`."""
        if noise and quantity not in ("field", "g_z"):
            option = argument("noise", True, flag="--with-noise")
            raise InputError(f"{option} applies to the field, not to {quantity}.")

        def work(model: Posterior, points: Any, operators: list[Operator]) -> Any:
            if operators[0].power < 0:
                warn(f"{quantity} is known only up to a constant, so its standard error is blank.")
                return points[2] * np.nan
            unscaled = variance_of or model._variance
            variances = [unscaled(operator, points) for operator in operators]
            plain = operators == [FIELD]
            field = variances[0] if plain else functools.partial(unscaled, FIELD, points)
            factor, own, regional = model._local_scale(points, field)
            if (known := model._solving.known) is not None:  # an impossible input was replaced for the solve
                factor = factor * (jnp if traced(known) else np).where(
                    known.any(), 1, np.float32("nan")
                ).astype(np.float32)
            variances = [factor * variance + plain * regional for variance in variances]
            if len(operators) == 1:
                return (variances[0] + (own + model._prior.line_variance if noise else 0)) ** 0.5
            parts = [model._linear(operator, points) for operator in operators]
            slopes = jax.grad(lambda parts: _quantities.combine(quantity, *parts).sum())(parts)
            result = sum(slope**2 * variance[:, None] for slope, variance in zip(slopes, variances)) ** 0.5
            return result if self._metadata.columns else result[:, 0]

        return self._at(work, coordinates, quantity, directions)

    def _local_scale(self, points: Any, field: Any) -> tuple[Any, Any, Any]:
        """As `Roughness.scaled`, also for a model without it."""
        prior, stations = self._prior, self._data.stations
        own = (jnp if traced(prior, stations, points) else np).median(errors(prior, stations))
        return self._roughness.scaled(self._data, points, own, field) if self._roughness else (1.0, own, 0.0)

    @property
    def _double(self) -> Self:
        """The model in float64 NumPy arrays, with all the digits of its solve. It must not be traced."""
        ready = isinstance(self._coefficients, np.ndarray) and self._coefficients.dtype == np.float64
        return self if ready else self._widened

    @functools.cached_property
    def _widened(self) -> Self:
        model = with_floats(self, np.float64)
        (stations, values), coefficients, lost = model._data, model._coefficients, model._solving
        if self._coefficients.dtype == np.float32 and lost.coefficients is not None:
            coefficients = coefficients + lost.coefficients
            east, north, up = (a + b for a, b in zip(stations, lost.places or (0, 0, 0)))
            stations = stations._replace(east=east, north=north, up=up)
        solving = Solving.of(stations, coefficients)._replace(sources=lost.sources, known=lost.known)
        return dataclasses.replace(
            model, _data=Data(stations, values), _coefficients=coefficients, _solving=solving
        )

    def _beside(self, *arguments: Any) -> Self:
        """The model in the precision of a call with these `arguments`: float64, unless a trace is in float32."""
        if self._origin.ndim > 1:
            raise InputError("The model holds a batch from jax.vmap. Call its methods inside jax.vmap too.")
        if traced(self):
            return self
        if not traced(arguments):
            return self._double
        # A copy in either case: JAX remembers the type that a traced function gave an array, even in its other mode.
        return with_floats(dataclasses.replace(self._double, _readings=None), jnp.result_type(float))

    def _covariance(self, parameters: Parameters | None = None) -> Covariance:
        """That of the fitted points, with the model's `parameters` or others."""
        stations, dtype = self._data.stations, self._coefficients.dtype
        if parameters is None and (self._solving.sources or not self._layers):
            return Covariance(self._prior, self._solving.sources, stations)
        if (parameters := parameters or self.parameters).drape and traced(stations[:3]):
            raise InputError(
                "This needs the stations of a draped model. Close over the model; do not trace it."
            )
        ground = self._layers and self._layers.ground
        return covariance_of(parameters, stations, self._metadata.kinds, dtype, ground)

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

    def _at(
        self,
        work: Any,
        coordinates: Any,
        quantity: str,
        directions: tuple[Any, Any],
        key: Any = None,
        last: Any = None,
    ) -> Any:
        """Check the arguments, run `work` on the model and flat points about the origin, and shape its result.

        `key` is any other argument of `work` that may be traced. `last` is the shape of its result for one point, if
        that is not the columns'.
        """
        metadata, model = self._metadata, self._beside(coordinates, key)
        _quantities.check(quantity, metadata.kind)
        check_restorable(quantity, metadata.terrain)
        turn = metadata.frame.convergence if metadata.true_north else 0.0
        field, sources = _quantities.directions(*directions, turn)
        directions = field or metadata.direction, sources or metadata.magnetization
        operators = _quantities.operators(quantity, *directions)
        axes = on_ground(coordinate_axes(coordinates), metadata.frame.scale)
        shape, top = axes[0].shape, model._prior.flat.level.max()
        east, north, up = (_centred(axis.ravel(), model._origin[i], top.dtype) for i, axis in enumerate(axes))
        if not traced(up, top) and (up <= top).any():
            at = int(np.argmax(up <= top))
            raise InputError(
                f"Point {at} lies at height {axes[2].ravel()[at]:.6g} m, at or below the model's highest plane "
                f"({top + model._origin[2]:.6g} m), where the field is undefined. Predict higher, or fit deeper planes."
            )
        if not up.size:
            return np.zeros(shape + (last or self._mean.shape * metadata.columns))
        ground = model._ground(east, north)
        above = up > model._floor_under(ground)
        if traced(above) or not above.all():
            up = (jnp if traced(above) else np).where(above, up, stop_gradient(model._data.stations.up).max())
        points = east, north, up, np.zeros(up.size, int), ground
        if traced(self, axes, key):
            check_precision(self, coordinates)
            result: Any = jnp.where(above, work(model, points, operators).T, jnp.nan).T
        else:
            with jax.enable_x64(True), concrete():
                result = np.where(above, np.asarray(work(model, points, operators)).T, np.nan).T
            if not above.all():
                warn(
                    f"{np.count_nonzero(~above):,} of {above.size:,} points lie underground, among the sources that "
                    f"follow the ground, and are blank. The model holds everywhere above {self.lowest:.6g} m."
                )
        return result.reshape(shape + result.shape[1:])

    @property
    def _needs_pairs(self) -> bool:
        return self._coefficients.dtype == np.float32 and rounding(self._prior, self._data.stations) > PLAIN

    def _linear(self, wanted: Operator, points: Any) -> Any:
        prior, stations, weights = self._prior, self._data.stations, self._coefficients
        level, layers, solving = self._mean, self._layers, self._solving
        # A float32 solve has checked its own rounding. Float32 may be too short for the sums of a float64 one.
        if solving.paired or (solving.places and self._needs_pairs):
            solved = (
                Covariance(prior, solving.sources, stations),
                self._data.values,
                weights,
                jnp.isfinite(level),
            )
            sums, moved = paired_sums(*solved, solving, points, wanted=wanted)
            layers = moved or layers
        else:
            level = level + prior.offset * dot(constant(stations), weights)
            if not traced(self) and self._metadata.solver == "dense":
                stations, weights = stations.padded(np.asarray(weights))
            sums = _sums.evaluate(Kernel(prior.flat, prior.kinds, wanted), points, stations.points, weights)
        if layers:
            sums = sums + _drape.evaluate(layers, prior.kinds, wanted, points)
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
        if traced(prior, stations, points) or self._coefficients.dtype == np.float32:
            remedy = "Compute it outside jit, vmap and grad, or draw with sample."
            check_memory(
                _dense.memory(stations.east.size), "A traced standard error of so many stations", remedy
            )
            return kriging_variance(prior, stations, points, wanted, self._needs_pairs)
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


def _centred(axis: Any, middle: Any, dtype: Any) -> Any:
    """`axis` less its `middle`, in this `dtype`. Float32 takes over only after the subtraction."""
    if traced(middle) and not traced(axis) and dtype == np.float32:
        return stored(axis.astype(dtype) - middle) + remainder(axis)
    return (axis - middle).astype(dtype)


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
    if arrays and all(array.size == 1 for array in arrays) and not jax.enable_x64.value:
        warn(
            "These float64 data are computed in float32, because an argument is traced and JAX's 64-bit mode is "
            "off. Use jax.enable_x64, or pass the data as JAX arrays to accept float32."
        )
