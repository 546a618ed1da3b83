"""Solvers for the coefficients: dense Cholesky, and preconditioned CG with a fast multipole product."""
