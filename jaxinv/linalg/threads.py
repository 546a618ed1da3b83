"""Control of the threads of BLAS."""

import functools
from typing import Any


@functools.cache
def _blas() -> Any:
    import scipy.linalg  # noqa: F401  (loads the library that JAX calls)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def serial_blas() -> Any:
    """A context for batches of small factorizations, which BLAS threads slow a hundredfold on a busy machine.

    Wait for the results inside it.
    """
    return _blas().limit(limits=1, user_api="blas")
