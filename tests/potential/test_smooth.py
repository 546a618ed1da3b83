"""Grids and scattered points. Most tests share one degree, and so one compiled solver."""

import boule
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bench._planets import buried, error, grid, hilly, scattered, spiral, unit_vectors
from jaxinv import InputError, JaxinvWarning, SolveError, Status
from jaxinv.io.tables.stations import cartesian
from jaxinv.potential import neumann, read_gfc, recover, surface
from jaxinv.potential._files import normal_field
from jaxinv.potential._smooth.shape import coverage

MASSES = buried(0.55)
POINTS = hilly(grid(24))
GRAVITY = MASSES.modulus(POINTS)
BODY = {"gm": 1, "omega": MASSES.omega}
PROBES = hilly(np.vstack([scattered(28, 3), [[0, 0, 1], [0, 0, -1]]]))


@pytest.fixture(scope="module")
def ready():
    return surface(POINTS)


@pytest.fixture(scope="module")
def result():
    return recover(POINTS, GRAVITY, **BODY)


@pytest.mark.parametrize("height", [0, 1e-9, 3e-5, 1e-3, 0.05, 1, 100])
@pytest.mark.slow
def test_field_is_accurate_at_every_height(result, height):
    points = PROBES * (1 + height)
    potential, gradient = MASSES.disturbing(points)
    assert error(result.disturbing_potential(points), potential) < 3e-5
    assert error(result.potential(points) - 1 / np.linalg.norm(points, axis=1), potential) < 3e-5
    assert error(result.gravity(points) - MASSES.normal(points), gradient) < 3e-4


@pytest.mark.main
def test_height_anomaly_and_deflection_follow_their_definitions(result):
    points = PROBES[:-2]
    (potential, gradient), normal = MASSES.disturbing(points), MASSES.normal(points)
    assert error(result.height_anomaly(points), potential / np.linalg.norm(normal, axis=1)) < 3e-5

    def zenith(vector):
        return np.arcsin(-vector[:, 2] / np.linalg.norm(vector, axis=1)), np.angle(
            -vector[:, 0] - 1j * vector[:, 1]
        )

    (latitude, longitude), (latitude0, longitude0) = zenith(normal + gradient), zenith(normal)
    expected = np.degrees([latitude - latitude0, np.sin(longitude - longitude0) * np.cos(latitude)]).T
    assert error(result.deflection(points), expected) < 0.03  # the two forms differ at second order


def test_data_decide_the_mass(ready):
    assert recover(ready, GRAVITY, gm=1.2, omega=MASSES.omega).gm == pytest.approx(1, abs=1e-7)


def test_methods_agree_and_newton_needs_fewer_steps(ready):
    plain, newton = (recover(ready, GRAVITY, **BODY, method=method) for method in ("neumann", "newton"))
    assert plain.newton_steps == 0 and newton.newton_steps == newton.steps < plain.steps / 2
    assert error(plain.disturbing_potential(PROBES), newton.disturbing_potential(PROBES)) < 1e-8
    history = plain.history[: plain.steps + 1]
    assert (np.diff(history) < 0).all() and history[-1] <= 1e-9 * history[0]


def test_scattered_points():
    points = hilly(scattered(1500))
    ready = surface(points, degree=23)
    found = recover(ready, MASSES.modulus(points), **BODY)
    assert ready.kind == "scattered"
    assert error(found.disturbing_potential(PROBES), MASSES.disturbing(PROBES)[0]) < 1e-4


def test_neumann_problem_alone(ready):
    layer = neumann(ready, (MASSES.disturbing(POINTS)[1] * ready.normals).sum(-1))
    assert error(layer.potential(PROBES), MASSES.disturbing(PROBES)[0]) < 3e-5


@given(st.integers(6, 20), st.sampled_from(["cells", "poles", "gauss"]), st.floats(-180, 180), st.booleans())
def test_grids_are_recognised_in_any_order(rows, kind, start, repeat):
    latitude = {
        "cells": (np.arange(rows) + 0.5) * 180 / rows - 90,
        "poles": np.linspace(-90, 90, rows + 1),
        "gauss": np.degrees(np.arcsin(np.polynomial.legendre.leggauss(rows)[0])),
    }[kind]
    points = hilly(unit_vectors(latitude, start + np.arange(2 * rows + repeat) * 180 / rows)).reshape(-1, 3)
    found = coverage(np.random.default_rng(rows).permutation(points))
    assert (found.kind, found.degree) == ("grid", rows - 1)
    assert found.weights.sum() == pytest.approx(1)


@pytest.mark.slow
def test_one_bad_data_set_spoils_neither_the_others_nor_the_gradient_in_float32(ready):
    batch = np.stack([GRAVITY, np.where(GRAVITY.max() == GRAVITY, np.nan, GRAVITY)]).astype(np.float32)

    def total(gravity, ready):
        found = recover(ready, gravity, **BODY)
        return jnp.nansum(found.gm), found

    slopes, found = jax.jit(jax.grad(total, has_aux=True))(batch, ready)
    assert found.status.tolist() == [Status.OK, Status.NOT_FINITE] and not slopes[1].any()
    potential = found.disturbing_potential(PROBES)
    assert potential.dtype == np.float32 and np.isnan(potential[1]).all()
    assert error(potential[0], MASSES.disturbing(PROBES)[0]) < 1e-4
    moved = [recover(ready, GRAVITY * factor, **BODY).gm for factor in (0.999, 1.001)]
    assert (slopes[0] * GRAVITY).sum() == pytest.approx((moved[1] - moved[0]) / 0.002, rel=1e-4)


def test_level_ellipsoid_is_level_and_matches_boule():
    latitude = np.linspace(-90, 90, 13)
    flat = boule.Ellipsoid(
        name="flat", semimajor_axis=1e5, flattening=0.4, geocentric_grav_const=1e7, angular_velocity=4e-5
    )
    for body in (boule.WGS84, boule.Vesta2017, flat):
        shape = (body.semimajor_axis, body.flattening)
        normal = normal_field(body.geocentric_grav_const, body.angular_velocity, body, (0, 0, 0))
        points = cartesian(30, latitude, 0, shape)
        level = normal.potential(points) + normal.omega**2 * (points[:, :2] ** 2).sum(1) / 2
        np.testing.assert_allclose(level, level[0], rtol=1e-13)
        if body.flattening:
            expected = body.normal_gravity((None, latitude, 0), si_units=True)
            np.testing.assert_allclose(np.linalg.norm(normal.gravity(points), axis=1), expected, rtol=1e-9)


def test_egm2008_height_anomalies_within_a_centimetre(data):
    model, earth = read_gfc(data / "gravity/EGM2008_90.gfc", degree=60), boule.WGS84
    longitude, latitude = np.meshgrid(np.arange(128) * 360 / 128, (np.arange(64) + 0.5) * 180 / 64 - 90)
    points = cartesian(longitude, latitude, 0, (earth.semimajor_axis, earth.flattening))
    gravity = np.linalg.norm(model.gravity(points, omega=earth.angular_velocity), axis=-1)
    found = recover(
        points, gravity, gm=earth.geocentric_grav_const, omega=earth.angular_velocity, ellipsoid="wgs84"
    )
    spin = earth.angular_velocity**2 * (points[..., :2] ** 2).sum(-1) / 2
    own = (model.potential(points) + spin - earth.reference_normal_gravity_potential) / gravity
    assert own.min() < -100 and np.sqrt(np.mean((found.height_anomaly(points) - own) ** 2)) < 0.01


@pytest.mark.parametrize(
    ("gravity", "options", "message"),
    [
        (GRAVITY * 1e5, {}, "gravity is in mGal"),
        (GRAVITY * 100, {}, "gravity is in Gal"),
        (GRAVITY, {"gm": 1e6, "omega": 0}, "coordinates are in km"),
        (GRAVITY - GRAVITY.mean(), {}, "must be the modulus"),
        (np.stack([GRAVITY, 1e5 * GRAVITY]), {}, "data set 1"),
        (GRAVITY, {"omega": 15}, "radians per second"),
        (GRAVITY.ravel()[1:], {}, "each of the 1152 points"),
        (GRAVITY * np.nan, {}, "NaN"),
        (GRAVITY, {"center": (2, 0, 0)}, "not inside"),
        (GRAVITY, {"ellipsoid": (1, 298)}, "flattening"),
        (GRAVITY, {"ellipsoid": (6378137, 0.003)}, "ellipsoid"),
        (GRAVITY, {"ellipsoid": "Krypton"}, "WGS84"),
        (GRAVITY, {"solver": "direct"}, "already fixed"),
    ],
)
def test_bad_data_are_named(ready, gravity, options, message):
    with pytest.raises(InputError, match=message):
        recover(ready, gravity, **BODY | options)


@pytest.mark.parametrize(
    ("points", "message"),
    [
        (spiral(200) + [3, 0, 0], "surround the origin"),
        (spiral(200)[:100], "surround the origin"),
        (grid(24)[12:], "surround the origin"),
        (np.vstack([spiral(50), 1.5 * spiral(50)]), "not star-shaped"),
        (spiral(10), "at least 18"),
        (np.ones((30, 2)), "last axis"),
    ],
)
def test_bad_surfaces_are_named(points, message):
    with pytest.raises(InputError, match=message):
        surface(points)


def test_point_inside_the_body_is_named(result):
    with pytest.raises(InputError, match="inside the body, the first at index 1, about 0.01"):
        result.potential(PROBES[:2] * [[1], [0.988]])
    with pytest.raises(InputError, match="inside the body"):
        result.potential([0, 0, 0])


@pytest.mark.slow
def test_divergence_names_its_cause(ready):
    spiked = GRAVITY.copy()
    spiked[10:13, 5:8] *= 30
    with pytest.raises(SolveError, match=r"diverged|did not converge.*tilts"):
        recover(ready, spiked, **BODY)


def test_noise_is_reported(ready):
    noisy = GRAVITY + np.random.default_rng(0).normal(0, 0.01, GRAVITY.shape)
    with pytest.warns(JaxinvWarning, match="too fine for degree 23"):
        recover(ready, noisy, **BODY)
