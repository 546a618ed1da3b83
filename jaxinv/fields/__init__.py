"""Gravity and magnetic surveys: one harmonic model from scattered stations, and every field derived from it."""

from jaxinv.fields._covariance import Parameters
from jaxinv.fields._fit import fit
from jaxinv.fields._model import Model
from jaxinv.fields._transform import transform

__all__ = ["Model", "Parameters", "fit", "transform"]
