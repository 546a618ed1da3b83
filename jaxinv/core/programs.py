"""Compiled functions that a command need not trace again.

JAX's cache of compiled code is keyed by the traced program, so each process still pays for the tracing: seconds,
for a survey fit. With JAXINV_KEEP_TRACES=1, a `program` keeps its traced form on disk too, by `jax.export`.
"""

import functools
import hashlib
import os
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any, Literal, NamedTuple

import jax
import jaxlib

import jaxinv_kernels
from jaxinv.core.errors import log
from jaxinv.core.files import replacing
from jaxinv.core.pytrees import traced
from jaxinv_kernels.elementary import has_avx512

Work = Literal["loops", "one core", "pairwise", "pairwise on one core", "fft"]
"""What a program spends its time on. Those on one core are for `threads.on_all_cores` to call."""
_KEPT = 64  # compiled forms of one function, in memory


def _folder() -> Path | None:
    """Where traced programs are kept: beside the compiled ones, if those go to a local folder."""
    config: Any = jax.config
    folder = config.jax_enable_compilation_cache and config.jax_compilation_cache_dir
    kept = os.environ.get("JAXINV_KEEP_TRACES") == "1" and folder and "://" not in folder
    return Path(folder) / "traced" if kept else None


def _one_device() -> bool:
    return jax.device_count() == 1 and not jax.default_device.value


def on_one_cpu() -> bool:
    """Whether programs run on a CPU as their only device, and so are compiled for their kind of `Work`."""
    return _one_device() and jax.default_backend() == "cpu"


class _Signature(NamedTuple):
    """All that tells one compiled form of a function from another."""

    tree: Any
    types: tuple[Any, ...]
    static: tuple[tuple[str, Any], ...]
    x64: bool


def program(function: Callable[..., Any], work: Work = "loops") -> Callable[..., Any]:
    """`jax.jit`, with the keyword arguments static, compiled for its kind of `work` on a CPU.

    Each of those arguments must be a function of a module, or have a repr that tells it from all others. The result
    may hold only tuples, lists and dicts of arrays.
    """
    lock = threading.Lock()

    @functools.lru_cache(_KEPT)
    def jitted(**static: Any) -> Any:
        return jax.jit(functools.wraps(function)(functools.partial(function, **static)))

    @functools.lru_cache(_KEPT)
    def slot(signature: _Signature) -> tuple[threading.Lock, list[Any]]:
        return threading.Lock(), []

    @functools.wraps(function)
    def call(*arguments: Any, **static: Any) -> Any:
        leaves, tree = jax.tree.flatten(arguments)
        folder, cpu = _folder(), jax.default_backend() == "cpu"
        # What is compiled ahead of time is tied to one device.
        if traced(leaves) or not _one_device() or not (folder or cpu):
            return jitted(**static)(*arguments)
        types = tuple(map(jax.typeof, leaves))
        signature = _Signature(tree, types, tuple(static.items()), jax.enable_x64.value)
        with lock:
            building, compiled = slot(signature)
        with building:  # a second thread waits, and does not compile it too
            if not compiled:
                lowered = _flattened(function, signature, leaves, folder).lower(*leaves)
                compiled.append(lowered.compile(_cpu_options(work) if cpu else None))
        return compiled[0](*leaves)

    return call


def program_for(work: Work) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """`program`, as a decorator for other work than plain loops."""
    return functools.partial(program, work=work)


def _cpu_options(work: Work) -> dict[str, Any]:
    options: dict[str, Any] = {}
    if work.endswith("one core"):
        options["xla_disable_hlo_passes"] = "cpu-parallel-task-assigner"
    if work == "fft":  # else a race decides whether it has one thread or all, and the two round differently
        options["xla_cpu_multi_thread_eigen"] = False
    if has_avx512():
        options["xla_cpu_prefer_vector_width"] = 512
    if jaxlib.__version__.startswith("0.10.") and not work.startswith("pairwise"):
        # Its newer emitters take half as long again to compile, and lose SIMD in nested loops, though they are
        # five times quicker on a pairwise sum. Later versions refuse the option.
        options["xla_cpu_use_fusion_emitters"] = False
    return options


def _flattened(function: Any, signature: _Signature, leaves: list[Any], folder: Path | None) -> Any:
    """The jitted function of the leaves of its arguments, traced or else read from the `folder`."""

    def flat(*leaves: Any) -> Any:
        return function(*jax.tree.unflatten(signature.tree, leaves), **dict(signature.static))

    def stored(*leaves: Any) -> Any:
        return exported.call(*leaves)

    flat.__name__ = stored.__name__ = function.__name__
    if folder is None:
        return jax.jit(flat)
    named = signature._replace(static=tuple((word, _name(value)) for word, value in signature.static))
    path = folder / hashlib.sha256(repr([_version(), _name(function), named]).encode()).hexdigest()
    exported = _exported(path, flat, leaves)
    return jax.jit(stored)


def _name(value: Any) -> str:
    return f"{value.__module__}.{value.__qualname__}" if hasattr(value, "__qualname__") else repr(value)


def _exported(path: Path, function: Any, leaves: list[Any]) -> Any:
    """The function, read from `path` or else traced and put there. A damaged file is replaced."""
    try:
        content = path.read_bytes()
    except OSError:
        content = b""
    checksum, data = content[:32], content[32:]
    if checksum != hashlib.sha256(data).digest():
        data = bytes(jax.export.export(jax.jit(function))(*leaves).serialize())
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            with replacing(path) as partial:
                partial.write_bytes(hashlib.sha256(data).digest() + data)
        except (OSError, ValueError) as error:
            log.debug("A program was not stored: %s", error)
    # Even a new one is read back, so that the next run finds the same compiled code.
    return jax.export.deserialize(bytearray(data))


@functools.cache
def _version() -> str:
    """All that a traced program depends on beside its arguments: the source, JAX and its settings, and the device."""
    roots = Path(__file__).parents[1], Path(jaxinv_kernels.__file__).parent
    files = {str(path): path.stat() for root in roots for path in root.rglob("*.py")}
    stamps = sorted((name, stat.st_mtime_ns, stat.st_size) for name, stat in files.items())
    settings = sorted(item for item in os.environ.items() if item[0].startswith("JAX_"))
    return repr([stamps, settings, jax.__version__, jaxlib.__version__, jax.default_backend(), has_avx512()])
