"""Float32 at the ends of its range: tiny spheres, radii in metres, narrow peaks and quiet spectra."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxinv import Status, aerosol
from jaxinv.aerosol import Distribution

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
WAVELENGTH = np.array([0.34, 0.44, 0.675, 0.87, 1.02])


def test_spheres_of_any_size():
    x, m = np.geomspace(1e-7, 3e4, 16, dtype=np.float32), np.complex64(1.5 + 0.01j)
    found, exact = jax.jit(aerosol.mie)(m, x), aerosol.mie(m, x.astype(float))
    for name in ("qsca", "qabs", "g"):
        np.testing.assert_allclose(getattr(found, name), getattr(exact, name), rtol=1e-4)


@pytest.mark.parametrize(
    ("make", "parameters", "radius"),
    [
        (Distribution.junge, [7, 1e-8, 1e-6], 4 / 3 * 1e-8 * (1 - 1e-6) / (1 - 1e-8)),
        (Distribution.gamma, [1e5, 1e-10], (1e5 + 3) * 1e-10),
        (Distribution.normal, [1e-5, 1e-9], 1e-5),
    ],
)
def test_effective_radii_in_metres(make, parameters, radius):
    found = jax.jit(lambda p: make(*p).effective_radius)(jnp.array(parameters))
    assert found.dtype == np.float32 and float(found) == pytest.approx(radius, rel=2e-5, abs=0)


@pytest.mark.slow
def test_a_spectrum_too_quiet_for_float32_says_so():
    depth = np.tile(0.5 * WAVELENGTH**-1.5, (2, 1)).astype(np.float32)
    noise = np.array([[1e-2], [1e-5]], np.float32)
    found = jax.jit(lambda depth: aerosol.retrieve(WAVELENGTH, depth, noise=noise))(depth)
    exact = aerosol.retrieve(WAVELENGTH, depth[0].astype(float), noise=1e-2)
    assert found.status.tolist() == [Status.OK, Status.SINGULAR]
    assert found.std.fine_volume[0] == pytest.approx(exact.std.fine_volume, rel=2e-3)


def test_numpy_calls_inside_jit_are_float64_constants():
    def total():
        smoke = Distribution.lognormal(0.1, 1.5)
        parts = (
            aerosol.molecular_optical_depth(WAVELENGTH),
            smoke.density(WAVELENGTH, "dV/dlnr"),
            smoke.volume,
        )
        assert not any(isinstance(part, jax.Array) for part in parts)
        return sum(parts)

    np.testing.assert_allclose(jax.jit(lambda factor: factor * total())(2.0), 2 * total(), rtol=1e-6)


def test_derivatives_of_mie_are_right_or_nan_and_spoil_no_other_sphere():
    x = np.float32([3, 80, 2000])

    def qext(real):
        return aerosol.mie(real + 0.01j, x).qext

    exact = (qext(1.5 + 1e-6) - qext(1.5 - 1e-6)) / 2e-6
    for mode in jax.jacfwd, jax.jacrev:
        slopes = jax.jit(mode(qext))(1.5)
        np.testing.assert_allclose(slopes, [*exact[:2], np.nan], rtol=1e-3)
    second = jax.jit(jax.hessian(qext))(1.5)
    assert np.isfinite(second).tolist() == [True, True, False]
