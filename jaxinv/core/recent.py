"""Results that one fit asks for again and again."""

import zlib
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")
_RECENT: dict[str, Any] = {}  # the last result of each name, with its inputs' checksums


def remembered(name: str, arrays: tuple[Any, ...], compute: Callable[[], T]) -> T:
    """`compute()`, unless the last call of this `name` had the same `arrays`. Callers must not change the result."""
    key = [(np.size(array), zlib.crc32(np.ascontiguousarray(array).data)) for array in arrays]
    if (last := _RECENT.get(name)) is None or last[0] != key:
        last = _RECENT[name] = key, compute()
    return last[1]
