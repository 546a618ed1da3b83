"""The two layers of calls: NumPy in and out in float64, or JAX in and out in the caller's precision."""

import contextlib
import functools
import inspect
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxinv.core.errors import InputError, warn
from jaxinv.core.pytrees import to_numpy, traced
from jaxinv.core.results import self_checked

P = ParamSpec("P")
T = TypeVar("T")
_OUTSIDE = "Call it outside, and close over its result."


def convenient(function: Callable[P, T]) -> Callable[P, T]:
    """Run `function` in float64, check its result, and mark it as not traceable.

    Every public function without this mark is tested under jit, vmap, grad and CUDA lowering.
    Return NumPy arrays: a float64 JAX array is truncated once it is used outside the call.
    """

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.enable_x64(True):
            return function(*args, **kwargs)

    return not_traceable(self_checked(wrapper))


def not_traceable(function: Callable[P, T]) -> Callable[P, T]:
    """Mark a public function that refuses traced arguments, such as one that loads a file.

    With none, it runs at once even inside a caller's `jit`, where its result is a constant.
    """

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        if traced(args, kwargs):
            given = inspect.signature(function).bind_partial(*args, **kwargs).arguments
            name = next(name for name, value in given.items() if traced(value))
            what = "this result" if name == "self" else f"its argument {name}"
            raise InputError(
                f"{_public_name(function)} does not work under jit, vmap or grad, and {what} is traced. "
                + getattr(wrapper, "_instead", _OUTSIDE)
            )
        with jax.core.eval_context():
            return function(*args, **kwargs)

    wrapper._convenient = True  # type: ignore[attr-defined]
    return wrapper


def instead(advice: str) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Put this above `convenient`, with a sentence that names what to call under jit, vmap or grad."""

    def mark(function: Callable[P, T]) -> Callable[P, T]:
        function._instead = advice  # type: ignore[attr-defined]
        return function

    return mark


def _public_name(function: Callable[..., Any]) -> str:
    """Such as "volume.invert" or "Model.grid"."""
    name = function.__qualname__
    return name if "." in name else f"{function.__module__.split('.')[1]}.{name}"


def traceable(function: Callable[P, T]) -> Callable[P, T]:
    """Let one public name serve both layers. `function` validates what is not `traced`.

    A call whose data are JAX arrays follows their dtype. Any other runs in float64 and returns NumPy arrays.
    Single numbers, keys and masks are not data, so they do not lower the precision of NumPy data.
    """

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        arrays = [leaf for leaf in jax.tree.leaves((args, kwargs)) if isinstance(leaf, jax.Array)]
        if any(_is_float(array) and array.size > 1 for array in arrays):
            return function(*args, **kwargs)
        # Beside a traced number, a NumPy number is a constant of the caller's model, not data.
        least, leaves = 1 + traced(arrays), jax.tree.leaves((args, kwargs), _is_list) if arrays else ()
        if arrays and not any(_is_double(leaf, least) for leaf in leaves):
            return function(*args, **kwargs)
        if traced(arrays) and not jax.enable_x64.value:
            warn(
                f"{function.__name__} computes these float64 data in float32, because an argument is traced and "
                "JAX's 64-bit mode is off. Use jax.enable_x64, or pass the data as JAX arrays to accept float32."
            )
            return function(*args, **kwargs)
        with jax.enable_x64(True), at_once(args, kwargs):
            if arrays:
                args, kwargs = jax.tree.map(_widened, (args, kwargs))
            return to_numpy(function(*args, **kwargs))

    return self_checked(wrapper)


def _is_float(array: Array) -> bool:
    return jnp.issubdtype(array.dtype, jnp.inexact)


def _is_list(value: Any) -> bool:
    return isinstance(value, list) and len(value) > 1 and all(isinstance(item, int | float) for item in value)


def _is_double(leaf: Any, least: int) -> bool:
    """Whether `leaf` holds at `least` so many numbers outside JAX, in more precision than float32."""
    if isinstance(leaf, jax.Array) or not hasattr(leaf, "__array__"):
        return _is_list(leaf)
    return np.size(leaf) >= least and np.asarray(leaf).dtype in (np.float64, np.complex128, np.int64)


def _widened(leaf: Any) -> Any:
    if not (isinstance(leaf, jax.Array) and _is_float(leaf)):
        return leaf
    return (leaf if traced(leaf) else np.asarray(leaf)).astype(np.promote_types(leaf.dtype, np.float64))


@contextlib.contextmanager
def concrete() -> Iterator[None]:
    """A context in which known values are computed at once, even inside a caller's `jit`.

    Outside one it does nothing: JAX's own context would also fold large arrays into the compiled code.
    """
    staging = traced(jax.device_put(np.float32(0)))
    with jax.ensure_compile_time_eval() if staging else contextlib.nullcontext():
        yield


@contextlib.contextmanager
def on_host() -> Iterator[None]:
    """A context for work on known values alone. It runs at once and in float64, even inside a caller's `jit`."""
    with jax.enable_x64(True), jax.core.eval_context():
        yield


def at_once(*arguments: Any) -> contextlib.AbstractContextManager[Any]:
    """A context in which work on known `arguments` runs at once, and so keeps its precision inside a caller's `jit`.

    It does nothing if one is traced, or is a function, which may close over something traced.
    """
    known = not traced(arguments) and not any(map(callable, jax.tree.leaves(arguments)))
    return jax.core.eval_context() if known else contextlib.nullcontext()


def epsilon(like: Any) -> float:
    """The machine precision of an array's dtype."""
    return float(jnp.finfo(like.dtype).eps)


def floating(values: Any) -> Array:
    """`values` as a JAX array of floats with a firm dtype."""
    # By way of a view: JAX remembers the type that it gave an array, even after its 64-bit mode has changed.
    array = jnp.asarray(values.view() if isinstance(values, np.ndarray) else values)
    if jnp.iscomplexobj(array):
        raise InputError("Complex values are not supported; stack the real and imaginary parts.")
    return jnp.asarray(array, jnp.result_type(array, 1.0))


def common_dtype(*values: Any) -> Any:
    """The float type of the JAX arrays among `values`; the widest available if there are none."""
    arrays = [v for v in values if isinstance(v, jax.Array) and jnp.issubdtype(v.dtype, jnp.floating)]
    return jnp.result_type(jnp.float32, *arrays) if arrays else jnp.result_type(float)
