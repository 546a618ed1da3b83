"""Another library's operator: its checks, and the form in which a solve uses it."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxinv.core.errors import InputError
from jaxinv.core.memory import check_memory

_STORED_ENTRIES, _STORED_UNKNOWNS = 20_000_000, 10_000  # up to which an operator is made dense
_SINGLE, _DOUBLE = (float(np.finfo(dtype).eps) for dtype in (np.float32, np.float64))
Product = Callable[[Any], np.ndarray]


class LinearOperator(Protocol):
    """Such as that of `scipy.sparse.linalg` or of PyLops."""

    shape: tuple[int, int]

    def matvec(self, x: np.ndarray, /) -> np.ndarray: ...

    def rmatvec(self, y: np.ndarray, /) -> np.ndarray: ...


class SparseMatrix(Protocol):
    """A sparse matrix or array of SciPy."""

    def tocsr(self) -> object: ...


@dataclasses.dataclass(frozen=True, eq=False)
class HostOperator:
    """A real linear map between NumPy vectors, with its adjoint."""

    matvec: Product
    rmatvec: Product
    dims: tuple[int, ...]  # the shape of the unknowns
    image: tuple[int, ...]  # and of the data
    precision: float = _DOUBLE  # of its products
    sparse: Any = None  # the matrix, if it is one

    @property
    def shape(self) -> tuple[int, int]:
        return math.prod(self.image), math.prod(self.dims)

    def dense(self, name: str) -> np.ndarray:
        m, n = self.shape
        remedy = 'Use tikhonov with bounds at most and method="iterative", which stores no matrix.'
        check_memory(3 * 8 * m * n, f"Storing {name} as a dense {m}×{n} matrix", remedy)
        if self.sparse is not None:
            return self.sparse.toarray()
        product, size = (self.matvec, n) if n <= m else (self.rmatvec, m)
        rows = np.array([product(np.eye(1, size, k)[0]) for k in range(size)])
        return rows.T if n <= m else rows

    def in_jax(self, name: str, dtype: Any) -> Any:
        """A matrix or a function that JAX can trace."""
        if is_small(self.shape):
            return jnp.asarray(self.dense(name), dtype)
        if self.sparse is None:
            raise InputError(
                f"{name} is an operator of another library, which cannot be traced by jit, vmap or grad, and at "
                f"{self.shape[0]}×{self.shape[1]} it is too large to store. Pass a linear function written with "
                "jax.numpy or a SciPy sparse matrix instead, or solve outside with NumPy data."
            )
        entries = self.sparse.tocoo()
        parts = (entries.data.astype(dtype), entries.row, entries.col, np.zeros(self.shape[0], dtype))
        return Partial(_sparse_product, *map(jnp.asarray, parts))


def _sparse_product(values: Array, rows: Array, columns: Array, zero: Array, x: Array) -> Array:
    return jax.ops.segment_sum(values * x.ravel()[columns], rows, zero.size, indices_are_sorted=True)


def is_foreign(value: Any) -> bool:
    return hasattr(value, "shape") and (hasattr(value, "matvec") or hasattr(value, "tocsr"))


def is_small(shape: tuple[int, ...]) -> bool:
    return math.prod(shape) <= _STORED_ENTRIES and shape[-1] <= _STORED_UNKNOWNS


def checked_operator(source: Any, name: str, *, symmetric: bool = False) -> HostOperator:
    """A sparse matrix or a linear operator, after tests on random vectors. A `symmetric` one is its own adjoint."""
    if len(source.shape) != 2 or 0 in source.shape:
        raise InputError(f"{name} must be a matrix or a function, but its shape is {source.shape}.")
    if np.issubdtype(getattr(source, "dtype", None) or float, np.complexfloating):
        raise _complex(name)
    m, n = map(int, source.shape)
    with jax.core.eval_context():  # the products may use JAX themselves
        if hasattr(source, "matvec"):
            forward = _product(source, "matvec", name, m)
            backward = forward if symmetric else _product(source, "rmatvec", name, n)
            dims, image = _axes(source, "dims", n), _axes(source, "dimsd", m)
            operator = HostOperator(forward, backward, dims, image, _precision(forward, name, n))
        else:
            matrix = source.tocsr().astype(float)
            if bad := np.count_nonzero(~np.isfinite(matrix.data)):
                raise InputError(f"{name} holds {bad} NaN or infinite value(s).")
            operator = HostOperator(
                matrix.dot, (matrix if symmetric else matrix.T).dot, (n,), (m,), sparse=matrix
            )
        mismatch = _adjoint_mismatch(operator)
    if mismatch > (1e-5 if operator.precision == _DOUBLE else 1e-3):
        if symmetric:
            raise InputError("Lavrentiev's method needs a symmetric matrix. Use tikhonov for any other.")
        raise InputError(
            f"The rmatvec of {name} is not the adjoint of its matvec: for random u and v, matvec(u)·v and "
            f"u·rmatvec(v) differ by {100 * mismatch:.2g} %. It must multiply by the transpose."
        )
    return operator


def _complex(name: str) -> InputError:
    return InputError(f"{name} is complex; stack its real and imaginary parts.")


def _axes(source: Any, attribute: str, size: int) -> tuple[int, ...]:
    """The shape that PyLops gives to the unknowns or to the data."""
    axes = tuple(map(int, np.atleast_1d(getattr(source, attribute, None) or size)))
    return axes if math.prod(axes) == size else (size,)


def _product(source: Any, method: str, name: str, size: int) -> Product:
    # Float64 is tried first: many operators that are declared as float32 follow their input.
    dtypes = [np.float64, *[np.float32] * (getattr(source, "dtype", None) == np.float32)]

    def product(vector: Any) -> np.ndarray:
        try:  # on a copy, and to one: some operators overwrite their input or reuse their output
            image = np.array(getattr(source, method)(np.array(vector, dtypes[0]))).ravel()
        except (AttributeError, NotImplementedError, RecursionError, TypeError, ValueError) as error:
            if len(dtypes) > 1:
                dtypes.pop(0)
                return product(vector)
            need = "a working adjoint, rmatvec" if method == "rmatvec" else "a working matvec"
            raise InputError(
                f"{name} needs {need}. Calling it gave {type(error).__name__}: {error}"
            ) from error
        if np.iscomplexobj(image) and np.abs(image.imag).max() > 1e-5 * np.abs(image.real).max():
            raise _complex(name)
        if image.size != size:
            raise InputError(
                f"The {method} of {name} gave {image.size} values, but its shape calls for {size}."
            )
        if not np.isfinite(image).all() and np.isfinite(vector).all():
            raise InputError(f"The {method} of {name} gave NaN or infinite values.")
        return image.real.astype(float, copy=False)

    return product


def _precision(forward: Product, name: str, size: int) -> float:
    """Whether the products are in float64 or in float32, from how closely they are linear."""
    u, v = np.random.default_rng(0).normal(size=(2, size))
    first, second = forward(u), forward(v)
    defect, scale = np.linalg.norm(first - 2 * second - forward(u - 2 * v)), np.linalg.norm([first, second])
    if defect > 1e-3 * scale:
        raise InputError(f"{name} is not linear. Move a constant term into the data.")
    return _SINGLE if defect > 1e-10 * scale else _DOUBLE


def _adjoint_mismatch(operator: HostOperator) -> float:
    """The dot test: about the relative difference between the transpose and what `rmatvec` applies."""
    rng, (m, n), differences, sizes = np.random.default_rng(1), operator.shape, [], []
    for _ in range(3):
        u, v = rng.normal(size=n), rng.normal(size=m)
        image, back = operator.matvec(u), operator.rmatvec(v)
        differences.append(image @ v - u @ back)
        sizes.append(max(np.linalg.norm(image), np.linalg.norm(back)))
    return float(np.linalg.norm(differences) / (np.linalg.norm(sizes) or 1))
