import jax.numpy as jnp
import numpy as np

from jaxinv import bodies

# The first station is above a corner of the prism.
STATIONS = (np.array([-40.0, 15.0, 300.0]), np.array([-30.0, 5.0, -80.0]), np.array([10.0, 12.0, 30.0]))
PRISM = [-40.0, 60.0, -30.0, 50.0, -90.0, -20.0]

CASES = {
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
