import jax.numpy as jnp
import numpy as np

from jaxinv import aerosol
from tests.traceable.case import Case

RADIUS = np.geomspace(0.05, 2, 8)
WAVELENGTH = np.array([0.44, 0.675, 0.87, 1.02])


def efficiencies(p):
    q = aerosol.mie(p[0] + 1j * p[1], p[2:])
    return jnp.stack([q.qext, q.qsca, q.qabs, q.g])


def retrieval(method, depth):
    found = aerosol.retrieve(WAVELENGTH, depth, method=method, bins=16)
    return jnp.stack([found.fine_volume, found.std.coarse_volume]), found.status


def extinction(p):
    return aerosol.extinction_matrix(jnp.asarray(RADIUS), p[0], p[1] + 0.01j)


def density(p):
    """In metres, where the powers of a radius leave the range of float32."""
    radius = jnp.asarray(1e-6 * RADIUS)
    return aerosol.Distribution.junge(p[0], p[1], 1e-5, number=1e9).density(radius, "dV/dlnr")


CASES = {
    "mie": (efficiencies, [1.5, 0.02, 0.3, 4.0, 20.0]),
    "rayleigh": (lambda p: aerosol.rayleigh(p[0] + 0.1j, p[1], p[2], p[3]).intensity, [1.5, 0.01, 0.5, 40]),
    "molecular_optical_depth": (
        lambda p: aerosol.molecular_optical_depth(p[:2], pressure=p[2]),
        [0.4, 1.6, 900],
    ),
    "convert": (lambda p: aerosol.convert(p[:2], p[2:], "dN/dr", "dV/dlnr"), [0.1, 0.2, 3, 4]),
    "extinction_matrix": (extinction, [0.5, 1.5]),
    "optical_depth": (
        lambda v: aerosol.optical_depth(RADIUS, v, WAVELENGTH, 1.5 + 0.01j),
        np.linspace(1, 2, 8),
    ),
    "retrieve": (lambda depth: retrieval("smooth", depth), [0.4, 0.21, 0.14, 0.11]),
    "retrieve: lognormal": Case(lambda depth: retrieval("lognormal", depth), [0.4, 0.21, 0.14, 0.11], 1e-2),
    "Distribution.density": (density, [7.0, 1e-8]),
    "Distribution.moment": (
        lambda p: aerosol.Distribution.gamma(p[0], p[1]).moment(p[2:]),
        [1e4, 1e-4, 2, 3],
    ),
}
