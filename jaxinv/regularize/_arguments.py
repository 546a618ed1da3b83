"""From what a user passes to a checked `Problem`, and from one problem to a batch."""

import dataclasses
import math
import re
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxinv.core.checks import all_positive, finite, one_of
from jaxinv.core.errors import InputError, argument
from jaxinv.core.precision import common_dtype, floating
from jaxinv.core.pytrees import stop_gradient, stop_gradient_unless, traced
from jaxinv.core.threads import serial_blas
from jaxinv.core.types import ArrayLike
from jaxinv.linalg.operators import closure_convert
from jaxinv.regularize._problem import Problem
from jaxinv.regularize.foreign._operator import (
    HostOperator,
    LinearOperator,
    SparseMatrix,
    checked_operator,
    is_foreign,
    is_small,
)
from jaxinv.regularize.parameter._rules import NOISE_RULES
from jaxinv.regularize.solvers._polytope import SHAPES

Matrix = ArrayLike | SparseMatrix | LinearOperator
Operator = Matrix | Callable[[Array], Array]
Constraint = str | Sequence[str] | tuple[ArrayLike | None, ArrayLike | None] | None
Shape = int | Sequence[int] | None
_VECTORS = ("data", "weights", "prior", "lower", "upper")
_SCALARS = ("noise", "operator_error")


def numbers(values: Any, name: str) -> Array:
    """`values` as floats. Masked entries become NaN."""
    if not any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(values)):
        if hasattr(values, "toarray"):
            values = values.toarray()
        if np.iscomplexobj(values):
            raise InputError(f"{name} is complex; stack its real and imaginary parts.")
        try:
            values = np.ma.filled(values.astype(float), np.nan) if np.ma.isMA(values) else values
            values = np.asarray(values, float)
        except (TypeError, ValueError) as error:
            raise InputError(f"{name} must be an array of numbers: {error}") from error
    return floating(values)


def level(value: Any, name: str, dtype: Any) -> Array | None:
    """A noise level or an α: numbers that are not negative."""
    if value is None:
        return None
    if not traced(value) and (np.asarray(value) < 0).any():
        raise InputError(f"{argument(name)} must not be negative, but it is {np.min(np.asarray(value)):g}.")
    return numbers(value, name).astype(dtype)


def operator_level(value: Any, dtype: Any) -> Array | None:
    """The operator's error, or None if it is known to be zero."""
    exact = not traced(value) and np.ndim(value) == 0 and value in (None, 0)
    return None if exact else level(value, "operator_error", dtype)


def noise_of(sigma: Any, noise: Any, weights: Any, count: int) -> tuple[Any, Any]:
    """The noise level and the weights of `count` data, from their standard errors if those are given."""
    if sigma is None:
        return noise, weights
    if noise is not None or weights is not None:
        other = argument("weights" if noise is None else "noise")
        raise InputError(f"Give {argument('sigma')} or {other}, not both: the first implies the second.")
    sigma = all_positive(sigma, argument("sigma"))
    return (sigma * count**0.5, None) if sigma.ndim == 0 else (count**0.5, 1 / sigma)


def check_levels(rule: str, noise: Any, alpha: Any, single: tuple[int, ...] | None) -> None:
    """Refuse a rule that lacks its noise level, and standard errors passed as one.

    `single` is the shape of the data if they are one set.
    """
    if alpha is None and noise is None and rule in NOISE_RULES:
        raise InputError(
            f"The {rule} rule needs the noise level. State it with {argument('sigma')} or {argument('noise')}. "
            f"If it is unknown, pass {argument('rule', 'gcv')}, or set {argument('alpha')} yourself."
        )
    if single is not None and math.prod(single) > 1 and np.shape(noise) == single:
        raise InputError("noise is the norm of the whole error, not one value for each datum. Use sigma.")


def check_grid(order: int, spacing: Any, grid: tuple[int, ...]) -> None:
    one_of(order, (0, 1, 2), "order")
    if np.shape(all_positive(spacing, argument("spacing"))) not in ((), (len(grid),)):
        raise InputError(f"spacing must be one number, or one for each of the {len(grid)} axes.")


def constraints(constraint: Any, lower: Any, upper: Any) -> tuple[tuple[str, ...], Any, Any]:
    """The shapes that `constraint` names, and the bounds."""
    if constraint is None:
        return (), lower, upper
    parts = [constraint] if isinstance(constraint, str) or not np.iterable(constraint) else list(constraint)
    if len(parts) == 2 and not any(isinstance(part, str) for part in parts):
        if lower is not None or upper is not None:
            raise InputError("Give constraint=(lower, upper), or lower= and upper=, not both.")
        return (), parts[0], parts[1]
    text = re.sub(r"non[-_ ]?neg(ative)?", "nonnegative", ",".join(map(str, parts)).lower())
    names = set(re.findall(r"[^-_+, ]+", text))
    if unknown := names - {"nonnegative", *SHAPES}:
        raise InputError(
            f"Unknown constraint {min(unknown)!r}. Choose from nonnegative, {', '.join(SHAPES)}; join them "
            "with commas, as in 'decreasing,concave'. Give a box by its lower and upper bounds."
        )
    if {"increasing", "decreasing"} <= names or {"concave", "convex"} <= names:
        raise InputError(f"The parts of the constraint {constraint!r} contradict each other.")
    if "nonnegative" in names:
        lower = 0.0 if lower is None else jnp.maximum(numbers(lower, "lower"), 0)
    return tuple(sorted(names - {"nonnegative"})), lower, upper


def build(
    A: Any,
    data: Any,
    *,
    sigma: Any = None,
    noise: Any = None,
    operator_error: Any = 0.0,
    order: int = 0,
    constraint: Any = None,
    lower: Any = None,
    upper: Any = None,
    prior: Any = None,
    weights: Any = None,
    spacing: Any = 1.0,
    penalty: Any = None,
    shape: Any = None,
    method: str = "direct",
    alpha: Any = None,
) -> Problem:
    """A problem whose vectors and levels may have leading axes: see `over_batch`.

    `method`, and whether `alpha` or anything else is traced, decide the form of another library's operator.
    """
    dtype = common_dtype(A, data)
    data = numbers(data, "data").astype(dtype)
    if penalty is not None and order:
        raise InputError("Give order or penalty, not both.")
    A = _matrix(A, "A", dtype)
    if shape is None and isinstance(A, HostOperator):
        shape = A.dims
    elif shape is None and callable(A):
        shape = data.shape[-1:] if prior is None or np.ndim(prior) == 0 else np.shape(prior)
    grid = tuple(int(size) for size in np.atleast_1d(A.shape[1:] if shape is None else shape))
    A, image = _operator(A, "A", grid, dtype)
    if isinstance(A, HostOperator) and data.shape[-len(A.image) :] == A.image:
        image = A.image
    if data.shape[data.ndim - len(image) :] != image or 0 in image:
        raise InputError(
            f"A gives data of shape {image}, but data has shape {data.shape}. Many sets of data go along the "
            "first axes, one to a row."
        )
    if penalty is not None:
        penalty = _operator(_matrix(penalty, "penalty", dtype), "penalty", grid, dtype)[0]
    noise, weights = noise_of(sigma, noise, weights, math.prod(image))
    shapes, lower, upper = constraints(constraint, lower, upper)
    if shapes and (len(grid) > 1 or grid[0] < 3):
        raise InputError(f"The constraint {shapes[0]} needs 3 or more unknowns along one axis, not {grid}.")
    check_grid(order, spacing, grid)
    problem = Problem(
        operator=A,
        data=_vector(data, "data", image, dtype),
        weights=_vector(weights, "weights" if sigma is None else "sigma", image, dtype),
        prior=_vector(prior, "prior", grid, dtype),
        penalty=penalty,
        spacing=jnp.broadcast_to(jnp.asarray(spacing, dtype), len(grid)),
        lower=_vector(lower, "lower", grid, dtype),
        upper=_vector(upper, "upper", grid, dtype),
        noise=level(noise, "noise", dtype),
        operator_error=operator_level(operator_error, dtype),
        grid=grid,
        order=int(order),
        shapes=shapes,
    )
    low, high = problem.lower, problem.upper
    if low is not None and high is not None and not traced(low, high) and np.greater(low, high).any():
        raise InputError("A lower bound lies above its upper bound.")
    return _placed(problem, "direct" if shapes else method, alpha) if problem.on_host else problem


def _placed(problem: Problem, method: str, alpha: Any) -> Problem:
    """The problem with another library's operators stored, rewritten in JAX, or left on the host."""
    tracing, dtype = (
        traced(problem, alpha, jnp.negative(0)),
        problem.data.dtype,
    )  # the last is traced in a jit

    def place(operator: Any, name: str) -> Any:
        if not isinstance(operator, HostOperator):
            return operator
        if tracing and (method != "direct" or operator.sparse is None):
            return operator.in_jax(name, dtype)
        if method == "direct" or (method == "auto" and is_small(operator.shape)):
            return jnp.asarray(operator.dense(name), dtype)
        return operator

    return dataclasses.replace(
        problem, operator=place(problem.operator, "A"), penalty=place(problem.penalty, "penalty")
    )


def _matrix(values: Any, name: str, dtype: Any) -> Any:
    """A checked matrix or `HostOperator`, or a function as it is."""
    if is_foreign(values):
        return checked_operator(values, name)
    if callable(values):
        return values
    matrix = numbers(values, name).astype(dtype)
    if matrix.ndim != 2 or matrix.size == 0:
        raise InputError(f"{name} must be a matrix or a function, but its shape is {matrix.shape}.")
    if isinstance(values, np.ndarray):
        finite(values, name)
    return matrix


def _operator(operator: Any, name: str, grid: tuple[int, ...], dtype: Any) -> tuple[Any, tuple[int, ...]]:
    """The operator as a pytree, and the shape of its image."""
    if not callable(operator):
        if operator.shape[1] != math.prod(grid):
            raise InputError(f"{name} has {operator.shape[1]} columns for {math.prod(grid)} unknowns.")
        return operator, operator.shape[:1]
    unknowns = jax.ShapeDtypeStruct(grid, dtype)
    try:
        function = operator if isinstance(operator, Partial) else closure_convert(operator, unknowns)
        image = jax.eval_shape(lambda f, x: f(x), function, unknowns)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{name} could not be applied to unknowns of shape {grid}. It must be written with jax.numpy; "
            f"give the shape of the unknowns as shape=. ({str(error).splitlines()[0]})"
        ) from error
    if jnp.issubdtype(image.dtype, jnp.complexfloating):
        raise InputError(f"{name} returns complex values; stack their real and imaginary parts.")
    if function is not operator and not traced(function, jnp.negative(0)):  # the latter is traced in a jit
        _check_linear(operator, name, grid, dtype)
    return function, image.shape


def _check_linear(function: Callable[[Array], Array], name: str, grid: tuple[int, ...], dtype: Any) -> None:
    u, v = np.random.default_rng(0).normal(size=(2, *grid))
    first, second, mixed = (np.asarray(function(jnp.asarray(x, dtype))) for x in (u, v, u - 2 * v))
    if np.abs(first - 2 * second - mixed).max(initial=0) > 1e-2 * np.abs([first, second]).max(initial=0):
        raise InputError(
            f"{name} is not a linear function. Move a constant term into the data; for a nonlinear problem, "
            "use jaxinv.minimize.levenberg_marquardt."
        )


def _vector(values: Any, name: str, core: tuple[int, ...], dtype: Any) -> Any:
    if values is None:
        return None
    array = numbers(values, name).astype(dtype)
    if array.ndim == 0:
        return jnp.broadcast_to(array, math.prod(core))
    if array.shape[-len(core) :] == core:
        return array.reshape(*array.shape[: -len(core)], math.prod(core))
    if array.shape == (math.prod(core),):
        return array
    raise InputError(f"{name} must be one number or end in shape {core}, but its shape is {array.shape}.")


def over_batch(
    function: Callable[..., Any], problem: Problem, *levels: Array | None, in_turn: bool = False
) -> Any:
    """Map ``function(problem, *levels)`` over the leading axes. What has none is factored only once.

    With `in_turn` the members run one by one in Python, and are not traced.
    """
    fields = {name: getattr(problem, name) for name in _VECTORS + _SCALARS}
    arrays = [*fields.values(), *levels]
    cores = [1] * len(_VECTORS) + [0] * (len(_SCALARS) + len(levels))
    leading = [() if a is None else a.shape[: a.ndim - core] for a, core in zip(arrays, cores)]
    try:
        batch = np.broadcast_shapes(*leading)
    except ValueError:
        found = ", ".join(f"{name} {axes}" for name, axes in zip([*fields, "alpha"], leading) if axes)
        raise InputError(
            f"The leading axes do not match: {found}. noise is one norm for each row of data; "
            "give the errors of single data as sigma."
        ) from None
    if not batch:
        return function(problem, *levels)

    def member(*arrays: Any) -> Any:
        return function(dataclasses.replace(problem, **dict(zip(fields, arrays))), *arrays[len(fields) :])

    def flat(array: Any, axes: tuple[int, ...]) -> Any:
        core = array.shape[len(axes) :]
        return jnp.broadcast_to(array, batch + core).reshape(math.prod(batch), *core)

    rows: list = [flat(array, axes) if axes else array for array, axes in zip(arrays, leading)]
    if in_turn:
        each = [
            member(*(a[k] if axes else a for a, axes in zip(rows, leading))) for k in range(math.prod(batch))
        ]
        results = jax.tree.map(lambda *fields: jnp.stack(fields), *each)
    else:
        results = jax.vmap(member, [0 if axes else None for axes in leading])(*rows)
    return jax.tree.map(lambda field: field.reshape(batch + field.shape[1:]), results)


def on_one_thread(small: bool, function: Callable[..., Any], *arguments: Any) -> Any:
    """Call `function`, with BLAS kept serial if its factorizations are `small` and it runs now."""
    if not small or traced(arguments):
        return function(*arguments)
    with serial_blas():
        return jax.block_until_ready(function(*arguments))


def sanitized(problem: Problem) -> tuple[Problem, Array]:
    """The problem with harmless numbers for any that are unusable, and whether it had none.

    A bad member of a batch then adds no NaN to the derivatives of what the batch shares.
    """
    changes, sound = {}, jnp.asarray(True)
    if problem.weights is not None:  # a datum without weight may be missing
        missing = ~jnp.isfinite(problem.data) & (problem.weights == 0)
        problem = dataclasses.replace(problem, data=jnp.where(missing, 0, problem.data))
    for name in (*_VECTORS, *_SCALARS, "operator", "penalty"):
        value = getattr(problem, name)
        if isinstance(value, Partial):
            good = jnp.isfinite(stop_gradient(value)(jnp.ones(problem.grid, problem.data.dtype))).all()
            changes[name] = stop_gradient_unless(good, value)
        elif value is not None and not isinstance(value, HostOperator):
            good = ~jnp.isnan(value) if name in ("lower", "upper") else jnp.isfinite(value)
            if name == "data":  # one sum is faster than a test of each entry
                good = jnp.isfinite(value.sum())
            good &= value >= 0 if name in _SCALARS else True
            changes[name] = jnp.where(good, value, 0)
        else:
            continue
        sound &= good.all()
    return dataclasses.replace(problem, **changes), sound
