"""The public forward models and the terrain."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from jaxinv import InputError, JaxinvWarning, bodies
from jaxinv_kernels.elementary import angle, log1p_ratio

SLAB = 2e5 * np.pi * 6.6743e-11  # mGal for each kg/m²
PRISMS = np.array([[-30.0, 20, -10, 40, -90, -35], [25, 60, -50, 0, -40, -5]])
POINTS = np.random.default_rng(0).uniform([-100, -100, -120], [100, 100, 30], (16, 3)).T


@pytest.mark.parametrize("field", ["g_z", "g_ez", "b"])
def test_prisms_agree_with_harmonica(field):
    import harmonica

    if field == "b":
        vectors = ([1.0, 2], [-2.0, 0.5], [3.0, -1])
        above = POINTS[0], POINTS[1], np.abs(POINTS[2])  # Harmonica has no field inside a magnet
        found = bodies.prism_magnetic(above, PRISMS, vectors)
        expected = harmonica.prism_magnetic(above, PRISMS, vectors, "b", parallel=False)
    else:
        found = bodies.prism_gravity(POINTS, PRISMS, [300, -200], field=field)
        expected = harmonica.prism_gravity(POINTS, PRISMS, [300, -200], field, parallel=False)
    np.testing.assert_allclose(found, expected, rtol=1e-9)


def test_wide_prism_is_a_bouguer_slab():
    found = bodies.prism_gravity((0, 0, [[5, 50]]), [[-1e9, 1e9, -1e9, 1e9, -100, 0]] * 2, [1000, 1670])
    assert found.shape == (1, 2) and found.dtype == np.float64
    np.testing.assert_allclose(found, SLAB * 2670 * 100, rtol=1e-6)


@given(st.integers(0, 2), st.floats(0, 1), st.tuples(*[st.floats(-1e6, 1e6)] * 3))
def test_prism_is_the_sum_of_its_parts_wherever_it_lies(axis, share, shift):
    parts, shift = PRISMS[[0, 0]], np.round(shift)
    parts[0, 2 * axis + 1] = parts[1, 2 * axis] = np.interp(share, [0, 1], PRISMS[0, 2 * axis :][:2])
    moved = bodies.prism_gravity(POINTS + shift[:, None], parts + shift.repeat(2), 300)
    np.testing.assert_allclose(moved, bodies.prism_gravity(POINTS, PRISMS, [300, 0]), atol=1e-10)


def test_total_field_of_induced_and_remanent_magnetization():
    vector = bodies.magnetize(0.1, inducing=(5e4, 90, 0), remanence=(2, 0, 90))
    np.testing.assert_allclose(vector, [2, 0, -0.1 * 5e-5 / (4e-7 * np.pi)], rtol=1e-8)
    over = [
        bodies.magnetic((0, 0, 0), "dipole", [0, 0, -10], vector, field="total", direction=direction)
        for direction in ((90, 0), (0, 90))
    ]
    np.testing.assert_allclose(over, [-200 * vector[2] / 1e3, -100 * vector[0] / 1e3], rtol=1e-8)


def test_float32_keeps_its_digits_at_map_coordinates():
    shift = np.array([5e5, 7e6, 0])
    found = bodies.prism_gravity(POINTS + shift[:, None], PRISMS + shift.repeat(2), jnp.full(2, 300.0))
    assert found.dtype == np.float32
    assert bodies.prism_gravity(POINTS, PRISMS, jnp.float32(300)).dtype == np.float64
    np.testing.assert_allclose(found, bodies.prism_gravity(POINTS, PRISMS, 300), atol=1e-6)


def test_singular_point_is_reported_and_spoils_no_other_gradient():
    points = ([0.0, 30], 0, 0)
    with pytest.warns(JaxinvWarning, match="no finite value at 1 of 2 points"):
        assert np.isnan(bodies.gravity(points, "point", [0, 0, 0], 1e9)).tolist() == [True, False]
    slopes = jax.jit(jax.grad(lambda row: bodies.gravity(points, "point", row, 1e9)[1]))(jnp.zeros(3))
    np.testing.assert_allclose(slopes, [0, 0, -6.6743e3 / 30**3], rtol=1e-5)


def test_elementary_functions_match_numpy(x64):
    x, y = np.random.default_rng(0).normal(size=(2, 2000)) * np.geomspace(1e-12, 1e12, 2000) ** [[1], [0.1]]
    np.testing.assert_allclose(jax.jit(angle)(x, y), np.arctan2(y, x), rtol=4e-15)
    np.testing.assert_allclose(jax.jit(log1p_ratio)(abs(x), abs(y)), np.log1p(abs(x / y)), rtol=4e-15)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((POINTS.T, "prism", PRISMS, 1), {}, "not rows of points"),
        (((0, [1, 2], [1, 2, 3]), "prism", PRISMS, 1), {}, "shapes differ"),
        (((0, 0, np.nan), "prism", PRISMS, 1), {}, "upward holds 1 NaN"),
        ((POINTS, "cube", PRISMS, 1), {}, "no shape 'cube'"),
        ((POINTS, "sphere", PRISMS, 1), {}, "row of 4 numbers"),
        ((POINTS, "sphere", [0, 0, -9, -1], 1), {}, "radius is negative"),
        ((POINTS, "prism", [0, 1, 0, 1, 90, 35], 1), {}, "depths are negative"),
        ((POINTS, "prism", PRISMS, [1, 2, 3]), {}, "2 bodies, but 3 values"),
        ((POINTS, "prism", PRISMS, 1), {"field": "gz"}, "must be one of .*'g_z'"),
    ],
)
def test_bad_input_is_named(arguments, options, message):
    with pytest.raises(InputError, match=message):
        bodies.gravity(*arguments, **options)


# Hills and a sea, in map coordinates, with rows from north to south.
EAST, NORTH = 4e5 + 90.0 * np.arange(150), 7e6 - 110.0 * np.arange(131)
HEIGHTS = 300 + 500 * np.sin(EAST / 900) * np.cos(NORTH / 1300)[:, None]
HEIGHTS += np.random.default_rng(0).normal(0, 20, HEIGHTS.shape)


def test_terrain_matches_the_sum_over_all_its_columns():
    rng = np.random.default_rng(1)
    row, column = rng.integers(0, 131, 16), rng.integers(0, 150, 16)
    points = EAST[column] + 20, NORTH[row] - 30, HEIGHTS[row, column].clip(0) + rng.choice([0, 2, 800], 16)
    x, y = np.meshgrid(EAST, NORTH)
    prisms = np.stack([x - 45, x + 45, y - 55, y + 55, HEIGHTS.clip(max=0), HEIGHTS.clip(0)], -1)
    exact = bodies.prism_gravity(points, prisms, np.where(HEIGHTS > 0, 2670, 1030 - 2670))
    grid = xr.DataArray(HEIGHTS, {"northing": NORTH, "easting": EAST}).T
    np.testing.assert_allclose(bodies.terrain(points, grid), exact, atol=1e-3)


def test_terrain_of_a_plateau_is_a_slab_and_stations_may_stand_on_it():
    axes, flat = (1e4 * (EAST - 4e5), 1e4 * (NORTH - 7e6)), np.full(HEIGHTS.shape, 500.0)
    place = axes[0][70], axes[1][60]
    on_top = bodies.terrain((*place, 500), flat, axes=axes, base=100, density=2000)
    assert on_top == pytest.approx(SLAB * 2000 * 400, rel=1e-5)
    with pytest.warns(JaxinvWarning, match="up to 50 m under"):
        assert bodies.terrain((*place, 450), flat, axes=axes) == pytest.approx(SLAB * 2670 * 400, rel=1e-4)
    lowered = bodies.terrain((*place, 450), flat, axes=axes, on_ground=True)
    assert lowered == pytest.approx(SLAB * 2670 * 450, rel=1e-4)


def test_terrain_names_what_is_wrong():
    with pytest.warns(JaxinvWarning, match="No station lies over"):
        bodies.terrain((25.0, -30.0, 900.0), HEIGHTS, axes=(EAST, NORTH))
    with pytest.raises(InputError, match=r"along \(northing, easting\)"):
        bodies.terrain((4e5, 7e6, 900), HEIGHTS.T, axes=(EAST, NORTH))
    with pytest.raises(InputError, match="exceed that of water"):
        bodies.terrain((4e5, 7e6, 900), HEIGHTS, axes=(EAST, NORTH), density=2.67)


@pytest.mark.parametrize("field", ["g_z", "b"])
def test_a_sum_that_the_cores_share_agrees_with_harmonica(field):
    import harmonica

    rng = np.random.default_rng(1)
    points, low = rng.uniform([0, 0, 10], [900, 900, 50], (23, 31, 3)).T, rng.uniform(-900, -100, (400, 3))
    prisms = np.stack([low, low + rng.uniform(20, 90, low.shape)], axis=-1).reshape(-1, 6)
    weights = rng.normal(size=(3, 400))
    if field == "b":
        found = bodies.prism_magnetic(points, prisms, weights)
        expected = harmonica.prism_magnetic(points, prisms, tuple(weights), "b", parallel=False)
    else:
        found = bodies.prism_gravity(points, prisms, weights[0])
        expected = harmonica.prism_gravity(points, prisms, weights[0], field, parallel=False)
        inside = jax.jit(lambda factor: factor * bodies.prism_gravity(points, prisms, weights[0]))(2.0)
        single = bodies.prism_gravity(jnp.asarray(points), prisms, weights[0])
        assert isinstance(single, jax.Array) and single.dtype == np.float32
        np.testing.assert_allclose(single, expected, atol=1e-4 * np.abs(expected).max())
        np.testing.assert_allclose(inside, 2 * expected, atol=1e-4 * np.abs(expected).max())
    np.testing.assert_allclose(found, expected, atol=1e-9 * np.abs(expected).max())
