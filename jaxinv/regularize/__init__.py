"""Regularized solutions of linear problems, differentiable through the choice of α."""

from jaxinv.regularize._compacts import extending_compacts, pointwise_bounds, quasi_solution
from jaxinv.regularize._integral import differentiate, fredholm, volterra
from jaxinv.regularize._lavrentiev import lavrentiev
from jaxinv.regularize._results import Bounds, CompactSolution, Solution
from jaxinv.regularize._tikhonov import pseudo_solution, tikhonov
from jaxinv.regularize._wavelets import cwt, haar, inverse_cwt, inverse_haar
from jaxinv.regularize.deconvolution._deconvolve import deconvolve

__all__ = [
    "Bounds",
    "CompactSolution",
    "Solution",
    "cwt",
    "deconvolve",
    "differentiate",
    "extending_compacts",
    "fredholm",
    "haar",
    "inverse_cwt",
    "inverse_haar",
    "lavrentiev",
    "pointwise_bounds",
    "pseudo_solution",
    "quasi_solution",
    "tikhonov",
    "volterra",
]
