"""The marginal likelihood of a survey's values: exact, or as a product over patches (Vecchia, 1988)."""

import contextlib
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxinv.core.errors import InputError
from jaxinv.core.extended import extended, plainly
from jaxinv.core.precision import on_host
from jaxinv.core.pytrees import to_numpy, traced
from jaxinv.core.status import Status
from jaxinv.fields import _arguments
from jaxinv.fields._posterior import Posterior
from jaxinv.fields.covariance._prior import Parameters, Stations
from jaxinv.fields.inference._slopes import moves, weighted_change
from jaxinv.fields.solvers import _dense
from jaxinv.fields.solvers._preconditioner import GIVEN
from jaxinv.fields.traced import _factor, _layout
from jaxinv.fields.traced._covariance import Covariance, rounding
from jaxinv_kernels import pairs
from jaxinv_kernels.arrays import dot
from jaxinv_kernels.triangular import solve, solve_both

_BAND, _BANDS = 256, 12  # the fewest columns in a band of the inverse, and the most bands
_ROUNDING = 0.3 * pairs.ROUNDING  # of an entry, with signs at random
_PATCH_TILE = 64  # then a quarter of a patch's entries need no derivative
_solve, _whiten = plainly(solve), plainly(functools.partial(solve, transposed=True))


def log_likelihood(model: Posterior, parameters: Parameters | None) -> Any:
    """As `Model.log_likelihood`."""
    metadata, sound = model._metadata, np.True_
    if parameters is not None:
        parameters = _arguments.parameters(parameters, None, None, None, metadata.kinds)
        if not _arguments.is_complete(parameters):
            raise InputError("parameters must hold the depths, the weights and the noise.")
        (parameters,), sound = _arguments.made_usable(_arguments.completed(parameters))
    model = model._beside(parameters)
    with contextlib.nullcontext() if traced(model, parameters) else on_host():
        found = _of_columns(model._covariance(parameters), model._data.values, metadata.solver == "dense")
        known = jnp.isfinite(model._mean) if model._solving.known is None else model._solving.known
        found = jnp.where(known & sound, found, jnp.nan)
        return to_numpy(found if metadata.columns else found[0])[()]


def _of_columns(covariance: Covariance, values: Array, exact: bool) -> Array:
    """For each column of `values`. It is NaN if the matrix has no factor."""
    prior, stations = covariance.prior, covariance.stations
    if exact:
        _dense.check(len(values))
    # Over patches, the rounding errors add up as they do over one matrix.
    paired = values.dtype == np.float32 and rounding(prior, stations) > _factor.PLAIN
    index = None if exact else _layout.patches(stations)
    return (_in_pairs if paired else _in_floats)(
        covariance, values, index, paired=paired, moving=traced(stations)
    )


def _total(
    covariance: Covariance, values: Array, index: Array | None, *, paired: bool, moving: bool
) -> Array:
    if index is None:
        return _log_density(covariance, values, 0, paired)

    def patch(rows: Any) -> Array:
        return _log_density(Covariance(covariance.prior, None, rows[0]), rows[1], GIVEN, paired)

    if moving:  # the derivative in the stations would keep a matrix for each patch
        patch = jax.checkpoint(patch)
    members = Stations(*map(jnp.asarray, covariance.stations)).take(index)
    rows = members, values[index] * members.live[..., None]
    return lax.map(patch, rows, batch_size=None if jax.default_backend() == "cpu" else 256).sum(axis=0)


_in_floats, _in_pairs = jax.jit(_total, static_argnames=("paired", "moving")), extended(_total)


def _whitened(covariance: Covariance, values: Array, given: int, paired: bool) -> tuple[Array, ...]:
    """`_log_density`, the factor, and the values with their correlation removed."""
    factor = _factor.factor(covariance, paired)
    sound = factor.status == Status.OK
    upper = jnp.where(sound, factor.upper, jnp.eye(len(values), dtype=values.dtype))
    white, live = _whiten(upper, values), covariance.stations.live[given:, None]
    terms = white[given:] ** 2 / 2 + jnp.log(jnp.diagonal(upper)[given:, None]) + float(np.log(2 * np.pi) / 2)
    if paired:  # rounding the matrix by dK moves the sum of squares by cᵀ dK c
        size = jnp.diagonal(factor.matrix)[:, None] * _solve(upper, white) ** 2  # type: ignore[arg-type]
        sound &= _ROUNDING * size.sum(axis=0) < 1 + 1e-3 * (white**2).sum(axis=0) / 2
    return jnp.where(sound, -(live * terms).sum(axis=0), jnp.nan), upper, white


@functools.partial(jax.custom_jvp, nondiff_argnums=(2, 3))
def _log_density(covariance: Covariance, values: Array, given: int, paired: bool) -> Array:
    """The log probability density of the values in all rows but the first so many, which are `given`."""
    return _whitened(covariance, values, given, paired)[0]


def _log_density_jvp(given: int, paired: bool, primals: Any, tangents: Any) -> tuple[Array, Array]:
    """With K c = y, the log density of y changes by (cᵀ dK c - tr(K⁻¹ dK)) / 2 - cᵀ dy.

    That of the given rows alone is taken off. Its c has zeros for the other rows.
    """
    result, upper, white = _whitened(primals[0], primals[1], given, paired)
    count, columns = white.shape
    full = _solve(upper, white)
    first = _solve(upper, white * (np.arange(count) < given)[:, None]) if given else 0 * full

    change = ((first - full) * tangents[1]).sum(axis=0) if moves(tangents[1]) else jnp.zeros_like(result)
    if not moves(tangents[0]):
        return result, change
    inverse, side = (
        _inverse(upper, given, paired),
        _PATCH_TILE if given and jax.default_backend() == "cpu" else None,
    )

    def of_column(full: Array, first: Array) -> Array:
        weights = (full[:, None] * full - first[:, None] * first - inverse) / 2
        return weighted_change(primals[0], tangents[0], weights, side)

    if columns == 1:
        return result, change + of_column(full[:, 0], first[:, 0])
    return result, change + lax.map(lambda each: of_column(*each), (full.T, first.T))


_log_density.defjvp(_log_density_jvp, symbolic_zeros=True)


def _inverse(upper: Array, given: int, paired: bool) -> Array:
    """The lower triangle of the matrix's inverse, less the inverse of its `given` corner."""
    count = len(upper)
    if given or paired:  # in pairs, this product keeps the digits that the trace needs
        root = _solve(upper, jnp.eye(count, count - given, -given, dtype=upper.dtype))
        return dot(root, root.T)
    # A last corner of the factor is the factor of the inverse of the inverse's corner. That saves two thirds.
    edges = np.linspace(0, count, 1 + int(np.clip(count // _BAND, 1, _BANDS))).astype(int).tolist()
    bands: list[Array] = []
    for a, b in zip(edges, edges[1:]):
        upper, bands = lax.optimization_barrier((upper, bands))  # one corner in memory, not all
        bands.append(
            jnp.pad(solve_both(upper[a:, a:], jnp.eye(count - a, b - a, dtype=upper.dtype)), [(a, 0), (0, 0)])
        )
    return jnp.hstack(bands)
