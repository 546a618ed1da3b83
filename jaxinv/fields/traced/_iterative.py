"""The fast solver in compiled code. Its shapes are planned from what is known while it is traced."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jaxinv.core.extended import plainly
from jaxinv.core.precision import on_host
from jaxinv.core.pytrees import pytree, static, stop_gradient, traced, values_of, with_floats
from jaxinv.fields.covariance import _drape, _gridded, _lattice, _sums
from jaxinv.fields.covariance._prior import Kernel, Prior, Stations, errors
from jaxinv.fields.derived._quantities import operator
from jaxinv.fields.solvers import _fast, _preconditioner
from jaxinv.fields.solvers._preconditioner import Preconditioner
from jaxinv.fields.traced import _layout
from jaxinv.fields.traced._covariance import Covariance
from jaxinv.linalg.cg import CGState, cg_init, cg_step
from jaxinv.linalg.vectors import inner

# Over the noise, by the size of a float: the error of a product, and the relative error of a solution.
_PRODUCT, _SOLUTION = {8: 1e-5, 4: 0.01}, {8: 1e-6, 4: 3e-5}
_MARGIN = 0.02, 0.1  # by which stations may move: across the map over its width, and in height over the depth
_STEPS = 500

Reference = tuple[Prior, Stations]
"""Known values that are near those which will be traced."""


@pytree
class Plan:
    """The patches, and the lattice with its profiles if one serves. `rows` are those of each kind that is present."""

    index: Any
    design: tuple[Any, Any] | None
    rows: list[Any]
    present: tuple[str, ...] = static()
    lines: int = static()


def plan(covariance: Covariance, reference: Reference | None, dtype: Any) -> Plan:
    stations, kinds = covariance.stations, covariance.prior.kinds
    # The host's patches adapt better to clusters.
    known = values_of(stations)
    index = _preconditioner.layout(known) if known else _layout.patches(stations)
    if traced(stations.kind):  # the model itself is an argument
        return Plan(index, None, [], (), 0)
    present = np.unique(stations.kind)
    rows = [np.flatnonzero(stations.kind == kind).astype(np.int32) for kind in present]
    design = reference and _design(*reference, traced(stations[:3]), dtype)
    names = tuple(kinds[kind] for kind in present)
    return Plan(index, design, rows, names, int(stations.line.max()) + 1)


def _design(prior: Prior, stations: Stations, moving: bool, dtype: Any) -> tuple[Any, Any] | None:
    """A lattice for these values with digits to spare, unless another sum is quicker."""
    kernel, noise = Kernel(prior.flat, prior.kinds), np.sqrt(errors(prior, stations))
    if not (np.isfinite(np.hstack([*prior.planes[:4], *stations[:3]])).all() and noise.min() > 0):
        return None
    points = [axis.copy() for axis in stations.points]
    if moving:  # two stations stand for all that move outward
        room = [_MARGIN[0] * max(map(np.ptp, points[:2]))] * 2 + [
            _MARGIN[1] * (points[2].min() - prior.flat.level.max())
        ]
        for axis, margin in zip(points, room):
            axis[[0, -1]] = axis.min() - margin, axis.max() + margin
    design = _lattice.design(kernel, points, points, 0.5 / noise, _PRODUCT[np.dtype(dtype).itemsize] * noise)
    if design is None or not _sums.beats_others(design, noise.size, trees=not moving and dtype == np.float64):
        return None
    return with_floats(
        (dataclasses.replace(design.lattice, dtype=np.dtype(dtype).name), design.profiles[0]), dtype
    )


@pytree
class Product:
    """A `Covariance` whose sums are fast. It has derivatives in all that the covariance has."""

    layers: _fast.Layers
    prior: Prior
    stations: Stations

    def __call__(self, weights: Array) -> Any:
        return sum(self.layers.terms(self.prior, self.stations, weights))

    def times(self, weights: Array) -> Array:
        return _each_column(self, weights)


def product(covariance: Covariance, planned: Plan) -> Product:
    """On the plan's lattice; else by multipoles, if the stations are fixed; else pair by pair."""
    prior, stations, sources = covariance.prior, covariance.stations, covariance.sources
    kernel, points = Kernel(prior.flat, prior.kinds), stations.points
    tolerance = None if traced(points) else _sums.strict(prior.offset.dtype)
    if planned.design:
        lattice, profiles = planned.design
        groups = [_lattice.Group(rows, operator(name)) for rows, name in zip(planned.rows, planned.present)]
        design = _lattice.Design(lattice, (profiles, profiles), 0.0, 0.0, 0.0)
        flat = Partial(
            _gridded.Product.__call__,
            _gridded.Product(_gridded.transform(kernel, design, points, (groups, groups))),
        )
    else:
        flat = Partial(_fast.by_trees, kernel, _sums.plan(kernel, points, points, tolerance))
    fixed = sources and not traced([layer.points for _, layer in sources.present()])
    draped = _drape.plan(sources, prior.kinds, stations, tolerance if fixed else None) if sources else []
    return Product(_fast.Layers(flat, draped), prior, stations)


def preconditioner(covariance: Covariance, planned: Plan) -> Preconditioner:
    """It has no derivatives. The host builds it if it can, so that compiled code need not."""
    prior, stations = covariance.prior, covariance.stations
    if (known := values_of((prior, stations, planned.index))) is None:
        return _preconditioner.in_compiled_code(
            *stop_gradient((prior, stations)), planned.index, planned.lines
        )
    with on_host():
        built = _preconditioner.build_preconditioner(*with_floats(known, np.float64))
    return dataclasses.replace(with_floats(built, prior.offset.dtype), rows=built.rows)


@pytree
class Iteration:
    """Solves by conjugate gradients, with a `product` and a `rough` inverse that are functions of one vector."""

    product: Any
    rough: Any
    errors: Array
    paired: bool = static(default=False)

    def __call__(self, rhs: Array) -> Array:
        """The solution for one vector; NaN if there is none after `_STEPS`.

        The preconditioned residual measures the error in the matrix's own norm. That is at least its norm under the
        `errors` alone, so the test bounds the relative error of the solution, for a smooth `rhs` as for a rough one.
        """
        largest = jnp.abs(rhs).max()
        unit = jnp.where(largest > 0, largest, 1) / jnp.sqrt(self.errors.min())  # against overflow
        tolerance = _SOLUTION[8 if self.paired else rhs.dtype.itemsize]

        def far(state: CGState) -> Array:
            return state.energy > tolerance**2 * inner(state.x * self.errors, state.x)

        state, _ = lax.while_loop(
            lambda carry: far(carry[0]) & (carry[0].curvature > 0) & (carry[1] < _STEPS),
            lambda carry: (cg_step(self.product, carry[0], self.rough), carry[1] + 1),
            (cg_init(self.product, rhs / unit, None, self.rough), 0),
        )
        return jnp.where(far(state), jnp.nan, unit * state.x)

    def solve(self, rhs: Array) -> Array:
        return _each_column(self, rhs)


def paired_iteration(covariance: Covariance, planned: Plan) -> Iteration:
    """For an `extended` function: exact sums over all pairs, few if a solve on the lattice preconditions them."""

    def prepare(covariance: Covariance, planned: Plan) -> Any:
        patches = preconditioner(covariance, planned)
        return (
            Iteration(product(covariance, planned), patches, covariance.errors) if planned.design else patches
        )

    exact = Partial(lambda covariance, x: covariance.times(x[:, None])[:, 0], covariance)
    rough = Partial(plainly(lambda inverse, rhs: inverse(rhs)), plainly(prepare)(covariance, planned))
    return Iteration(exact, rough, covariance.errors, paired=True)


def _each_column(function: Callable[[Array], Array], columns: Array) -> Array:
    return function(columns[:, 0])[:, None] if columns.shape[1] == 1 else lax.map(function, columns.T).T
