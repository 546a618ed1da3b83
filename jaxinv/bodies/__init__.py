"""Gravity and magnetic fields of simple bodies and terrain, and fits of bodies and interfaces to data."""

from jaxinv.bodies._fit import Fit, fit
from jaxinv.bodies._forward import gravity, magnetic, magnetize, prism_gravity, prism_magnetic
from jaxinv.bodies._interface import Interface, fit_interface
from jaxinv.bodies._terrain import terrain

__all__ = [
    "Fit",
    "Interface",
    "fit",
    "fit_interface",
    "gravity",
    "magnetic",
    "magnetize",
    "prism_gravity",
    "prism_magnetic",
    "terrain",
]
