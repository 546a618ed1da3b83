import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bench import _aeronet
from bench.aerosol import Loop
from jaxinv import InputError, JaxinvWarning, Status
from jaxinv.aerosol import extinction_matrix, retrieve

W = np.array([0.34, 0.38, 0.44, 0.5, 0.675, 0.87, 1.02, 1.64])
R = np.geomspace(0.05, 15, 43)
both = pytest.mark.parametrize("method", ["smooth", "lognormal"])

# Volume, volume median radius and width of the fine and the coarse mode, then the index.
TYPES = {
    "urban": (0.06, 0.16, 0.38, 0.02, 3.2, 0.75, 1.41 + 0.003j),
    "humid haze": (0.15, 0.25, 0.45, 0.04, 3.3, 0.7, 1.40 + 0.003j),
    "smoke": (0.25, 0.14, 0.40, 0.08, 3.6, 0.75, 1.51 + 0.02j),
    "dust": (0.03, 0.12, 0.40, 0.45, 1.9, 0.63, 1.50 + 0.002j),
    "marine": (0.012, 0.16, 0.48, 0.035, 2.7, 0.68, 1.37 + 0.001j),
}


def mode(volume, median, width):
    return volume / (np.sqrt(2 * np.pi) * width) * np.exp(-(np.log(R / median) ** 2) / (2 * width**2))


@pytest.fixture(scope="module")
def sky():
    volume = np.array([mode(*t[:3]) + mode(*t[3:6]) for t in TYPES.values()])
    matrix = extinction_matrix(R, W, np.array([[t[6]] for t in TYPES.values()] + [[1.48 + 0.01j]]))
    return volume, np.einsum("twr,tr->tw", matrix[:-1], volume), matrix[:-1], matrix[-1]


def integrals(volume):
    r = np.geomspace(0.05, 0.6, 2000), np.geomspace(0.6, 15, 2000)
    fine, coarse = (np.array([np.interp(np.log(x), np.log(R), v) for v in volume]) for x in r)
    v_fine, v_coarse = np.trapezoid(fine, np.log(r[0])), np.trapezoid(coarse, np.log(r[1]))
    return v_fine, v_coarse, v_fine / np.trapezoid(fine / r[0], np.log(r[0]))


@both
@pytest.mark.main
def test_defaults_suit_every_kind_of_aerosol(sky, method):
    volume, depth, matrices, _ = sky
    found = retrieve(W, depth, method=method)
    assert (found.status == Status.OK).all() and (found.dv_dlnr >= 0).all()
    names = ("fine_volume", "coarse_volume", "fine_effective_radius", "fine_optical_depth")
    for name, truth in zip(names, (*integrals(volume), (matrices[:, 3] * volume)[:, R < 0.6].sum(1))):
        assert np.all(np.abs(getattr(found, name) - truth) < 2.5 * getattr(found.std, name)), name
    np.testing.assert_allclose(found.fine_volume, integrals(volume)[0], rtol=0.3)
    np.testing.assert_allclose(found.fine_optical_depth, found.predicted_fine[:, 3], rtol=1e-10)
    assert found.resolved[:3, (R > 0.12) & (R < 0.3)].min() > 0.5 and found.resolved[:, R > 10].max() < 0.15


def test_precise_data_give_back_the_modes(sky):
    truth = np.array([[0.08, 0.2, 0.4], [0.1, 2.5, 0.62]])
    found = retrieve(W, sky[3] @ (mode(*truth[0]) + mode(*truth[1])), method="lognormal", noise=1e-4)
    np.testing.assert_allclose(found.modes[0], truth[0], rtol=0.02)
    np.testing.assert_allclose(found.modes[1], truth[1], rtol=0.1)


def test_standard_errors_are_calibrated_on_the_prior(sky):
    rng = np.random.default_rng(0)
    p = np.exp(np.log([1, 0.16, 0.45, 2.7, 0.65]) + [1.5, 0.3, 0.18, 0.25, 0.12] * rng.normal(size=(300, 5)))
    volume = np.array([mode(0.3 / (1 + q[0]), *q[1:3]) + mode(0.3 * q[0] / (1 + q[0]), *q[3:]) for q in p])
    depth = volume @ sky[3].T + rng.normal(0, 0.01, (300, 8))
    found = retrieve(W, depth, method="lognormal", noise=0.01, index_std=0)
    for name, truth in zip(("fine_volume", "coarse_volume", "fine_effective_radius"), integrals(volume)):
        assert 0.6 < np.mean(np.abs(getattr(found, name) - truth) < getattr(found.std, name)) < 0.8, name


@both
def test_the_index_term_of_the_error_is_the_effect_of_the_index(sky, method):
    sure, unsure, moved = (
        retrieve(W, sky[1][2], method=method, index=n + 0.01j, index_std=std)
        for n, std in [(1.48, 0), (1.48, 0.02), (1.5, 0)]
    )
    term = np.sqrt(unsure.std.fine_volume**2 - sure.std.fine_volume**2)
    assert term == pytest.approx(sure.fine_volume - moved.fine_volume, rel=0.2)


@both
@pytest.mark.filterwarnings("ignore:.*POOR_FIT")
def test_matches_scipy(sky, method):
    steep = [3, 3, 2.7, 2, 0.5, 0.1, 0.03, np.nan]  # reaches the bound at zero
    depth = np.vstack([sky[1], steep]) if method == "smooth" else sky[1]
    wavelength = np.tile(W, (len(depth), 1))
    found = retrieve(W, depth, method=method, index_std=0)
    volume, error = Loop(wavelength)(wavelength, depth, method)
    np.testing.assert_allclose([found.fine_volume, found.std.fine_volume], [volume, error], rtol=1e-3)
    assert method == "lognormal" or found.dv_dlnr[-1].min() == 0


def test_converges_as_bins_are_added(sky):
    usual, many = (retrieve(W, sky[1], bins=bins) for bins in (43, 169))
    for name in ("fine_volume", "coarse_volume", "effective_radius", "fine_optical_depth"):
        np.testing.assert_allclose(getattr(usual, name), getattr(many, name), rtol=0.02)
        np.testing.assert_allclose(getattr(usual.std, name), getattr(many.std, name), rtol=0.05)


@both
def test_bad_spectra_get_a_status_and_spoil_no_other(sky, method):
    depth = np.array([sky[1][0]] * 6)
    depth[1, 2:], depth[2], depth[3, 0], depth[4], depth[5] = np.nan, np.inf, -999, [0, 1] * 4, 0
    with pytest.warns(JaxinvWarning, match="fill|TOO_FEW_DATA|POOR_FIT"):
        found = retrieve(W, depth, method=method)
    assert len(found.warnings) == 3 and "fill" in found.warnings[0]
    few = Status.TOO_FEW_DATA
    assert found.status.tolist() == [Status.OK, few, few, Status.OK, Status.POOR_FIT, Status.OK]
    assert found.channels.tolist() == [8, 2, 0, 7, 8, 8]
    assert np.isnan(found.fine_volume[1:3]).all() and found.fine_volume[5] < 1e-3
    assert found.fine_volume[0] == pytest.approx(retrieve(W, depth[0], method=method).fine_volume, rel=1e-9)


def test_each_spectrum_keeps_its_own_wavelengths(sky):
    wavelength = W * np.array([[1.02], [1], [1.02]])
    together = retrieve(wavelength, sky[1][:3]).fine_volume
    alone = [retrieve(w, depth).fine_volume for w, depth in zip(wavelength, sky[1])]
    np.testing.assert_allclose(together, alone, rtol=1e-9)


@given(st.floats(-2.5, 0.8), st.floats(-0.3, 2.6), st.permutations(range(8)))
def test_any_power_law_gives_finite_non_negative_volumes_in_any_order(level, angstrom, order):
    depth = 10**level * (W / 0.5) ** -angstrom
    for method in ("smooth", "lognormal"):
        found, shuffled = retrieve(W, depth, method=method), retrieve(W[order], depth[order], method=method)
        assert found.status == Status.OK and found.dv_dlnr.min() >= 0 and np.isfinite(found.std.dv_dlnr).all()
        assert shuffled.fine_volume == pytest.approx(found.fine_volume, rel=1e-4)


@pytest.mark.slow
def test_traced_single_precision_agrees_and_a_bad_spectrum_spoils_no_gradient(sky):
    depth = np.vstack([sky[1][:2], np.full(8, np.nan)]).astype(np.float32)

    def total(scale):
        return jax.numpy.nansum(retrieve(W, jax.numpy.asarray(depth) + scale).fine_volume)

    value, slope = jax.jit(jax.value_and_grad(total))(0.0)
    behind, here, ahead = (retrieve(W, sky[1][:2] + step).fine_volume.sum() for step in (-1e-5, 0, 1e-5))
    assert value.dtype == np.float32 and value == pytest.approx(here, rel=2e-3)
    assert slope == pytest.approx((ahead - behind) / 2e-5, rel=0.02)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"wavelength": 1000 * W}, "nanometres"),
        ({"wavelength": W[:5]}, "last axis"),
        ({"noise": 0}, "positive"),
        ({"noise": [1, 2]}, "shape"),
        ({"method": "junge"}, "smooth"),
        ({"index": [1.5, 1.4]}, "each of 8"),
        ({"bins": 5}, "bins"),
        ({"split": 600}, "split"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises(InputError, match=message):
        retrieve(**{"wavelength": W, "optical_depth": np.ones(8), **changes})


def test_agrees_with_aeronet(data):
    known = _aeronet.reference(data)
    assert _aeronet.forward_errors(known, step=8).max() < 0.04
    for method in ("smooth", "lognormal"):
        volume, radius, *_ = _aeronet.differences(known, method=method)
        assert volume <= 0.2 and radius <= 0.02
