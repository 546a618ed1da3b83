import functools

import jax.numpy as jnp
import numpy as np

from jaxinv import bodies
from tests.traceable.case import Case

# The first station is above a corner of the prism.
STATIONS = (np.array([-40.0, 15.0, 300.0]), np.array([-30.0, 5.0, -80.0]), np.array([10.0, 12.0, 30.0]))
PRISM = [-40.0, 60.0, -30.0, 50.0, -90.0, -20.0]

LINE = np.linspace(-1000, 1000, 24)
NOISE = np.random.default_rng(0).normal(size=24)
MAP = (5e5 + LINE, 7e6 + 800 * np.sin(LINE / 60), np.zeros(24))
MASS = 1 + 1e5 * 200 / ((MAP[0] - 5e5) ** 2 + (MAP[1] - 7e6) ** 2 + 400**2) ** 1.5 + 0.005 * NOISE
BASIN = -1.5 / (1 + (LINE / 300) ** 2) + 0.01 * NOISE


@functools.cache
def first_fit():
    return bodies.fit(MAP, MASS, "point", sigma=0.005)


@functools.cache
def first_interface():
    return bodies.fit_interface((LINE, 0, 10), BASIN, sigma=0.02, contrast=400, level=0, ceiling=0)


def refit(values):
    found = bodies.refit(first_fit(), values)
    return jnp.stack([found.bodies[0]["upward"], 10 * found.errors[0]["upward"]]), found.status


def refit_interface(x):
    found = bodies.refit(first_interface(), x[2:], sigma=x[0], contrast=x[1])
    return found.upward + found.error, found.status


def shape(name, geometry, field="g_z"):
    return Case(lambda x: bodies.gravity(STATIONS, name, x, 300.0, field=field), geometry, 2e-4)


CASES = {
    "refit": (refit, 1.2 * MASS),
    "refit: interface": (refit_interface, [0.022, 380, *(1.1 * BASIN)]),
    "gravity: far prism": shape("prism", [4e5, 4e5 + 50, 3e5, 3e5 + 20, -90, -20], "g_e"),
    "gravity: far cylinder": shape("vertical_cylinder", [4e5, 3e5, -90, -20, 10], "g_e"),
    "gravity: rod": shape("rod", [-40, -20, -50, 60, 50, -90]),
    "gravity: thin sheet": shape("thin_sheet", [10, 20, -50, 200, 60, 30], "g_ez"),
    "gravity: thick sheet": shape("thick_sheet", [10, 20, -250, -50, 0.1, 60, 30]),
    "prism_gravity": (lambda x: bodies.prism_gravity(STATIONS, x[:6], x[6]), [*PRISM, 300.0]),
    "prism_magnetic": (
        lambda x: bodies.prism_magnetic(STATIONS, x[:6], x[6:], field="b_u"),
        [*PRISM, 1.0, 2.0, -3.0],
    ),
    "gravity": (
        lambda x: bodies.gravity(STATIONS, "vertical_cylinder", x[:5], x[5]),
        [15.0, 5.0, -90.0, -20.0, 40.0, 300.0],
    ),
    "magnetic": (
        lambda x: bodies.magnetic(STATIONS, "sphere", x[:4], x[4:7], field="total", direction=x[7:]),
        [10.0, 20.0, -90.0, 40.0, 1.0, 2.0, -3.0, 60.0, 10.0],
    ),
    "magnetize": (
        lambda x: jnp.stack(bodies.magnetize(x[0], inducing=x[1:4], remanence=x[4:])),
        [0.02, 5e4, 60.0, 10.0, 1.0, -30.0, 170.0],
    ),
}
