"""Gravity and magnetic fields of simple bodies, and fits of their position, size and property."""

from jaxinv.bodies._forward import gravity, magnetic, magnetize, prism_gravity, prism_magnetic
from jaxinv.bodies._terrain import terrain

__all__ = ["gravity", "magnetic", "magnetize", "prism_gravity", "prism_magnetic", "terrain"]
