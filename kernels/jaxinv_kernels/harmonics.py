"""Real spherical harmonics: transforms on a Gauss grid, sampling, rotation and solid harmonics.

Coefficients have the shape (..., 2, L + 1, L + 1): cosine or sine, degree, order. Each harmonic has a mean
square of 1 and no Condon-Shortley phase, as in geodesy. Functions that are not jitted also run in plain NumPy
if all their arguments are NumPy arrays, which spares the set-up of a surface from compiling them.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxinv_kernels.arrays import array_module, dot, einsum, in_blocks


def _matmul(a: Any, b: Any) -> Any:
    return a @ b if array_module(a, b) is np else dot(a, b)


def legendre(degree: int, cosine: Any, sine: Any) -> Any:
    """The associated Legendre functions, indexed by degree, order and point.

    The recursion runs on scaled numbers, so it holds to degree 3,000 in float64 and 360 in float32.
    """
    xp, dtype = array_module(cosine, sine), cosine.dtype
    boost = float(np.finfo(dtype).max) ** 0.8
    order = np.arange(degree + 1, dtype=dtype)[:, None]
    growth = np.cumprod(np.sqrt(np.r_[1, 3, 1 + 0.5 / np.arange(2, degree + 1)][: degree + 1]))
    half = xp.exp(0.5 * order * xp.log(xp.maximum(sine, np.finfo(dtype).tiny)))
    diagonal = ((growth * boost).astype(dtype)[:, None] * half) * half

    def step(rows: tuple[Any, Any], n: Any) -> tuple[tuple[Any, Any], Any]:
        last, before = rows
        gap = xp.maximum(n * n - order * order, 1)
        a = xp.sqrt(xp.abs(4 * n * n - 1) / gap)
        b = xp.sqrt(xp.abs((2 * n + 1) * ((n - 1) ** 2 - order * order) / ((2 * n - 3) * gap)))
        row = xp.where(order == n, diagonal, a * cosine * last - b * before)
        return (row, last), row * (1 / boost)

    rows = (xp.zeros_like(diagonal),) * 2
    if xp is jnp:
        return lax.scan(step, rows, order[:, 0])[1]
    table = np.empty((degree + 1, *diagonal.shape), dtype)
    for n in range(degree + 1):
        rows, table[n] = step(rows, order[n, 0])
    return table


def waves(degree: int, longitude: Any) -> Any:
    """cos(m λ) and sin(m λ), indexed by cosine or sine, order and point."""
    xp = array_module(longitude)
    phase = xp.arange(degree + 1, dtype=longitude.dtype)[:, None] * longitude
    return xp.stack([xp.cos(phase), xp.sin(phase)])


def resize(coefficients: Any, degree: int) -> Any:
    """Cut off at `degree`, or fill up to it with zeros."""
    more = max(degree + 1 - coefficients.shape[-1], 0)
    kept = coefficients[..., : degree + 1, : degree + 1]
    return array_module(kept).pad(kept, [(0, 0)] * (kept.ndim - 2) + [(0, more)] * 2)


def present(degree: int) -> np.ndarray:
    """Which entries of a coefficient array stand for a harmonic."""
    kind, n, m = np.ogrid[:2, : degree + 1, : degree + 1]
    return (m <= n) & (m >= kind)


def pack(coefficients: Array) -> Array:
    """The (L + 1)² coefficients that stand for a harmonic, along the last axis."""
    index = np.flatnonzero(present(coefficients.shape[-1] - 1))
    return jnp.take(coefficients.reshape(*coefficients.shape[:-3], -1), index, -1, mode="clip")


def unpack(vector: Array) -> Array:
    """The inverse of `pack`."""
    mask = present(round(vector.shape[-1] ** 0.5) - 1)
    return jnp.take(vector, np.cumsum(mask).reshape(mask.shape) - 1, -1, mode="clip") * mask


class Grid(NamedTuple):
    """Gauss-Legendre rings from north to south, each with twice as many nodes as there are rings."""

    cosine: Any  # of each ring's colatitude
    sine: Any
    weights: Any  # of one node in each ring; all nodes add up to 1
    table: Any  # Legendre functions by order, degree and ring
    waves: Any  # by order, cosine or sine, and longitude
    directions: Any  # the unit vectors of the nodes: (3, ring, longitude)

    @property
    def degree(self) -> int:
        return len(self.cosine) - 1

    def rings(self, coefficients: Any) -> Any:
        """The Fourier coefficients of each ring: (order, 2, set, ring), with the leading axes as one."""
        size = self.degree + 1  # padding the coefficients is cheaper than copying a part of the table
        sets = resize(coefficients, self.degree).reshape(-1, 2, size, size).transpose(3, 1, 0, 2)
        return _matmul(sets.reshape(size, -1, size), self.table).reshape(size, 2, -1, size)

    def synthesize(self, coefficients: Any) -> Any:
        """Values at the nodes: (..., ring, longitude)."""
        count = 2 * self.degree + 2
        values = _matmul(self.rings(coefficients).reshape(count, -1).T, self.waves.reshape(count, count))
        return values.reshape(*coefficients.shape[:-3], -1, count)

    def analyze(self, values: Array, degree: int) -> Array:
        """The coefficients, up to `degree`, of values at the nodes."""
        rings = einsum("msj,...rj->ms...r", self.waves, values * self.weights[:, None])
        return resize(einsum("ms...r,mlr->...slm", rings, self.table), degree)


def by_order(degree: int, cosine: np.ndarray, sine: np.ndarray) -> np.ndarray:
    """`legendre`, indexed by order, degree and point."""
    return np.ascontiguousarray(legendre(degree, cosine, sine).transpose(1, 0, 2))


def gauss_grid(degree: int) -> Grid:
    """The grid that is exact up to `degree`, in NumPy arrays."""
    nodes, weights = np.polynomial.legendre.leggauss(degree + 1)
    cosine, sine, count = nodes[::-1].copy(), np.sqrt((1 - nodes) * (1 + nodes)), 2 * degree + 2
    turns = waves(degree, np.arange(count) * 2 * np.pi / count)
    directions = np.stack([*(sine[:, None] * turns[:, 1, None]), np.repeat(cosine[:, None], count, 1)])
    table = by_order(degree, cosine, sine)
    return Grid(cosine, sine, weights / (2 * count), table, turns.transpose(1, 0, 2).copy(), directions)


class Sampler(NamedTuple):
    """Evaluates expansions in fixed directions with one matrix product.

    A Legendre function is a polynomial in the cosine, times the sine if its order is odd. So the rings of a
    `Grid` determine it everywhere, by Lagrange's formula.
    """

    cardinal: Any  # Lagrange polynomials by ring of the grid and colatitude
    sine: Any
    waves: Any
    cells: Any = None  # if given, the directions are these entries of the colatitude by longitude table

    def __call__(self, grid: Grid, coefficients: Any) -> Any:
        xp, size = array_module(self.sine, coefficients), coefficients.shape[-1]
        odd = np.arange(size)[:, None, None, None] % 2 == 1
        rings = grid.rings(coefficients)[:size] / xp.where(odd, grid.sine, 1)
        rows = _matmul(rings.reshape(-1, grid.degree + 1), self.cardinal).reshape(size, 2, -1, len(self.sine))
        rows, turns = rows * xp.where(odd, self.sine, 1), self.waves[:size]
        if self.cells is None:
            values = (rows * turns[:, :, None]).sum((0, 1))
        else:
            table = _matmul(rows.reshape(2 * size, -1).T, turns.reshape(2 * size, -1))
            values = table.reshape(rows.shape[2], -1)[:, self.cells]
        return values.reshape(*coefficients.shape[:-3], -1)


def sampler(grid: Grid, degree: int, colatitude: Any, longitude: Any, cells: Any = None) -> Sampler:
    """A `Sampler` up to `degree` for the given angles, in radians."""
    xp = array_module(grid.sine, colatitude)
    gap = xp.cos(colatitude) - grid.cosine[:, None]
    signs = (1 - 2 * (np.arange(grid.degree + 1) % 2)).astype(gap.dtype)
    tiny = float(np.finfo(gap.dtype).eps) ** 2
    terms = (signs * grid.sine * xp.sqrt(grid.weights))[:, None] / xp.where(gap == 0, tiny, gap)
    turns = waves(degree, longitude).transpose(1, 0, 2).copy()
    return Sampler(terms / terms.sum(0), xp.sin(colatitude), turns, cells)


def angles(points: Any) -> tuple[Any, Any]:
    """Colatitude and longitude, in radians, of rows x, y, z."""
    xp, (x, y, z) = array_module(points), points.T
    return xp.arctan2(xp.hypot(x, y), z), xp.arctan2(y, x)


def sample(grid: Grid, coefficients: Any, points: Any) -> Any:
    """Expansions (k, 2, L + 1, L + 1) in the directions of `points` (n, 3). Returns (n, k)."""

    def block(part: Any) -> Any:
        return sampler(grid, coefficients.shape[-1] - 1, *angles(part))(grid, coefficients).T

    if array_module(coefficients, points) is jnp:
        return in_blocks(block, points, 2048)
    return np.concatenate([block(points[start : start + 2048]) for start in range(0, len(points), 2048)])


def differentiate(coefficients: Any) -> Any:
    """The x, y and z derivatives of Σ c Y / r^(l+1), as three expansions of that kind, one degree higher."""
    xp, size = array_module(coefficients), coefficients.shape[-1]
    # Shifted by one degree, and with a margin of one order on each side.
    n, m = (np.maximum(index, 0) for index in np.ogrid[-1:size, -1 : size + 2])
    ratio = (2 * n + 1) / (2 * n + 3) * (m <= n)
    same, up, down = (
        np.sqrt(ratio * factor).astype(coefficients.dtype)
        for factor in (
            (n - m + 1) * (n + m + 1),
            (n + m + 1) * (n + m + 2) * np.where(m == 0, 0.5, 0.25),
            (n - m + 1) * (n - m + 2) * np.where(m == 1, 0.5, 0.25),
        )
    )
    kept = xp.where(present(size - 1), coefficients, 0)[..., None, :, :, :]
    padded = xp.pad(kept, [(0, 0)] * (kept.ndim - 2) + [(1, 0), (1, 2)])
    raised, lowered = (up * padded)[..., :-2], (down * padded)[..., 2:]
    along_y = xp.flip(raised + lowered, -3) * np.array([1, -1], coefficients.dtype)[:, None, None]
    axis = np.arange(3)[:, None, None, None]
    return xp.where(axis == 0, lowered - raised, xp.where(axis == 1, along_y, -(same * padded)[..., 1:-1]))


def with_gradient(coefficients: Array) -> Array:
    """The expansion and its three derivatives, as four sets."""
    return jnp.concatenate([resize(coefficients, coefficients.shape[-1])[None], differentiate(coefficients)])


def _solid(sets: Array, points: Array) -> Array:
    degree = sets.shape[-1] - 1

    def block(part: Array) -> Array:
        x, y, z = part.T
        inverse = 1 / jnp.sqrt(x * x + y * y + z * z)
        powers = jnp.exp(jnp.arange(1, degree + 2, dtype=x.dtype)[:, None] * jnp.log(inverse))
        table = legendre(degree, z * inverse, jnp.hypot(x, y) * inverse) * powers[:, None]
        rows = einsum("kslm,lmn->ksmn", sets, table)
        return (rows * waves(degree, jnp.arctan2(y, x))).sum((1, 2)).T

    return in_blocks(block, points, max(8, 2**20 // (degree + 1) ** 2))


@jax.custom_jvp
def solid(sets: Array, points: Array) -> Array:
    """Σ c Y / r^(l+1) for expansions (k, 2, L + 1, L + 1) at `points` (n, 3). Returns (n, k).

    Its derivatives in the points are expansions too, so they hold at the poles, where the longitude has none.
    """
    return _solid(sets, points)


def _solid_jvp(primals: tuple[Array, Array], tangents: tuple[Any, Any]) -> tuple[Array, Array]:
    (sets, points), value = primals, solid(*primals)
    change = jnp.zeros_like(value) if isinstance(tangents[0], SymbolicZero) else _solid(tangents[0], points)
    if not isinstance(tangents[1], SymbolicZero):
        slopes = solid(jnp.concatenate(differentiate(sets)), points).reshape(*value.shape, 3)
        change += (slopes * tangents[1][:, None]).sum(-1)
    return value, change


solid.defjvp(_solid_jvp, symbolic_zeros=True)


@jax.jit
def exterior(coefficients: Array, points: Array) -> Array:
    """Σ c Y / r^(l+1) and its gradient at `points` (n, 3). Returns (n, 4). The poles are regular points."""
    return solid(with_gradient(coefficients), points)


class Rotations(NamedTuple):
    """The eigenvectors and eigenvalues of the generator of rotations about y, for each kind and degree."""

    vectors: Any
    values: Any

    def tilt(self, coefficients: Array, colatitude: Array) -> Array:
        """Rotate about y so that `colatitude` (n,), at longitude 0, becomes the pole.

        Here the sets of coefficients lie along the last axis: (2, L + 1, L + 1, n).
        """
        quarter = np.arange(coefficients.shape[2])[:, None] * np.pi / 2
        even, odd = (np.round(part(quarter)).astype(coefficients.dtype) for part in (np.cos, np.sin))
        # Eigenvalues come in pairs of opposite sign, so one real product serves even and odd orders at once.
        spectrum = einsum("slmk,slmn->slkn", self.vectors, (even + odd) * coefficients)
        size = spectrum.shape[2]
        turns = waves(size - 1, colatitude)[:, jnp.abs(self.values).astype(int)]
        sign = jnp.sign(self.values)[..., None]
        kept = einsum("slmk,slkn->slmn", self.vectors, spectrum * turns[0])
        crossed = einsum("slmk,slkn->slmn", self.vectors, spectrum * turns[1] * sign)
        return (even + odd) * kept + (even - odd) * crossed


def rotations(degree: int) -> Rotations:
    """Tables for rotating expansions up to `degree`, as NumPy arrays."""
    vectors, values = np.zeros((2, *[degree + 1] * 3)), np.zeros((2, degree + 1, degree + 1))
    for kind in (0, 1):
        for n in range(kind, degree + 1):
            m = np.arange(kind, n)
            coupling = np.sqrt((n - m) * (n + m + 1) * np.where(m == 0, 0.5, 0.25))
            found, basis = np.linalg.eigh(np.diag(coupling, -1))
            values[kind, n, kind : n + 1] = np.round(found)
            vectors[kind, n, kind : n + 1, kind : n + 1] = basis
    return Rotations(vectors, values)


def spin(coefficients: Array, turns: Array) -> Array:
    """Rotate about z so that a longitude becomes 0. `turns` are its `waves`; sets lie along the last axis."""
    cosine, sine = coefficients
    return jnp.stack([cosine * turns[0] + sine * turns[1], sine * turns[0] - cosine * turns[1]])
