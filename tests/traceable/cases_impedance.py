import jax.numpy as jnp
import numpy as np

from jaxinv import impedance

WAVELET = impedance.ricker(30, 0.004)
MODEL = 5e6 * np.repeat([1.0, 1.3, 0.9, 1.2], 8)
TRACE = impedance.synthetic(MODEL, WAVELET) + 0.003 * np.random.default_rng(0).standard_normal(32)
PLAN = impedance.plan(TRACE, WAVELET, background=5e6, noise=0.003)


def constants(x):
    solid = impedance.elastic(young=x[0], poisson=x[1], density=x[2])
    return jnp.stack([solid.bulk, solid.lame, solid.vp, solid.rayleigh])


CASES = {
    "synthetic": (lambda x: impedance.synthetic(x, WAVELET), MODEL),
    "solve": (lambda x: impedance.solve(PLAN, x, background=5e6).impedance, TRACE),
    "elastic": (constants, [7.0, 0.3, 2.5]),
    "normal_incidence": (lambda x: impedance.normal_incidence(x[0], x[1]).transmitted_energy, [2.0, 3.0]),
    "snell": (lambda x: impedance.snell(x[0], x[1], x[2]), [20.0, 2.0, 3.0]),
    "critical_angle": (lambda x: impedance.critical_angle(x[0], x[1]), [2.0, 3.0]),
}
