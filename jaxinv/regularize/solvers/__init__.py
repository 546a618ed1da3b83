"""Solvers of a Tikhonov problem at one α: by SVD, active sets, interior points or conjugate gradients."""
