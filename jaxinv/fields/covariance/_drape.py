"""Layers that follow the ground.

A curved layer has no covariance in closed form, so it is a lattice of point sources with independent strengths.
With G for their fields at the stations, it adds G Gᵀ to the covariance of the flat planes, and the model is
harmonic everywhere above it. The likelihood, the preconditioner and the standard errors use a stand-in that does
have a closed form: a flat plane, with heights counted from the ground. On a gentle slope the two agree.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.spatial import cKDTree

from jaxinv.core.errors import InputError, argument
from jaxinv.core.memory import check_memory
from jaxinv.core.pytrees import traced
from jaxinv.fields.covariance import _sums
from jaxinv.fields.covariance._prior import Kernel, Prior, Stations
from jaxinv.fields.covariance._surface import Surface
from jaxinv.fields.derived._quantities import Operator, operator
from jaxinv_kernels.arrays import bucket, dot, pad
from jaxinv_kernels.layers import Planes

# A layer's depth over the spacing of its sources. With the least, their ripple at the stations is under 0.1 % of the
# field. With the most, they hold all of the layer's spectrum that could rise above any noise.
_PER_DEPTH = (1.4, 3.0)
_REACH = 7  # spacings from the nearest station, beyond which a source would stay idle
_ORDERS = ("field", "d_up")  # a simple layer's source is a point mass; a double layer's is its derivative
_BLOCK = 512
_DIRECT = 2e8  # pairs, up to which a tree is not worth compiling
_precise = functools.partial(_sums.evaluate, accuracy=1e-7)


class Layer(NamedTuple):
    """Sources of one order. `points` holds their east, their north, minus their height, and a zero for the kind."""

    points: tuple[Any, ...]
    strength: (
        Any  # a standard deviation for each source, or after `fitted` a row with a column of values each
    )


class Drape(NamedTuple):
    """The ground, and the simple and the double sources of all draped layers. An order may be absent."""

    ground: Surface
    layers: tuple[Layer | None, ...]

    def present(self) -> list[tuple[str, Layer]]:
        return [(order, layer) for order, layer in zip(_ORDERS, self.layers) if layer is not None]

    def first_column(self) -> "Drape":
        return self._replace(layers=tuple(a and Layer(a.points, a.strength[:, :1]) for a in self.layers))

    @property
    def size(self) -> int:
        return sum(len(layer.strength) for _, layer in self.present())


def source_spacings(depths: Any, near: float) -> np.ndarray:
    """For layers at `depths` under stations that are `near` apart."""
    return np.clip(0.7 * near, depths / _PER_DEPTH[1], depths / _PER_DEPTH[0])


def build(prior: Prior, stations: Stations, ground: Surface, spacings: tuple[float, ...]) -> Drape:
    """Sources for each plane that has a spacing. Traceable in the `prior`."""
    xp, planes = jnp if traced(prior) else np, prior.planes
    parts: list[list[Any]] = [[], []]
    for index, step in enumerate(spacings):
        if not step:
            continue
        east, north = _nodes(stations, step)
        level = _heights(planes.level[index], ground, step, east, north)
        for order, variance in enumerate(_intensities(planes, index)):
            if traced(variance) or variance > 0:
                deviation = xp.where(variance > 0, xp.sqrt(xp.where(variance > 0, variance, 1)) * step, 0)
                parts[order].append((east, north, -level, deviation * np.ones(east.size)))
    layers: list[Layer | None] = []
    for part in parts:
        columns = [xp.concatenate(column) for column in zip(*part)]
        if part:
            size = bucket(columns[0].size, steps=8, least=_BLOCK)
            points = (*pad(columns[:3], size), np.zeros(size, int))
        layers.append(Layer(points, pad(columns[3], size, fill=0)) if part else None)
    return Drape(ground, tuple(layers))


def _heights(level: Any, ground: Surface, step: float, east: np.ndarray, north: np.ndarray) -> Any:
    """Of a layer at this `level` under the ground, whose sources are `step` apart."""
    rise = [ground.at(east + a, north + b) - ground.at(east - a, north - b) for a, b in step * np.eye(2)]
    # Under a slope, a layer must lie deeper to give the wavelengths of its flat stand-in.
    return ground.at(east, north) + level * (1 + (np.hypot(*rise) / 2 / step) ** 2) ** 0.75


def _intensities(planes: Planes, index: int) -> tuple[Any, Any]:
    """The variances of the strength in unit area of a plane's simple and double layer."""
    width = planes.width[index]
    return planes.simple[index] * width**2 / (2 * np.pi), planes.double[index] * width**4 / (12 * np.pi)


def densities(
    prior: Prior,
    index: int,
    step: float,
    ground: Any,
    stations: Stations,
    coefficients: np.ndarray,
    nodes: Any,
) -> list[np.ndarray]:
    """At `nodes` of the map, the height of one plane and the strengths in unit area of its two layers.

    The plane is flat if it has no `step` between sources. The double layer's dipoles point up.
    """
    up, present = np.full(nodes[0].size, prior.planes.level[index]), np.ones(nodes[0].size)
    if step:
        up = _heights(prior.planes.level[index], ground, step, *nodes)
        present *= _near(np.c_[stations.east, stations.north], np.stack(nodes, axis=1), step)
    points = *nodes, -up, np.zeros(up.size, int)
    layers = tuple(Layer(points, each**0.5 * present) for each in _intensities(prior.planes, index))
    simple, double = fitted(Drape(ground, layers), prior.kinds, stations, coefficients).present()
    return [up, simple[1].strength[:, 0], -double[1].strength[:, 0]]


def _near(xy: np.ndarray, nodes: np.ndarray, step: float) -> np.ndarray:
    """Which `nodes` are close enough to the stations at `xy` to hold a source."""
    tree = cKDTree(xy, balanced_tree=False)
    return np.isfinite(tree.query(nodes, distance_upper_bound=_REACH * step, workers=-1)[0])


def _nodes(stations: Stations, step: float) -> tuple[np.ndarray, np.ndarray]:
    """The nodes of a lattice that lie near a station."""
    xy = np.c_[stations.east, stations.north]
    corner, side = xy.min(axis=0), _REACH

    def around(cells: np.ndarray, steps: np.ndarray) -> np.ndarray:
        return (cells[:, None] + (steps[:, None] + 1j * steps).ravel()).ravel()

    tiles = np.unique(np.floor((xy - corner) / (side * step)) @ [1, 1j])
    tiles = np.unique(around(tiles, np.arange(-1, 2)))
    check_memory(200.0 * tiles.size * side**2, "The draped layers", "Space their sources more widely.")
    cells = around(side * tiles, np.arange(side) + 0.5)
    nodes = corner + step * np.c_[cells.real, cells.imag]
    return tuple(nodes[_near(xy, nodes, step)].T)  # type: ignore[return-value]


def _unit(like: Any) -> Planes:
    """With these, the covariance of two points is the field at one of a unit source at the other's mirror image."""
    zero: Any = np.zeros(1, like.dtype)
    return Planes(zero, zero + 1, zero + 1, None)


def _outward(order: str, kinds: tuple[str, ...], like: Any, wanted: Operator | None = None) -> Kernel:
    return Kernel(_unit(like), kinds, wanted, sources=(order,))


def _inward(order: str, kinds: tuple[str, ...], like: Any) -> Kernel:
    return Kernel(_unit(like), kinds, operator(order))


def gram(drape: Drape, kinds: tuple[str, ...], stations: Stations) -> Array:
    """G Gᵀ."""
    total = jnp.zeros((stations.east.size,) * 2, stations.east.dtype)
    rows = [axis[:, None] for axis in stations.points]
    for order, layer in drape.present():

        def add(total: Array, block: Layer, order: str = order) -> tuple[Array, None]:
            fields = (
                _outward(order, kinds, total)(rows, block.points) * block.strength * stations.live[:, None]
            )
            return total + dot(fields, fields.T), None

        blocks = Layer(pad(layer.points, multiple=_BLOCK), pad(layer.strength, multiple=_BLOCK, fill=0))
        total = jax.lax.scan(
            jax.checkpoint(add), total, jax.tree.map(lambda leaf: leaf.reshape(-1, _BLOCK), blocks)
        )[0]
    return total


def plan(drape: Drape, kinds: tuple[str, ...], stations: Stations, tolerance: float | None) -> list[Any]:
    """What `product` needs. With no `tolerance`, it sums all pairs."""
    plans = []
    for order, (sources, strength) in drape.present():
        needed = tolerance if strength.size * stations.east.size > _DIRECT else None
        ways = [(_inward(order, kinds, strength), sources, stations.points)]
        ways += [(_outward(order, kinds, strength), stations.points, sources)]
        plans.append((strength, *((way[0], _sums.plan(*way, needed)) for way in ways)))
    return plans


def strengths(plans: list[Any], weights: Array) -> list[Array]:
    """For each order, the strengths of the sources that a vector of coefficients stands for."""
    return [
        deviation**2 * _sums.fast(kernel, parts, weights, deviation.size)
        for deviation, (kernel, parts), _ in plans
    ]


def product(plans: list[Any], weights: Array) -> Any:
    """G Gᵀ times a vector."""
    pairs = zip(plans, strengths(plans, weights))
    fields: list[Any] = [
        _sums.fast(kernel, parts, each, weights.size) for (*_, (kernel, parts)), each in pairs
    ]
    return sum(fields)


def sampled(plans: list[Any], drape: Drape, stations: Stations, weights: Array, first: int) -> Any:
    """`product` on the rows of `_sums.sample`, with exact sums from the sources."""
    parts = zip(plans, drape.present(), strengths(plans, weights))
    return sum(
        _sums.sample(outward[0], stations.points, layer.points, strength[:, None], first)[1]
        for (_, _, outward), (_, layer), strength in parts
    )


def fitted(
    drape: Drape, kinds: tuple[str, ...], stations: Stations, coefficients: Any, summation: Any = _precise
) -> Drape:
    """The layers with the strengths that the `coefficients` of the stations stand for."""
    if not traced(stations, coefficients):
        stations, coefficients = stations.padded(np.asarray(coefficients))

    def one(order: str, layer: Layer) -> Layer:
        kernel = _inward(order, kinds, coefficients)
        sums = summation(kernel, layer.points, stations.points, coefficients)
        return Layer(layer.points, layer.strength[:, None] ** 2 * sums)

    return drape._replace(layers=tuple(layer and one(o, layer) for o, layer in zip(_ORDERS, drape.layers)))


def evaluate(drape: Drape, kinds: tuple[str, ...], wanted: Operator | None, points: Any) -> Any:
    """A quantity of `fitted` layers at `points`; with None, what the kind of each point names."""
    if wanted is not None and not traced(drape, points):
        _check_series(drape, wanted, points)
    return sum(field_of(order, layer, kinds, wanted, points) for order, layer in drape.present())


def tiled(drape: Drape, kinds: tuple[str, ...], points: Any) -> Any:
    """What `points` measure of `fitted` layers, by `_sums.tiled`."""
    return sum(_sums.tiled(_outward(order, kinds, a.strength), points, *a) for order, a in drape.present())


def field_of(
    order: str, layer: Layer, kinds: tuple[str, ...], wanted: Operator | None, points: Any, beside: Any = 0.0
) -> Any:
    """`evaluate` for the sources of one order. `beside` is as for `_sums.evaluate`."""
    return _sums.evaluate(_outward(order, kinds, layer.strength, wanted), points, *layer, beside=beside)


def _check_series(drape: Drape, wanted: Operator, points: Any) -> None:
    """Refuse a magnetic quantity whose azimuthal series diverges, as it does at points that look up at a source
    about as steeply as the field dips."""
    terms = np.abs(wanted.series)
    if terms.size <= 5:
        return
    east, north, up = (axis[:: axis.size // 400 + 1, None] for axis in points[:3])
    x, y, depth = (axis[:: axis.size // 5000 + 1] for axis in drape.present()[0][1].points[:3])
    angle = np.arctan2(-depth - up, np.hypot(x - east, y - north)).max()
    growth = np.tan(np.pi / 4 + angle / 2) ** (terms.size // 2)
    if max(terms[0], terms[-1]) * growth > 0.01 * terms.max():
        raise InputError(
            f"The ground rises at up to {np.degrees(angle):.0f}° above these points, which is too steep to derive "
            f"this quantity there at the field's inclination. Use a level grid, or a greater {argument('height')}."
        )
