"""Smooth star-shaped surfaces, on which the layer is a series of spherical harmonics."""
