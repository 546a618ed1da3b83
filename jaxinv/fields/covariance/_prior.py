"""The parameters of the equivalent layers, and the covariances of the Gaussian process that they define."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxinv.core import types
from jaxinv.core.programs import program
from jaxinv.core.pytrees import pytree, static
from jaxinv.fields.derived import _quantities as quantities
from jaxinv.fields.derived._quantities import Operator
from jaxinv_kernels import layers
from jaxinv_kernels.arrays import array_module, bucket, pad


@pytree
class Parameters:
    """The hyperparameters of the Gaussian process, which `fit` chooses from the data.

    Attributes:
        depths: Depth of each plane below the lowest station, in metres; of a draped layer, below the ground.
        weights: For each plane, the standard deviations of the fields of its simple and its double layer at
            the stations' mean height, in the data's unit. Its shape is (planes, 2).
        noise: Standard deviation of the error that `sigma` does not account for. In a joint fit, one for the
            values and one for each gradient.
        level_error: Standard deviation of the constant error of each line, shaped like `noise`.
        position_error: Standard deviation, in metres, of where an average along a line was measured. Times the
            field's slope along the line, it adds to the noise.
        drift: Standard deviation of an error that varies along each line; None for none.
        drift_length: Its scale L in metres. Readings x L apart have the Matérn correlation (1 + x + x²/3) exp(-x).
        drape: For each plane, zero if it is flat, or else the spacing in metres of its sources, which then
            follow the ground. It is empty if all are flat, and is not traced.
        strike: Whether the model follows the local strike between lines. A traced fit cannot.
    """

    depths: types.Array
    weights: types.Array
    noise: "types.Array | float"
    level_error: "types.Array | float" = 0.0
    position_error: "types.Array | float" = 0.0
    drift: "types.Array | float | None" = None
    drift_length: "types.Array | float | None" = None
    drape: tuple[float, ...] = static(default=())
    strike: bool = static(default=False)


UNSET = Parameters(None, None, None, None, None)  # type: ignore[arg-type]
"""Within a fit, None marks a parameter that is yet to be chosen."""


class Stations(NamedTuple):
    """The rows of the system, about a nearby origin. Rows that only pad an array have `live` zero."""

    east: Any
    north: Any
    up: Any
    kind: Any  # index into Prior.kinds
    line: Any  # -1 where there is none
    variance: Any  # of the error that is known beforehand
    slope: Any  # squared, of the values along the line; zero unless the row is an average
    live: Any
    along: Any  # the distance along its line
    ground: Any  # the height under it of the surface that draped layers follow

    def take(self, index: Any) -> "Stations":
        """The rows at `index`, of any shape; -1 gives a padding row."""
        rows = Stations(*(column[index] for column in self))
        return rows._replace(live=rows.live * (index >= 0))

    def only(self, rows: np.ndarray) -> "Stations":
        """`take` for rows in rising order. If they are all the rows, nothing is copied."""
        return self if rows.size == self.east.size else self.take(rows)

    def padded(self, *columns: np.ndarray) -> Any:
        """These rows and `columns` of values, padded to one of a few sizes so that code seldom compiles."""
        count = self.east.size
        size = bucket(count, steps=4 if count <= 2048 else 16, least=128)
        return self.take(pad(np.arange(count), size, fill=-1)), *pad(columns, size, fill=0)

    def over(self, surface: Any) -> "Stations":
        """These rows with the ground of a `Surface`, if there is one."""
        return self if surface is None else self._replace(ground=surface.at(self.east, self.north))

    @property
    def points(self) -> tuple[Any, ...]:
        return self.east, self.north, self.up, self.kind, self.ground


@pytree
class Prior:
    """`Parameters` placed under a survey. `kinds` names the measured quantities, the field itself first."""

    planes: layers.Planes
    offset: Array  # the variance of a constant added to the field
    noise: Array  # variances, one for each kind
    level: Array
    position: Array
    drift: tuple[Array, Array] | None  # its variance, and its length
    kinds: tuple[str, ...] = static()
    draped: tuple[bool, ...] = static(default=())

    @property
    def line_variance(self) -> Array:
        """That of the error which a reading of the field shares with others on its line."""
        return self.level[0] + (0 if self.drift is None else self.drift[0])

    @property
    def flat(self) -> layers.Planes:
        """The planes that do not follow the ground."""
        if not self.draped:
            return self.planes
        return layers.Planes(*(field[np.flatnonzero(~np.array(self.draped))] for field in self.planes[:4]))


def place(parameters: Any, stations: Stations, kinds: tuple[str, ...]) -> Prior:
    """Put the planes of `Parameters` under the stations."""
    up, variances = stations.up, parameters.weights**2
    lowest, mean = up[up.argmin()], up.mean()  # the derivative of min is 0/0 if XLA rounds `up` in two ways
    draped, follows = tuple(step > 0 for step in parameters.drape), None
    if draped:  # the ground touches the stations from below
        follows = np.array(draped, variances.dtype)
        lowest, mean = (1 - follows) * lowest, mean - follows * stations.ground.mean()
    level = lowest - parameters.depths
    planes = layers.Planes(level, 2 * (mean - level), variances[:, 0], variances[:, 1], follows)
    each = np.ones(len(kinds), variances.dtype)
    noise, level = each * parameters.noise**2, each * parameters.level_error**2
    drift = None if parameters.drift is None else (parameters.drift**2, parameters.drift_length)
    return Prior(planes, variances.sum(), noise, level, parameters.position_error**2, drift, kinds, draped)


def without_idle(planes: layers.Planes) -> layers.Planes:
    """The planes without their double layers if all of those are zero, which halves the cost of the kernel."""
    return planes if planes.double is None or np.any(planes.double) else planes._replace(double=None)


@pytree
class Kernel:
    """The covariance of the layers' fields between two points, each (east, north, up, kind, ground).

    `wanted` is the quantity at the first point; if None, that point's kind names it among `kinds`. The second
    point's kind names one of `sources`, or else of `kinds`. Only draped planes need the ground.
    """

    planes: layers.Planes
    kinds: tuple[str, ...] = static()
    wanted: Operator | None = static(default=None)
    sources: tuple[str, ...] = static(default=())

    def __call__(self, first: Any, second: Any) -> Array:
        measured = [quantities.operator(name) for name in self.sources or self.kinds]
        rows = list(map(quantities.operator, self.kinds)) if self.wanted is None else [self.wanted]
        table = [quantities.product(a, b) for a in rows for b in measured]
        geometry = (self.planes, first[0] - second[0], first[1] - second[1], first[2] + second[2])
        ground = 0.0 if self.planes.draped is None else first[4] + second[4]
        if len(table) == 1:
            return layers.covariance(*geometry, *table[0], ground)
        pair = second[3] + (first[3] * len(measured) if self.wanted is None else 0)
        total: Any = 0.0
        for power in {entry[0] for entry in table}:
            series = np.zeros((max(len(s) for p, s in table if p == power), 2, len(table)))
            for index, (p, s) in enumerate(table):
                if p == power:
                    series[: len(s), :, index] = s
            looked_up = [[jnp.asarray(part, geometry[1].dtype)[pair] for part in term] for term in series]
            total += layers.covariance(*geometry, power, looked_up, ground)  # type: ignore[arg-type]
        return total


def errors(prior: Prior, stations: Stations) -> Array:
    """The variance of each station's own error. One for a padding row."""
    own = stations.variance + prior.noise[stations.kind] + prior.position * stations.slope
    return array_module(own, stations.live).where(stations.live > 0, own, 1)


def constant(stations: Stations) -> Any:
    """What a unit constant in the field adds to each row."""
    return stations.live * (stations.kind == 0)


def signal(prior: Prior, stations: Stations, others: Stations | None = None) -> Array:
    """The covariance matrix of the stations, or with `others`, without their own errors. Those of lines are in it."""
    sides = (stations, 1), (stations if others is None else others, 0)
    a, b = (Stations(*(jnp.expand_dims(column, axis) for column in side)) for side, axis in sides)
    total = Kernel(prior.planes, prior.kinds)(a.points, b.points)
    shared = jnp.expand_dims(prior.level[stations.kind], 1)
    if prior.drift is not None:
        lag = jnp.abs(a.along - b.along) / prior.drift[1]
        shared += prior.drift[0] * (1 + lag + lag**2 / 3) * jnp.exp(-lag) * (a.kind == 0)
    total += jnp.where((a.line == b.line) & (a.line >= 0), shared, 0)
    return a.live * b.live * total + prior.offset * constant(a) * constant(b)


def matrix(prior: Prior, stations: Stations) -> Array:
    """The covariance matrix of the data."""
    index = jnp.arange(stations.east.size)
    return signal(prior, stations) + jnp.where(index[:, None] == index, errors(prior, stations), 0)


def response(wanted: Operator, up: Any) -> Any:
    """What a unit constant in the field adds to a quantity."""
    return wanted.constant + wanted.slope * up


def cross(prior: Prior, wanted: Operator, stations: Stations, points: Any) -> Array:
    """Covariances of a quantity at `points` (rows) with the data (columns)."""
    return with_data(prior, wanted, stations, [axis[:, None] for axis in points])


def with_data(prior: Prior, wanted: Operator, stations: Stations, points: Any) -> Array:
    """Covariances of a quantity at `points` with the data at `stations`. Their arrays broadcast."""
    total = Kernel(prior.planes, prior.kinds, wanted)(points, stations.points)
    return stations.live * total + prior.offset * response(wanted, points[2]) * constant(stations)


@program
def variance(prior: Prior, points: Any, *, wanted: Operator) -> Array:
    """The variance of a quantity before any data."""
    power, series = quantities.product(wanted, wanted)
    up = points[2]
    own = layers.covariance(prior.planes, 0 * up, 0 * up, 2 * up, power, series[:1], 2 * points[4])
    return own + prior.offset * response(wanted, up) ** 2


def diagonal(prior: Prior, stations: Stations) -> np.ndarray:
    """The variance of what each station measures, before any data. Not traceable."""
    each = [
        np.asarray(variance(prior, stations.points, wanted=quantities.operator(name))) for name in prior.kinds
    ]
    return np.choose(stations.kind, each)


class Data(NamedTuple):
    """Rows about the model's origin, and their columns of values less the mean."""

    stations: Stations
    values: Any

    def take(self, index: np.ndarray) -> "Data":
        return Data(self.stations.take(index), self.values[index])

    def only(self, rows: np.ndarray) -> "Data":
        return self if rows.size == len(self.values) else self.take(rows)

    def centred(self, xp: Any = np) -> tuple["Data", Any]:
        """Without the field's mean, in which a station of large sigma counts for little; and that mean."""
        variance, ones = self.stations.variance, constant(self.stations)
        usual = 100 * xp.median(variance) + xp.finfo(variance.dtype).tiny ** 0.25
        weight = ones * usual / (usual + variance)
        mean = (weight[:, None] * self.values).sum(axis=0) / xp.maximum(weight.sum(), 1e-30)
        return self.less(mean), mean

    def less(self, mean: Any) -> "Data":
        return Data(self.stations, self.values - constant(self.stations)[:, None] * mean)

    def first_column(self) -> "Data":
        return Data(self.stations, self.values[:, :1])
