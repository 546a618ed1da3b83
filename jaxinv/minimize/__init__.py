"""Minimizers as pure functions: one loop, one result type, derivatives through the optimality conditions."""

from jaxinv.minimize._least_squares import levenberg_marquardt
from jaxinv.minimize._linear_cg import linear_cg
from jaxinv.minimize._loop import History, Result
from jaxinv.minimize._multistart import multistart
from jaxinv.minimize._optax import lbfgs, with_optax
from jaxinv.minimize._projected_cg import projected_cg

__all__ = [
    "History",
    "Result",
    "lbfgs",
    "levenberg_marquardt",
    "linear_cg",
    "multistart",
    "projected_cg",
    "with_optax",
]
