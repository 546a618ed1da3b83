"""Solvers for the coefficients: dense Cholesky, and preconditioned CG with a gridded or a multipole product."""
