"""Gravity and magnetic fields of simple bodies, and fits of their position, size and property."""

from jaxinv.bodies._forward import gravity, magnetic, magnetize, prism_gravity, prism_magnetic

__all__ = ["gravity", "magnetic", "magnetize", "prism_gravity", "prism_magnetic"]
