"""How much memory a job may use."""

import os
from pathlib import Path

from jaxinv.core.errors import InputError


def memory_limit() -> float:
    """The memory that a job may use: JAXINV_MEMORY_GB if set, else 80 % of the machine or its container.

    Returns:
        The limit in bytes.
    """
    if given := os.environ.get("JAXINV_MEMORY_GB"):
        try:
            limit = float(given) * 1e9
        except ValueError:
            limit = 0.0
        if not limit > 0:
            raise InputError(f"JAXINV_MEMORY_GB must be a number above zero, not {given!r}.")
        return limit
    total = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if hasattr(os, "sysconf") else 16e9
    container = Path("/sys/fs/cgroup/memory.max")
    if container.is_file() and (text := container.read_text().strip()).isdigit():
        total = min(total, int(text))
    return 0.8 * total


def check_memory(needed: float, what: str, remedy: str) -> None:
    """Refuse, before allocating, a job that needs more than `memory_limit` bytes."""
    if needed > (limit := memory_limit()):
        raise InputError(
            f"{what} needs about {needed / 1e9:.3g} GB of memory, and {limit / 1e9:.3g} GB are available. "
            f"{remedy}"
        )
