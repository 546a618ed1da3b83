"""Sparse matrices and the linear operators of SciPy and PyLops, whose products run on the host."""
