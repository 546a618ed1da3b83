"""Sums through a lattice, against the sum of all pairs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxinv.fields import Parameters, _posterior, fit
from jaxinv.fields.covariance import _gridded, _lattice, _sums, _variance
from jaxinv.fields.covariance._prior import Kernel
from jaxinv.fields.derived._quantities import operator
from jaxinv_kernels.layers import Planes
from tests.fields.surveys import gravity, noisy, rms, stations

pytestmark = pytest.mark.usefixtures("x64")
PLANES = Planes(np.array([-300.0, -2000]), np.array([700.0, 4100]), np.array([1.0, 9]), np.array([0.5, 2]))


def cloud(count, seed, width=6000, relief=100, kinds=1):
    rng = np.random.default_rng(seed)
    east, north, up = rng.uniform(0, [6000, width, relief], (count, 3)).T
    return east, north, up, rng.integers(kinds, size=count), np.zeros(count)


def exact(kernel, targets, sources, weights):
    return np.asarray(kernel([axis[:, None] for axis in targets], sources)) @ weights


def error(kernel, targets, sources, share):
    """The RMS error over what the lattice was designed for, a `share` of the sums; and the lattice."""
    weights = np.random.default_rng(0).normal(size=(sources[0].size, 1))
    truth = exact(kernel, targets, sources, weights)
    design = _lattice.design(kernel, targets, sources, 1.0, share * rms(truth))
    found = _gridded.evaluate(kernel, design, targets, sources, weights)
    return rms(found - truth) / (share * rms(truth)), design.lattice


@pytest.mark.parametrize("name", ["field", "d_up", "g_e", "g_ez", "potential", "rtp"])
def test_quantities_have_the_stated_accuracy_in_float32(name):
    kernel = Kernel(PLANES, ("field",), operator(name, (50.0, 20.0)))
    ratio, lattice = error(kernel, cloud(300, 1), cloud(800, 2), 1e-4)
    assert ratio < 1.5 and lattice.dtype == "float32"


@pytest.mark.parametrize("share", [1e-4, 1e-8])
def test_compiled_tables_have_the_stated_accuracy_too(monkeypatch, share):
    monkeypatch.setattr(_gridded, "_SMALL", 0)
    assert error(Kernel(PLANES, ("field",)), cloud(300, 1), cloud(800, 2), share)[0] < 1.5


def test_float64_takes_over_where_float32_cannot_serve():
    ratio, lattice = error(Kernel(PLANES, ("field",)), cloud(300, 1), cloud(800, 2), 1e-8)
    assert ratio < 1.5 and lattice.dtype == "float64"


@settings(max_examples=4)
@given(st.sampled_from([30, 1500, 6000]), st.floats(0, 1500), st.floats(3, 6))
def test_any_shape_and_relief_have_the_stated_accuracy(width, relief, digits):
    targets, sources = (cloud(500, seed, width, relief) for seed in (1, 2))
    assert error(Kernel(PLANES, ("field",)), targets, sources, 10**-digits)[0] < 1.5


def test_a_joint_product_is_symmetric_and_positive_however_coarse():
    kernel, points = Kernel(PLANES, ("field", "g_ez")), cloud(150, 3, kinds=2)
    truth = exact(kernel, points, points, np.eye(150))
    scale = np.sqrt(np.diag(truth))
    design = _lattice.design(kernel, points, points, 1 / scale, 0.1 * scale)
    found = jax.lax.map(_gridded.product(kernel, design, points).__call__, jnp.eye(150)) / np.outer(
        scale, scale
    )
    assert np.abs(found - found.T).max() < 1e-5 < np.abs(found - truth / np.outer(scale, scale)).max() < 0.1
    assert np.linalg.eigvalsh((found + found.T) / 2).min() > -1e-5


def test_the_product_is_differentiable_and_lowers_for_cuda():
    points, (left, right) = cloud(300, 4), np.random.default_rng(5).normal(size=(2, 300))
    design = _lattice.design(Kernel(PLANES, ("field",)), points, points, 1.0, 1e-4)

    def gridded(planes, place):
        return left @ _gridded.product(Kernel(planes, ("field",)), design, (*place, *points[3:]))(right)

    def direct(planes, place):
        at = (*place, *points[3:])
        return left @ Kernel(planes, ("field",))([axis[:, None] for axis in at], at) @ right

    found, truth = (jax.jit(jax.grad(function, (0, 1))) for function in (gridded, direct))
    for a, b in zip(*(jax.tree.leaves(each(PLANES, points[:3])) for each in (found, truth))):
        np.testing.assert_allclose(a, b, atol=2e-3 * np.abs(b).max())
    lowered = found.trace(PLANES, points[:3]).lower(lowering_platforms=("cuda",)).as_text()
    assert "fft" in lowered and "callback" not in lowered


def test_a_lattice_that_fails_its_check_is_replaced(monkeypatch):
    kernel, targets, sources = Kernel(PLANES, ("field",)), cloud(3000, 1), cloud(2000, 2)
    weights, design, made = np.random.default_rng(0).normal(size=(2000, 1)), _lattice.design, []

    def too_coarse(*arguments):
        made.append(design(*arguments[:-1], arguments[-1] * (1 if made else 1000)))
        return made[-1]

    monkeypatch.setattr(_lattice, "design", too_coarse)
    found, truth = (
        _sums._checked(kernel, targets, sources, weights, 1e-4, 0.0, 1e9),
        exact(kernel, targets, sources, weights),
    )
    assert len(made) == 2 and rms(found - truth) < 1e-4 * np.abs(truth).max()


def test_far_apart_clusters_keep_the_multipole_sum():
    east, north, up = stations(1500)
    values, noise = noisy(gravity((east, north, up)))
    fixed = Parameters([700.0, 2500], [[0.2, 0.1], [0.3, 0.05]], noise)
    apart = east + 6e5 * (np.arange(east.size) % 2), north + 6e5 * (np.arange(east.size) % 2), up
    products = [
        fit(at, values, parameters=fixed, solver="fast").summary["product"]
        for at in ((east, north, up), apart)
    ]
    assert products == ["gridded", "multipole"]


@pytest.mark.parametrize(("quantity", "solver"), [("field", "dense"), ("g_zz", "dense"), ("field", "fast")])
def test_interpolated_errors_of_a_large_grid_are_those_of_its_points(monkeypatch, quantity, solver):
    at = stations(500)
    model = fit(at, noisy(gravity(at))[0], solver=solver)
    direct = model.grid(quantity, spacing=100, height=600)["std"].values
    monkeypatch.setattr(_variance, "_MANY", 1000)
    ratio = model.grid(quantity, spacing=100, height=600)["std"].values / direct
    np.testing.assert_array_equal(np.isnan(ratio), np.isnan(direct))
    assert 0 < np.nanquantile(np.abs(ratio - 1), 0.99) < 0.1


def test_errors_that_dip_at_precise_stations_are_not_interpolated(monkeypatch):
    east, north, up = stations(300)
    at = east, north, 0 * up
    model = fit(at, gravity(at), parameters=Parameters([600.0], [[0.3, 0.0]], 1e-4))
    direct = model.grid(spacing=100)["std"].values
    monkeypatch.setattr(_variance, "_MANY", 1000)
    np.testing.assert_array_equal(model.grid(spacing=100)["std"].values, direct)


@pytest.mark.parametrize("solver", ["dense", "fast"])
def test_errors_in_float32_are_those_in_float64(monkeypatch, solver):
    """Among 400 stations in one spot, too little variance is left for float32."""
    at = [np.r_[wide, 100 + close / 200] for wide, close in zip(stations(400), stations(400, 1))]
    model = fit(
        at,
        gravity(at),
        parameters=Parameters([900.0], [[0.3, 0.1]], 0.006),
        solver=solver,
        keep_suspects=True,
    )
    options = {"spacing": 130, "drape": "survey"}
    double = model.grid(**options)["std"]
    monkeypatch.setattr(_variance, "_MANY", 1000)
    monkeypatch.setattr(_posterior, "_EXACT", 1e10)
    misses = np.abs(model.grid(**options)["std"] / double - 1)
    assert 1e-7 < misses.max() < 0.01 and misses.sel(easting=130, northing=130) < 1e-9
