"""Runs ordinary JAX code in extended precision, using only float32 operations.

`extended` traces a function, and replaces each of its operations by that on pairs of floats. Its derivatives are
traced first and then treated alike, so they are as precise as its values.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from jaxinv_kernels import pairs
from jaxinv_kernels.arrays import stored
from jaxinv_kernels.pairs import Pair

_ARITHMETIC: dict[str, Callable[..., Pair]] = {
    "add": pairs.add,
    "add_any": pairs.add,
    "sub": pairs.subtract,
    "neg": pairs.negative,
    "mul": pairs.multiply,
    "div": lambda a, b: pairs.multiply(a, pairs.reciprocal(b)),
    "square": lambda a: pairs.multiply(a, a),
    "rsqrt": pairs.rsqrt,
    "abs": lambda a: Pair(jnp.abs(a.high), jnp.where(a.high < 0, -a.low, a.low)),
}
# These only move numbers, so they act on each part of a pair.
_MOVES = {"broadcast_in_dim", "concatenate", "copy", "copy_p", "device_put", "dynamic_slice", "gather", "pad"}
_MOVES |= {"dynamic_update_slice", "optimization_barrier", "reshape", "rev", "scatter", "select_n", "slice"}
_MOVES |= {"split", "squeeze", "stack", "stop_gradient", "tile", "transpose", "unstack", "name"}
# These run in plain float32.
_ROUNDED = {"eq", "ne", "lt", "le", "gt", "ge", "is_finite", "sign", "max", "min", "reduce_max", "reduce_min"}
_ROUNDED |= {"exp", "log", "sqrt", "sort", "iota", "convert_element_type", "empty", "empty2"}
_ROUNDED |= {"argmin", "argmax"}
_INLINED = {"jit", "closed_call", "eval_jaxpr", "custom_jvp_call", "remat2", "checkpoint"}
_CONTROL = {"scan", "while", "cond", "custom_linear_solve"}


def extended(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, compiled to compute with 36 bits. Its results are float32, and its keyword arguments are static.

    `function` must not close over traced values. Exponentials, square roots and logarithms inside it have
    the precision of float32, as has all that `plainly` wraps.
    """

    @functools.partial(jax.jit, static_argnums=1)
    def run(arguments: Any, static: Any) -> Any:
        return _bind(functools.partial(function, **dict(static)), *arguments)

    @functools.wraps(function)
    def call(*arguments: Any, **static: Any) -> Any:
        return run(arguments, tuple(static.items()))

    return call


def plainly(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, which runs in plain float32 even inside an `extended` one. Elsewhere it is unchanged."""

    def in_plain_float32(*arguments: Any) -> Any:
        return function(*arguments)

    return jax.jit(in_plain_float32)


def remainder(x: Any) -> Any:
    """What float32 loses of `x`, which is in float64 or else a value inside an `extended` function."""
    if not isinstance(x, Array):
        with np.errstate(all="ignore"):
            return (x - x.astype(np.float32)).astype(np.float32)
    return x - (lax.reduce_precision(x, 8, 23) if x.dtype == np.float64 else plainly(lambda x: x)(x))


def _is_float(value: Any) -> bool:
    return jnp.issubdtype(value.dtype, jnp.floating)


def _widened(value: Any) -> Any:
    return pairs.split(value) if jnp.issubdtype(jnp.result_type(value), jnp.floating) else value


def _narrowed(value: Any, dtype: Any) -> Any:
    return value.rounded.astype(dtype) if isinstance(value, Pair) else value


def _evaluate(jaxpr: Any, arguments: Sequence[Any]) -> list[Any]:
    """A jaxpr, with a `Pair` for each of its floats."""
    consts, jaxpr = getattr(jaxpr, "consts", ()), getattr(jaxpr, "jaxpr", jaxpr)
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*map(_widened, consts), *arguments], strict=True))

    def read(name: Any) -> Any:
        if isinstance(name, core.Literal):
            return _widened(np.asarray(name.val, name.aval.dtype))  # type: ignore[attr-defined]
        return known[name]

    for equation in jaxpr.eqns:
        known.update(zip(equation.outvars, _apply(equation, list(map(read, equation.invars))), strict=True))
    return list(map(read, jaxpr.outvars))


def _apply(equation: Any, values: list[Any]) -> Sequence[Any]:
    """The results of one equation."""
    name, options, primitive = equation.primitive.name, equation.params, equation.primitive

    def original(*values: Any, **changed: Any) -> Any:
        results = primitive.bind(*values, **(options | changed))
        return results if primitive.multiple_results else [results]

    if name in _INLINED and options.get("name") != "in_plain_float32":
        return _evaluate(options["jaxpr" if "jaxpr" in options else "call_jaxpr"], values)
    if name in _CONTROL:
        changed = {key: _translated(value) for key, value in options.items()}
        return list(map(_unpacked, original(*map(_packed, values), **changed)))
    floats = [_is_float(each.aval) for each in equation.outvars]
    if name == "convert_element_type" and floats[0] and isinstance(values[0], Pair):
        return values
    if name in _ROUNDED | _INLINED or not any(isinstance(value, Pair) for value in values):
        narrow = (_narrowed(value, each.aval.dtype) for value, each in zip(values, equation.invars))
        return list(map(_widened, original(*narrow)))
    if name in _MOVES:
        high, low = (original(*(v[part] if isinstance(v, Pair) else v for v in values)) for part in (0, 1))
        return [Pair(a, b) if is_float else a for a, b, is_float in zip(high, low, floats)]
    if name in _ARITHMETIC:
        return [_ARITHMETIC[name](*values)]
    if name == "integer_pow":
        return [pairs.power(values[0], options["y"])]
    if name == "reduce_sum":
        total = values[0]
        for axis in sorted(options["axes"], reverse=True):  # each short sum is more exact than one long one
            total = pairs.summed(functools.partial(jnp.sum, axis=axis), total, axis, total.high.shape[axis])
        return [total]
    if name == "scatter-add":
        start, where, terms = values
        zero = jnp.zeros_like(start.high)
        count = max(int(np.prod(where.shape[:-1])), 1)
        return [
            pairs.add(start, pairs.summed(lambda part: original(zero, where, part)[0], terms, None, count))
        ]
    if name == "dot_general":
        axes = options["dimension_numbers"]
        product = functools.partial(lax.dot_general, dimension_numbers=axes, precision="highest")
        return [pairs.contracted(product, values[0], values[1], axes[0])]
    raise NotImplementedError(f"The operation {name} has no rule in extended precision.")


# A loop or a branch keeps its own operation. The pairs pass through it as complex numbers, which have their shape.
def _packed(value: Any) -> Any:
    return pairs.pack(value) if isinstance(value, Pair) else value


def _unpacked(value: Any) -> Any:
    return pairs.unpack(value) if value.dtype == np.complex64 else value


def _translated(option: Any) -> Any:
    """An option of a loop or a branch, with each jaxpr in it taking and returning packed pairs."""
    if isinstance(option, core.ClosedJaxpr):

        def body(*values: Any) -> list[Any]:
            return list(map(_packed, _evaluate(option, list(map(_unpacked, values)))))

        shapes = (
            jax.ShapeDtypeStruct(a.shape, np.complex64 if _is_float(a) else a.dtype) for a in option.in_avals
        )
        return jax.make_jaxpr(body)(*shapes)
    if isinstance(option, tuple) and any(isinstance(item, core.ClosedJaxpr) for item in option):
        return getattr(option, "_make", tuple)(map(_translated, option))
    return option


# To JAX, an extended function is one operation. Each transformation of it is another, of the transformed function.
_extended = core.Primitive("extended")
_extended.multiple_results = True


def _bind(function: Callable[..., Any], *arguments: Any) -> Any:
    jaxpr, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    return jax.tree.unflatten(
        jax.tree.structure(shapes), _extended.bind(*jax.tree.leaves(arguments), jaxpr=jaxpr)
    )


def _run(*values: Any, jaxpr: Any) -> list[Array]:
    results = _evaluate(jaxpr, list(map(_widened, stored(values))))
    return [_narrowed(result, aval.dtype) for result, aval in zip(results, jaxpr.out_avals)]


def _in_terms_of(jaxpr: Any, values: Sequence[Any]) -> Callable[[dict[int, Array]], dict[int, Array]]:
    """The floats that a jaxpr returns, as a function of some of its arguments. Both are by their places."""

    def function(some: dict[int, Array]) -> dict[int, Array]:
        results = core.jaxpr_as_fun(jaxpr)(*(some.get(i, value) for i, value in enumerate(values)))
        return {i: result for i, result in enumerate(results) if _is_float(jaxpr.out_avals[i])}

    return function


def _jvp(values: Any, tangents: Any, *, jaxpr: Any) -> tuple[Any, Any]:
    def push(values: Any, moving: dict[int, Array]) -> Any:
        return jax.jvp(_in_terms_of(jaxpr, values), ({i: values[i] for i in moving},), (moving,))[1]

    moving = {i: t for i, t in enumerate(tangents) if not isinstance(t, ad.Zero) and _is_float(t)}
    pushed = _bind(push, values, moving)
    still = (ad.Zero(aval.to_tangent_aval()) for aval in jaxpr.out_avals)
    return _extended.bind(*values, jaxpr=jaxpr), [pushed.get(i, zero) for i, zero in enumerate(still)]


def _transpose(cotangents: Any, *values: Any, jaxpr: Any) -> list[Any]:
    linear = {i: value.aval for i, value in enumerate(values) if ad.is_undefined_primal(value)}

    def pull(values: Any, given: dict[int, Array]) -> Any:
        def needed(some: dict[int, Array]) -> dict[int, Array]:
            return {i: result for i, result in _in_terms_of(jaxpr, values)(some).items() if i in given}

        return jax.vjp(needed, {i: jnp.zeros(a.shape, a.dtype) for i, a in linear.items()})[1](given)[0]

    given = {i: each for i, each in enumerate(cotangents) if not isinstance(each, ad.Zero)}
    pulled = _bind(pull, [None if i in linear else value for i, value in enumerate(values)], given)
    return [pulled.get(i) for i in range(len(values))]


def _batch(values: Any, axes: Any, *, jaxpr: Any) -> tuple[Any, Any]:
    results = _bind(jax.vmap(core.jaxpr_as_fun(jaxpr), tuple(axes)), *values)
    return results, [0] * len(results)


_extended.def_impl(_run)
_extended.def_abstract_eval(lambda *_, jaxpr: jaxpr.out_avals)
mlir.register_lowering(_extended, mlir.lower_fun(_run, multiple_results=True))
ad.primitive_jvps[_extended] = _jvp
ad.primitive_transposes[_extended] = _transpose
batching.primitive_batchers[_extended] = _batch
