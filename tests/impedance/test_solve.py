import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize

from jaxinv import InputError, Status, impedance
from jaxinv.impedance._lasso import lasso
from tests.impedance.test_invert import WAVELET, error, survey


@jax.jit
def solved(plan, traces, trend):
    found = impedance.solve(plan, traces, background=trend)
    return jnp.log(found.impedance), found.status


@jax.jit
def moved(plan, traces, trend, move):
    return jax.jvp(lambda traces: solved(plan, traces, trend), (traces,), (move,), has_aux=True)


@given(st.integers(0, 10**6), st.floats(0.01, 3))
def test_lasso_agrees_with_bounded_least_squares_on_its_dual(seed, weight):
    rng = np.random.default_rng(seed)
    design, data = rng.normal(size=(12, 20)).cumsum(0), rng.normal(size=20)
    # The gradient of the squares is -u at the minimum, with |u| <= weight.
    inverse = np.linalg.pinv(design)
    u = optimize.lsq_linear(inverse, data, (-weight, weight), method="bvls", tol=1e-14).x
    with jax.enable_x64(True):
        found, optimal = jax.jit(lasso)(design, data[None], weight, rng.normal(size=(1, 12)))
    assert optimal.all()
    assert_allclose(np.asarray(found)[0], (data - inverse @ u) @ inverse, atol=1e-8)


@pytest.mark.parametrize("noise", [0.1, *(pytest.param(x, marks=pytest.mark.slow) for x in (0.02, 0.5))])
def test_blocky_values_and_derivatives_with_the_defaults(noise):
    model, trend, traces, level = survey((6,), 300, noise)
    plan = impedance.plan(traces, WAVELET, background=trend, blocky=True)
    move = level * np.random.default_rng(1).standard_normal(traces.shape)
    with jax.enable_x64(True):
        steps = (
            jax.tree.map(np.asarray, moved(plan, traces + h * move, trend, move)) for h in (0, 1e-7, -1e-7)
        )
        (values, slope, status), ahead, behind = steps
    assert not status.any()
    assert_allclose(slope, (ahead[0] - behind[0]) / 2e-7, atol=1e-5 * np.abs(slope).max())
    quick = impedance.invert(traces, WAVELET, background=trend, blocky=True).impedance
    assert error(quick, np.exp(values)) < 0.5 * error(quick, model)

    single = moved(plan, *(x.astype(np.float32) for x in (traces, trend, move)))
    assert not single[2].any()
    assert_allclose(single[0], values, atol=1e-5)
    assert_allclose(single[1], slope, atol=1e-3 * np.abs(slope).max())


@pytest.mark.parametrize("blocky", [False, True])
def test_a_bad_member_adds_nothing_to_a_shared_gradient(blocky):
    _, trend, traces, _ = survey((4,), 64)
    plan = impedance.plan(traces, WAVELET, background=trend, blocky=blocky)
    traces[1, 5], trend[2, 7] = np.nan, -1

    def total(shift, rows):
        def one(trace, under):
            found = impedance.solve(plan, trace + shift[0], background=under + 1e6 * shift[1])
            return jnp.where(found.status == 0, found.impedance / 5e6, 0).sum(), found.status

        values, status = jax.vmap(one)(traces[rows], trend[rows])
        return values.sum(), status

    shift = jnp.zeros((2, 64))
    (whole, status), (good, _) = (
        jax.grad(total, has_aux=True)(shift, rows) for rows in ([0, 1, 2, 3], [0, 3, 0, 3])
    )
    assert status.tolist() == [0, Status.NOT_FINITE, Status.NOT_FINITE, 0]
    assert_allclose(whole, good / 2, atol=1e-4 * np.abs(good).max())


@pytest.mark.parametrize("blocky", [False, True])
@pytest.mark.parametrize(("unit", "noise"), [(1e-12, 0.1), (1e12, 0.1), (1, 1e-3), (1, 1e-6)])
def test_float32_in_any_unit_and_at_any_noise_is_right_or_says_so(unit, noise, blocky):
    _, trend, traces, level = survey((2,), 64, noise)
    wavelet = impedance.Wavelet(unit * WAVELET.values, WAVELET.dt, WAVELET.start)
    plan = impedance.plan(unit * traces, wavelet, background=trend, noise=unit * level, blocky=blocky)
    with jax.enable_x64(True):
        exact, status = map(np.asarray, solved(plan, unit * traces, trend))
    single, said = map(np.asarray, solved(plan, (unit * traces).astype(np.float32), trend.astype(np.float32)))
    good = (said == 0) & (status == 0)
    assert good.all() or noise < 1e-3
    assert_allclose(single[good], exact[good], atol=1e-3)


def test_float32_keeps_weak_contrasts_and_extreme_materials():
    model = np.repeat(np.float32([6e6, 6.0001e6, 400, 6e6]), 40)
    for part in model[:80], model:
        exact = impedance.synthetic(part.astype(float), WAVELET)
        assert_allclose(
            impedance.synthetic(jnp.asarray(part), WAVELET), exact, atol=1e-5 * np.abs(exact).max()
        )
    gel = impedance.elastic(young=3e4, poisson=0.499999, density=1000.0)
    for name in "lame", "bulk", "vp":
        other = {name: jnp.full(2, getattr(gel, name))}
        assert_allclose(
            impedance.elastic(young=jnp.full(2, 3e4), density=1000.0, **other).vs, gel.vs, rtol=1e-5
        )
    air = impedance.normal_incidence(jnp.full(2, 400.0), jnp.full(2, 4e7))
    assert_allclose(air.transmitted_energy, 4 * 400 * 4e7 / (4e7 + 400) ** 2, rtol=1e-6)
    assert np.isnan(jax.jit(lambda x: impedance.elastic(young=1.0, poisson=x).shear)(0.6))


def test_what_cannot_be_traced_says_so():
    _, trend, traces, _ = survey((2,), 64)
    plan = impedance.plan(traces, WAVELET)
    with pytest.raises(InputError, match="then impedance.solve"):
        jax.jit(lambda x: impedance.invert(x, WAVELET))(traces)
    with pytest.raises(InputError, match="Impedance.plot does not work under jit"):
        jax.jit(lambda x: impedance.solve(plan, x).plot())(traces)
    with pytest.raises(InputError, match="broadcasts"):
        impedance.solve(plan, traces, background=trend[:, :9])


@pytest.mark.parametrize(("noise", "warns"), [(0.02, False), (1e-3, True)])
def test_float32_derivatives_of_very_quiet_blocky_traces_warn(noise, warns, recwarn):
    _, trend, traces, level = survey((2,), 64, noise)
    plan = impedance.plan(traces, WAVELET, background=trend, noise=level, blocky=True)

    def total(traces):
        return impedance.solve(plan, traces).impedance.sum()

    jax.eval_shape(total, traces.astype(np.float32))
    assert not recwarn.list
    jax.eval_shape(jax.grad(total), traces.astype(np.float32))
    assert any("smallest jumps" in str(each.message) for each in recwarn) == warns
