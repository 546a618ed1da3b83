"""Density and susceptibility on a tensor mesh: forward operators and their inversion."""

from jaxinv.volume._fitted import too_large
from jaxinv.volume._invert import invert
from jaxinv.volume._mesh import Mesh, below, design_mesh
from jaxinv.volume._plan import Plan, plan
from jaxinv.volume._result import Inversion, load
from jaxinv.volume._solve import solve
from jaxinv.volume.coupled._joint import joint
from jaxinv.volume.coupled._result import JointInversion
from jaxinv.volume.operators._build import operator
from jaxinv.volume.operators._forms import Operator

__all__ = [
    "Inversion",
    "JointInversion",
    "Mesh",
    "Operator",
    "Plan",
    "below",
    "design_mesh",
    "invert",
    "joint",
    "load",
    "operator",
    "plan",
    "solve",
    "too_large",
]
