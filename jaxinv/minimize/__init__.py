"""Minimizers as pure functions: one loop, one result type, derivatives through the optimality conditions."""

from jaxinv.core.iteration import History, Result
from jaxinv.minimize._conditional_gradient import conditional_gradient
from jaxinv.minimize._descent import nonlinear_cg, steepest_descent
from jaxinv.minimize._direct_search import coordinate_descent, hooke_jeeves, nelder_mead
from jaxinv.minimize._least_squares import levenberg_marquardt
from jaxinv.minimize._linear_cg import linear_cg
from jaxinv.minimize._multistart import multistart
from jaxinv.minimize._newton import newton
from jaxinv.minimize._optax import lbfgs, with_optax
from jaxinv.minimize._scalar import Bracket, bracket, golden_section, quadratic_interpolation
from jaxinv.minimize._stochastic import genetic, random_search
from jaxinv.minimize.bounded import projected_cg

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
