"""Fits of bodies and interfaces solved again, and their derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxinv import InputError, JaxinvWarning, SolveError, Status, bodies

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
RNG = np.random.default_rng(0)
POINTS = RNG.uniform([-1e3, -1e3, 0], [1e3, 1e3, 30], (60, 3)).T + [[5e5], [7e6], [0]]
NOISE, PUSH = RNG.normal(size=(2, 60))
LINE = (np.linspace(-3000, 3000, 60), 0, 5)
BASIN = 0.13 - 3 / (1 + (LINE[0] / 700) ** 2)  # its flanks press against the ceiling
FLOOR = {"contrast": 400, "level": 0, "ceiling": 0}


def sphere(east=100.0, depth=300.0, radius=150.0):
    return bodies.gravity(POINTS, "sphere", [5e5 + east, 7e6, -depth, radius], 500) + 3 + 0.03 * NOISE


def fit(values, sigma=0.03):
    return bodies.fit(POINTS, values, "sphere", sigma=sigma, fixed={"density": 500})


def numbers(result):
    return [*result.bodies[0].values(), *result.errors[0].values(), result.regional["level"], result.misfit]


@pytest.fixture(scope="module")
def first():
    return fit(sphere())


@pytest.fixture(scope="module")
def basin():
    return bodies.fit_interface(LINE, BASIN + 0.04 * NOISE, sigma=0.05, **FLOOR)


@pytest.mark.slow
def test_new_values_give_what_a_new_search_gives(first, tmp_path):
    rng = np.random.default_rng(1)
    for change in [np.ones(3), *rng.uniform(0.7, 1.3, (4, 3))]:
        values = sphere(*change * [100, 300, 150])
        found, fresh = bodies.refit(first, values), fit(values)
        assert found.status == Status.OK and list(found.bodies[0]) == list(fresh.bodies[0])
        for name, error in fresh.errors[0].items():
            assert found.bodies[0][name] == pytest.approx(fresh.bodies[0][name], abs=1e-3 * error)
        np.testing.assert_allclose(found.covariance, fresh.covariance, rtol=1e-2)
    np.testing.assert_array_equal(found.residuals()["observed"], values)
    found.report(tmp_path / "page.html")
    assert "<img" in (tmp_path / "page.html").read_text(encoding="utf-8")
    with pytest.warns(JaxinvWarning, match="do not explain the data"):
        assert bodies.refit(found, values, sigma=0.003).status == Status.POOR_FIT


@pytest.mark.slow
def test_derivatives_match_differences_of_the_search(first, x64):
    def solved(step):
        return jnp.stack(numbers(bodies.refit(first, sphere() + step * PUSH, sigma=0.03 + step)))

    slopes = jax.jit(jax.jacfwd(solved))(0.0)
    ahead, behind = (np.array(numbers(fit(sphere() + step * PUSH, 0.03 + step))) for step in (2e-4, -2e-4))
    np.testing.assert_allclose(slopes, (ahead - behind) / 4e-4, rtol=2e-3)


@pytest.mark.slow
def test_an_unknown_on_its_bound_stays_there(x64):
    slope = 1e-3 * (POINTS[0] - 5e5) + 1e-3 * NOISE  # a point mass flees as far as it may
    with pytest.warns(JaxinvWarning, match="at its limit for the easting"):
        edge = bodies.fit(POINTS, slope, "point", fixed={"northing": 7e6, "upward": -500})

    def solved(step):
        body = bodies.refit(edge, jnp.asarray(slope) + step * PUSH).bodies[0]
        return jnp.stack([body["easting"], body["density"]])

    both = jax.jit(lambda step: jax.jvp(solved, (step,), (1.0,)))
    (_, slopes), (ahead, _), (behind, _) = jax.device_get([both(step) for step in (0.0, 1e-4, -1e-4)])
    assert slopes[0] == 0 and slopes[1] == pytest.approx((ahead - behind)[1] / 2e-4, rel=1e-5)


@pytest.mark.slow
def test_float32_batch_with_failures_and_the_result_as_an_argument(first):
    gap = np.where(np.arange(60) == 7, np.nan, sphere())
    batch = np.array([sphere(130, 350), gap, sphere() + 1e6], np.float32)  # the last has lost its digits

    def total(gain, result):
        found = jax.vmap(lambda values: bodies.refit(result, gain * values, sigma=0.03 * gain))(batch[::2])
        lost = bodies.refit(result, batch[1] + gain)
        mass = jnp.append(found.bodies[0]["mass"], lost.bodies[0]["mass"])
        status = jnp.append(found.status, lost.status)
        return jnp.where(status == Status.OK, mass, 0).sum(), (mass, status)

    slope, (mass, status) = jax.jit(jax.grad(total, has_aux=True))(1.0, first)
    assert status.tolist() == [Status.OK, Status.NOT_CONVERGED, Status.NOT_FINITE] and np.isnan(mass[2])
    assert mass.dtype == np.float32 and float(slope) == pytest.approx(
        float(mass[0]), rel=1e-3
    )  # mass is linear in the data
    assert float(mass[0]) == pytest.approx(fit(sphere(130, 350)).bodies[0]["mass"], rel=1e-4)


@pytest.mark.slow
def test_interface_gives_what_a_new_inversion_gives(basin):
    for gain in (1, 0.7, 1.3):
        values = gain * BASIN + 0.04 * NOISE
        found, fresh = bodies.refit(basin, values), bodies.fit_interface(LINE, values, sigma=0.05, **FLOOR)
        assert (np.abs(found.upward - fresh.upward) < 0.05 * fresh.error).all() and found.upward.max() == 0
        assert found.misfit == pytest.approx(1, abs=1e-8) and found.alpha == pytest.approx(
            fresh.alpha, rel=0.05
        )
        np.testing.assert_allclose(found.error, fresh.error, rtol=0.03)
    assert found.plot().axes and found.summary["contrast"] == 400
    with pytest.warns(JaxinvWarning, match="flat interface"):
        flat = bodies.refit(basin, 0.01 * NOISE)
    assert flat.status == Status.NO_ROOT and not flat.upward.any()
    np.testing.assert_allclose(bodies.refit(flat, values).upward, found.upward, atol=1e-4)
    with pytest.raises(SolveError, match="No interface"):
        bodies.refit(basin, -BASIN)


@pytest.mark.slow
def test_interface_derivatives_match_differences_of_the_inversion(basin, x64):
    def solved(solve, step, values=basin.data.values):
        found = solve(values + 0.05 * step * PUSH, contrast=400 + 10 * step)
        return jnp.append(found.upward, jnp.log(found.alpha)), found.status

    def again(values, contrast):
        return bodies.refit(basin, values, contrast=contrast)

    def afresh(values, contrast):
        return bodies.fit_interface(LINE, values, sigma=0.05, **FLOOR | {"contrast": contrast})

    derivative = jax.jit(jax.jacfwd(lambda step, values: solved(again, step, values), has_aux=True))
    slopes, status = jax.device_get(derivative(0.0, basin.data.values))
    assert status == Status.OK and (slopes == 0).any() and abs(slopes[-1]) > 0.01
    differences = np.asarray(solved(afresh, 1e-3)[0] - solved(afresh, -1e-3)[0]) / 2e-3
    assert np.abs(slopes - differences).max() < 0.02 * np.abs(slopes).max()  # the inversion stops at 1 %
    assert slopes[-1] == pytest.approx(differences[-1], rel=0.05)


@pytest.mark.slow
def test_failed_interfaces_spoil_no_gradient_in_float32(basin):
    batch = np.array([basin.data.values, -BASIN, np.nan * BASIN, 0 * BASIN], np.float32)

    def depth(contrast, result):
        found = jax.vmap(lambda values: bodies.refit(result, values, contrast=contrast))(batch)
        return jnp.nansum(found.upward), found.status

    (value, status), slope = jax.jit(jax.value_and_grad(depth, has_aux=True))(400.0, basin)
    assert status.tolist() == [Status.OK, Status.NOT_CONVERGED, Status.NOT_FINITE, Status.NO_ROOT]
    ahead, behind = (bodies.refit(basin, basin.data.values, contrast=c).upward.sum() for c in (400.1, 399.9))
    assert float(value) == pytest.approx(ahead / 2 + behind / 2, rel=1e-4)
    assert float(slope) == pytest.approx((ahead - behind) / 0.2, rel=1e-3)


def test_bad_arguments_are_named(first):
    for arguments, options, message in [
        ((None, NOISE), {}, "result of bodies.fit"),
        ((first, np.ones((2, 60))), {}, "60 stations.*vmap"),
        ((first, np.nan * NOISE), {}, "values holds 60 NaN"),
        ((first, NOISE), {"sigma": 0}, "sigma must be positive"),
        ((first, NOISE), {"contrast": 300}, "goes with an interface"),
    ]:
        with pytest.raises(InputError, match=message):
            bodies.refit(*arguments, **options)
    with pytest.raises(InputError, match=r"Fit\.plot does not work under jit"):
        jax.jit(lambda result: result.plot())(first)
    assert list(jax.tree.map(float, first.bodies)[0]) != list(first.bodies[0])
    assert list(jax.device_get(first).bodies[0]) == list(first.bodies[0])
