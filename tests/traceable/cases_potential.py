import functools

import numpy as np

from bench._planets import buried, elongated, grid, hilly, scattered
from jaxinv import potential

MASSES = buried(0.6)
POINTS = hilly(grid(6))
VERTICES, FACES = elongated(60)


@functools.cache
def ready(mesh):
    return potential.surface(VERTICES, faces=FACES, solver="krylov") if mesh else potential.surface(POINTS)


def recover(gravity):
    return potential.recover(ready(False), gravity, gm=1, omega=MASSES.omega).height_anomaly(POINTS[0])


def neumann(derivative):
    return potential.neumann(ready(True), derivative, rtol=1e-11).gradient(1.5 * VERTICES[:3])


CASES = {
    "recover": (recover, MASSES.modulus(POINTS)),
    "neumann": (neumann, 2 + np.asarray(scattered(len(VERTICES)))[:, 0]),
}
