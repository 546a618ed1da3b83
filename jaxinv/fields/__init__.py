"""Gravity and magnetic surveys: one harmonic model from scattered stations, and every field derived from it.

The model is an equivalent layer (equivalent sources). Read statistically, it is a Gaussian process, so its
predictions and standard errors are those of kriging, or of least-squares collocation.
"""

from jaxinv.fields._fit import check_grid, fit
from jaxinv.fields._residuals import Residuals
from jaxinv.fields._result import Model, load
from jaxinv.fields._synthetic import SyntheticSurvey, synthetic_survey
from jaxinv.fields.covariance._prior import Parameters
from jaxinv.fields.derived._transform import GridTransform, transform, transform_grid
from jaxinv.fields.reductions._igrf import MainField, igrf
from jaxinv.fields.reductions._reduce import reduce
from jaxinv.fields.sources._direction import Magnetization
from jaxinv.fields.sources._direction_call import magnetization
from jaxinv.fields.sources._euler import euler
from jaxinv.fields.sources._result import EulerSolutions, Separation
from jaxinv.fields.sources._separate import separate

__all__ = [
    "EulerSolutions",
    "GridTransform",
    "Magnetization",
    "MainField",
    "Model",
    "Parameters",
    "Residuals",
    "Separation",
    "SyntheticSurvey",
    "check_grid",
    "euler",
    "fit",
    "igrf",
    "load",
    "magnetization",
    "reduce",
    "separate",
    "synthetic_survey",
    "transform",
    "transform_grid",
]
