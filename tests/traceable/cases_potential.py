import functools

import numpy as np

from bench._planets import buried, elongated, grid, hilly, scattered
from jaxinv import potential

MASSES = buried(0.6)
POINTS = hilly(grid(6))
VERTICES, FACES = elongated(60)
# On the axis, close above the surface, and far out.
PROBES = np.array([[0, 0, 1.5], 1.05 * POINTS[2, 3], [4, -3, 2]])
COEFFICIENTS = np.tril(np.random.default_rng(0).normal(0, 1e-2, (2, 5, 5)))
COEFFICIENTS[0, 0, 0] = 1
MODEL = potential.GravityModel(COEFFICIENTS, 3.986e14, 6.378e6)


@functools.cache
def ready(mesh):
    return potential.surface(VERTICES, faces=FACES, solver="krylov") if mesh else potential.surface(POINTS)


@functools.cache
def recovered(kind):
    if kind == "mesh":
        return potential.recover(ready(True), MASSES.modulus(VERTICES), gm=1, omega=MASSES.omega)
    points = ready(False) if kind == "smooth" else grid(6)
    modulus = MASSES.modulus(POINTS if kind == "smooth" else points)
    return potential.recover(points, modulus, gm=1, omega=MASSES.omega)


def recover(gravity):
    found = potential.recover(ready(False), gravity, gm=1, omega=MASSES.omega)
    return found.height_anomaly(POINTS[0]), found.status


def neumann(derivative):
    layer = potential.neumann(ready(True), derivative)
    return layer.gradient(1.5 * VERTICES[:3]), layer.status


def method(name, kind="sphere", points=PROBES):
    return lambda x: getattr(recovered(kind), name)(x), points


CASES = {
    "recover": (recover, MASSES.modulus(POINTS)),
    "neumann": (neumann, 2 + np.asarray(scattered(len(VERTICES)))[:, 0]),
    **{
        f"Recovery.{name}": method(name)
        for name in ("potential", "gravity", "disturbing_potential", "height_anomaly")
    },
    "Recovery.deflection": method("deflection", points=PROBES[1:]),  # north and east jump on the axis
    "Recovery.gravity: smooth": method("gravity", "smooth"),
    "Recovery.gravity: mesh": method("gravity", "mesh", [1.05 * VERTICES[5], [0, 0, 1.5], [9, -7, 2]]),
    "Layer.potential": (lambda x: recovered("sphere")._layer.potential(x), PROBES),
    "Layer.gradient": (lambda x: recovered("sphere")._layer.gradient(x), PROBES),
    "GravityModel.potential": (lambda x: MODEL.potential(x), 7e6 * PROBES),
    "GravityModel.gravity": (lambda x: MODEL.gravity(x[1:], omega=1e-11 * x[0, 2]), 7e6 * PROBES),
}
