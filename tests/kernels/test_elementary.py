"""The elementary functions and the prism against decimal and extended-precision arithmetic."""

import itertools
import math
from decimal import Decimal

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxinv_kernels import elementary
from jaxinv_kernels.elementary import angle, fusible, log1p_ratio, rsqrt
from jaxinv_kernels.prisms import Prism

pytestmark = pytest.mark.usefixtures("x64")
extended = pytest.mark.skipif(
    np.finfo(np.longdouble).eps > 1e-18, reason="long double is no wider than double"
)


@pytest.fixture(params=[False, True], ids=["own", "native"])
def root(request, monkeypatch):
    """`rsqrt` compiled in each of its two forms, whatever the processor."""
    monkeypatch.setattr(elementary, "has_avx512", lambda: request.param)
    return jax.jit(lambda x: rsqrt(x))


def ulps(found, exact):
    return float(np.max(np.abs(np.asarray(found) - exact) / np.spacing(np.abs(exact).astype(found.dtype))))


@pytest.mark.parametrize(("dtype", "decades"), [(np.float64, 307), (np.float32, 37)])
def test_rsqrt_is_accurate_over_the_whole_range(root, dtype, decades):
    x = (10 ** np.random.default_rng(0).uniform(-decades, decades, 2000)).astype(dtype)
    found = root(x)
    assert found.dtype == dtype
    assert ulps(found, np.array([float(1 / Decimal(float(value)).sqrt()) for value in x])) <= 2


@given(st.floats(1e-300, 1e300))
def test_rsqrt_squared_undoes_its_argument(x):
    assert abs(Decimal(float(rsqrt(x))) ** 2 * Decimal(x) - 1) < 4 * 2.0**-52


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_rsqrt_of_special_values(root, dtype):
    x = np.tile(np.array([0, np.inf, np.nan, -1, 4], dtype), 8)
    np.testing.assert_allclose(root(x), np.tile([np.inf, 0, np.nan, np.nan, 0.5], 8), rtol=2e-7)


@pytest.mark.parametrize("differentiate", [jax.grad, jax.jacfwd])
def test_rsqrt_has_derivatives_of_all_orders(root, differentiate):
    x = np.array([1e-50, 0.3, 7.0, 1e50])
    for order in range(1, 5):
        root, factor = differentiate(root), math.prod(-0.5 - k for k in range(order))
        np.testing.assert_allclose(jax.jit(jax.vmap(root))(x), factor * x ** (-0.5 - order), rtol=1e-14)


def test_rsqrt_is_the_native_one_on_a_gpu(root):
    code = jax.export.export(root, platforms=["cuda"])(jnp.ones(8)).mlir_module()
    assert "stablehlo.rsqrt" in code and "stablehlo.divide" not in code


@pytest.mark.parametrize(
    ("flags", "expected"),
    [("", True), ("--xla_cpu_max_isa=AVX512", True), ("--other=1 --xla_cpu_max_isa=AVX2", False)],
)
def test_a_cap_on_the_instructions_hides_avx512(monkeypatch, flags, expected):
    monkeypatch.setitem(np._core._multiarray_umath.__cpu_features__, "AVX512F", True)
    monkeypatch.setenv("XLA_FLAGS", flags)
    assert elementary.has_avx512.__wrapped__() == expected


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_fusible_changes_no_number(dtype):
    info = np.finfo(dtype)
    x = np.r_[np.random.default_rng(0).normal(size=99), 0, info.tiny, info.max, -np.inf, np.nan].astype(dtype)
    np.testing.assert_array_equal(jax.jit(fusible)(x), x)


@extended
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_logarithm_and_angle_are_good_to_a_few_units_in_the_last_place(dtype):
    rng = np.random.default_rng(0)
    x, y = (rng.normal(size=(2, 20_000)) * 10 ** (6 * rng.uniform(-1, 1, (2, 20_000)) ** 5)).astype(dtype)
    wide = x.astype(np.longdouble), y.astype(np.longdouble)
    assert ulps(jax.jit(angle)(x, y), np.arctan2(wide[1], wide[0])) < 7
    assert ulps(jax.jit(log1p_ratio)(abs(x), abs(y)), np.log1p(abs(wide[0] / wide[1]))) < 5


@extended
def test_prism_matches_the_sum_over_its_corners_in_extended_precision():
    points, bounds = (
        np.random.default_rng(0).uniform(-60, 60, (3, 500)),
        np.array([-30.0, 20, -10, 40, -35, 5]),
    )
    exact = dict.fromkeys([(2,), (0, 1), (2, 2)], 0)
    for ends in itertools.product((0, 1), repeat=3):
        x, y, z = (
            bounds[2 * axis + end] - points[axis].astype(np.longdouble) for axis, end in enumerate(ends)
        )
        r, sign = np.sqrt(x * x + y * y + z * z), -((-1) ** sum(ends))
        lines = np.arcsinh([x / np.hypot(y, z), y / np.hypot(x, z), z / np.hypot(x, y)])
        face = np.arctan(x * y / (z * r))
        exact[2,] += sign * (z * face - x * lines[1] - y * lines[0])
        exact[0, 1] += sign * lines[2]
        exact[2, 2] -= sign * face
    found = jax.jit(lambda *both: {axes: Prism(*both).derivative(axes) for axes in exact})(points, bounds)
    for axes, values in exact.items():
        assert np.abs(np.asarray(found[axes]) - values).max() < 1e-14 * np.abs(values).max()
