"""Minimizers as pure functions: one loop, one result type, derivatives through the optimality conditions."""

from jaxinv.core.iteration import History, Result
from jaxinv.minimize._linear_cg import linear_cg, projected_cg
from jaxinv.minimize._objective import multistart
from jaxinv.minimize.derivative_free._direct_search import (
    coordinate_descent,
    genetic,
    hooke_jeeves,
    nelder_mead,
    random_search,
)
from jaxinv.minimize.derivative_free._scalar import Bracket, bracket, golden_section, quadratic_interpolation
from jaxinv.minimize.smooth._conditional_gradient import conditional_gradient
from jaxinv.minimize.smooth._descent import lbfgs, nonlinear_cg, steepest_descent, with_optax
from jaxinv.minimize.smooth._newton import levenberg_marquardt, newton

__all__ = [
    "Bracket",
    "History",
    "Result",
    "bracket",
    "conditional_gradient",
    "coordinate_descent",
    "genetic",
    "golden_section",
    "hooke_jeeves",
    "lbfgs",
    "levenberg_marquardt",
    "linear_cg",
    "multistart",
    "nelder_mead",
    "newton",
    "nonlinear_cg",
    "projected_cg",
    "quadratic_interpolation",
    "random_search",
    "steepest_descent",
    "with_optax",
]
