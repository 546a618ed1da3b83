"""Plans and solves: against dense algebra and finite differences, in batches, and in float32."""

import functools
import runpy
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import lsq_linear

from jaxinv import InputError, JaxinvWarning, SolveError, Status, bodies, volume
from jaxinv.volume.solvers import _spectrum
from tests.traceable.cases_volume import BLOCK, GRAVITY, MESH, MODEL, NOISE, POINTS, plan
from tests.volume import test_invert
from tests.volume.test_invert import dense, distance  # noqa: F401

SOLVE = jax.jit(volume.solve)


def test_solutions_are_those_of_dense_algebra(dense):  # noqa: F811
    (A, R), values, sigma = dense, test_invert.VALUES, test_invert.SIGMA
    options = {"sigma": sigma, "mesh": test_invert.MESH}
    free = volume.solve(volume.plan(test_invert.POINTS, **options), values)
    assert distance(free.model, np.linalg.solve(A.T @ A + free.alpha * R, A.T @ values / sigma)) < 1e-8
    assert np.mean((A @ free.model.ravel() - values / sigma) ** 2) == pytest.approx(1, abs=1e-8)

    bounded = volume.solve(volume.plan(test_invert.POINTS, lower=0, upper=150, **options), values)
    model = bounded.model.ravel()
    slope = (A.T @ (A @ model - values / sigma) + bounded.alpha * R @ model) / np.abs(
        bounded.alpha * R @ model
    ).max()
    low, high = model < 1e-9, model > 150 - 1e-9
    assert low.sum() > 100 and high.any() and bounded.misfit == pytest.approx(1, abs=1e-6)
    assert np.abs(slope[~low & ~high]).max() < 1e-5 and slope[low].min() > -1e-5 and slope[high].max() < 1e-5


@pytest.mark.parametrize("options", [{"regional": "plane", "reference": 20.0}, {"compact": 1, "lower": 0}])
def test_numpy_values_give_what_invert_gives(options):
    ours = volume.solve(plan(**options), GRAVITY)
    theirs = volume.invert(POINTS, GRAVITY, sigma=0.01, mesh=MESH, **options)
    assert distance(ours.model, theirs.model) < 0.005 and ours.alpha == pytest.approx(theirs.alpha, rel=0.03)
    assert ours.regional == pytest.approx(theirs.regional, abs=1e-4) and ours.total == pytest.approx(
        theirs.total, rel=0.01
    )
    assert [type(leaf) for leaf in jax.tree.leaves(ours)] == [type(leaf) for leaf in jax.tree.leaves(theirs)]
    predicted = bodies.prism_gravity(POINTS, MESH.prisms, ours.model)
    np.testing.assert_allclose(
        ours.predicted, predicted + ours._level_fitted * ours.regional["level"], atol=1e-8
    )
    assert ours.misfit == pytest.approx(np.mean((ours.residuals()["residual"] / 0.01) ** 2))


@pytest.mark.parametrize(
    "options",
    [
        {"regional": "constant"},
        pytest.param({"compact": 3, "lower": -10, "upper": 150}, marks=pytest.mark.slow),
    ],
)
def test_forward_and_reverse_derivatives_match_finite_differences(options, x64):
    def outputs(x):
        result = volume.solve(plan(**options), x[:36], reference=x[36], misfit=x[37])
        return jnp.stack(
            [result.total, result.model[2, 4, 4], result.alpha, result.predicted[7], result.misfit]
        )

    x = np.append(GRAVITY, [5.0, 1.2])
    step = 1e-6 * x * np.random.default_rng(0).normal(size=x.size)
    pushed = jax.jit(lambda x: jax.jvp(outputs, (x,), (step,)))
    expected = (pushed(x + step)[0] - pushed(x - step)[0]) / 2
    np.testing.assert_allclose(pushed(x)[1], expected, rtol=1e-3, atol=1e-16)
    np.testing.assert_allclose(jax.jit(jax.jacrev(outputs))(x) @ step, expected, rtol=1e-3, atol=1e-16)


@given(st.integers(0, 2**31), st.floats(1e-3, 10))
def test_scaling_the_values_and_their_errors_scales_the_model(seed, factor):
    values = GRAVITY + 0.005 * np.random.default_rng(seed).normal(size=36)
    first, second = (volume.solve(plan(lower=0), c * values, misfit=1.5 * c**2) for c in (1, factor))
    assert distance(second.model, factor * first.model) < 1e-6 and first.model.min() == 0


def test_failed_members_spoil_neither_the_others_nor_a_shared_gradient():
    def loss(gain, values):
        result = jax.vmap(
            lambda one: volume.solve(plan(lower=0, upper=400), one, reference=gain * MODEL, misfit=gain)
        )(values)
        return jnp.where(result.status == 0, result.total / 1e9 + result.misfit, 0).sum(), result

    gradient = jax.grad(loss, has_aux=True)
    batch = jnp.asarray([GRAVITY, np.nan * GRAVITY, -10 * GRAVITY, GRAVITY])
    (slope, result), (clean, _) = gradient(1.0, batch), gradient(1.0, batch[jnp.zeros(4, int)])
    assert result.status.tolist() == [Status.OK, Status.NOT_FINITE, Status.INFEASIBLE, Status.OK]
    assert np.isnan(result.model[1]).all() and abs(2 * slope / clean - 1) < 1e-4


@pytest.mark.parametrize("options", [{}, {"lower": 0}])
def test_the_misfit_follows_its_target_and_not_the_values(options):
    gradient = jax.grad(lambda *x: volume.solve(plan(**options), x[0], misfit=x[1]).misfit, (0, 1))
    in_values, in_target = gradient(jnp.asarray(GRAVITY), 1.0)
    assert np.abs(0.01 * in_values).max() < 1e-3 and abs(in_target - 1) < 1e-2


def test_a_reference_that_fits_is_returned_with_its_derivative():
    def total(reference):
        result = volume.solve(plan(), jnp.asarray(0.005 * NOISE), reference=reference)
        return result.total, result

    slope, result = jax.grad(total, has_aux=True)(0.01)
    assert result.status == Status.NO_ROOT and result.alpha == np.inf
    assert float(slope) == pytest.approx(MESH.volumes.sum()) and np.allclose(result.model, 0.01)
    with pytest.warns(JaxinvWarning, match="already fits"):
        assert volume.solve(plan(), 0.005 * NOISE).status == Status.NO_ROOT
    with pytest.raises(SolveError, match="within the bounds.*misfit="):
        volume.solve(plan(lower=0, regional="none"), -GRAVITY)


def test_data_that_contradict_each_other_are_a_poor_fit():
    twice, values = volume.plan(POINTS[:, np.arange(36) // 2], sigma=0.01, mesh=MESH), GRAVITY
    assert SOLVE(twice, values).status != Status.OK
    with pytest.raises(SolveError, match="No model was found"):
        volume.solve(twice, values)


@pytest.mark.parametrize(("signal", "status"), [(1e2, Status.OK), (1e4, Status.OK), (1e7, Status.SINGULAR)])
def test_float32_is_right_or_says_so_however_precise_the_data(signal, status):
    clean = bodies.prism_gravity(POINTS, BLOCK, 500)
    sigma = clean.max() / signal
    values, precise = (clean + sigma * NOISE).astype(np.float32), plan(sigma=sigma)
    result, exact = SOLVE(precise, values), volume.solve(precise, values)
    assert result.status == status and result.model.dtype == np.float32 and exact.model.dtype == np.float64
    assert status or (distance(result.model, exact.model) < 1e-4 and abs(result.misfit - 1) < 0.01)


def test_float32_values_stay_float32_in_64_bit_mode(x64):
    result = volume.solve(plan(), jnp.asarray(GRAVITY, np.float32), alpha=1e-3)
    assert result.model.dtype == result.total.dtype == result.data.values.dtype == np.float32
    assert distance(result.model, volume.solve(plan(alpha=1e-3), GRAVITY).model) < 1e-4


@pytest.mark.parametrize("options", [{}, pytest.param({"lower": 0}, marks=pytest.mark.slow)])
def test_leading_eigenvectors_give_the_solution_and_gradient_of_all(options, monkeypatch, x64):
    options = options | {"regional": "none"}  # the estimate of a level depends on the spectrum

    def mass(values, plan):
        result = volume.solve(plan, values)
        return result.total, result

    both = jax.jit(jax.grad(mass, has_aux=True))
    slope, exact = both(GRAVITY, plan(**options))
    monkeypatch.setattr(_spectrum, "_MOST_COMPLETE", 20)
    monkeypatch.setattr(_spectrum, "_RANK", 12)
    partial = volume.plan(POINTS, sigma=0.01, mesh=MESH, method="fft", **options)
    found, result = both(GRAVITY, partial)
    assert result.status == Status.OK and distance(result.model, exact.model) < 1e-6
    assert (
        distance(found, slope) < 1e-4 and distance(volume.solve(partial, GRAVITY).model, exact.model) < 0.01
    )


def test_a_fixed_alpha_gives_bounded_least_squares():
    unweighted = plan(lower=0, upper=100, length=0, weighting="none", alpha=1e-4, regional="none")
    penalty = np.diag(np.sqrt(1e-4 * MESH.volumes.ravel() / MESH.volumes.min()))
    stack = np.vstack([volume.operator(MESH, POINTS).matrix / 0.01, penalty])
    best = lsq_linear(stack, np.pad(GRAVITY / 0.01, (0, MESH.size)), (0, 100), "bvls")
    assert distance(volume.solve(unweighted, GRAVITY).model, best.x) < 1e-5


def test_a_grid_of_values_and_the_warnings_of_a_plan_are_kept():
    with pytest.warns(JaxinvWarning, match="read as kg/m³"):
        gridded = volume.plan(POINTS.reshape(3, 6, 6), sigma=np.full((6, 6), 0.01), mesh=MESH, reference=0.3)
    result = volume.solve(gridded, GRAVITY.reshape(6, 6))
    assert "read as kg/m³" in result.warnings[0] and result.predicted.shape == (36,)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: volume.plan(POINTS, mesh=MESH), "needs sigma"),
        (lambda: volume.solve(MESH, GRAVITY), "result of volume.plan"),
        (lambda: volume.solve(plan(), np.nan * GRAVITY), "values holds 36 NaN"),
        (lambda: SOLVE(plan(), np.ones((2, 36))), "36 stations.*jax.vmap"),
        (lambda: SOLVE(plan(), GRAVITY, alpha=np.ones(2)), "alpha must be one number"),
        (lambda: SOLVE(plan(), GRAVITY, reference=np.ones(5)), "reference has the shape"),
        (lambda: volume.solve(plan(), GRAVITY, alpha=1, misfit=1), "not both"),
        (lambda: volume.solve(plan(), GRAVITY, lower=0), "Give volume.plan a bound"),
        (lambda: volume.solve(plan(lower=0), GRAVITY, upper=-10), "No value lies between"),
        (lambda: jax.jit(functools.partial(volume.invert, POINTS))(GRAVITY), "then volume.solve"),
        (lambda: jax.jit(lambda x: volume.solve(plan(), x).plot())(GRAVITY), "Inversion.plot does not work"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()


@pytest.mark.slow
def test_a_network_learns_a_reference_through_the_solve():
    before, after, misfit = runpy.run_path(Path(__file__).parents[2] / "examples/train_through_volume.py")[
        "main"
    ]()
    assert after < 0.7 * before and misfit < 1.01


def test_a_plan_that_a_float32_function_closed_over_still_serves_float64():
    east, north = np.random.default_rng(0).uniform(0, 1000, (2, 30))
    values = 300**3 / ((east - 500) ** 2 + (north - 500) ** 2 + 300**2) ** 1.5
    plan = volume.plan((east, north, 10.0), sigma=0.01, topography=0, cell=250)
    total = jax.jit(lambda values: volume.solve(plan, values).total)
    assert float(total(values)) == pytest.approx(volume.solve(plan, values).total, rel=1e-3)
