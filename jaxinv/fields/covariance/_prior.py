"""The parameters of the equivalent layers, and the covariances of the Gaussian process that they define."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxinv.core import types
from jaxinv.core.pytrees import pytree, static
from jaxinv.fields.derived import _quantities as quantities
from jaxinv.fields.derived._quantities import Operator
from jaxinv_kernels import layers
from jaxinv_kernels.arrays import bucket, pad


@pytree
class Parameters:
    """The hyperparameters of the Gaussian process, which `fit` chooses from the data.

    Attributes:
        depths: Depth of each plane below the lowest station, in metres.
        weights: For each plane, the standard deviations of the fields of its simple and its double layer at
            the stations' mean height, in the data's unit. Its shape is (planes, 2).
        noise: Standard deviation of the error that `sigma` does not account for. In a joint fit, one for the
            values and one for each gradient.
        level_error: Standard deviation of the constant error of each line, shaped like `noise`.
        position_error: Standard deviation, in metres, of where an average along a line was measured. Times the
            field's slope along the line, it adds to the noise.
    """

    depths: types.Array
    weights: types.Array
    noise: "types.Array | float"
    level_error: "types.Array | float" = 0.0
    position_error: "types.Array | float" = 0.0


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

    def take(self, index: Any) -> "Stations":
        """The rows at `index`, of any shape; -1 gives a padding row."""
        rows = Stations(*(column[index] for column in self))
        return rows._replace(live=rows.live * (index >= 0))

    def padded(self, *columns: np.ndarray) -> Any:
        """These rows and `columns` of values, padded to one of a few sizes so that code seldom compiles."""
        count = self.east.size
        size = bucket(count, steps=4 if count <= 2048 else 16, least=128)
        return self.take(pad(np.arange(count), size, fill=-1)), *pad(columns, size, fill=0)

    @property
    def points(self) -> tuple[Any, Any, Any, Any]:
        return self.east, self.north, self.up, self.kind


@pytree
class Prior:
    """`Parameters` placed under a survey. `kinds` names the measured quantities, the field itself first."""

    planes: layers.Planes
    offset: Array  # the variance of a constant added to the field
    noise: Array  # variances, one for each kind
    level: Array
    position: Array
    kinds: tuple[str, ...] = static()


def place(parameters: Any, up: Any, kinds: tuple[str, ...]) -> Prior:
    """Put the planes of `Parameters` under stations at the heights `up`."""
    lowest, mean = up[up.argmin()], up.mean()  # the derivative of min is 0/0 if XLA rounds `up` in two ways
    level, variances = lowest - parameters.depths, parameters.weights**2
    planes = layers.Planes(level, 2 * (mean - level), variances[:, 0], variances[:, 1])
    each = np.ones(len(kinds), variances.dtype)
    noise, level = each * parameters.noise**2, each * parameters.level_error**2
    return Prior(planes, variances.sum(), noise, level, parameters.position_error**2, kinds)


@pytree
class Kernel:
    """The covariance of the layers' fields between two points, each (east, north, up, kind).

    `wanted` is the quantity at the first point; if None, that point's kind names it.
    """

    planes: layers.Planes
    kinds: tuple[str, ...] = static()
    wanted: Operator | None = static(default=None)

    def __call__(self, first: Any, second: Any) -> Array:
        measured = [quantities.operator(name) for name in self.kinds]
        rows = measured if self.wanted is None else [self.wanted]
        table = [quantities.product(a, b) for a in rows for b in measured]
        geometry = (self.planes, first[0] - second[0], first[1] - second[1], first[2] + second[2])
        if len(table) == 1:
            return layers.covariance(*geometry, *table[0])
        pair = second[3] + (first[3] * len(measured) if self.wanted is None else 0)
        total: Any = 0.0
        for power in {entry[0] for entry in table}:
            series = np.zeros((max(len(s) for p, s in table if p == power), 2, len(table)))
            for index, (p, s) in enumerate(table):
                if p == power:
                    series[: len(s), :, index] = s
            looked_up = [[jnp.asarray(part, geometry[1].dtype)[pair] for part in term] for term in series]
            total += layers.covariance(*geometry, power, looked_up)  # type: ignore[arg-type]
        return total


def errors(prior: Prior, stations: Stations) -> Array:
    """The variance of each station's own error. One for a padding row."""
    own = stations.variance + prior.noise[stations.kind] + prior.position * stations.slope
    return jnp.where(stations.live > 0, own, 1)


def constant(stations: Stations) -> Any:
    """What a unit constant in the field adds to each row."""
    return stations.live * (stations.kind == 0)


def signal(prior: Prior, stations: Stations) -> Array:
    """The covariance matrix of the stations without their own errors; line levels are in it."""
    a, b = (Stations(*(jnp.expand_dims(column, axis) for column in stations)) for axis in (1, 0))
    total = Kernel(prior.planes, prior.kinds)(a.points, b.points)
    total += jnp.where((a.line == b.line) & (a.line >= 0), jnp.expand_dims(prior.level[stations.kind], 1), 0)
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
    rows = [axis[:, None] for axis in points]
    total = Kernel(prior.planes, prior.kinds, wanted)(rows, stations.points)
    return stations.live * total + prior.offset * response(wanted, rows[2]) * constant(stations)


def variance(prior: Prior, wanted: Operator, up: Array) -> Array:
    """The variance of a quantity before any data."""
    power, series = quantities.product(wanted, wanted)
    own = layers.covariance(prior.planes, 0 * up, 0 * up, 2 * up, power, series[:1])
    return own + prior.offset * response(wanted, up) ** 2


def diagonal(prior: Prior, stations: Stations) -> np.ndarray:
    """The variance of what each station measures, before any data. Not traceable."""
    each = [np.asarray(variance(prior, quantities.operator(name), stations.up)) for name in prior.kinds]
    return np.choose(stations.kind, each)


class Data(NamedTuple):
    """Rows about the model's origin, and their columns of values less the mean."""

    stations: Stations
    values: Any

    def take(self, index: np.ndarray) -> "Data":
        return Data(self.stations.take(index), self.values[index])

    def first_column(self) -> "Data":
        return Data(self.stations, self.values[:, :1])
