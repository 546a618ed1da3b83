"""The linear map from a model to data, in three forms behind one interface."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxinv.core import types
from jaxinv.core.errors import InputError
from jaxinv.core.precision import floating, traceable
from jaxinv.core.pytrees import pytree, static
from jaxinv_kernels import cells
from jaxinv_kernels.arrays import EVEN, dot, pad
from jaxinv_kernels.prisms import Prism


@pytree
class Operator:
    """The linear map from a model on a mesh to its field at a set of stations, as `operator` returns it.

    It is a pytree: pass it to a jitted function as an argument. Its methods work under jit, vmap and grad.

    Attributes:
        active: The mask of cells in the ground. The others have no effect.
        count: The number of stations.
        method: "stored", "matrix-free" or "fft".
    """

    active: Array
    count: int = static()
    method: str = static()

    @traceable
    def forward(self, model: types.ArrayLike) -> types.Array:
        """The field of a model at the stations.

        Args:
            model: Density in kg/m³ or susceptibility in SI, in the shape of the mesh or flat. Masked cells, such
                as the air of `jaxinv.io.read_ubc_model`, count as zero.

        Returns:
            One value for each station, in mGal, Eötvös or nT.
        """
        model = floating(model.filled(0) if isinstance(model, np.ma.MaskedArray) else model)
        if model.shape not in (self.active.shape, (self.active.size,)):
            raise InputError(f"The model has the shape {model.shape}, but the mesh has {self.active.shape}.")
        return _apply(self, "_forward", model.reshape(self.active.shape))

    @traceable
    def adjoint(self, data: types.ArrayLike) -> types.Array:
        """The transpose of `forward`.

        Args:
            data: One value for each station.

        Returns:
            An array in the shape of the mesh, zero in the air.
        """
        return _apply(self, "_adjoint", self._checked(data))

    @traceable
    def sensitivity(self, weights: types.ArrayLike) -> types.Array:
        """For each cell, the norm over the stations of its weighted field.

        Args:
            weights: One for each station, such as 1 / sigma.

        Returns:
            An array in the shape of the mesh, zero in the air.
        """
        return jnp.sqrt(jnp.maximum(_apply(self, "_squares", self._checked(weights) ** 2), 0))

    @property
    def _rounding(self) -> float:
        """The precision of its products in float64."""
        return float(np.finfo(float).eps)

    def _checked(self, data: Any) -> Array:
        data = floating(data)
        if data.shape != (self.count,):
            raise InputError(f"There are {self.count} stations, but the data have the shape {data.shape}.")
        return data


@functools.partial(jax.jit, static_argnums=1)
def _apply(operator: Operator, name: str, values: Array) -> Array:
    if name == "_forward":
        return getattr(operator, name)(jnp.where(operator.active, values, 0)).astype(values.dtype)
    return jnp.where(operator.active, getattr(operator, name)(values), 0).astype(values.dtype)


@pytree
class Stored(Operator):
    """One row for each station. Products are taken in the precision of the matrix."""

    matrix: Array

    @property
    def _rounding(self) -> float:
        return float(np.finfo(self.matrix.dtype).eps)

    def _forward(self, model: Array) -> Array:
        return dot(self.matrix, model.ravel().astype(self.matrix.dtype))

    def _adjoint(self, data: Array) -> Array:
        return dot(data.astype(self.matrix.dtype), self.matrix).reshape(self.active.shape)

    def _squares(self, weights: Array) -> Array:
        def add(total: Array, row: tuple[Array, Array]) -> tuple[Array, None]:
            return total + row[0] * row[1].astype(total.dtype) ** 2, None

        total, _ = lax.scan(add, jnp.zeros(self.active.size, weights.dtype), (weights, self.matrix))
        return total.reshape(self.active.shape)


@pytree
class MatrixFree(Operator):
    """Evaluates the kernel anew in every product: at the nodes in float64, and cell by cell in float32."""

    edges: tuple[Array, ...]
    points: tuple[Array, ...]
    weights: Array
    terms: cells.Terms = static()

    def _parts(self, dtype: Any) -> tuple[Any, Any, Any]:
        """The stations, the sources along the mesh's axes, and the field of one source at one station."""
        arrays = self.edges, self.points, self.weights
        edges, points, weights = jax.tree.map(lambda part: part.astype(dtype), arrays)

        def of_node(point: Any, node: Any) -> Array:
            return cells.tabulate(node, point, self.terms, weights)

        def of_cell(point: Any, bounds: Any) -> Array:
            prism = Prism(point, bounds)
            values = (prism.inside() if axes is None else prism.derivative(axes) for axes in self.terms)
            return sum((weight * value for weight, value in zip(weights, values)), jnp.zeros((), dtype))

        if dtype == jnp.float64:
            return points, cells.flat_grid(edges), of_node
        low, high = (cells.flat_grid([edge[part] for edge in edges]) for part in (slice(-1), slice(1, None)))
        return points, [limit for pair in zip(low, high) for limit in pair], of_cell

    def _forward(self, model: Array) -> Array:
        points, sources, field = self._parts(model.dtype)
        strength = cells.spread(model) if model.dtype == jnp.float64 else model
        strength = pad(strength.ravel(), multiple=EVEN, fill=0)

        def add(_: None, point: Any) -> tuple[None, Array]:
            return None, dot(field(point, sources), strength)

        return lax.scan(jax.checkpoint(add, prevent_cse=False), None, points)[1]

    def _adjoint(self, data: Array) -> Array:
        points, sources, field = self._parts(data.dtype)

        def add(total: Array, at: Any) -> tuple[Array, None]:
            return total + at[1] * field(at[0], sources), None

        add = jax.checkpoint(add, prevent_cse=False)
        return self._on_cells(lax.scan(add, jnp.zeros_like(sources[0]), (points, data))[0])

    def _squares(self, weights: Array) -> Array:
        points, sources, field = self._parts(weights.dtype)

        def add(total: Array, at: Any) -> tuple[Array, None]:
            return total + at[1] * self._on_cells(field(at[0], sources)) ** 2, None

        return lax.scan(add, jnp.zeros(self.active.shape, weights.dtype), (points, weights))[0]

    def _on_cells(self, values: Array) -> Array:
        """From one value for each source to one for each cell."""
        if values.dtype != jnp.float64:
            return cells.unpadded(values, self.active.shape)
        return cells.difference(cells.unpadded(values, [size + 1 for size in self.active.shape]))


@pytree
class Fourier(Operator):
    """A 2-D convolution for each layer and each level grid of stations. Padding keeps it from wrapping."""

    spectra: Array  # along layers, grids, northing, easting
    places: Array  # of the stations in the flattened padded grids
    padded: tuple[int, int] = static()

    def _spectra(self, like: Array) -> Array:
        return self.spectra.astype(jnp.result_type(like.dtype, jnp.complex64))

    def _forward(self, model: Array) -> Array:
        def add(total: Array, layer: tuple[Array, Array]) -> tuple[Array, None]:
            rows = jnp.fft.rfft(layer[1], self.padded[1])
            return total + layer[0] * jnp.fft.fft(rows, self.padded[0], axis=0), None

        spectra = self._spectra(model)
        total, _ = lax.scan(add, jnp.zeros_like(spectra[0]), (spectra, model))
        return jnp.fft.irfft2(total, self.padded).ravel()[self.places]

    def _adjoint(self, data: Array, squared: bool = False) -> Array:
        grids = jnp.zeros(self.spectra.shape[1] * self.padded[0] * self.padded[1], data.dtype)
        waves = jnp.fft.rfft2(grids.at[self.places].add(data).reshape(-1, *self.padded))
        _, north, east = self.active.shape

        def layer(spectrum: Array) -> Array:
            if squared:
                spectrum = jnp.fft.rfft2(jnp.fft.irfft2(spectrum, self.padded) ** 2)
            rows = jnp.fft.ifft(functools.reduce(jnp.add, spectrum.conj() * waves), axis=0)
            return jnp.fft.irfft(rows[:north], self.padded[1])[:, :east]

        return lax.map(layer, self._spectra(data))

    def _squares(self, weights: Array) -> Array:
        return self._adjoint(weights, squared=True)


@pytree
class Components(Operator):
    """For a model of vectors, whose first axis holds the components along easting, northing and upward."""

    parts: tuple[Operator, ...]

    @property
    def _rounding(self) -> float:
        return self.parts[0]._rounding

    def _forward(self, model: Array) -> Array:
        fields = (part._forward(one) for part, one in zip(self.parts, model))  # type: ignore[attr-defined]
        return functools.reduce(jnp.add, fields)

    def _adjoint(self, data: Array) -> Array:
        return jnp.stack([part._adjoint(data) for part in self.parts])  # type: ignore[attr-defined]

    def _squares(self, weights: Array) -> Array:
        return jnp.stack([part._squares(weights) for part in self.parts])  # type: ignore[attr-defined]
