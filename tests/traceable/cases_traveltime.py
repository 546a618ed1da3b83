import functools

import jax.numpy as jnp
import numpy as np

from jaxinv import traveltime
from tests.traceable.case import Case

X = np.linspace(0, 1, 6) ** 2
ATOMS = [0.4, 0.6, 0.1, 0.5]


def rays(x, radius=None):
    found = traveltime.rays(jnp.append(0, x[:2]), x[2:5], x[5:], radius=radius)
    return jnp.stack([found.distance, found.tau, found.turning_depth]), found.status


def arrivals(x, **options):
    found = traveltime.arrivals(jnp.array([0, x[0], x[0]]), x[1:4], x[5:], source_depth=x[4], **options)
    return jnp.stack([found.time, 100 * found.slowness]), found.status


def arrivals_in_a_well(x):
    """Direct, turning and head waves, and reflections before and past the critical distance."""
    return arrivals(x[:-1], receiver_depth=x[-1], reflections=True, count=2)


def admissible(x):
    return jnp.where(traveltime.admissible(np.array([0.5, 0.5]), x, X, 20 + 0 * X), x, 0)


def widest(majorant):
    found = traveltime.widest(X, majorant, 0.5)
    return found.value, found.status


SHOT, GEOPHONE = (x.ravel() for x in np.meshgrid([-2.0, 98], np.arange(0.0, 97, 6)))
OFFSET = np.abs(GEOPHONE - SHOT)
BREAKS = np.minimum(OFFSET / 600, OFFSET / 2400 + 0.03) + np.random.default_rng(0).normal(
    0, 4e-4, OFFSET.size
)


@functools.cache
def refraction():
    return traveltime.refraction(SHOT + 7e6, GEOPHONE + 7e6, BREAKS, layers=2)


def refit(times):
    found = traveltime.refit(refraction(), times)
    return jnp.hstack([found.velocity / 100, found.depth, found.dip, found.depth_std]), found.status


MODEL = np.array([1.0, 10, 14, 22, 422, 5, 6, 5, 6.2, 26])


@functools.cache
def band(**options):
    return traveltime.band(MODEL[:5], MODEL[5:], [5.5, 6.1, 6.5], **options)


def edges(x, **options):
    found = traveltime.band_edges(band(**options), x[:5], x[5:])
    return jnp.stack([found.shallowest, found.deepest]), found.status


CASES = {
    "rays": (rays, [10.0, 60, 5, 6, 9, 0.18, 0.12]),
    "rays: sphere": (lambda x: rays(x, 200.0), [10.0, 60, 5, 6, 9, 0.62, 0.4]),
    "arrivals: sphere": (lambda x: arrivals(x, radius=6371.0), [30.0, 5, 6, 8, 4, 0.1, 0.6, 3]),
    "refit": (refit, BREAKS),
    "band_edges": Case(edges, MODEL, 1e-3),
    "band_edges: sphere, floor": Case(lambda x: edges(x, radius=6371.0, floor=4.5), MODEL, 1e-3),
    "arrivals": (arrivals_in_a_well, [30.0, 5, 6, 8, 4, 10, 70, 130, 9]),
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
    "widest": Case(widest, 1 / (0.2 + X) + np.sqrt(X), 1e-3),
}
