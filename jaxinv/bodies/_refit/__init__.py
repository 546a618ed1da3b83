"""Solving a fit again for new data, under JAX transformations."""
