"""Scattering by spheres, and aerosol size distributions from spectral optical depth."""

from jaxinv.aerosol._distributions import Distribution, convert
from jaxinv.aerosol._files import prepare
from jaxinv.aerosol._optics import extinction_matrix, mie, molecular_optical_depth, optical_depth, rayleigh
from jaxinv.aerosol._result import Retrieval, load
from jaxinv.aerosol._retrieve import retrieve

__all__ = [
    "Distribution",
    "Retrieval",
    "convert",
    "extinction_matrix",
    "load",
    "mie",
    "molecular_optical_depth",
    "optical_depth",
    "prepare",
    "rayleigh",
    "retrieve",
]
