"""Compiled functions that a command need not trace again.

JAX's cache of compiled code is keyed by the traced program, so each process still pays for the tracing: seconds,
for a survey fit. Inside `stored_in`, a `program` keeps its traced form on disk too, by `jax.export`.
"""

import contextlib
import contextvars
import functools
import hashlib
import os
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jaxlib

import jaxinv_kernels
from jaxinv.core.errors import log, setting
from jaxinv.core.files import replacing
from jaxinv.core.pytrees import traced

_FOLDER: contextvars.ContextVar[Path | None] = contextvars.ContextVar("programs", default=None)


def stored_in(folder: Path) -> contextlib.AbstractContextManager[None]:
    """Keep the programs of a block in `folder`."""
    return setting(_FOLDER, folder)


def program(function: Callable[..., Any]) -> Callable[..., Any]:
    """`jax.jit`, with the keyword arguments static.

    Each of those must be a function of a module, or have a repr that tells it from all others. The result may hold
    only tuples, lists and dicts of arrays.
    """
    known: dict[Any, Callable[..., Any]] = {}
    lock = threading.Lock()

    @functools.lru_cache(maxsize=256)
    def jitted(**static: Any) -> Any:
        return jax.jit(
            functools.update_wrapper(functools.partial(function, **static), function) if static else function
        )

    @functools.wraps(function)
    def call(*arguments: Any, **static: Any) -> Any:
        # An exported program is tied to one device.
        if (folder := _FOLDER.get()) is None or jax.device_count() > 1 or jax.default_device.value:
            return jitted(**static)(*arguments)
        leaves, tree = jax.tree.flatten(arguments)
        if traced(leaves):
            return jitted(**static)(*arguments)
        key = tree, tuple(map(jax.typeof, leaves)), tuple(static.items()), jax.enable_x64.value
        with lock:
            if key not in known:
                name = [
                    _name(function),
                    tree,
                    key[1],
                    key[3],
                    {word: _name(value) for word, value in static.items()},
                ]
                flat = functools.wraps(function)(
                    lambda *leaves: function(*jax.tree.unflatten(tree, leaves), **static)
                )
                known[key] = _stored(folder, repr(name), flat, leaves)
        return known[key](*leaves)

    return call


def _name(value: Any) -> str:
    return f"{value.__module__}.{value.__qualname__}" if hasattr(value, "__qualname__") else repr(value)


def _stored(folder: Path, name: str, function: Any, leaves: list[Any]) -> Callable[..., Any]:
    """The function, read from the folder or else traced and put there. A damaged file is replaced."""
    path = folder / hashlib.sha256((_version() + name).encode()).hexdigest()
    try:
        data = path.read_bytes()
    except OSError:
        data = b""
    if data[:32] == hashlib.sha256(data[32:]).digest():
        exported = jax.export.deserialize(bytearray(data[32:]))
    else:
        data = bytes(jax.export.export(jax.jit(function))(*leaves).serialize())
        exported = jax.export.deserialize(
            bytearray(data)
        )  # as the next run will have it, to share compiled code
        try:
            folder.mkdir(parents=True, exist_ok=True)
            with replacing(path) as partial:
                partial.write_bytes(hashlib.sha256(data).digest() + data)
        except (OSError, ValueError) as error:
            log.debug("A program was not stored: %s", error)

    def call(*leaves: Any) -> Any:
        return exported.call(*leaves)

    call.__name__ = function.__name__
    return jax.jit(call)


@functools.cache
def _version() -> str:
    """All that a traced program depends on beside its arguments: the source, JAX and its settings, and the device."""
    from jaxinv_kernels.elementary import has_avx512

    roots = Path(__file__).parents[1], Path(jaxinv_kernels.__file__).parent
    files = sorted(
        (str(path), (stat := path.stat()).st_mtime_ns, stat.st_size)
        for root in roots
        for path in root.rglob("*.py")
    )
    settings = sorted(item for item in os.environ.items() if item[0].startswith("JAX_"))
    return repr([files, settings, jax.__version__, jaxlib.__version__, jax.default_backend(), has_avx512()])
