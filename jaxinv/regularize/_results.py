"""What every regularized solve returns."""

from jax import Array

from jaxinv.core.pytrees import pytree


@pytree
class Solution:
    """A regularized solution. With many rows of data, every field has their leading axes.

    Attributes:
        x: The solution. NaN if there is none.
        alpha: The regularization parameter, given or chosen. If the rule has no root (status NO_ROOT), it is
            infinite when the prior already fits the data, and x is then the prior; otherwise it is NaN.
        misfit: The weighted norm of ``A x - data``. If no α fits the data, the least misfit that was reached.
        norm: The norm of ``x - prior`` that α multiplies.
        status: A `jaxinv.Status` code.
    """

    x: Array
    alpha: Array
    misfit: Array
    norm: Array
    status: Array
