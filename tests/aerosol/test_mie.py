import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import jve, yv

from jaxinv import InputError
from jaxinv.aerosol import mie, molecular_optical_depth, rayleigh


def from_bessel_functions(m, x):
    """Qext, Qsca and g by the textbook formulas, with no recurrence."""
    n = np.arange(int(x + 4.05 * x ** (1 / 3) + 2) + 1)
    psi = np.sqrt(np.pi * x / 2) * jve(n + 0.5, x)
    xi = psi + 1j * np.sqrt(np.pi * x / 2) * yv(n + 0.5, x)
    inner, n = jve(n + 0.5, m * x), n[1:]
    d = inner[:-1] / inner[1:] - n / (m * x)
    a, b = ((f * psi[1:] - psi[:-1]) / (f * xi[1:] - xi[:-1]) for f in (d / m + n / x, d * m + n / x))
    qext, qsca = (2 / x**2 * ((2 * n + 1) * t).sum() for t in ((a + b).real, abs(a) ** 2 + abs(b) ** 2))
    near = (n * (n + 2) / (n + 1))[:-1] * (a[:-1] * a[1:].conj() + b[:-1] * b[1:].conj()).real
    forward = near.sum() + ((2 * n + 1) / (n * (n + 1)) * (a * b.conj()).real).sum()
    return qext, qsca, 4 / x**2 * forward / qsca


def random_spheres(count):
    rng = np.random.default_rng(1)
    m = rng.uniform(1.05, 2.5, count) + 1j * 10 ** rng.uniform(-6, 0.3, count)
    return m, 10 ** rng.uniform(-1, 2.8, count)


def test_wiscombe_cases(data):
    cases = pd.read_csv(data / "aerosol" / "wiscombe_miev0_cases.csv").query("case >= 5")
    q = mie((cases.m_real + 1j * cases.m_imag).to_numpy(), cases.x.to_numpy())
    assert len(cases) == 15
    np.testing.assert_allclose(q.qext, cases.Qext, rtol=1e-6)
    np.testing.assert_allclose(q.qsca, cases.Qsca, rtol=1e-6)
    np.testing.assert_allclose(q.g, cases.g, rtol=0, atol=1e-6)


def test_many_blocks_match_bessel_functions():
    m, x = random_spheres(1200)
    q = mie(m, x)
    expected = np.array([from_bessel_functions(*sphere) for sphere in zip(m[::12], x[::12])]).T
    np.testing.assert_allclose(np.array([q.qext, q.qsca, q.g])[:, ::12], expected, rtol=1e-8)


def test_several_pieces_and_one_giant_keep_their_order():
    x = np.random.default_rng(0).uniform(0.1, 2, 40_000)
    x[123] = 3000
    picked = np.r_[123, np.arange(0, x.size, 1000)]
    expected = [from_bessel_functions(1.5 + 0.01j, size)[0] for size in x[picked]]
    np.testing.assert_allclose(mie(1.5 + 0.01j, x).qext[picked], expected, rtol=1e-8)


def test_matches_miepython():
    import miepython

    m, x = random_spheres(1200)
    q = mie(m, x)
    expected = np.array(miepython.efficiencies_mx(m[:200].conj(), x[:200]))[[0, 1, 3]]
    np.testing.assert_allclose(np.array([q.qext, q.qsca, q.g])[:, :200], expected, rtol=1e-8)


@pytest.mark.parametrize("x", [np.pi, 2 * np.pi, 4.493409457909064, np.pi / 1.5, 1.0, 229.0, 230.0, 1e4])
def test_zeros_of_psi_and_ends_of_segments(x):
    q = mie(1.5, x)
    np.testing.assert_allclose([q.qext, q.qsca, q.g], from_bessel_functions(1.5 + 0j, x), rtol=1e-8)
    assert q.qabs == 0


@pytest.mark.parametrize("m", [1.33, 0.75, 1.5 + 1j, 1.5 + 1e-9j])
@pytest.mark.parametrize("x", [1e-3, 1e-8])
def test_small_spheres(m, x):
    q, ratio = mie(m, x), (m * m - 1) / (m * m + 2)
    g = 1.5 * x * x * (((m * m + 2) * (m * m + 3)) / (45 * (2 * m * m + 3)) * 2).real
    expected = [8 / 3 * x**4 * abs(ratio) ** 2, 4 * x * np.imag(ratio), g]
    np.testing.assert_allclose([q.qsca, q.qabs, q.g], expected, rtol=5e-6)


@given(st.floats(0.5, 4), st.floats(0, 3), st.floats(-3, 3))
def test_physical_bounds_and_either_sign(real, imag, exponent):
    q = mie([complex(real, imag), complex(real, -imag), 1.4], [10**exponent, 10**exponent, 500])
    alone = mie(complex(real, imag), 10**exponent)
    assert q.qext[0] == q.qext[1] and q.g[0] == q.g[1]
    assert q.qabs[0] >= 0 and q.qsca[0] >= 0 and abs(q.g[0]) <= 1
    assert q.qext[0] == pytest.approx(alone.qext, rel=1e-10, abs=1e-25)


def test_shapes_and_zero_size():
    q = mie([[1.3], [1.5 + 0.1j]], [0, 1, 2])
    assert q.qext.shape == (2, 3) and q.qext.dtype == np.float64
    assert not q.qext[:, 0].any() and not q.g[:, 0].any()
    assert mie(1.5, []).qext.shape == (0,)


def outputs(p):
    q = mie(p[0] + 1j * p[1], p[2])
    return jnp.stack([q.qext, q.qsca, q.qabs, q.g])


def test_gradients_match_differences_and_a_bad_sphere_spoils_no_other(x64):
    good = np.array([[1.5, 0.01, 1e-3], [1.33, -1e-3, 30], [0.75, 0.1, 700], [10, 10, 2], [1.5, 0.01, 1e4]])
    spheres = np.vstack([good, [[1.5, 0, np.nan], [1.5, 0, 1e9]]])
    slopes = np.asarray(jax.jit(jax.vmap(jax.jacrev(outputs)))(spheres))
    for at in range(3):
        step = np.where(np.arange(3) == at, 1e-6 * np.minimum(np.abs(good), 10), 0)
        ahead, behind = (np.asarray(outputs(p.T)) for p in (good + step, good - step))
        change = slopes[:5, :, at].T * step[:, at]
        assert np.all(np.abs(change - (ahead - behind) / 2) <= 1e-5 * np.abs(change) + 3e-13 * np.abs(ahead))


def test_single_precision_and_traced_limits():
    x = np.array([1e-3, 0.1, 3, 100, 3000, -1, np.inf], np.float32)
    q, exact = jax.jit(mie)(np.complex64(1.5 + 0.01j), x), mie(1.5 + 0.01j, x[:5])
    assert q.qext.dtype == np.float32 and np.isnan(q.qext[5:]).all()
    np.testing.assert_allclose(
        [q.qext[:5], q.qsca[:5], q.g[:5]], [exact.qext, exact.qsca, exact.g], rtol=2e-4
    )


@pytest.mark.parametrize(
    ("m", "x", "message"),
    [(1.5, -1, "between 0"), (1.5, 1e6, "one unit"), (1.5, np.nan, "NaN"), (0, 1, "not zero"),
     ("glass", 1, "number"), ([1.3, 1.4], [1, 2, 3], "broadcast")],
)  # fmt: skip
def test_bad_input(m, x, message):
    with pytest.raises(InputError, match=message):
        mie(m, x)


def test_rayleigh_intensity_integrates_to_the_mie_cross_section():
    cosine, weights = np.polynomial.legendre.leggauss(4)
    light = rayleigh(1.5 + 0.2j, 1e-4, 0.5, np.degrees(np.arccos(cosine)), distance=3.0)
    expected = np.pi * 1e-8 * mie(1.5 + 0.2j, 2 * np.pi * 1e-4 / 0.5).qsca
    assert 2 * np.pi * 9 * weights @ light.intensity / expected == pytest.approx(1, rel=1e-5)
    np.testing.assert_allclose(rayleigh(1.5, 1e-3, 0.5, [0, 60, 90]).polarization, [0, 0.6, 1], atol=1e-15)


def test_molecular_optical_depth_matches_hansen_and_travis():
    w = np.array([0.34, 0.44, 0.5, 0.87, 1.02, 1.64, 4.0])
    expected = 0.008569 * w**-4 * (1 + 0.0113 * w**-2 + 0.00013 * w**-4) * 800 / 1013.25
    np.testing.assert_allclose(molecular_optical_depth(w, pressure=800), expected, rtol=0.01)
    with pytest.raises(InputError, match="nanometres"):
        molecular_optical_depth(500)
    with pytest.raises(InputError, match="hPa"):
        molecular_optical_depth(0.5, pressure=101325)
