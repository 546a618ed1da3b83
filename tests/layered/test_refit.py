import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxinv import InputError, JaxinvWarning, Status, impedance, layered
from tests.layered.test_invert import DT, MEDIUM, NUMBERS, noisy

pytestmark = pytest.mark.slow
NOISE = 0.01 * noisy(level=0).std(axis=1)


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    path = tmp_path_factory.mktemp("refit") / "first.nc"
    layered.invert(noisy(), DT, NUMBERS, noise=NOISE).save(path)
    return layered.load(path)


def medium(found, end=""):
    return [getattr(found, name + end) for name in ("velocity", "thickness", "ratio", "source_depth")]


def test_the_same_records_give_the_same_result(first, tmp_path):
    again = layered.refit(first, first.records)
    for name, values in first.to_xarray().items():
        assert_allclose(again.to_xarray()[name], values, atol=1e-4 * float(abs(values).max()), err_msg=name)
    again.save(tmp_path / "again.nc")
    assert layered.refit(layered.load(tmp_path / "again.nc"), first.records).status == Status.OK


@pytest.mark.parametrize("seed", range(6))
def test_another_medium_is_found(first, seed):
    rng = np.random.default_rng(seed)
    other = [np.multiply(part, 1 + rng.uniform(-0.05, 0.05, np.shape(part))) for part in MEDIUM]
    found = layered.refit(first, noisy(other, seed=seed))
    assert found.status == Status.OK
    assert (np.abs(np.hstack(medium(found)) - np.hstack(other)) < 5 * np.hstack(medium(found, "_std"))).all()


def test_records_that_need_other_layers_say_so(first):
    deeper = [*MEDIUM[0], 3600], [*MEDIUM[1], 300], [*MEDIUM[2], 2.0], MEDIUM[3]
    with pytest.warns(JaxinvWarning, match="does not explain"):
        assert layered.refit(first, noisy(deeper)).status == Status.POOR_FIT
    assert layered.refit(first, noisy(level=0.04, seed=1)).status == Status.OK


def test_gradients_are_those_of_invert_in_both_precisions(first):
    scale = np.hstack(medium(first, "_std"))

    def total(records):
        found = layered.refit(first, records)
        return (jnp.hstack(medium(found)) / scale.astype(records.dtype)).sum(), found.status

    move = NOISE[:, None] * np.random.default_rng(1).standard_normal(first.records.shape)
    batch = np.stack([first.records, np.nan * move, 0 * move])
    slopes = jax.jit(jax.vmap(jax.grad(total, has_aux=True)))
    with jax.enable_x64(True):
        gradient, status = map(np.asarray, slopes(batch))
    assert status.tolist() == [0, Status.NOT_FINITE, Status.TOO_FEW_DATA] and not gradient[1:].any()
    move = gradient[0] * NOISE[:, None] ** 2 / np.linalg.norm(gradient[0] * NOISE[:, None]) + 0.01 * move
    for solve, step, rtol in (
        (lambda records: layered.refit(first, records), 1e-2, 1e-5),
        (lambda records: layered.invert(records, DT, NUMBERS, noise=NOISE), 0.1, 1e-3),
    ):
        ahead, behind = (np.hstack(medium(solve(first.records + h * move))) for h in (step, -step))
        assert_allclose((gradient[0] * move).sum(), ((ahead - behind) / scale).sum() / (2 * step), rtol=rtol)
    single, said = slopes(batch.astype(np.float32))
    assert said.tolist() == status.tolist()
    assert_allclose(single, gradient, atol=2e-3 * np.abs(gradient).max())


def test_messages(first):
    for inversion, records, message in [
        (first, first.records[:, :100], r"shape \(2, 512\)"),
        (first, np.nan * first.records, "NaN"),
        (first.records, first.records, "result of layered.invert"),
        (dataclasses.replace(first, _sizes=None), first.records, "Make it again"),
    ]:
        with pytest.raises(InputError, match=message):
            layered.refit(inversion, records)
    with pytest.raises(InputError, match="then layered.refit"):
        jax.jit(lambda records: layered.invert(records, DT, NUMBERS))(first.records)


def test_float32_cuts_the_wavelet_of_noise_free_records_where_float64_does():
    pulse = impedance.ricker(25, 0.002).values
    records = layered.forward(
        [1500, 2100, 2600], [90, 120], [1.8, 1.5], 25, pulse, 0.002, [0, 0.04], samples=300
    )
    exact = layered.invert(records, 0.002, [0, 0.04])
    single = layered.refit(exact, jnp.asarray(records, jnp.float32))
    assert single.status == Status.OK and single.wavelet_std.dtype == np.float32
    assert_allclose(single.wavelet_std, exact.wavelet_std, atol=0.02 * exact.wavelet_std.max())
