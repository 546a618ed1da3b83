"""File readers and writers behind the commands. All but `read_gfc` are private."""

from typing import Any

__all__ = ["read_gfc"]


def __getattr__(name: str) -> Any:
    if name == "read_gfc":  # late, because the other readers do not need JAX
        from jaxinv.io.gfc import read_gfc

        return read_gfc
    raise AttributeError(f"module 'jaxinv.io' has no attribute {name!r}")
