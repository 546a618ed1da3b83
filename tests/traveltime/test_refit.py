import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxinv import InputError, JaxinvWarning, Status, traveltime
from tests.traveltime.test_refraction import level_times

SHOT, GEOPHONE = (7e6 + x.ravel() for x in np.meshgrid([-2.1, 47.3, 98.2], np.arange(0.0, 97, 3)))
OFFSET, SIGMA = np.abs(GEOPHONE - SHOT), 5e-4
CLEAN = level_times(OFFSET, [400, 1400, 3500], [4, 10])


def noise(seed):
    return np.random.default_rng(seed).normal(0, SIGMA, OFFSET.size)


def fitted(times):
    return traveltime.refraction(SHOT, GEOPHONE, times, sigma=SIGMA, layers=3)


def layers(found, end=""):
    return [getattr(found, name + end) for name in ("velocity", "depth", "dip")]


@jax.jit
def moved(first, times, move):
    def solve(times):
        found = traveltime.refit(first, times)
        return jnp.hstack(layers(found)), found.status

    return jax.jvp(solve, (times,), (move,), has_aux=True)


@pytest.fixture(scope="module")
def first():
    return fitted(CLEAN + noise(0))


@pytest.mark.filterwarnings("ignore:Interface 1 was not shot both ways")
@pytest.mark.parametrize("count", [1, 2, 3])
def test_the_same_times_give_the_same_result(count, first, tmp_path):
    if count < 3:
        times = level_times(OFFSET, [400, 1400][:count], [6][: count - 1]) + noise(1)
        first = traveltime.refraction(
            0, OFFSET, times, layers=count, shot_elevation=1, geophone_elevation=0.9
        )
    first.save(tmp_path / "first.nc")
    again = traveltime.refit(traveltime.load(tmp_path / "first.nc"), first.time).to_xarray()
    for name, values in first.to_xarray().items():
        assert_allclose(again[name], values, rtol=1e-5, atol=1e-7, err_msg=name)


def test_other_times_give_what_a_new_fit_gives(first):
    times = level_times(OFFSET, [420, 1330, 3700], [3.8, 10.6]) + noise(2)
    found, expected = traveltime.refit(first, times), fitted(times)
    assert found.status == Status.OK
    assert_allclose(np.hstack(layers(found)), np.hstack(layers(expected)), rtol=1e-4, atol=1e-4)


@pytest.mark.slow
def test_derivatives_are_those_of_refraction(first):
    move, scale = noise(3), np.hstack(layers(first, "_std"))
    with jax.enable_x64(True):
        values, slope, _ = map(np.asarray, moved(first, first.time, move))
    ahead, behind = (np.hstack(layers(fitted(first.time + h * move))) for h in (1e-2, -1e-2))
    assert_allclose(slope / scale, (ahead - behind) / 2e-2 / scale, atol=1e-3)
    single = moved(first, first.time.astype(np.float32), move.astype(np.float32))
    assert single[2] == Status.OK
    assert_allclose(np.stack(single[:2]) / scale, np.stack([values, slope]) / scale, atol=1e-3)


@pytest.mark.slow
def test_derivatives_hold_when_a_crossover_rests_on_a_pick(first, x64):
    scale, ties = np.hstack(layers(first, "_std")), 0
    for seed in range(60):
        times, move = CLEAN + 1.5 * noise(seed), noise(seed + 100)
        (_, slope, status), ahead, behind = (moved(first, times + h * move, move) for h in (0, 1e-5, -1e-5))
        assert status == Status.OK
        assert_allclose(slope / scale, (ahead[0] - behind[0]) / 2e-5 / scale, atol=1e-4)
        # Levenberg-Marquardt alone stalls just short of such a minimum.
        ties += 1e-8 < fitted(times).rms / traveltime.refit(first, times).rms - 1 < 1e-4
    assert ties


@pytest.mark.slow
def test_bad_members_say_so_and_spoil_no_gradient(first):
    batch = np.stack([first.time, np.nan * CLEAN, OFFSET / 400, 0 * CLEAN, CLEAN + 3 * noise(1)]).astype(
        np.float32
    )

    def total(gain):
        found = jax.vmap(lambda times: traveltime.refit(first, times + gain * batch[0]))(batch)
        return jnp.where(found.status == 0, found.velocity[:, 0], 0).sum(), found.status

    slope, status = jax.grad(total, has_aux=True)(0.0)
    assert status.tolist() == [0, Status.NOT_FINITE, Status.SINGULAR, Status.SINGULAR, Status.POOR_FIT]
    assert_allclose(slope, -first.velocity[0], rtol=1e-3)  # speeds go as one over the times
    with pytest.warns(JaxinvWarning, match="refit failed"):
        traveltime.refit(first, batch[2].astype(float))


def test_messages(first, tmp_path):
    dataclasses.replace(first, sigma=None, sigma_given=None, points=None).save(tmp_path / "older.nc")
    for result, times, message in [
        (first, CLEAN[:5], r"shape \(99,\)"),
        (CLEAN, CLEAN, "result of traveltime.refraction"),
        (traveltime.load(tmp_path / "older.nc"), CLEAN, "Make it again"),
    ]:
        with pytest.raises(InputError, match=message):
            traveltime.refit(result, times)
    with pytest.raises(InputError, match="then traveltime.refit"):
        jax.jit(lambda times: traveltime.refraction(0, OFFSET, times))(CLEAN)
