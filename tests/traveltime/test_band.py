import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linprog

from jaxinv import traveltime
from jaxinv.core.errors import InputError, JaxinvWarning
from jaxinv.core.status import Status
from jaxinv.io.seismic.earth import read_speed_model
from tests.traveltime.references import NOTCH, STEP, TWO, fan, padded


def kappa(s, t):
    return 2 / np.pi * np.arctan(np.sqrt(s / t)) / np.sqrt(s)


def tau(model, speeds, radius=None):
    p = (1 if radius is None else np.radians(radius)) / np.asarray(speeds)
    return traveltime.rays(*padded(*model, 16384), p, radius=radius)


def test_the_published_universal_sequence():
    published = [5811, 1867, 942, 571, 384, 277, 209, 163, 131, 108, 90, 76, 66, 57, 50, 44, 39, 35, 32]
    assert np.round((traveltime.universal_sequence(np.arange(1, 20)) - 1) * 1e4).tolist() == published


def test_the_universal_sequence_for_any_k():
    root = np.polynomial.legendre.leggauss(201)[0][101]
    assert_allclose(traveltime.universal_sequence(100), (1 - root**2) ** -0.5, rtol=1e-14)
    k = np.array([4999, 5000, 50_000])
    assert_allclose(traveltime.universal_sequence(k) - 1, (np.pi / (2 * k + 1.5)) ** 2 / 2, rtol=1e-5)
    with pytest.raises(InputError, match="whole numbers"):
        traveltime.universal_sequence(0)


@pytest.mark.parametrize(
    ("model", "levels", "table"),
    [
        (STEP, [6.2], [[17, 13.527, 17]]),
        (NOTCH, [6.05, 6.5, 10], [[23, 13.728, 24.730], [32, 26.003, 32.702], [102, 98.419, 102.172]]),
    ],
)
@pytest.mark.main
def test_the_table_of_a_dense_linear_programme(model, levels, table):
    band = traveltime.band(*model, levels)
    assert_allclose(np.c_[band.depth, band.shallowest, band.deepest], table, atol=0.002)


def test_the_outer_core_of_prem(data):
    model = read_speed_model(data / "earth-models/prem.nd")
    nodes = model.depth, model.velocity
    (core,) = traveltime.waveguides(*nodes, radius=model.radius)
    assert_allclose([core.top, core.bottom], [2891, 3966], atol=1)
    band = traveltime.band(
        *nodes, np.r_[26.945, 47.711, core.speed * np.geomspace(1.01, 20, 50)], radius=model.radius
    )
    table = [[4100, 3455, 4109], [5000, 4754, 5003]]
    assert_allclose(np.c_[band.depth, band.shallowest, band.deepest][:2], table, atol=2)
    assert band.gap.max() <= 1e-6 and (band.atoms <= band.atom_bound).all()
    speeds = np.r_[np.linspace(7, 25, 8), np.geomspace(25.2, 500, 24)]
    for level in 0, 1, 2:
        assert_allclose(*(tau(m, speeds, model.radius).tau for m in (band.profile(level), nodes)), rtol=1e-6)


@pytest.mark.parametrize("model", [STEP, NOTCH])
def test_the_gap_closes_within_the_bound_on_atoms(model):
    levels = 6 * (1 + np.geomspace(0.01, 3, 80))
    band = traveltime.band(*model, levels)
    theorem = 1 + (traveltime.universal_sequence(np.arange(1, 30)) > levels[:, None] / 6).sum(1)
    assert (band.status == Status.OK).all() and band.gap.max() <= 1e-6
    assert (band.atom_bound == theorem).all()
    assert ((band.layer_thickness > 0).sum(1) <= theorem).all()
    assert (np.isfinite(band.singular_speeds).sum(1) >= band.atoms).all()


def test_the_certificate_holds_between_grid_points():
    """For this model M is known in closed form: s is uniform in the speed, and dY/du = 20."""
    levels = np.array([6.06, 6.5, 10])
    band = traveltime.band(*NOTCH, levels)
    points, weights = np.polynomial.legendre.leggauss(400)
    w = (points + 1) / 2
    own = (6 / (6 - w * w)) ** 2 - 1
    mass = 12 * w * weights * np.sqrt(own)

    def scaled_majorant(u):
        x = 1 - (6 / u) ** 2
        return (1 / (own + x[:, None])) @ mass + np.pi / 2 * 20 * np.sqrt(x) * u**3 / 36

    s, speeds = np.geomspace(1e-12, 1e12, 20_001), 6 + np.geomspace(1e-4, 20, 5001)
    dual = band.certificate
    for k, t in enumerate(1 - (6 / levels) ** 2):
        b, u = dual.b[k][dual.b[k] > 0], dual.speed[k][dual.b[k] > 0]
        cover = dual.b0[k, 0] + (1 / (s[:, None] + 1 - (6 / u) ** 2)) @ b
        assert (cover >= mass.sum() * kappa(s, t) * (1 - 1e-9)).all()
        assert_allclose(dual.b0[k, 0] + b @ scaled_majorant(u) / mass.sum(), band.width[k], rtol=1e-6)
        used = band.layer_thickness[k] > 0
        atoms = (6 / band.layer_speed[k, used]) ** 2 - 1
        g = (1 / (atoms + 1 - (6 / speeds[:, None]) ** 2)) @ (band.layer_thickness[k, used] * np.sqrt(atoms))
        assert (g <= scaled_majorant(speeds) * (1 + 1e-9)).all()


@pytest.mark.parametrize(("model", "floor"), [(STEP, None), (NOTCH, None), (NOTCH, 4.5), (TWO, None)])
def test_extremal_profiles_have_the_same_tau_and_touch_the_edges(model, floor):
    levels = [6.06, 6.5, 7.3, 10]
    band = traveltime.band(*model, levels, floor=floor)
    assert band.gap.max() <= 1e-6
    speeds = np.r_[5.5, 6 + np.geomspace(1e-3, 7, 27), levels]
    distance, time, _ = fan(*model, 1 / speeds)
    for k in range(len(levels)):
        for edge, within in ("deepest", 1e-4), ("shallowest", 1e-4 if floor else 1e-3):
            profile = band.profile(k, edge=edge)
            found = tau(profile, speeds)
            assert_allclose(found.tau, time - distance / speeds, rtol=1e-6)
            assert_allclose(found.turning_depth[28 + k], getattr(band, edge)[k], atol=within)
            assert profile[1].min() >= (floor or 0) * (1 - 1e-12)


def test_random_admissible_profiles_stay_in_the_band():
    rng = np.random.default_rng(1)
    (guide,) = traveltime.waveguides(*NOTCH)
    u = 6 + np.geomspace(1e-6, 15, 256)
    t = 1 - (6 / u) ** 2
    band = traveltime.band(*NOTCH, u)
    herglotz = 22 + 20 * (u - 6) - guide.length * kappa(guide.s, t[:, None]) @ guide.a
    a, s = rng.dirichlet(np.full(3, 0.5), 3000), np.exp(rng.normal(-1.3, 0.8, (3000, 3)))
    depth = herglotz + guide.length * (a[:, None] * kappa(s[:, None], t[:, None])).sum(-1)
    fits = traveltime.admissible(a, s, guide.x, guide.majorant)
    assert 500 < fits.sum() < 2800
    assert (fits == (np.diff(depth) >= 0).all(1)).mean() > 0.99
    assert (depth[fits] >= band.shallowest).all() and (depth[fits] <= band.certificate.depth).all()
    assert ((depth[fits] - band.shallowest) / band.width).max(0).min() > 0.9


def test_a_floor_narrows_the_band_from_both_sides():
    levels = [6.05, 6.5, 10]
    free, low, high = (traveltime.band(*NOTCH, levels, floor=floor) for floor in (None, 3, 5))
    edges = [free.shallowest, low.shallowest, high.shallowest, free.depth, high.deepest, free.deepest + 1e-5]
    assert (np.diff(edges, axis=0) > 0).all()
    with pytest.raises(InputError, match="Lower the floor"):
        traveltime.band(*NOTCH, levels, floor=5.8)
    with pytest.raises(InputError, match="slower than"):
        traveltime.band(*NOTCH, levels, floor=6)


def test_two_waveguides_are_solved_jointly():
    """The reference asks only that depth rise from each speed of a grid to the next."""
    levels = np.array([6.5, 7.1, 9])
    band = traveltime.band(*TWO, levels)
    guides = traveltime.waveguides(*TWO)
    s = np.geomspace(0.01, 100, 150)

    def deepening(guide, s, u):
        t = 1 - (guide.speed / u[:, None]) ** 2
        return np.where(t >= 0, guide.length * kappa(s, np.maximum(t, 1e-300)), 0)

    def columns(u):
        return np.hstack([deepening(guide, s, u) for guide in guides])

    u = np.r_[6 + np.linspace(0.005, 0.9999, 120) ** 4, 7 + 7 * np.linspace(0.005, 1, 150) ** 4]
    true = np.where(u < 7, 16 + 14 * (u - 6), 39 + 23 * (u - 7))
    rise = np.diff(true - sum(deepening(guide, guide.s, u) @ guide.a for guide in guides))
    sums = np.kron(np.eye(2), np.ones(s.size))
    for gain, width in zip(columns(levels), band.width):
        best = linprog(-gain, -np.diff(columns(u), axis=0), rise, sums, np.ones(2))
        assert_allclose(width, -best.fun, rtol=1e-3)


def test_without_a_waveguide_the_band_has_no_width():
    with pytest.warns(JaxinvWarning, match="greatest speed"):
        band = traveltime.band([0, 10, 10, 50], [5, 6, 7, 9], [5.5, 6.5, 8, 20])
    assert_allclose([band.shallowest, band.deepest], [[5, 10, 30, np.nan]] * 2)
    assert band.status[-1] == Status.NO_ROOT and "zero width" in band.note


def test_measures_and_layers():
    thickness, velocity = np.array([2.0, 5]), np.array([4.0, 5.5])
    a, s, length = traveltime.layers_to_measure(thickness, velocity, 6.0)
    assert_allclose(length / 6, thickness @ np.sqrt(velocity**-2 - 6.0**-2))
    assert_allclose(traveltime.measure_to_layers(a, s, 6.0, length), [thickness, velocity])
    assert_allclose(traveltime.cauchy_h(a, s, [0, 0.3]), [7 / length, a @ kappa(s, 0.3)])
    slope = (a @ kappa(s, 0.50001**2) - a @ kappa(s, 0.49999**2)) / 2e-5
    assert_allclose(traveltime.cauchy_g(a, s, 0.25), -np.pi / 2 * slope)
    assert_allclose(traveltime.majorant(a, s, 0.25, 2.0), np.pi / 2 * (2 - slope))


def test_widest_agrees_with_a_linear_programme_and_so_does_its_gradient(x64):
    x, s, t = np.linspace(0, 1, 12) ** 2, np.geomspace(0.01, 100, 4000), 0.05
    majorant = 0.4 / (0.03 + x) + 0.6 / (0.5 + x) + np.sqrt(x)
    best = linprog(-kappa(s, t), 1 / (s + x[:, None]), majorant, np.ones((1, s.size)), [1])
    value, gradient = jax.jit(jax.value_and_grad(lambda m: traveltime.widest(x, m, t).value))(majorant)
    assert_allclose(value, -best.fun, rtol=2e-6)
    assert_allclose(gradient, -best.ineqlin.marginals, atol=5e-3 * gradient.max())
