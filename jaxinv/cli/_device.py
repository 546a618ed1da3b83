"""The option --device: where a command computes."""

import contextlib
import logging
import os
import sys
from collections.abc import Iterator
from typing import Annotated, Any, Literal

import typer

from jaxinv import InputError
from jaxinv.cli._options import log
from jaxinv.cli._signals import postponed

Device = Annotated[
    Literal["auto", "cpu", "gpu"],
    typer.Option("--device", help="auto takes a GPU if there is one, else the CPU."),
]
FALLBACK = "No GPU was found, so this runs on the CPU."


def choose(request: str) -> Any:
    """The JAX device for auto, cpu or gpu."""
    fresh = "jax" not in sys.modules
    # JAX's own notes on drivers come with tracebacks; what matters of them is said below.
    logging.getLogger("jax._src.xla_bridge").disabled = not os.environ.get("JAXINV_DEBUG")
    with postponed():
        import jax

    if request == "cpu" and fresh:  # leave the GPU's memory to others
        jax.config.update("jax_platforms", "cpu")
    try:
        return jax.local_devices(backend=None if request == "auto" else request)[0]
    except (RuntimeError, AssertionError) as error:
        if request == "gpu":
            raise InputError(
                f"--device gpu: JAX finds no GPU ({str(error).split('. ')[0][:200] or 'no back end'}). "
                'Install the cuda extra (pip install ".[cuda]"), or pass --device cpu.'
            ) from error
    jax.config.update("jax_platforms", "cpu")  # a GPU back end is installed or asked for, and cannot start
    return jax.local_devices(backend="cpu")[0]


@contextlib.contextmanager
def on_device(request: str) -> Iterator[None]:
    """Compute on the requested device. A fall-back is announced with the first word of progress."""
    device = choose(request)
    import jax

    def announce(record: logging.LogRecord) -> bool:
        if record.levelno == logging.INFO:  # so that a refusal of the input stays the only message
            log.removeFilter(announce)
            log.info(FALLBACK)
        return True

    if request == "auto" and device.platform == "cpu":
        log.addFilter(announce)
    # The default device is part of each compilation's key, so it is set only where it changes something.
    usual = device == jax.local_devices()[0]
    try:
        with contextlib.nullcontext() if usual else jax.default_device(device):
            yield
    finally:
        log.removeFilter(announce)
