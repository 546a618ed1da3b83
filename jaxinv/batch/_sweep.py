"""A function on a grid of parameters: vectorized, cut into pieces that fit memory, and shared among devices."""

import contextlib
import dataclasses
import functools
import itertools
import math
import re
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax.extend.core import jaxprs_in_params
from jax.tree_util import Partial

from jaxinv.core.checks import positive
from jaxinv.core.errors import InputError, log, warn
from jaxinv.core.memory import check_memory, memory_limit
from jaxinv.core.precision import convenient
from jaxinv.core.status import Status, failure
from jaxinv.core.types import ArrayLike, PathLike, PyTree
from jaxinv.linalg.operators import closure_convert
from jaxinv_kernels.devices import spread

if TYPE_CHECKING:
    import xarray

_CPU_PIECE = 0.5e9  # bytes; a CPU gains nothing from larger pieces
_LARGE_MATRIX = 16e6  # bytes; few of these fit in a CPU's cache together
_FACTORIZATIONS = ("cholesky", "lu", "qr", "geqrf", "eigh", "eig", "svd")


@convenient
def sweep(
    function: Callable[..., PyTree],
    parameters: Mapping[str, ArrayLike | Sequence[object]],
    *,
    static: Sequence[str] = (),
    dims: Mapping[str, Sequence[str]] | None = None,
    memory_gb: float | None = None,
    plot: PathLike | None = None,
) -> "xarray.Dataset":
    """Evaluate ``function(**point)`` in float64 at every combination of the `parameters`.

    Each parameter is vectorized on its own, so work that does not depend on it is done once for all its values
    in a piece. Pieces keep the last parameters whole: list first those on which the costly work depends.

    Args:
        function: Traceable. It returns an array, which is named "value", or a dict or result object of arrays.
            A `jax.tree_util.Partial` of a fixed function is compiled once for many sweeps.
        parameters: For each keyword of `function`, its values: numbers, rows of an array, or other objects.
        static: Parameters that must be plain Python values, such as one that sets a shape. Each value compiles
            on its own. Those that are not numbers are static anyway.
        dims: Names for the own axes of an output, as in ``{"x": ["cell"]}``. The default is x_axis0 and so on.
        memory_gb: What a piece may take on each device. A single point may take more.
        plot: A file, such as "sweep.png", in which to draw the outputs that are one number for each point.

    Returns:
        A Dataset with a dimension for each parameter and a variable for each output.

    Example:
        >>> sweep(lambda a, b: a * b, {"a": [1, 2], "b": [10.0, 20.0]})["value"].values
        array([[10., 20.],
               [20., 40.]])
    """
    import xarray as xr

    if not isinstance(parameters, Mapping) or not parameters:
        raise InputError(
            'parameters must map at least one name to its values, as in {"alpha": [0.1, 1, 10]}.'
        )
    static = (static,) if isinstance(static, str) else static
    if unknown := set(static) - set(parameters):
        raise InputError(f"static names {min(unknown)!r}, which is not among the parameters.")
    memory_gb = None if memory_gb is None else positive(memory_gb, "memory_gb")
    axes = {name: _axis(name, values, name in static) for name, values in parameters.items()}
    looped = {name: values for name, values in axes.items() if isinstance(values, list)}
    mapped = {name: values for name, values in axes.items() if name not in looped}

    def dataset(fixed: dict[str, Any]) -> xr.Dataset:
        if remaining := [name for name in looped if name not in fixed]:
            parts = [dataset({**fixed, remaining[0]: value}) for value in looped[remaining[0]]]
            return xr.concat([_fill_missing(part, parts) for part in parts], remaining[0], data_vars="all")
        variables = {}
        for name, values in _evaluate(function, fixed, mapped, memory_gb).items():
            count = values.ndim - len(mapped)
            own = (dims or {}).get(name, [f"{name}_axis{axis}" for axis in range(count)])
            own = [own] if isinstance(own, str) else own
            if len(own) != count:
                raise InputError(f"dims names {len(own)} axes of {name}, which has {count}.")
            variables[f"{name}_result" if name in axes else name] = ((*mapped, *own), values)
        return xr.Dataset(variables)

    result = dataset({}).transpose(*axes, ...)
    for name, values in axes.items():
        if isinstance(values, list):
            plain = all(isinstance(value, int | float) for value in values)
            result.coords[name] = values if plain else [str(getattr(v, "__name__", v)) for v in values]
        elif values.ndim == 1:
            result.coords[name] = values
        else:
            result.coords[name] = np.arange(len(values))
            own = [f"{name}_axis{axis}" for axis in range(values.ndim - 1)]
            result.coords[f"{name}_values"] = (name, *own), values
    codes = np.asarray(result.data_vars.get("status", 0))
    if codes.dtype.kind == "i" and np.isin(codes, list(Status)).all() and codes.any():
        warn(str(failure(codes, "The sweep")))
    elif names := [str(name) for name, array in result.data_vars.items() if array.isnull().any()]:
        warn(f"The sweep gives NaN for {', '.join(names)} at some points.")
    if plot is not None:
        from jaxinv.batch._sweep_report import picture

        picture(result, list(axes)).savefig(plot)
    return result


def _axis(name: str, values: Any, static: bool) -> np.ndarray | list:
    if isinstance(values, str) or not hasattr(values, "__len__") or getattr(values, "ndim", 1) == 0:
        raise InputError(f"The values of {name} must be a list or an array, not {values!r}.")
    if len(values) == 0:
        raise InputError(f"{name} has no values.")
    with contextlib.suppress(ValueError):  # rows of unequal length are looped over
        if not static and (array := np.asarray(values)).dtype.kind in "iufc":
            return array if array.dtype.kind in "iu" else array.astype(np.result_type(array, np.float64))
    return values.tolist() if hasattr(values, "tolist") else list(values)


def _fill_missing(part: Any, parts: list) -> Any:
    """NaN for the outputs that only other values of a static parameter give."""
    absent = {name: other[name] * np.nan for other in parts for name in other.data_vars if name not in part}
    return part.assign(absent)


def _evaluate(
    function: Callable[..., Any], fixed: dict[str, Any], axes: dict[str, Any], memory_gb: float | None
) -> dict[str, np.ndarray]:
    sizes = [len(values) for values in axes.values()]
    first = {name: values[0] for name, values in axes.items()}
    # Arrays that the function closes over become arguments, and stay out of the compiled code.
    if isinstance(function, Partial) and not fixed:
        call = Partial(_by_keyword, function)
    else:
        with _one_device():
            call = closure_convert(lambda point: _named(function(**fixed, **point)), first)
    if not axes:
        return jax.tree.map(np.array, call({}))
    outputs = jax.eval_shape(_call_at, call, first)
    if not outputs:
        raise InputError("The function returns no arrays.")
    needed = math.prod(sizes) * sum(output.size * output.dtype.itemsize for output in outputs.values())
    check_memory(needed, "The result of the sweep", "Sweep fewer values, or return less from each point.")

    call = jax.tree.map(jax.numpy.asarray, call)
    with _one_device() if _would_deadlock(call, first) else contextlib.nullcontext():
        piece, compiled = _plan(call, axes, memory_gb)
    results = {name: np.empty((*sizes, *output.shape), output.dtype) for name, output in outputs.items()}
    corners = list(itertools.product(*(range(0, size, step) for size, step in zip(sizes, piece))))
    last_log = time.monotonic()
    for done, corner in enumerate(corners):
        if time.monotonic() > last_log + 10:
            log.info("Piece %d of %d", done + 1, len(corners))
            last_log = time.monotonic()
        into = tuple(slice(at, at + step) for at, step in zip(corner, piece))
        # A piece at the edge is padded with the last value, so that all pieces share one compilation.
        rows = [np.minimum(np.arange(span.start, span.stop), size - 1) for span, size in zip(into, sizes)]
        unpadded = tuple(slice(size - at) for at, size in zip(corner, sizes))
        for name, values in compiled(call, [axis[row] for axis, row in zip(axes.values(), rows)]).items():
            results[name][into] = np.asarray(values)[unpadded]
    return results


def _plan(call: Partial, axes: dict[str, Any], memory_gb: float | None) -> tuple[list[int], Any]:
    """The largest piece whose compiled code fits the memory, shrinking the first parameters first."""
    devices = _devices()
    room = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")
    default = room / 2 if room else min(_CPU_PIECE, memory_limit() / 2 / devices)
    budget = 1e9 * memory_gb if memory_gb else default
    sizes = [len(values) for values in axes.values()]
    # The devices share the first parameter that keeps most of them busy.
    shared = next(at for at, size in enumerate(sizes) if min(size, devices) == min(max(sizes), devices))
    least = [min(devices, size) if at == shared else 1 for at, size in enumerate(sizes)]
    piece = list(sizes)
    while True:
        values = [values[:count] for values, count in zip(axes.values(), piece)]
        traced = _piece.trace(call, values, tuple(axes), shared)
        if not room and not memory_gb and devices == 1 and _better_one_by_one(traced.jaxpr, piece[0]):
            piece[0] = 1
            continue
        compiled = traced.lower().compile()
        stats = compiled.memory_analysis()
        used = stats.temp_size_in_bytes + stats.output_size_in_bytes if stats else 0
        larger = [at for at in range(len(piece)) if piece[at] > least[at]]
        # Cutting the last parameter repeats all that its values share, so by default that is a last resort.
        last = not memory_gb and len(piece) > 1 and larger == [len(piece) - 1]
        if used <= (0.8 * (room or memory_limit() / devices) if last else budget) or not larger:
            if not room:
                check_memory(used * devices, "One point of the sweep", "Make the problem smaller.")
            return piece, compiled
        at = larger[0]
        count = max(least[at], min(piece[at] // 2, int(piece[at] * budget / used)) // least[at] * least[at])
        piece[at] = max(least[at], -(-sizes[at] // -(-sizes[at] // count)))  # equal pieces waste least


def _better_one_by_one(jaxpr: Any, count: int) -> bool:
    """Whether each of `count` values of the first parameter factors a large matrix, and they share no such work.

    In a batch, a CPU would transpose these matrices and lose them from its cache. Seeing this before compiling also
    spares the compilation of a piece that is too large.
    """
    factored, multiplied = [], []
    for equation in _equations(jaxpr):
        if equation.primitive.name in _FACTORIZATIONS:
            factored.append(equation.invars[0].aval)
        elif equation.primitive.name == "dot_general":
            multiplied.append(equation.outvars[0].aval)

    def large(array: Any) -> bool:
        return math.prod(array.shape[-2:]) * array.dtype.itemsize >= _LARGE_MATRIX

    batched = [array.shape[:-2] == (count,) for array in filter(large, factored + multiplied)]
    return count > 1 and any(map(large, factored)) and all(batched)


def _equations(jaxpr: Any) -> Iterator[Any]:
    """The steps of a traced function, with those inside its loops and calls."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from _equations(inner)


@functools.partial(jax.jit, static_argnums=(2, 3))
def _piece(call: Partial, values: list, names: tuple[str, ...], shared: int) -> dict[str, jax.Array]:
    def nest(call: Partial, order: list[int], values: list, point: dict) -> Any:
        if not order:
            return _call_at(call, point)

        def inner(value: Any) -> Any:
            return nest(call, order[1:], values, {**point, names[order[0]]: value})

        if len(values[order[0]]) == 1:  # without a batch axis, loops and linear algebra keep their fast forms
            return jax.tree.map(lambda leaf: leaf[None], inner(values[order[0]][0]))
        return jax.vmap(inner)(values[order[0]])

    def on_one_device(common: tuple[Partial, list], part: Any) -> Any:
        order = [shared, *(at for at in range(len(names)) if at != shared)]
        mine = [part if at == shared else value for at, value in enumerate(common[1])]
        with _one_device():
            return nest(common[0], order, mine, {})

    result = spread(on_one_device, (call, values), values[shared])
    return jax.tree.map(lambda leaf: jax.numpy.moveaxis(leaf, 0, shared), result)


def _would_deadlock(call: Partial, point: dict) -> bool:
    """CPU devices share one pool of threads, in which XLA's batched factorizations and FFTs wait for each other."""
    if _devices() == 1 or jax.default_backend() != "cpu":
        return False
    return re.search(r"@lapack|stablehlo\.fft", jax.jit(_call_at).lower(call, point).as_text()) is not None


def _devices() -> int:
    return 1 if jax.default_device.value is not None else jax.local_device_count()


def _one_device() -> Any:
    """Naming a device keeps the function's own sums from spreading over all of them again."""
    return contextlib.nullcontext() if _devices() == 1 else jax.default_device(jax.local_devices()[0])


def _call_at(call: Partial, point: dict) -> dict[str, Any]:
    return call(point)


def _by_keyword(function: Callable[..., Any], point: dict) -> dict[str, Any]:
    return _named(function(**point))


def _named(output: Any, prefix: str = "") -> dict[str, Any]:
    """The arrays in nested dicts, tuples and result objects, each named by its path. Private fields are left out."""
    if dataclasses.is_dataclass(output):
        fields = [field for field in dataclasses.fields(output) if not field.metadata.get("static")]
        output = {field.name: getattr(output, field.name) for field in fields if field.name[0] != "_"}
    elif hasattr(output, "_asdict"):
        output = output._asdict()
    elif isinstance(output, tuple | list):
        output = {str(at) if prefix else f"value_{at}": item for at, item in enumerate(output)}
    if not isinstance(output, Mapping):
        return {} if output is None else {prefix or "value": jax.numpy.asarray(output)}
    parts = (_named(item, f"{prefix}_{key}" if prefix else str(key)) for key, item in output.items())
    return {name: array for part in parts for name, array in part.items()}
