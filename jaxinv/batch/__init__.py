"""Many problems at once: `sweep` over a grid of parameters, and the jobs of ``jaxinv batch``.

The jobs are private: the command is their contract. A job is a command line, resumable, run in one process or
on dask. The caller supplies the function that runs one, so this package knows no command.
"""

from typing import Any

__all__ = ["sweep"]


def __getattr__(name: str) -> Any:
    if name == "sweep":  # late, because a process that only hands out jobs does not need JAX
        from jaxinv.batch._sweep import sweep

        return sweep
    raise AttributeError(f"module 'jaxinv.batch' has no attribute {name!r}")
