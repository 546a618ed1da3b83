import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxinv import Status, traveltime

EARTH = 6371e3
MODELS = {
    "soil": ([0, 5, 5, 30, 40, 70, 100], [400, 600, 1500, 2500, 2600, 2900, 3000]),
    "crust": ([0, 2e3, 2e3, 15e3, 35e3, 35e3, 1e5], [3000, 4000, 5900, 6200, 6900, 8000, 8100]),
    "planet": (
        [0, 660e3, 2891e3, 2891e3, 5150e3, 5150e3, EARTH],
        [8e3, 10e3, 13.7e3, 8e3, 10.3e3, 11e3, 11.3e3],
    ),
}


def both(function, *arguments):
    """The float64 and the float32 result, for arguments that float32 holds exactly."""
    single = [np.asarray(argument, np.float32) for argument in arguments]
    with jax.enable_x64(True):
        exact = jax.tree.map(np.asarray, function(*(jax.numpy.asarray(x, float) for x in single)))
    return exact, jax.tree.map(np.asarray, function(*map(jax.numpy.asarray, single)))


@jax.jit
def arrivals(depth, velocity, distance, source):
    return traveltime.arrivals(depth, velocity, distance, radius=EARTH, source_depth=source)


@pytest.mark.parametrize("name", MODELS)
def test_arrivals_on_the_earth_in_metres(name):
    depth, velocity = MODELS[name]
    distance = np.geomspace(1e-3, 1, 400) * min(np.degrees(10 * depth[-1] / EARTH), 179)
    for source in 0, depth[1]:
        exact, single = both(arrivals, depth, velocity, distance, source)
        assert (exact.status == single.status).all() and (exact.status == 0).mean() > 0.8
        assert_allclose(single.time, exact.time, rtol=1e-4)


def test_grazing_rays_are_right_or_say_so():
    slowness = (1 - np.geomspace(1e-7, 0.1, 200)) / 5
    exact, single = both(traveltime.rays, [0, 10, 10], [5, 5, 6.5], slowness)
    good = single.status == Status.OK
    assert good[slowness < 0.999 / 5].all() and (single.status == Status.SINGULAR).any()
    assert_allclose(single.distance[good], exact.distance[good], rtol=1e-3)


def test_herglotz_wiechert_on_dense_rays():
    speed = np.linspace(5, 5.5, 2000)  # of v = 5 + z / 20
    for depth in both(traveltime.herglotz_wiechert, 1 / speed, 40 * np.sqrt(speed**2 - 25)):
        assert_allclose(depth, 20 * (speed - 5), atol=2e-3)
    exact, single = both(traveltime.herglotz_wiechert, 1 / speed, 40 * np.sqrt(speed**2 - 25))
    assert_allclose(single, exact, atol=1e-5 * exact.max())
