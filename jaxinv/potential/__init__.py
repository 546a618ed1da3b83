"""The outer potential of a rotating body from the modulus of gravity on its surface. All in SI units."""

from jaxinv.potential._files import read_gfc
from jaxinv.potential._model import GravityModel
from jaxinv.potential._recover import recover
from jaxinv.potential._result import Recovery, load
from jaxinv.potential._surface import Layer, Surface, neumann, surface

__all__ = [
    "GravityModel",
    "Layer",
    "Recovery",
    "Surface",
    "load",
    "neumann",
    "read_gfc",
    "recover",
    "surface",
]
