import jax.numpy as jnp
import numpy as np

from jaxinv import traveltime

X = np.linspace(0, 1, 6) ** 2
ATOMS = [0.4, 0.6, 0.1, 0.5]


def rays(x):
    found = traveltime.rays(jnp.append(0, x[:2]), x[2:5], x[5:], radius=200.0)
    return jnp.stack([found.distance, found.tau, found.turning_depth])


def arrivals(x):
    found = traveltime.arrivals(jnp.array([0, x[0], x[0]]), x[1:4], x[5:], source_depth=x[4])
    return jnp.stack([found.time, 100 * found.slowness])


def admissible(x):
    return jnp.where(traveltime.admissible(np.array([0.5, 0.5]), x, X, 20 + 0 * X), x, 0)


CASES = {
    "rays": (rays, [10.0, 60, 5, 6, 9, 0.62, 0.4]),
    "arrivals": (arrivals, [30.0, 5, 6, 8, 4, 10, 70, 300]),
    "herglotz_wiechert": (
        lambda x: traveltime.herglotz_wiechert(x[:3], x[3:]),
        [0.2, 0.18, 0.15, 0, 90, 170],
    ),
    "cauchy_g": (lambda x: traveltime.cauchy_g(x[:2], x[2:], X), ATOMS),
    "cauchy_h": (lambda x: traveltime.cauchy_h(x[:2], x[2:], X), ATOMS),
    "majorant": (lambda x: traveltime.majorant(x[:2], x[2:], X, X), ATOMS),
    "admissible": (admissible, [0.1, 0.5]),
    "measure_to_layers": (lambda x: jnp.stack(traveltime.measure_to_layers(x[:2], x[2:], 6.0, 3.0)), ATOMS),
    "layers_to_measure": (lambda x: jnp.hstack(traveltime.layers_to_measure(x[:2], x[2:], 6.0)), ATOMS),
    "widest": (lambda m: traveltime.widest(X, m, 0.5, rtol=1e-9).value, 1 / (0.2 + X) + np.sqrt(X)),
}
