"""Minimizers as pure functions: one loop, one result type, derivatives through the optimality conditions."""

from jaxinv.core.iteration import History, Result
from jaxinv.minimize._linear_cg import linear_cg, projected_cg
from jaxinv.minimize._multistart import multistart
from jaxinv.minimize.derivative_free._direct_search import coordinate_descent, hooke_jeeves, nelder_mead
from jaxinv.minimize.derivative_free._scalar import Bracket, bracket, golden_section, quadratic_interpolation
from jaxinv.minimize.derivative_free._stochastic import genetic, random_search
from jaxinv.minimize.smooth._conditional_gradient import conditional_gradient
from jaxinv.minimize.smooth._descent import nonlinear_cg, steepest_descent
from jaxinv.minimize.smooth._least_squares import levenberg_marquardt
from jaxinv.minimize.smooth._newton import newton
from jaxinv.minimize.smooth._optax import lbfgs, with_optax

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
