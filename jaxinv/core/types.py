"""Names for the kinds of value that public functions take and return. Importing them loads no JAX."""

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated, Any, TypeAlias

import numpy.typing

if TYPE_CHECKING:
    import jax

ArrayLike: TypeAlias = numpy.typing.ArrayLike
"""A number, a list, or an array of NumPy, JAX, pandas or xarray."""
Array: TypeAlias = "numpy.ndarray | jax.Array"
"""A NumPy array from a call with NumPy input, and a JAX array from a call with JAX input."""
Coordinates: TypeAlias = Sequence[ArrayLike] | numpy.ndarray
"""Easting, northing and upward in metres: three arrays that broadcast together."""
PathLike: TypeAlias = str | os.PathLike[str]
PyTree: TypeAlias = Annotated[Any, "PyTree"]
"""An array, or nested tuples, lists and dicts of arrays. As in JAX itself, a type checker accepts anything."""
