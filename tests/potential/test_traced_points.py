"""The field at traced points, and an orbit through it."""

import runpy
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from bench._planets import buried, elongated, error, grid, hilly, scattered
from jaxinv import InputError, potential

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
UP = np.vstack([np.eye(3), [0, 0, -1], scattered(6)])
RADIUS, GM, OMEGA = 6378137.0, 3.986e14, 7.292e-5


def body(kind, folder):
    """A recovery that was stored and loaded, and points on its surface."""
    masses, options = buried(0.6, omega=0.1), {"gm": 1, "omega": 0.1}
    if kind == "mesh":
        points, options["faces"] = elongated(200)
        surface, gravity = (
            np.vstack([points[:5], points[options["faces"][:5]].mean(1)]),
            masses.modulus(points),
        )
    elif kind == "smooth":
        points, surface = hilly(grid(8), 0), hilly(UP, 0)
        gravity = masses.modulus(points)
    else:
        points, surface = (RADIUS * hilly(up, 0, 1 / 298.257) for up in (grid(8), UP))
        masses = masses._replace(shares=masses.shares / 1000, omega=OMEGA * (RADIUS**3 / GM) ** 0.5)
        gravity = masses.modulus(points / RADIUS) * GM / RADIUS**2
        options = {"gm": GM, "omega": OMEGA, "ellipsoid": "WGS84"}
    potential.recover(points, gravity, **options).save(folder / "body.nc")
    return potential.load(folder / "body.nc"), surface


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["mesh", "smooth", "earth"])
def test_traced_points_give_the_field_of_the_host_in_both_precisions(kind, tmp_path):
    result, surface = body(kind, tmp_path)
    heights = np.array([0, 0.004, 0.05, 0.5, 20])
    points = (surface * (1 + heights)[:, None, None]).reshape(-1, 3).astype(np.float32).astype(float)
    points = np.vstack([points, 0.5 * surface[0], [0, 0, 0], [np.nan, 0, 0]])
    push = np.array([0.3, -0.5, 0.4]) * np.abs(surface).max()

    @jax.jit
    def field(result, points):
        return jax.vmap(lambda point: jax.jvp(result.gravity, (point,), (push.astype(point.dtype),)))(points)

    with jax.enable_x64(True):
        gravity, slopes = jax.device_get(field(result, points))
    single, single_slopes = jax.device_get(field(result, points.astype(np.float32)))
    for values, changes in ((gravity, slopes), (single, single_slopes)):
        assert np.isnan(values[-3:]).all() and not changes[-3:].any()
    for at in np.arange(len(points) - 3).reshape(len(heights), -1):
        assert error(gravity[at], result.gravity(points[at])) < 1e-8
        assert single.dtype == np.float32 and error(single[at], gravity[at]) < 1e-5
        if at[0]:
            ahead, behind = (result.gravity(points[at] + step * push) for step in (1e-6, -1e-6))
            assert error(slopes[at], (ahead - behind) / 2e-6) < 1e-5
            assert error(single_slopes[at], slopes[at]) < 1e-2
    if kind != "mesh":  # on the surface, the derivative is the limit from above
        assert error(slopes[:10], slopes[10:20]) < 0.03


@pytest.mark.slow
def test_frames_and_a_failed_member_under_plain_grad(x64):
    masses, points = buried(0.6), grid(8)
    data = jnp.stack([masses.modulus(points), np.nan * points[..., 0]])
    batch = potential.recover(points, data, gm=1, omega=masses.omega)
    probe = np.array([0.0, 0, 2]), np.array([1.5, -1, 0.5])
    for point in probe:
        slope = jax.grad(lambda x: jnp.nansum(batch.potential(tuple(x))))(point)
        attraction = np.asarray(batch.gravity(point, omega=0)[0])
        assert error(slope, attraction) < 1e-10
        assert error(attraction, masses._replace(omega=0).normal(point) + masses.disturbing(point)[1]) < 1e-4
        spin = batch.omega**2 * point * [1, 1, 0]
        np.testing.assert_allclose(batch.gravity(point)[0], attraction + spin, atol=1e-14)


def test_a_model_has_its_gradients_on_the_axis_and_none_deep_inside():
    coefficients = np.zeros((2, 3, 3))
    coefficients[0, 0, 0], coefficients[0, 2, 2] = 1, 0.1
    model = potential.GravityModel(coefficients, GM, RADIUS)

    def closed_form(point):
        x, y, _ = point = point / RADIUS
        distance = jnp.linalg.norm(point)
        return GM / RADIUS * (1 / distance + 0.1 * 15**0.5 / 2 * (x * x - y * y) / distance**5)

    points = jnp.array([[0, 0, 7e6], [0, 0, 0]])
    tensor = jax.jit(jax.vmap(jax.jacrev(model.gravity)))(points)
    assert error(tensor[0], jax.hessian(closed_form)(points[0])) < 1e-5 and not tensor[1].any()
    assert np.isnan(jax.jit(model.potential)(points)[1])


def test_a_traced_surface_is_refused():
    with pytest.raises(InputError, match="cannot be traced.*potential.surface once"):
        jax.jit(lambda points: potential.neumann(points, np.ones(72)))(grid(6))


@pytest.mark.slow
def test_an_orbit_follows_that_in_the_true_field():
    script = runpy.run_path(Path(__file__).parents[2] / "examples/fly_orbit.py")
    distance, drift, derivatives, miss = script["main"]()
    assert distance < 0.01 and drift < 1e-6 and derivatives < 1e-5 and miss < 0.01
