"""Real spherical harmonics: transforms on a Gauss grid, sampling, rotation and solid harmonics.

Coefficients have the shape (..., 2, L + 1, L + 1): cosine or sine, degree, order. Each harmonic has a mean
square of 1 and no Condon-Shortley phase, as in geodesy.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxinv_kernels.pairwise import in_blocks

einsum = functools.partial(jnp.einsum, precision=lax.Precision.HIGHEST)


@functools.partial(jax.jit, static_argnums=0)
def legendre(degree: int, cosine: Array, sine: Array) -> Array:
    """The associated Legendre functions, indexed by degree, order and point.

    The recursion runs on scaled numbers, so it holds to degree 3,000 in float64 and 350 in float32.
    """
    dtype = cosine.dtype
    boost = 0.8 * float(np.log(jnp.finfo(dtype).max))
    m = np.arange(degree + 1.0)
    growth = np.cumprod(np.sqrt(np.r_[1, 3, 1 + 0.5 / m[2:]][: degree + 1])).astype(dtype)[:, None]
    order = m.astype(dtype)[:, None]
    half = jnp.exp(0.5 * order * jnp.log(jnp.maximum(sine, jnp.finfo(dtype).tiny)))
    diagonal = (growth * np.exp(boost).astype(dtype) * half) * half

    def step(rows: tuple[Array, Array], n: Array) -> tuple[tuple[Array, Array], Array]:
        last, before = rows
        gap = jnp.maximum(n * n - order * order, 1)
        a = jnp.sqrt(jnp.abs(4 * n * n - 1) / gap)
        b = jnp.sqrt(jnp.abs((2 * n + 1) * ((n - 1) ** 2 - order * order) / ((2 * n - 3) * gap)))
        row = jnp.where(order == n, diagonal, a * cosine * last - b * before)
        return (row, last), row * np.exp(-boost).astype(dtype)

    zero = jnp.zeros_like(diagonal)
    return lax.scan(step, (zero, zero), order[:, 0])[1]


def waves(degree: int, longitude: Any, xp: Any = np) -> Any:
    """cos(m λ) and sin(m λ), indexed by cosine or sine, order and point. `xp` is NumPy or jax.numpy."""
    phase = xp.arange(degree + 1, dtype=longitude.dtype)[:, None] * longitude
    return xp.stack([xp.cos(phase), xp.sin(phase)])


def resize(coefficients: Array, degree: int) -> Array:
    """Cut off at `degree`, or fill up to it with zeros."""
    more = max(degree + 1 - coefficients.shape[-1], 0)
    kept = coefficients[..., : degree + 1, : degree + 1]
    return jnp.pad(kept, [(0, 0)] * (kept.ndim - 2) + [(0, more)] * 2)


def present(degree: int) -> np.ndarray:
    """Which entries of a coefficient array stand for a harmonic."""
    kind, n, m = np.ogrid[:2, : degree + 1, : degree + 1]
    return (m <= n) & (m >= kind)


def pack(coefficients: Array) -> Array:
    """The (L + 1)² coefficients that stand for a harmonic, along the last axis."""
    index = np.flatnonzero(present(coefficients.shape[-1] - 1))
    return coefficients.reshape(*coefficients.shape[:-3], -1)[..., index]


def unpack(vector: Array) -> Array:
    """The inverse of `pack`."""
    mask = present(round(vector.shape[-1] ** 0.5) - 1)
    return jnp.where(mask, vector[..., np.cumsum(mask).reshape(mask.shape) - 1], 0)


class Grid(NamedTuple):
    """Gauss-Legendre rings from north to south, each with twice as many nodes as there are rings."""

    cosine: Any  # of each ring's colatitude
    sine: Any
    weights: Any  # of one node in each ring; all nodes add up to 1
    table: Any  # Legendre functions by order, ring and degree
    waves: Any

    @property
    def degree(self) -> int:
        return len(self.cosine) - 1

    @property
    def longitude(self) -> np.ndarray:
        return np.arange(2 * self.degree + 2) * np.pi / (self.degree + 1)

    def rings(self, coefficients: Array) -> Array:
        """The Fourier coefficients of each ring: (..., 2, order, ring)."""
        size = coefficients.shape[-1]
        return einsum("mrl,...slm->...smr", self.table[:size, :, :size], coefficients)

    def synthesize(self, coefficients: Array) -> Array:
        """Values at the nodes: (..., ring, longitude)."""
        return einsum("...smr,smj->...rj", self.rings(coefficients), self.waves[:, : coefficients.shape[-1]])

    def analyze(self, values: Array, degree: int) -> Array:
        """The coefficients, up to `degree`, of values at the nodes."""
        size = degree + 1
        rings = einsum("...rj,smj->...smr", values, self.waves[:, :size]) * self.weights
        return einsum("mrl,...smr->...slm", self.table[:size, :, :size], rings)

    def directions(self) -> Array:
        """The unit vectors of the nodes: (3, ring, longitude)."""
        across = self.sine[:, None] * self.waves[:, 1, None]
        return jnp.stack([*across, jnp.broadcast_to(self.cosine[:, None], across.shape[1:])])


def gauss_grid(degree: int) -> Grid:
    """The grid that is exact up to `degree`. Its tables are NumPy arrays."""
    nodes, weights = np.polynomial.legendre.leggauss(degree + 1)
    cosine, sine = nodes[::-1].copy(), np.sqrt((1 - nodes) * (1 + nodes))
    table = np.ascontiguousarray(np.asarray(legendre(degree, cosine, sine)).transpose(1, 2, 0))
    count = 2 * degree + 2
    return Grid(
        cosine, sine, weights / (2 * count), table, waves(degree, np.arange(count) * 2 * np.pi / count)
    )


class Sampler(NamedTuple):
    """Evaluates expansions in fixed directions with one matrix product.

    A Legendre function is a polynomial in the cosine, times the sine if its order is odd. So the rings of a
    `Grid` determine it everywhere, by Lagrange's formula.
    """

    cardinal: Any  # Lagrange polynomials by ring of the grid and colatitude
    sine: Any
    waves: Any
    cells: Any = None  # if given, the directions are these entries of the colatitude by longitude table

    def __call__(self, grid: Grid, coefficients: Array) -> Array:
        size = coefficients.shape[-1]
        odd = np.arange(size)[:, None] % 2 == 1
        rows = einsum(
            "...smr,rn->...smn", grid.rings(coefficients) / jnp.where(odd, grid.sine, 1), self.cardinal
        )
        rows = rows * jnp.where(odd, self.sine, 1)
        if self.cells is None:
            return (rows * self.waves[:, :size]).sum((-3, -2))
        table = einsum("...smn,smj->...nj", rows, self.waves[:, :size])
        return table.reshape(*table.shape[:-2], -1)[..., self.cells]


@jax.jit
def sampler(grid: Grid, colatitude: Array, longitude: Array, cells: Array | None = None) -> Sampler:
    """A `Sampler` for the given angles, in radians."""
    gap = jnp.cos(colatitude) - grid.cosine[:, None]
    signs = (1 - 2 * (np.arange(grid.degree + 1) % 2)).astype(gap.dtype)
    tiny = float(jnp.finfo(gap.dtype).eps) ** 2
    terms = (signs * grid.sine * jnp.sqrt(grid.weights))[:, None] / jnp.where(gap == 0, tiny, gap)
    return Sampler(terms / terms.sum(0), jnp.sin(colatitude), waves(grid.degree, longitude, jnp), cells)


def angles(points: Any, xp: Any = np) -> tuple[Any, Any]:
    """Colatitude and longitude, in radians, of rows x, y, z."""
    x, y, z = points.T
    return xp.arctan2(xp.hypot(x, y), z), xp.arctan2(y, x)


@jax.jit
def sample(grid: Grid, coefficients: Array, points: Array) -> Array:
    """Expansions (k, 2, L + 1, L + 1) in the directions of `points` (n, 3). Returns (n, k)."""
    return in_blocks(lambda part: sampler(grid, *angles(part, jnp))(grid, coefficients).T, points, 2048)


def differentiate(coefficients: Array) -> Array:
    """The x, y and z derivatives of Σ c Y / r^(l+1), as three expansions of that kind, one degree higher."""
    degree = coefficients.shape[-1] - 1
    n, m = np.ogrid[: degree + 2, : degree + 2]
    ratio = (2 * n + 1) / (2 * n + 3) * (m <= n)
    same, up, down = (
        factor.astype(coefficients.dtype)
        for factor in (
            np.sqrt(ratio * (n - m + 1) * (n + m + 1)),
            np.sqrt(ratio * (n + m + 1) * (n + m + 2) * np.where(m == 0, 0.5, 0.25)),
            np.sqrt(ratio * (n - m + 1) * (n - m + 2) * np.where(m == 1, 0.5, 0.25) * (m > 0)),
        )
    )
    padded = resize(jnp.where(present(degree), coefficients, 0), degree + 1)
    raised, lowered = jnp.roll(up * padded, 1, -1), jnp.roll(down * padded, -1, -1)
    both = raised + lowered
    along_y = jnp.stack([both[..., 1, :, :], -both[..., 0, :, :]], -3)
    return jnp.roll(jnp.stack([lowered - raised, along_y, -same * padded], -4), 1, -2)


@jax.jit
def exterior(coefficients: Array, points: Array) -> Array:
    """Σ c Y / r^(l+1) and its gradient at `points` (n, 3). Returns (n, 4). The poles are regular points."""
    degree = coefficients.shape[-1]
    sets = jnp.concatenate([resize(coefficients, degree)[None], differentiate(coefficients)])

    def block(part: Array) -> Array:
        x, y, z = part.T
        inverse = 1 / jnp.sqrt(x * x + y * y + z * z)
        powers = jnp.cumprod(jnp.broadcast_to(inverse, (degree + 1, len(x))), axis=0)
        table = legendre(degree, z * inverse, jnp.hypot(x, y) * inverse) * powers[:, None]
        rows = einsum("kslm,lmn->ksmn", sets, table)
        return (rows * waves(degree, jnp.arctan2(y, x), jnp)).sum((1, 2)).T

    return in_blocks(block, points, max(8, 2**20 // (degree + 1) ** 2))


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
        turns = waves(size - 1, colatitude, jnp)[:, jnp.abs(self.values).astype(int)]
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
