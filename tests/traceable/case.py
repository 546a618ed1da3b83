"""One use of a traceable function, for tests/traceable/test_traceable.py."""

from collections.abc import Callable
from typing import Any, NamedTuple


class Case(NamedTuple):
    """`call(x)` uses the function on a float array x. It returns one float array, or that and its status.

    `float32` is the error that float32 may have, over the largest value; docs/gradients.md states it.
    `may_fail` lets float32 report a failed status in place of meeting that.
    """

    call: Callable
    x: Any
    float32: float = 1e-4
    may_fail: bool = False
