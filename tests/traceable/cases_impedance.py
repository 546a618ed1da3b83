import jax.numpy as jnp
import numpy as np

from jaxinv import impedance
from tests.traceable.case import Case

WAVELET = impedance.ricker(30, 0.004)
MODEL = 5e6 * np.repeat([1.0, 1.3, 0.9, 1.2], 8)
TRACE = impedance.synthetic(MODEL, WAVELET) + 0.003 * np.random.default_rng(0).standard_normal(32)
TREND = impedance.background(MODEL, 0.004)
PLAN = impedance.plan(TRACE, WAVELET, background=5e6, noise=0.003)
BLOCKY = impedance.plan(TRACE, WAVELET, background=5e6, noise=0.003, blocky=True)


def solved(plan, trace, background):
    found = impedance.solve(plan, trace, background=background)
    return found.impedance, found.status


def constants(x):
    solid = impedance.elastic(young=x[0], poisson=x[1], density=x[2])
    return jnp.stack([solid.bulk, solid.lame, solid.vp, solid.rayleigh])


CASES = {
    "synthetic": (lambda x: impedance.synthetic(x, WAVELET), MODEL),
    "synthetic: wavelet": (lambda x: impedance.synthetic(MODEL.astype(x.dtype), x), WAVELET.values[8:-8]),
    "solve": (lambda x: solved(PLAN, x, 5e6), TRACE),
    "solve: relative": (lambda x: solved(PLAN, x, None), TRACE),
    "solve: blocky": (lambda x: solved(BLOCKY, x, 5e6), TRACE),
    "solve: blocky, background": (lambda x: solved(BLOCKY, jnp.asarray(TRACE, x.dtype), x), TREND),
    "elastic": (constants, [7e10, 0.3, 2500.0]),
    "elastic: incompressible": (lambda x: impedance.elastic(young=x[0], lame=x[1]).shear, [1e5, 2e9]),
    "normal_incidence": (lambda x: impedance.normal_incidence(x[0], x[1]).transmitted_energy, [2.0, 3.0]),
    "snell": (lambda x: impedance.snell(x[0], x[1], x[2]), [20.0, 2.0, 3.0]),
    "snell: grazing": Case(lambda x: impedance.snell(x[0], x[1], x[2]), [41.7, 2.0, 3.0], 1e-3),
    "critical_angle": (lambda x: impedance.critical_angle(x[0], x[1]), [2.0, 3.0]),
}
