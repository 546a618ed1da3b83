"""Solves for the coefficients in compiled code, checks them, and gives them the derivatives of their equations."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxinv.core.errors import warn
from jaxinv.core.extended import extended, plainly, remainder
from jaxinv.core.iteration import first_status
from jaxinv.core.pytrees import stop_gradient, traced, values_of, with_floats
from jaxinv.core.status import Status
from jaxinv.fields.covariance import _drape, _sums
from jaxinv.fields.covariance._drape import Drape
from jaxinv.fields.covariance._prior import Kernel, Stations, constant, response, signal
from jaxinv.fields.derived._quantities import Operator
from jaxinv.fields.solvers import _dense, _fast
from jaxinv.fields.traced import _factor, _iterative
from jaxinv.fields.traced._covariance import ROUNDING, Covariance, rounding
from jaxinv.fields.traced._iterative import Plan, Reference
from jaxinv.linalg.implicit import implicit
from jaxinv_kernels import pairs
from jaxinv_kernels.arrays import dot

_STRETCHED = 0.1  # the largest `rounding` at which a large survey stays in plain float32
_ALLOWED = {8: 0.01, 4: 0.12}  # by the size of a float: the RMS error of a solution, over the noise
_SAMPLE = 64  # rows on which that is checked
_MANY = 20_000  # stations, beyond which a sum over all pairs takes seconds on a CPU


class Solving(NamedTuple):
    """What a model keeps of its solve, for later calls that are traced."""

    # What float32 loses of these, to which a prediction is sensitive. None if it was solved in plain float32.
    places: tuple[Any, ...] | None = None
    coefficients: Any = None
    # Of a traced fit: its draped sources before the fit, the fast solver's plan, and which columns had finite input.
    sources: Drape | None = None
    plan: Plan | None = None
    known: Any = None

    @staticmethod
    def of(stations: Stations, coefficients: Any) -> "Solving":
        """For a solution in float64."""
        return Solving(tuple(map(remainder, stations[:3])), remainder(coefficients))

    @property
    def paired(self) -> bool:
        """Whether it was solved in pairs. Only `paired_sums` then gives the coefficients their derivatives."""
        return self.places is None and self.coefficients is not None


def solve(
    covariance: Covariance, values: Array, solver: str, reference: Reference | None = None
) -> tuple[Array, Array, Drape | None, Solving]:
    """The coefficients of finite columns of `values`, their statuses and the draped layers. A failure gives zeros."""
    prior, stations, count = covariance.prior, covariance.stations, len(values)
    single, plan = values.dtype == np.float32, None
    if solver == "dense":
        _dense.check(count)
        paired = single and rounding(prior, stations) > _factor.PLAIN
    else:
        _fast.check(count)
        reference = with_floats(values_of((prior, stations)) or reference, np.float64)
        # Plain float32 is stretched only where all pairs would be slow. With no reference, the check decides.
        expected = (
            (rounding(*reference) if reference else np.inf if count <= _MANY else 0.0) if single else 0.0
        )
        paired = expected > (_factor.PLAIN if count <= _MANY else _STRETCHED)
        plan = _iterative.plan(covariance, reference, values.dtype)
        if count > _MANY:
            _warn_of_cost(expected, reference is None, plan.design is None and traced(stations[:3]))
    if paired:
        high, low, status, layers = _paired(*stop_gradient((covariance, values)), plan)
        return high, status, layers, Solving(None, low, covariance.sources, plan)
    if plan is None:
        coefficients, status = _by_factor(covariance, values)
    else:
        parts = _iterative.product(covariance, plan), _iterative.preconditioner(covariance, plan)
        coefficients, status = _by_iteration(covariance, values, *parts)
    layers = covariance.sources and _drape.fitted(covariance.sources, prior.kinds, stations, coefficients)
    solving = Solving() if single else Solving.of(*stop_gradient((stations, coefficients)))
    return coefficients, status, layers, solving._replace(sources=covariance.sources)


def _warn_of_cost(expected: float, unknown: bool, all_pairs: bool) -> None:
    """Of a large survey whose `rounding` is `expected`."""
    if expected > _STRETCHED:
        warn(
            "The signal is too far above the noise for plain float32, so the fit sums all pairs of stations with more "
            "digits. That is slow on so large a survey: under jax.enable_x64 it is not needed."
        )
    elif expected > _factor.PLAIN:
        warn(
            "With a signal so far above the noise, float32 gives the derivatives of so large a survey to only about "
            "one digit. Its predictions hold. For more digits, use jax.enable_x64."
        )
    if unknown:
        warn(
            "The traced parameters or coordinates are not known while the fit is compiled, so its sums must suit any, "
            "and are slow. Fit once outside, and pass like=model."
        )
    elif all_pairs:
        warn(
            "No lattice suits these stations, so under traced coordinates the fit sums all pairs, which is slow."
        )


def _with_derivatives(system: Any, values: Array, coefficients: Array, good: Array, inverse: Any) -> Array:
    """The `coefficients`, as the solution of the `system`. ``inverse(system)`` runs only for a derivative."""

    def solved(_: Any, rhs: Array, parameters: Any) -> Array:
        system, _, good, inverse = parameters
        return jnp.where(good, inverse(system).solve(jnp.where(good, rhs, 0)), 0)

    return implicit(lambda x, p: p[0].times(x) - p[1], solved, coefficients, (system, values, good, inverse))


def _known(inverse: Any, _: Any) -> Any:
    return inverse


@jax.jit
def _by_factor(covariance: Covariance, values: Array) -> tuple[Array, Array]:
    factor = _factor.factor(stop_gradient(covariance), paired=False)
    good = jnp.broadcast_to(factor.status == Status.OK, values.shape[1:])
    coefficients = jnp.where(good, factor.solve(stop_gradient(values)), 0)
    inverse = jax.tree_util.Partial(_known, factor)
    return _with_derivatives(covariance, values, coefficients, good, inverse), jnp.where(
        good, 0, factor.status
    )


@jax.jit
def _by_iteration(covariance: Covariance, values: Array, product: Any, patches: Any) -> tuple[Array, Array]:
    covariance, fixed = stop_gradient((covariance, values))
    iteration = _iterative.Iteration(stop_gradient(product), patches, covariance.errors)
    coefficients = iteration.solve(fixed)
    layers = product.layers.draped and stop_gradient(_fitted(covariance, product, coefficients))
    status = _check(covariance, fixed, coefficients, layers, ROUNDING * (values.dtype == np.float32))
    good, inverse = status == Status.OK, jax.tree_util.Partial(_known, iteration)
    return _with_derivatives(product, values, jnp.where(good, coefficients, 0), good, inverse), status


def _fitted(covariance: Covariance, product: Any, coefficients: Array) -> Drape:
    """`Covariance.layers`, by the product's own sums."""
    assert covariance.sources is not None
    found = iter(jax.lax.map(functools.partial(_drape.strengths, product.layers.draped), coefficients.T))
    layers = (layer and layer._replace(strength=next(found).T) for layer in covariance.sources.layers)
    return covariance.sources._replace(layers=tuple(layers))


def _paired_inverse(plan: Plan | None, covariance: Covariance) -> Any:
    return _iterative.paired_iteration(covariance, plan) if plan else _factor.factor(covariance, paired=True)


@extended
def _paired(covariance: Covariance, values: Array, plan: Plan | None) -> tuple[Any, ...]:
    inverse = _paired_inverse(plan, covariance)
    coefficients = inverse.solve(values)
    layers = covariance.layers(coefficients)
    status = _check(covariance, values, coefficients, layers, pairs.ROUNDING)
    if plan is None:
        status = first_status((status + inverse.status == Status.OK, Status.OK), otherwise=Status.SINGULAR)
    coefficients = jnp.where(status == Status.OK, coefficients, 0)
    return coefficients, remainder(coefficients), status, layers


def _check(covariance: Covariance, values: Array, coefficients: Array, layers: Any, relative: float) -> Array:
    """The status of each column, from exact sums on some rows and from the `relative` rounding of such a sum."""
    stations, own = covariance.stations, covariance.errors
    # The barrier keeps XLA from searching constant stations while it compiles, which is slow.
    rows = plainly(_rows)(jax.lax.optimization_barrier(stations[:3]), coefficients[:, 0])
    some = Stations(*(column[rows] for column in stations))
    matrix = signal(covariance.flat, some, stations)
    draped = _drape.tiled(layers, covariance.prior.kinds, some.points) if layers else 0
    sums = dot(matrix, coefficients) + draped
    return plainly(_judged)(values, coefficients, own, rows, sums, relative * matrix)


def _rows(places: Any, coefficients: Array) -> Array:
    """The outermost stations, which a lattice may miss; that of the largest coefficient; and others at random."""
    chosen = [end(axis) for axis in places for end in (jnp.argmin, jnp.argmax)] + [
        jnp.abs(coefficients).argmax()
    ]
    others = np.random.default_rng(0).integers(coefficients.size, size=_SAMPLE - len(chosen), dtype=np.int32)
    return jnp.concatenate([jnp.stack(chosen), others])


def _judged(
    values: Array, coefficients: Array, own: Array, rows: Array, sums: Array, roundings: Array
) -> Array:
    """`sums` are the signal's part of the `rows` of the equations, and `roundings` the errors of their entries."""

    def mean_square(x: Array) -> Array:
        return (x**2).mean(axis=0)

    # Against the noise, unless the values leave a larger misfit, or the noise is next to nothing.
    misfit = own[:, None] * coefficients
    level = jnp.maximum(own[rows, None], jnp.maximum(mean_square(misfit), 1e-8 * mean_square(values)))
    missed = ((values[rows] - misfit[rows] - sums) ** 2 / level).mean(axis=0)
    size = jnp.abs(roundings).max() + jnp.finfo(values.dtype).tiny  # against overflow
    lost = (dot((roundings / size) ** 2, (size * coefficients) ** 2) / level).mean(axis=0)
    allowed = _ALLOWED[values.dtype.itemsize] ** 2
    return first_status(
        (missed + lost <= allowed, Status.OK),
        (lost > allowed / 8, Status.SINGULAR),
        otherwise=Status.NOT_CONVERGED,
    )


@extended
def paired_sums(
    covariance: Covariance,
    values: Array,
    coefficients: Array,
    good: Array,
    solving: Solving,
    points: Any,
    *,
    wanted: Operator,
) -> tuple[Array, Drape | None]:
    """A quantity of the flat planes and the constant at `points`; and the draped layers, if it was solved in pairs.

    `good` tells which columns were solved.
    """
    prior, stations, weights = covariance.prior, covariance.stations, coefficients + solving.coefficients
    if solving.paired:
        inverse = jax.tree_util.Partial(_paired_inverse, solving.plan)
        weights = _with_derivatives(covariance, values, weights, good, inverse)
    places = [a + b for a, b in zip(stations, solving.places)] if solving.places else stations[:3]
    sums = _sums.tiled(
        Kernel(prior.flat, prior.kinds, wanted), points, (*places, *stations.points[3:]), weights
    )
    level = prior.offset * dot(constant(stations), weights)
    return sums + response(wanted, points[2])[:, None] * level, covariance.layers(
        weights
    ) if solving.paired else None
