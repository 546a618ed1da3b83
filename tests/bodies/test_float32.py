"""Fields in float32: far, thin, tiny and huge bodies, and map coordinates."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxinv import JaxinvWarning, bodies
from jaxinv.bodies._shapes import SHAPES
from jaxinv.bodies.components import field_at

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
COUNT = 2000


def random_bodies(name, rng):
    """From a millimetre to 1,000 km, up to 10,000 times longer than thick, and up to a million sizes away."""
    size, rays = 10 ** rng.uniform(-3, 6, COUNT), rng.normal(size=(3, COUNT))
    points = rays / np.linalg.norm(rays, axis=0) * np.minimum(size * 10 ** rng.uniform(0.3, 6, COUNT), 1e9)
    (a, b, c), zero = size * 10 ** rng.uniform(-4, 0, (3, COUNT)), np.zeros(COUNT)
    rows = {
        "prism": [-a, a, -b, b, -c, zero],
        "vertical_rod": [zero, zero, zero - np.inf, zero],
        "vertical_cylinder": [zero, zero, -c, zero, a],
        "thick_sheet": [zero, zero, -c, zero, a, rng.uniform(30, 150, COUNT), rng.uniform(0, 360, COUNT)],
        "horizontal_cylinder": [zero, zero, zero, a, rng.uniform(0, 360, COUNT)],
    }
    return points.astype(np.float32), np.array(rows[name], np.float32)


@pytest.mark.parametrize(
    "name", ["prism", "vertical_rod", "vertical_cylinder", "thick_sheet", "horizontal_cylinder"]
)
def test_fields_keep_their_digits_at_any_size_and_distance(name):
    points, rows = random_bodies(name, np.random.default_rng(0))

    @jax.jit
    def fields(points, rows):
        one = [jnp.ones_like(points[0])]
        pull = [
            field_at(SHAPES[name], field, list(points), list(rows), one, None) for field in ("g_e", "g_z")
        ]
        return jnp.stack(pull), jnp.stack(
            field_at(SHAPES[name], "b", list(points), list(rows), one * 3, None)
        )

    found = jax.device_get(fields(points, rows))
    with jax.enable_x64(True):
        exact = jax.device_get(fields(points.astype(float), rows.astype(float)))
    # Beyond these, float64 has lost its own digits.
    thinnest = {"prism": rows[1::2][:2].min(0), "vertical_cylinder": np.minimum(rows[-1], -rows[2])}.get(
        name, np.inf
    )
    sound = np.abs(points).max(0) < {"prism": 1e8}.get(name, 1e5) * thinnest
    for single, double in zip(found, exact):
        errors = (np.abs(single - double).max(0) / np.linalg.norm(double, axis=0))[sound]
        assert single.dtype == np.float32 and np.quantile(errors, 0.99) < 2e-4 and errors.max() < 2e-3


def test_whatever_is_not_traced_is_centred_in_float64():
    east, north, row = np.array([500_000.0, 500_003]), np.array([7e6, 7e6 + 2]), [500_001.01, 7e6 + 0.24, -2]
    exact = bodies.gravity((east, north, 0), "point", row, 1e6)
    zero = jnp.zeros(2)
    for call in (
        lambda z: bodies.gravity((east + z, north + z, z), "point", row, 1e6),
        lambda z: bodies.gravity((east + 0.3, north + 0.3, z), "point", np.add(row, [0.3, 0.3, 0]), 1e6),
        lambda z: bodies.gravity((east, north, z), "point", [*row[:2], z[0] - 2], 1e6),
    ):
        np.testing.assert_allclose(jax.jit(call)(zero), exact, rtol=1e-5)


def test_a_size_that_float32_cannot_hold_gets_a_warning():
    prisms = [[0, 10, 0, 10, -20, -10], [3e5, 3e5 + 0.1, 0, 10, -20, -10]]
    with pytest.warns(JaxinvWarning, match="Row 1 of the geometry is so small"):
        jax.eval_shape(lambda density: bodies.prism_gravity((0, 0, 0), prisms, density), jnp.ones(2))


def test_numpy_calls_inside_jit_are_float64_constants():
    def total():
        vector = bodies.magnetize(0.05, inducing=(5e4, 60, 10))
        found = bodies.magnetic(
            ([0, 50], 0, 0), "dipole", [0, 0, -9], vector, field="total", direction=(60, 10)
        )
        assert isinstance(found, np.ndarray) and found.dtype == np.float64
        return found

    np.testing.assert_allclose(jax.jit(lambda factor: factor * total())(2.0), 2 * total(), rtol=1e-6)
