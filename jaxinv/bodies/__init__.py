"""Gravity and magnetic fields of simple bodies and terrain, and fits of bodies and interfaces to data."""

from jaxinv.bodies._files import forward
from jaxinv.bodies._fit import fit
from jaxinv.bodies._forward import gravity, magnetic, magnetize, prism_gravity, prism_magnetic
from jaxinv.bodies._interface import fit_interface
from jaxinv.bodies._refit.call import refit
from jaxinv.bodies._result import Fit, Interface, Prediction
from jaxinv.bodies._terrain import terrain

__all__ = [
    "Fit",
    "Interface",
    "Prediction",
    "fit",
    "fit_interface",
    "forward",
    "gravity",
    "magnetic",
    "magnetize",
    "prism_gravity",
    "prism_magnetic",
    "refit",
    "terrain",
]
