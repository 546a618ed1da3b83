"""Regularized solutions of linear problems, differentiable through the choice of α."""

from jaxinv.regularize._lavrentiev import lavrentiev
from jaxinv.regularize._solution import Solution
from jaxinv.regularize._tikhonov import tikhonov

__all__ = ["Solution", "lavrentiev", "tikhonov"]
