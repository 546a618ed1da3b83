"""Linear algebra that works under jit, vmap and grad: operators, Cholesky, Krylov methods and implicit solves."""
