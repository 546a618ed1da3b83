"""The fast solver under jit, vmap and grad, against the dense one."""

import dataclasses

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxinv import InputError, JaxinvWarning, Status, fields
from jaxinv.fields import Parameters
from jaxinv.fields.covariance import _sums
from jaxinv.fields.solvers._preconditioner import BLOCK, GIVEN
from jaxinv.fields.traced import _iterative, _layout, _solve
from tests.fields.surveys import flown, gravity, interior, noisy, stations

AT = stations(1200)
VALUES, NOISE = noisy(gravity(AT), 0.002)
FIXED = Parameters(np.array([600.0, 2000]), np.array([[0.02, 0.01], [0.1, 0.1]]), NOISE)
POINTS = interior(250)


@pytest.fixture(autouse=True)
def lattices(monkeypatch):
    """Use one wherever it can be planned, as a large survey does."""
    monkeypatch.setattr(_sums, "beats_others", lambda *_, **__: True)


def total(at, values, parameters, **options):
    model = fields.fit(at, values, parameters=parameters, **options)
    return (model.predict(POINTS) * np.cos(np.arange(POINTS[0].size))).sum(), model.status


def derivatives(arguments, moving, transform=jax.jit, **options):
    def function(*some):
        return total(*(dict(enumerate(arguments)) | dict(zip(moving, some))).values(), **options)

    numbers = tuple(range(len(moving)))
    gradient, status = transform(jax.grad(function, numbers, has_aux=True))(*(arguments[i] for i in moving))
    assert status == Status.OK
    return jax.tree.leaves(gradient)


def assert_alike(found, true):
    for a, b in zip(found, true, strict=True):
        assert np.abs(a - b).max() <= 3e-4 * np.abs(b).max()


@pytest.mark.slow
@pytest.mark.parametrize("way", ["lattice", "plain grad", "multipoles", "all pairs"])
def test_gradients_in_the_coordinates_values_and_parameters(way, x64):
    like = fields.fit(AT, VALUES, parameters=FIXED) if way == "lattice" else None
    moved = AT[0] + 20 * np.sin(AT[1]), AT[1], AT[2] - 5
    arguments = moved, VALUES, dataclasses.replace(FIXED, depths=0.9 * FIXED.depths)
    moving = (1, 2) if way == "multipoles" else (0, 1, 2)
    transform = (lambda function: function) if way == "plain grad" else jax.jit
    assert_alike(
        derivatives(arguments, moving, transform, solver="fast", like=like), derivatives(arguments, moving)
    )


@pytest.mark.slow
def test_level_lines_with_gradients_and_errors_of_their_own(x64):
    (east, north, _), line = flown(14, 50)
    at = east, north, np.full(east.size, 100.0)
    parameters = dataclasses.replace(
        FIXED, noise=np.array([NOISE, 0.3]), level_error=np.array([5 * NOISE, 0.5])
    )
    options = {"lines": line, "gradients": {"g_ez": gravity(at, "g_ez")}}
    arguments = at, noisy(gravity(at), 0.002)[0], parameters
    like = fields.fit(*arguments[:2], parameters=parameters, **options)
    found = derivatives(arguments, (0, 2), solver="fast", like=like, **options)
    assert_alike(found, derivatives(arguments, (0, 2), **options))


@pytest.mark.slow
def test_draped_layers(x64):
    arguments = AT, VALUES, dataclasses.replace(FIXED, drape=(400.0, 0.0))
    like = fields.fit(AT, VALUES, parameters=arguments[2])
    assert_alike(derivatives(arguments, (1, 2), solver="fast", like=like), derivatives(arguments, (1, 2)))


@pytest.mark.slow
def test_a_member_far_from_its_plan_or_without_numbers_fails_alone(monkeypatch, x64):
    monkeypatch.setattr(_iterative, "_STEPS", 60)
    like = fields.fit(AT, VALUES, parameters=FIXED)

    def member(weights, east, depths):
        parameters = dataclasses.replace(FIXED, depths=depths, weights=weights)
        return total((east, *AT[1:]), VALUES, parameters, solver="fast", like=like)

    easts = np.stack([AT[0], AT[0], np.r_[3e4, AT[0][1:]], np.r_[np.nan, AT[0][1:]], AT[0]])
    depths = FIXED.depths * np.array([1, 0.05, 1, 1, -1])[:, None]
    batch = jax.jit(jax.vmap(jax.value_and_grad(member, has_aux=True), (None, 0, 0)))
    (totals, status), gradients = batch(FIXED.weights, easts, depths)
    assert status.tolist() == [Status.OK, *[Status.NOT_CONVERGED] * 2, *[Status.NOT_FINITE] * 2]
    assert totals[0] == pytest.approx(total(AT, VALUES, FIXED, keep_suspects=True)[0], abs=1e-3 * NOISE)
    assert np.isnan(totals[1:]).all() and np.isfinite(gradients).all()


@pytest.mark.slow
def test_memory_does_not_grow_with_the_steps_allowed(monkeypatch, x64):
    def memory(steps):
        monkeypatch.setattr(_iterative, "_STEPS", steps)
        jax.clear_caches()
        gradient = jax.jit(jax.grad(lambda values: total(AT, values, FIXED, solver="fast")[0]))
        return gradient.lower(VALUES).compile().memory_analysis().temp_size_in_bytes

    assert memory(20) == memory(2000)


@given(st.integers(0, 2**31), st.sampled_from([20, 70, 700]))
def test_traced_patches_condition_each_station_once_on_earlier_ones(seed, count):
    rng = np.random.default_rng(seed)
    xy = rng.normal(size=(count, 2)) ** 3 * rng.choice(
        [0, 1, 1e3], 2
    )  # clustered, and perhaps in a line or a spot
    index = np.asarray(_layout._patches(xy.astype(np.float32)))
    own = index[:, GIVEN:]
    assert own.shape[1] == BLOCK and sorted(own[own >= 0]) == list(range(count))
    for number, given_rows in enumerate(index[:, :GIVEN]):
        earlier, chosen = own[:number][own[:number] >= 0], given_rows[given_rows >= 0]
        assert len(set(chosen)) == chosen.size == min(earlier.size, GIVEN) and np.isin(chosen, earlier).all()


def test_a_large_fit_without_a_plan_names_the_remedy(monkeypatch, x64):
    monkeypatch.setattr(_solve, "_MANY", 100)
    with pytest.warns(JaxinvWarning, match="like=model"):
        jax.eval_shape(lambda at: fields.fit(at, VALUES, parameters=FIXED, solver="fast"), AT)
    with pytest.raises(InputError, match="like must be a model"):
        fields.fit(AT, VALUES, like=FIXED)


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["dense", "fast"])
def test_a_batch_makes_no_batched_lapack_call_on_which_a_cpu_could_deadlock(solver, x64):
    def everything(depths):
        model = fields.fit(AT, VALUES, parameters=dataclasses.replace(FIXED, depths=depths), solver=solver)
        return (model.predict(POINTS) + model.standard_error(POINTS)).sum() + model.log_likelihood()

    text = jax.jit(jax.vmap(jax.grad(everything))).lower(np.stack([FIXED.depths] * 4)).as_text()
    calls = [line for line in text.splitlines() if "@lapack" in line]
    assert calls and all('num_batch_dims = "0"' in call for call in calls)
